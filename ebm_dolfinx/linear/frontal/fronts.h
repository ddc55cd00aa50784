/* Part of numeric.c: the elimination within one dense front. */

#define AT(a, side, i, j) (a)->entries[side][(j) * (a)->stride + (i)]
#define UPDATED(a, side, j) ((a)->updated[side] + (j) * (a)->stride)
#define OTHER(a, side) ((a)->sides - 1 - (side))

/* Fill decays with distance, and x86 is a hundred times slower on numbers that underflow. */
#ifdef __SSE2__
static unsigned flush_denormals(void) {
  unsigned mode = _mm_getcsr(), flush_results = 0x8000, flush_arguments = 0x40;
  _mm_setcsr(mode | flush_results | flush_arguments);
  return mode;
}
static void restore_denormals(unsigned mode) { _mm_setcsr(mode); }
#else
static unsigned flush_denormals(void) { return 0; }
static void restore_denormals(unsigned mode) { (void)mode; }
#endif

/* Room for `bytes` more at the end of a stream, or NULL. */
static void *reserve(stream *s, size_t bytes) {
  if (!s->data || s->used + bytes > s->room) {
    size_t room = MAX(s->used + bytes, s->room + s->room / 2) + CHUNK_BYTES;
    void *data;
    if (posix_memalign(&data, room > 2 * HUGE_PAGE ? HUGE_PAGE : CHUNK_BYTES, room)) return NULL;
#ifdef MADV_HUGEPAGE
    if (room > 2 * HUGE_PAGE) madvise(data, room, MADV_HUGEPAGE);
#endif
    if (s->used) memcpy(data, s->data, s->used);
    free(s->data);
    s->data = data, s->room = room;
  }
  return s->data + s->used;
}

static void *append(stream *s, size_t bytes) {
  void *end = reserve(s, bytes);
  if (end) s->used += bytes;
  return end;
}

/* Chunks that share a pass over the columns, so that their sums hide each other's latency. */
#define TOGETHER 4

static inline __attribute__((always_inline)) void subtract_chunks(
    int count, scalar *target, const scalar *source, const scalar *matrix, int columns,
    size_t stride, const scalar *x, size_t step) {
  chunk sums[TOGETHER][PARTS];
  for (int n = 0; n < count; n++)
    for (int part = 0; part < PARTS; part++) sums[n][part] = (chunk){0};
  for (int j = 0; j < columns; j++, matrix += stride, x += step)
    for (int n = 0; n < count; n++)
      for (int part = 0; part < PARTS; part++)
        sums[n][part] += ((const chunk *)matrix)[n] * ((const real *)x)[part];
  for (int n = 0; n < count; n++) {
#ifdef COMPLEX
    ADD_TURNED(sums[n][0], sums[n][1]);
#endif
    ((chunk *)target)[n] = ((const chunk *)source)[n] - sums[n][0];
  }
}

/* target = source - matrix x, in whole chunks of rows. */
static void subtract(scalar *target, const scalar *source, int rows, const scalar *matrix,
                     int columns, size_t stride, const scalar *x, size_t step) {
#define SUBTRACT(count) \
  subtract_chunks(count, target + i, source + i, matrix + i, columns, stride, x, step)
  for (int i = 0; i < rows; i += TOGETHER * CHUNK) {
    if (rows - i > 3 * CHUNK) SUBTRACT(TOGETHER);
    else if (rows - i > 2 * CHUNK) SUBTRACT(3);
    else if (rows - i > CHUNK) SUBTRACT(2);
    else SUBTRACT(1);
  }
}

/* Brings column k up to date with the `done` pivots of the panel that begins at `first`. */
static void fetch(front *a, int first, int done, int k) {
  for (int side = 0; side < a->sides; side++)
    subtract(UPDATED(a, side, k - first) + k, &AT(a, side, k, k), a->size - k,
             &AT(a, side, k, first), done, a->stride, a->updated[OTHER(a, side)] + k, a->stride);
}

static real peak(const front *a, int column, int from) {
  real largest = 0;
  for (int side = 0; side < a->sides; side++) {
    const scalar *entries = UPDATED(a, side, column);
    for (int i = from; i < a->size; i++) largest = MAX(largest, MAGNITUDE(entries[i]));
  }
  return largest;
}

