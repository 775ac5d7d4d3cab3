/* S = I + J_y C_y J_y' + J_u C_u J_u' for sparse J (CSR) and dense symmetric C.
 *
 * Only S[j][i] with j <= i is needed (row-major), which LAPACK reads as the lower triangle. Columns are done
 * WIDTH at a time, so that both sparse products run on whole vectors and their intermediate stays in cache.
 * Sums are in double precision, because J C J' is a high-order difference of C.
 */
#include <stddef.h>
#include <string.h>

#define WIDTH 16
#define CHUNK 64
typedef double lanes __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

typedef struct {
    const int *starts, *columns;
    const double *entries, *covariance;
    double *work; /* (size + CHUNK) * WIDTH numbers */
    long size;
} Term;

/* work[l][b] = (J C)[first + b][l], for the l that rows 0 to last - 1 of J touch. */
static void left_product(const Term *term, int first, int last, int reach)
{
    for (int start = 0; start < reach; start += CHUNK) {
        double tile[WIDTH][CHUNK] = {{0}};
        const int count = reach - start < CHUNK ? reach - start : CHUNK;
        for (int i = first; i < last; i++) {
            double *restrict sum = tile[i - first];
            for (int k = term->starts[i]; k < term->starts[i + 1]; k++) {
                const double entry = term->entries[k];
                const double *restrict row = term->covariance + term->columns[k] * term->size + start;
                if (count == CHUNK)
                    for (int l = 0; l < CHUNK; l++) sum[l] += entry * row[l];
                else
                    for (int l = 0; l < count; l++) sum[l] += entry * row[l];
            }
        }
        double *restrict out = term->work + (size_t)start * WIDTH;
        for (int l = 0; l < count; l++)
            for (int b = 0; b < WIDTH; b++) out[l * WIDTH + b] = tile[b][l];
    }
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
            lanes sum = {0};
            for (int t = 0; t < 2; t++)
                for (int k = terms[t].starts[j]; k < terms[t].starts[j + 1]; k++)
                    sum += terms[t].entries[k] * ((const lanes *)terms[t].work)[terms[t].columns[k]];
            double values[WIDTH];
            memcpy(values, &sum, sizeof values);
            if (j >= first) values[j - first] += 1.0;
            const size_t at = (size_t)j * rows + first;
            if (single)
                for (int b = 0; b < last - first; b++) ((float *)result)[at + b] = (float)values[b];
            else
                for (int b = 0; b < last - first; b++) ((double *)result)[at + b] = values[b];
        }
    }
}
