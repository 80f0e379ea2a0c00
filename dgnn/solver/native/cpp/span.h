// The piece of a mesh that a phase takes at a time, and the cache that pieces are cut to.
#pragma once
#include <unistd.h>

#include <cstdint>

// On a periodic box, columns `begin` to `end` of one row. They may run past the last column, and so start again at the
// first. On any other mesh, blocks `begin` to `end`.
struct Span {
  int row, begin, end;
  bool leading;   // whether this phase is the first to touch these blocks
  int next = -1;  // the block that a like phase takes after these, where that is known
};

inline int64_t cache_bytes() {
#ifdef _SC_LEVEL2_CACHE_SIZE
  static const int64_t reported = sysconf(_SC_LEVEL2_CACHE_SIZE);
  if (reported > 0) return reported;
#endif
  return 1 << 20;
}
