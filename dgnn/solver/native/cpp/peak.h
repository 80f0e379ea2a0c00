// The machine's peak arithmetic rate, for `dgnn bench`.
#include <chrono>

#include "simd.h"
#include "team.h"

// GFLOP/s of twelve independent chains of multiply-adds.
EXPORT double dgnn_peak() {
  constexpr int CHAINS = 12, ROUNDS = 10'000'000;
  volatile Real factor = 0.999f;
  Vec sums[CHAINS];
  const Vec scale = splat(factor);
  UNROLLED_FOR (int i = 0; i < CHAINS; i++) sums[i] = splat(i);
  const auto began = std::chrono::steady_clock::now();
  for (int round = 0; round < ROUNDS; round++)
    UNROLLED_FOR (int i = 0; i < CHAINS; i++) sums[i] = sums[i] * scale + scale;
  UNROLLED_FOR (int i = 0; i < CHAINS * LANES; i++) factor = sums[i / LANES][i % LANES];
  return 2e-9 * LANES * CHAINS * ROUNDS /
         std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
}

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call&) {});
}
