/* Sparse L D U' without pivoting, for matrices that share a pattern and change often.

   With SHARED defined, one matrix serves all samples. Otherwise each has its own, and one `entry`
   holds that of several. A panel is up to four columns with one list of rows, which begins with
   those columns themselves. Its values are held row by row. */
#ifdef SHARED
typedef double entry;
enum { PER_ENTRY = 1 };
#define OF_SAMPLES(values, s, apart) (values)
#else
typedef vec entry;
enum { PER_ENTRY = LANES };
#define OF_SAMPLES(values, s, apart) ((values) + (s) * (apart))
#endif

enum { TILE = 8 / LANES }; /* vectors in a cache line */
#define EACH(i, count) UNROLL for (int i = 0; i < count; i++)
#define WITH_COLUMNS(count, BODY, ...)                                                            \
  switch (count) {                                                                                \
  case 1: BODY(1, __VA_ARGS__); break;                                                            \
  case 2: BODY(2, __VA_ARGS__); break;                                                            \
  case 3: BODY(3, __VA_ARGS__); break;                                                            \
  default: BODY(4, __VA_ARGS__);                                                                  \
  }

typedef struct { int64_t column, row, value, load, update; } Panel; /* where its lists begin */
typedef struct { int32_t to, lower, upper; } Load; /* a value, and its two entries of the matrix */
/* `count` rows of an earlier panel, from its row `first`, that are columns of this one. A `chain`
   of several full panels, one after the other, has those rows and all later ones in common. */
typedef struct { int32_t panel, first, count, chain; } Update;
enum { LONGEST_CHAIN = 16 };

/* Take an earlier panel's product from `count` columns of `target`. `left`, `right` and `row` begin
   at the first of those columns. */
INLINE void subtract_from(const int columns, const int count, int64_t rows, const int32_t *row,
                          const entry *left, const entry *right, const entry *pivot,
                          const int32_t *slot, entry *target) {
  entry scaled[2][4], *into[2];
  EACH(c, count) EACH(j, columns) scaled[c][j] = right[c * columns + j] * pivot[j];
  EACH(c, count) into[c] = target + row[c];
  for (int64_t r = 0; r < rows; r++) {
    const int64_t at = slot[row[r]];
    entry sum[2];
    EACH(c, count) sum[c] = into[c][at];
    EACH(j, columns) EACH(c, count) sum[c] -= left[r * columns + j] * scaled[c][j];
    EACH(c, count) into[c][at] = sum[c];
  }
}

INLINE void subtract(const int columns, int64_t count, int64_t rows, const int32_t *row,
                     const entry *left, const entry *right, const entry *pivot,
                     const int32_t *slot, entry *target) {
  for (; count > 1; count -= 2, rows -= 2, row += 2, left += 2 * columns, right += 2 * columns)
    subtract_from(columns, 2, rows, row, left, right, pivot, slot, target);
  if (count) subtract_from(columns, 1, rows, row, left, right, pivot, slot, target);
}

/* The same for a chain, whose whole product with a tile of the target stays in registers. */
INLINE void subtract_chain(const int count, const Update *by, const Panel *source, int64_t rows,
                           const int32_t *row, const entry *left, const entry *right,
                           const entry *pivot, const int32_t *slot, entry *target) {
  enum { HEIGHT = 3 };
  entry scaled[LONGEST_CHAIN][4][4];
  const entry *from[LONGEST_CHAIN];
  for (int64_t q = 0; q < by->chain; q++) {
    const int64_t at = source[q].value + 4 * (by->first - 4 * q);
    from[q] = left + at;
    EACH(j, 4) EACH(c, count) scaled[q][j][c] = right[at + 4 * c + j] * pivot[4 * q + j];
  }
  for (int64_t top = 0; top < rows; top += HEIGHT) {
    entry sum[HEIGHT][4];
    EACH(i, HEIGHT) EACH(c, count) sum[i][c] = (entry){0};
    for (int64_t q = 0; q < by->chain; q++) {
      const entry *l = from[q] + 4 * top; /* rows past the end are read, and not used */
      EACH(j, 4) {
        EACH(c, count) EACH(i, HEIGHT) sum[i][c] += l[4 * i + j] * scaled[q][j][c];
      }
    }
    EACH(i, HEIGHT) if (top + i < rows) {
      entry *into = target + slot[row[top + i]];
      EACH(c, count) into[row[c]] -= sum[i][c];
    }
  }
}

/* Eliminate a panel's own columns, and leave the inverse pivots on the diagonal. With `sum`, a pivot
   is its row's sum less the rest of that row, as in elimination.c. */
