// A matrix for each parity class, applied in two halves where a swap of two axes leaves the class as it is.
//
// The matrix commutes with that swap. So the sums of the slots that change places give only sums, and their
// differences only differences, which halves the work. `Space.folding` in symmetry.py makes the tables.
#pragma once
#include "parity.h"

// The slots of one space in one class. The pairs come first, then those that stay in place, then those that are zero.
struct Folding {
  const int* table;
  int slots;

  template <int LENGTH>
  Folding(const int (&tables)[CLASSES][LENGTH], int c) : table(tables[c]), slots(LENGTH / 2 - 1) {}
  INLINE int sums() const { return table[0]; }
  INLINE int pairs() const { return table[1]; }
  INLINE int slot(int i) const { return table[2 + 2 * i]; }
  INLINE int partner(int i) const { return table[3 + 2 * i]; }
  INLINE bool changes_nothing() const { return sums() == slots; }

  // The sums, and after them the differences.
  __attribute__((noinline)) void fold(const Row* __restrict in, Row* __restrict out) const {
    for (int i = 0; i < pairs(); i++)
      UNROLLED_FOR (int h = 0; h < 2; h++) {
        const Floats a = in[slot(i)].half[h], b = in[partner(i)].half[h];
        out[i].half[h] = a + b, out[sums() + i].half[h] = a - b;
      }
    for (int i = pairs(); i < sums(); i++)
      UNROLLED_FOR (int h = 0; h < 2; h++) out[i].half[h] = in[slot(i)].half[h];
  }

  // Its transpose.
  template <bool ADD>
  __attribute__((noinline)) void unfold(const Row* __restrict in, Row* __restrict out) const {
    const auto put = [out](int place, int h, Floats value) LAMBDA { out[place].half[h] = ADD ? out[place].half[h] + value : value; };
    for (int i = 0; i < pairs(); i++)
      UNROLLED_FOR (int h = 0; h < 2; h++) {
        const Floats a = in[i].half[h], b = in[sums() + i].half[h];
        put(slot(i), h, a + b), put(partner(i), h, a - b);
      }
    for (int i = pairs(); i < slots - pairs(); i++)
      UNROLLED_FOR (int h = 0; h < 2; h++) put(slot(i), h, i < sums() ? in[i].half[h] : Floats{});
  }
};

// out = a in, for `count` rows of `terms` terms. Sizes are arguments, as a copy for each would take long to compile.
template <bool TRANSPOSED>
__attribute__((noinline)) void product(const float* __restrict a, int count, int terms, const Row* __restrict in, Row* __restrict out) {
  const auto band = [=](auto rows, int first) LAMBDA {
    multiply_band<rows, 2>(
        first, 0, terms, [=](int64_t m, int64_t k) LAMBDA { return TRANSPOSED ? a[k * count + m] : a[m * terms + k]; },
        [=](int64_t k, int h) LAMBDA { return in[k].half[h]; }, [](int, int) LAMBDA { return Floats{}; },
        [=](int64_t m, int h, Floats sum) LAMBDA { out[m].half[h] = sum; });
    return rows;
  };
  // Bands of four and six keep the multipliers busy, so eight rows make two of four.
  for (int m = 0; m < count;) {
    const int left = count - m;
    if (left >= 6 && left != 8 && left != 7) m += band(std::integral_constant<int, 6>{}, m);
    else if (left >= 4) m += band(std::integral_constant<int, 4>{}, m);
    else if (left == 3) m += band(std::integral_constant<int, 3>{}, m);
    else m += band(std::integral_constant<int, 1>{}, m);
  }
}

template <const auto& ROW_TABLES, const auto& COLUMN_TABLES>
struct Layer {
  static constexpr int M = std::size(ROW_TABLES[0]) / 2 - 1, K = std::size(COLUMN_TABLES[0]) / 2 - 1;
  float halves[CLASSES][M * K];  // that of the sums, and then that of the differences

  void set(const float* matrices) {
    for (int c = 0; c < CLASSES; c++) {
      const Folding rows(ROW_TABLES, c), columns(COLUMN_TABLES, c);
      float *of_sums = halves[c], *of_differences = of_sums + rows.sums() * columns.sums();
      for (int i = 0; i < rows.sums(); i++) {
        const float* row = matrices + (c * M + rows.slot(i)) * K;
        for (int j = 0; j < columns.sums(); j++) *of_sums++ = 0.5f * (row[columns.slot(j)] + row[columns.partner(j)]);
        for (int j = 0; i < rows.pairs() && j < columns.pairs(); j++)
          *of_differences++ = 0.5f * (row[columns.slot(j)] - row[columns.partner(j)]);
      }
    }
  }

  void apply(int c, const Row* in, Row* out) const { multiply<false, false>(c, {COLUMN_TABLES, c}, {ROW_TABLES, c}, in, out); }

  template <bool ADD>
  void apply_transposed(int c, const Row* out_bar, Row* in_bar) const {
    multiply<true, ADD>(c, {ROW_TABLES, c}, {COLUMN_TABLES, c}, out_bar, in_bar);
  }

 private:
  template <bool TRANSPOSED, bool ADD>
  INLINE void multiply(int c, Folding from, Folding to, const Row* in, Row* out) const {
    alignas(64) Row folded[TRANSPOSED ? M : K], result[TRANSPOSED ? K : M];
    const bool is_direct = !ADD && to.changes_nothing();
    if (!from.changes_nothing()) from.fold(in, folded), in = folded;
    product<TRANSPOSED>(halves[c], to.sums(), from.sums(), in, is_direct ? out : result);
    product<TRANSPOSED>(halves[c] + to.sums() * from.sums(), to.pairs(), from.pairs(), in + from.sums(), result + to.sums());
    if (!is_direct) to.unfold<ADD>(result, out);
  }
};
