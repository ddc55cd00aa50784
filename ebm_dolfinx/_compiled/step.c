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
  Table base = next_table(call), result = new_table(call, base.rows, base.width);
  require(call, x.rows == base.rows);
  memcpy(result.at, base.at, base.size * sizeof(double));
  for (npy_intp e = 0; e < rows.size; e++) {
    double *to = result.at + (type == NPY_INT32 ? rows.narrow[e] : rows.indices[e]);
    const double *from = x.at + (type == NPY_INT32 ? columns.narrow[e] : columns.indices[e]);
    for (npy_intp q = 0; q < x.rows; q++) to[q * base.width] += values.at[e] * from[q * x.width];
  }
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

TWIN(instants) {
  Table nodes = next_table(call), times = new_vector(call, nodes.size);
  double t = next_number(call), tau = next_number(call), margin = next_number(call);
  for (npy_intp i = 0; i < nodes.size; i++)
    times.at[i] = t + minimum(maximum(tau * nodes.at[i], margin), tau - margin);
  return times.object;
}

TWIN(masked) {
  Table values = next_table(call), result = new_vector(call, values.size);
  double factor = next_number(call);
  Table flags = next_sized(call, NPY_BOOL, values.size);
  double plus = next_number(call);
  for (npy_intp i = 0; i < values.size; i++)
    result.at[i] = (flags.flags[i] ? factor * values.at[i] : 0) + plus;
  return result.object;
}

TWIN(raise_peaks) {
  Table peaks = next_table(call);
  /* A copy would take the change instead. */
  require(call, peaks.object == call->next[-1]);
  Table places = next_of(call, NPY_INT64), values = next_sized(call, NPY_DOUBLE, peaks.size);
  Table sizes = new_vector(call, places.size);
  for (npy_intp i = 0; i < places.size; i++) {
    npy_intp at = checked(call, places.indices[i], peaks.size);
    peaks.at[at] = maximum(peaks.at[at], sizes.at[i] = fabs(values.at[at]));
  }
  return sizes.object;
}

/* So many columns of a few rows stay in the first cache. */
#define CACHED 256

TWIN(scaled_products) {
  Table rows = next_table(call);
  npy_intp count = next_number(call), all = rows.rows;
  Table sizes = next_table(call), group = next_sized(call, NPY_INT64, rows.width);
  require(call, count >= 0 && count <= all);
  Table sums = zeroed(new_table(call, count, all));
  Table part = new_table(call, all, Py_MIN(CACHED, rows.width));
  for (npy_intp first = 0, n; (n = Py_MIN(CACHED, rows.width - first)) > 0; first += n) {
    double own[CACHED];
    for (npy_intp e = 0; e < n; e++) own[e] = sizes.at[group.indices[first + e]];
    for (npy_intp i = 0; i < all; i++)
      for (npy_intp e = 0; e < n; e++)
        part.at[i * n + e] = rows.at[i * rows.width + first + e] / own[e];
    for (npy_intp i = 0; i < count; i++)
      for (npy_intp j = i; j < all; j++)
        sums.at[i * all + j] += dot(part.at + i * n, part.at + j * n, n);
  }
  for (npy_intp i = 0; i < count; i++)
    for (npy_intp j = 0; j < i; j++) sums.at[i * all + j] = sums.at[j * all + i];
  return sums.object;
}

TWIN(summed_at) {
  Table places = next_of(call, NPY_INT64), scales = next_sized(call, NPY_DOUBLE, places.size);
  Table sums = zeroed(new_vector(call, next_number(call)));
  npy_intp e = 0;
  for (int held = call->count; call->next < call->end; release_to(call, held)) {
    Table values = next_table(call);
    require(call, e + values.size <= places.size);
    for (npy_intp i = 0; i < values.size; i++, e++)
      if ((uint64_t)places.indices[e] < (uint64_t)sums.size)
        sums.at[places.indices[e]] += values.at[i] * scales.at[e];
  }
  require(call, e == places.size);
  return sums.object;
}

static void *next_address(Call *call) {
  void *address = PyLong_AsVoidPtr(next_object(call));
  require(call, address != NULL);
  return address;
}

TWIN(sampled) {
  void (*sample)(void *, double *, double *, int, double *, int) = next_address(call);
  void *plan = next_address(call);
  Table state = next_table(call), effort = next_sized(call, NPY_DOUBLE, state.size);
  Table base = next_table(call), sums = new_table(call, base.rows, base.width);
  memcpy(sums.at, base.at, base.size * sizeof(double));
  sample(plan, state.at, effort.at, state.width, sums.at, sums.width);
  return sums.object;
}
