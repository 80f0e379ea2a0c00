// The layout of any mesh but a periodic box in 2D or 3D. packing.py makes its tables.
//
// Elements are numbered so that near ones have near numbers, and turned so that every upper face meets a lower one, as in a box.
// Across an open face an element is its own neighbour, and boundary.h adds what the condition changes.
#pragma once
#include "gather.h"
#include "tiling.h"

constexpr int SYMMETRIES = DIM == 1 ? 2 : DIM == 2 ? 8 : 48;

// The face of a block in which some lane is on a boundary.
struct OpenFace {
  Vec condition;  // its number, or -1
  Vec x[LINES][DIM];
};

// With local steps: the first stages, after stage 0, in which a block's slope, its fluxes and its state are needed.
struct Waking {
  int32_t slope, fluxes, state;
};

struct Layout : Sweep {
  const int32_t *element_of, *symmetry_of, *level_of, *open_index;
  const Waking* wakings;
  const int32_t (*turned_node)[NODES];
  const int32_t (*neighbour_place)[2 * DIM][LANES];  // with shock capturing alone
  Gatherer beyond;
  Tiling grid;
  const OpenFace* open_faces;

  explicit Layout(const Call& call) : Sweep(call) {
    for (int axis = 0; axis < DIM; axis++) set_operators(axis, 1);
    Tables tables{constant_input<int32_t>(call, In::tables)};
    tables.take(first_metric, blocks + 1);
    read_arguments(call, blocks);
    open_faces = (const OpenFace*)(positions + HAS_SOURCE * blocks * NODES * DIM);

    tables.take(element_of, blocks * LANES);
    tables.take(symmetry_of, blocks * LANES);
    tables.take(level_of, PAIRED * blocks * LANES);
    tables.take(wakings, PAIRED * blocks * 3);
    tables.take(open_index, blocks * 2 * DIM);
    tables.take(turned_node, SYMMETRIES * NODES);
    const int32_t *share_of, *first_neighbour, *neighbours, *digest;
    tables.take(share_of, blocks);
    tables.take(first_neighbour, blocks + 1);
    tables.take(neighbours, first_neighbour[blocks]);
    tables.take(digest, 2);
    grid = Tiling(blocks, 2 * sizeof(State) + sizeof(Faces), first_neighbour, neighbours, share_of, digest);
#ifdef DGNN_BLENDS
    tables.take(neighbour_place, blocks * 2 * DIM * LANES);
#endif
    beyond.read(tables, blocks);
  }

  struct Place {
    int64_t block;
  };
  INLINE Place place(int64_t block) const { return {block}; }
  INLINE bool is_spare(int64_t block, int lane) const { return block * LANES + lane >= elements; }

  template <class F>
  INLINE void each_block(Span span, F f) const {
    for (int64_t block = span.begin; block < span.end; block++) f(Place{block});
  }

  INLINE bool rests(int64_t stage, int64_t block) const {
    return PAIRED && stage % STAGES > 0 && stage % STAGES < wakings[block].fluxes;
  }

  // Null where all lanes have a neighbour.
  INLINE const OpenFace* open_face(int64_t block, int face) const {
    const int32_t index = open_index[block * 2 * DIM + face];
    return CONDITIONS && index >= 0 ? open_faces + index : nullptr;
  }

  // The neighbours' nodes that touch a block.
  struct Around {
    Faces faces;

    INLINE Around(const Layout& mesh, const Place& here, const State* field) {
      for (int face = 0; face < 2 * DIM; face++)
        mesh.beyond.gather<STATES>(here.block, face, field, [&](int line, const Vec* values) LAMBDA {
          UNROLLED_FOR (int v = 0; v < VARIABLES; v++) faces.at[face / 2][face % 2].at[line][v] = values[v];
        });
    }

    template <int AXIS, int SIDE>
    INLINE void touching(int line, Vec* out) const {
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) out[v] = faces.at[AXIS][SIDE].at[line][v];
    }
  };

  // What the neighbours left for each of this block's faces.
  INLINE void collect(const Place& here, const Faces* __restrict mail, Faces& __restrict out) const {
    for (int face = 0; face < 2 * DIM; face++)
      beyond.gather<MAIL>(here.block, face, mail, [&](int line, const Vec* values) LAMBDA {
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++) out.at[face / 2][face % 2].at[line][v] = values[v];
      });
  }

  // Of one value for each element, those beyond this block's faces.
  INLINE void beside(const Place& here, const Vec* values, Vec* out) const {
    for (int face = 0; face < 2 * DIM; face++)
      out[face] = by_lane([&](int l) { return ((const Real*)values)[neighbour_place[here.block][face][l]]; });
  }

  // Adds what the neighbours left for this block's face nodes.
  INLINE void receive(const Place& here, const Faces* __restrict mail, State& __restrict sum) const {
    each<2 * DIM>([&](auto face) LAMBDA {
      beyond.gather<MAIL>(here.block, face, mail, [&](int line, const Vec* values) LAMBDA {
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++) sum.at[line_end<face / 2, face % 2>(line)][v] += values[v];
      });
    });
  }

  // All that the next block's fluxes read and write.
  INLINE void prefetch_for(Span span, int, const Place& here, const State* q, const State* k, const Faces* mail, int part) const {
    const int64_t next = here.block + 1 < span.end ? here.block + 1 : span.next;
    if (!grid.spills || next < 0) return;
    if (PAIRED && wakings[next].fluxes > wakings[here.block].fluxes) return;  // it may well rest
    prefetch(q + next, part), prefetch(k + next, part), prefetch(mail + next, part);
    if (!AFFINE && metric_mask(next)) prefetch((const Vec(*)[NODES][GEOMETRY])node(next, 0), part);
    beyond.prefetch(next, q, part);
  }

  // f(value in a block, its offset in JAX's (variable, element, node) array), for the first `count` elements.
  template <int COUNT, class Block, class F>
  INLINE void each_value(Span span, Block* field, int64_t count, F f) const {
    for (int64_t place = int64_t(span.begin) * LANES; place < std::min(count, int64_t(span.end) * LANES); place++) {
      const int32_t* nodes = turned_node[symmetry_of[place]];
      const auto lane = (Real*)(field + place / LANES) + place % LANES;
      for (int n = 0; n < NODES; n++)
        UNROLLED_FOR (int v = 0; v < COUNT; v++)
          f(lane[(n * COUNT + v) * LANES], (v * room + element_of[place]) * NODES + nodes[n]);
    }
  }

  template <int COUNT>
  void pack(Span span, const Real* __restrict from, Nodal<COUNT>* __restrict to) const {
    if (takes_packed) return copy_blocks<Nodal<COUNT>>(*this, span, from, to);
    each_value<COUNT>(span, to, blocks * LANES, [from](Real& value, int64_t offset) LAMBDA { value = from[offset]; });
  }

  template <int COUNT>
  void unpack(Span span, const Nodal<COUNT>* __restrict from, Real* __restrict to) const {
    if (gives_packed) return copy_blocks<Nodal<COUNT>>(*this, span, from, to);
    each_value<COUNT>(span, from, elements, [to](Real value, int64_t offset) LAMBDA { to[offset] = value; });
  }
};
