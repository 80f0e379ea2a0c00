// The transpose of network.h: cotangents of the state and of the folded weights.
#include "network.h"

struct Totals {
  Vec at[VARIABLES];
};
struct StencilBar {
  Seen side[SIDES];
};

struct Gradients {
  Gradient<OUTPUTS, INPUTS> linear[CLASSES];
  Gradient<UNITS, FEATURE_INPUTS> feature[CLASSES];
  Gradient<UNITS, GATE_INPUTS> gate[CLASSES];
  Gradient<OUTPUTS, UNITS> output[CLASSES];
  Floats bias[UNITS];
};

struct Workspace {
  Activations a;
  Columns<INPUTS> x;
  Columns<UNITS> unit;
  Gradients sum;
};

struct Backward {
  const Layout& mesh;
  const Network network;
  State *const q = scratch<State, Slot::state>(mesh.blocks), *const bar = scratch<State, Slot::state_bar>(mesh.blocks);
  Totals* const totals = scratch<Totals, Slot::totals>(mesh.blocks);
  StencilBar* const mail = scratch<StencilBar, Slot::mail>(mesh.blocks);

  void total(int row) const {
    for (int64_t block = row * mesh.row_blocks; block < (row + 1) * mesh.row_blocks; block++) {
      Totals sum = {};
      for (int n = 0; n < NODES; n++)
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++) sum.at[v] += bar[block].at[n][v];
      totals[block] = sum;
    }
  }

  // Fills y with its cotangent. `counted` is zero in the lanes that only repeat an element.
  void seed(int64_t tile, Activations& __restrict a, Row& counted) const {
    network.each_block_of(tile, [&](int b, const Place& here) LAMBDA {
      const Vec* own = totals[here.block].at;
      const auto put = [&](int place, int v, Vec value) LAMBDA {
        a.placed[place * VARIABLES + v].block(b) = __builtin_convertvector(value, Narrow);
      };
      UNROLLED_FOR (int n = 0; n < NODES; n++)
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++) put(n, v, bar[here.block].at[n][v] - mean_weight(n) * own[v]);
      each<2 * DIM>([&](auto face) LAMBDA {
        mesh.gather_each<face / 2, face % 2, Vec>(
            here.next[face / 2][face % 2], VARIABLES, [&](int64_t block, int v) LAMBDA { return totals[block].at[v]; },
            [&](int v, Vec other) LAMBDA { put(NODES + face, v, other - own[v]); });
      });
      for (int l = 0; l < LANES; l++)
        counted.block(b)[l] = here.block == tile * TILE_BLOCKS + b && !mesh.origin(here.block, l).second;
    });
    for (int slot = 0; slot < OUTPUTS; slot++)
      for (int h = 0; h < 2; h++) {
        Floats v[CLASSES];
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) v[m] = a.placed[OUTPUT_ROW[slot][m]].half[h];
        store_mixed(v, a.y, slot, h, PARITY[OUTPUT_ROW[slot][0] % VARIABLES]);
      }
  }

  // Each activation is overwritten by its cotangent once it has served.
  void tile_adjoint(int64_t tile, Workspace& __restrict w) const {
    const Weights& weights = network.weights;
    Activations& a = w.a;
    Row counted;
    network.hidden(tile, a);
    seed(tile, a, counted);
    for (int c = 0; c < CLASSES; c++) {
      w.unit.fill(a.unit[c], counted);
      w.sum.output[c].add_outer(a.y[c], w.unit);
      apply_transposed<OUTPUTS, UNITS>(weights.output + c * OUTPUTS * UNITS, a.y[c], a.unit[c]);
    }
    for (int u = 0; u < UNITS; u++)
      for (int h = 0; h < 2; h++) {
        Floats feature[CLASSES], gate[CLASSES], unit_bar[CLASSES];
        load_mixed(a.feature, u, h, feature), load_mixed(a.gate, u, h, gate), load_mixed(a.unit, u, h, unit_bar);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) {
          const Floats scale = gate_scale(gate[m]), gate_bar = unit_bar[m] * feature[m] * scale * scale * scale;
          feature[m] = unit_bar[m] * gate[m] * scale, gate[m] = gate_bar;
        }
        store_mixed(feature, a.feature, u, h), store_mixed(gate, a.gate, u, h);
        w.sum.bias[u] += a.gate[0][u].half[h] * counted.half[h];
      }
    for (int c = 0; c < CLASSES; c++) {
      w.x.fill(a.x[c], counted);
      w.sum.linear[c].add_outer(a.y[c], w.x);
      w.sum.feature[c].add_outer(a.feature[c], w.x);
      w.sum.gate[c].add_outer(a.gate[c], w.x);
      apply_transposed<OUTPUTS, INPUTS>(weights.linear + c * OUTPUTS * INPUTS, a.y[c], a.x[c]);
      apply_transposed<UNITS, FEATURE_INPUTS, true>(weights.feature + c * UNITS * FEATURE_INPUTS, a.feature[c], a.x[c]);
      apply_transposed<UNITS, GATE_INPUTS, true>(weights.gate + c * UNITS * GATE_INPUTS, a.gate[c], a.x[c]);
    }
    send(tile, a);
  }

  void send(int64_t tile, Activations& __restrict a) const {
    std::memset(a.stencil, 0, sizeof a.stencil);
    for (int h = 0; h < 2; h++) {
      Floats centre_bar[VARIABLES] = {}, v[CLASSES];
      for (int slot = 0; slot < INPUTS; slot++) {
        const int variable = INPUT_ROW[slot][0] % VARIABLES;
        Floats& mean_bar = a.x[PARITY[variable]][slot].half[h];
        centre_bar[variable] += slot == ANCHOR[variable] ? mean_bar * (1.f / CLASSES) : -mean_bar;
      }
      for (int variable = 0; variable < VARIABLES; variable++)
        a.x[PARITY[variable]][ANCHOR[variable]].half[h] = centre_bar[variable];
      for (int slot = 0; slot < INPUTS; slot++) {
        load_mixed(a.x, slot, h, v, PARITY[INPUT_ROW[slot][0] % VARIABLES]);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) a.stencil[INPUT_ROW[slot][m]].half[h] += v[m];
      }
    }
    for (int b = 0; b < TILE_BLOCKS && tile * TILE_BLOCKS + b < mesh.blocks; b++)
      for (int i = 0; i < SIDES * NODES * VARIABLES; i++)
        ((Narrow*)(mail + tile * TILE_BLOCKS + b))[i] = a.stencil[i].block(b);
  }

  void receive(int row) const {
    mesh.each_block(mesh.grid.whole(row), [&](const Place& here) LAMBDA {
      Seen sum = mail[here.block].side[0];
      each<2 * DIM>([&](auto face) LAMBDA {
        mesh.gather_each<face / 2, face % 2, Narrow>(
            here.next[face / 2][face % 2], NODES * VARIABLES,
            [&](int64_t block, int i) LAMBDA { return mail[block].side[1 + (face ^ 1)].at[i]; },
            [&](int i, Narrow value) LAMBDA { sum.at[i] += value; });
      });
      for (int n = 0; n < NODES; n++) {
        Vec seen_bar[VARIABLES], *q_bar = bar[here.block].at[n];
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
          seen_bar[v] = __builtin_convertvector(sum.at[n * VARIABLES + v], Vec), q_bar[v] = Vec{};
        adjoint_observables(mesh.constants, q[here.block].at[n], seen_bar, q_bar, nullptr);
      }
    });
  }
};

