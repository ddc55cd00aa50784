/* Part of numeric.c: the inverse of a mass matrix M times a matrix C, where that is sparse. */

/* Replaces each column of C, given by compressed columns, by its solve with the part of M on that
   column's own rows. `place` comes filled with -1, and `dense` holds n (n + 1) for n such rows. */
void divide(int count, const int *start, const int *rows, void *values, const int *mass_start,
            const int *mass_columns, const void *mass_values, int *place, void *dense) {
  for (int column = 0; column < count; column++) {
    const int n = start[column + 1] - start[column], *own = rows + start[column];
    value *x = (value *)values + start[column], (*a)[n + 1] = dense;
    memset(dense, 0, n * sizeof(*a));
    for (int i = 0; i < n; i++) place[own[i]] = i;
    for (int i = 0; i < n; i++) {
      for (int e = mass_start[own[i]]; e < mass_start[own[i] + 1]; e++)
        if (place[mass_columns[e]] >= 0) a[i][place[mass_columns[e]]] = ((value *)mass_values)[e];
      a[i][n] = x[i];
    }
    /* A mass matrix is definite, so it needs no pivoting. */
    for (int k = 0; k < n; k++) {
      a[k][k] = 1 / a[k][k];
      for (int i = k + 1; i < n; i++) {
        value multiplier = a[i][k] * a[k][k];
        for (int j = k + 1; multiplier != 0 && j <= n; j++) a[i][j] -= multiplier * a[k][j];
      }
    }
    for (int i = n - 1; i >= 0; i--) {
      for (int j = i + 1; j < n; j++) a[i][n] -= a[i][j] * x[j];
      x[i] = a[i][n] * a[i][i];
      place[own[i]] = -1;
    }
  }
}
