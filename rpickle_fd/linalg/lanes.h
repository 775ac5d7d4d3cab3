/* SIMD vectors. A *strip* is as many adjacent columns of a block's row as fill a few of them. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#include <immintrin.h>
enum { LANES = 8, VECTORS = 4 };
#elif defined(__AVX__)
enum { LANES = 4, VECTORS = 2 };
#else
enum { LANES = 2, VECTORS = 4 };
#endif
/* The columns of a strip. The registers hold four strips, and what is multiplied into them. */
enum { STRIP = LANES * VECTORS };

typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef unsigned long Bits __attribute__((may_alias));

/* Such a function is compiled anew for each constant that it is called with, and a loop up to that is unrolled. */
#define SPECIALIZED static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define EACH(i, count) UNROLLED for (int i = 0; i < (count); i++)
#define AT(address) (*(Vector *)(address))

static inline long least(long a, long b) { return a < b ? a : b; }
static inline long rounded_up(long count) { return (count + LANES - 1) / LANES * LANES; }

/* Calls `step` on the `rest` of a row's columns, or on a whole strip, with the number of columns and of vectors. */
#define BY_VECTORS(rest, step, ...)                                                                                    \
    if ((rest) >= STRIP) step(__VA_ARGS__, STRIP, VECTORS);                                                            \
    else if ((rest) <= LANES) step(__VA_ARGS__, rest, 1);                                                              \
    else if ((rest) <= 2 * LANES) step(__VA_ARGS__, rest, 2);                                                          \
    else if ((rest) <= 3 * LANES) step(__VA_ARGS__, rest, VECTORS - 1);                                                \
    else step(__VA_ARGS__, rest, VECTORS)

/* The last vector of a strip may have fewer columns than lanes. Its other lanes are zero, and are not written back. */
SPECIALIZED void read_strip(Vector *strip, const double *row, long columns, const int vectors)
{
    const long last = (vectors - 1) * LANES;
    EACH(v, vectors - 1) strip[v] = AT(row + v * LANES);
#if defined(__AVX512F__)
    strip[vectors - 1] = _mm512_maskz_loadu_pd((1 << (columns - last)) - 1, row + last);
#else
    Vector rest;
    if (columns == last + LANES) rest = AT(row + last);
    else EACH(lane, LANES) rest[lane] = last + lane < columns ? row[last + lane] : 0.0;
    strip[vectors - 1] = rest;
#endif
}

SPECIALIZED void write_strip(double *row, const Vector *strip, long columns, const int vectors)
{
    const long last = (vectors - 1) * LANES;
    EACH(v, vectors - 1) AT(row + v * LANES) = strip[v];
#if defined(__AVX512F__)
    _mm512_mask_storeu_pd(row + last, (1 << (columns - last)) - 1, strip[vectors - 1]);
#else
    if (columns == last + LANES) AT(row + last) = strip[vectors - 1];
    else EACH(lane, LANES) if (last + lane < columns) row[last + lane] = strip[vectors - 1][lane];
#endif
}
