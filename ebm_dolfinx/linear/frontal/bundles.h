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

INLINE void forward_with(const factors *f, bundle *x, const int vectors) {
  double known[PANEL][BUNDLE];
  const strip *entry = (const strip *)f->strips[0].data;
  const scalar *inverse = (const scalar *)f->pivots.data;
  const int *shape = (const int *)f->shapes.data, *end = shape + f->shapes.used / sizeof(int);
  for (; shape < end; shape += shape[1] + 4) {
    const int width = shape[0], height = shape[1], *unknowns = shape + 2;
    for (int c = 0; c < width; c++) *(bundle *)known[c] = x[unknowns[c]];
    for (int i = 0; i < height; i += STRIP) {
      const int columns = strip_width(i, width);
      /* Even and odd columns apart, to hide the latency. */
      lanes sums[BUNDLE] = {{0}}, odd[BUNDLE] = {{0}};
      for (int c = 0; c + 1 < columns; c += 2) {
        fetch_ahead(entry + c, 2, 1);
        const lanes a = WIDEN(entry[c]), b = WIDEN(entry[c + 1]);
        for (int v = 0; v < vectors; v++) sums[v] += a * known[c][v], odd[v] += b * known[c + 1][v];
      }
      if (columns % 2)
        for (int v = 0; v < vectors; v++)
          sums[v] += WIDEN(entry[columns - 1]) * known[columns - 1][v];
      entry += columns;
      for (int v = 0; v < vectors; v++) sums[v] += odd[v];
      transpose(sums);
#pragma GCC unroll 8
      for (int l = 0; l < STRIP; l++)
        x[unknowns[i + l]] -= PART(sums[l % BUNDLE], l / BUNDLE * BUNDLE);
    }
    bundle before = {0}, here = x[unknowns[0]];
    for (int c = 0; c < width; c++, inverse += 3) {
      const bundle after = c + 1 < width ? x[unknowns[c + 1]] : (bundle){0};
      const double row[] = {inverse[0], inverse[1], inverse[2]};
      x[unknowns[c]] = row[0] * before + row[1] * here + row[2] * after;
      before = here, here = after;
    }
  }
}

INLINE void read_bundles(lanes known[BUNDLE], const bundle *x, const int *unknowns) {
  for (int l = 0; l < BUNDLE; l++) {
    const bundle low = x[unknowns[l]], high = x[unknowns[l + STRIP - BUNDLE]];
    known[l] = JOINED(low, high);
  }
  transpose(known);
}

INLINE void backward_with(const factors *f, bundle *x, const int vectors) {
  lanes sums[PANEL][BUNDLE] __attribute__((aligned(sizeof(lanes)))) = {{{0}}};
  const stream *strips = &f->strips[f->sides - 1];
  const strip *entry = (const strip *)(strips->data + strips->used);
  const int *begin = (const int *)f->shapes.data, *shape = begin + f->shapes.used / sizeof(int);
  for (; shape > begin; shape -= shape[-2] + 4) {
    const int width = shape[-1], height = shape[-2], *unknowns = shape - 2 - height;
    int i = height - STRIP;
    /* Two whole strips share the loads and stores of the sums. */
    for (; i >= width && i >= STRIP; i -= 2 * STRIP) {
      lanes upper[BUNDLE], lower[BUNDLE];
      read_bundles(upper, x, unknowns + i - STRIP), read_bundles(lower, x, unknowns + i);
      entry -= 2 * width;
      for (int c = 0; c < width; c++) {
        fetch_ahead(entry + 2 * c, 2, -1);
        const lanes a = WIDEN(entry[c]), b = WIDEN(entry[width + c]);
        for (int v = 0; v < vectors; v++) sums[c][v] = sums[c][v] + a * upper[v] + b * lower[v];
      }
    }
    for (; i >= 0; i -= STRIP) {
      const int columns = strip_width(i, width);
      lanes known[BUNDLE];
      read_bundles(known, x, unknowns + i);
      entry -= columns;
      for (int c = 0; c < columns; c++) {
        fetch_ahead(entry + c, 1, -1);
        const lanes a = WIDEN(entry[c]);
        for (int v = 0; v < vectors; v++) sums[c][v] += a * known[v];
      }
    }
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
