/* Matrices in compressed rows: their pattern and their sums, from loose entries. */

#include <string.h>

/* interface */
int merge(int size, int count, const int *rows, const int *columns, int *start, int *merged,
          int *slots, int *work);
void add_at(int count, const int *slots, const double *values, double *sums);
void add_complex_at(int count, const int *slots, const void *values, void *sums);
/* interface */

/* A stable counting sort of the entries in `from` by `key`. Leaves in `end` where each key ends. */
static void sort_by(const int *key, int size, int count, const int *from, int *to, int *end) {
  memset(end, 0, (size + 1) * sizeof(int));
  for (int i = 0; i < count; i++) end[key[from[i]] + 1]++;
  for (int i = 0; i < size; i++) end[i + 1] += end[i];
  for (int i = 0; i < count; i++) to[end[key[from[i]]]++] = from[i];
}

/* Sorted rows without repetitions, and the slot of each entry. Returns the number of slots, which
   is also the slot of entries with a negative index. `work` holds count + size + 1. */
int merge(int size, int count, const int *rows, const int *columns, int *start, int *merged,
          int *slots, int *work) {
  int *order = work, *end = work + count, kept = 0, total = start[0] = 0;
  for (int e = 0; e < count; e++)
    if (rows[e] >= 0 && columns[e] >= 0) order[kept++] = e;
  sort_by(columns, size, kept, order, merged, end);
  sort_by(rows, size, kept, merged, order, end);
  for (int row = 0, i = 0; row < size; start[++row] = total)
    for (int last = -1; i < end[row]; i++) {
      if (columns[order[i]] != last) merged[total++] = last = columns[order[i]];
      slots[order[i]] = total - 1;
    }
  for (int e = 0; kept < count && e < count; e++)
    if (rows[e] < 0 || columns[e] < 0) slots[e] = total;
  return total;
}

void add_at(int count, const int *slots, const double *values, double *sums) {
  for (int e = 0; e < count; e++) sums[slots[e]] += values[e];
}

void add_complex_at(int count, const int *slots, const void *values, void *sums) {
  for (int e = 0; e < count; e++)
    ((double _Complex *)sums)[slots[e]] += ((const double _Complex *)values)[e];
}
