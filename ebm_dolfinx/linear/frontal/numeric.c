/* Multifrontal factors L D U, with pivots of size 1 or 2 from the diagonal, and solves with them.

   A dense front is kept as two lower triangles: side 0 is its own, side 1 that of its transpose.
   A symmetric matrix has side 0 alone. An unknown that offers no stable pivot moves on to the
   parent's front. Compiled as it is for double, with -DSINGLE, or with -DCOMPLEX. */

#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#ifdef __SSE2__
#include <immintrin.h>
#endif

/* interface */
typedef struct {
  int fronts, size, most_waiting;
  const int *first, *children, *border, *arrow_start, *partner, *slot;
  const int64_t *border_start;
} tree;
typedef struct factors factors;
factors *create(void *gemm);
void destroy(factors *f);
int factor(factors *f, const tree *t, const void *values, const double *scales, int sides,
           int64_t expected);
const int *rest_unknowns(const factors *f);
int stride_of(int size);
void add_rest(factors *f, const int *places, void *dense, int size);
int factor_dense(factors *f, void *dense, int size, int sides);
void gather(int count, const int *from, const double *scale, const void *source, void *x);
void forward(const factors *f, void *x);
void backward(const factors *f, void *x);
void gather_bundle(int count, const int *from, const double *scale, const void *rows, void *x,
                   int vectors, int64_t length);
void scatter_bundle(int count, const int *from, const double *scale, const void *x, void *rows,
                    int vectors);
void forward_bundle(const factors *f, void *x, int vectors);
void backward_bundle(const factors *f, void *x, int vectors);
void sum_blocks(int size, const int *start, const int *columns, const void *values,
                const int *groups, const double *probe, int count, double *tables);
void sum_lines(int size, const int *start, const int *columns, const void *values,
               const double *scales, const double *probe, double *sums, void *asymmetry);
void divide(int count, const int *start, const int *rows, void *values, const int *mass_start,
            const int *mass_columns, const void *mass_values, int *place, void *dense);
/* interface */

/* Pivots between updates of a front: enough for BLAS, and few enough to invert their triangle. */
#define PANEL 48
/* A single pivot whose multipliers stay below this is taken without a look at a pair. */
#define SMALL_GROWTH 4
/* Larger multipliers than this would cost too many digits, so their pivot has to wait. */
#define LARGEST_GROWTH 30
/* A panel with fewer rows stays in the cache, so that BLAS gains nothing by copying it. */
#define BLAS_ROWS 200
/* Columns in one call of BLAS, which wastes the half of a square above the diagonal. */
#define BLAS_WIDTH 96
/* Rows that land in unbroken runs of this mean length are worth adding as vectors. */
#define LONG_RUN 12
#define HUGE_PAGE (1 << 21)
#define NO_PIVOT -1
#define NO_MEMORY -2

/* Factors are made of `scalar`. Matrices and vectors hold `value`, so that a solve is linear to
   double precision whatever the factors are. */
#ifdef SINGLE
typedef float real;
#else
typedef double real;
#endif
#ifdef COMPLEX
typedef double complex scalar, value;
#define PARTS 2
#define MAGNITUDE(a) (fabs(creal(a)) + fabs(cimag(a)))
#else
typedef real scalar;
typedef double value;
#define PARTS 1
#define MAGNITUDE(a) ((real)fabs(a))
#endif

#ifdef __AVX512F__
#define CHUNK_BYTES 64
#else
#define CHUNK_BYTES 32
#endif
#define CHUNK ((int)(CHUNK_BYTES / sizeof(scalar)))
/* Rows of a stored strip: one vector, once it is widened to `value`. */
#define STRIP ((int)(CHUNK_BYTES / sizeof(value)))
#define VECTOR(bytes) __attribute__((vector_size(bytes), aligned(sizeof(real)), may_alias))
typedef real chunk VECTOR(CHUNK_BYTES);
typedef real strip VECTOR(STRIP * sizeof(scalar));
typedef double lanes VECTOR(STRIP * sizeof(value));
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define SWAP(type, a, b) do { type held = a; a = b; b = held; } while (0)

/* Adds i times `b` to `a`, for vectors that hold complex numbers as pairs. */
#define ADD_TURNED(a, b) \
  for (int l = 0; l < (int)(sizeof(a) / sizeof(a[0])); l += 2) a[l] -= b[l + 1], a[l + 1] += b[l]

typedef struct { char *data; size_t used, room; } stream;

