/* Solves with I - W and its transpose, in place, where W is triangular in the given order.
 *
 * Row order[i] of W has the k entries weights[i][.] in the columns neighbours[i][.]. The right-hand sides of a
 * node lie side by side in x, so that the inner loops run on whole vectors. SciPy's and PETSc's sparse triangular
 * solves take one right-hand side at a time.
 */
#include <stddef.h>

void forward(int n, int k, const int *order, const int *neighbours, const double *weights, int width, double *x)
{
    for (size_t i = 0; i < n; i++) {
        const int *columns = neighbours + i * k;
        const double *entries = weights + i * k;
        if (width == 1) {
            double sum = 0.0;
            for (int j = 0; j < k; j++) sum += entries[j] * x[columns[j]];
            x[order[i]] += sum;
            continue;
        }
        double *row = x + (size_t)order[i] * width;
        for (int j = 0; j < k; j++) {
            const double *other = x + (size_t)columns[j] * width, entry = entries[j];
            if (entry != 0.0)
                for (int b = 0; b < width; b++) row[b] += entry * other[b];
        }
    }
}

void backward(int n, int k, const int *order, const int *neighbours, const double *weights, int width, double *x)
{
    for (size_t i = n; i-- > 0;) {
        const int *columns = neighbours + i * k;
        const double *entries = weights + i * k, *row = x + (size_t)order[i] * width;
        if (width == 1) {
            const double value = *row;
#pragma GCC unroll 4
            for (int j = 0; j < k; j++) x[columns[j]] += entries[j] * value;
            continue;
        }
        for (int j = 0; j < k; j++) {
            double *other = x + (size_t)columns[j] * width;
            const double entry = entries[j];
            if (entry != 0.0)
                for (int b = 0; b < width; b++) other[b] += entry * row[b];
        }
    }
}
