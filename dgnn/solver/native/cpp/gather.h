// Fetching each lane's values from beyond a face of an unstructured mesh, in whichever way suits the vector's width.
#pragma once
#include "blocks.h"

constexpr int TURNS = DIM == 1 ? 1 : DIM == 2 ? 2 : 8;
constexpr int LINES_IN_A_ROW = DIM == 1 ? 1 : N;

// Points `table` at the next `count` entries.
struct Tables {
  const int32_t* next;
  template <class T>
  void take(T*& table, int64_t count) {
    table = (T*)next;
    next += count;
  }
};

// The two kinds of array that are read across faces.
enum Field { STATES, MAIL };

// AVX-512 shuffles a whole vector in one cheap instruction. Narrower ones do better to load each lane on its own.
constexpr bool BY_LANE = BYTES < 64;
EXPORT int dgnn_gathers_by_lane() { return BY_LANE; }

INLINE void prefetch_node(const void* values) {
  UNROLLED_FOR (size_t at = 0; at < VARIABLES * sizeof(Vec); at += 64) __builtin_prefetch((const char*)values + at, 0, 2);
}

struct ByLane {
  const uint32_t (*offsets)[2][2 * DIM][LINES][LANES];  // by block and Field: where each lane's first variable lies

  void read(Tables& tables, int64_t /*blocks*/) { tables.take(offsets, 0); }

  // write(line, values), for each line of a face.
  template <Field FIELD, class Write>
  INLINE void gather(int64_t block, int face, const void* field, Write write) const {
    UNROLLED_FOR (int line = 0; line < LINES_IN_A_ROW; line++)
      for (int layer = 0; layer < LINES; layer += N) {
        Vec values[VARIABLES];
        load((const Real*)field, offsets[block][FIELD][face][layer + line], values, std::make_integer_sequence<int, LANES>{});
        write(layer + line, values);
      }
  }

  // One of DIM x LINES parts of the states that a block reads, which is one line of a lower and of an upper face.
  INLINE void prefetch(int64_t block, const State* q, unsigned part) const {
    for (unsigned face = part / LINES * 2, end = face + 2; face < end; face++)
      UNROLLED_FOR (int l = 0; l < LANES; l++) prefetch_node((const Real*)q + offsets[block][STATES][face][part % LINES][l]);
  }

  template <int... L>
  static INLINE void load(const Real* field, const uint32_t* offset, Vec* values, std::integer_sequence<int, L...>) {
    const Real* const lanes[] = {field + offset[L]...};
    UNROLLED_FOR (int v = 0; v < VARIABLES; v++) values[v] = Vec{lanes[L][v * LANES]...};
  }
};

typedef int32_t LaneNumbers __attribute__((vector_size(4 * LANES), aligned(4)));

// Some of the neighbours of one block's face.
struct Source {
  int32_t block, face, turn;
  LaneNumbers lane;  // for each of our lanes the one to read there, or -1
};

INLINE Vec shuffled(Vec values, Mask lanes) {
#ifdef __clang__
  Vec result;
  UNROLLED_FOR (int l = 0; l < LANES; l++) result[l] = values[lanes[l] & (LANES - 1)];
  return result;
#else
  return __builtin_shuffle(values, lanes);
#endif
}

// The neighbours of a block's face lie in a few other blocks, and one shuffle fetches each block's share.
struct ByShuffle {
  const int32_t* first_source;
  const int32_t (*turned_line)[LINES];
  const int32_t (*face_node)[TURNS][LINES];
  const Source* sources;

  void read(Tables& tables, int64_t blocks) {
    tables.take(first_source, blocks * 2 * DIM + 1);
    tables.take(turned_line, TURNS * LINES);
    tables.take(face_node, 2 * DIM * TURNS * LINES);
    tables.take(sources, 0);
  }

  template <Field FIELD>
  INLINE const Vec* values_of(const void* field, const Source& source, int line) const {
    if (FIELD == STATES) return ((const State*)field)[source.block].at[face_node[source.face][source.turn][line]];
    return ((const Face*)((const Faces*)field + source.block))[source.face].at[turned_line[source.turn][line]];
  }

  INLINE void prefetch(int64_t block, const State* q, unsigned part) const {
    const int32_t* const first = first_source + (block * DIM + part / LINES) * 2;
    for (const Source* source = sources + first[0]; source < sources + first[2]; source++)
      if (source->block != block) prefetch_node(values_of<STATES>(q, *source, part % LINES));
  }

  template <Field FIELD, class Write>
  INLINE void gather(int64_t block, int face, const void* field, Write write) const {
    const Source *const first = sources + first_source[block * 2 * DIM + face],
                 *const end = sources + first_source[block * 2 * DIM + face + 1];
    // As many lines at a time as fit the registers.
    constexpr int FIT = 25 / VARIABLES, BATCH = LINES_IN_A_ROW <= FIT ? LINES_IN_A_ROW : N % 3 == 0 && FIT >= 3 ? 3 : N % 2 == 0 && FIT >= 2 ? 2 : 1;
    for (int line = 0; line < LINES; line += BATCH) {
      Vec values[BATCH][VARIABLES];
      const auto fetch = [&](const Source& source, bool is_first) LAMBDA {
        const Mask lanes = __builtin_convertvector(source.lane, Mask);
        UNROLLED_FOR (int i = 0; i < BATCH; i++) {
          const Vec* theirs = values_of<FIELD>(field, source, line + i);
          UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
            values[i][v] = is_first ? shuffled(theirs[v], lanes) : (lanes >= 0 ? shuffled(theirs[v], lanes) : values[i][v]);
        }
      };
      fetch(*first, true);
      for (const Source* source = first + 1; source < end; source++) fetch(*source, false);
      UNROLLED_FOR (int i = 0; i < BATCH; i++) write(line + i, values[i]);
    }
  }
};

using Gatherer = std::conditional_t<BY_LANE, ByLane, ByShuffle>;