INLINE void finish(const int columns, int64_t rows, const int32_t *row, entry *lower, entry *upper,
                   entry *pivot, entry *sum) {
  entry rest[4]; /* of each pivot's row: its sum to the right of the diagonal */
  EACH(j, columns) rest[j] = (entry){0};
  if (sum)
    for (int64_t r = 1; r < rows; r++) rest[0] += upper[r * columns];
  EACH(j, columns) {
    entry d = lower[j * columns + j], total = {0}, in_row[4], in_column[4];
    if (sum) d = (total = sum[row[j]]) - rest[j];
    const entry inverse = 1 / d;
    pivot[j] = d, upper[j * columns + j] = inverse;
    EACH(c, columns) in_row[c] = upper[c * columns + j], in_column[c] = lower[c * columns + j];
    for (int64_t r = j + 1; r < rows; r++) {
      const entry l = lower[r * columns + j] *= inverse;
      EACH(c, columns) if (c > j) lower[r * columns + c] -= l * in_row[c];
      if (sum) sum[row[r]] -= l * total;
      if (upper != lower) {
        const entry u = upper[r * columns + j] *= inverse;
        EACH(c, columns) if (c > j) upper[r * columns + c] -= u * in_column[c];
      }
      if (j + 1 < columns && r > j + 1) rest[j + 1] += upper[r * columns + j + 1];
    }
  }
}

/* Factorise the matrices entries[entry][sample] of the first `count` samples. `upper` is `lower` if
   they are symmetric. `sums` are their rows' true sums, or null. */
void factorise(int64_t panels, const Panel *panel, const int32_t *row, const int32_t *order,
               const Load *load, const Update *update, int64_t width, const entry *entries,
               const entry *sums, entry *lower, entry *upper, entry *pivot, entry *sum,
               int32_t *slot, int64_t count) {
  const int64_t size = panel[panels].column, apart = panel[panels].value;
  const int64_t stride = width / PER_ENTRY;
  FLUSH_DENORMALS;
  for (int64_t s = 0; s * PER_ENTRY < count; s++, lower += apart, upper += apart, pivot += size) {
    if (sums)
      for (int64_t k = 0; k < size; k++) sum[k] = sums[order[k] * stride + s];
    for (const Panel *p = panel; p < panel + panels; p++) {
      const int64_t columns = p[1].column - p->column, rows = p[1].row - p->row;
      entry *l = lower + p->value, *u = upper + p->value;
      memset(l, 0, rows * columns * sizeof(entry));
      if (u != l) memset(u, 0, rows * columns * sizeof(entry));
      for (const Load *item = load + p->load; item < load + p[1].load; item++) {
        __builtin_prefetch(entries + item[16].lower * stride + s);
        l[item->to] = entries[item->lower * stride + s];
        if (u != l) u[item->to] = entries[item->upper * stride + s];
      }
      if (p->update < p[1].update)
        for (int64_t r = 0; r < rows; r++) slot[row[p->row + r]] = r * columns;
      for (const Update *by = update + p->update; by < update + p[1].update; by++) {
        const Panel *q = panel + by->panel;
        const int64_t depth = q[1].column - q->column, at = q->value + by->first * depth;
        const int64_t height = q[1].row - q->row - by->first;
        const int32_t *targets = row + q->row + by->first;
        for (int side = 0; side < 1 + (u != l); side++) {
          const entry *left = side ? upper : lower, *right = side ? lower : upper;
          entry *target = (side ? u : l) - p->column;
          if (by->chain > 1) {
            WITH_COLUMNS(by->count, subtract_chain, by, q, height, targets, left, right,
                         pivot + q->column, slot, target);
          } else {
            WITH_COLUMNS(depth, subtract, by->count, height, targets, left + at, right + at,
                         pivot + q->column, slot, target);
          }
        }
      }
      WITH_COLUMNS(columns, finish, rows, row + p->row, l, u, pivot + p->column, sums ? sum : 0);
    }
  }
  KEEP_DENORMALS;
}

INLINE void forward(const int columns, int64_t rows, const int32_t *row, const entry *lower,
                    int64_t apart, vec (*x)[TILE]) {
  vec known[4][TILE];
  EACH(j, columns) EACH(s, TILE) {
    known[j][s] = x[row[0] + j][s];
    EACH(i, j) known[j][s] -= OF_SAMPLES(lower, s, apart)[j * columns + i] * known[i][s];
    x[row[0] + j][s] = known[j][s];
  }
  for (int64_t r = columns; r < rows; r++) EACH(s, TILE) {
    const entry *l = OF_SAMPLES(lower, s, apart) + r * columns;
    vec sum = x[row[r]][s];
    EACH(j, columns) sum -= l[j] * known[j][s];
    x[row[r]][s] = sum;
  }
}

INLINE void backward(const int columns, int64_t rows, const int32_t *row, const entry *upper,
                     int64_t apart, vec (*x)[TILE]) {
  vec sum[4][TILE];
  EACH(j, columns) EACH(s, TILE) sum[j][s] = (vec){0};
  for (int64_t r = rows - 1; r >= columns; r--) EACH(s, TILE) {
    const entry *u = OF_SAMPLES(upper, s, apart) + r * columns;
    EACH(j, columns) sum[j][s] -= u[j] * x[row[r]][s];
  }
  UNROLL for (int j = columns - 1; j >= 0; j--) EACH(s, TILE) {
    const entry *u = OF_SAMPLES(upper, s, apart) + j * columns;
    const vec solved = x[row[0] + j][s] = sum[j][s] + u[j] * x[row[0] + j][s];
    EACH(i, j) sum[i][s] -= u[i] * solved;
  }
}

