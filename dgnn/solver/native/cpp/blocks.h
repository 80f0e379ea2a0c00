// What all layouts share. A block is LANES elements, one in each lane of a vector; CONTRIBUTING.md has a picture.
#pragma once
#include "resident.h"
#include "span.h"

constexpr int power(int base, int exponent) { return exponent ? base * power(base, exponent - 1) : 1; }
constexpr int NODES = power(N, DIM), LINES = NODES / N, STAGES = sizeof(RK) / sizeof(RK[0]);
constexpr int SLOPES = GRADIENTS ? GRADIENTS : 1;
#ifdef DGNN_TABLE
constexpr bool BY_TABLE = true;
#else
constexpr bool BY_TABLE = false;
#endif

template <int AXIS>
constexpr int STRIDE = power(N, DIM - 1 - AXIS);
template <int AXIS>
INLINE int line_start(int line) {
  return unsigned(line) / STRIDE<AXIS> * STRIDE<AXIS> * N + unsigned(line) % STRIDE<AXIS>;
}
template <int AXIS, int SIDE>
INLINE int line_end(int line) {
  return line_start<AXIS>(line) + SIDE * (N - 1) * STRIDE<AXIS>;
}

using Point = Vec[PRIMITIVES];
// COUNT values at each node of a block.
template <int COUNT>
struct Nodal {
  Vec at[NODES][COUNT];
};
using State = Nodal<VARIABLES>;
struct Face {
  Vec at[LINES][VARIABLES];
};
struct Faces {
  Face at[DIM][2];  // lower and upper
};

// One of DIM x LINES parts of an object, into the second-level cache. Spread out, they arrive behind the arithmetic.
template <class T>
INLINE void prefetch(const T* object, int part) {
  constexpr int SHARE = (sizeof(T) + 64 * DIM * LINES - 1) / (64 * DIM * LINES);
  UNROLLED_FOR (int i = 0; i < SHARE; i++) __builtin_prefetch((const char*)object + (part * SHARE + i) * 64, 0, 2);
}

INLINE int64_t size_of(const Call& call, Size name) { return call.input<int64_t>(In::sizes)[int(name)]; }

// The operators, the clock and the geometry of one call.
struct Sweep {
  int64_t blocks, elements, threads, first, steps;
  int64_t room;  // the elements of JAX's arrays: the mesh's, and then any padding
  bool takes_packed, gives_packed;  // whether JAX's arrays are in this layout already
  double t, dt;
  const Vec *metrics, *positions;
  const int32_t* first_metric = nullptr;  // with tables, by block. A block of parallelepipeds has only one
  Vec* geometry_bar = nullptr;  // with BY_GEOMETRY: the cotangent of `metrics` and of all that follows them
  Nodal<1>* viscosity;  // with ADDED_VISCOSITY: what each node adds to the equation's
  // A Vec asks for no alignment of its own, and one that straddles two cache lines takes two reads.
  alignas(64) Vec constants[CONSTANTS + 1];
  Vec central[DIM][N][N], split[DIM][N][N], lift[DIM], half_lift[DIM];

  explicit Sweep(const Call& call)
      : blocks(size_of(call, Size::blocks)), elements(size_of(call, Size::elements)), room(size_of(call, Size::room)),
        takes_packed(size_of(call, Size::takes_packed)), gives_packed(size_of(call, Size::gives_packed)) {}

  // A box's operators carry its spacing, as `scale`.
  void set_operators(int axis, double scale) {
    lift[axis] = splat(scale / WEIGHTS[0]), half_lift[axis] = splat(0.5 * scale / WEIGHTS[0]);
    for (int i = 0; i < N; i++)
      for (int k = 0; k < N; k++) {
        central[axis][i][k] = splat(scale * CENTRAL[i][k]);
        split[axis][i][k] = 2 * central[axis][i][k];
      }
  }

  // The mesh can be cut into so many `parts`.
  void read_arguments(const Call& call, int64_t parts) {
    metrics = constant_input<Vec>(call, In::geometry);
    positions = metrics + (first_metric ? first_metric[blocks] : blocks * NODES) * GEOMETRY;
    viscosity = ADDED_VISCOSITY ? scratch<Nodal<1>, Slot::viscosity>(blocks) : nullptr;
    for (int i = 0; i < PARAMETERS; i++) constants[i] = splat(call.input<Real>(In::parameters)[i]);
    derive_constants(constants);
    t = *call.input<double>(In::t), dt = *call.input<double>(In::dt);
    first = *call.input<int64_t>(In::first), steps = *call.input<int64_t>(In::steps);
    // A thread must earn its waking, and each of its rounds.
    const int64_t work = blocks * NODES, most = size_of(call, Size::threads);
    threads = std::min<int64_t>({most ? most : parts, parts, work / 512, work * steps / 2048});
  }

  // A node's metric, and then 1 / J.
  INLINE const Vec* node(int64_t block, int n) const {
    if (AFFINE || !BY_TABLE) return metrics + (AFFINE ? block : block * NODES + n) * GEOMETRY;
    return metrics + (int64_t(first_metric[block]) + (n & metric_mask(block))) * GEOMETRY;
  }
  // All ones for a block with a metric at each node, and else zero.
  INLINE int metric_mask(int64_t block) const { return -(first_metric[block + 1] - first_metric[block] > 1); }
  INLINE const Vec* position(int64_t block, int n) const { return positions + (block * NODES + n) * DIM; }
  // The cotangent of a metric or of a position.
  INLINE Vec* bar_of(const Vec* geometry) const { return BY_GEOMETRY ? geometry_bar + (geometry - metrics) : nullptr; }
  INLINE Vec* node_bar(int64_t block, int n) const { return bar_of(node(block, n)); }
  INLINE const Vec* added_viscosity(int64_t block, int n) const {
    return ADDED_VISCOSITY ? viscosity[block].at[n] : nullptr;
  }
  INLINE Vec per_volume(int64_t block, int n, Vec value) const {
    return CURVED ? value * node(block, n)[DIM * DIM] : value;
  }
  Vec time(int64_t stage) const { return splat(t + (first + stage / STAGES) * dt + RK[stage % STAGES][2] * dt); }
  INLINE Vec times_volume(int64_t block, int n, Vec value) const {
    return CURVED ? value / node(block, n)[DIM * DIM] : value;
  }
  // The padding of a result with `count` values at each node. It is that of `from`, or else zero.
  void pad(Real* to, const Real* from = nullptr, int count = VARIABLES) const {
    for (int v = 0; v < count && !gives_packed; v++)
      for (int64_t i = (v * room + elements) * NODES; i < (v + 1) * room * NODES; i++) to[i] = from ? from[i] : 0;
  }
  // Whether no block needs this one's fluxes in this stage.
  INLINE bool rests(int64_t /*stage*/, int64_t /*block*/) const { return false; }
};

template <class Block, class Mesh>
INLINE void copy_blocks(const Mesh& mesh, Span span, const void* from, void* to) {
  mesh.each_block(span, [&](const auto& here) LAMBDA {
    __builtin_memcpy((char*)to + here.block * sizeof(Block), (const char*)from + here.block * sizeof(Block), sizeof(Block));
  });
}

EXPORT int dgnn_lanes() { return LANES; }
