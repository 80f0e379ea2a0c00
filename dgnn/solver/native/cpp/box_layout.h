// The layout of a periodic box.
//
// A block is LANES elements. The last mesh axis is cut into LANES strips, one per lane, so neighbours
// share a lane except where two strips meet. Strips run on past the end of the mesh periodically: spare
// lanes hold true copies, and any element count works. A row is all the blocks with one first index.
#pragma once
#include "blocks.h"
#include "wavefront.h"

struct Neighbour {
  int64_t block;
  bool strip;  // whether the neighbours lie in the next strip
};

struct Layout : Sweep {
  int counts[DIM], columns;
  int seam_block[2][LANES], seam_lane[2][LANES];  // where each lane's neighbour is when it is in another strip
  int64_t row_blocks;
  Wavefront grid;

  explicit Layout(const Call& call) : Sweep(call) {
    constexpr Size ALONG[] = {Size::along_x, Size::along_y, Size::along_z};
    columns = size_of(call, ALONG[DIM - 1]);
    for (int a = 0; a < DIM; a++) {
      counts[a] = a < DIM - 1 ? size_of(call, ALONG[a]) : (columns + LANES - 1) / LANES;
      set_operators(a, constant_input<double>(call, In::tables)[a]);
    }
    const int rows = counts[0];
    row_blocks = blocks / rows;
    // Where uneven strips meet, a neighbour may be any block of the row, so such rows are never cut.
    const int64_t column_bytes = row_blocks / counts[1] * (2 * sizeof(State) + sizeof(Faces));
    grid = Wavefront(rows, counts[1], column_bytes, DIM > 2 || columns % LANES == 0);
    for (int side = 0, length = counts[DIM - 1]; side < 2; side++)
      for (int lane = 0; lane < LANES; lane++) {
        const int column = (lane * length + (side ? length : columns - 1)) % columns;
        seam_block[side][lane] = column % length - (side ? 0 : length - 1), seam_lane[side][lane] = column / length;
      }
    read_arguments(call, rows);
  }

  struct Place {
    int64_t block;
    Neighbour next[DIM][2];
  };

  template <class F>
  INLINE void each_block(Span span, F f) const {
    const int layers = DIM > 2 ? counts[DIM - 1] : 1;
    for (int i = span.begin; i < span.end; i++) {
      const int column = i < grid.columns ? i : i % grid.columns;
      for (int k = 0; k < layers; k++) {
        const int index[3] = {span.row, column, k};
        f(place(span.row * row_blocks + column * layers + k, index));
      }
    }
  }

  INLINE Place place(int64_t block, const int* index) const {
    Place here{block, {}};
    int64_t stride = 1;
    UNROLLED_FOR (int a = DIM - 1; a >= 0; a--) {
      const bool lowest = index[a] == 0, highest = index[a] == counts[a] - 1, last = a == DIM - 1;
      here.next[a][0] = {block + stride * (lowest ? counts[a] - 1 : -1), last && lowest};
      here.next[a][1] = {block + stride * (highest ? 1 - counts[a] : 1), last && highest};
      stride *= counts[a];
    }
    return here;
  }

  Place place(int64_t block) const {
    int index[DIM];
    for (int64_t a = DIM - 1, rest = block; a >= 0; rest /= counts[a--]) index[a] = rest % counts[a];
    return place(block, index);
  }

  template <int SHIFT, class V, int... L>
  static INLINE V rotate(V v, std::integer_sequence<int, L...>) {
    return V{v[(L + SHIFT + LANES) % LANES]...};
  }

  // write(i, value) for i below count, with each lane's read(block, i) taken from its neighbour across a face.
  template <int AXIS, int SIDE, class V, class Read, class Write>
  INLINE void gather_each(Neighbour next, int count, Read read, Write write) const {
    if (AXIS < DIM - 1 || !next.strip) {
      _Pragma("GCC unroll 32") for (int i = 0; i < count; i++) write(i, read(next.block, i));
    } else if (columns % LANES == 0) {
      _Pragma("GCC unroll 32") for (int i = 0; i < count; i++)
          write(i, rotate<SIDE ? 1 : -1>(V(read(next.block, i)), std::make_integer_sequence<int, LANES>{}));
    } else {
      for (int i = 0; i < count; i++) {
        V value;
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
          value[lane] = read(next.block + seam_block[SIDE][lane], i)[seam_lane[SIDE][lane]];
        write(i, value);
      }
    }
  }

