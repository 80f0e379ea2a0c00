// The layout of any mesh but a periodic box. packing.py makes its tables.
//
// Elements are numbered front by front, and turned so that every upper face meets a lower one, as in a box.
// The neighbours of a block's face then lie in a few other blocks, and one shuffle of lanes fetches each block's share.
// Across an open face an element is its own neighbour, and boundary.h adds what the condition changes.
#pragma once
#include "blocks.h"

constexpr int SYMMETRIES = DIM == 2 ? 8 : 48, TURNS = DIM == 2 ? 2 : 8;
typedef int32_t LaneNumbers __attribute__((vector_size(4 * LANES), aligned(4)));

// Some of the neighbours of one block's face.
struct Source {
  int32_t block, face, turn;
  LaneNumbers lane;  // for each of our lanes the one to read there, or -1
};

// The face of a block in which some lane is on a boundary.
struct OpenFace {
  Vec condition;  // its number, or -1
  Vec x[LINES][DIM];
};

// With local steps: the first stages, after stage 0, in which a block's slope, its fluxes and its state are needed.
struct Waking {
  int32_t slope, fluxes, state;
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

struct Layout : Sweep {
  const int32_t *element_of, *symmetry_of, *level_of, *open_index, *first_source;
  const Waking* wakings;
  const int32_t (*turned_node)[NODES];
  const int32_t (*turned_line)[LINES];
  const int32_t (*face_node)[TURNS][LINES];
  const Source* sources;
  const OpenFace* open_faces;

  explicit Layout(const Call& call) {
    const int64_t* sizes = call.input<int64_t>(SIZES);
    blocks = sizes[1], elements = sizes[2];
    grid = Wavefront(sizes[3], 1, 1, false);
    for (int axis = 0; axis < DIM; axis++) set_operators(axis, 1);
    read_arguments(call);
    open_faces = (const OpenFace*)(positions + HAS_SOURCE * blocks * NODES * DIM);

    const int32_t* next = call.input<int32_t>(TABLES);
    const auto take = [&next](auto& table, int64_t count) {
      table = (std::remove_reference_t<decltype(table)>)next;
      next += count;
    };
    take(element_of, blocks * LANES);
    take(symmetry_of, blocks * LANES);
    take(level_of, PAIRED * blocks * LANES);
    take(wakings, PAIRED * blocks * 3);
    take(open_index, blocks * 2 * DIM);
    take(first_source, blocks * 2 * DIM + 1);
    take(turned_node, SYMMETRIES * NODES);
    take(turned_line, TURNS * LINES);
    take(face_node, 2 * DIM * TURNS * LINES);
    take(sources, 0);
  }

  struct Place {
    int64_t block;
  };

  template <class F>
  INLINE void each_block(Span span, F f) const {
    for (int64_t block = row_start(span.row), end = row_start(span.row + 1); block < end; block++) f(Place{block});
  }

  INLINE bool rests(int64_t stage, int64_t block) const {
    return PAIRED && stage % STAGES > 0 && stage % STAGES < wakings[block].fluxes;
  }

  // Null where all lanes have a neighbour.
  INLINE const OpenFace* open_face(int64_t block, int face) const {
    const int32_t index = open_index[block * 2 * DIM + face];
    return CONDITIONS && index >= 0 ? open_faces + index : nullptr;
  }

  // write(line, values), with each lane's COUNT values from beyond one face, where read(source, line) points to them.
  template <int COUNT, class Read, class Write>
  INLINE void gather(int64_t block, int face, Read read, Write write) const {
    const Source *const first = sources + first_source[block * 2 * DIM + face],
                 *const end = sources + first_source[block * 2 * DIM + face + 1];
    // As many lines at a time as fit the registers.
    constexpr int FIT = (BYTES == 64 ? 25 : 12) / COUNT, BATCH = N <= FIT ? N : N % 3 == 0 && FIT >= 3 ? 3 : N % 2 == 0 && FIT >= 2 ? 2 : 1;
    for (int line = 0; line < LINES; line += BATCH) {
      Vec values[BATCH][COUNT];
      const auto fetch = [&](const Source& source, bool is_first) LAMBDA {
        const Mask lanes = __builtin_convertvector(source.lane, Mask);
        UNROLLED_FOR (int i = 0; i < BATCH; i++) {
          const Vec* theirs = read(source, line + i);
          UNROLLED_FOR (int v = 0; v < COUNT; v++)
            values[i][v] = is_first ? shuffled(theirs[v], lanes) : (lanes >= 0 ? shuffled(theirs[v], lanes) : values[i][v]);
        }
      };
      fetch(*first, true);
      for (const Source* source = first + 1; source < end; source++) fetch(*source, false);
      UNROLLED_FOR (int i = 0; i < BATCH; i++) write(line + i, values[i]);
    }
  }

  // The neighbours' nodes that touch a block.
  struct Around {
    Faces faces;

    INLINE Around(const Layout& mesh, const Place& here, const State* field) {
      for (int face = 0; face < 2 * DIM; face++)
        mesh.gather<VARIABLES>(
            here.block, face,
            [&](const Source& source, int line) LAMBDA {
              return field[source.block].at[mesh.face_node[source.face][source.turn][line]];
            },
            [&](int line, const Vec* values) LAMBDA {
              UNROLLED_FOR (int v = 0; v < VARIABLES; v++) faces.at[face / 2][face % 2].at[line][v] = values[v];
            });
    }

    template <int AXIS, int SIDE>
    INLINE void touching(int line, Vec* out) const {
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) out[v] = faces.at[AXIS][SIDE].at[line][v];
    }
  };

  // Adds what the neighbours left for this block's face nodes.
  INLINE void receive(const Place& here, const Faces* __restrict mail, State& __restrict sum) const {
    each<2 * DIM>([&](auto face) LAMBDA {
      gather<VARIABLES>(
          here.block, face,
          [&](const Source& source, int line) LAMBDA {
            return ((const Face*)(mail + source.block))[source.face].at[turned_line[source.turn][line]];
          },
          [&](int line, const Vec* values) LAMBDA {
            UNROLLED_FOR (int v = 0; v < VARIABLES; v++) sum.at[line_end<face / 2, face % 2>(line)][v] += values[v];
          });
    });
  }

  // The processor's own prefetching follows these blocks.
  INLINE void prefetch_for(Span, int, const Place&, const State*, const State*, const Faces*, int) const {}

  // f(value in a block, its offset in JAX's (variable, element, node) array), for the first `count` elements.
  template <class Block, class F>
  INLINE void each_value(int row, Block* field, int64_t count, F f) const {
    for (int64_t place = row_start(row) * LANES; place < std::min(count, row_start(row + 1) * LANES); place++) {
      const int32_t* nodes = turned_node[symmetry_of[place]];
      const auto lane = (Real*)(field + place / LANES) + place % LANES;
      for (int n = 0; n < NODES; n++)
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
          f(lane[(n * VARIABLES + v) * LANES], (v * elements + element_of[place]) * NODES + nodes[n]);
    }
  }

  void pack(Span span, const Real* __restrict from, State* __restrict to) const {
    each_value(span.row, to, blocks * LANES, [from](Real& value, int64_t offset) LAMBDA { value = from[offset]; });
  }

  void unpack(Span span, const State* __restrict from, Real* __restrict to) const {
    each_value(span.row, from, elements, [to](Real value, int64_t offset) LAMBDA { to[offset] = value; });
  }
};
