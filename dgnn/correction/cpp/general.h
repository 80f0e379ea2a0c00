// The general correction of dgnn/correction/general, on packed states.
//
// general_traces, general_inputs and general_answer are printed from element.py, and work in the state's precision.
// The network between the last two works in float32, on tiles of a few blocks. native.py gives the sizes and tables.
#pragma once
#include "step.h"
#include "general_gains.h"
#include "layer.h"

constexpr int SLOW_UNITS = UNITS - SOUND_UNITS;
constexpr int READ_GATES = HIDDEN ? HIDDEN : GATE_SLOTS;  // by the modulation and the gates of the units
constexpr int SCALE_ROW = INPUTS - 1;                     // with a hidden layer

// A layer's type names tables that are private to this kernel, which is one translation unit.
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wsubobject-linkage"
#endif
struct Matrices {
  Layer<LATENT_OUT, LATENT_IN> latent;
  Layer<MODULATION_OUT, MODULATION_IN> modulation;
  Layer<FEATURE_OUT, FEATURE_IN> feature;
  Layer<GATE_OUT, GATE_IN> gate;
  Layer<ACOUSTIC_OUT, ACOUSTIC_IN> acoustic;
  Layer<SLOW_OUT, SLOW_IN> slow;
  Layer<HIDDEN_OUT, HIDDEN_IN> hidden;
  Layer<PATTERN_OUT, PATTERN_IN> pattern;

  void set(const Call& call) {
    latent.set(call.input<float>(In::latent)), modulation.set(call.input<float>(In::modulation));
    feature.set(call.input<float>(In::feature)), gate.set(call.input<float>(In::gate));
    acoustic.set(call.input<float>(In::acoustic)), slow.set(call.input<float>(In::slow));
    if (HIDDEN) hidden.set(call.input<float>(In::hidden)), pattern.set(call.input<float>(In::pattern));
  }
};

// classes[c][slot], from a column in which `rows` and `signs` say where each slot's images are.
template <int SLOTS>
INLINE void to_classes(const int (&rows)[SLOTS][CLASSES], const float (&signs)[SLOTS][CLASSES], const Row* column,
                       Row (*classes)[SLOTS]) {
  for (int slot = 0; slot < SLOTS; slot++)
    UNROLLED_FOR (int h = 0; h < 2; h++) {
      Floats v[CLASSES];
      UNROLLED_FOR (int m = 0; m < CLASSES; m++) v[m] = signs[slot][m] * column[rows[slot][m]].half[h];
      store_mixed(v, classes, slot, h);
    }
}

// Its transpose, which adds to the column.
template <int SLOTS>
INLINE void from_classes(const int (&rows)[SLOTS][CLASSES], const float (&signs)[SLOTS][CLASSES],
                         const Row (*classes)[SLOTS], Row* column) {
  for (int slot = 0; slot < SLOTS; slot++)
    UNROLLED_FOR (int h = 0; h < 2; h++) {
      Floats v[CLASSES];
      load_mixed(classes, slot, h, v);
      UNROLLED_FOR (int m = 0; m < CLASSES; m++) column[rows[slot][m]].half[h] += signs[slot][m] * v[m];
    }
}

// One tile's way through the network.
struct Pass {
  Row inputs[INPUTS], outputs[OUTPUTS];
  Row x[CLASSES][FEATURE_SLOTS], y[CLASSES][GATE_SLOTS];
  Row raw[CLASSES][LATENTS], modulation[CLASSES][LATENTS], latent[CLASSES][LATENTS];
  Row feature[CLASSES][UNITS], gate[CLASSES][UNITS], unit[CLASSES][UNITS];
  Row acoustic[CLASSES][ACOUSTIC_SLOTS], slow[CLASSES][SLOW_SLOTS];
  Row direct[CLASSES][READ_GATES], pattern[CLASSES][READ_GATES], hidden[CLASSES][READ_GATES];

  INLINE Row* gates(int c) { return HIDDEN ? hidden[c] : y[c]; }

