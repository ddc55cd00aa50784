/* Part of numeric.c: the sweeps of solves.h for several vectors at once, which cost less than two
   alone. Each lane holds a row of the factor, so that no lane is idle with any count of vectors. */

#ifndef COMPLEX

/* One unknown's entries in all vectors. */
#define BUNDLE 4
typedef double bundle VECTOR(BUNDLE * sizeof(double));

#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef int64_t order VECTOR(sizeof(lanes));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (order){__VA_ARGS__})
#endif

/* A strip has the room of one bundle or of two. Each takes two entries of a and two of b. */
#ifdef __AVX512F__
#define PICK(a, b, i, j, k, l) SHUFFLE(a, b, i, j, k, l, i + 4, j + 4, k + 4, l + 4)
#if defined(__clang__) || __GNUC__ >= 12
#define JOINED(a, b) __builtin_shufflevector(a, b, 0, 1, 2, 3, 4, 5, 6, 7)
#else
#define JOINED(a, b) (halves){.parts = {a, b}}.whole
#endif
#else
#define PICK SHUFFLE
#define JOINED(a, b) a
#endif
typedef union { lanes whole; bundle parts[STRIP / BUNDLE]; } halves;
#define PART(a, first) ((halves){a}).parts[(first) / BUNDLE]

/* From a strip for each vector to a bundle for each row, or back. */
INLINE void transpose(lanes s[BUNDLE]) {
  const lanes a = PICK(s[0], s[1], 0, STRIP, 1, STRIP + 1);
  const lanes b = PICK(s[0], s[1], 2, STRIP + 2, 3, STRIP + 3);
  const lanes c = PICK(s[2], s[3], 0, STRIP, 1, STRIP + 1);
  const lanes d = PICK(s[2], s[3], 2, STRIP + 2, 3, STRIP + 3);
  s[0] = PICK(a, c, 0, 1, STRIP, STRIP + 1), s[1] = PICK(a, c, 2, 3, STRIP + 2, STRIP + 3);
  s[2] = PICK(b, d, 0, 1, STRIP, STRIP + 1), s[3] = PICK(b, d, 2, 3, STRIP + 2, STRIP + 3);
}

/* As `gather`, from rows of this length to bundles. */
INLINE void gather_with(int count, const int *from, const double *scale, const double *rows,
                        bundle *x, int64_t length, const int vectors) {
  for (int i = 0; i < count; i++) {
    bundle entry = {0};
    for (int v = 0; from[i] >= 0 && v < vectors; v++) entry[v] = rows[v * length + from[i]];
    x[i] = scale[i] * entry;
  }
}

/* And back. */
INLINE void scatter_with(int count, const int *from, const double *scale, const bundle *x,
                         double *rows, const int vectors) {
  for (int i = 0; i < count; i++) {
    bundle entry = {0};
    if (from[i] >= 0) entry = scale[i] * x[from[i]];
    for (int v = 0; v < vectors; v++) rows[v * (int64_t)count + i] = entry[v];
  }
}

/* Up to this width, a panel's own bundles stay in registers and meet one entry at a time. That
   leaves a lane idle, but spares the transposition, which outweighs so few short products. */
#define NARROW 8
/* Single entries are dear to widen, and a wider vector would leave more lanes idle. */
#if defined(SINGLE) || defined(__AVX512F__)
#define NARROW_PAYS 0
#else
#define NARROW_PAYS 1
#endif
#define FOR_WIDTH(width, CASE) \
  switch (width) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) }
#define UNROLLED _Pragma("GCC unroll 8")

/* So many whole strips of a wider panel share the loads of its known entries, or of its sums. */
#define STRIPS 3

INLINE void divide_by_pivots(bundle *x, const int *unknowns, int width, const scalar *inverse) {
  bundle before = {0}, here = x[unknowns[0]];
  for (int c = 0; c < width; c++, inverse += 3) {
    const bundle after = c + 1 < width ? x[unknowns[c + 1]] : (bundle){0};
    const double row[] = {inverse[0], inverse[1], inverse[2]};
    x[unknowns[c]] = row[0] * before + row[1] * here + row[2] * after;
    before = here, here = after;
  }
}

