/* Matrices in compressed rows: their pattern and their sums, from loose entries. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* interface */
void count_rows(int count, const int *rows, const int *columns, const int *row_of,
                const int *column_of, int *lengths);
void fill_rows(int count, const int *rows, const int *columns, const int *row_of,
               const int *column_of, int *next, int *by_row, int *places);
void merge(int size, const int *end, int *by_row, int *start, int *merged, int *slot_of);
void find_slots(int count, int *places, const int *slots, int spare);
void add_at(int count, const int *slots, const double *values, double *sums);
void add_complex_at(int count, const int *slots, const void *values, void *sums);
void cut_block(int count, const int64_t *rows, const int *start, const int *columns,
               const void *values, int parts, const int *column_of, int *new_start,
               int *new_columns, void *new_values);
void paste_block(int count, const int64_t *rows, const int *start, const int *columns,
                 const void *values, int parts, const int64_t *column_of, int *next,
                 int *new_columns, void *new_values);
/* interface */

/* Up to this length a row is sorted by insertion, which gains from the order that it mostly has. */
#define SHORT_ROW 100

/* The two passes of a counting sort by rows, over one list. `row_of` and `column_of` give an
   index its place, or a negative number to leave the entry out. */
void count_rows(int count, const int *rows, const int *columns, const int *row_of,
                const int *column_of, int *lengths) {
  for (int e = 0; e < count; e++)
    if (row_of[rows[e]] >= 0 && column_of[columns[e]] >= 0) lengths[row_of[rows[e]]]++;
}

void fill_rows(int count, const int *rows, const int *columns, const int *row_of,
               const int *column_of, int *next, int *by_row, int *places) {
  for (int e = 0; e < count; e++) {
    const int row = row_of[rows[e]], column = column_of[columns[e]];
    places[e] = row >= 0 && column >= 0 ? next[row]++ : -1;
    if (places[e] >= 0) by_row[places[e]] = column;
  }
}

static int ascending(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

static void sort(int *list, int length) {
  if (length > SHORT_ROW) return qsort(list, length, sizeof(int), ascending);
  for (int i = 1; i < length; i++) {
    int held = list[i], j = i;
    for (; j && list[j - 1] > held; j--) list[j] = list[j - 1];
    list[j] = held;
  }
}

/* Sorted rows without repetitions. Each column in `by_row` is replaced by its slot among them.
   `slot_of` comes filled with -1. */
void merge(int size, const int *end, int *by_row, int *start, int *merged, int *slot_of) {
  for (int row = 0, first = 0, total = start[0] = 0; row < size; first = end[row++]) {
    for (int e = first; e < end[row]; e++)
      if (slot_of[by_row[e]] < start[row]) slot_of[by_row[e]] = total, merged[total++] = by_row[e];
    sort(merged + start[row], total - start[row]);
    for (int slot = start[row]; slot < total; slot++) slot_of[merged[slot]] = slot;
    for (int e = first; e < end[row]; e++) by_row[e] = slot_of[by_row[e]];
    start[row + 1] = total;
  }
}

/* Turns places into slots. Entries that are left out get the `spare` one. */
void find_slots(int count, int *places, const int *slots, int spare) {
  for (int e = 0; e < count; e++) places[e] = places[e] < 0 ? spare : slots[places[e]];
}

void add_at(int count, const int *slots, const double *values, double *sums) {
  for (int e = 0; e < count; e++) sums[slots[e]] += values[e];
}

void add_complex_at(int count, const int *slots, const void *values, void *sums) {
  for (int e = 0; e < count; e++)
    ((double _Complex *)sums)[slots[e]] += ((const double _Complex *)values)[e];
}

/* Some rows, with the columns that have a place. A value has one part, or two if it is complex. */
void cut_block(int count, const int64_t *rows, const int *start, const int *columns,
               const void *values, int parts, const int *column_of, int *new_start,
               int *new_columns, void *new_values) {
  for (int i = 0, total = new_start[0] = 0; i < count; new_start[++i] = total)
    for (int64_t e = start[rows[i]], end = start[rows[i] + 1]; e < end; e++) {
      if (column_of[columns[e]] < 0) continue;
      if (parts == 1) ((double *)new_values)[total] = ((const double *)values)[e];
      else ((double _Complex *)new_values)[total] = ((const double _Complex *)values)[e];
      new_columns[total++] = column_of[columns[e]];
    }
}

/* The reverse: each row is appended to one of a larger matrix, whose `next` place is free. */
void paste_block(int count, const int64_t *rows, const int *start, const int *columns,
                 const void *values, int parts, const int64_t *column_of, int *next,
                 int *new_columns, void *new_values) {
  const int64_t bytes = parts * sizeof(double);
  for (int i = 0; i < count; i++) {
    const int from = start[i], length = start[i + 1] - from, to = next[rows[i]];
    for (int e = 0; e < length; e++) new_columns[to + e] = column_of[columns[from + e]];
    memcpy((char *)new_values + bytes * to, (const char *)values + bytes * from, bytes * length);
    next[rows[i]] += length;
  }
}
