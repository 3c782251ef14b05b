/* Steps that keep a block between `bound[0]` and `bound[1]`, either of which may be infinite. */

INLINE double above(double z) { return 0.5 * erfc(z * M_SQRT1_2); }

/* A variable in [0, width] with the given mean, at most half the width, and variance. It rises
   with the standard normal z. This is Andersen's exponential rule, or else two points. */
static double skewed(double mean, double variance, double z, double width, bool narrow) {
  const double ratio = variance / (mean * mean);
  if (narrow) {
    if (ratio <= 1) return mean + copysign(sqrt(variance), z);
    const double high = fmin(mean + variance / mean, width);
    return above(z) * high < mean ? high : 0;
  }
  const double survives = 2 / (ratio + 1), tail = above(z);
  return tail < survives ? fmin(log(survives / tail) * mean / survives, width) : 0;
}

/* Replace each u + kick by a variable with the same mean and variance that keeps the bounds.
   `kick` is normal with the standard deviation |spread|; both are yet to be scaled by row. */
void matched_kick(int64_t width, int64_t rows, const double *bound, const double *scale,
                  const double *restrict all_kicks, const double *restrict all_spreads,
                  double *restrict all_u) {
  const double lower = bound[0], upper = bound[1], gap = upper - lower;
  for (int64_t first = 0; first < rows * width; first += 8) {
    const double *kick = all_kicks + first, *spread = all_spreads + first;
    const double factor = scale[first / width];
    double *u = all_u + first, mean[8], variance[8], z[8], distance[8], edge[8], side[8];
    int64_t unusual[8], any = 0;
    for (int s = 0; s < 8; s++) {
      const bool low = u[s] - lower <= upper - u[s];
      const double sd = fabs(factor * spread[s]);
      edge[s] = low ? lower : upper, side[s] = low ? 1 : -1;
      mean[s] = side[s] * (u[s] - edge[s]), variance[s] = sd * sd;
      z[s] = side[s] * factor * kick[s] / sd;
      /* Andersen's quadratic rule, in a form that is accurate for a tiny variance. */
      const double half = 0.5 * (sd / mean[s]) * (sd / mean[s]), square = sqrt(1 - half);
      const double root = sqrt(square) + sqrt(half / (1 + square)) * z[s];
      distance[s] = mean[s] * root * root;
      const bool still = (sd == 0) | (mean[s] <= 0);
      const bool narrow = mean[s] + 6 * sd + 8 * variance[s] / mean[s] > gap;
      unusual[s] = !still * (narrow ? 2 : half > 0.75), any |= unusual[s];
      u[s] = still ? u[s] + 0 * kick[s] : edge[s] + side[s] * (distance[s] > gap ? gap : distance[s]);
    }
    if (any)
      for (int s = 0; s < 8; s++)
        if (unusual[s])
          u[s] = edge[s] + side[s] * skewed(mean[s], variance[s], z[s], gap, unusual[s] == 2);
    for (int s = 0; s < 8; s++) u[s] = u[s] < lower ? lower : u[s] > upper ? upper : u[s];
  }
}

/* Clip u. For each sample, out[0] is the mass that this adds and out[1] the largest change. */
void clip(int64_t width, int64_t rows, const double *bound, const double *mass, double *restrict u,
          double *restrict out) {
  const double lower = bound[0], upper = bound[1];
  width &= -8;
  memset(out, 0, 16 * width);
  for (int64_t i = 0; i < rows; i++, u += width)
    for (int64_t s = 0; s < width; s++) {
      const double kept = u[s] < lower ? lower : u[s] > upper ? upper : u[s], change = kept - u[s];
      out[s] += mass[i] * change;
      out[width + s] = fabs(change) > out[width + s] ? fabs(change) : out[width + s];
      u[s] = kept;
    }
}
