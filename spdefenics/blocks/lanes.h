/* Shared by all kernels. A block is an array [row][sample] whose width is a multiple of 8. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 128")

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
/* Blocks are aligned for speed, but a plain NumPy copy of one must not crash. */
typedef double vec __attribute__((vector_size(8 * LANES), may_alias, aligned(8)));

INLINE double as_double(uint64_t bits) {
  double x;
  memcpy(&x, &bits, 8);
  return x;
}

INLINE uint64_t as_bits(double x) {
  uint64_t bits;
  memcpy(&bits, &x, 8);
  return bits;
}

/* A decaying solution passes through denormal numbers, on which some CPUs are 100 times slower. */
#if defined(__SSE2__)
#define FLUSH_DENORMALS                                                                           \
  const unsigned saved_mode = __builtin_ia32_stmxcsr();                                           \
  __builtin_ia32_ldmxcsr(saved_mode | 0x8040)
#define KEEP_DENORMALS __builtin_ia32_ldmxcsr(saved_mode)
#else
#define FLUSH_DENORMALS
#define KEEP_DENORMALS
#endif
