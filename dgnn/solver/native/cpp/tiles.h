// Float32 matrix products on tiles of elements, for the network.
#pragma once
#include <cstring>

#include "layout.h"

typedef float Floats __attribute__((vector_size(BYTES), aligned(4), may_alias));
typedef float Narrow __attribute__((vector_size(LANES * 4), aligned(4), may_alias));  // one block's lanes
constexpr int TILE = 2 * BYTES / 4, TILE_BLOCKS = TILE / LANES;

// One value for each element of a tile.
struct Row {
  Floats half[2];
  INLINE Narrow& block(int b) { return ((Narrow*)half)[b]; }
  INLINE float lane(int l) const { return ((const float*)half)[l]; }
};

constexpr int rows_for(int values) { return (values + TILE - 1) / TILE; }

// out[m] (+)= sum over k of a[m, k] in[k]. Six rows at a time fill twelve registers.
template <int M, int K, bool ADD>
INLINE void multiply(const float* __restrict a, int m_stride, int k_stride, const Row* __restrict in, int in_stride,
                     Row* __restrict out, int out_stride) {
  const auto band = [&](int first, auto count) LAMBDA {
    Floats sum[count][2];
    UNROLL for (int m = 0; m < count; m++)
      UNROLL for (int h = 0; h < 2; h++) sum[m][h] = ADD ? out[(first + m) * out_stride].half[h] : Floats{};
    for (int k = 0; k < K; k++) {
      const Floats low = in[k * in_stride].half[0], high = in[k * in_stride].half[1];
      UNROLL for (int m = 0; m < count; m++) {
        const float weight = a[(first + m) * m_stride + k * k_stride];
        sum[m][0] += weight * low, sum[m][1] += weight * high;
      }
    }
    UNROLL for (int m = 0; m < count; m++)
      UNROLL for (int h = 0; h < 2; h++) out[(first + m) * out_stride].half[h] = sum[m][h];
  };
  // A last band of one or two rows would wait on its own sums, so it borrows from the band before.
  constexpr int TAIL = M > 6 && (M % 6 == 1 || M % 6 == 2) ? M % 6 + 6 : M % 6;
  for (int first = 0; first < M - TAIL; first += 6) band(first, std::integral_constant<int, 6>{});
  if constexpr (TAIL > 6) band(M - TAIL, std::integral_constant<int, 4>{});
  if constexpr (TAIL > 0) band(M - (TAIL > 6 ? TAIL - 4 : TAIL), std::integral_constant<int, (TAIL > 6 ? TAIL - 4 : TAIL)>{});
}

template <int M, int K, bool ADD = false>
__attribute__((noinline)) void apply(const float* matrix, const Row* in, Row* out) {
  multiply<M, K, ADD>(matrix, K, 1, in, 1, out, 1);
}

template <int M, int K, bool ADD = false>
__attribute__((noinline)) void apply_transposed(const float* matrix, const Row* out_bar, Row* in_bar) {
  multiply<K, M, ADD>(matrix, 1, K, out_bar, 1, in_bar, 1);
}

// K rows turned on their side, as one run of values per element, for the sum over elements in `add_outer`.
template <int K>
struct Columns {
  Row at[TILE][rows_for(K)];
  void fill(const Row* in, const Row& weight) {
    for (int l = 0; l < TILE; l++) {
      float* run = (float*)at[l];
      for (int k = 0; k < K; k++) run[k] = in[k].lane(l);
      std::fill(run + K, run + rows_for(K) * TILE, 0.f);
      if (!weight.lane(l)) std::fill(run, run + K, 0.f);
    }
  }
};

template <int M, int K>
struct Gradient {
  Row at[M][rows_for(K)];
  template <int WIDTH>
  __attribute__((noinline)) void add_outer(const Row* out_bar, const Columns<WIDTH>& in) {
    for (int r = 0; r < rows_for(K); r++)
      multiply<M, TILE, true>((const float*)out_bar, TILE, 1, in.at[0] + r, rows_for(WIDTH), at[0] + r, rows_for(K));
  }
  void add_to(float* matrix) const {
    for (int m = 0; m < M; m++)
      for (int k = 0; k < K; k++) matrix[m * K + k] += ((const float*)at[m])[k];
  }
};