  template <int AXIS, int SIDE, int COUNT, class Read>
  INLINE void gather(Neighbour next, Vec* out, Read read) const {
    gather_each<AXIS, SIDE, Vec>(next, COUNT, read, [&](int i, Vec value) LAMBDA { out[i] = value; });
  }

  // The neighbours' nodes that touch a block. They are read as they are asked for.
  struct Around {
    const Layout& mesh;
    const Place& here;
    const State* field;

    template <int AXIS, int SIDE>
    INLINE void touching(int line, Vec* out) const {
      const int n = line_end<AXIS, 1 - SIDE>(line);
      mesh.gather<AXIS, SIDE, VARIABLES>(here.next[AXIS][SIDE], out,
                                         [&](int64_t block, int v) LAMBDA { return field[block].at[n][v]; });
    }
  };

  template <int AXIS, int SIDE>
  INLINE void receive_face(const Place& here, const Faces* __restrict mail, State& __restrict sum) const {
    gather_each<AXIS, SIDE, Vec>(
        here.next[AXIS][SIDE], LINES * VARIABLES,
        [&](int64_t block, int i) LAMBDA { return mail[block].at[AXIS][1 - SIDE].at[i / VARIABLES][i % VARIABLES]; },
        [&](int i, Vec value) LAMBDA {
          sum.at[line_end<AXIS, SIDE>(i / VARIABLES)][i % VARIABLES] += value;
        });
  }

  // What the neighbours left for each of this block's faces.
  INLINE void collect(const Place& here, const Faces* __restrict mail, Faces& __restrict out) const {
    each<2 * DIM>([&](auto face) LAMBDA {
      constexpr int AXIS = face / 2, SIDE = face % 2;
      gather<AXIS, SIDE, LINES * VARIABLES>(here.next[AXIS][SIDE], out.at[AXIS][SIDE].at[0], [&](int64_t block, int i) LAMBDA {
        return mail[block].at[AXIS][1 - SIDE].at[i / VARIABLES][i % VARIABLES];
      });
    });
  }

  // Of one value for each element, those beyond this block's faces.
  INLINE void beside(const Place& here, const Vec* values, Vec* out) const {
    each<2 * DIM>([&](auto face) LAMBDA {
      gather<face / 2, face % 2, 1>(here.next[face / 2][face % 2], out + face, [&](int64_t block, int) LAMBDA { return values[block]; });
    });
  }

  // Adds what the neighbours left for this block's face nodes.
  INLINE void receive(const Place& here, const Faces* mail, State& sum) const {
    each<2 * DIM>([&](auto face) LAMBDA { receive_face<face / 2, face % 2>(here, mail, sum); });
  }

  // What the next row will find missing: all its blocks if the span leads, else only those at the band's edge.
  // Out of line, so that small meshes do not pay for it.
  __attribute__((noinline)) void fetch_next_row(Span span, int position, int64_t next, const State* q, const State* k, const Faces* mail, int part) const {
    asm volatile("");  // a function of prefetches alone would be dropped
    const auto fetch = [&](int64_t state, int64_t rest)
                           LAMBDA { prefetch(q + state, part), prefetch(k + rest, part), prefetch(mail + rest, part); };
    const int64_t after = next + row_blocks;
    if (span.leading || position == 0) fetch(after < blocks ? after : next, next);
    if (grid.width == grid.columns) return;
    if (position == 1 && next >= 2) fetch(next - 2, next - 2);
    if (span.leading && position == span.end - span.begin - 1 && part < LINES && next + 1 < blocks)
      for (int v = 0; v < VARIABLES; v++) __builtin_prefetch(&q[next + 1].at[part * N][v], 0, 2);
  }

