/* Part of numeric.c: the sums over a sparse matrix from which its scales are chosen. */

#define SIZE_OF(a) (fabs(creal(a)) + fabs(cimag(a)))

/* Adds to two tables, with an entry for each pair of groups: the magnitudes in that block, and
   its product with the probe from both sides. `groups` has the rows', then the columns'. */
void sum_blocks(int size, const int *start, const int *columns, const void *values,
                const int *groups, const double *probe, int count, double *tables) {
  for (int i = 0; i < size; i++)
    for (int e = start[i]; e < start[i + 1];) {
      int group = groups[size + columns[e]];
      double magnitude = 0, product = 0;
      for (; e < start[i + 1] && groups[size + columns[e]] == group; e++) {
        value entry = ((const value *)values)[e];
        magnitude += SIZE_OF(entry);
        product += (creal(entry) + cimag(entry)) * probe[columns[e]];
      }
      tables[groups[i] * count + group] += magnitude;
      tables[(count + groups[i]) * count + group] += product * probe[i];
    }
}

/* For the scaled matrix S, adds up the magnitudes in each row, then those in each column, and
   (S - S^T) probe. */
void sum_lines(int size, const int *start, const int *columns, const void *values,
               const double *scales, const double *probe, double *sums, void *asymmetry) {
  for (int i = 0; i < size; i++) {
    double magnitude = 0, scale = scales[i], weight = probe[i];
    value product = 0;
    for (int e = start[i]; e < start[i + 1]; e++) {
      int j = columns[e];
      value entry = ((const value *)values)[e] * scale * scales[size + j];
      magnitude += SIZE_OF(entry), sums[size + j] += SIZE_OF(entry);
      product += entry * probe[j], ((value *)asymmetry)[j] -= entry * weight;
    }
    sums[i] += magnitude, ((value *)asymmetry)[i] += product;
  }
}
