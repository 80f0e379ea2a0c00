// The order in which a large mesh is crossed, so that its blocks stay in the second-level cache.
#pragma once
#include <unistd.h>

#include <algorithm>
#include <cstdint>

// Columns `begin` to `end` of one row. They may run past the last column, and so start again at the first.
struct Span {
  int row, begin, end;
  bool leading;  // whether this phase is the first to touch these blocks
};

inline int64_t cache_bytes() {
#ifdef _SC_LEVEL2_CACHE_SIZE
  static const int64_t reported = sysconf(_SC_LEVEL2_CACHE_SIZE);
  if (reported > 0) return reported;
#endif
  return 1 << 20;
}

// `depth` phases move together down a band of `width` columns, for HEIGHT rows, and then take the next band.
struct Wavefront {
  static constexpr int HEIGHT = 32;
  int rows, columns, width, depth;
  bool spills;  // whether the mesh is so far beyond the cache that prefetching pays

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
};
