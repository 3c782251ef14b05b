/* What the guard must know of a step, in one pass over an unknown's rows. `out` gets seven rows,
   `stride` apart, of each sample's largest: |new − guess|, which is NaN if any value is not finite;
   |new − old|; |new|; −old; old; −new; new. */
void extremes(int64_t width, int64_t rows, const double *old, const double *guess,
              const double *new, int64_t stride, double *out) {
  enum { KINDS = 7, RUN = 8 };
  for (int64_t first = 0; first < width; first += RUN) {
    double most[KINDS][RUN], health[RUN] = {0};
    for (int kind = 0; kind < KINDS; kind++)
      for (int s = 0; s < RUN; s++) most[kind][s] = -INFINITY;
    for (int64_t i = first; i < rows * width; i += width)
      _Pragma("GCC unroll 1") for (int s = 0; s < RUN; s++) {
        const double a = old[i + s], b = new[i + s], gap = b - guess[i + s];
        const double values[KINDS] = {fabs(gap), fabs(b - a), fabs(b), -a, a, -b, b};
        UNROLL for (int kind = 0; kind < KINDS; kind++)
          most[kind][s] = most[kind][s] > values[kind] ? most[kind][s] : values[kind];
        health[s] += 0 * gap;
      }
    for (int kind = 0; kind < KINDS; kind++)
      for (int s = 0; s < RUN; s++) out[kind * stride + first + s] = most[kind][s] + health[s];
  }
}