  // `position` counts the blocks of the span.
  INLINE void prefetch_for(Span span, int position, const Place& here, const State* q, const State* k, const Faces* mail,
                           int part) const {
    if (DIM == 2 && __builtin_expect(grid.spills, 0)) fetch_next_row(span, position, here.next[0][1].block, q, k, mail, part);
  }

  // The offset in JAX's (variable, element, node) array of a lane's element, and whether it is a spare copy.
  INLINE std::pair<int64_t, bool> origin(int64_t block, int lane) const {
    const int length = counts[DIM - 1], column = lane * length + block % length;
    return {(block / length * columns + column % columns) * NODES, column >= columns};
  }

  INLINE bool is_spare(int64_t block, int lane) const { return origin(block, lane).second; }

  // Turns LANES x LANES values on their side, by interleaving the vectors in pairs, log2(LANES) times.
  template <int... L>
  static INLINE void transpose(Vec* v, std::integer_sequence<int, L...>) {
    UNROLLED_FOR (int round = 1; round < LANES; round *= 2) {
      Vec next[LANES];
      UNROLLED_FOR (int i = 0; i < LANES / 2; i++) {
        const Vec a = v[i], b = v[i + LANES / 2];
        next[2 * i] = SHUFFLE_TWO(a, b, (L / 2 + L % 2 * LANES)...);
        next[2 * i + 1] = SHUFFLE_TWO(a, b, (L / 2 + L % 2 * LANES + LANES / 2)...);
      }
      UNROLLED_FOR (int i = 0; i < LANES; i++) v[i] = next[i];
    }
  }

  // f(variable, first node) for runs of RUN nodes that cover an element. The last may overlap the one before.
  static constexpr int RUN = std::min(LANES, NODES);
  template <int COUNT, class F>
  static INLINE void each_run(F f) {
    for (int v = 0; v < COUNT; v++)
      for (int n = 0; n < NODES; n += RUN) f(v, std::min(n, NODES - RUN));
  }

  template <int COUNT>
  __attribute__((noinline)) void pack(Span span, const Real* __restrict from, Nodal<COUNT>* __restrict to) const {
    if (takes_packed) return copy_blocks<Nodal<COUNT>>(*this, span, from, to);
    each_block(span, [&](const Place& here) LAMBDA {
      const Real* lanes[LANES];
      for (int l = 0; l < LANES; l++) lanes[l] = from + origin(here.block, l).first;
      each_run<COUNT>([&](int v, int n) LAMBDA {
        Vec square[LANES] = {};
        UNROLLED_FOR (int l = 0; l < LANES; l++)
          __builtin_memcpy(square + l, lanes[l] + v * room * NODES + n, RUN * sizeof(Real));
        transpose(square, std::make_integer_sequence<int, LANES>{});
        UNROLLED_FOR (int i = 0; i < RUN; i++) to[here.block].at[n + i][v] = square[i];
      });
    });
  }

  template <int COUNT>
  __attribute__((noinline)) void unpack(Span span, const Nodal<COUNT>* __restrict from, Real* __restrict to) const {
    if (gives_packed) return copy_blocks<Nodal<COUNT>>(*this, span, from, to);
    each_block(span, [&](const Place& here) LAMBDA {
      std::pair<int64_t, bool> lanes[LANES];
      for (int l = 0; l < LANES; l++) lanes[l] = origin(here.block, l);
      each_run<COUNT>([&](int v, int n) LAMBDA {
        Vec square[LANES] = {};
        UNROLLED_FOR (int i = 0; i < RUN; i++) square[i] = from[here.block].at[n + i][v];
        transpose(square, std::make_integer_sequence<int, LANES>{});
        UNROLLED_FOR (int l = 0; l < LANES; l++)
          if (!lanes[l].second)
            __builtin_memcpy(to + lanes[l].first + v * room * NODES + n, square + l, RUN * sizeof(Real));
      });
    });
  }
};