/* Exchanges unknowns i <= j in the present panel, with its `fetched` columns, and beyond it. */
static void exchange(front *a, int first, int fetched, int i, int j) {
  if (i == j) return;
  SWAP(int, a->unknowns[i], a->unknowns[j]);
  SWAP(scalar, AT(a, 0, j, i), AT(a, OTHER(a, 0), j, i));
  for (int side = 0; side < a->sides; side++) {
    SWAP(scalar, AT(a, side, i, i), AT(a, side, j, j));
    for (int t = 0; t < fetched; t++) SWAP(scalar, UPDATED(a, side, t)[i], UPDATED(a, side, t)[j]);
    for (int t = first; t < i; t++) SWAP(scalar, AT(a, side, i, t), AT(a, side, j, t));
    for (int t = i + 1; t < j; t++) SWAP(scalar, AT(a, side, t, i), AT(a, OTHER(a, side), j, t));
    for (int t = j + 1; t < a->size; t++) SWAP(scalar, AT(a, side, t, i), AT(a, side, t, j));
  }
}

/* Eliminates unknown k together with the candidate that it is most strongly tied to, if their
   multipliers stay below `growth`. */
static int try_pair(front *a, int first, int k, double growth) {
  int c = k - first, partner = -1;
  const scalar *column = UPDATED(a, 0, c), *row = UPDATED(a, OTHER(a, 0), c);
  real strongest = 0;
  for (int i = k + 1; i < a->candidates; i++) {
    real tie = MIN(MAGNITUDE(column[i]), MAGNITUDE(row[i]));
    if (tie > strongest) strongest = tie, partner = i;
  }
  if (partner < 0) return 0;
  exchange(a, first, c + 1, k + 1, partner);
  fetch(a, first, c, k + 1);
  value p = column[k], q = row[k + 1], r = column[k + 1], s = UPDATED(a, 0, c + 1)[k + 1];
  value determinant = p * s - q * r;
  double tie = MAX(MAGNITUDE(q), MAGNITUDE(r)), one = peak(a, c, k + 2), two = peak(a, c + 1, k + 2);
  double bound = MAX(MAGNITUDE(s) * one + tie * two, tie * one + MAGNITUDE(p) * two);
  /* A determinant that comes from cancellation would make the inverse inaccurate. */
  if (MAX(bound, MAGNITUDE(q * r)) >= growth * MAGNITUDE(determinant)) {
    exchange(a, first, c + 1, k + 1, partner);
    return 0;
  }
  scalar inverse[2][2] = {{s / determinant, -q / determinant}, {-r / determinant, p / determinant}};
  for (int side = 0; side < a->sides; side++) {
    const scalar *restrict u = UPDATED(a, side, c), *restrict v = UPDATED(a, side, c + 1);
    scalar *restrict left = &AT(a, side, 0, k), *restrict right = &AT(a, side, 0, k + 1);
    scalar below = inverse[1 - side][side], above = inverse[side][1 - side];
    left[k + 1] = 0;
    for (int i = k + 2; i < a->size; i++) {
      left[i] = u[i] * inverse[0][0] + v[i] * below;
      right[i] = u[i] * above + v[i] * inverse[1][1];
    }
  }
  memcpy(a->inverse[c], (scalar[]){0, inverse[0][0], inverse[0][1]}, sizeof(a->inverse[c]));
  memcpy(a->inverse[c + 1], (scalar[]){inverse[1][0], inverse[1][1], 0}, sizeof(a->inverse[c]));
  return 1;
}

/* Eliminates unknown k, alone or in a pair. Returns how many unknowns that took, which may be 0. */
static int try_pivot(front *a, int first, int k) {
  int c = k - first;
  fetch(a, first, c, k);
  scalar pivot = UPDATED(a, 0, c)[k];
  double growth = MAGNITUDE(pivot) > 0 ? peak(a, c, k + 1) / MAGNITUDE(pivot) : 2 * LARGEST_GROWTH;
  if (growth > SMALL_GROWTH && try_pair(a, first, k, MIN(growth, LARGEST_GROWTH))) return 2;
  if (growth > LARGEST_GROWTH) return 0;
  scalar inverse = 1 / pivot;
  for (int side = 0; side < a->sides; side++) {
    const scalar *restrict source = UPDATED(a, side, c);
    scalar *restrict column = &AT(a, side, 0, k);
    for (int i = k + 1; i < a->size; i++) column[i] = source[i] * inverse;
  }
  memcpy(a->inverse[c], (scalar[]){0, inverse, 0}, sizeof(a->inverse[c]));
  return 1;
}

/* The sums of a tile take twelve of AVX2's sixteen registers, and its factors three. */
#define TILE_CHUNKS 2
#define TILE_COLUMNS (6 / PARTS)

