// The symmetric network of dgnn/correction/symmetric.py, on packed states.
//
// The sizes and the slot tables come from dgnn/correction/fused.py. A slot's sign under a mirror is
// not applied: it only renumbers the parity classes, by an exclusive or with the variable's PARITY.
#pragma once
#include "step.h"
#include "parity.h"

constexpr int SIDES = 1 + 2 * DIM, PLACES = NODES + 2 * DIM;

struct Seen {
  Narrow at[NODES * VARIABLES];
};
struct Given {
  Narrow at[PLACES * VARIABLES];
};  // nodal values, then what each face gives away

struct Weights {
  const float *offset, *linear, *feature, *gate, *bias, *output;
  explicit Weights(const Call& call)
      : offset(call.input<float>(In::offset)),
        linear(call.input<float>(In::linear)),
        feature(call.input<float>(In::feature)),
        gate(call.input<float>(In::gate)),
        bias(call.input<float>(In::bias)),
        output(call.input<float>(In::output)) {}
};

INLINE Real mean_weight(int n) {
  double weight = 1;
  UNROLLED_FOR (int a = 0; a < DIM; a++) weight *= WEIGHTS[n % N] / 2, n /= N;
  return weight;
}

struct Activations {
  Row stencil[SIDES * NODES * VARIABLES], x[CLASSES][INPUTS], y[CLASSES][OUTPUTS], placed[PLACES * VARIABLES];
  Row feature[CLASSES][UNITS], gate[CLASSES][UNITS], unit[CLASSES][UNITS];
};

struct Network {
  const Layout& mesh;
  const Weights weights;
  Seen* const seen = scratch<Seen, Slot::seen>(mesh.blocks);
  Given* const given = scratch<Given, Slot::given>(mesh.blocks);

  int64_t tiles() const { return (mesh.blocks + TILE_BLOCKS - 1) / TILE_BLOCKS; }

  // f(b, place) for the blocks of a tile. The last tile may repeat the last block.
  template <class F>
  INLINE void each_block_of(int64_t tile, F f) const {
    for (int b = 0; b < TILE_BLOCKS; b++) f(b, mesh.place(std::min(tile * TILE_BLOCKS + b, mesh.blocks - 1)));
  }

  void observe(int row, const State* q) const {
    Vec offset[VARIABLES], values[VARIABLES];
    for (int v = 0; v < VARIABLES; v++) offset[v] = splat(weights.offset[v]);
    for (int64_t block = row * mesh.row_blocks; block < (row + 1) * mesh.row_blocks; block++)
      for (int n = 0; n < NODES; n++) {
        observables(mesh.constants, q[block].at[n], values);
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
          seen[block].at[n * VARIABLES + v] = __builtin_convertvector(values[v] - offset[v], Narrow);
      }
  }

