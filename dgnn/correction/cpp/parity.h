// Between the mirror images of a value and its parity classes, on tiles of elements.
#pragma once
#include "tiles.h"

constexpr int CLASSES = 1 << DIM;

INLINE void hadamard(Floats* v) {
  UNROLLED_FOR (int bit = 1; bit < CLASSES; bit *= 2)
    UNROLLED_FOR (int c = 0; c < CLASSES; c++)
      if (!(c & bit)) {
        const Floats a = v[c], b = v[c | bit];
        v[c] = a + b, v[c | bit] = a - b;
      }
}

// One half-row of each class, through the Hadamard transform.
template <int COUNT>
INLINE void load_mixed(const Row (*rows)[COUNT], int index, int h, Floats* v, int parity = 0) {
  UNROLLED_FOR (int c = 0; c < CLASSES; c++) v[c] = rows[c ^ parity][index].half[h];
  hadamard(v);
}
template <int COUNT>
INLINE void store_mixed(Floats* v, Row (*rows)[COUNT], int index, int h, int parity = 0) {
  hadamard(v);
  UNROLLED_FOR (int c = 0; c < CLASSES; c++) rows[c ^ parity][index].half[h] = v[c];
}

INLINE Floats gate_scale(Floats gate) { return 1.f / vsqrt(1.f + gate * gate); }