/* What a front leaves to its parent: packed triangles, with the unknowns that wait first. */
typedef struct { int size, waiting, *unknowns; scalar entries[]; } remainder_t;

/* SciPy's BLAS has integers of 32 or of 64 bits. On a little-endian machine these serve both. */
typedef int64_t blas_int;
typedef void gemm_t(char *, char *, blas_int *, blas_int *, blas_int *, scalar *, scalar *,
                    blas_int *, scalar *, blas_int *, scalar *, scalar *, blas_int *);

/* For each panel, `shapes` has its width, height, unknowns, height and width, to be read from
   either end. The height is padded to whole strips. `pivots` has three diagonals of the inverse of
   D. `strips` has the identity less the inverse of the panel's L, and the same for U transposed. */
struct factors {
  gemm_t *gemm;
  int sides;
  stream shapes, pivots, strips[2];
  remainder_t *rest;
};

/* Columns have `stride_of(size)` rows, so that vector loops may run past their end. `updated`
   holds the present panel's columns before their division by the pivots. */
typedef struct {
  int size, candidates, sides, *unknowns;
  size_t stride;
  scalar *entries[2], *updated[2], inverse[PANEL][3];
} front;

#include "fronts.h"
#include "solves.h"
#include "bundles.h"
#include "sums.h"
#include "quotient.h"

factors *create(void *gemm) {
  factors *f = calloc(1, sizeof(factors));
  if (f) f->gemm = (gemm_t *)gemm;
  return f;
}

void destroy(factors *f) {
  free(f->shapes.data), free(f->pivots.data), free(f->strips[0].data), free(f->strips[1].data);
  free(f->rest), free(f);
}

int stride_of(int size) { return (size + 2 * CHUNK - 1) / CHUNK * CHUNK; }

static int begin(factors *f, int sides, int64_t expected) {
  f->sides = sides;
  f->shapes.used = f->pivots.used = f->strips[0].used = f->strips[1].used = 0;
  free(f->rest), f->rest = NULL;
  for (int side = 0; side < sides; side++)
    if (!reserve(&f->strips[side], expected * sizeof(scalar))) return 0;
  return 1;
}

/* Gives a front its memory. `dense` holds its entries already, unless it is NULL. */
static int lay_out(front *a, stream *work, scalar *dense) {
  a->stride = stride_of(a->size);
  size_t square = a->stride * a->size, panel = a->stride * MIN(PANEL, a->candidates);
  scalar *memory = reserve(work, a->sides * (panel + (dense ? 0 : square)) * sizeof(scalar));
  for (int side = 0; memory && side < a->sides; side++) {
    a->updated[side] = memory + side * panel;
    a->entries[side] = (dense ? dense : memory + a->sides * panel) + side * square;
    for (int j = 0; !dense && j < a->size; j++)
      memset(&AT(a, side, j, j), 0, (a->stride - j) * sizeof(scalar));
  }
  return memory != NULL;
}

/* `places` must rise, so that a lower triangle lands in a lower triangle. */
static void extend(front *a, const remainder_t *child, const int *places) {
  const scalar *restrict entry = child->entries;
  int size = child->size, run_end[size + 1], runs = 0;
  for (int i = size - 1; i >= 0; i--) {
    int is_last = i + 1 == size || places[i + 1] != places[i] + 1;
    run_end[i] = is_last ? i + 1 : run_end[i + 1], runs += is_last;
  }
  for (int side = 0; side < a->sides; side++)
    for (int j = 0; j < size; entry += size - j, j++) {
      scalar *restrict column = &AT(a, side, 0, places[j]);
      if (size >= LONG_RUN * runs)
        for (int i = j; i < size; i = run_end[i])
          for (int t = 0; t < run_end[i] - i; t++) column[places[i] + t] += entry[i - j + t];
      else
#pragma GCC unroll 4
        for (int i = j; i < size; i++) column[places[i]] += entry[i - j];
    }
}

static remainder_t *remainder_of(const front *a, int done) {
  size_t size = a->size - done, count = a->sides * size * (size + 1) / 2;
  remainder_t *rest = malloc(sizeof(remainder_t) + count * sizeof(scalar) + size * sizeof(int));
  if (!rest) return NULL;
  rest->size = size, rest->waiting = a->candidates - done;
  rest->unknowns = memcpy(rest->entries + count, a->unknowns + done, size * sizeof(int));
  scalar *entry = rest->entries;
  for (int side = 0; side < a->sides; side++)
    for (int j = done; j < a->size; entry += a->size - j, j++)
      memcpy(entry, &AT(a, side, j, j), (a->size - j) * sizeof(scalar));
  return rest;
}

