/* The twins of tolerance.py. */

static const double *next_doubles(Call *call, npy_intp size) {
  return next_sized(call, NPY_DOUBLE, size).at;
}

TWIN(allowed_errors) {
  Table group = next_of(call, NPY_INT64), sizes = next_table(call);
  npy_intp count = sizes.size;
  const double *history = next_doubles(call, count), *foreseen = next_doubles(call, count);
  const double *rtols = next_doubles(call, count), *atol = next_doubles(call, count);
  Table has_atol = next_sized(call, NPY_BOOL, count), own = next_of(call, NPY_INT64);
  const double *entries = next_doubles(call, own.size), *start = next_doubles(call, own.size);
  const double *equivalent = next_doubles(call, own.size);
  const double *entry_atol = next_doubles(call, own.size);
  double rtol = next_number(call), growth = next_number(call), epsilon = next_number(call);
  Table by_group = new_vector(call, count), allowed = new_vector(call, group.size);
  double *scale = new_vector(call, count).at;
  for (npy_intp g = 0; g < count; g++) {
    int is_free = !has_atol.flags[g];
    scale[g] = maximum(sizes.at[g], history[g] * is_free);
    scale[g] = maximum(scale[g], foreseen[g] * (is_free || sizes.at[g] > growth * history[g]));
    by_group.at[g] = atol[g] + rtols[g] * scale[g];
  }
  for (npy_intp i = 0; i < group.size; i++) allowed.at[i] = by_group.at[group.indices[i]];
  for (npy_intp i = 0; i < own.size; i++) {
    npy_intp g = group.indices[own.indices[i]];
    double least = epsilon * maximum(sizes.at[g], foreseen[g]) * (start[i] == 0);
    double alone = minimum(scale[g], maximum(equivalent[i], entries[i]));
    double by_size = has_atol.flags[g] ? rtol * entries[i] + least : rtol * alone;
    allowed.at[own.indices[i]] = entry_atol[i] + by_size;
  }
  return hold(call, PyTuple_Pack(2, by_group.object, allowed.object));
}

TWIN(iteration_weights) {
  Table group = next_of(call, NPY_INT64), is_rate = next_of(call, NPY_BOOL);
  const double *by_group = next_doubles(call, is_rate.size);
  const double *history = next_doubles(call, is_rate.size);
  const double *allowed = next_doubles(call, group.size);
  double tau = next_number(call), rtol = next_number(call), least = next_number(call);
  for (npy_intp g = 0; g < is_rate.size; g++)
    if (is_rate.flags[g]) rtol = minimum(rtol, by_group[g] / (history[g] + least));
  Table weights = new_vector(call, group.size);
  for (npy_intp i = 0; i < group.size; i++) {
    npy_intp g = group.indices[i];
    weights.at[i] = is_rate.flags[g] ? tau / allowed[i] : 1 / (rtol * history[g] + least);
  }
  return weights.object;
}

TWIN(equivalent_sizes) {
  Table peaks = next_table(call), sizes = new_vector(call, peaks.width);
  double energy = next_number(call);
  require(call, peaks.rows == 2);
  for (npy_intp i = 0; i < sizes.size; i++) {
    double held = peaks.at[i] * peaks.at[sizes.size + i];
    sizes.at[i] = held > 0 ? peaks.at[i] * sqrt(energy / held) : INFINITY;
  }
  return sizes.object;
}
