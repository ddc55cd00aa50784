/* Part of numeric.c: the two sweeps of a solve. Each reads its factor once, in order. */

/* GCC would convert each half of a vector on its own. */
#if defined(SINGLE) && defined(__AVX512F__)
#define WIDEN(stored) _mm512_cvtps_pd(stored)
#elif defined(SINGLE) && defined(__AVX__)
#define WIDEN(stored) _mm256_cvtps_pd(stored)
#else
#define WIDEN(stored) __builtin_convertvector(stored, lanes)
#endif

/* The processor stops fetching at each page. So the factors are called into its second cache FAR
   bytes before their use, and into the first NEAR: the two strips that a sweep may take at once. */
#define FAR 32768
#define NEAR (2 * PANEL * CACHE_LINE)
#define CACHE_LINE 64
#define INLINE static inline __attribute__((always_inline))

INLINE void fetch_ahead(const strip *entry, int strips, int direction) {
  for (int line = 0; line < strips * (int)sizeof(strip); line += CACHE_LINE) {
    __builtin_prefetch((const char *)entry + line + direction * FAR, 0, 2);
    __builtin_prefetch((const char *)entry + line + direction * NEAR);
  }
}

/* x = scale * source[from], with zero where `from` is negative. It also serves the way back, since
   reading at random costs less than writing. */
void gather(int count, const int *from, const double *scale, const void *source, void *x) {
  for (int i = 0; i < count; i++)
    ((value *)x)[i] = from[i] < 0 ? 0 : scale[i] * ((const value *)source)[from[i]];
}

/* Solves with L D in place. */
void forward(const factors *f, void *vector) {
  value *x = vector, known[PANEL];
  const strip *entry = (const strip *)f->strips[0].data;
  const scalar *inverse = (const scalar *)f->pivots.data;
  const int *shape = (const int *)f->shapes.data, *end = shape + f->shapes.used / sizeof(int);
  unsigned mode = flush_denormals();
  for (; shape < end; shape += shape[1] + 4) {
    const int width = shape[0], height = shape[1], *unknowns = shape + 2;
    for (int c = 0; c < width; c++) known[c] = x[unknowns[c]];
    for (int i = 0; i < height; i += STRIP) {
      /* Two sums: real and imaginary parts, or else even and odd columns to hide the latency. */
      lanes sum = {0}, second = {0};
      const strip *last = entry + strip_width(i, width) - 1;
      const double *part = (const double *)known;
#ifdef COMPLEX
      for (; entry <= last; entry++, part += 2)
        fetch_ahead(entry, 1, 1), sum += *entry * part[0], second += *entry * part[1];
      ADD_TURNED(sum, second);
#else
      for (; entry < last; entry += 2, part += 2) {
        fetch_ahead(entry, 2, 1);
        sum += WIDEN(entry[0]) * part[0], second += WIDEN(entry[1]) * part[1];
      }
      if (entry == last) sum += WIDEN(*entry++) * part[0];
      sum += second;
#endif
      value change[STRIP];
      memcpy(change, &sum, sizeof(sum));
      for (int l = 0; l < STRIP; l++) x[unknowns[i + l]] -= change[l];
    }
    value before = 0, here = x[unknowns[0]];
    for (int c = 0; c < width; c++, inverse += 3) {
      value after = c + 1 < width ? x[unknowns[c + 1]] : 0;
      x[unknowns[c]] = inverse[0] * before + inverse[1] * here + inverse[2] * after;
      before = here, here = after;
    }
  }
  restore_denormals(mode);
}

/* The entries of x in a strip, such that products with it sum to each part of the result. */
static inline void read_strip(lanes *known, const value *x, const int *unknowns) {
  for (int l = 0; l < STRIP; l++) {
    value entry = x[unknowns[l]];
#ifdef COMPLEX
    known[0][2 * l] = known[1][2 * l + 1] = creal(entry);
    known[0][2 * l + 1] = -cimag(entry), known[1][2 * l] = cimag(entry);
#else
    known[0][l] = entry;
#endif
  }
}

/* Solves with U in place. */
void backward(const factors *f, void *vector) {
  value *x = vector;
  const stream *strips = &f->strips[f->sides - 1];
  const strip *entry = (const strip *)(strips->data + strips->used);
  const int *begin = (const int *)f->shapes.data, *shape = begin + f->shapes.used / sizeof(int);
  lanes sums[PANEL][PARTS] __attribute__((aligned(CHUNK_BYTES))) = {{{0}}};
  unsigned mode = flush_denormals();
  for (; shape > begin; shape -= shape[-2] + 4) {
    const int width = shape[-1], height = shape[-2], *unknowns = shape - 2 - height;
    for (int i = height - STRIP; i >= 0; i -= STRIP) {
      lanes known[PARTS] = {{0}};
      read_strip(known, x, unknowns + i);
      for (int c = strip_width(i, width) - 1; c >= 0; c--) {
        fetch_ahead(--entry, 1, -1);
        lanes row = WIDEN(*entry);
        for (int part = 0; part < PARTS; part++) sums[c][part] += row * known[part];
      }
    }
    for (int c = 0; c < width; c++)
      for (int part = 0; part < PARTS; part++) {
        lanes sum = sums[c][part];
        for (int half = PARTS * STRIP / 2; half; half /= 2)
          for (int l = 0; l < half; l++) sum[l] += sum[l + half];
        ((double *)(x + unknowns[c]))[part] -= sum[0];
        sums[c][part] = (lanes){0};
      }
  }
  restore_denormals(mode);
}
