// How states lie in memory, and how a block finds its neighbours.
//
// A block is LANES elements. The last mesh axis is cut into LANES strips, one per lane, so neighbours
// share a lane except where two strips meet. Strips run on past the end of the mesh periodically: spare
// lanes hold true copies, and any element count works. A row is all the blocks with one first index.
#pragma once
#include "team.h"

constexpr int power(int base, int exponent) { return exponent ? base * power(base, exponent - 1) : 1; }
constexpr int NODES = power(N, DIM), LINES = NODES / N, STAGES = sizeof(RK) / sizeof(RK[0]);
constexpr int SLOPES = GRADIENTS ? GRADIENTS : 1;

template <int AXIS>
constexpr int STRIDE = power(N, DIM - 1 - AXIS);
template <int AXIS>
INLINE int line_start(int line) {
  return unsigned(line) / STRIDE<AXIS> * STRIDE<AXIS> * N + unsigned(line) % STRIDE<AXIS>;
}

struct State {
  Vec at[NODES][VARIABLES];
};
struct Face {
  Vec at[LINES][VARIABLES];
};
struct Faces {
  Face at[DIM][2];
};  // lower and upper

struct Neighbour {
  int64_t block;
  bool strip;  // whether the neighbours lie in the next strip
};

struct Layout {
  int counts[DIM], columns;
  int seam_block[2][LANES], seam_lane[2][LANES];  // where each lane's neighbour is when it is in another strip
  int64_t blocks = 1, elements = 1, row_blocks, threads, first, steps;
  Wavefront grid;
  double t, dt;
  const Vec* geometry;
  Vec constants[CONSTANTS + 1], central[DIM][N][N], split[DIM][N][N], lift[DIM], half_lift[DIM];

  explicit Layout(const Call& call) {
    const int64_t* sizes = call.input<int64_t>(1);
    columns = sizes[DIM];
    for (int a = 0; a < DIM; a++) {
      counts[a] = a < DIM - 1 ? sizes[1 + a] : (columns + LANES - 1) / LANES;
      blocks *= counts[a], elements *= sizes[1 + a];
      const double scale = call.input<double>(2)[a];
      lift[a] = splat(scale / WEIGHTS[0]), half_lift[a] = splat(0.5 * scale / WEIGHTS[0]);
      for (int i = 0; i < N; i++)
        for (int k = 0; k < N; k++)
          central[a][i][k] = splat(scale * CENTRAL[i][k]), split[a][i][k] = 2 * central[a][i][k];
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
    geometry = call.input<Vec>(3);
    for (int i = 0; i < PARAMETERS; i++) constants[i] = splat(call.input<Real>(4)[i]);
    derive_constants(constants);
    t = *call.input<double>(5), dt = *call.input<double>(6);
    first = *call.input<int64_t>(7), steps = *call.input<int64_t>(8);
    // A thread must earn its waking, and each of its rounds.
    const int64_t work = blocks * NODES;
    threads = std::min<int64_t>({sizes[0] ? sizes[0] : rows, rows, work / 512, work * steps / 2048});
  }

  INLINE const Vec* node(int64_t block, int n) const { return geometry + (block * NODES + n) * GEOMETRY; }
  INLINE Vec per_volume(int64_t block, int n, Vec value) const {
    return CURVED ? value * node(block, n)[DIM * DIM] : value;
  }
  Vec time(int64_t stage) const { return splat(t + (first + stage / STAGES) * dt + RK[stage % STAGES][2] * dt); }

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
    Place here{block};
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

  // The neighbours' node that touches one end of a line.
  template <int AXIS, int SIDE>
  INLINE void touching(const Place& here, const State* field, int line, Vec* out) const {
    const int n = line_start<AXIS>(line) + (SIDE ? 0 : N - 1) * STRIDE<AXIS>;
    gather<AXIS, SIDE, VARIABLES>(here.next[AXIS][SIDE], out,
                                  [&](int64_t block, int v) LAMBDA { return field[block].at[n][v]; });
  }

  template <int AXIS, int SIDE>
  INLINE void receive_face(const Place& here, const Faces* __restrict mail, State& __restrict sum) const {
    gather_each<AXIS, SIDE, Vec>(
        here.next[AXIS][SIDE], LINES * VARIABLES,
        [&](int64_t block, int i) LAMBDA { return mail[block].at[AXIS][1 - SIDE].at[i / VARIABLES][i % VARIABLES]; },
        [&](int i, Vec value) LAMBDA {
          sum.at[line_start<AXIS>(i / VARIABLES) + SIDE * (N - 1) * STRIDE<AXIS>][i % VARIABLES] += value;
        });
  }

  // Adds what the neighbours left for this block's face nodes.
  INLINE void receive(const Place& here, const Faces* mail, State& sum) const {
    each<2 * DIM>([&](auto face) LAMBDA { receive_face<face / 2, face % 2>(here, mail, sum); });
  }

  // The offset in JAX's (variable, element, node) array of a lane's element, and whether it is a spare copy.
  INLINE std::pair<int64_t, bool> origin(int64_t block, int lane) const {
    const int length = counts[DIM - 1], column = lane * length + block % length;
    return {(block / length * columns + column % columns) * NODES, column >= columns};
  }

  void pack(int row, const Real* __restrict from, State* __restrict to) const {
    for (int64_t block = row * row_blocks; block < (row + 1) * row_blocks; block++) {
      const Real* lanes[LANES];
      for (int l = 0; l < LANES; l++) lanes[l] = from + origin(block, l).first;
      for (int v = 0; v < VARIABLES; v++)
        for (int n = 0; n < NODES; n++) {
          Vec value;
          UNROLLED_FOR (int l = 0; l < LANES; l++) value[l] = lanes[l][v * elements * NODES + n];
          to[block].at[n][v] = value;
        }
    }
  }

  void unpack(int row, const State* __restrict from, Real* __restrict to) const {
    for (int64_t block = row * row_blocks; block < (row + 1) * row_blocks; block++)
      for (int l = 0; l < LANES; l++) {
        const auto [offset, spare] = origin(block, l);
        if (spare) continue;
        for (int v = 0; v < VARIABLES; v++)
          UNROLLED_FOR (int n = 0; n < NODES; n++) to[v * elements * NODES + offset + n] = from[block].at[n][v][l];
      }
  }
};

EXPORT int dgnn_lanes() { return LANES; }
