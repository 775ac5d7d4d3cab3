/* Many small regressions side by side. A group is some neighbours and then their node, `size` variables in all.
 *
 * An array of pairs has a row for each pair (i, j <= i) of a group's variables, and a column for each group.
 */
#include "../lanes.h"

static inline long pair(long i, long j) { return i * (i + 1) / 2 + j; }

/* Computes the distance of each pair, with each coordinate over its length. `workspace` holds `groups * size`. */
void distances(long groups, long size, const int *members, long dimension, const double *points, const double *lengths,
               double *restrict workspace, double *restrict result)
{
    memset(result, 0, pair(size, 0) * groups * sizeof(double));
    for (long axis = 0; axis < dimension; axis++) {
        for (long group = 0; group < groups; group++) {
            /* Map coordinates are large: subtracting before dividing keeps their digits. */
            const double origin = points[members[group * size] * dimension + axis];
            for (long i = 0; i < size; i++)
                workspace[i * groups + group] = points[members[group * size + i] * dimension + axis] - origin;
        }
        const double scale = 1 / (lengths[axis] * lengths[axis]);
        for (long i = 0; i < size; i++)
            for (long j = 0; j < i; j++)
                for (long group = 0; group < groups; group++) {
                    const double offset = workspace[i * groups + group] - workspace[j * groups + group];
                    result[pair(i, j) * groups + group] += scale * offset * offset;
                }
    }
    for (long entry = 0; entry < pair(size, 0) * groups; entry++) result[entry] = sqrt(result[entry]);
}

/* Copies a table of covariances into `result`, which here has a row for each group. `members` index the variables.
 *
 * The table has a row for each variable. The rows of one `tile` of variables have a column for each of its `partners`:
 * all the variables from its first on that share a group with one of the tile. `uses` are the positions of each
 * variable in `members`. `columns` is workspace with an entry for each variable.
 */
void scatter_table(long size, const int *members, long variables, const int *use_starts, const int *uses, long tile,
              const int *partner_starts, const int *partners, const double *table, int *columns, double *result)
{
    for (long variable = 0; variable < variables; variable++) {
        const int *own = partner_starts + variable / tile;
        for (int k = own[0]; variable % tile == 0 && k < own[1]; k++) columns[partners[k]] = k - own[0];
        for (int use = use_starts[variable]; use < use_starts[variable + 1]; use++) {
            const long group = uses[use] / size, i = uses[use] % size;
            double *pairs = result + group * pair(size, 0);
            for (long j = 0; j < size; j++) {
                const int other = members[group * size + j];
                if (other >= variable) pairs[i < j ? pair(j, i) : pair(i, j)] = table[columns[other]];
            }
        }
        table += own[1] - own[0];
    }
}

/* Factors each covariance as L D L^T. The last row of L gives the weights, and of D the conditional variance. */
SPECIALIZED void regress_strip(long groups, long size, const double *covariances, double *results,
                               Vector (*lower)[VECTORS], long columns, const int vectors)
{
    Vector(*inverses)[VECTORS] = lower + pair(size, 0), (*scaled)[VECTORS] = inverses + size, sum[VECTORS];
    for (long i = 0; i < size; i++)
        for (long j = 0; j <= i; j++) {
            read_strip(sum, covariances + pair(i, j) * groups, columns, vectors);
            for (long k = 0; k < j; k++) EACH(v, vectors) sum[v] -= scaled[k][v] * lower[pair(j, k)][v];
            EACH(v, vectors) scaled[j][v] = sum[v];
            if (j < i) EACH(v, vectors) lower[pair(i, j)][v] = sum[v] * inverses[j][v];
            else EACH(v, vectors) inverses[i][v] = 1.0 / sum[v];
        }
    Vector(*weights)[VECTORS] = lower + pair(size - 1, 0);
    write_strip(results + (size - 1) * groups, scaled[size - 1], columns, vectors);
    for (long i = size - 2; i >= 0; i--) {
        write_strip(results + i * groups, weights[i], columns, vectors);
        for (long j = 0; j < i; j++) EACH(v, vectors) weights[j][v] -= lower[pair(i, j)][v] * weights[i][v];
    }
}

/* Fills `results` with a row for each neighbour's weight, and one for the conditional variance. 0: out of memory. */
int regress(long groups, long size, const double *covariances, double *results)
{
    void *workspace = aligned_alloc(sizeof(Vector), (pair(size, 0) + 2 * size) * VECTORS * sizeof(Vector));
    for (long start = 0; workspace && start < groups; start += STRIP) {
        BY_VECTORS(groups - start, regress_strip, groups, size, covariances + start, results + start, workspace);
    }
    free(workspace);
    return workspace != NULL;
}
