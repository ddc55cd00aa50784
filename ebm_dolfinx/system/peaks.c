/* The largest magnitude in each group of unknowns, in one pass and with no temporary array. */

#include <stdint.h>
#include <string.h>

/* interface */
void raise_peaks(int count, const int64_t *runs, int rows, int64_t width, const double *x,
                 double *peaks);
/* interface */

/* Without their sign, doubles are ordered as their bits are, and a NaN lies above them all. */
static inline int64_t magnitude(const double *value) {
  int64_t bits;
  memcpy(&bits, value, sizeof bits);
  return bits & INT64_MAX;
}

/* Each of `count` runs is a start, an end and a group. */
void raise_peaks(int count, const int64_t *runs, int rows, int64_t width, const double *x,
                 double *peaks) {
  for (int row = 0; row < rows; row++, x += width)
    for (const int64_t *run = runs; run < runs + 3 * (int64_t)count; run += 3) {
      int64_t peak = magnitude(peaks + run[2]);
      for (int64_t i = run[0]; i < run[1]; i++) {
        int64_t size = magnitude(x + i);
        peak = size > peak ? size : peak;
      }
      memcpy(peaks + run[2], &peak, sizeof peak);
    }
}
