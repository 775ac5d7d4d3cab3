/* Products with the Vecchia factor (I - W)^-1 D and with its transpose, where W is triangular in the given order.
 *
 * Row order[i] of W has the entries weights[i][.] in the columns neighbours[i][.], and D is diagonal. The columns of a
 * block lie side by side. SciPy's and PETSc's sparse triangular solves take one column at a time.
 */
#include "../linalg/lanes.h"

typedef struct {
    long size, count;
    const int *order, *neighbours;
    const double *weights, *scales;
} Factor;

/* A node's row is fetched this many steps before it is needed. */
enum { AHEAD = 32 };

SPECIALIZED void fetch(const Factor *factor, long i, const double *block, long stride, const int vectors)
{
    if (i >= 0 && i < factor->size) EACH(v, vectors) __builtin_prefetch(block + factor->order[i] * stride + v * LANES);
}

SPECIALIZED void forward_strip(const Factor *factor, const double *given, double *x, long stride, long columns,
                               const int vectors)
{
    for (long i = 0; i < factor->size; i++) {
        const long node = factor->order[i];
        Vector sum[VECTORS], other[VECTORS];
        fetch(factor, i + AHEAD, given, stride, vectors);
        fetch(factor, i + AHEAD, x, stride, vectors);
        read_strip(sum, given + node * stride, columns, vectors);
        EACH(v, vectors) sum[v] *= factor->scales[node];
        write_strip(x + node * stride, sum, columns, vectors); /* A missing neighbour is the node itself. */
        for (long j = i * factor->count; j < (i + 1) * factor->count; j++) {
            read_strip(other, x + factor->neighbours[j] * stride, columns, vectors);
            EACH(v, vectors) sum[v] += factor->weights[j] * other[v];
        }
        write_strip(x + node * stride, sum, columns, vectors);
    }
}

SPECIALIZED void backward_strip(const Factor *factor, double *x, long stride, long columns, const int vectors)
{
    for (long i = factor->size - 1; i >= 0; i--) {
        const long node = factor->order[i], end = (i + 1) * factor->count;
        const int *restrict neighbours = factor->neighbours;
        const double *restrict weights = factor->weights;
        Vector own[VECTORS], other[VECTORS];
        fetch(factor, i - AHEAD, x, stride, vectors);
        __builtin_prefetch(weights + end - 512);
        read_strip(own, x + node * stride, columns, vectors);
        for (long j = i * factor->count; j < end; j++) {
            const double weight = weights[j];
            double *row = x + neighbours[j] * stride;
            read_strip(other, row, columns, vectors);
            EACH(v, vectors) other[v] += weight * own[v];
            write_strip(row, other, columns, vectors);
        }
        EACH(v, vectors) own[v] *= factor->scales[node];
        write_strip(x + node * stride, own, columns, vectors);
    }
}

void forward(const Factor *factor, const double *given, double *restrict x, long width)
{
    for (long start = 0; start < width && width > 1; start += STRIP) {
        BY_VECTORS(width - start, forward_strip, factor, given + start, x + start, width);
    }
    for (long i = 0; i < factor->size && width == 1; i++) {
        const long node = factor->order[i];
        double sum = x[node] = factor->scales[node] * given[node];
        for (long j = i * factor->count; j < (i + 1) * factor->count; j++) sum += factor->weights[j] * x[factor->neighbours[j]];
        x[node] = sum;
    }
}

/* Multiplies `x` by the transposed factor, in place. */
void backward(const Factor *factor, double *restrict x, long width)
{
    for (long start = 0; start < width && width > 1; start += STRIP) {
        BY_VECTORS(width - start, backward_strip, factor, x + start, width);
    }
    for (long i = factor->size - 1; i >= 0 && width == 1; i--) {
        const long node = factor->order[i];
        const double own = x[node];
        UNROLLED for (long j = i * factor->count; j < (i + 1) * factor->count; j++)
            x[factor->neighbours[j]] += factor->weights[j] * own;
        x[node] = factor->scales[node] * own;
    }
}
