/* Linear algebra on blocks. Each sample sees the same operations in the same order at any block
   width, which BLAS does not promise; so a path does not depend on the block that it is in. */

/* Run BODY(tile, stride, ...). A row has `stride` vectors, and the registers hold `tile` of them. */
#define WITH_TILES(BODY, ...)                                                                     \
  const int64_t stride = width / LANES;                                                           \
  FLUSH_DENORMALS;                                                                                \
  if (LANES == 8 && stride % 4 == 0) BODY(4, stride, __VA_ARGS__);                                \
  else if (stride % 2 == 0) BODY(2, stride, __VA_ARGS__);                                         \
  else BODY(1, stride, __VA_ARGS__);                                                              \
  KEEP_DENORMALS

/* This loop goes inside the one over a matrix, which is then read from memory only once. */
#define EACH_TILE(first) for (int64_t first = 0; first < stride; first += tile)
#define EACH_LINE(s) UNROLL for (int s = 0; s < tile; s += 8 / LANES) /* a tile's cache lines */
#define EACH(i, count) UNROLL for (int i = 0; i < count; i++)

void clear_rows(int64_t width, int64_t count, const int64_t *row, double *out) {
  for (int64_t i = 0; i < count; i++) memset(out + row[i] * width, 0, width * sizeof(double));
}

/* out = matrix x, for a dense row-major matrix. `order` lists its rows; only the first `used` of
   them hold anything but zeros. */
INLINE void dense_tiles(const int tile, int64_t stride, int64_t used, const int64_t *order,
                        int64_t columns, const double *matrix, const vec *x, vec *out) {
  enum { HEIGHT = 6 };
  /* The next rows are fetched evenly over all tiles, so that memory keeps up. */
  const int64_t pace = (HEIGHT * sizeof(double) * tile + stride - 1) / stride;
  for (int64_t top = 0; top < used; top += HEIGHT) {
    int64_t row[HEIGHT];
    EACH(i, HEIGHT) row[i] = order[top + i < used ? top + i : top];
    const char *next = (const char *)(matrix + order[top + HEIGHT < used ? top + HEIGHT : top] * columns);
    EACH_TILE(first) {
      vec sum[HEIGHT][4] = {0};
      EACH(i, HEIGHT) EACH_LINE(s) __builtin_prefetch(out + row[i] * stride + first + s, 1);
      for (int64_t j = 0; j < columns; j++, next += pace) {
        __builtin_prefetch(next);
        EACH(i, HEIGHT) EACH(s, tile)
          sum[i][s] += matrix[row[i] * columns + j] * x[j * stride + first + s];
      }
      EACH(i, HEIGHT) EACH(s, tile) out[row[i] * stride + first + s] = sum[i][s];
    }
  }
}

void dense_product(int64_t width, int64_t rows, int64_t used, const int64_t *order, int64_t columns,
                   const double *matrix, const vec *x, vec *out) {
  WITH_TILES(dense_tiles, used, order, columns, matrix, x, out);
  clear_rows(width, rows - used, order + used, (double *)out);
}

/* out = matrix x, or out += matrix x, for a CSR matrix. */
INLINE void sparse_tiles(const int tile, int64_t stride, int64_t rows, const int64_t *start,
                         const int32_t *column, const double *value, const vec *x, vec *out,
                         int64_t add) {
  for (int64_t i = 0; i < rows; i++) EACH_TILE(first) {
    vec sum[4] = {0};
    if (add) EACH(s, tile) sum[s] = out[i * stride + first + s];
    for (int64_t p = start[i]; p < start[i + 1]; p++)
      EACH(s, tile) sum[s] += value[p] * x[column[p] * stride + first + s];
    EACH(s, tile) out[i * stride + first + s] = sum[s];
  }
}

void sparse_product(int64_t width, int64_t rows, const int64_t *start, const int32_t *column,
                    const double *value, const vec *x, vec *out, int64_t add) {
  WITH_TILES(sparse_tiles, rows, start, column, value, x, out, add);
}

/* The same product, as the sum of A[i, j] (x[j] - x[i]) and of x[i] times the row's true sum.
   Large entries that cancel then leave no rounding behind where x is level. */
