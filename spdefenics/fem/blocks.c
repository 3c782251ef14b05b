/* Linear algebra on blocks. Each sample sees the same operations in the same order at any block
   width, which BLAS does not promise; so a path does not depend on the block that it is in. */

/* Run BODY(tile, first, ...) over a block's vectors, as many at once as the registers hold.
   `stride` is the number of vectors in a row. */
#define OVER_TILES(BODY, ...)                                                                     \
  const int64_t stride = width / LANES;                                                           \
  FLUSH_DENORMALS;                                                                                \
  if (LANES == 8 && stride % 4 == 0)                                                              \
    for (int64_t first = 0; first < stride; first += 4) BODY(4, stride, __VA_ARGS__);             \
  else if (stride % 2 == 0)                                                                       \
    for (int64_t first = 0; first < stride; first += 2) BODY(2, stride, __VA_ARGS__);             \
  else                                                                                            \
    for (int64_t first = 0; first < stride; first += 1) BODY(1, stride, __VA_ARGS__);             \
  KEEP_DENORMALS

#define EACH(i, count) UNROLL for (int i = 0; i < count; i++)

/* out = matrix x, for a dense row-major matrix. */
INLINE void dense_tile(const int tile, int64_t stride, int64_t rows, int64_t columns,
                       const double *matrix, const vec *x, vec *out) {
  enum { HEIGHT = 6 };
  for (int64_t top = 0; top < rows; top += HEIGHT) {
    int64_t row[HEIGHT];
    vec sum[HEIGHT][4] = {0};
    EACH(i, HEIGHT) row[i] = top + i < rows ? top + i : top;
    for (int64_t j = 0; j < columns; j++) {
      __builtin_prefetch(matrix + (top + HEIGHT) * columns + j * HEIGHT);
      EACH(i, HEIGHT) EACH(s, tile) sum[i][s] += matrix[row[i] * columns + j] * x[j * stride + s];
    }
    EACH(i, HEIGHT) EACH(s, tile) out[row[i] * stride + s] = sum[i][s];
  }
}

void dense_product(int64_t width, int64_t rows, int64_t columns, const double *matrix,
                   const vec *x, vec *out) {
  OVER_TILES(dense_tile, rows, columns, matrix, x + first, out + first);
}

/* out = matrix x, or out += matrix x, for a CSR matrix. */
INLINE void sparse_tile(const int tile, int64_t stride, int64_t rows, const int64_t *start,
                        const int32_t *column, const double *value, const vec *x, vec *out,
                        int64_t add) {
  for (int64_t i = 0; i < rows; i++) {
    vec sum[4] = {0};
    if (add) EACH(s, tile) sum[s] = out[i * stride + s];
    for (int64_t p = start[i]; p < start[i + 1]; p++)
      EACH(s, tile) sum[s] += value[p] * x[column[p] * stride + s];
    EACH(s, tile) out[i * stride + s] = sum[s];
  }
}

void sparse_product(int64_t width, int64_t rows, const int64_t *start, const int32_t *column,
                    const double *value, const vec *x, vec *out, int64_t add) {
  OVER_TILES(sparse_tile, rows, start, column, value, x + first, out + first, add);
}

/* out += (x - y)' matrix (x - y), for a CSR matrix. */
INLINE void distance_tile(const int tile, int64_t stride, int64_t rows, const int64_t *start,
                          const int32_t *column, const double *value, const vec *x, const vec *y,
                          vec *out) {
  vec total[4] = {0};
  for (int64_t i = 0; i < rows; i++) {
    vec sum[4] = {0};
    for (int64_t p = start[i]; p < start[i + 1]; p++)
      EACH(s, tile) sum[s] += value[p] * (x[column[p] * stride + s] - y[column[p] * stride + s]);
    EACH(s, tile) total[s] += sum[s] * (x[i * stride + s] - y[i * stride + s]);
  }
  EACH(s, tile) out[s] += total[s];
}

void squared_distance(int64_t width, int64_t rows, const int64_t *start, const int32_t *column,
                      const double *value, const vec *x, const vec *y, vec *out) {
  OVER_TILES(distance_tile, rows, start, column, value, x + first, y + first, out + first);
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

/* Solve L D U x = b, where L and U have unit blocks on the diagonal and `inverse` holds those of
   the inverse of D. b is used up, and may be x. `health` is 0 for each sample that stayed finite. */
INLINE void sweep_tile(const int tile, int64_t stride, int64_t panels, const int32_t (*pivot)[4],
                       const double (*inverse)[4][4], const int64_t *l_start, const int32_t *l_row,
                       const double (*l_value)[4], const int64_t *u_start, const int32_t *u_row,
                       const double (*u_value)[4], vec *b, vec *x, vec *health) {
  enum { AHEAD = 16 }; /* panels: their rows lie all over the block, where no hardware looks ahead */
  for (int64_t panel = 0; panel < panels; panel++) {
    vec known[4][4];
    if (panel + AHEAD < panels)
      EACH(j, 4) EACH(s, tile) __builtin_prefetch(b + pivot[panel + AHEAD][j] * stride + s, 1);
    EACH(j, 4) EACH(s, tile) known[j][s] = b[pivot[panel][j] * stride + s];
    for (int64_t p = l_start[panel]; p < l_start[panel + 1]; p++) {
      vec *target = b + l_row[p] * stride, sum[4];
      __builtin_prefetch(l_value[p + 64]);
      EACH(s, tile) __builtin_prefetch(b + l_row[p + 24 < l_start[panels] ? p + 24 : p] * stride + s, 1);
      EACH(s, tile) sum[s] = target[s];
      EACH(j, 4) EACH(s, tile) sum[s] -= l_value[p][j] * known[j][s];
      EACH(s, tile) target[s] = sum[s];
    }
  }
  vec check[4] = {0};
  for (int64_t panel = panels - 1; panel >= 0; panel--) {
    vec sum[4][4] = {0};
    if (panel >= AHEAD) EACH(j, 4) EACH(s, tile) {
      __builtin_prefetch(b + pivot[panel - AHEAD][j] * stride + s);
      __builtin_prefetch(x + pivot[panel - AHEAD][j] * stride + s, 1);
    }
    EACH(i, 4) EACH(j, 4) EACH(s, tile)
      sum[j][s] += inverse[panel][j][i] * b[pivot[panel][i] * stride + s];
    for (int64_t p = u_start[panel + 1] - 1; p >= u_start[panel]; p--) {
      __builtin_prefetch(u_value[p - 64]);
      EACH(j, 4) EACH(s, tile) sum[j][s] -= u_value[p][j] * x[u_row[p] * stride + s];
    }
    EACH(j, 4) EACH(s, tile) x[pivot[panel][j] * stride + s] = sum[j][s];
    EACH(j, 4) EACH(s, tile) check[s] += 0.0 * sum[j][s];
  }
  EACH(s, tile) health[s] = check[s];
}

/* Return the first sample that is not finite, or the width. */
int sweep(int64_t width, int64_t panels, const int32_t (*pivot)[4], const double (*inverse)[4][4],
          const int64_t *l_start, const int32_t *l_row, const double (*l_value)[4],
          const int64_t *u_start, const int32_t *u_row, const double (*u_value)[4], vec *b, vec *x,
          vec *health) {
  OVER_TILES(sweep_tile, panels, pivot, inverse, l_start, l_row, l_value, u_start, u_row, u_value,
             b + first, x + first, health + first);
  int sample = 0;
  while (sample < width && ((const double *)health)[sample] == 0) sample++;
  return sample;
}
