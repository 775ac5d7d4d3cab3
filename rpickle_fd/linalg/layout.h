/* The layout of a factor A = L D U with unit triangles.
 *
 * U and the transpose of L are the two sides of the factor. For a symmetric matrix they are one. A side holds, front
 * by front, the part of each of the front's own rows that lies right of the diagonal.
 */
#include "lanes.h"

typedef struct {
    long size, count;         /* The number of rows, and of fronts. */
    const int *order;         /* The matrix's row at each place of the elimination. Indices below are places. */
    const int *firsts;        /* A front owns the places from its first up to the next front's. */
    const int *parents;       /* The front that receives this one's update matrix, or -1. */
    const long *row_starts;
    const int *rows;          /* Each front's places, ascending. Its own come first. */
    const long *value_starts; /* Where each front starts in a side. */
    const long *starts;       /* The matrix's upper triangle in compressed rows, */
    const int *columns;
    const int *sources;       /* with the indices of the entry and of its transpose, or -1 for a zero. */
} Layout;

typedef struct {
    long first, width, height, values;
    const int *rows;
} Front;

/* This many rows of a front are taken together. */
enum { PANEL = 4 };

static inline Front front_at(const Layout *layout, long number)
{
    const long first = layout->firsts[number], start = layout->row_starts[number];
    const long width = layout->firsts[number + 1] - first, height = layout->row_starts[number + 1] - start;
    return (Front){first, width, height, layout->value_starts[number], layout->rows + start};
}

/* Returns the offset in a side at which column j of the front's own row k is found by adding j. */
static inline long row_at(const Front *front, long k)
{
    return front->values + k * (front->height - 1) - k * (k + 1) / 2 - 1;
}
