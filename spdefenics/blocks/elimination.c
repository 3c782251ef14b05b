/* Sparse L U without pivoting, for a matrix of symmetric pattern. Column j of L and row j of U
   share one list of indices, which begins with the diagonal. */

/* Visit each column j < k of L that has an entry in row k, by walking up the elimination tree. */
#define EACH_EARLIER(j, k)                                                                        \
  for (int64_t entry = first[k]; entry < first[k + 1]; entry++)                                   \
    for (int64_t j = index[entry]; j < k && seen[j] != k && (seen[j] = k, 1); j = parent[j])

/* Find the tree, and the factors' pattern: with `row` null, only count each column into `next`.
   `seen`, and at first `parent`, are all -1. */
void find_pattern(int64_t size, const int64_t *first, const int32_t *index, int64_t *parent,
                  int64_t *seen, int64_t *next, int32_t *row) {
  for (int64_t k = 0; k < size; k++) {
    if (row) row[next[k]] = k;
    next[k]++;
    EACH_EARLIER(j, k) {
      if (parent[j] < 0) parent[j] = k;
      if (row) row[next[j]] = k;
      next[j]++;
    }
  }
}

/* pair[entry] holds A[k, i] and A[i, k]. The diagonal is never read: a pivot is its row's sum less
   the rest of that row, which subtracts no large numbers where those are negative. */
void eliminate(int64_t size, const int64_t *first, const int32_t *index, const double (*pair)[2],
               double *sum, const int64_t *parent, int64_t *seen, const int64_t *start,
               int64_t *next, const int32_t *row, double *lower, double *upper, double (*work)[2]) {
  for (int64_t k = 0; k < size; k++) {
    for (int64_t p = start[k]; p < start[k + 1]; p++) work[row[p]][0] = work[row[p]][1] = 0;
    for (int64_t p = first[k]; p < first[k + 1]; p++) memcpy(work[index[p]], pair[p], 16);
    EACH_EARLIER(j, k) {
      const int64_t mirror = ++next[j];
      sum[k] -= lower[mirror] * sum[j];
      for (int64_t p = mirror + 1; p < start[j + 1]; p++) {
        work[row[p]][0] -= lower[mirror] * upper[p];
        work[row[p]][1] -= lower[p] * upper[mirror];
      }
    }
    double pivot = sum[k];
    for (int64_t p = start[k] + 1; p < start[k + 1]; p++) pivot -= upper[p] = work[row[p]][0];
    for (int64_t p = start[k] + 1; p < start[k + 1]; p++) lower[p] = work[row[p]][1] / pivot;
    lower[start[k]] = 1, upper[start[k]] = pivot;
  }
}
