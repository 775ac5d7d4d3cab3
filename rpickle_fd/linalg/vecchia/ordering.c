/* Lists the nodes in `sequence` by depth-first search: the `wanted` ones in turn, each after all its dependencies.
 *
 * `dependencies` has `count` nodes for each, or -1. `progress` starts as zeros, and counts those already visited.
 */
void topological_order(long size, long count, const int *dependencies, const int *wanted, int *progress, int *stack,
                       int *sequence)
{
    for (long next = 0; next < size; next++) {
        long depth = 0;
        if (!progress[wanted[next]]) stack[depth++] = wanted[next];
        while (depth) {
            const int place = stack[depth - 1], seen = progress[place]++;
            if (seen == count) {
                *sequence++ = stack[--depth];
                continue;
            }
            const int dependency = dependencies[place * count + seen];
            if (dependency >= 0 && !progress[dependency]) stack[depth++] = dependency;
        }
    }
}
