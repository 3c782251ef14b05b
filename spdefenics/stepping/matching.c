/* Variables with a normal one's mean and variance, which stay within bounds. */

#define REACH 7 /* standard deviations, which a normal exceeds once in 10¹² draws */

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

/* A row of such variables in [0, gap]: by Andersen's quadratic rule, unless they are too skewed. */
INLINE void draw(int64_t width, const double *mean, const double *sd, const double *z,
                 const double *gap, double *restrict out) {
  int64_t unusual[width], any = 0;
  for (int64_t s = 0; s < width; s++) {
    /* This form is accurate for a tiny variance. */
    const double ratio = sd[s] / mean[s], half = 0.5 * ratio * ratio, square = sqrt(1 - half);
    const double root = sqrt(square) + sqrt(half / (1 + square)) * z[s];
    const double distance = mean[s] * root * root;
    const int64_t kind = mean[s] + (6 + 8 * ratio) * sd[s] > gap[s] ? 2 : half > 0.75 ? 1 : 0;
    unusual[s] = (sd[s] > 0) & (mean[s] > 0) ? kind : 0, any |= unusual[s];
    out[s] = distance > gap[s] ? gap[s] : distance;
  }
  if (any)
    for (int64_t s = 0; s < width; s++)
      if (unusual[s]) out[s] = skewed(mean[s], sd[s] * sd[s], z[s], gap[s], unusual[s] == 2);
}

/* Replace each u + kick by a variable with the same mean and variance that keeps the bounds.
   `kick` is normal with the standard deviation |spread|; both are yet to be scaled by row. */
void matched_kick(int64_t width, int64_t rows, const double *bound, const double *scale,
                  const double *restrict kick, const double *restrict spread, double *restrict u) {
  const double lower = bound[0], upper = bound[1];
  width &= -8;
  double mean[width], sd[width], z[width], gap[width], distance[width], edge[width], side[width];
  for (int64_t row = 0; row < rows; row++, u += width, kick += width, spread += width) {
    for (int64_t s = 0; s < width; s++) {
      const bool low = u[s] - lower <= upper - u[s];
      edge[s] = low ? lower : upper, side[s] = low ? 1 : -1, gap[s] = upper - lower;
      mean[s] = side[s] * (u[s] - edge[s]), sd[s] = fabs(scale[row] * spread[s]);
      z[s] = side[s] * scale[row] * kick[s] / sd[s];
    }
    draw(width, mean, sd, z, gap, distance);
    for (int64_t s = 0; s < width; s++) {
      const bool still = (sd[s] == 0) | (mean[s] <= 0);
      const double kicked = still ? u[s] + 0 * kick[s] : edge[s] + side[s] * distance[s];
      u[s] = kicked < lower ? lower : kicked > upper ? upper : kicked;
    }
  }
}

/* The distance to a bound that a step's reaction leaves by the trapezoidal rule, given its changes
   at the old value and at the bound. With no inflow there, a little more outweighs the scheme's
   own error, so that a node that is emptied keeps nothing. */
INLINE double room(double distance, double change, double inflow) {
  const double share = 0.5 * fabs(change) / distance;
  const double more = inflow > 0 ? 0.5 * inflow : (share < 0.05 ? share : 0.05) * fabs(change);
  const double left = distance + 0.5 * change + (more < INFINITY ? more : 0);
  return distance < 0 ? INFINITY : left > 0.25 * distance ? left : 0.25 * distance;
}

/* How many standard deviations one noise may fall and rise before an unknown meets its bounds.
   `g` is that noise's load in a unit of time, and `all` the sum of the sizes of all noises' loads,
   which share the room. */
void allowance(int64_t width, int64_t rows, int64_t is_first, const double *step,
               const double *bound, const double *mass, const double *restrict u,
               const double *reaction, const double *at_lower, const double *at_upper,
               const double *restrict g, const double *restrict all, double *restrict fall,
               double *restrict rise) {
  /* Widened by a few roundings, or else a node could stop just short of a bound. */
  const double lower = bound[0] - 4e-15 * fabs(bound[0]), upper = bound[1] + 4e-15 * fabs(bound[1]);
  const double k = *step;
  width &= -8;
  for (int64_t row = 0; row < rows; row++) {
    const double m = mass[row], rate = m > 0 ? k / m : 0, unit = m / sqrt(k);
    for (int64_t i = row * width; i < (row + 1) * width; i++) {
      const double change = rate * reaction[i], scale = unit / fabs(all[i]);
      const double down = scale * room(u[i] - lower, change, rate * at_lower[i]);
      const double up = scale * room(upper - u[i], -change, -rate * at_upper[i]);
      const bool is_felt = (g[i] != 0) & (m > 0);
      const double a = is_felt ? (g[i] > 0 ? down : up) : INFINITY;
      const double b = is_felt ? (g[i] > 0 ? up : down) : INFINITY;
      fall[i] = is_first | (a < fall[i]) ? a : fall[i];
      rise[i] = is_first | (b < rise[i]) ? b : rise[i];
    }
  }
}

/* Replace the increments that could pass their allowance. `spread` is that of a unit of time.
   Mark their nodes as near, and also those with no allowance, which lie on a bound or beyond. */
void match(int64_t width, int64_t rows, const double *k, const double *spread,
           const double *restrict fall, const double *restrict rise, double *restrict dW,
           uint8_t *restrict is_near) {
  width &= -8;
  double mean[width], sd[width], z[width], gap[width], side[width], distance[width];
  for (int64_t row = 0; row < rows; row++, fall += width, rise += width, dW += width) {
    const double unit = sqrt(*k) * spread[row], inverse = 1 / unit;
    int64_t any = 0;
    for (int64_t s = 0; s < width; s++) {
      const double a = fall[s], b = rise[s], near = a <= b ? a : b;
      /* Overshoot a little, so that no rounding or remnant outlives an extinction. */
      mean[s] = near * (near < 1e-5 ? 2 : 1 + 1e-13), gap[s] = a + b, side[s] = a <= b ? 1 : -1;
      sd[s] = (near > 0) & (near < REACH) ? 1 : 0, any |= sd[s] > 0 ? 1 : 0;
      z[s] = side[s] * dW[s] * inverse;
    }
    for (int64_t s = 0; s < width; s++)
      is_near[row * width + s] |= (mean[s] < REACH) | (mean[s] == INFINITY);
    if (!any || !(unit > 0)) continue;
    draw(width, mean, sd, z, gap, distance);
    for (int64_t s = 0; s < width; s++)
      dW[s] = sd[s] > 0 ? unit * side[s] * (distance[s] - mean[s]) : dW[s];
  }
}
