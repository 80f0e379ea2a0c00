// The general correction of dgnn/correction/general, on packed states.
//
// general_traces, general_inputs and general_answer are printed from element.py, and work in the state's precision.
// The network between the last two works in float32, on tiles of a few blocks. native.py gives the sizes and tables.
#pragma once
#include "step.h"
#include "parity.h"

constexpr int SLOW_UNITS = UNITS - SOUND_UNITS;

struct Matrices {
  const float *latent, *modulation, *feature, *gate, *acoustic, *slow;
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

  void run(const Matrices& w) {
    to_classes(FEATURE_ROWS, FEATURE_SIGNS, inputs, x);
    to_classes(GATE_ROWS, GATE_SIGNS, inputs, y);
    for (int c = 0; c < CLASSES; c++) {
      apply<LATENTS, FEATURE_SLOTS>(w.latent + c * LATENTS * FEATURE_SLOTS, x[c], raw[c]);
      apply<LATENTS, GATE_SLOTS>(w.modulation + c * LATENTS * GATE_SLOTS, y[c], modulation[c]);
    }
    for (int l = 0; l < LATENTS; l++)
      UNROLLED_FOR (int h = 0; h < 2; h++) {
        Floats r[CLASSES], g[CLASSES];
        load_mixed(raw, l, h, r), load_mixed(modulation, l, h, g);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) r[m] *= (1 + g[m] * gate_scale(g[m])) * (1.f / CLASSES);
        store_mixed(r, latent, l, h);
      }
    for (int c = 0; c < CLASSES; c++) {
      apply<UNITS, LATENTS>(w.feature + c * UNITS * LATENTS, latent[c], feature[c]);
      apply<UNITS, GATE_SLOTS>(w.gate + c * UNITS * GATE_SLOTS, y[c], gate[c]);
    }
    for (int u = 0; u < UNITS; u++)
      UNROLLED_FOR (int h = 0; h < 2; h++) {
        Floats f[CLASSES], g[CLASSES];
        load_mixed(feature, u, h, f), load_mixed(gate, u, h, g);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) f[m] *= inputs[RATE_ROWS[u]].half[h] * g[m] * gate_scale(g[m]);
        store_mixed(f, unit, u, h);
      }
    for (int c = 0; c < CLASSES; c++) {
      apply<ACOUSTIC_SLOTS, SOUND_UNITS>(w.acoustic + c * ACOUSTIC_SLOTS * SOUND_UNITS, unit[c], acoustic[c]);
      apply<SLOW_SLOTS, SLOW_UNITS>(w.slow + c * SLOW_SLOTS * SLOW_UNITS, unit[c] + SOUND_UNITS, slow[c]);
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
// Of each term of the forcing's polynomial in time.
struct Gains {
  State own[TERMS];
  Faces given[TERMS];
  INLINE Vec* values() { return (Vec*)this; }
};

struct General {
  const Layout& mesh;
  const Vec* const all_shapes;
  const Matrices weights;
  const Vec dt = splat(HOLD * mesh.dt);
  Faces* const traces = scratch<Faces, Slot::traces>(PARCELS * mesh.blocks);
  Faces* const given = scratch<Faces, Slot::given>(TERMS * mesh.blocks);

  General(const Layout& mesh, const Call& call)
      : mesh(mesh),
        all_shapes(constant_input<Vec>(call, In::shapes)),
        weights{call.input<float>(In::latent), call.input<float>(In::modulation),
                call.input<float>(In::feature), call.input<float>(In::gate),
                call.input<float>(In::acoustic), call.input<float>(In::slow)} {}

  INLINE const Vec* shapes(int64_t block) const { return all_shapes + block * SHAPES; }
  INLINE Vec volume(int64_t block, int n) const { return shapes(block)[FIRST_VOLUME + n]; }

  template <class F>
  void each_block(Team& team, F f) const {
    team.for_each(mesh.grid.rows, [&](int row) { mesh.each_block(mesh.grid.whole(row), f); });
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
    });
  }

  // A tile that is not full repeats its last block.
  void evaluate(const State* q, int64_t first, int count, Pass& pass) const {
    alignas(64) Vec inputs[INPUTS];
    for (int b = 0; b < TILE_BLOCKS; b++) {
      if (const int64_t block = first + b; b < count) {
        alignas(64) Traces own, beyond;
        fetch(traces, block, own), fetch_beyond(traces, block, beyond);
        general_inputs(mesh.constants, q[block].at[0], own.values(), beyond.values(), shapes(block), &dt, inputs);
      }
      into_tile(inputs, pass.inputs, b);
    }
    pass.run(weights);
  }

  // The terms of the forcing of dq/dt, or with `times_j` of the stepper's slope.
  void run(Team& team, const State* q, State* forcing, bool times_j) const {
    Pass* const passes = scratch<Pass, Slot::passes>(team.size);
    trace(team, q);
    each_tile(team, [&](int part, int64_t first, int count) {
      evaluate(q, first, count, passes[part]);
      for (int64_t block = first; block < first + count; block++) {
        alignas(64) Vec outputs[OUTPUTS];
        alignas(64) Gains gains;
        from_tile(passes[part].outputs, block - first, outputs);
        general_answer(mesh.constants, q[block].at[0], outputs, shapes(block), gains.values());
        for (int term = 0; term < TERMS; term++)
          forcing[term * mesh.blocks + block] = gains.own[term], given[term * mesh.blocks + block] = gains.given[term];
      }
    });
    each_block(team, [&](const Place& here) {
      for (int term = 0; term < TERMS; term++)
        mesh.receive(here, given + term * mesh.blocks, forcing[term * mesh.blocks + here.block]);
      for (int n = 0; n < NODES; n++) {
        const Vec density = 1 / volume(here.block, n), factor = times_j ? mesh.times_volume(here.block, n, density) : density;
        UNROLLED_FOR (int term = 0; term < TERMS; term++)
          UNROLLED_FOR (int v = 0; v < VARIABLES; v++) forcing[term * mesh.blocks + here.block].at[n][v] *= factor;
      }
    });
  }
};