template <int M, int K>
void write_sum(const Workspace* work, int parts, Gradient<M, K> (Gradients::*member)[CLASSES], float* out) {
  std::fill_n(out, CLASSES * M * K, 0.f);
  for (int part = 0; part < parts; part++)
    for (int c = 0; c < CLASSES; c++) (work[part].sum.*member)[c].add_to(out + c * M * K);
}

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) const Layout mesh(call);
    const Backward backward{mesh, {mesh, Weights(call)}};
    const int64_t tiles = backward.network.tiles();
    Team team(call, mesh.threads);
    Workspace* const work = scratch<Workspace, Slot::activations>(team.size);

    team.for_each(mesh.grid.rows, [&](int row) {
      mesh.pack(mesh.grid.whole(row), call.input<Real>(In::state), backward.q);
      mesh.pack(mesh.grid.whole(row), call.input<Real>(In::cotangent), backward.bar);
      backward.network.observe(row, backward.q), backward.total(row);
    });
    team.run([&](int part) {
      std::memset(&work[part].sum, 0, sizeof(Gradients));
      for (int64_t tile = tiles * part / team.size; tile < tiles * (part + 1) / team.size; tile++)
        backward.tile_adjoint(tile, work[part]);
    });
    team.for_each(mesh.grid.rows,
                  [&](int row) { backward.receive(row), mesh.unpack(mesh.grid.whole(row), backward.bar, call.output<Real>(Out::state)); });

    write_sum(work, team.size, &Gradients::linear, call.output<float>(Out::linear));
    write_sum(work, team.size, &Gradients::feature, call.output<float>(Out::feature));
    write_sum(work, team.size, &Gradients::gate, call.output<float>(Out::gate));
    write_sum(work, team.size, &Gradients::output, call.output<float>(Out::output));
    for (int u = 0; u < UNITS; u++) {
      float sum = 0;
      for (int part = 0; part < team.size; part++)
        for (int l = 0; l < TILE / 2; l++) sum += work[part].sum.bias[u][l];
      call.output<float>(Out::bias)[u] = sum;
    }
    mesh.pad(call.output<Real>(Out::state));
  });
}