void difference_product(int64_t width, int64_t rows, const int64_t *start, const int32_t *column,
                        const double *value, const double *row_sum, const vec *x, vec *out,
                        int64_t add) {
  const int64_t stride = width / LANES;
  for (int64_t i = 0; i < rows; i++)
    for (int64_t s = 0; s < stride; s++) {
      const vec centre = x[i * stride + s];
      vec sum = row_sum[i] * centre;
      for (int64_t p = start[i]; p < start[i + 1]; p++)
        sum += value[p] * (x[column[p] * stride + s] - centre);
      if (add) sum += out[i * stride + s];
      out[i * stride + s] = sum;
    }
}

/* out = the sum of factor[i] x[i]. It may be one of them. */
void combine(int64_t size, int64_t terms, const double *factor, const vec *const *x, vec *out) {
  enum { RUN = 8 / LANES };
  FLUSH_DENORMALS;
  for (int64_t first = 0; first < size / LANES; first += RUN) {
    vec sum[RUN] = {0};
    for (int64_t i = 0; i < terms; i++) EACH(s, RUN) sum[s] += factor[i] * x[i][first + s];
    EACH(s, RUN) out[first + s] = sum[s];
  }
  KEEP_DENORMALS;
}

/* out += (x - y)' matrix (x - y), for a CSR matrix. */
INLINE void distance_tiles(const int tile, int64_t stride, int64_t rows, const int64_t *start,
                           const int32_t *column, const double *value, const vec *x, const vec *y,
                           vec *out) {
  for (int64_t i = 0; i < rows; i++) EACH_TILE(first) {
    const vec *a = x + first, *b = y + first;
    vec sum[4] = {0};
    for (int64_t p = start[i]; p < start[i + 1]; p++)
      EACH(s, tile) sum[s] += value[p] * (a[column[p] * stride + s] - b[column[p] * stride + s]);
    EACH(s, tile) out[first + s] += sum[s] * (a[i * stride + s] - b[i * stride + s]);
  }
}

void squared_distance(int64_t width, int64_t rows, const int64_t *start, const int32_t *column,
                      const double *value, const vec *x, const vec *y, vec *out) {
  WITH_TILES(distance_tiles, rows, start, column, value, x, y, out);
}

/* A triangular factor is held in panels: four neighbouring columns, dense over the union of their
   rows, so that each row of the block that is fetched serves four multiplications.

   Cut a lower triangular CSC matrix into panels. With `row` null, only count their rows into
   `start`. Otherwise store each panel's 4 x 4 diagonal block, and the rest times its inverse.
   `slot` is scratch space, all -1. */
void cut_panels(int64_t size, const int64_t *column_start, const int32_t *index,
                const double *entry, int64_t *slot, int64_t *start, int32_t *row,
                double (*value)[4], double (*diagonal)[4][4]) {
  for (int64_t panel = 0; 4 * panel < size; panel++) {
    int64_t end = start[panel];
    for (int64_t j = 0; j < 4 && 4 * panel + j < size; j++)
      for (int64_t p = column_start[4 * panel + j]; p < column_start[4 * panel + j + 1]; p++) {
        const int32_t i = index[p];
        if (i < 4 * panel + 4) {
          if (row) diagonal[panel][i - 4 * panel][j] = entry[p];
          continue;
        }
        if (slot[i] < start[panel]) slot[i] = end++;
        if (row) row[slot[i]] = i, value[slot[i]][j] = entry[p];
      }
    start[panel + 1] = end;
    if (row)
      for (int64_t p = start[panel]; p < end; p++)
        for (int j = 3; j >= 0; j--) {
          for (int i = j + 1; i < 4; i++) value[p][j] -= value[p][i] * diagonal[panel][i][j];
          value[p][j] /= diagonal[panel][j][j];
        }
  }
}

