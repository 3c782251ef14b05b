/* The parts of Krylov methods and of multigrid, on blocks. Each sample has its own scalars, and
   sees the same operations in the same order at any width. */

/* Run BODY(tile, stride, ...). A row has `stride` vectors, and the registers hold `tile` of them. */
#define WITH_TILES(BODY, ...)                                                                     \
  const int64_t stride = width / LANES;                                                           \
  FLUSH_DENORMALS;                                                                                \
  if (stride == 8 / LANES) BODY(8 / LANES, 8 / LANES, __VA_ARGS__);                               \
  else if (stride == 16 / LANES) BODY(16 / LANES, 16 / LANES, __VA_ARGS__);                       \
  else BODY(8 / LANES, stride, __VA_ARGS__);                                                      \
  KEEP_DENORMALS
#define EACH_TILE(first) for (int64_t first = 0; first < stride; first += tile)
#define EACH(i, count) UNROLL for (int i = 0; i < count; i++)

/* out = weight b + matrix x, row by row, for a CSR matrix; a null b is left out. If x is out, this
   is a sweep of Gauss and Seidel. With step -1, rows and their entries are taken from the last. */
INLINE void pass_tiles(const int tile, const int64_t stride, const int step, int64_t rows,
                       const int64_t *start, const int32_t *column, const double *value,
                       const double *weight, const vec *b, const vec *x, vec *out) {
  for (int64_t i = step > 0 ? 0 : rows - 1; 0 <= i && i < rows; i += step) EACH_TILE(first) {
    vec sum[8] = {0};
    if (b) EACH(s, tile) sum[s] = weight[i] * b[i * stride + first + s];
    const int64_t end = step > 0 ? start[i + 1] : start[i] - 1;
    for (int64_t p = step > 0 ? start[i] : start[i + 1] - 1; p != end; p += step)
      EACH(s, tile) sum[s] += value[p] * x[column[p] * stride + first + s];
    EACH(s, tile) out[i * stride + first + s] = sum[s];
  }
}

void pass_forward(int64_t width, int64_t rows, const int64_t *start, const int32_t *column,
                  const double *value, const double *weight, const vec *b, const vec *x, vec *out) {
  WITH_TILES(pass_tiles, 1, rows, start, column, value, weight, b, x, out);
}

void pass_backward(int64_t width, int64_t rows, const int64_t *start, const int32_t *column,
                   const double *value, const double *weight, const vec *b, const vec *x, vec *out) {
  WITH_TILES(pass_tiles, -1, rows, start, column, value, weight, b, x, out);
}

/* out += the transpose of the second matrix, times the first, times x. The product in between, a
   residual, never goes to memory. */
INLINE void restrict_tiles(const int tile, const int64_t stride, int64_t rows, const int64_t *start,
                           const int32_t *column, const double *value, const int64_t *up_start,
                           const int32_t *up_column, const double *up_value, const vec *x,
                           vec *out) {
  for (int64_t i = 0; i < rows; i++) EACH_TILE(first) {
    vec sum[8] = {0};
    for (int64_t p = start[i], end = start[i + 1]; p < end; p++)
      EACH(s, tile) sum[s] += value[p] * x[column[p] * stride + first + s];
    for (int64_t p = up_start[i], end = up_start[i + 1]; p < end; p++) {
      vec *target = out + up_column[p] * stride + first;
      const double share = up_value[p];
      EACH(s, tile) target[s] += share * sum[s];
    }
  }
}

void restrict_product(int64_t width, int64_t rows, const int64_t *start, const int32_t *column,
                      const double *value, const int64_t *up_start, const int32_t *up_column,
                      const double *up_value, const vec *x, vec *out) {
  WITH_TILES(restrict_tiles, rows, start, column, value, up_start, up_column, up_value, x, out);
}

