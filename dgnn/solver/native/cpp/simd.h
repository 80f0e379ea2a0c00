// The vector type, and the arithmetic that printed physics calls. Each lane is one element.
#pragma once
#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>
#include <utility>

#define INLINE inline __attribute__((always_inline))
#define LAMBDA __attribute__((always_inline))
#define UNROLLED_FOR(...) _Pragma("GCC unroll 64") for (__VA_ARGS__)
#ifdef __has_builtin
#define HAS_BUILTIN(name) __has_builtin(name)
#else
#define HAS_BUILTIN(name) 0
#endif

// Lanes of two vectors, picked by constants.
#if HAS_BUILTIN(__builtin_shufflevector)
#define SHUFFLE_TWO(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE_TWO(a, b, ...) __builtin_shuffle(a, b, Mask{__VA_ARGS__})
#endif

#if defined(DGNN_VECTOR_BYTES)
constexpr int BYTES = DGNN_VECTOR_BYTES;
#elif defined(__AVX512F__) && !defined(DGNN_SHORT_ROWS)
constexpr int BYTES = 64;
#elif defined(__AVX__)
constexpr int BYTES = 32;
#else
constexpr int BYTES = 16;
#endif

constexpr int LANES = BYTES / sizeof(Real);
using Bits = std::conditional_t<sizeof(Real) == 8, int64_t, int32_t>;
// XLA does not promise vector alignment, and unaligned moves cost nothing on aligned data.
typedef Real Vec __attribute__((vector_size(BYTES), aligned(sizeof(Real))));
typedef Bits Mask __attribute__((vector_size(BYTES)));

INLINE Vec splat(double x) { return Real(x) - Vec{}; }
// A NaN on either side is passed on, as in JAX.
INLINE Vec vmax(Vec a, Vec b) { return a != a ? a : (a > b ? a : b); }
INLINE Vec vmin(Vec a, Vec b) { return a != a ? a : (a < b ? a : b); }
INLINE Vec vabs(Vec a) { return (Vec)((Mask)a & std::numeric_limits<Bits>::max()); }
INLINE Vec vsign(Vec a) { return a > 0 ? splat(1) : (a < 0 ? splat(-1) : a); }

INLINE Vec ones_where(Mask lanes) { return lanes ? splat(1) : splat(0); }

INLINE bool any(Mask lanes) {
  Bits all = 0;
  UNROLLED_FOR (int l = 0; l < LANES; l++) all |= lanes[l];
  return all;
}

template <class F>
INLINE Vec by_lane(F f) {
  Real lanes[LANES];
  for (int l = 0; l < LANES; l++) lanes[l] = f(l);
  return *(Vec*)lanes;
}
INLINE Vec vpow(Vec a, Vec b) {
  return by_lane([&](int l) { return std::pow(a[l], b[l]); });
}

// One instruction where the compiler has a builtin for this width. <immintrin.h> would double the build time.
template <class V>
INLINE V vsqrt(V a) {
  constexpr bool wide = sizeof(a[0]) == 8;
#if HAS_BUILTIN(__builtin_elementwise_sqrt)
  return __builtin_elementwise_sqrt(a);
#elif defined(__AVX512F__) && defined(__clang__)
  if constexpr (sizeof a == 64 && wide) return __builtin_ia32_sqrtpd512(a, 4);
  if constexpr (sizeof a == 64 && !wide) return __builtin_ia32_sqrtps512(a, 4);
#elif defined(__AVX512F__)
  if constexpr (sizeof a == 64 && wide) return __builtin_ia32_sqrtpd512_mask(a, a, -1, 4);
  if constexpr (sizeof a == 64 && !wide) return __builtin_ia32_sqrtps512_mask(a, a, -1, 4);
#endif
#if defined(__AVX__) && !HAS_BUILTIN(__builtin_elementwise_sqrt)
  if constexpr (sizeof a == 32 && wide) return __builtin_ia32_sqrtpd256(a);
  if constexpr (sizeof a == 32 && !wide) return __builtin_ia32_sqrtps256(a);
#endif
  for (unsigned l = 0; l < sizeof(a) / sizeof(a[0]); l++) a[l] = std::sqrt(a[l]);
  return a;
}

