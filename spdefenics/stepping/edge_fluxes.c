/* Algebraic flux correction: diffusion along the edges, less what a limiter can give back.

   A block has `width` samples. One that all samples share is 8 wide, and is read by AT. */
#define ROW(x, row) (*(vec *)((x) + (int64_t)(row) * width + s))
#define AT(x, wide, row) (*(const vec *)((x) + (int64_t)(row) * (wide) + ((wide) > 8 ? s : s & 7)))
#define SAMPLES for (int64_t s = 0; s < width; s += LANES)
#define AXES UNROLL for (int a = 0; a < DIM; a++)

typedef int64_t mask __attribute__((vector_size(8 * LANES)));
static const vec zero;
enum { LINEAR, NONLINEAR, WAVES }; /* for waves, c is minus the diffusion that they need */

INLINE vec pick(mask which, vec yes, vec no) {
  return (vec)((which & (mask)yes) | (~which & (mask)no));
}
INLINE vec most(vec x, vec y) { return pick(x > y, x, y); }
INLINE vec least(vec x, vec y) { return pick(x < y, x, y); }
INLINE vec size(vec x) { return most(x, -x); }

/* Add up, at each node and along each axis, the flow and the diffusion. */
void weigh(int64_t width, int64_t nodes, int64_t edges, const int32_t *ends, const double *vectors,
           const double *c, int64_t c_wide, const double *k, int64_t k_wide, double *sums) {
  memset(sums, 0, nodes * 2 * DIM * width * sizeof(double));
  for (int64_t e = 0; e < edges; e++, ends += 4, vectors += DIM) SAMPLES {
    const vec flow = (AT(c, c_wide, ends[2]) - AT(c, c_wide, ends[3])) / 2;
    const vec diffusion = -(AT(k, k_wide, ends[2]) + AT(k, k_wide, ends[3])) / 2;
    UNROLL for (int end = 0; end < 2; end++) AXES {
      ROW(sums, 2 * (DIM * ends[end] + a)) += flow * vectors[a];
      ROW(sums, 2 * (DIM * ends[end] + a) + 1) += diffusion * (vectors[a] * vectors[a]);
    }
  }
}

/* Find each edge's artificial diffusion d, and the two couplings of the scheme that has it. Add up
   in `rates` what flows through each node.

   An edge gets none unless its ends' Péclet number is near 1, or its own is, by their mean diffusion.
   Otherwise each right or obtuse angle would call for it. */
void upwind(int64_t width, int64_t nodes, int64_t edges, const int32_t *ends, const double *spacing,
            const int32_t *diagonal, const double *per_edge,
            const double *c, int64_t c_wide, const double *k, int64_t k_wide, int64_t kind,
            const double *sums, double *peclet, double *couplings, double *rates) {
  for (int64_t i = 0; i < nodes; i++) SAMPLES {
    vec rounding = zero + 1e-290, largest = zero;
    AXES rounding += 1e-9 * size(ROW(sums, 2 * (DIM * i + a) + 1));
    AXES largest = most(size(ROW(sums, 2 * (DIM * i + a))) * spacing[DIM * i + a] /
                            most(ROW(sums, 2 * (DIM * i + a) + 1), rounding), largest);
    ROW(peclet, i) = least(largest, zero + 1), ROW(rates, i) = zero;
  }
  for (int64_t e = 0; e < edges; e++, ends += 4) SAMPLES {
    vec ij = AT(c, c_wide, ends[2]), ji = AT(c, c_wide, ends[3]);
    const vec flow = size(ij - ji), against = most(ij, ji);
    if (kind == NONLINEAR) { /* allow for any speed between those of the two ends */
      const vec spread = size(ij + ji), forward = most(ij, -ji);
      ji = most(ji, -ij) + spread, ij = forward + spread;
    }
    ij += AT(k, k_wide, ends[2]), ji += AT(k, k_wide, ends[3]);
    vec usual = zero + 1e-290;
    UNROLL for (int end = 0; end < 2; end++)
      usual += AT(k, k_wide, diagonal[ends[end]]) * (per_edge[ends[end]] / 2);
    const vec pe = most(ROW(peclet, ends[0]), ROW(peclet, ends[1]));
    const vec share = most(4 * most(pe, least(against / usual, zero + 1)) - 3, zero);
    const vec d = share * most(most(ij, ji), zero);
    const vec to_i = most(d - ij, zero), to_j = most(d - ji, zero);
    ROW(couplings, 3 * e) = d, ROW(couplings, 3 * e + 1) = to_i, ROW(couplings, 3 * e + 2) = to_j;
    const vec rate = pick(d > 0, most(most(to_i, to_j), 2 * d), pe * flow);
    ROW(rates, ends[0]) += rate, ROW(rates, ends[1]) += rate;
  }
}

