/* Arithmetic on several cells at once, one in each lane. Each lane gets what scalar code would,
   up to round-off, and NaN where it would get NaN. */

#include <math.h>
#include <stdbool.h>

#if defined __AVX512F__
#define LANES 8
#define EACH(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#define INTRINSIC(name) _mm512_##name##_pd
#define MVEC(name) _ZGVeN8##name
#elif defined __AVX__
#define LANES 4
#define EACH(f) f(0), f(1), f(2), f(3)
#define INTRINSIC(name) _mm256_##name##_pd
#ifdef __AVX2__
#define MVEC(name) _ZGVdN4##name
#endif
#else
#define LANES 2
#define EACH(f) f(0), f(1)
#endif

#ifdef INTRINSIC
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))

typedef double vector __attribute__((vector_size(8 * LANES)));
/* A condition: all bits of a lane are set where it holds. */
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

int lane_count(void) { return LANES; }

#define SAME(l) x
INLINE vector spread(double x) { return (vector){EACH(SAME)}; }
INLINE mask spread_condition(bool holds) { return (mask){0} - (int64_t)holds; }

INLINE vector choose(mask holds, vector a, vector b)
{
  return (vector)((holds & (mask)a) | (~holds & (mask)b));
}

INLINE vector multiply_add(vector a, vector b, vector c)
{
#if defined INTRINSIC && (defined __FMA__ || LANES == 8)
  return INTRINSIC(fmadd)(a, b, c);
#else
  return a * b + c;
#endif
}

/* Functions of libm, under its names. */

#define BY_LANE(name, parameters, ...)         \
  static inline vector lanes_##name parameters \
  {                                            \
    for (int l = 0; l < LANES; ++l)            \
      x[l] = name(__VA_ARGS__);                \
    return x;                                  \
  }
#define UNARY_BY_LANE(name) BY_LANE(name, (vector x), x[l])
#define BINARY_BY_LANE(name) BY_LANE(name, (vector x, vector y), x[l], y[l])

/* glibc's vector functions are within 4 units in the last place. */
#if defined WITH_MVEC && defined MVEC
#define UNARY(name)                                     \
  vector MVEC(v_##name)(vector) __attribute__((const)); \
  INLINE vector lanes_##name(vector x) { return MVEC(v_##name)(x); }
#define BINARY(name)                                             \
  vector MVEC(vv_##name)(vector, vector) __attribute__((const)); \
  INLINE vector lanes_##name(vector x, vector y) { return MVEC(vv_##name)(x, y); }
#else
#define UNARY UNARY_BY_LANE
#define BINARY BINARY_BY_LANE
#endif

UNARY(exp) UNARY(log) UNARY(sin) UNARY(cos) BINARY(pow)

#if __GLIBC__ == 2 && __GLIBC_MINOR__ < 35
#undef UNARY
#undef BINARY
#define UNARY UNARY_BY_LANE
#define BINARY BINARY_BY_LANE
#endif

UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan) BINARY(atan2)
UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(erf)
BY_LANE(jn, (vector order, vector x), order[l], x[l])
BY_LANE(yn, (vector order, vector x), order[l], x[l])

#ifdef INTRINSIC
INLINE vector lanes_sqrt(vector x) { return INTRINSIC(sqrt)(x); }
#else
UNARY_BY_LANE(sqrt)
#endif

INLINE vector lanes_fabs(vector x) { return (vector)((mask)x & INT64_MAX); }
INLINE vector lanes_fmin(vector x, vector y) { return choose((mask)((x < y) | (y != y)), x, y); }
INLINE vector lanes_fmax(vector x, vector y) { return choose((mask)((x > y) | (y != y)), x, y); }

/* Moving data. A field's `dofmap` here holds positions in `values`, by batch, node and lane.
   The idle lanes of the last batch repeat a cell. */

/* Without this, the compiler takes all addresses out of the loop over time, only to spill them. */
#define KEEP_IN_LOOP(values, at) __asm__ volatile("" : "+r"(values), "+r"(at))

/* Plain loads: the gather instructions are slower on many processors. */
#define LOAD(l) values[(int64_t)at[l] + c]
INLINE void gather(vector *restrict into, const field *f, int64_t batch, int q, int nodes,
                   int width, int components)
{
  const double *values = f->values + q * f->stride;
  const int32_t *at = f->dofmap + batch * nodes * LANES;
  KEEP_IN_LOOP(values, at);
  for (int n = 0; n < nodes; ++n, at += LANES)
#pragma GCC unroll 3
    for (int c = 0; c < components; ++c)
      into[n * width + c] = (vector){EACH(LOAD)};
}

/* Cells share nodes, so the lanes are added one after another. */
INLINE void scatter(const vector *restrict from, const field *f, int64_t batch, int q, int nodes,
                    int width)
{
  double *values = f->values + q * f->stride;
  const int32_t *at = f->dofmap + batch * nodes * LANES;
  KEEP_IN_LOOP(values, at);
  for (int n = 0; n < nodes; ++n, at += LANES)
#pragma GCC unroll 8
    for (int l = 0; l < LANES; ++l)
#pragma GCC unroll 3
      for (int c = 0; c < width; ++c)
        values[(int64_t)at[l] + c] += ((const double *)from)[(n * width + c) * LANES + l];
}

#define NUMBER(l) l
INLINE void clear_idle(vector *tensor, int size, int64_t cells_left)
{
  if (__builtin_expect(cells_left < LANES, 0))
    for (int i = 0; i < size; ++i)
      tensor[i] = choose((mask)((vector){EACH(NUMBER)} < (double)cells_left), tensor[i], spread(0));
}

/* Kahan's sum, in each lane and then across them, keeps round-off from growing with the mesh. */
typedef struct {
  vector sum, excess;
} total;

INLINE void accumulate(total *t, vector term)
{
  term -= t->excess;
  vector sum = t->sum + term;
  t->excess = (sum - t->sum) - term;
  t->sum = sum;
}

INLINE void add_total(double *target, total t)
{
  total all = {spread(*target), spread(0)};
  for (int l = 0; l < LANES; ++l) {
    accumulate(&all, spread(-t.excess[l]));
    accumulate(&all, spread(t.sum[l]));
  }
  *target = all.sum[0];
}