  void run_hidden(const Matrices& w) {
    for (int c = 0; c < CLASSES; c++) {
      w.hidden.apply(c, y[c], direct[c]);
      w.pattern.apply(c, raw[c], pattern[c]);
    }
    for (int i = 0; i < HIDDEN; i++)
      UNROLLED_FOR (int h = 0; h < 2; h++) {
        Floats g[CLASSES];
        hidden_sums(i, h, g);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) g[m] *= gate_scale(g[m]);
        store_mixed(g, hidden, i, h);
      }
  }
  INLINE void hidden_sums(int i, int h, Floats* g) const {
    UNROLLED_FOR (int c = 0; c < CLASSES; c++) g[c] = direct[c][i].half[h] + inputs[SCALE_ROW].half[h] * pattern[c][i].half[h];
    hadamard(g);
  }

  void run(const Matrices& w) {
    to_classes(FEATURE_ROWS, FEATURE_SIGNS, inputs, x);
    to_classes(GATE_ROWS, GATE_SIGNS, inputs, y);
    for (int c = 0; c < CLASSES; c++) w.latent.apply(c, x[c], raw[c]);
    if constexpr (HIDDEN > 0) run_hidden(w);
    for (int c = 0; c < CLASSES; c++) w.modulation.apply(c, gates(c), modulation[c]);
    for (int l = 0; l < LATENTS; l++)
      UNROLLED_FOR (int h = 0; h < 2; h++) {
        Floats r[CLASSES], g[CLASSES];
        load_mixed(raw, l, h, r), load_mixed(modulation, l, h, g);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) r[m] *= (1 + g[m] * gate_scale(g[m])) * (1.f / CLASSES);
        store_mixed(r, latent, l, h);
      }
    for (int c = 0; c < CLASSES; c++) {
      w.feature.apply(c, latent[c], feature[c]);
      w.gate.apply(c, gates(c), gate[c]);
    }
    for (int u = 0; u < UNITS; u++)
      UNROLLED_FOR (int h = 0; h < 2; h++) {
        Floats f[CLASSES], g[CLASSES];
        load_mixed(feature, u, h, f), load_mixed(gate, u, h, g);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) f[m] *= inputs[RATE_ROWS[u]].half[h] * g[m] * gate_scale(g[m]);
        store_mixed(f, unit, u, h);
      }
    for (int c = 0; c < CLASSES; c++) {
      w.acoustic.apply(c, unit[c], acoustic[c]);
      w.slow.apply(c, unit[c] + SOUND_UNITS, slow[c]);
    }
    std::memset(outputs, 0, sizeof outputs);
    from_classes(ACOUSTIC_ROWS, ACOUSTIC_SIGNS, acoustic, outputs);
    from_classes(SLOW_ROWS, SLOW_SIGNS, slow, outputs);
  }
};

template <int COUNT>
INLINE void into_tile(const Vec (&values)[COUNT], Row* rows, int b) {
  for (int i = 0; i < COUNT; i++) rows[i].block(b) = __builtin_convertvector(values[i], Narrow);
}
template <int COUNT>
INLINE void from_tile(Row* rows, int b, Vec (&values)[COUNT]) {
  for (int i = 0; i < COUNT; i++) values[i] = __builtin_convertvector(rows[i].block(b), Vec);
}

// A block's traces, cut into parcels of the size that the layouts carry across faces.
struct Traces {
  Faces parcels[PARCELS];
  INLINE Vec* values() { return (Vec*)this; }
};

// The velocity at each face node of a block. Only that on no-slip walls is used.
struct WallVelocity {
  alignas(64) Vec at[DIM][2 * DIM][LINES];