/* out[t] = the sum over the rows of x[t] y. */
INLINE void dots_tiles(const int tile, const int64_t stride, int64_t rows, int64_t terms,
                       const vec *const *x, const vec *y, vec *out) {
  enum { RUN = 32 }; /* rows of y that stay in the nearest cache for all the terms */
  for (int64_t s = 0; s < terms * stride; s++) out[s] = (vec){0};
  for (int64_t top = 0; top < rows; top += RUN)
    for (int64_t t = 0; t < terms; t++) EACH_TILE(first) {
      vec sum[8] = {0};
      for (int64_t i = top; i < top + RUN && i < rows; i++)
        EACH(s, tile) sum[s] += x[t][i * stride + first + s] * y[i * stride + first + s];
      EACH(s, tile) out[t * stride + first + s] += sum[s];
    }
}

void dots(int64_t width, int64_t rows, int64_t terms, const vec *const *x, const vec *y, vec *out) {
  WITH_TILES(dots_tiles, rows, terms, x, y, out);
}

/* out = the sum of factor[t] x[t], with a factor for each sample. It may be one of them. */
INLINE void mix_tiles(const int tile, const int64_t stride, int64_t rows, int64_t terms,
                      const vec *const *x, const vec *factor, vec *out) {
  for (int64_t i = 0; i < rows; i++) EACH_TILE(first) {
    vec sum[8] = {0};
    for (int64_t t = 0; t < terms; t++) {
      const vec *row = x[t] + i * stride + first;
      EACH(s, tile) sum[s] += factor[t * stride + first + s] * row[s];
    }
    EACH(s, tile) out[i * stride + first + s] = sum[s];
  }
}

void mix(int64_t width, int64_t rows, int64_t terms, const vec *const *x, const vec *factor,
         vec *out) {
  WITH_TILES(mix_tiles, rows, terms, x, factor, out);
}

/* The functions below reach `rows` rows of a caller's block, whose numbers are in `row`. */

/* Each sample's largest magnitude, which is infinite if it has a NaN. */
void largest(int64_t width, int64_t rows, const int32_t *row, const double *restrict block,
             double *restrict out) {
  for (int64_t s = 0; s < width; s++) out[s] = 0;
  for (int64_t i = 0; i < rows; i++)
    for (int64_t s = 0; s < width; s++) {
      const double entry = block[row[i] * width + s], size = entry == entry ? fabs(entry) : INFINITY;
      out[s] = size > out[s] ? size : out[s];
    }
}

/* Copy `count` samples from `first` on to a narrower block, each over its scale. Where that is 0,
   so is the sample. */
void take(int64_t width, int64_t rows, const int32_t *row, const double *restrict block,
          int64_t narrow, double *restrict part, const double *restrict scale, int64_t first,
          int64_t count) {
  for (int64_t i = 0; i < rows; i++)
    for (int64_t s = 0; s < count; s++) {
      const double entry = block[row[i] * width + first + s] / scale[first + s];
      part[i * narrow + s] = scale[first + s] > 0 ? entry : 0;
    }
  for (int64_t i = 0; count < narrow && i < rows; i++)
    for (int64_t s = count; s < narrow; s++) part[i * narrow + s] = 0;
}

/* The way back. */
void put(int64_t width, int64_t rows, const int32_t *row, double *restrict block, int64_t narrow,
         const double *restrict part, const double *restrict scale, int64_t first, int64_t count) {
  for (int64_t i = 0; i < rows; i++)
    for (int64_t s = 0; s < count; s++)
      block[row[i] * width + first + s] = scale[first + s] * part[i * narrow + s];
}

/* Overwrite a CSR matrix with its incomplete factors, leaving out L's unit diagonal. Its rows are
   sorted, and hold their diagonals. `slot` is scratch space, all -1. */
void eliminate_in_place(int64_t rows, const int64_t *start, const int32_t *column, double *value,
                        int64_t *slot) {
  for (int64_t i = 0; i < rows; i++) {
    for (int64_t p = start[i]; p < start[i + 1]; p++) slot[column[p]] = p;
    for (int64_t p = start[i]; column[p] < i; p++) {
      int64_t pivot = start[column[p] + 1] - 1;
      while (column[pivot] > column[p]) pivot--;
      value[p] /= value[pivot];
      for (int64_t q = pivot + 1; q < start[column[p] + 1]; q++)
        if (slot[column[q]] >= start[i]) value[slot[column[q]]] -= value[p] * value[q];
    }
  }
}