/* These take the entry at which their strips begin, and return the one at which the next do. */
INLINE const strip *forward_rows(const strip *entry, const int columns, const bundle *known,
                                 bundle *x, const int *unknowns) {
  fetch_ahead(entry, columns, 1);
  UNROLLED for (int l = 0; l < STRIP; l++) {
    bundle left = x[unknowns[l]];
    UNROLLED for (int c = 0; c < columns; c++) left -= known[c] * (double)entry[c][l];
    x[unknowns[l]] = left;
  }
  return entry + columns;
}

INLINE const strip *forward_narrow(const strip *entry, const int width, int height, bundle *x,
                                   const int *unknowns, const scalar *inverse) {
  bundle known[NARROW];
  UNROLLED for (int c = 0; c < width; c++) known[c] = x[unknowns[c]];
  if (width > STRIP) entry = forward_rows(entry, STRIP, known, x, unknowns);
  for (int i = width > STRIP ? STRIP : 0; i < height; i += STRIP)
    entry = forward_rows(entry, width, known, x, unknowns + i);
  divide_by_pivots(x, unknowns, width, inverse);
  return entry;
}

INLINE const strip *forward_strips(const strip *entry, const int strips, int columns,
                                   const double known[][BUNDLE], bundle *x, const int *unknowns,
                                   const int vectors) {
  lanes sums[STRIPS][BUNDLE] = {{{0}}};
  for (int c = 0; c < columns; c++) {
    fetch_ahead(entry + strips * c, strips, 1);
    UNROLLED for (int n = 0; n < strips; n++) {
      const lanes a = WIDEN(entry[n * columns + c]);
      for (int v = 0; v < vectors; v++) sums[n][v] += a * known[c][v];
    }
  }
  UNROLLED for (int n = 0; n < strips; n++) {
    transpose(sums[n]);
    UNROLLED for (int l = 0; l < STRIP; l++)
      x[unknowns[n * STRIP + l]] -= PART(sums[n][l % BUNDLE], l / BUNDLE * BUNDLE);
  }
  return entry + strips * columns;
}

INLINE void forward_with(const factors *f, bundle *x, const int vectors) {
  double known[PANEL][BUNDLE];
  const strip *entry = (const strip *)f->strips[0].data;
  const scalar *inverse = (const scalar *)f->pivots.data;
  const int *shape = (const int *)f->shapes.data, *end = shape + f->shapes.used / sizeof(int);
  for (; shape < end; inverse += 3 * shape[0], shape += shape[1] + 4) {
    const int width = shape[0], height = shape[1], *unknowns = shape + 2;
#define FORWARD(width) \
  case width: entry = forward_narrow(entry, width, height, x, unknowns, inverse); continue;
    if (NARROW_PAYS) FOR_WIDTH(width, FORWARD);
    for (int c = 0; c < width; c++) *(bundle *)known[c] = x[unknowns[c]];
    /* The sums of four vectors leave registers for fewer. */
    const int strips = vectors < BUNDLE ? STRIPS : 2;
    int i = 0;
    for (; i + STRIP < width; i += STRIP)
      entry = forward_strips(entry, 1, i + STRIP, known, x, unknowns + i, vectors);
    for (; i + strips * STRIP <= height; i += strips * STRIP)
      entry = forward_strips(entry, strips, width, known, x, unknowns + i, vectors);
    for (; i < height; i += STRIP)
      entry = forward_strips(entry, 1, width, known, x, unknowns + i, vectors);
    divide_by_pivots(x, unknowns, width, inverse);
  }
}

INLINE void read_bundles(lanes known[BUNDLE], const bundle *x, const int *unknowns) {
  for (int l = 0; l < BUNDLE; l++) {
    const bundle low = x[unknowns[l]], high = x[unknowns[l + STRIP - BUNDLE]];
    known[l] = JOINED(low, high);
  }
  transpose(known);
}

/* These take the entry at which their strips end, and return the one at which they begin. */
INLINE const strip *backward_rows(const strip *entry, const int columns, bundle *sums,
                                  const bundle *x, const int *unknowns) {
  fetch_ahead(entry -= columns, columns, -1);
  UNROLLED for (int l = 0; l < STRIP; l++) {
    const bundle known = x[unknowns[l]];
    UNROLLED for (int c = 0; c < columns; c++) sums[c] += known * (double)entry[c][l];
  }
  return entry;
}

