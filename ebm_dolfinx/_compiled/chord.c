/* The iteration of nonlinear/lean.py. Its tests are those of nonlinear/convergence.py. */

typedef struct { double fast, best, stalled; } Rates;

/* Given the last three errors of `count`, the newest first. */
static int is_converged(const double *errors, int count, double tolerance, Rates rates) {
  if (errors[0] <= tolerance) return 1;
  if (count == 1 || errors[1] == 0 || (count > 2 && errors[2] == 0)) return 0;
  double rate = fmax(rates.best, errors[0] / errors[1]);
  if (count > 2) rate = fmax(rate, errors[1] / errors[2]);
  return rate < rates.stalled && errors[0] * rate / (1 - rate) <= tolerance;
}

static void find_peaks(Table group, Table vectors, double *peaks, npy_intp count) {
  memset(peaks, 0, count * sizeof(double));
  for (const double *x = vectors.at; x < vectors.at + vectors.size; x += group.size)
    for (npy_intp i = 0; i < group.size; i++)
      peaks[group.indices[i]] = maximum(peaks[group.indices[i]], fabs(x[i]));
}

/* None, or: the iterations, whether they fell short, the last residual, and a `Correction`. */
TWIN(lean_chord) {
  PyObject *evaluate = next_object(call), *ahead = next_object(call);
  Table inverse = next_table(call), x = next_table(call);
  Table residual = next_sized(call, NPY_DOUBLE, x.size), group = next_of(call, NPY_INT64);
  Table floor = next_table(call), allowed = {0};
  if (is_given(call)) allowed = next_sized(call, NPY_DOUBLE, x.width);
  npy_intp groups = floor.size;
  Table noise = next_sized(call, NPY_DOUBLE, groups);
  double margin = next_number(call), least = next_number(call);
  double most = next_number(call), tolerance = next_number(call);
  Rates rates;
  rates.fast = next_number(call), rates.best = next_number(call), rates.stalled = next_number(call);
  require(call, inverse.size == x.size * x.size && group.size == x.width);

  /* The peaks of the last three corrections, and then those of their residuals. */
  double *past = zeroed(new_table(call, 6, groups)).at, *forces = past + 3 * groups;
  double weighted[3] = {0};
  /* An iteration holds up to six objects. */
  for (int count = 1; count <= most && call->count + 6 <= MOST_HELD; count++) {
    Table step = new_table(call, x.rows, x.width), moved = new_table(call, x.rows, x.width);
    Table sizes = new_vector(call, groups);
    memmove(past + groups, past, 5 * groups * sizeof(double));
    weighted[2] = weighted[1], weighted[1] = weighted[0], weighted[0] = 0;
    for (npy_intp i = 0; i < x.size; i++) {
      step.at[i] = -dot(inverse.at + i * x.size, residual.at, x.size);
      moved.at[i] = x.at[i] + step.at[i];
      if (allowed.object)
        weighted[0] = maximum(weighted[0], fabs(step.at[i] * allowed.at[i % x.width]));
    }
    find_peaks(group, step, past, groups), find_peaks(group, residual, forces, groups);
    find_peaks(group, moved, sizes.at, groups);

    double errors[3] = {0};
    int is_confirmed = 1;
    for (npy_intp g = 0; g < groups; g++) {
      if (!isfinite(sizes.at[g]) || !isfinite(weighted[0])) return Py_None;
      for (int i = 0; i < 3; i++)
        errors[i] = maximum(errors[i], past[i * groups + g] / (sizes.at[g] + floor.at[g]));
      double before = maximum(forces[groups + g], forces[2 * groups + g]);
      is_confirmed &= forces[g] <= rates.stalled * before + margin * noise.at[g] + least;
    }
    int is_within = is_converged(weighted, count, 1, rates);
    int has_stalled = count > 1 && weighted[0] > rates.stalled * weighted[1];
    if (is_converged(errors, count, tolerance, rates) && (is_within || has_stalled)) {
      if (!is_confirmed) return Py_None;
      Table peaks = new_vector(call, groups);
      memcpy(peaks.at, past, groups * sizeof(double));
      return hold(call, Py_BuildValue("iOOOOOOd", count, is_within ? Py_False : Py_True,
                                      residual.object, step.object, moved.object, peaks.object,
                                      sizes.object, weighted[0]));
    }
    if (count > 1 && !(errors[0] < rates.fast * errors[1])) return Py_None;

    x = moved;
    residual = table_of(call, hold(call, PyObject_CallOneArg(evaluate, x.object)), NPY_DOUBLE);
    require(call, residual.size == x.size);
    if (!isfinite(dot(residual.at, residual.at, x.size))) return Py_None;
    PyObject *iterate = hold(call, PyTuple_Pack(2, x.object, residual.object));
    require(call, PyList_Append(ahead, iterate) == 0);
  }
  return Py_None;
}
