/* What FFCx's kernel needs in order to vectorise across samples. */
#define INDICES(i) ((const int32_t *)data[i])
#define NUMBERS(i) ((double *)data[i])

#if defined(__clang__)
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#define VECTORISED
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#define VECTORISED __attribute__((simd("notinbranch")))
#endif

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "This compiler assumes that there is no NaN. Take fast math out of CC, or name another."
#endif

VECTOR_MATH

/* The output is cleared just ahead of the walk, while it is in the cache, and not in a pass of its
   own. Clear from the row `ready` to a little past `wanted`, and return the first that is left. */
__attribute__((noinline, cold)) static int64_t clear(double *out, int64_t width, int64_t rows,
                                                     int64_t ready, int64_t wanted) {
  const int64_t ahead = wanted + 1 + 512 / width, end = ahead < rows ? ahead : rows;
  memset(out + ready * width, 0, (end - ready) * width * sizeof(double));
  return end;
}

/* `if ? yes : no` on the bits: a branch that the compiler can move calls into stops vectorising. */
INLINE double choose(bool condition, double yes, double no) {
  const uint64_t mask = -(uint64_t)condition;
  return as_double((as_bits(yes) & mask) | (as_bits(no) & ~mask));
}

/* Unlike C's own, these pass a NaN on, so that it is caught. */
INLINE double larger(double a, double b) { return choose((a > b) | (a != a), a, b); }
INLINE double smaller(double a, double b) { return choose((a < b) | (a != a), a, b); }

/* exp x = 2^n exp r, with |r| <= log(2)/2, to about one unit in the last place. A call to glibc
   would spill every vector register, and take scalar code for an underflow. */
INLINE double exponential(double x) {
  const double shift = 0x1.8p52, held = choose(x > 710, 710, x);
  const double shifted = held * M_LOG2E + shift, n = shifted - shift;
  const double r = (held - n * 0x1.62e42feep-1) - n * 0x1.a39ef35793c76p-33; /* log 2, in two parts */
  /* Twice the Taylor series, times 2^(n - 1), which cannot overflow too soon. */
  double term[14] = {2};
  UNROLL for (int i = 1; i < 14; i++) term[i] = term[i - 1] / i;
  double even = term[12], odd = term[13];
  UNROLL for (int i = 10; i >= 2; i -= 2)
    even = even * (r * r) + term[i], odd = odd * (r * r) + term[i + 1];
  const double series = 2 + r * (2 + r * (even + r * odd));
  return choose(x < -700, 0, series * as_double((as_bits(shifted) + 1022) << 52));
}

/* glibc's vector log falls back to scalar code for a zero or a negative number, which models often
   have in half of the domain. This keeps such lanes away. */
INLINE double logarithm(double x) {
  return choose(x > 0, log(choose(x > 0, x, 1)), choose(x == 0, -INFINITY, NAN));
}

/* Small powers in whole quarters are products and roots. */
INLINE double power(double x, double p) {
  if (!__builtin_constant_p(p) || fabs(p) >= 16) return pow(x, p);
  if (4 * p != (int)(4 * p)) return exponential(p * logarithm(x));
  const int quarters = (int)fabs(4 * p);
  const double root = sqrt(x), x2 = x * x, x4 = x2 * x2;
  const double y = (quarters & 1 ? sqrt(root) : 1) * (quarters & 2 ? root : 1) *
                   (quarters & 4 ? x : 1) * (quarters & 8 ? x2 : 1) * (quarters & 16 ? x4 : 1) *
                   (quarters & 32 ? x4 * x4 : 1);
  return p < 0 ? 1 / y : y;
}

#define exp exponential
#define log logarithm
#define fmax larger
#define fmin smaller
#define pow power
