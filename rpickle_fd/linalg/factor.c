/* The multifrontal method, without pivoting (Duff and Reid, ACM Trans. Math. Softw. 9 (1983), 302).
 *
 * For each side of the factor (see layout.h), a front is the upper triangle of a dense matrix with rows `stride` apart.
 * Whole vectors and panels reach beyond that triangle, into entries that nothing reads.
 */
#include "layout.h"

/* This many pivot rows are subtracted at a time, so that they stay in the cache. */
enum { PIVOTS = 48 };

/* Subtracts the pivot rows from..to, weighted by the other side's factor, from part of the PANEL rows from i on. */
SPECIALIZED void update_tile(const Front *front, double *dense, long stride, const double *other, long from, long to,
                             long i, long j, const int vectors)
{
    Vector tile[PANEL][VECTORS];
    EACH(p, PANEL) EACH(v, vectors) tile[p][v] = AT(dense + (i + p) * stride + j + v * LANES);
    const double *weights = other + row_at(front, from) + i;
    for (long k = from; k < to; k++) {
        EACH(v, vectors) {
            const Vector pivot = AT(dense + k * stride + j + v * LANES);
            EACH(p, PANEL) tile[p][v] -= weights[p] * pivot;
        }
        weights += front->height - 2 - k;
    }
    EACH(p, PANEL) EACH(v, vectors) AT(dense + (i + p) * stride + j + v * LANES) = tile[p][v];
}

static void update_panel(const Front *front, double *dense, long stride, const double *other, long from, long to, long i)
{
    long j = i / LANES * LANES;
    const long end = rounded_up(front->height);
    for (; j + STRIP <= end; j += STRIP) update_tile(front, dense, stride, other, from, to, i, j, VECTORS);
    for (; j + 2 * LANES <= end; j += 2 * LANES) update_tile(front, dense, stride, other, from, to, i, j, 2);
    if (j < end) update_tile(front, dense, stride, other, from, to, i, j, 1);
}

/* Stores the finished pivot row k in the factor, and subtracts it from the later rows of its panel. */
static void take_pivot(const Front *front, long sides, double **dense, long stride, double **factor, double *inverses,
                       long k)
{
    const double inverse = inverses[front->first + k] = 1.0 / dense[0][k * stride + k];
    const long end = least(k / PANEL * PANEL + PANEL, front->height);
    for (long side = 0; side < sides; side++) {
        const double *pivot = dense[side] + k * stride;
        /* This writes past the row's end, where the next row will be. */
        for (long j = k + 1; j < front->height; j += LANES)
            AT(factor[side] + row_at(front, k) + j) = inverse * AT(pivot + j);
        for (long i = k + 1; i < end; i++) {
            const double weight = inverse * dense[sides - 1 - side][k * stride + i];
            for (long j = i / LANES * LANES; j < front->height; j += LANES)
                AT(dense[side] + i * stride + j) -= weight * AT(pivot + j);
        }
    }
}

static void eliminate(const Front *front, long sides, double **dense, long stride, double **factor, double *inverses)
{
    for (long from = 0; from < front->width; from += PIVOTS) {
        const long to = least(from + PIVOTS, front->width);
        for (long i = from; i < front->height; i += PANEL) {
            for (long side = 0; side < sides && i > from; side++)
                update_panel(front, dense[side], stride, factor[sides - 1 - side], from, least(i, to), i);
            for (long k = i; k < least(i + PANEL, to); k++) take_pivot(front, sides, dense, stride, factor, inverses, k);
        }
    }
}

/* Initializes a side of the front with the matrix's entries. `local` maps a permuted row to the front's row. */
static void load(const Layout *layout, const Front *front, long side, const double *entries, const int *local,
                 double *dense, long stride)
{
    for (long i = 0; i < front->height + PANEL - 1; i++) {
        const long start = i / PANEL * PANEL / LANES * LANES;
        memset(dense + i * stride + start, 0, (stride - least(start, stride)) * sizeof(double));
    }
    for (long k = 0; k < front->width; k++)
        for (long entry = layout->starts[front->first + k]; entry < layout->starts[front->first + k + 1]; entry++) {
            const int source = layout->sources[2 * entry + side];
            if (source >= 0) dense[k * stride + local[layout->columns[entry]]] = entries[source];
        }
}

/* Pops a child's update matrix, which ends at `top`, and adds it to the front. Returns the new top of the stack. */
static double *extend_add(double *top, long count, const int *places, double *dense, long stride)
{
    double *start = top - count * (count + 1) / 2;
    const double *left = start;
    for (long i = 0; i < count; i++) {
        double *row = dense + places[i] * stride;
        for (long j = i; j < count; j++) row[places[j]] += *left++;
    }
    return start;
}

static double *push_update(const Front *front, const double *dense, long stride, double *top)
{
    for (long i = front->width; i < front->height; i++) {
        for (long j = i; j < front->height; j += LANES) AT(top + j - i) = AT(dense + i * stride + j);
        top += front->height - i;
    }
    return top;
}

/* Factors the matrix. `workspace` has `dense_size` numbers for each side, then the stack. `marks` has 3 * size. */
void factor(const Layout *layout, const double *entries, long sides, double *upper, double *lower, double *inverses,
            double *workspace, long dense_size, int *marks)
{
    double *sides_of_factor[2] = {upper, lower}, *dense[2] = {workspace, workspace + dense_size};
    double *top = workspace + sides * dense_size;
    int *local = marks, *places = marks + layout->size, *stack = marks + 2 * layout->size;
    long stack_count = 0;
    for (long number = 0; number < layout->count; number++) {
        const Front front = front_at(layout, number);
        /* An odd number of vectors keeps the rows from sharing a set of the cache. */
        const long stride = front.height < 8 * STRIP ? rounded_up(front.height) : rounded_up(front.height) | LANES;
        for (long i = 0; i < front.height; i++) local[front.rows[i]] = i;
        for (long side = 0; side < sides; side++) load(layout, &front, side, entries, local, dense[side], stride);
        while (stack_count && layout->parents[stack[stack_count - 1]] == number) {
            const Front child = front_at(layout, stack[--stack_count]);
            const long count = child.height - child.width;
            for (long i = 0; i < count; i++) places[i] = local[child.rows[child.width + i]];
            for (long side = sides - 1; side >= 0; side--) top = extend_add(top, count, places, dense[side], stride);
        }
        eliminate(&front, sides, dense, stride, sides_of_factor, inverses);
        for (long side = 0; side < sides; side++) top = push_update(&front, dense[side], stride, top);
        stack[stack_count++] = number;
    }
}
