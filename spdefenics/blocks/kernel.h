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

/* `if ? yes : no` on the bits: a branch that the compiler can move calls into stops vectorising. */
INLINE double choose(bool condition, double yes, double no) {
  const uint64_t mask = -(uint64_t)condition;
  return as_double((as_bits(yes) & mask) | (as_bits(no) & ~mask));
}

/* Unlike C's own, these pass a NaN on, so that it is caught. */
INLINE double larger(double a, double b) { return choose((a > b) | (a != a), a, b); }
INLINE double smaller(double a, double b) { return choose((a < b) | (a != a), a, b); }

/* glibc's vector functions fall back to scalar code for a zero, a negative number or an
   underflow, which models often have in half of the domain. These keep such lanes away. */
INLINE double exponential(double x) { return choose(x < -700, 0, exp(choose(x < -700, 0, x))); }

INLINE double logarithm(double x) {
  return choose(x > 0, log(choose(x > 0, x, 1)), choose(x == 0, -INFINITY, NAN));
}

/* Small whole and half powers are products and a root. */
INLINE double power(double x, double p) {
  if (!__builtin_constant_p(p) || fabs(p) >= 16) return pow(x, p);
  if (2 * p != (int)(2 * p)) return exponential(p * logarithm(x));
  const int halves = (int)fabs(2 * p);
  const double x2 = x * x, x4 = x2 * x2;
  const double y = (halves & 1 ? sqrt(x) : 1) * (halves & 2 ? x : 1) * (halves & 4 ? x2 : 1) *
                   (halves & 8 ? x4 : 1) * (halves & 16 ? x4 * x4 : 1);
  return p < 0 ? 1 / y : y;
}

#define exp exponential
#define log logarithm
#define fmax larger
#define fmin smaller
#define pow power