constexpr int MANTISSA = std::numeric_limits<Real>::digits - 1;
// Adding this rounds to a whole number, which then sits in the low bits.
constexpr Real ROUNDER = Real(3) * (Bits(1) << (MANTISSA - 1));

// x = 2^e m with m near 1, and ln m = 2 atanh((m - 1) / (m + 1)) by its series.
INLINE Vec vlog(Vec x) {
  const Mask exponent = ((Mask)x - (Mask)splat(M_SQRT1_2)) >> MANTISSA;
  const Vec m = (Vec)((Mask)x - (exponent << MANTISSA)), z = (m - 1) / (m + 1);
  Vec series = splat(0);
  UNROLLED_FOR (int k = sizeof(Real) == 8 ? 21 : 9; k > 0; k -= 2) series = series * (z * z) + Real(2.0 / k);
  const Vec power = (Vec)((Mask)splat(ROUNDER) + exponent) - ROUNDER;
  const Vec at_the_ends = x == 0 ? splat(-INFINITY) : (x > 0 ? x : splat(NAN));
  return (x > 0) & (x < splat(INFINITY)) ? power * Real(M_LN2) + z * series : at_the_ends;
}

// x = k ln 2 + r with a small r, and e^r by its series. 2^k comes in two factors, so that neither overflows alone.
INLINE Vec vexp(Vec x) {
  constexpr int BIAS = std::numeric_limits<Real>::max_exponent - 1;
  const Vec bounded = vmax(vmin(x, splat(BIAS)), splat(-BIAS));
  const Vec rounded = bounded * Real(M_LOG2E) + ROUNDER, k = rounded - ROUNDER;
  const Vec r = bounded - k * Real(0.693359375) + k * Real(2.121944400546905828e-4);
  Vec series = splat(1);
  UNROLLED_FOR (int n = sizeof(Real) == 8 ? 13 : 7; n > 0; n--) series = 1 + series * (r * Real(1.0 / n));
  const Mask power = (Mask)rounded - (Mask)splat(ROUNDER), half = power >> 1;
  return series * (Vec)((half + BIAS) << MANTISSA) * (Vec)((power - half + BIAS) << MANTISSA);
}

// The quotient undoes the rounding of 1 + x (Goldberg, 1991, theorem 4).
INLINE Vec vlog1p(Vec x) {
  const Vec sum = 1 + x;
  return (sum == 1) | (x == splat(INFINITY)) ? x : vlog(sum) * (x / (sum - 1));
}

// By way of e^y - 1, which comes from its series where the difference would lose digits.
INLINE Vec vtanh(Vec x) {
  const Vec y = 2 * vmin(vabs(x), splat(20));
  Vec series = splat(1);
  UNROLLED_FOR (int n = sizeof(Real) == 8 ? 15 : 8; n > 1; n--) series = 1 + series * (y * Real(1.0 / n));
  const Mask is_small = y < Real(0.5);
  const Vec rise = any(~is_small) ? (is_small ? y * series : vexp(y) - 1) : y * series;
  return vsign(x) * rise / (rise + 2);
}

// sin(x + shift pi), from the Taylor series about the nearest multiple of pi.
INLINE Vec shifted_sine(Vec x, Real shift) {
  const Vec rounded = x * Real(M_1_PI) + shift + ROUNDER, turns = rounded - ROUNDER - shift;
  const Vec r = x - turns * Real(3.140625) - turns * Real(9.676535897932384626e-4);
  Vec series = splat(1);
  UNROLLED_FOR (int k = sizeof(Real) == 8 ? 20 : 12; k > 0; k -= 2)
    series = 1 - series * (r * r * Real(1.0 / (k * (k + 1))));
  return ((Mask)rounded & 1) != 0 ? -r * series : r * series;
}
INLINE Vec vsin(Vec x) { return shifted_sine(x, 0); }
INLINE Vec vcos(Vec x) { return shifted_sine(x, 0.5); }

// Calls f with 0 .. COUNT - 1 as compile-time constants.
template <class F, int... I>
INLINE void each_of([[maybe_unused]] F f, std::integer_sequence<int, I...>) {
  (f(std::integral_constant<int, I>{}), ...);
}
template <int COUNT, class F>
INLINE void each(F f) {
  each_of(f, std::make_integer_sequence<int, COUNT>{});
}
