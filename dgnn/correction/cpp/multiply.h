// The float32 matrix product of all networks.
#pragma once
#include "simd.h"

typedef float Floats __attribute__((vector_size(BYTES), aligned(4), may_alias));

// The ROWS x COUNT sums of one band stay in registers over all terms.
template <int ROWS, int COUNT, class Left, class Right, class Start, class Store>
INLINE void multiply_band(int row, int column, int terms, Left left, Right right, Start start, Store store) {
  Floats sum[ROWS][COUNT];
  UNROLLED_FOR (int r = 0; r < ROWS; r++)
    UNROLLED_FOR (int c = 0; c < COUNT; c++) sum[r][c] = start(row + r, column + c);
  _Pragma("GCC unroll 4") for (int k = 0; k < terms; k++) {
    Floats values[COUNT];  // read again for each row, they would push the sums out of the registers
    UNROLLED_FOR (int c = 0; c < COUNT; c++) values[c] = right(k, column + c);
    UNROLLED_FOR (int r = 0; r < ROWS; r++) {
      const float factor = left(row + r, k);
      UNROLLED_FOR (int c = 0; c < COUNT; c++) sum[r][c] += factor * values[c];
    }
  }
  UNROLLED_FOR (int r = 0; r < ROWS; r++)
    UNROLLED_FOR (int c = 0; c < COUNT; c++) store(row + r, column + c, sum[r][c]);
}

// store(m, c, start(m, c) + the sum over k of left(m, k) right(k, c)), for M rows, K terms and VECTORS columns.
// `left` gives a float, and the others a vector.
template <int M, int K, int VECTORS, class Left, class Right, class Start, class Store>
INLINE void multiply(Left left, Right right, Start start, Store store) {
  // A band's sums, one row of `right` and one factor fill the vector registers.
  constexpr int WIDEST = BYTES == 64 ? 4 : 3, PARTS = (VECTORS + WIDEST - 1) / WIDEST;
  each<PARTS>([&](auto part) LAMBDA {
    constexpr int FIRST = VECTORS * part / PARTS, COUNT = VECTORS * (part + 1) / PARTS - FIRST;
    constexpr int ROWS = COUNT <= 2 ? 6 : 4;
    // A last band of one or two rows would wait on its own sums, so it borrows from the band before.
    constexpr int BORROWED = M > ROWS && (M % ROWS == 1 || M % ROWS == 2) ? ROWS - 2 : 0;
    constexpr int REST = (M - BORROWED) % ROWS, WHOLE = M - BORROWED - REST;
    for (int m = 0; m < WHOLE; m += ROWS) multiply_band<ROWS, COUNT>(m, FIRST, K, left, right, start, store);
    if constexpr (BORROWED > 0) multiply_band<BORROWED, COUNT>(WHOLE, FIRST, K, left, right, start, store);
    if constexpr (REST > 0) multiply_band<REST, COUNT>(WHOLE + BORROWED, FIRST, K, left, right, start, store);
  });
}
