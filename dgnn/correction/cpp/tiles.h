// Float32 matrix products on tiles of elements, for the networks.
#pragma once
#include <cstring>

#include "multiply.h"
#include "team.h"

typedef float Narrow __attribute__((vector_size(LANES * 4), aligned(4), may_alias));  // one block's lanes
constexpr int TILE = 2 * BYTES / 4, TILE_BLOCKS = TILE / LANES;

// TILE values: in network.h, one for each element of a tile.
struct Row {
  Floats half[2];
  INLINE Narrow& block(int b) { return ((Narrow*)half)[b]; }
  INLINE float lane(int l) const { return ((const float*)half)[l]; }
};

constexpr int rows_for(int values) { return (values + TILE - 1) / TILE; }

struct Strides {
  int m, k, in, out;
};

// out[m] (+)= sum over k of a[m, k] in[k]
template <int M, int K, bool ADD>
INLINE void combine_rows(const float* __restrict a, Strides by, const Row* __restrict in, Row* __restrict out) {
  multiply<M, K, 2>([=](int m, int k) LAMBDA { return a[m * by.m + k * by.k]; },
                    [=](int k, int h) LAMBDA { return in[k * by.in].half[h]; },
                    [=](int m, int h) LAMBDA { return ADD ? out[m * by.out].half[h] : Floats{}; },
                    [=](int m, int h, Floats sum) LAMBDA { out[m * by.out].half[h] = sum; });
}

template <int M, int K, bool ADD = false>
__attribute__((noinline)) void apply(const float* matrix, const Row* in, Row* out) {
  combine_rows<M, K, ADD>(matrix, {K, 1, 1, 1}, in, out);
}

template <int M, int K, bool ADD = false>
__attribute__((noinline)) void apply_transposed(const float* matrix, const Row* out_bar, Row* in_bar) {
  combine_rows<K, M, ADD>(matrix, {1, K, 1, 1}, out_bar, in_bar);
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
      combine_rows<M, TILE, true>((const float*)out_bar, {TILE, 1, rows_for(WIDTH), rows_for(K)}, in.at[0] + r,
                                  at[0] + r);
  }
  void add_to(float* matrix) const {
    for (int m = 0; m < M; m++)
      for (int k = 0; k < K; k++) matrix[m * K + k] += ((const float*)at[m])[k];
  }
};
