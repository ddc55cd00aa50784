/* The twins of vectors.py. */

TWIN(greatest) {
  Table values = next_table(call);
  double peak = 0;
  for (npy_intp i = 0; i < values.size; i++) peak = maximum(peak, values.at[i]);
  return new_number(call, peak == peak ? peak : INFINITY);
}

/* Without their sign, doubles are ordered as their bits are, and a NaN lies above them all. */
static inline int64_t magnitude(const double *value) {
  int64_t bits;
  memcpy(&bits, value, sizeof bits);
  return bits & INT64_MAX;
}

TWIN(is_finite) {
  Table values = next_table(call);
  const double infinity = INFINITY;
  int64_t misfits = 0;
  for (npy_intp i = 0; i < values.size; i++)
    misfits += magnitude(values.at + i) >= magnitude(&infinity);
  return misfits ? Py_False : Py_True;
}

TWIN(is_zero) {
  Table values = next_table(call);
  /* In stretches, which vectorise, so that it ends soon after the first other entry. */
  for (npy_intp first = 0; first < values.size; first += 256) {
    int64_t bits = 0;
    for (npy_intp i = first; i < Py_MIN(first + 256, values.size); i++)
      bits |= magnitude(values.at + i);
    if (bits) return Py_False;
  }
  return Py_True;
}

TWIN(inner) {
  Table first = next_table(call), second = next_table(call);
  require(call, first.size == second.size);
  return new_number(call, dot(first.at, second.at, first.size));
}

static inline void raise_peak(double *own, const int64_t *run, const double *x,
                              const double *weights) {
  int64_t peak = magnitude(own);
  for (int64_t i = run[0], end = run[1]; i < end; i++) {
    const double entry = weights ? x[i] * weights[i] : x[i];
    peak = Py_MAX(peak, magnitude(&entry));
  }
  memcpy(own, &peak, sizeof peak);
}

TWIN(group_peaks) {
  Table runs = next_of(call, NPY_INT64), weights = {0};
  npy_intp count = next_number(call), size = runs.size ? runs.indices[runs.size - 2] : 0;
  if (is_given(call)) weights = next_sized(call, NPY_DOUBLE, size);
  Table peaks = zeroed(new_table(call, call->end - call->next, count));
  for (double *own = peaks.at; runs.size && call->next < call->end; own += count) {
    int held = call->count;
    Table vectors = next_table(call);
    require(call, vectors.width >= size);
    for (const double *x = vectors.at; x < vectors.at + vectors.size; x += vectors.width)
      for (const int64_t *run = runs.indices; run < runs.indices + runs.size; run += 3)
        if (weights.object) raise_peak(own + run[2], run, x, weights.at);
        else raise_peak(own + run[2], run, x, NULL);
    release_to(call, held);
  }
  return peaks.object;
}

/* The sums for so many columns stay in registers. */
#define STRETCH 16

static inline __attribute__((always_inline)) void combine(
    int count, npy_intp first, Table table, double factor, Table rows, Table base, Table sums) {
  for (npy_intp i = 0, width = rows.width; i < table.rows; i++) {
    double sum[STRETCH] = {0};
    for (npy_intp j = 0; j < rows.rows; j++) {
      const double weight = factor * table.at[i * table.width + j];
      for (int n = 0; n < count; n++) sum[n] += weight * rows.at[j * width + first + n];
    }
    const npy_intp own = (base.size > width) * i * width + first;
    if (base.object)
      for (int n = 0; n < count; n++) sum[n] += base.at[own + n];
    for (int n = 0; n < count; n++) sums.at[i * width + first + n] = sum[n];
  }
}

TWIN(combined) {
  Table table = next_table(call), rows = next_table(call), base = {0};
  double factor = is_given(call) ? next_number(call) : 1;
  npy_intp width = rows.width;
  if (is_given(call)) base = next_table(call);
  require(call, table.width == rows.rows);
  require(call, !base.object || base.size == width || base.size == table.rows * width);
  Table sums = new_like(call, table, width);
  npy_intp first = 0;
  for (; first + STRETCH <= width; first += STRETCH)
    combine(STRETCH, first, table, factor, rows, base, sums);
  combine(width - first, first, table, factor, rows, base, sums);
  return sums.object;
}

TWIN(selected) {
  Table rows = next_table(call), places = next_of(call, NPY_INT64);
  Table table = new_table(call, rows.rows, places.size);
  for (npy_intp i = 0; i < places.size; i++)
    for (npy_intp q = 0, from = checked(call, places.indices[i], rows.width); q < rows.rows; q++)
      table.at[q * table.width + i] = rows.at[q * rows.width + from];
  return table.object;
}

TWIN(scattered) {
  Table rows = next_table(call), places = next_sized(call, NPY_INT64, rows.width);
  Table table = zeroed(new_table(call, rows.rows, next_number(call)));
  for (npy_intp i = 0; i < rows.width; i++)
    for (npy_intp q = 0, to = checked(call, places.indices[i], table.width); q < rows.rows; q++)
      table.at[q * table.width + to] = rows.at[q * rows.width + i];
  return table.object;
}

/* The entries of up to so many vectors at one place, which one instruction multiplies. */
#define TOGETHER 4
typedef double bundle __attribute__((vector_size(TOGETHER * sizeof(double))));

/* The processor stops fetching at each page, so entries are called this many before their use. */
#define AHEAD 512

