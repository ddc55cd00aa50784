/* Part of numeric.c: the sweeps of solves.h for several vectors at once, which cost less than two
   alone. Only factors of doubles have them: single ones would have to be widened entry by entry. */

#if !defined(COMPLEX) && !defined(SINGLE)

/* One unknown's entries in all vectors. */
#define BUNDLE 4
typedef double bundle VECTOR(BUNDLE * sizeof(double));

void gather_bundle(int count, const int *from, const double *scale, const double *source,
                   int vectors, int64_t length, void *x) {
  /* The spare places repeat the last vector. */
  const double *rows[BUNDLE];
  for (int v = 0; v < BUNDLE; v++) rows[v] = source + MIN(v, vectors - 1) * length;
  for (int i = 0; i < count; i++) {
    bundle entry = {0};
    if (from[i] >= 0)
      entry = (bundle){rows[0][from[i]], rows[1][from[i]], rows[2][from[i]], rows[3][from[i]]};
    ((bundle *)x)[i] = scale[i] * entry;
  }
}

void scatter_bundle(int count, const int *to, const double *scale, const void *x, int vectors,
                    int64_t length, double *target) {
  double *rows[BUNDLE];
  for (int v = 0; v < BUNDLE; v++) rows[v] = target + MIN(v, vectors - 1) * length;
  for (int i = 0; i < count; i++) {
    const bundle entry = scale[i] * ((const bundle *)x)[i];
    for (int v = 0; to[i] >= 0 && v < BUNDLE; v++) rows[v][to[i]] = entry[v];
  }
}

void forward_bundle(const factors *f, void *vectors) {
  bundle *x = vectors, known[PANEL];
  const strip *entry = (const strip *)f->strips[0].data;
  const scalar *inverse = (const scalar *)f->pivots.data;
  const int *shape = (const int *)f->shapes.data, *end = shape + f->shapes.used / sizeof(int);
  unsigned mode = flush_denormals();
  for (; shape < end; shape += shape[1] + 4) {
    const int width = shape[0], height = shape[1], *unknowns = shape + 2;
    for (int c = 0; c < width; c++) known[c] = x[unknowns[c]];
    for (int i = 0; i < height; i += STRIP) {
      const int columns = strip_width(i, width);
      const double *part = (const double *)entry;
      /* Even and odd columns apart, to hide the latency. */
      bundle even[STRIP] = {{0}}, odd[STRIP] = {{0}};
      for (int c = 0; c + 1 < columns; c += 2, part += 2 * STRIP) {
        __builtin_prefetch((const char *)(entry + c) + AHEAD);
        for (int l = 0; l < STRIP; l++)
          even[l] += part[l] * known[c], odd[l] += part[STRIP + l] * known[c + 1];
      }
      if (columns % 2)
        for (int l = 0; l < STRIP; l++) even[l] += part[l] * known[columns - 1];
      entry += columns;
#pragma GCC unroll 8
      for (int l = 0; l < STRIP; l++)
        if (i + l < height) x[unknowns[i + l]] -= even[l] + odd[l];
    }
    bundle before = {0}, here = x[unknowns[0]];
    for (int c = 0; c < width; c++, inverse += 3) {
      const bundle after = c + 1 < width ? x[unknowns[c + 1]] : (bundle){0};
      const double row[] = {inverse[0], inverse[1], inverse[2]};
      x[unknowns[c]] = row[0] * before + row[1] * here + row[2] * after;
      before = here, here = after;
    }
  }
  restore_denormals(mode);
}

void backward_bundle(const factors *f, void *vectors) {
  bundle *x = vectors, sums[PANEL] = {{0}};
  const stream *strips = &f->strips[f->sides - 1];
  const strip *entry = (const strip *)(strips->data + strips->used);
  const int *begin = (const int *)f->shapes.data, *shape = begin + f->shapes.used / sizeof(int);
  unsigned mode = flush_denormals();
  for (; shape > begin; shape -= shape[-2] + 4) {
    const int width = shape[-1], height = shape[-2], *unknowns = shape - 2 - height;
    for (int i = (height - 1) / STRIP * STRIP; i >= 0; i -= STRIP) {
      const int columns = strip_width(i, width);
      const double *part = (const double *)entry;
      bundle known[STRIP];
#pragma GCC unroll 8
      for (int l = 0; l < STRIP; l++) known[l] = x[unknowns[MIN(i + l, height - 1)]];
      for (int c = columns - 1; c >= 0; c--) {
        __builtin_prefetch((const char *)--entry - AHEAD);
        bundle sum = sums[c];
        part -= STRIP;
        for (int l = 0; l < STRIP; l++) sum += part[l] * known[l];
        sums[c] = sum;
      }
    }
    for (int c = 0; c < width; c++) x[unknowns[c]] -= sums[c], sums[c] = (bundle){0};
  }
  restore_denormals(mode);
}

#endif
