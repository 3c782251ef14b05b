/* Standard normals as a pure function of (key, sample, step, index): Philox4x32-10 (Salmon, Moraes,
   Dror and Shaw, 2011) and the Box-Muller transform, vectorised across samples. The logarithm and
   the sine are series, so the numbers do not depend on the system's mathematics library. */

/* The top 52 bits as a number strictly between 0 and 1. */
INLINE double uniform(uint64_t bits) {
  return as_double(bits >> 12 | as_bits(1.0)) - (1 - 0x1p-53);
}

/* log x = e log 2 + 2 atanh((m - 1)/(m + 1)), with x = m 2^e and m within a factor √2 of 1. */
INLINE double logarithm(double x) {
  const uint64_t exponent = (as_bits(x) + (as_bits(1.0) - as_bits(M_SQRT1_2))) >> 52;
  const double m = as_double(as_bits(x) - ((exponent - 1023) << 52));
  const double e = as_double(exponent | as_bits(0x1p52)) - (0x1p52 + 1023);
  const double s = (m - 1) / (m + 1);
  double series = 0;
  UNROLL for (int n = 19; n >= 1; n -= 2) series = series * (s * s) + 2.0 / n;
  return e * M_LN2 + s * series;
}

/* The Taylor series of cos x (first = 0) or sin(x)/x (first = 1), for |x| <= π/4. */
INLINE double taylor(double x, const int first) {
  double term[9] = {1}, sum = 0;
  UNROLL for (int n = 1; n < 9; n++) term[n] = -term[n - 1] / ((2 * n + first) * (2 * n + first - 1));
  UNROLL for (int n = 8; n >= 0; n--) sum = sum * (x * x) + term[n];
  return sum;
}

#if LANES == 8
#include <immintrin.h>
#define PRODUCT(a, b) (words) _mm512_mul_epu32((__m512i)(a), _mm512_set1_epi64(b))
#elif LANES == 4 && defined(__AVX2__)
#include <immintrin.h>
#define PRODUCT(a, b) (words) _mm256_mul_epu32((__m256i)(a), _mm256_set1_epi64x(b))
#else
#define PRODUCT(a, b) (((a) & 0xFFFFFFFF) * (b))
#endif
typedef uint64_t words __attribute__((vector_size(8 * LANES), may_alias));

/* One 32-bit word in each lane; the upper halves hold rubbish until the end. */
INLINE void philox(words c0, words c1, words c2, words c3, uint64_t k0, uint64_t k1, words *first,
                   words *second) {
  UNROLL for (int round = 0; round < 10; round++) {
    const words p0 = PRODUCT(c0, 0xD2511F53), p1 = PRODUCT(c2, 0xCD9E8D57);
    c0 = p1 >> 32 ^ c1 ^ k0, c1 = p1, c2 = p0 >> 32 ^ c3 ^ k1, c3 = p0;
    k0 += 0x9E3779B9, k1 += 0xBB67AE85;
  }
  *first = c0 << 32 | (c1 & 0xFFFFFFFF), *second = c2 << 32 | (c3 & 0xFFFFFFFF);
}

/* Fill out[2 pairs][width] with normals of the given scale. `where` is (first sample, step). */
void draw(int64_t width, int64_t pairs, const uint32_t *key, const int64_t *where,
          const double *scale, double *out) {
  words lane;
  for (int s = 0; s < LANES; s++) lane[s] = s;
  const words zero = {0};
  const double factor = *scale;
  width &= -8;
  /* Short loops over a batch that stays in the cache keep more independent work in flight. */
  for (int64_t batch = 0; batch < pairs; batch += 8) {
    const int64_t end = batch + 8 < pairs ? batch + 8 : pairs;
    for (int64_t pair = batch; pair < end; pair++)
      for (int64_t s = 0; s < width; s += LANES) {
        const words sample = lane + (uint64_t)(where[0] + s);
        philox(zero + (uint64_t)pair, zero + (uint64_t)where[1], sample, sample >> 32, key[0], key[1],
               (words *)(out + 2 * pair * width + s), (words *)(out + (2 * pair + 1) * width + s));
      }
    for (int64_t pair = batch; pair < end; pair++) {
      double *x = out + 2 * pair * width;
      for (int64_t s = 0; s < width; s++) x[s] = factor * sqrt(-2 * logarithm(uniform(as_bits(x[s]))));
    }
    for (int64_t pair = batch; pair < end; pair++) {
      double *restrict x = out + 2 * pair * width, *restrict y = x + width;
      for (int64_t s = 0; s < width; s++) {
        /* The two lowest bits choose the quarter of the circle. */
        const uint64_t bits = as_bits(y[s]);
        const double angle = M_PI_2 * (uniform(bits) - 0.5);
        const double cosine = taylor(angle, 0), sine = angle * taylor(angle, 1);
        const double radius = as_double(as_bits(x[s]) ^ bits << 63);
        x[s] = radius * (bits & 2 ? sine : cosine);
        y[s] = radius * (bits & 2 ? cosine : sine);
      }
    }
  }
}