/* Solve for the first `count` samples, eight at a time in `work`. Return the first that is not
   finite, or at least `count`. */
int solve(int64_t panels, const Panel *panel, const int32_t *row, const int32_t *order,
          const entry *lower, const entry *upper, int64_t width, const vec *b, vec *x,
          vec (*work)[TILE], int64_t count) {
  const int64_t size = panel[panels].column, apart = panel[panels].value, stride = width / LANES;
  int bad = width;
  FLUSH_DENORMALS;
  for (int64_t first = 0; first * LANES < count; first += TILE) {
    const entry *l = OF_SAMPLES(lower, first, apart), *u = OF_SAMPLES(upper, first, apart);
    for (int64_t k = 0; k < size; k++) EACH(s, TILE) work[k][s] = b[order[k] * stride + first + s];
    for (const Panel *p = panel; p < panel + panels; p++)
      WITH_COLUMNS(p[1].column - p->column, forward, p[1].row - p->row, row + p->row, l + p->value,
                   apart, work);
    for (const Panel *p = panel + panels; p-- > panel;)
      WITH_COLUMNS(p[1].column - p->column, backward, p[1].row - p->row, row + p->row,
                   u + p->value, apart, work);
    vec health[TILE] = {0};
    for (int64_t k = 0; k < size; k++)
      EACH(s, TILE) health[s] += 0.0 * (x[order[k] * stride + first + s] = work[k][s]);
    for (int i = 0; i < 8; i++)
      if (health[i / LANES][i % LANES] != 0 && bad == width) bad = first * LANES + i;
  }
  KEEP_DENORMALS;
  return bad;
}

/* The entry at `place` in an array [place][sample], for the vector s of a row of `stride`. */
#define AT(values, place) OF_SAMPLES(values, s, 1)[(place) * (PER_ENTRY == 1 ? 1 : stride)]

/* out += factor[0] matrix x, on the rows listed. Given the rows' true `sums`, this takes differences
   of x, as block.c does. */
void multiply(int64_t width, int64_t rows, const int32_t *row, const int64_t *start,
              const int32_t *column, const int32_t *place, const entry *entries, const entry *sums,
              const double *factor, const vec *x, vec *out) {
  const int64_t stride = width / LANES;
  FLUSH_DENORMALS;
  for (int64_t i = 0; i < rows; i++)
    for (int64_t s = 0; s < stride; s++) {
      vec centre = {0}, sum = {0};
      if (sums) centre = x[row[i] * stride + s], sum = AT(sums, row[i]) * centre;
      for (int64_t p = start[i]; p < start[i + 1]; p++)
        sum += AT(entries, place[p]) * (x[column[p] * stride + s] - centre);
      out[row[i] * stride + s] += factor[0] * sum;
    }
  KEEP_DENORMALS;
}

/* On the bits, where a NaN is larger than any number. */
typedef int64_t bits __attribute__((vector_size(sizeof(vec))));
INLINE vec magnitude(vec x) { return (vec)((bits)x & INT64_MAX); }
INLINE vec larger(vec x, vec y) {
  const bits first = (bits)x > (bits)y;
  return (vec)(((bits)x & first) | ((bits)y & ~first));
}

void backward_error(int64_t width, int64_t rows, const int32_t *row, const int64_t *start,
                    const int32_t *column, const int32_t *place, const entry *entries,
                    const vec *b, const vec *x, vec *error) {
  const int64_t stride = width / LANES;
  vec size[stride];
  FLUSH_DENORMALS;
  for (int64_t s = 0; s < stride; s++) error[s] = size[s] = (vec){0};
  for (int64_t i = 0; i < rows; i++)
    for (int64_t s = 0; s < stride; s++) {
      vec left = b[row[i] * stride + s], total = magnitude(left);
      for (int64_t p = start[i]; p < start[i + 1]; p++) {
        const vec term = AT(entries, place[p]) * x[column[p] * stride + s];
        left -= term, total += magnitude(term);
      }
      error[s] = larger(error[s], magnitude(left)), size[s] = larger(size[s], total);
    }
  /* Near underflow, rounding is no longer relative. */
  for (int64_t s = 0; s < stride; s++) error[s] = (error[s] + 1e-17 * size[s]) / (size[s] + 1e-280);
  KEEP_DENORMALS;
}

/* out = common[row] + the sum of factor[i] x[i]. */
void add_up(int64_t width, int64_t rows, const double *common, int64_t terms, const double *factor,
            const vec *const *x, vec *out) {
  const int64_t stride = width / LANES;
  for (int64_t row = 0; row < rows; row++)
    for (int64_t at = row * stride; at < (row + 1) * stride; at++) {
      vec sum = common[row] + (vec){0};
      for (int64_t i = 0; i < terms; i++) sum += factor[i] * x[i][at];
      out[at] = sum;
    }
}
