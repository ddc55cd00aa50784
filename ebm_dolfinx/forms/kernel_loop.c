/* Loops over FFCx's kernels. Python reads the declarations between the two markers. */

#include <stdint.h>
#include <string.h>

/* interface */

/* A function on the cells. Its value for node n, component c and point q in time is at
   values[q * stride + first + n * width + c], plus ghost_shift if that is not an owned one. */
typedef struct {
  double *values;
  const int32_t *dofmap;
  int64_t stride, first, owned, ghost_shift;
  int nodes, width;
} field;

/* Entities whose data is already packed, by point and entity. */
typedef struct {
  uintptr_t kernel;
  int points, entities;
  double *tensors, *coefficients;
  const double *constants, *coordinates;
  int tensor_size, coefficient_size, constant_size, coordinate_size;
  const int *facets;
  const uint8_t *permutations;
} packed;

/* Fills in the element tensors. */
void tabulate(const packed *b);

typedef struct {
  int count;
  const int32_t *targets, *sources;
  const double *factors;
} sparse_map;

/* Entities whose coefficients are `fixed` plus maps of the state and of the effort. */
typedef struct {
  const packed *entities;
  const double *fixed;
  sparse_map by_state, by_effort, to_result;
} fused;

/* Adds a map of the element tensors to the result, for each point. */
void sample(const fused *f, const double *state, const double *effort, int size, double *result,
            int result_size);

/* Adds an integral to fields[1]. fields[0] is the geometry; the coefficients follow. `cells` are
   rows of their dofmaps. For facets, each has two numbers and two permutations. */
void assemble(uintptr_t kernel, int points, int cell_count, const int32_t *cells,
              const int *facets, const uint8_t *permutations, int field_count, const field *fields,
              const double *constants, int constant_size);

/* The same for several cells at once. lanes/ generates these two for each form. */
int lane_count(void);
void assemble_lanes(int integral, int points, int cell_count, const field *fields,
                    const double *constants, int constant_size);

/* interface */

typedef void (*kernel_t)(double *, const double *, const double *, const double *, const int *,
                         const uint8_t *, void *);

void tabulate(const packed *b)
{
  memset(b->tensors, 0, sizeof(double) * b->points * b->entities * b->tensor_size);
  for (long q = 0; q < b->points; ++q)
    for (long e = 0, n = q * b->entities; e < b->entities; ++e, ++n)
      ((kernel_t)b->kernel)(b->tensors + n * b->tensor_size,
                            b->coefficients + n * b->coefficient_size,
                            b->constants + q * b->constant_size,
                            b->coordinates + e * b->coordinate_size, b->facets + 2 * e,
                            b->permutations + 2 * e, 0);
}

static void add_mapped(sparse_map map, int points, double *to, long to_size, const double *from,
                       long from_size)
{
  for (int i = 0; i < map.count; ++i)
    for (int q = 0; q < points; ++q)
      to[q * to_size + map.targets[i]] += map.factors[i] * from[q * from_size + map.sources[i]];
}

void sample(const fused *f, const double *state, const double *effort, int size, double *result,
            int result_size)
{
  const packed *b = f->entities;
  long inputs = (long)b->entities * b->coefficient_size;
  for (int q = 0; q < b->points; ++q)
    memcpy(b->coefficients + q * inputs, f->fixed, sizeof(double) * inputs);
  add_mapped(f->by_state, b->points, b->coefficients, inputs, state, size);
  add_mapped(f->by_effort, b->points, b->coefficients, inputs, effort, size);
  tabulate(b);
  add_mapped(f->to_result, b->points, result, result_size, b->tensors,
             (long)b->entities * b->tensor_size);
}

static inline double *place(const field *f, int64_t cell, int node)
{
  int64_t i = (int64_t)f->dofmap[cell * f->nodes + node] * f->width;
  return f->values + f->first + i + (i < f->owned ? 0 : f->ghost_shift);
}

static inline void gather(const field *f, int64_t cell, int points, double *rows, int row_size)
{
  for (int n = 0; n < f->nodes; ++n) {
    const double *source = place(f, cell, n);
    for (int c = 0; c < f->width; ++c, ++rows)
      for (int q = 0; q < points; ++q)
        rows[q * row_size] = source[q * f->stride + c];
  }
}

void assemble(uintptr_t kernel, int points, int cell_count, const int32_t *cells,
              const int *facets, const uint8_t *permutations, int field_count, const field *fields,
              const double *constants, int constant_size)
{
  const field mesh = fields[0], target = fields[1];
  int size = 0, rows = target.nodes * target.width;
  for (int f = 2; f < field_count; ++f)
    size += fields[f].nodes * fields[f].width;
  double x[3 * mesh.nodes], w[points * size + 1], tensors[points * rows], lost = 0;
  memset(tensors, 0, sizeof tensors);
  for (int e = 0; e < cell_count; ++e) {
    for (int n = 0; n < mesh.nodes; ++n)
      memcpy(x + 3 * n, mesh.values + 3L * mesh.dofmap[(int64_t)cells[e] * mesh.nodes + n], 24);
    for (int f = 2, first = 0; f < field_count; first += fields[f].nodes * fields[f].width, ++f)
      gather(fields + f, cells[e], points, w + first, size);
    for (int q = 0; q < points; ++q)
      ((kernel_t)kernel)(tensors + q * rows, w + q * size, constants + q * constant_size, x,
                         facets, permutations, 0);
    if (facets)
      facets += 2, permutations += 2;
    if (!target.dofmap) {
      /* A functional, at one point. Kahan's sum keeps its round-off from growing with the mesh. */
      double term = *tensors - lost, sum = *target.values + term;
      lost = (sum - *target.values) - term;
      *target.values = sum, *tensors = 0;
      continue;
    }
    double *entry = tensors;
    for (int n = 0; n < target.nodes; ++n) {
      double *sum = place(&target, cells[e], n);
      for (int c = 0; c < target.width; ++c, ++entry)
        for (int q = 0; q < points; ++q)
          sum[q * target.stride + c] += entry[q * rows], entry[q * rows] = 0;
    }
  }
}
