/* The twins of step.py. */

/* Flags come in long runs, and a loop over one needs no branch. */
static npy_intp end_of_run(Table flags, npy_intp first, npy_intp size) {
  const npy_bool *other = memchr(flags.flags + first, !flags.flags[first], size - first);
  return other ? other - flags.flags : size;
}

TWIN(end_state) {
  Table x = next_table(call);
  double tau = next_number(call);
  Table start = next_sized(call, NPY_DOUBLE, x.width);
  Table at_end = next_sized(call, NPY_DOUBLE, x.rows);
  Table is_rate = next_sized(call, NPY_BOOL, x.width), end = new_vector(call, x.width);
  for (npy_intp first = 0, last; first < x.width; first = last) {
    last = end_of_run(is_rate, first, x.width);
    if (is_rate.flags[first]) {
      for (npy_intp i = first; i < last; i++) end.at[i] = tau * x.at[i] + start.at[i];
      continue;
    }
    for (npy_intp j = 0; j < x.rows; j++)
      for (npy_intp i = first; i < last; i++)
        end.at[i] = (j ? end.at[i] : 0) + at_end.at[j] * x.at[j * x.width + i];
  }
  return end.object;
}

TWIN(has_fallen) {
  Table rows = next_sized(call, NPY_DOUBLE, 1);
  double rate = next_number(call);
  Table least = next_sized(call, NPY_DOUBLE, rows.width);
  for (npy_intp i = 0; i < rows.width; i++) {
    double before = 0;
    for (npy_intp j = 0; j < rows.rows - 1; j++)
      before = maximum(before, rows.at[j * rows.width + i]);
    if (!(rows.at[rows.size - rows.width + i] <= rate * before + least.at[i])) return Py_False;
  }
  return Py_True;
}

TWIN(closest) {
  Table peaks = next_table(call);
  double least = next_number(call), lowest = INFINITY;
  npy_intp best = 0;
  for (npy_intp j = 1; j < peaks.rows; j++) {
    double sum = 0;
    for (npy_intp i = 0; i < peaks.width; i++)
      sum += peaks.at[j * peaks.width + i] / (peaks.at[i] + least);
    if (sum < lowest) lowest = sum, best = j - 1;
  }
  return hold(call, PyLong_FromSsize_t(best));
}

/* With its ridge the matrix is positive definite, so the elimination needs no exchange of rows. */
TWIN(least_squares) {
  Table gram = next_table(call), work = new_table(call, gram.rows, gram.width);
  double ridge = next_number(call), least = next_number(call), *a = work.at;
  npy_intp m = gram.rows, width = gram.width;
  require(call, width >= m);
  memcpy(a, gram.at, gram.size * sizeof(double));
  for (npy_intp i = 0; i < m; i++) a[i * width + i] += ridge * a[i * width + i] + least;
  for (npy_intp i = 0; i < m; i++) {
    if (a[i * width + i] == 0) return Py_None;
    for (npy_intp j = i + 1; j < m; j++) {
      double factor = a[j * width + i] / a[i * width + i];
      for (npy_intp n = i + 1; n < width; n++) a[j * width + n] -= factor * a[i * width + n];
    }
  }
  Table weights = new_table(call, width - m, m);
  for (npy_intp n = 0; n < width - m; n++)
    for (npy_intp i = m - 1; i >= 0; i--) {
      double *row = weights.at + n * m, sum = a[i * width + m + n];
      for (npy_intp j = i + 1; j < m; j++) sum -= a[i * width + j] * row[j];
      row[i] = sum / a[i * width + i];
    }
  return weights.object;
}

static void add_product(Table matrix, double factor, const double *x, double *restrict y) {
  for (npy_intp j = 0; j < matrix.rows; j++)
    for (npy_intp i = 0; i < matrix.width; i++)
      y[i] += factor * x[j] * matrix.at[j * matrix.width + i];
}

TWIN(dense_moments) {
  Table by_state = next_table(call), by_effort = next_table(call), table = next_table(call);
  double tau = next_number(call);
  npy_intp k = table.rows, n = by_state.width;
  Table fixed = next_sized(call, NPY_DOUBLE, k * n), x = next_sized(call, NPY_DOUBLE, k * n);
  require(call, by_state.size == n * n && by_effort.size == n * n && table.width == k);
  Table moments = zeroed(new_table(call, k, n)), forces = zeroed(new_table(call, k, n));
  for (npy_intp i = 0; i < k; i++) add_product(by_state, 1, x.at + i * n, forces.at + i * n);
  for (npy_intp i = 0; i < k; i++) {
    add_product(by_effort, 1, x.at + i * n, moments.at + i * n);
    add_product(forces, tau, table.at + i * k, moments.at + i * n);
  }
  for (npy_intp i = 0; i < k * n; i++) moments.at[i] += fixed.at[i];
  return moments.object;
}

TWIN(resting) {
  Table state = next_table(call), is_rate = next_sized(call, NPY_BOOL, state.size);
  npy_intp k = next_number(call), size = next_number(call);
  require(call, k > 0 && size <= state.size);
  Table x = zeroed(new_table(call, k, size));
  for (npy_intp first = 0, last; first < size; first = last) {
    last = end_of_run(is_rate, first, size);
    if (!is_rate.flags[first]) memcpy(x.at + first, state.at + first, (last - first) * sizeof *x.at);
  }
  return x.object;
}

TWIN(stage_solve) {
  Table inverse = next_table(call), left = next_table(call);
  Table right = next_sized(call, NPY_DOUBLE, left.size), rhs = next_table(call);
  npy_intp n = rhs.width;
  Table spread = new_table(call, left.size, n), result = zeroed(new_like(call, rhs, n));
  require(call, inverse.size == spread.size * spread.size);
  for (npy_intp first = 0; first < rhs.size; first += n) {
    for (npy_intp i = 0; i < spread.size; i++) spread.at[i] = right.at[i / n] * rhs.at[first + i % n];
    for (npy_intp i = 0; i < spread.size; i++)
      result.at[first + i % n] +=
          left.at[i / n] * dot(inverse.at + i * spread.size, spread.at, spread.size);
  }
  return result.object;
}

static int is_narrow(PyObject *indices) {
  return PyArray_Check(indices) && PyArray_TYPE((PyArrayObject *)indices) == NPY_INT32;
}

TWIN(entry_product) {
  require(call, call->end - call->next > 1);
  int type = is_narrow(call->next[0]) && is_narrow(call->next[1]) ? NPY_INT32 : NPY_INT64;
  Table rows = next_of(call, type), columns = next_sized(call, type, rows.size);
  Table values = next_sized(call, NPY_DOUBLE, rows.size), x = next_table(call);
  Table base = next_table(call), result = new_vector(call, base.size);
  memcpy(result.at, base.at, base.size * sizeof(double));
  for (npy_intp e = 0; e < rows.size; e++)
    if (type == NPY_INT32) result.at[rows.narrow[e]] += values.at[e] * x.at[columns.narrow[e]];
    else result.at[rows.indices[e]] += values.at[e] * x.at[columns.indices[e]];
  return result.object;
}

TWIN(larger_magnitude) {
  Table first = next_table(call), result = new_vector(call, first.size);
  double weight = next_number(call);
  Table second = next_sized(call, NPY_DOUBLE, first.size);
  double other = next_number(call);
  for (npy_intp i = 0; i < first.size; i++)
    result.at[i] = maximum(weight * fabs(first.at[i]), other * fabs(second.at[i]));
  return result.object;
}