static inline void fetch_row(const int32_t *columns, const double *values) {
  __builtin_prefetch(columns + AHEAD);
  __builtin_prefetch(values + AHEAD), __builtin_prefetch(values + AHEAD + 8);
}

/* Rows are too short for vector instructions to pay for their gathers. */
#if defined(__GNUC__) && !defined(__clang__)
__attribute__((optimize("no-tree-vectorize")))
#endif
static void multiply(npy_intp rows, const int32_t *start, const int32_t *columns,
                     const double *values, const double *x, double *y) {
  for (npy_intp row = 0; row < rows; row++) {
    double sum = 0;
    fetch_row(columns + start[row], values + start[row]);
#pragma GCC unroll 4
    for (npy_intp e = start[row], end = start[row + 1]; e < end; e++)
      sum += values[e] * x[columns[e]];
    y[row] = sum;
  }
}

static inline __attribute__((always_inline)) void multiply_bundles(
    const int count, npy_intp rows, npy_intp width, const int32_t *start, const int32_t *columns,
    const double *values, const double *x, double *restrict y, bundle *restrict bundles) {
  for (npy_intp i = 0; i < width; i++) {
    bundle entry = {0};
    for (int q = 0; q < count; q++) entry[q] = x[q * width + i];
    bundles[i] = entry;
  }
  for (npy_intp row = 0; row < rows; row++) {
    bundle sum = {0};
    fetch_row(columns + start[row], values + start[row]);
    for (npy_intp e = start[row], end = start[row + 1]; e < end; e++)
      sum += values[e] * bundles[columns[e]];
    for (int q = 0; q < count; q++) y[q * rows + row] = sum[q];
  }
}

#define MULTIPLY(n) multiply_bundles(n, rows, x.width, start, at, values.at, from, to, bundles)

TWIN(csr_product) {
  Table starts = next_sized(call, NPY_INT32, 1);
  npy_intp rows = starts.size - 1, entries = starts.narrow[rows];
  Table columns = next_sized(call, NPY_INT32, entries);
  Table values = next_sized(call, NPY_DOUBLE, entries), x = next_table(call);
  Table y = new_table(call, x.rows, rows);
  uintptr_t room = x.rows > 1 ? (uintptr_t)new_table(call, x.width + 1, TOGETHER).at : 0;
  bundle *bundles = (bundle *)(room + -room % sizeof(bundle));
  for (npy_intp q = 0; q < x.rows; q += TOGETHER) {
    double *from = x.at + q * x.width, *to = y.at + q * rows;
    const int32_t *start = starts.narrow, *at = columns.narrow;
    if (q + 1 == x.rows) multiply(rows, start, at, values.at, from, to);
    else if (q + 2 == x.rows) MULTIPLY(2);
    else if (q + 3 == x.rows) MULTIPLY(3);
    else MULTIPLY(TOGETHER);
  }
  return y.object;
}

/* Whether this is an array of doubles with that shape. */
static int fits(PyObject *object, PyObject *shape) {
  PyArrayObject *array = (PyArrayObject *)object;
  int axes = PyArray_NDIM(array);
  int is_alike = PyArray_TYPE(array) == NPY_DOUBLE && axes == PyTuple_GET_SIZE(shape);
  for (int i = 0; is_alike && i < axes; i++)
    is_alike = PyArray_DIM(array, i) == PyLong_AsSsize_t(PyTuple_GET_ITEM(shape, i));
  return is_alike;
}

/* Copies a float, or a list of them, that has the shape. NumPy would take longer than the user. */
static int copies_floats(PyObject *object, PyObject *shape, double *into, npy_intp width) {
  int is_list = PyList_CheckExact(object);
  if (PyTuple_GET_SIZE(shape) != is_list || (is_list && PyList_GET_SIZE(object) != width)) return 0;
  for (npy_intp i = 0; i < width; i++) {
    PyObject *entry = is_list ? PyList_GET_ITEM(object, i) : object;
    if (!PyFloat_Check(entry)) return 0;
    into[i] = PyFloat_AS_DOUBLE(entry);
  }
  return 1;
}

TWIN(tabulated) {
  PyObject *function = next_object(call), *shape = next_object(call), *fit = next_object(call);
  PyObject *const *lists = call->next, *given[MOST_HELD];
  npy_intp count = call->end - lists, width = 1;
  require(call, PyTuple_Check(shape) && count > 0 && count < MOST_HELD);
  for (int i = 0; i < PyTuple_GET_SIZE(shape); i++)
    width *= PyLong_AsSsize_t(PyTuple_GET_ITEM(shape, i));
  Table table = new_table(call, PySequence_Size(lists[0]), width);
  for (npy_intp row = 0, held = call->count; row < table.rows; row++, release_to(call, held)) {
    for (int i = 0; i < count; i++) given[1 + i] = hold(call, PySequence_GetItem(lists[i], row));
    given[0] = hold(call, PyObject_Vectorcall(function, given + 1, count, NULL));
    if (copies_floats(given[0], shape, table.at + row * width, width)) continue;
    PyObject *value = hold(call, PyArray_FROM_O(given[0]));
    if (!fits(value, shape)) value = hold(call, PyObject_Vectorcall(fit, given, 1 + count, NULL));
    Table values = table_of(call, value, NPY_DOUBLE);
    require(call, values.size == width);
    memcpy(table.at + row * width, values.at, width * sizeof(double));
  }
  return table.object;
}