INLINE const strip *backward_narrow(const strip *entry, const int width, int height, bundle *x,
                                    const int *unknowns) {
  bundle sums[NARROW] = {{0}};
  for (int i = height - STRIP; i >= (width > STRIP ? STRIP : 0); i -= STRIP)
    entry = backward_rows(entry, width, sums, x, unknowns + i);
  if (width > STRIP) entry = backward_rows(entry, STRIP, sums, x, unknowns);
  UNROLLED for (int c = 0; c < width; c++) x[unknowns[c]] -= sums[c];
  return entry;
}

INLINE const strip *backward_strips(const strip *entry, const int strips, int columns,
                                    lanes sums[][BUNDLE], const bundle *x, const int *unknowns,
                                    const int vectors) {
  lanes known[STRIPS][BUNDLE];
  UNROLLED for (int n = 0; n < strips; n++) read_bundles(known[n], x, unknowns + n * STRIP);
  entry -= strips * columns;
  for (int c = 0; c < columns; c++) {
    fetch_ahead(entry + strips * c, strips, -1);
    lanes own[BUNDLE];
    for (int v = 0; v < vectors; v++) own[v] = sums[c][v];
    UNROLLED for (int n = 0; n < strips; n++) {
      const lanes a = WIDEN(entry[n * columns + c]);
      for (int v = 0; v < vectors; v++) own[v] += a * known[n][v];
    }
    for (int v = 0; v < vectors; v++) sums[c][v] = own[v];
  }
  return entry;
}

INLINE void backward_with(const factors *f, bundle *x, const int vectors) {
  lanes sums[PANEL][BUNDLE] __attribute__((aligned(sizeof(lanes)))) = {{{0}}};
  const stream *last = &f->strips[f->sides - 1];
  const strip *entry = (const strip *)(last->data + last->used);
  const int *begin = (const int *)f->shapes.data, *shape = begin + f->shapes.used / sizeof(int);
  for (; shape > begin; shape -= shape[-2] + 4) {
    const int width = shape[-1], height = shape[-2], *unknowns = shape - 2 - height;
#define BACKWARD(width) \
  case width: entry = backward_narrow(entry, width, height, x, unknowns); continue;
    if (NARROW_PAYS) FOR_WIDTH(width, BACKWARD);
    const int strips = vectors < BUNDLE ? STRIPS : 2;
    int i = height;
    for (; i >= strips * STRIP && i - (strips - 1) * STRIP >= width; i -= strips * STRIP)
      entry =
          backward_strips(entry, strips, width, sums, x, unknowns + i - strips * STRIP, vectors);
    for (i -= STRIP; i >= 0; i -= STRIP)
      entry = backward_strips(entry, 1, strip_width(i, width), sums, x, unknowns + i, vectors);
    for (int c = 0; c < width; c++) {
      lanes rows[BUNDLE] = {{0}};
      for (int v = 0; v < vectors; v++) rows[v] = sums[c][v], sums[c][v] = (lanes){0};
      transpose(rows);
      const lanes sum = rows[0] + rows[1] + (rows[2] + rows[3]);
      bundle change = PART(sum, 0);
      if (STRIP > BUNDLE) change += PART(sum, STRIP - BUNDLE);
      x[unknowns[c]] -= change;
    }
  }
}

/* With the count of vectors known to the compiler, all sums stay in registers. */
#define FOR_COUNT(body, ...)                   \
  if (vectors == 4) body(__VA_ARGS__, 4);      \
  else if (vectors == 3) body(__VA_ARGS__, 3); \
  else body(__VA_ARGS__, 2)

#define SWEEP(name)                                            \
  void name##_bundle(const factors *f, void *x, int vectors) { \
    unsigned mode = flush_denormals();                         \
    FOR_COUNT(name##_with, f, x);                              \
    restore_denormals(mode);                                   \
  }
SWEEP(forward)
SWEEP(backward)

void gather_bundle(int count, const int *from, const double *scale, const void *rows, void *x,
                   int vectors, int64_t length) {
  FOR_COUNT(gather_with, count, from, scale, rows, x, length);
}

void scatter_bundle(int count, const int *from, const double *scale, const void *x, void *rows,
                    int vectors) {
  FOR_COUNT(scatter_with, count, from, scale, x, rows);
}

#endif
