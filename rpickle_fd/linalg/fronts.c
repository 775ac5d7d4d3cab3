/* Symbolic factorization. A pattern here is symmetric, in CSR form, and in the order of elimination. */

/* Finds the elimination tree: a column's parent is its first row below the diagonal in the factor, or -1. */
void find_parents(long size, const int *starts, const int *columns, int *parents, int *shortcuts)
{
    for (int row = 0; row < size; row++) {
        parents[row] = shortcuts[row] = -1;
        for (int entry = starts[row]; entry < starts[row + 1]; entry++)
            for (int node = columns[entry]; node != -1 && node < row;) {
                const int next = shortcuts[node];
                shortcuts[node] = row;
                if (next == -1) parents[node] = row;
                node = next;
            }
    }
}

/* Counts the columns in each subtree. `counts` starts as ones. */
void count_subtrees(long size, const int *parents, int *counts)
{
    for (int node = 0; node < size; node++)
        if (parents[node] != -1) counts[parents[node]] += counts[node];
}

/* Finds each column's place in a postorder, where a subtree is a range that ends with its root. Overwrites `counts`. */
void place_subtrees(long size, const int *parents, int *counts, int *places)
{
    int last_free = size - 1;
    for (int node = size - 1; node >= 0; node--) {
        int *last = parents[node] == -1 ? &last_free : &counts[parents[node]];
        places[node] = *last;
        *last -= counts[node];
        counts[node] = places[node] - 1; /* From here on it is the last place that is free for the children. */
    }
}

/* Counts the entries in each column of the factor, with the diagonal. `heights` starts as ones. */
void count_heights(long size, const int *starts, const int *columns, const int *parents, int *heights, int *marks)
{
    for (int row = 0; row < size; row++) {
        marks[row] = row;
        for (int entry = starts[row]; entry < starts[row + 1]; entry++)
            for (int node = columns[entry]; node < row && marks[node] != row; node = parents[node]) {
                marks[node] = row;
                heights[node]++;
            }
    }
}

/* Groups the columns into fronts (relaxed supernodes), and returns the number of fronts.
 *
 * A subtree of `few` columns is one front. Any other column joins the front before it if that stores few zeros.
 * `counts` are the sizes of the subtrees.
 */
int join_columns(long size, const int *parents, const int *heights, const int *counts, long few, long few_zeros,
                 long one_in, int *firsts)
{
    int count = 0;
    long zeros = 0;
    for (int column = 0; column < size; column++) {
        if (column > 0 && parents[column - 1] == column) {
            const long width = column - firsts[count - 1];
            zeros += width * (heights[column] - heights[column - 1] + 1);
            if (zeros <= few_zeros + width * (width / 2 + heights[column]) / one_in) continue;
        }
        const int first = firsts[count++] = column;
        for (int above = parents[first]; above != -1 && counts[above] <= few; above = parents[above]) column = above;
        zeros = 0;
    }
    firsts[count] = size;
    return count;
}

/* Lists the rows of each front, ascending. `next` starts as the position of each front's first row in `rows`. */
void list_rows(long size, const int *starts, const int *columns, const int *front_of, const int *parents, long *next,
               int *marks, int *rows)
{
    for (int row = 0; row < size; row++) {
        const int own = front_of[row];
        marks[own] = row;
        rows[next[own]++] = row;
        for (int entry = starts[row]; entry < starts[row + 1]; entry++) {
            if (columns[entry] >= row) continue;
            for (int front = front_of[columns[entry]]; marks[front] != row; front = parents[front]) {
                marks[front] = row;
                rows[next[front]++] = row;
            }
        }
    }
}
