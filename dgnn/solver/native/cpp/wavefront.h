// The order in which a periodic box is crossed, so that its blocks stay in the second-level cache.
#pragma once
#include <vector>

#include "balance.h"
#include "span.h"

// `depth` phases move together down a band of `width` columns, for HEIGHT rows, and then take the next band.
struct Wavefront {
  static constexpr int HEIGHT = 32;
  int rows, columns, width, depth;
  bool spills;  // whether the mesh is so far beyond the cache that prefetching pays
  mutable std::vector<int> first_rows;  // of each thread's part, and then the end

  Wavefront() = default;
  Wavefront(int rows, int columns, int64_t column_bytes, bool may_cut) : rows(rows), columns(columns) {
    const int64_t cache = cache_bytes();
    width = std::max<int64_t>(3, cache / 12 / column_bytes);
    if (!may_cut || columns < 2 * width) width = columns;
    depth = width < std::min(columns, 6) ? 4 : 6;
    spills = column_bytes * columns * rows > 2 * cache;
  }

  Span whole(int row) const { return {row, 0, columns, false}; }
  int bands(int phases) const { return width < columns ? (columns + 2 * (phases - 1) + width - 1) / width : 1; }

  // Each phase starts one column later than the last, and its bands lag by one, so it never outruns its inputs.
  Span span(int row, int band, int phase) const {
    if (width == columns) return {row, 0, columns, phase == 0};
    const int begin = std::max(band * width - phase, phase),
              end = std::min((band + 1) * width - phase, columns + phase);
    return {row, begin, end, phase == 0};
  }

  // What follows is for Team::sweep.

  void share_out(int parts, const Balance& balance) const {
    first_rows.resize(parts + 1);
    for (int part = 0; part <= parts; part++) first_rows[part] = std::lround(rows * balance.start(part));
  }

  // An odd phase joins the first wavefront. The wedges on the two sides of a part must not meet.
  int phases_together(bool has_odd_phase) const {
    int most = depth + has_odd_phase;
    for (size_t part = 1; part < first_rows.size(); part++)
      most = std::min(most, (first_rows[part] - first_rows[part - 1]) / 2 + 1);
    return most;
  }

  int rounds(int phases) const { return phases > 1 ? 2 : 1; }

  template <class F>
  void cross(int part, int round, int phases, const F& work) const {
    const int begin = first_rows[part], end = first_rows[part + 1];
    for (int top = begin; round == 0 && top < end; top += HEIGHT)
      for (int band = 0; band < bands(phases); band++)
        for (int front = top; front < std::min(end, top + HEIGHT); front++)
          for (int p = 0; p < phases && front - p >= begin + p; p++) work(p, span(front - p, band, p));
    for (int p = 1; round == 1 && p < phases; p++)
      for (int row = begin - p; row < begin + p; row++) work(p, whole((row + rows) % rows));
  }
};
