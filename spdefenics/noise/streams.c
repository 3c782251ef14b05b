/* Standard normals as a pure function of (key, sample, step, index): Philox4x32-10 (Salmon, Moraes,
   Dror and Shaw, 2011) and the Box-Muller transform, vectorised across samples. The logarithm and
   the sine are series, so the numbers do not depend on the system's mathematics library. */

typedef uint64_t words __attribute__((vector_size(8 * LANES), may_alias, aligned(8)));

/* Each step below is taken for `tile` vectors side by side, since it must wait for the one before. */
#define EACH(t) UNROLL for (int t = 0; t < tile; t++)

#if LANES == 8
#include <immintrin.h>
#define PRODUCT(a, b) (words) _mm512_mul_epu32((__m512i)(a), _mm512_set1_epi64(b))
#elif LANES == 4 && defined(__AVX2__)
#include <immintrin.h>
#define PRODUCT(a, b) (words) _mm256_mul_epu32((__m256i)(a), _mm256_set1_epi64x(b))
#else
#define PRODUCT(a, b) (((a) & 0xFFFFFFFF) * (b))
#endif

/* One 32-bit word in each lane; the upper halves hold rubbish until the end. */
INLINE void philox(const int tile, uint64_t pair, uint64_t step, words sample, const words (*key)[2],
                   words *first, words *second) {
  const words zero = {0};
  words c0[2], c1[2], c2[2], c3[2];
  EACH(t) c0[t] = zero + pair, c1[t] = zero + step, c2[t] = sample + t * LANES, c3[t] = c2[t] >> 32;
  UNROLL for (int round = 0; round < 10; round++) EACH(t) {
    const words p0 = PRODUCT(c0[t], 0xD2511F53), p1 = PRODUCT(c2[t], 0xCD9E8D57);
    c0[t] = p1 >> 32 ^ c1[t] ^ key[round][0], c1[t] = p1;
    c2[t] = p0 >> 32 ^ c3[t] ^ key[round][1], c3[t] = p0;
  }
  EACH(t) first[t] = c0[t] << 32 | (c1[t] & 0xFFFFFFFF), second[t] = c2[t] << 32 | (c3[t] & 0xFFFFFFFF);
}

/* The top 52 bits as a number strictly between 0 and 1. */
INLINE vec uniform(words bits) { return (vec)(bits >> 12 | as_bits(1.0)) - (1 - 0x1p-53); }

/* Turn bits into scale √(-2 log u). There log u = e log 2 + 2 atanh((m - 1)/(m + 1)), with
   u = m 2^e and m within a factor √2 of 1. */
INLINE void radii(const int tile, double scale, vec *x) {
  vec e[4], s[4], series[4];
  EACH(t) {
    const words u = (words)uniform((words)x[t]);
    const words exponent = (u + (as_bits(1.0) - as_bits(M_SQRT1_2))) >> 52;
    const vec m = (vec)(u - ((exponent - 1023) << 52));
    e[t] = (vec)(exponent | as_bits(0x1p52)) - (0x1p52 + 1023);
    s[t] = (m - 1) / (m + 1), series[t] = (vec){0} + 2.0 / 19;
  }
  UNROLL for (int n = 17; n >= 1; n -= 2) EACH(t) series[t] = series[t] * (s[t] * s[t]) + 2.0 / n;
  EACH(t) {
    vec root = -2 * (s[t] * series[t] + e[t] * M_LN2);
    UNROLL for (int lane = 0; lane < LANES; lane++) root[lane] = sqrt(root[lane]);
    x[t] = scale * root;
  }
}

/* The Taylor series of cos x (first = 0) or sin(x)/x (first = 1), for |x| <= π/4. */
INLINE void taylor(const int tile, const vec *x, const int first, vec *sum) {
  double term[9] = {1};
  UNROLL for (int n = 1; n < 9; n++) term[n] = -term[n - 1] / ((2 * n + first) * (2 * n + first - 1));
  EACH(t) sum[t] = (vec){0} + term[8];
  UNROLL for (int n = 7; n >= 0; n--) EACH(t) sum[t] = sum[t] * (x[t] * x[t]) + term[n];
}

/* Turn radii x by the angles that the bits y give. The two lowest choose the quarter of the circle. */
INLINE void turn(const int tile, vec *x, vec *y) {
  vec angle[4], cosine[4], sine[4];
  EACH(t) angle[t] = M_PI_2 * (uniform((words)y[t]) - 0.5);
  taylor(tile, angle, 0, cosine), taylor(tile, angle, 1, sine);
  EACH(t) {
    const words bits = (words)y[t], c = (words)cosine[t], s = (words)(angle[t] * sine[t]);
    const words swap = (c ^ s) & (words)((bits & 2) == 2);
    const vec radius = (vec)((words)x[t] ^ bits << 63);
    x[t] = radius * (vec)(c ^ swap), y[t] = radius * (vec)(s ^ swap);
  }
}

INLINE void draw_tiles(const int tile, int64_t stride, int64_t pairs, const int64_t *index,
                       const words (*key)[2], words sample, uint64_t step, double scale, vec *out) {
  /* Short loops over a batch that stays in the cache keep more independent work in flight. */
  for (int64_t batch = 0; batch < pairs; batch += 8) {
#define EACH_PAIR(by)                                                                             \
  for (int64_t pair = batch; pair < batch + 8 && pair < pairs; pair++)                            \
    for (int64_t s = 0, x = 2 * pair * stride, y = x + stride; s < stride; s += by)
    const int few = tile < 2 ? tile : 2; /* as many as there are registers for */
    EACH_PAIR(few)
      philox(few, index[pair], step, sample + (uint64_t)s * LANES, key, (words *)out + x + s,
             (words *)out + y + s);
    EACH_PAIR(tile) radii(tile, scale, out + x + s);
    EACH_PAIR(tile) turn(tile, out + x + s, out + y + s);
  }
}

/* Fill out[2 pairs][width] with normals of the given scale. `index` says which pairs of the stream
   they are, and `where` is (first sample, step). */
void draw(int64_t width, int64_t pairs, const int64_t *index, const uint32_t *key,
          const int64_t *where, const double *scale, vec *out) {
  words sample, keys[10][2];
  for (int s = 0; s < LANES; s++) sample[s] = where[0] + s;
  for (uint64_t round = 0; round < 10; round++) {
    keys[round][0] = (words){0} + (key[0] + round * 0x9E3779B9);
    keys[round][1] = (words){0} + (key[1] + round * 0xBB67AE85);
  }
  const int64_t stride = width / LANES;
  if (stride % 4 == 0) draw_tiles(4, stride, pairs, index, keys, sample, where[1], *scale, out);
  else if (stride % 2 == 0) draw_tiles(2, stride, pairs, index, keys, sample, where[1], *scale, out);
  else draw_tiles(1, stride, pairs, index, keys, sample, where[1], *scale, out);
}
