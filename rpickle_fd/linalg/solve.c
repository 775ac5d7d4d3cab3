/* Solves with a factor: forward with one side, then backward with the other.
 *
 * The forward sweep skips the fronts that the right-hand side does not reach, which for a measurement is nearly all.
 * Each entry of the factor is read once for one vector, and once for a whole strip of a block.
 */
#include "layout.h"

typedef struct {
    const Layout *layout;
    const double *forward, *backward, *inverses;
    char *reached; /* Room for a mark on each front. */
} Sweeps;

/* Marks the fronts whose own rows of the right-hand side are not all zero, and those that they pass something to. */
SPECIALIZED void mark(const Sweeps *sweeps, const double *right, long stride, long columns)
{
    const Layout *layout = sweeps->layout;
    memset(sweeps->reached, 0, layout->count);
    for (long number = 0; number < layout->count; number++) {
        long bits = sweeps->reached[number];
        for (long place = layout->firsts[number]; !bits && place < layout->firsts[number + 1]; place++) {
            const Bits *row = (const Bits *)right + layout->order[place] * stride;
            for (long column = 0; column < columns; column++) bits |= row[column] << 1; /* That drops the sign. */
        }
        sweeps->reached[number] = bits != 0;
        if (bits && layout->parents[number] >= 0) sweeps->reached[layout->parents[number]] = 1;
    }
}

/* Returns the prefetch distance in a side. The processor cannot foresee a sweep that reads several rows at once. */
static inline long lead(const Front *front) { return PANEL * front->height + 512; }

/* ---- One vector. `x` has a number for each place, and `dense` one for each row of a front.
 *
 * A step takes `count` of the front's own rows, from row k on. Its last vector reaches past the front's end.
 */

SPECIALIZED void forward_one(const Front *front, const double *side, long k, double *restrict dense, const int count)
{
    double own[PANEL];
    const double *weights[PANEL];
    EACH(p, count) {
        weights[p] = side + row_at(front, k + p);
        own[p] = dense[k + p];
        EACH(q, p) own[p] -= weights[q][k + p] * own[q];
    }
    for (long j = (k + count) / LANES * LANES; j < front->height; j += LANES) {
        Vector rest = AT(dense + j);
        EACH(p, count) __builtin_prefetch(weights[p] + j + lead(front));
        EACH(p, count) rest -= own[p] * AT(weights[p] + j);
        AT(dense + j) = rest;
    }
    EACH(p, count) dense[front->height + LANES + k + p] = own[p];
}

/* Until a row is solved for, it is zero in `dense`, as is all past the front's end. */
SPECIALIZED void backward_one(const Front *front, const Sweeps *sweeps, long k, double *restrict x,
                              double *restrict dense, const int count)
{
    Vector sums[PANEL] = {{0.0}};
    double own[PANEL];
    const double *weights[PANEL];
    EACH(p, count) weights[p] = sweeps->backward + row_at(front, k + p);
    for (long j = (front->height - 1) / LANES * LANES; j > k + count - LANES; j -= LANES) {
        EACH(p, count) __builtin_prefetch(weights[p] + j - lead(front));
        EACH(p, count) sums[p] += AT(weights[p] + j) * AT(dense + j);
    }
    EACH(later, count) {
        const int p = count - 1 - later;
        const long place = front->first + k + p;
        double sum = 0.0;
        EACH(lane, LANES) sum += sums[p][lane];
        own[p] = sweeps->inverses[place] * x[place] - sum;
        EACH(q, later) own[p] -= weights[p][k + p + 1 + q] * own[p + 1 + q];
        dense[k + p] = x[place] = own[p];
    }
}

/* Calls `step` on the rest of a front's rows, or on a whole panel. */
#define BY_COUNT(count, step, ...)                                                                                     \
    switch (count) {                                                                                                   \
    case 1: step(__VA_ARGS__, 1); break;                                                                               \
    case 2: step(__VA_ARGS__, 2); break;                                                                               \
    case 3: step(__VA_ARGS__, 3); break;                                                                               \
    default: step(__VA_ARGS__, PANEL);                                                                                 \
    }

void solve_one(const Sweeps *sweeps, const double *right, double *solution, double *restrict x, double *restrict dense)
{
    const Layout *layout = sweeps->layout;
    for (long place = 0; place < layout->size; place++) x[place] = right[layout->order[place]];
    for (long number = 0; number < layout->count; number++) {
        const Front front = front_at(layout, number);
        long bits = 0;
        for (long k = 0; k < front.width; k++) bits |= ((const Bits *)x)[front.first + k] << 1;
        if (!bits) continue;
        for (long j = 0; j < front.height; j++) dense[j] = x[front.rows[j]];
        for (long k = 0; k < front.width; k += PANEL) BY_COUNT(front.width - k, forward_one, &front, sweeps->forward, k, dense);
        for (long k = 0; k < front.width; k++) x[front.first + k] = dense[front.height + LANES + k];
        for (long j = front.width; j < front.height; j++) x[front.rows[j]] = dense[j];
    }
    for (long number = layout->count - 1; number >= 0; number--) {
        const Front front = front_at(layout, number);
        for (long j = 0; j < front.width; j += LANES) AT(dense + j) = (Vector){0.0};
        AT(dense + front.height) = (Vector){0.0};
        for (long j = front.width; j < front.height; j++) dense[j] = x[front.rows[j]];
        for (long k = (front.width - 1) / PANEL * PANEL; k >= 0; k -= PANEL)
            BY_COUNT(front.width - k, backward_one, &front, sweeps, k, x, dense);
    }
    for (long place = 0; place < layout->size; place++) solution[layout->order[place]] = x[place];
}

