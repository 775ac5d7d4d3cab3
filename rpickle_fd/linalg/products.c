/* A CSR matrix, or its transpose, times a block. SciPy's products do not keep a row in the registers. */
#include "lanes.h"

typedef struct {
    long height;
    const int *starts, *columns;
    const double *entries;
} Matrix;

SPECIALIZED void times_strip(Matrix matrix, const double *block, double *result, long stride, long columns,
                             const int vectors)
{
    for (long row = 0; row < matrix.height; row++) {
        Vector sum[VECTORS] = {{0.0}}, other[VECTORS];
        for (long entry = matrix.starts[row]; entry < matrix.starts[row + 1]; entry++) {
            read_strip(other, block + matrix.columns[entry] * stride, columns, vectors);
            EACH(v, vectors) sum[v] += matrix.entries[entry] * other[v];
        }
        write_strip(result + row * stride, sum, columns, vectors);
    }
}

SPECIALIZED void transposed_times_strip(Matrix matrix, const double *block, double *result, long stride, long columns,
                                        const int vectors)
{
    for (long row = 0; row < matrix.height; row++) {
        Vector own[VECTORS], other[VECTORS];
        read_strip(own, block + row * stride, columns, vectors);
        for (long entry = matrix.starts[row], end = matrix.starts[row + 1]; entry < end; entry++) {
            const double weight = matrix.entries[entry];
            double *target = result + matrix.columns[entry] * stride;
            read_strip(other, target, columns, vectors);
            EACH(v, vectors) other[v] += weight * own[v];
            write_strip(target, other, columns, vectors);
        }
    }
}

/* Multiplies a block of `width` columns by the matrix. If `transposed`, the product is added to `result`. */
void multiply(long transposed, long height, const int *starts, const int *columns, const double *entries,
              const double *block, double *result, long width)
{
    const Matrix matrix = {height, starts, columns, entries};
    for (long start = 0; start < width; start += STRIP) {
        if (transposed) {
            BY_VECTORS(width - start, transposed_times_strip, matrix, block + start, result + start, width);
        } else {
            BY_VECTORS(width - start, times_strip, matrix, block + start, result + start, width);
        }
    }
}