/* Find the range of u round each node, and its gradient and bend. */
void look_around(int64_t width, int64_t nodes, const int32_t *start, const int32_t *column,
                 const double *weights, const double *u, double *low, double *high, double *shape) {
  FLUSH_DENORMALS;
  for (int64_t i = 0; i < nodes; i++) SAMPLES {
    const vec own = ROW(u, i);
    vec below = own, above = own, sums[DIM + 1] = {0};
    for (int64_t p = start[i]; p < start[i + 1]; p++) {
      const vec other = ROW(u, column[p]);
      below = least(other, below), above = most(other, above);
      UNROLL for (int a = 0; a <= DIM; a++) sums[a] += weights[(DIM + 1) * p + a] * (other - own);
    }
    ROW(low, i) = below, ROW(high, i) = above;
    UNROLL for (int a = 0; a <= DIM; a++) ROW(shape, (DIM + 1) * i + a) = sums[a];
  }
  KEEP_DENORMALS;
}

/* Widen those ranges at a smooth extremum, on a wall by the slope, and by any `slack`, but not
   beyond the sample's whole `range`, except by `loose` times the bend. */
void widen(int64_t width, int64_t nodes, const int32_t *start, const int32_t *column,
           const double *beyond, const double *shape, const double *slack, const double *range,
           const double *loose, double *low, double *high) {
  FLUSH_DENORMALS;
  for (int64_t i = 0; i < nodes; i++) SAMPLES {
    vec valley = ROW(shape, (DIM + 1) * i + DIM), ridge = valley, more = slack ? ROW(slack, i) : zero;
    for (int64_t p = start[i]; p < start[i + 1]; p++) {
      const vec bend = ROW(shape, (DIM + 1) * column[p] + DIM);
      valley = least(bend, valley), ridge = most(bend, ridge);
    }
    AXES more += beyond[DIM * i + a] * size(ROW(shape, (DIM + 1) * i + a));
    const vec below = ROW(low, i), above = ROW(high, i);
    valley = most(valley, zero), ridge = least(ridge, zero);
    ROW(low, i) = least(below, most(below - more - valley, ROW(range, 0))) - loose[i] * valley;
    ROW(high, i) = most(above, least(above + more - ridge, ROW(range, 1))) - loose[i] * ridge;
  }
  KEEP_DENORMALS;
}

/* Add the fluxes, times each sample's factor. The antidiffusion aims at a scheme of third order,
   and is cut where an edge would draw one of its ends out of that node's range. */
void exchange(int64_t width, int64_t edges, const int32_t *ends, const double *vectors,
              const double *couplings, int64_t wide, const double *u, const double *low,
              const double *high, const double *shape, const double *options, double *out) {
  const double factor = options[0], bias = options[1], room = options[2];
  const double both_ways = 2 * room * options[3];
  FLUSH_DENORMALS;
  for (int64_t e = 0; e < edges; e++, ends += 4, vectors += DIM) SAMPLES {
    const int64_t i = ends[0], j = ends[1];
    const vec d = AT(couplings, wide, 3 * e);
    const vec to_i = room * AT(couplings, wide, 3 * e + 1);
    const vec to_j = room * AT(couplings, wide, 3 * e + 2);
    const vec ui = ROW(u, i), uj = ROW(u, j), rise = uj - ui, w = most(most(to_i, to_j), both_ways * d);
    vec at_i = zero, at_j = zero;
    AXES at_i += vectors[a] * ROW(shape, (DIM + 1) * i + a);
    AXES at_j += vectors[a] * ROW(shape, (DIM + 1) * j + a);
    const vec slopes = at_i + at_j + bias * pick(to_i < to_j, at_i - at_j, at_j - at_i);
    const vec up = least(w * (ROW(high, i) - ui) - to_i * rise, w * (uj - ROW(low, j)) - to_j * rise);
    const vec down = most(w * (ROW(low, i) - ui) - to_i * rise, w * (uj - ROW(high, j)) - to_j * rise);
    const vec back = most(least(-d * (rise + slopes) * (1. / 3), most(up, zero)), least(down, zero));
    const vec flux = factor * (d * rise + back);
    ROW(out, i) += flux, ROW(out, j) -= flux;
  }
  KEEP_DENORMALS;
}