  INLINE WallVelocity(const Layout& mesh, int64_t block) {
    if (SLIDING_WALLS) std::memset(at, 0, sizeof at);
    each_node(mesh, block, [&](const auto& open, const Vec* rest, int face, int line) LAMBDA {
      Vec jump[SLOPES] = {};
      open.add_to_slopes(rest, open.sign, jump);
      UNROLLED_FOR (int d = 0; d < DIM; d++) at[d][face][line] = jump[d];
    });
  }
  INLINE const Vec* values() const { return at[0][0]; }

  // f(open node, a gas at rest, face, line). Such a gas jumps by the wall's own velocity.
  template <class F>
  static INLINE void each_node(const Layout& mesh, int64_t block, F f) {
    if (!SLIDING_WALLS || GRADIENTS == 0 || !touches_boundary(mesh, block)) return;
    Vec rest[VARIABLES] = {}, point[PRIMITIVES];
    rest[0] = rest[VARIABLES - 1] = splat(1);
    primitives(mesh.constants, rest, point);
    each<DIM>([&](auto axis) LAMBDA {
      for (int line = 0; line < LINES; line++)
        each_open_end<axis>(mesh, block, line, Vec{},
                            [&](const auto& open, int side, int) LAMBDA { f(open, point, 2 * axis + side, line); });
    });
  }
};

struct General {
  const Layout& mesh;
  const Vec* const all_shapes;
  Matrices& weights = *scratch<Matrices, Slot::layers>(1);
  const Blended blended{mesh};
  const Vec dt = splat(HOLD * mesh.dt);
  Faces* const traces = scratch<Faces, Slot::traces>(PARCELS * mesh.blocks);
  Faces* const given = scratch<Faces, Slot::given>(TERMS * mesh.blocks);

  General(const Layout& mesh, const Call& call) : mesh(mesh), all_shapes(constant_input<Vec>(call, In::shapes)) {
    weights.set(call);
  }

  INLINE const Vec* shapes(int64_t block) const { return all_shapes + block * SHAPES; }
  INLINE Vec volume(int64_t block, int n) const { return shapes(block)[FIRST_VOLUME + n]; }

  INLINE bool is_trusted(int64_t block) const { return any(shapes(block)[SHAPES - 1] != 0); }

  template <class F>
  void each_block(Team& team, F f) const {
    team.sweep(1, mesh.grid, [&](int64_t, Span span) { mesh.each_block(span, f); });
  }

  // f(part of the team, first block, count of blocks) for each tile.
  template <class F>
  void each_tile(Team& team, F f) const {
    const int64_t tiles = (mesh.blocks + TILE_BLOCKS - 1) / TILE_BLOCKS;
    team.run([&](int part) {
      for (int64_t tile = tiles * part / team.size; tile < tiles * (part + 1) / team.size; tile++)
        f(part, tile * TILE_BLOCKS, std::min<int64_t>(TILE_BLOCKS, mesh.blocks - tile * TILE_BLOCKS));
    });
  }

  INLINE void post(const Traces& values, Faces* mail, int64_t block) const {
    for (int p = 0; p < PARCELS; p++) mail[p * mesh.blocks + block] = values.parcels[p];
  }
  INLINE void fetch(const Faces* mail, int64_t block, Traces& own) const {
    for (int p = 0; p < PARCELS; p++) own.parcels[p] = mail[p * mesh.blocks + block];
  }
  INLINE void fetch_beyond(const Faces* mail, int64_t block, Traces& beyond) const {
    const Place here = mesh.place(block);
    for (int p = 0; p < PARCELS; p++) mesh.collect(here, mail + p * mesh.blocks, beyond.parcels[p]);
  }

  void trace(Team& team, const State* q) const {
    each_block(team, [&](const Place& here) {
      alignas(64) Traces own;
      general_traces(mesh.constants, q[here.block].at[0], shapes(here.block), own.values());
      post(own, traces, here.block);
      blended.sense(here.block, q[here.block]);
    });
    blended.mark(team);
  }

