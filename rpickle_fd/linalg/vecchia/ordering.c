/* Visits the `wanted` places in turn, each after all the earlier ones that it needs, and lists them in `sequence`.
 *
 * `needs` has `count` places for each, or -1. `progress` starts as zeros, and says how many of them have been seen to.
 */
void after_their_needs(long size, long count, const int *needs, const int *wanted, int *progress, int *stack,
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
            const int need = needs[place * count + seen];
            if (need >= 0 && !progress[need]) stack[depth++] = need;
        }
    }
}