  void hidden(int64_t tile, Activations& __restrict a) const {
    each_block_of(tile, [&](int b, const Place& here) LAMBDA {
      for (int i = 0; i < NODES * VARIABLES; i++) a.stencil[i].block(b) = seen[here.block].at[i];
      each<2 * DIM>([&](auto face) LAMBDA {
        Row* side = a.stencil + (1 + face) * NODES * VARIABLES;
        mesh.gather_each<face / 2, face % 2, Narrow>(
            here.next[face / 2][face % 2], NODES * VARIABLES,
            [&](int64_t block, int i) LAMBDA { return seen[block].at[i]; },
            [&](int i, Narrow value) LAMBDA { side[i].block(b) = value; });
      });
    });
    for (int h = 0; h < 2; h++) {
      Floats v[CLASSES], centre[VARIABLES];
      const auto images = [&](int slot) LAMBDA {
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) v[m] = a.stencil[INPUT_ROW[slot][m]].half[h];
        hadamard(v);
      };
      for (int variable = 0; variable < VARIABLES; variable++) images(ANCHOR[variable]), centre[variable] = v[0];
      for (int slot = 0; slot < INPUTS; slot++) {
        const int variable = INPUT_ROW[slot][0] % VARIABLES;
        images(slot);
        v[0] = slot == ANCHOR[variable] ? v[0] * (1.f / CLASSES) : v[0] - centre[variable];
        UNROLLED_FOR (int c = 0; c < CLASSES; c++) a.x[c ^ PARITY[variable]][slot].half[h] = v[c];
      }
    }
    for (int c = 0; c < CLASSES; c++) {
      apply<UNITS, FEATURE_INPUTS>(weights.feature + c * UNITS * FEATURE_INPUTS, a.x[c], a.feature[c]);
      apply<UNITS, GATE_INPUTS>(weights.gate + c * UNITS * GATE_INPUTS, a.x[c], a.gate[c]);
    }
    for (int u = 0; u < UNITS; u++)
      for (int h = 0; h < 2; h++) {
        Floats feature[CLASSES], gate[CLASSES];
        a.gate[0][u].half[h] += weights.bias[u];
        load_mixed(a.feature, u, h, feature), load_mixed(a.gate, u, h, gate);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) feature[m] *= gate[m] * gate_scale(gate[m]);
        store_mixed(feature, a.unit, u, h);
      }
  }

  void evaluate(int64_t tile, Activations& __restrict a) const {
    hidden(tile, a);
    for (int c = 0; c < CLASSES; c++) {
      apply<OUTPUTS, INPUTS>(weights.linear + c * OUTPUTS * INPUTS, a.x[c], a.y[c]);
      apply<OUTPUTS, UNITS, true>(weights.output + c * OUTPUTS * UNITS, a.unit[c], a.y[c]);
    }
    std::memset(a.placed, 0, sizeof a.placed);
    for (int slot = 0; slot < OUTPUTS; slot++)
      for (int h = 0; h < 2; h++) {
        Floats v[CLASSES];
        load_mixed(a.y, slot, h, v, PARITY[OUTPUT_ROW[slot][0] % VARIABLES]);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) a.placed[OUTPUT_ROW[slot][m]].half[h] += v[m];
      }
    for (int b = 0; b < TILE_BLOCKS && tile * TILE_BLOCKS + b < mesh.blocks; b++)
      for (int i = 0; i < PLACES * VARIABLES; i++) given[tile * TILE_BLOCKS + b].at[i] = a.placed[i].block(b);
  }

  // In the state's precision, so that the totals hold to its round-off.
  void assemble(int row, Real factor, State* forcing) const {
    const auto wide = [&](int64_t block, int place, int v)
                          LAMBDA { return __builtin_convertvector(given[block].at[place * VARIABLES + v], Vec); };
    mesh.each_block(mesh.grid.whole(row), [&](const Place& here) LAMBDA {
      Vec gain[VARIABLES] = {}, received[VARIABLES];
      each<2 * DIM>([&](auto face) LAMBDA {
        mesh.gather<face / 2, face % 2, VARIABLES>(here.next[face / 2][face % 2], received,
                                                   [&](int64_t block, int v)
                                                       LAMBDA { return wide(block, NODES + (face ^ 1), v); });
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++) gain[v] += received[v] - wide(here.block, NODES + face, v);
      });
      UNROLLED_FOR (int n = 0; n < NODES; n++)
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++) gain[v] -= mean_weight(n) * wide(here.block, n, v);
      for (int n = 0; n < NODES; n++)
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
          forcing[here.block].at[n][v] = factor * (wide(here.block, n, v) + gain[v]);
    });
  }

  void run(Team& team, const State* q, Real factor, State* forcing) const {
    Activations* const work = scratch<Activations, Slot::activations>(team.size);
    team.for_each(mesh.grid.rows, [&](int row) { observe(row, q); });
    team.run([&](int part) {
      for (int64_t tile = tiles() * part / team.size; tile < tiles() * (part + 1) / team.size; tile++)
        evaluate(tile, work[part]);
    });
    team.for_each(mesh.grid.rows, [&](int row) { assemble(row, factor, forcing); });
  }
};