/* target -= left right^T. All three have this stride. */
static inline __attribute__((always_inline)) void subtract_tile(
    int count, scalar *target, const scalar *left, const scalar *right, int width, size_t stride) {
  chunk sums[TILE_CHUNKS][TILE_COLUMNS * PARTS];
  for (int n = 0; n < count; n++)
    for (int c = 0; c < TILE_COLUMNS * PARTS; c++) sums[n][c] = (chunk){0};
  for (int j = 0; j < width; j++, left += stride, right += stride)
    for (int c = 0; c < TILE_COLUMNS * PARTS; c++)
      for (int n = 0; n < count; n++)
        sums[n][c] += ((const chunk *)left)[n] * ((const real *)right)[c];
  for (int c = 0; c < TILE_COLUMNS; c++)
    for (int n = 0; n < count; n++) {
#ifdef COMPLEX
      ADD_TURNED(sums[n][2 * c], sums[n][2 * c + 1]);
#endif
      ((chunk *)(target + c * stride))[n] -= sums[n][PARTS * c];
    }
}

static void subtract_tiles(scalar *target, int rows, const scalar *left, const scalar *right,
                           int width, size_t stride) {
  for (int i = 0; i < rows; i += TILE_CHUNKS * CHUNK)
    if (rows - i > CHUNK) subtract_tile(TILE_CHUNKS, target + i, left + i, right, width, stride);
    else subtract_tile(1, target + i, left + i, right, width, stride);
}

/* Subtracts the panel's product from all that follows it. */
static void update(const factors *f, front *a, int first, int end) {
  blas_int width = end - first, stride = a->stride, columns;
  scalar minus = -1, plus = 1;
  for (int side = 0; side < a->sides; side++)
    for (int j = end; j < a->size; j += columns) {
      blas_int rows = a->size - j;
      scalar *left = &AT(a, side, j, first), *right = a->updated[OTHER(a, side)] + j;
      scalar *target = &AT(a, side, j, j);
      if (rows > BLAS_ROWS) {
        columns = BLAS_WIDTH;
        f->gemm("N", "T", &rows, &columns, &width, &minus, left, &stride, right, &stride, &plus,
                target, &stride);
      } else if (rows >= TILE_COLUMNS) {
        columns = TILE_COLUMNS;
        subtract_tiles(target, rows, left, right, width, stride);
      } else {
        columns = 1;
        subtract(target, target, rows, left, width, stride, right, stride);
      }
    }
}

/* A strip ends at the diagonal. */
static inline int strip_width(int row, int width) { return MIN(row + STRIP, width); }

/* Inverts a panel, and appends it to the factors. */
static int store(factors *f, front *a, int first, int end) {
  int width = end - first, height = a->size - first;
  int padded = (height + STRIP - 1) / STRIP * STRIP;
  int *shape = append(&f->shapes, (padded + 4) * sizeof(int));
  scalar *pivots = append(&f->pivots, width * sizeof(a->inverse[0]));
  if (!shape || !pivots) return 0;
  shape[0] = shape[padded + 3] = width, shape[1] = shape[padded + 2] = padded;
  memcpy(shape + 2, a->unknowns + first, height * sizeof(int));
  /* The factor is zero in the rows that pad it, so any unknown will do there. */
  for (int i = height; i < padded; i++) shape[2 + i] = shape[2 + i - height];
  memcpy(pivots, a->inverse, width * sizeof(a->inverse[0]));
  for (int side = 0; side < a->sides; side++) {
    for (int c = width - 1; c >= 0; c--) {
      scalar *column = UPDATED(a, side, c) + first;
      const scalar *below = &AT(a, side, first + c + 1, first + c);
      for (int i = 0; i <= c; i += CHUNK) *(chunk *)(column + i) = (chunk){0};
      subtract(column + c + 1, below, height - c - 1, column + a->stride + c + 1, width - c - 1,
               a->stride, below, 1);
      *(strip *)(column + height) = (strip){0};
    }
    stream *strips = &f->strips[side];
    strip *stored = reserve(strips, (size_t)(height / STRIP + 1) * width * sizeof(strip));
    if (!stored) return 0;
    const size_t stride = a->stride;
    for (int i = 0; i < height; i += STRIP) {
      const scalar *row = a->updated[side] + first + i;
      for (int c = 0; c < strip_width(i, width); c++) *stored++ = *(strip *)(row + c * stride);
    }
    strips->used = (char *)stored - strips->data;
  }
  return 1;
}

/* Returns how many of the candidates were eliminated, or -1 for lack of memory. */
static int eliminate(factors *f, front *a) {
  int k = 0, untried = a->candidates, round = 0;
  for (int first = 0;; first = k) {
    while (k < a->candidates && k - first + 2 <= PANEL) {
      if (k >= untried) {
        /* Those that failed get another try, as long as other pivots change them. */
        if (k == round) break;
        untried = a->candidates, round = k;
      }
      int taken = try_pivot(a, first, k);
      if (!taken) exchange(a, first, k - first, k, --untried);
      k += taken;
    }
    if (k == first) return k;
    update(f, a, first, k);
    if (!store(f, a, first, k)) return -1;
  }
}