  // Into place `b` of a tile. False if the correction has faded out in all of the block's elements.
  bool read(const State* q, int64_t block, Vec interval, Pass& pass, int b) const {
    alignas(64) Traces own, beyond;
    alignas(64) Vec inputs[INPUTS];
    fetch(traces, block, own), fetch_beyond(traces, block, beyond);
    general_inputs(mesh.constants, q[block].at[0], own.values(), beyond.values(), shapes(block), &interval,
                   WallVelocity(mesh, block).values(), inputs);
    blended.silence(block, inputs);
    into_tile(inputs, pass.inputs, b);
    return any(inputs[RATE_ROWS[0]] != 0);
  }

  // A tile that is not full repeats its first block.
  void evaluate(int count, Pass& pass) const {
    for (int b = count; b < TILE_BLOCKS; b++)
      for (Row& row : pass.inputs) row.block(b) = row.block(0);
    pass.run(weights);
  }

  // keep(block, its gains) for each block that is `due`, after a call of the network for `interval(block)`.
  template <class Due, class Interval, class Keep>
  void answer(Team& team, const State* q, Due due, Interval interval, Keep keep) const {
    Pass* const passes = scratch<Pass, Slot::passes>(team.size);
    mesh.grid.share_out(team.size, team.balance);
    team.run([&](int part) {
      int64_t waiting[TILE_BLOCKS];
      int count = 0;
      const auto run_tile = [&] {
        evaluate(count, passes[part]);
        for (int b = 0; b < count; b++) {
          const int64_t block = waiting[b];
          alignas(64) Vec outputs[OUTPUTS];
          alignas(64) Gains gains;
          from_tile(passes[part].outputs, b, outputs);
          general_answer(mesh.constants, q[block].at[0], outputs, shapes(block), WallVelocity(mesh, block).values(), gains.values());
          blended.take_back(block, gains);
          keep(block, gains);
        }
        count = 0;
      };
      const auto take = [&](const Place& here) {
        if (!due(here.block)) return;
        if (is_trusted(here.block) && read(q, here.block, interval(here.block), passes[part], count)) waiting[count++] = here.block;
        else keep(here.block, Gains{});
        if (count == TILE_BLOCKS) run_tile();
      };
      mesh.grid.cross(part, 0, 1, [&](int, Span span) { mesh.each_block(span, take); });  // the blocks that it steps
      if (count) run_tile();
    });
  }

  // From the elements' `own` gains and those `given`: the terms of the forcing of dq/dt, or with `times_j` of the
  // stepper's slope. `own` may be `forcing`.
  void assemble(Team& team, const State* own, State* forcing, bool times_j) const {
    each_block(team, [&](const Place& here) {
      for (int term = 0; term < TERMS; term++) {
        State& sum = forcing[term * mesh.blocks + here.block];
        if (own != forcing) sum = own[term * mesh.blocks + here.block];
        mesh.receive(here, given + term * mesh.blocks, sum);
      }
      for (int n = 0; n < NODES; n++) {
        const Vec density = 1 / volume(here.block, n), factor = times_j ? mesh.times_volume(here.block, n, density) : density;
        UNROLLED_FOR (int term = 0; term < TERMS; term++)
          UNROLLED_FOR (int v = 0; v < VARIABLES; v++) forcing[term * mesh.blocks + here.block].at[n][v] *= factor;
      }
    });
  }

  // With one interval for all elements. `walls`, if given, gets each element's force on its walls, at all of its nodes.
  void run(Team& team, const State* q, State* forcing, bool times_j, Nodal<DIM>* walls = nullptr) const {
    trace(team, q);
    const auto keep = [&](int64_t block, const Gains& gains) {
      for (int term = 0; term < TERMS; term++)
        forcing[term * mesh.blocks + block] = gains.own[term], given[term * mesh.blocks + block] = gains.given[term];
      for (int n = 0; walls && n < NODES; n++) std::copy_n(gains.to_walls, DIM, walls[block].at[n]);
    };
    answer(team, q, [](int64_t) { return true; }, [&](int64_t) { return dt; }, keep);
    assemble(team, forcing, forcing, times_j);
  }
};