/* `scales` has those of the rows, then those of the columns. */
static void add_arrows(front *a, const tree *t, int v, const value *values, const double *scales,
                       const int *place) {
  for (int side = 0; side < a->sides; side++) {
    const double own = scales[(1 - side) * t->size + v], *theirs = scales + side * t->size;
    for (int e = t->arrow_start[2 * v + side]; e < t->arrow_start[2 * v + side + 1]; e++)
      AT(a, side, place[t->partner[e]], place[v]) +=
          values[t->slot[e]] * own * theirs[t->partner[e]];
  }
  AT(a, a->sides - 1, place[v], place[v]) = AT(a, 0, place[v], place[v]);
}

/* Eliminates all fronts but the last. Returns the size of what is left, NO_PIVOT or NO_MEMORY. */
int factor(factors *f, const tree *t, const void *values, const double *scales, int sides,
           int64_t expected) {
  int *place = malloc((2 * (size_t)t->size + 1) * sizeof(int)), depth = 0;
  remainder_t **stack = malloc(t->fronts * sizeof(*stack));
  int fine = place && stack && begin(f, sides, expected);
  unsigned mode = flush_denormals();
  stream work = {0};
  int failure = NO_MEMORY;
  for (int n = 0; fine && n < t->fronts; n++) {
    front a;
    a.size = 0, a.sides = sides, a.unknowns = place + t->size;
    int base = depth - t->children[n];
    for (int c = base; c < depth; c++)
      for (int i = 0; i < stack[c]->waiting; i++) a.unknowns[a.size++] = stack[c]->unknowns[i];
    for (int v = t->first[n]; v < t->first[n + 1]; v++) a.unknowns[a.size++] = v;
    a.candidates = a.size;
    for (int64_t e = t->border_start[n]; e < t->border_start[n + 1]; e++)
      a.unknowns[a.size++] = t->border[e];
    for (int i = 0; i < a.size; i++) place[a.unknowns[i]] = i;
    if (!(fine = lay_out(&a, &work, NULL))) break;
    for (int v = t->first[n]; v < t->first[n + 1]; v++) add_arrows(&a, t, v, values, scales, place);
    while (depth > base) {
      remainder_t *child = stack[--depth];
      for (int i = 0; i < child->size; i++) child->unknowns[i] = place[child->unknowns[i]];
      extend(&a, child, child->unknowns);
      free(child);
    }
    int done = n + 1 < t->fronts ? eliminate(f, &a) : 0;
    if (done >= 0 && n + 1 < t->fronts && a.candidates - done > t->most_waiting) failure = NO_PIVOT;
    fine = done >= 0 && failure != NO_PIVOT && (stack[depth++] = remainder_of(&a, done));
  }
  restore_denormals(mode);
  if (fine) f->rest = stack[--depth];
  while (depth) free(stack[--depth]);
  free(place), free(stack), free(work.data);
  return fine ? f->rest->size : failure;
}

const int *rest_unknowns(const factors *f) { return f->rest->unknowns; }

/* Hands what `factor` left to a dense front, at these rising places. */
void add_rest(factors *f, const int *places, void *dense, int size) {
  front a = {.size = size, .sides = f->sides, .stride = stride_of(size)};
  for (int side = 0; side < a.sides; side++)
    a.entries[side] = (scalar *)dense + side * a.stride * size;
  extend(&a, f->rest, places);
  free(f->rest), f->rest = NULL;
}

/* Overwrites `dense`. Returns how many unknowns found no pivot, or NO_MEMORY. */
int factor_dense(factors *f, void *dense, int size, int sides) {
  front a = {.size = size, .candidates = size, .sides = sides};
  stream work = {0};
  int done = -1;
  a.unknowns = malloc((size + 1) * sizeof(int));
  if (a.unknowns && begin(f, sides, (int64_t)size * (size + PANEL) / 2) &&
      lay_out(&a, &work, dense)) {
    for (int i = 0; i < size; i++) a.unknowns[i] = i;
    unsigned mode = flush_denormals();
    done = eliminate(f, &a);
    restore_denormals(mode);
  }
  free(a.unknowns), free(work.data);
  return done < 0 ? NO_MEMORY : size - done;
}