/* Take a panel's share from `count` whole rows of b, with their values held in registers. */
INLINE void subtract_rows(const int count, int64_t stride, const int32_t *row, int64_t later,
                          const double (*value)[4], vec (*known)[4], vec *b) {
  double factor[3][4];
  vec *target[3], *next[3];
  EACH(i, count) {
    target[i] = b + row[i] * stride, next[i] = b + row[i + later] * stride;
    EACH(j, 4) factor[i][j] = value[i][j];
    if (i != 1) __builtin_prefetch(value[i + 64]);
  }
  for (int64_t line = 0; line < stride; line += 8 / LANES) {
    EACH(i, count) __builtin_prefetch(next[i] + line, 1);
    EACH(s, 8 / LANES) {
      vec sum[3];
      EACH(i, count) sum[i] = target[i][line + s];
      EACH(j, 4) EACH(i, count) sum[i] -= factor[i][j] * known[line + s][j];
      EACH(i, count) target[i][line + s] = sum[i];
    }
  }
}

/* Solve L D U x = b, where L and U have unit blocks on the diagonal and `inverse` holds those of
   the inverse of D. b is used up, and may be x. `health` is 0 for each sample that stayed finite. */
INLINE void sweep_tiles(const int tile, int64_t stride, int64_t panels, const int32_t (*pivot)[4],
                        const double (*inverse)[4][4], const int64_t *l_start, const int32_t *l_row,
                        const double (*l_value)[4], const int64_t *u_start, const int32_t *u_row,
                        const double (*u_value)[4], vec *all_b, vec *all_x, vec *health) {
  enum { AHEAD = 16 }; /* panels: their rows lie all over the block, where no hardware looks ahead */
  vec known[stride][4];
  for (int64_t panel = 0; panel < panels; panel++) {
    if (panel + AHEAD < panels) EACH_TILE(first) EACH(j, 4) EACH_LINE(s)
      __builtin_prefetch(all_b + pivot[panel + AHEAD][j] * stride + first + s, 1);
    for (int64_t s = 0; s < stride; s++) EACH(j, 4) known[s][j] = all_b[pivot[panel][j] * stride + s];
    const int64_t end = l_start[panel + 1], later = end + 24 <= l_start[panels] ? 24 : 0;
    int64_t p = l_start[panel];
    for (; p + 3 <= end; p += 3) subtract_rows(3, stride, l_row + p, later, l_value + p, known, all_b);
    for (; p < end; p++) subtract_rows(1, stride, l_row + p, later, l_value + p, known, all_b);
  }
  for (int64_t s = 0; s < stride; s++) health[s] = (vec){0};
  for (int64_t panel = panels - 1; panel >= 0; panel--) EACH_TILE(first) {
    vec *b = all_b + first, *x = all_x + first, sum[4][4] = {0};
    if (panel >= AHEAD) EACH(j, 4) EACH_LINE(s) {
      __builtin_prefetch(b + pivot[panel - AHEAD][j] * stride + s);
      __builtin_prefetch(x + pivot[panel - AHEAD][j] * stride + s, 1);
    }
    EACH(i, 4) EACH(j, 4) EACH(s, tile)
      sum[j][s] += inverse[panel][j][i] * b[pivot[panel][i] * stride + s];
    _Pragma("GCC unroll 2") for (int64_t p = u_start[panel + 1] - 1; p >= u_start[panel]; p--) {
      __builtin_prefetch(u_value[p - 64]);
      EACH(j, 4) EACH(s, tile) sum[j][s] -= u_value[p][j] * x[u_row[p] * stride + s];
    }
    EACH(j, 4) EACH(s, tile) x[pivot[panel][j] * stride + s] = sum[j][s];
    EACH(s, tile) {
      vec check = health[first + s];
      EACH(j, 4) check += 0.0 * sum[j][s];
      health[first + s] = check;
    }
  }
}

/* Return the first sample that is not finite, or the width. */
int sweep(int64_t width, int64_t panels, const int32_t (*pivot)[4], const double (*inverse)[4][4],
          const int64_t *l_start, const int32_t *l_row, const double (*l_value)[4],
          const int64_t *u_start, const int32_t *u_row, const double (*u_value)[4], vec *b, vec *x,
          vec *health) {
#define FACTORS panels, pivot, inverse, l_start, l_row, l_value, u_start, u_row, u_value
  if (width == 32) { /* the usual one gets a copy of its own, in which the stride is a constant */
    WITH_TILES(sweep_tiles, FACTORS, b, x, health);
  } else {
    WITH_TILES(sweep_tiles, FACTORS, b, x, health);
  }
  int sample = 0;
  while (sample < width && ((const double *)health)[sample] == 0) sample++;
  return sample;
}
