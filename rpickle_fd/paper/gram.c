/* S = I + J_y C_y J_y' + J_u C_u J_u' for sparse J (CSR) and dense symmetric C.
 *
 * Only S[j][i] with j <= i is needed (row-major), which LAPACK reads as the lower triangle. Columns are done
 * WIDTH at a time, so that both sparse products run on whole vectors and their intermediate stays in cache.
 * Sums are in double precision, because J C J' is a high-order difference of C.
 */
#include <stddef.h>

#define WIDTH 16
#define LANES 4 /* Wider vector types compile badly on processors that lack them. */
#define PARTS (WIDTH / LANES)
typedef double vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

typedef struct {
    const int *starts, *columns;
    const double *entries, *covariance;
    double *work; /* 2 * size * WIDTH numbers */
    long size;
} Term;

/* work[l][b] = (J C)[first + b][l] for l < reach. */
static void left_product(const Term *term, int first, int last, int reach)
{
    const size_t size = term->size;
    double *restrict rows = term->work + size * WIDTH, *restrict out = term->work;
    for (int i = first; i < first + WIDTH; i++) {
        double *restrict sum = rows + (i - first) * size;
        for (int l = 0; l < reach; l++) sum[l] = 0.0;
        if (i >= last) continue;
        int k = term->starts[i];
        const int end = term->starts[i + 1];
        for (; k + 1 < end; k += 2) {
            const double e = term->entries[k], f = term->entries[k + 1];
            const double *restrict p = term->covariance + term->columns[k] * size;
            const double *restrict q = term->covariance + term->columns[k + 1] * size;
            for (int l = 0; l < reach; l++) sum[l] += e * p[l] + f * q[l];
        }
        if (k < end) {
            const double e = term->entries[k], *restrict p = term->covariance + term->columns[k] * size;
            for (int l = 0; l < reach; l++) sum[l] += e * p[l];
        }
    }
    for (int l = 0; l < reach; l++)
        for (int b = 0; b < WIDTH; b++) out[l * WIDTH + b] = rows[b * size + l];
}

void gram(const Term *terms, int rows, int single, void *result)
{
    int reach[2] = {0, 0};
    for (int first = 0; first < rows; first += WIDTH) {
        const int last = first + WIDTH < rows ? first + WIDTH : rows;
        for (int t = 0; t < 2; t++) {
            for (int k = terms[t].starts[first]; k < terms[t].starts[last]; k++)
                if (terms[t].columns[k] >= reach[t]) reach[t] = terms[t].columns[k] + 1;
            left_product(terms + t, first, last, reach[t]);
        }
        for (int j = 0; j < last; j++) {
            const size_t at = (size_t)j * rows + first, ahead = (at + 12 * (size_t)rows) * (single ? 4 : 8);
            __builtin_prefetch((char *)result + ahead, 1);
            __builtin_prefetch((char *)result + ahead + 63, 1);
            vector sum[PARTS] = {{0}};
            for (int t = 0; t < 2; t++)
                for (int k = terms[t].starts[j]; k < terms[t].starts[j + 1]; k++) {
                    const vector *column = (const vector *)terms[t].work + (size_t)terms[t].columns[k] * PARTS;
                    for (int p = 0; p < PARTS; p++) sum[p] += terms[t].entries[k] * column[p];
                }
            double *values = (double *)sum;
            if (j >= first) values[j - first] += 1.0;
            if (single)
                for (int b = 0; b < last - first; b++) ((float *)result)[at + b] = (float)values[b];
            else
                for (int b = 0; b < last - first; b++) ((double *)result)[at + b] = values[b];
        }
    }
}