/* ---- A strip of a block. `x` has so many `vectors` for each place. */

SPECIALIZED void forward_strip(const Front *front, const double *side, long k, Vector *x, const int vectors,
                               const int count)
{
    Vector own[PANEL][VECTORS], *first = x + (front->first + k) * vectors;
    const double *weights[PANEL];
    EACH(p, count) {
        weights[p] = side + row_at(front, k + p);
        EACH(v, vectors) own[p][v] = first[p * vectors + v];
        EACH(q, p) EACH(v, vectors) own[p][v] -= weights[q][k + p] * own[q][v];
        EACH(v, vectors) first[p * vectors + v] = own[p][v];
    }
    for (long j = k + count; j < front->height; j++) {
        Vector row[VECTORS], *target = x + (long)front->rows[j] * vectors;
        EACH(p, count) __builtin_prefetch(weights[p] + j + lead(front));
        EACH(v, vectors) row[v] = target[v];
        EACH(p, count) EACH(v, vectors) row[v] -= weights[p][j] * own[p][v];
        EACH(v, vectors) target[v] = row[v];
    }
}

/* The own rows of a front that was not `reached` hold nothing yet. */
SPECIALIZED void backward_strip(const Front *front, const Sweeps *sweeps, int reached, long k, Vector *x,
                                const int vectors, const int count)
{
    Vector own[PANEL][VECTORS], *first = x + (front->first + k) * vectors;
    const double *weights[PANEL];
    EACH(p, count) {
        weights[p] = sweeps->backward + row_at(front, k + p);
        const double inverse = sweeps->inverses[front->first + k + p];
        if (reached) EACH(v, vectors) own[p][v] = inverse * first[p * vectors + v];
        else EACH(v, vectors) own[p][v] = (Vector){0.0};
    }
    for (long j = k + count; j < front->height; j++) {
        const Vector *row = x + (long)front->rows[j] * vectors;
        EACH(p, count) __builtin_prefetch(weights[p] + j - lead(front));
        EACH(v, vectors) EACH(p, count) own[p][v] -= weights[p][j] * row[v];
    }
    EACH(later, count) {
        const int p = count - 1 - later;
        EACH(q, later) EACH(v, vectors) own[p][v] -= weights[p][k + p + 1 + q] * own[p + 1 + q][v];
        EACH(v, vectors) first[p * vectors + v] = own[p][v];
    }
}

SPECIALIZED void solve_strip(const Sweeps *sweeps, const double *right, double *solution, long stride, Vector *x,
                             long columns, const int vectors)
{
    const Layout *layout = sweeps->layout;
    mark(sweeps, right, stride, columns);
    for (long number = 0; number < layout->count; number++)
        for (long place = layout->firsts[number]; sweeps->reached[number] && place < layout->firsts[number + 1]; place++)
            read_strip(x + place * vectors, right + layout->order[place] * stride, columns, vectors);
    for (long number = 0; number < layout->count; number++) {
        if (!sweeps->reached[number]) continue;
        const Front front = front_at(layout, number);
        for (long k = 0; k < front.width; k += PANEL)
            BY_COUNT(front.width - k, forward_strip, &front, sweeps->forward, k, x, vectors);
    }
    for (long number = layout->count - 1; number >= 0; number--) {
        const Front front = front_at(layout, number);
        for (long k = (front.width - 1) / PANEL * PANEL; k >= 0; k -= PANEL)
            BY_COUNT(front.width - k, backward_strip, &front, sweeps, sweeps->reached[number], k, x, vectors);
        for (long place = front.first; place < front.first + front.width; place++)
            write_strip(solution + layout->order[place] * stride, x + place * vectors, columns, vectors);
    }
}

/* Solves for a block of `width` right-hand sides. `x` is workspace for one strip. */
void solve_block(const Sweeps *sweeps, const double *right, double *solution, long width, Vector *x)
{
    for (long start = 0; start < width; start += STRIP) {
        BY_VECTORS(width - start, solve_strip, sweeps, right + start, solution + start, width, x);
    }
}

/* Returns how many numbers of `x` each row takes, for a block of this width. */
int strip_for(long width) { return rounded_up(least(width, STRIP)); }
