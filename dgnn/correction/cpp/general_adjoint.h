// The transpose of general_forcing.h, by the state, the matrices and the parameters. It runs the network again.
#include "general.h"
#include "parameter_sums.h"

// The cotangent of a block's `WallVelocity`, which it hands on to the parameters.
struct WallVelocityBar {
  alignas(64) Vec at[DIM][2 * DIM][LINES] = {};

  INLINE void add_to(const Layout& mesh, int64_t block, Vec* c_bar) const {
    if constexpr (ASKED > 0)
      WallVelocity::each_node(mesh, block, [&](const auto& open, const Vec* rest, int face, int line) LAMBDA {
        Vec jump_bar[SLOPES] = {}, rest_bar[PRIMITIVES] = {};
        UNROLLED_FOR (int d = 0; d < DIM; d++) jump_bar[d] = at[d][face][line];
        open.slopes_adjoint(rest, open.sign, jump_bar, rest_bar, c_bar);
      });
  }
};

// Whether the matrices' cotangents are asked for.
#ifdef DGNN_BY_WEIGHTS
constexpr bool BY_WEIGHTS = true;
#else
constexpr bool BY_WEIGHTS = false;
#endif

// The gradient of one matrix, with a block for each class.
template <int M, int K>
struct ByClass {
  Gradient<M, K> sums[CLASSES];
  Columns<K> columns;

  // Also gives the cotangent of `in`, or adds to it. `counts` is zero in the lanes that are copies.
  template <bool ADD = false, class Weights>
  void pull_back(const Weights& layer, int c, const Row* in, const Row* out_bar, const Row& counts, Row* in_bar) {
    if (BY_WEIGHTS) columns.fill(in, counts), sums[c].add_outer(out_bar, columns);
    layer.template apply_transposed<ADD>(c, out_bar, in_bar);
  }
  void add_to(float* matrix, bool is_first) const {
    if (is_first) std::fill_n(matrix, CLASSES * M * K, 0.f);
    for (int c = 0; c < CLASSES; c++) sums[c].add_to(matrix + c * M * K);
  }
};

struct Backward {
  Pass pass, bar;
  ByClass<LATENTS, FEATURE_SLOTS> latent;
  ByClass<LATENTS, READ_GATES> modulation;
  ByClass<UNITS, LATENTS> feature;
  ByClass<UNITS, READ_GATES> gate;
  ByClass<ACOUSTIC_SLOTS, SOUND_UNITS> acoustic;
  ByClass<SLOW_SLOTS, SLOW_UNITS> slow;
  ByClass<READ_GATES, GATE_SLOTS> hidden;
  ByClass<READ_GATES, LATENTS> pattern;

  // From bar.hidden to the gates, the raw latents and their scale.
  void run_hidden(const Matrices& w, const Row& counts) {
    for (int i = 0; i < HIDDEN; i++)
      UNROLLED_FOR (int h = 0; h < 2; h++) {
        Floats g[CLASSES], g_bar[CLASSES];
        pass.hidden_sums(i, h, g), load_mixed(bar.hidden, i, h, g_bar);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) {
          const Floats scale = gate_scale(g[m]);
          g_bar[m] *= scale * scale * scale;
        }
        store_mixed(g_bar, bar.direct, i, h);
        UNROLLED_FOR (int c = 0; c < CLASSES; c++) {
          bar.pattern[c][i].half[h] = g_bar[c] * pass.inputs[SCALE_ROW].half[h];
          bar.inputs[SCALE_ROW].half[h] += g_bar[c] * pass.pattern[c][i].half[h];
        }
      }
    for (int c = 0; c < CLASSES; c++) {
      hidden.pull_back(w.hidden, c, pass.y[c], bar.direct[c], counts, bar.y[c]);
      pattern.pull_back<true>(w.pattern, c, pass.raw[c], bar.pattern[c], counts, bar.raw[c]);
    }
  }

  // From bar.outputs to bar.inputs.
  void run(const Matrices& w, const Row& counts) {
    std::memset(bar.inputs, 0, sizeof bar.inputs);
    to_classes(ACOUSTIC_ROWS, ACOUSTIC_SIGNS, bar.outputs, bar.acoustic);
    to_classes(SLOW_ROWS, SLOW_SIGNS, bar.outputs, bar.slow);
    for (int c = 0; c < CLASSES; c++) {
      acoustic.pull_back(w.acoustic, c, pass.unit[c], bar.acoustic[c], counts, bar.unit[c]);
      slow.pull_back(w.slow, c, pass.unit[c] + SOUND_UNITS, bar.slow[c], counts, bar.unit[c] + SOUND_UNITS);
    }
    for (int u = 0; u < UNITS; u++)
      UNROLLED_FOR (int h = 0; h < 2; h++) {
        Floats f[CLASSES], g[CLASSES], unit_bar[CLASSES], f_bar[CLASSES], g_bar[CLASSES];
        load_mixed(pass.feature, u, h, f), load_mixed(pass.gate, u, h, g), load_mixed(bar.unit, u, h, unit_bar);
        const Floats rate = pass.inputs[RATE_ROWS[u]].half[h];
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) {
          const Floats scale = gate_scale(g[m]), scaled = unit_bar[m] * scale;
          f_bar[m] = scaled * rate * g[m];
          g_bar[m] = scaled * rate * f[m] * scale * scale;
          bar.inputs[RATE_ROWS[u]].half[h] += scaled * f[m] * g[m];
        }
        store_mixed(f_bar, bar.feature, u, h), store_mixed(g_bar, bar.gate, u, h);
      }
    for (int c = 0; c < CLASSES; c++) {
      gate.pull_back(w.gate, c, pass.gates(c), bar.gate[c], counts, bar.gates(c));
      feature.pull_back(w.feature, c, pass.latent[c], bar.feature[c], counts, bar.latent[c]);
    }
    for (int l = 0; l < LATENTS; l++)
      UNROLLED_FOR (int h = 0; h < 2; h++) {
        Floats r[CLASSES], g[CLASSES], r_bar[CLASSES], g_bar[CLASSES];
        load_mixed(pass.raw, l, h, r), load_mixed(pass.modulation, l, h, g);
        load_mixed(bar.latent, l, h, r_bar);
        UNROLLED_FOR (int m = 0; m < CLASSES; m++) {
          const Floats scale = gate_scale(g[m]), latent_bar = r_bar[m] * (1.f / CLASSES);
          g_bar[m] = latent_bar * r[m] * scale * scale * scale;
          r_bar[m] = latent_bar * (1 + g[m] * scale);
        }
        store_mixed(r_bar, bar.raw, l, h), store_mixed(g_bar, bar.modulation, l, h);
      }
    for (int c = 0; c < CLASSES; c++) modulation.pull_back<true>(w.modulation, c, pass.gates(c), bar.modulation[c], counts, bar.gates(c));
    if constexpr (HIDDEN > 0) run_hidden(w, counts);
    for (int c = 0; c < CLASSES; c++) latent.pull_back(w.latent, c, pass.x[c], bar.raw[c], counts, bar.x[c]);
    from_classes(FEATURE_ROWS, FEATURE_SIGNS, bar.x, bar.inputs);
    from_classes(GATE_ROWS, GATE_SIGNS, bar.y, bar.inputs);
  }
};

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) const Layout mesh(call);
    const General general(mesh, call);
    const Vec* const c = mesh.constants;
    State* const q = scratch<State, Slot::state>(mesh.blocks);
    State* const gain_bar = scratch<State, Slot::gain_bar>(TERMS * mesh.blocks);
    Nodal<DIM>* const walls_bar = scratch<Nodal<DIM>, Slot::walls_bar>(mesh.blocks);
    State* const q_bar = scratch<State, Slot::state_bar>(mesh.blocks);
    Traces* const own_bar = scratch<Traces, Slot::traces_bar>(mesh.blocks);
    Faces* const mail = scratch<Faces, Slot::mail>(PARCELS * mesh.blocks);
    const ParameterSums sums(mesh);
    Team team(call, mesh.threads);
    Backward* const work = scratch<Backward, Slot::passes>(team.size);
    std::memset(work, 0, team.size * sizeof(Backward));

    // One of the two results has a cotangent.
    const bool of_walls = call.buffer(In::walls_bar).dims[0] > 0;
    if (of_walls) std::memset(gain_bar, 0, TERMS * mesh.blocks * sizeof(State));
    team.for_each(mesh.grid.rows, [&](int row) {
      mesh.pack(mesh.grid.whole(row), call.input<Real>(In::state), q);
      if (of_walls) mesh.pack(mesh.grid.whole(row), call.input<Real>(In::walls_bar), walls_bar);
      for (int term = 0; !of_walls && term < TERMS; term++)
        mesh.pack(mesh.grid.whole(row), call.input<Real>(In::forcing_bar) + term_offset(mesh, term), gain_bar + term * mesh.blocks);
    });
    general.each_block(team, [&](const Place& here) {
      for (int n = 0; n < NODES; n++) {
        const Vec density = 1 / general.volume(here.block, n);
        UNROLLED_FOR (int term = 0; term < TERMS; term++)
          UNROLLED_FOR (int v = 0; v < VARIABLES; v++) gain_bar[term * mesh.blocks + here.block].at[n][v] *= density;
      }
    });
    general.trace(team, q);

    general.each_tile(team, [&](int part, int64_t first, int count) {
      Backward& back = work[part];
      for (int b = 0; b < count; b++) general.read(q, first + b, general.dt, back.pass, b);
      general.evaluate(count, back.pass);
      Row counts = {};
      for (int64_t block = first; block < first + count; block++) {
        const Place here = mesh.place(block);
        alignas(64) Gains bar;
        for (int term = 0; term < TERMS; term++) {
          const Around around{mesh, here, gain_bar + term * mesh.blocks};
          bar.own[term] = gain_bar[term * mesh.blocks + block];
          each<2 * DIM>([&](auto face) LAMBDA {
            for (int line = 0; line < LINES; line++)
              around.touching<face / 2, face % 2>(line, bar.given[term].at[face / 2][face % 2].at[line]);
          });
        }
        std::fill_n(bar.to_walls, DIM, Vec{});
        for (int n = 0; of_walls && n < NODES; n++)
          UNROLLED_FOR (int d = 0; d < DIM; d++) bar.to_walls[d] += walls_bar[block].at[n][d];
        alignas(64) Vec outputs[OUTPUTS], outputs_bar[OUTPUTS] = {};
        from_tile(back.pass.outputs, block - first, outputs);
        q_bar[block] = {};
        WallVelocityBar wall_bar;
        adjoint_general_answer(c, q[block].at[0], outputs, general.shapes(block), WallVelocity(mesh, block).values(),
                               bar.values(), q_bar[block].at[0], outputs_bar, wall_bar.at[0][0], sums.of(block));
        wall_bar.add_to(mesh, block, sums.of(block));
        into_tile(outputs_bar, back.bar.outputs, block - first);
        for (int lane = 0; lane < LANES; lane++) counts.block(block - first)[lane] = !mesh.is_spare(block, lane);
      }
      back.run(general.weights, counts);
      for (int64_t block = first; block < first + count; block++) {
        alignas(64) Traces own, beyond, beyond_bar = {};
        alignas(64) Vec inputs_bar[INPUTS];
        general.fetch(general.traces, block, own), general.fetch_beyond(general.traces, block, beyond);
        from_tile(back.bar.inputs, block - first, inputs_bar);
        own_bar[block] = {};
        WallVelocityBar wall_bar;
        adjoint_general_inputs(c, q[block].at[0], own.values(), beyond.values(), general.shapes(block), &general.dt,
                               WallVelocity(mesh, block).values(), inputs_bar, q_bar[block].at[0],
                               own_bar[block].values(), beyond_bar.values(), wall_bar.at[0][0], sums.of(block));
        wall_bar.add_to(mesh, block, sums.of(block));
        general.post(beyond_bar, mail, block);
      }
    });

    general.each_block(team, [&](const Place& here) {
      alignas(64) Traces bar;
      general.fetch_beyond(mail, here.block, bar);
      for (size_t i = 0; i < sizeof bar / sizeof(Vec); i++) bar.values()[i] += own_bar[here.block].values()[i];
      adjoint_general_traces(c, q[here.block].at[0], general.shapes(here.block), bar.values(), q_bar[here.block].at[0],
                             sums.of(here.block));
    });
    team.for_each(mesh.grid.rows, [&](int row) { mesh.unpack(mesh.grid.whole(row), q_bar, call.output<Real>(Out::state)); });
    for (int part = 0; BY_WEIGHTS && part < team.size; part++) {
      work[part].latent.add_to(call.output<float>(Out::latent), part == 0);
      work[part].modulation.add_to(call.output<float>(Out::modulation), part == 0);
      work[part].feature.add_to(call.output<float>(Out::feature), part == 0);
      work[part].gate.add_to(call.output<float>(Out::gate), part == 0);
      work[part].acoustic.add_to(call.output<float>(Out::acoustic), part == 0);
      work[part].slow.add_to(call.output<float>(Out::slow), part == 0);
      if (HIDDEN) work[part].hidden.add_to(call.output<float>(Out::hidden), part == 0);
      if (HIDDEN) work[part].pattern.add_to(call.output<float>(Out::pattern), part == 0);
    }
    sums.write(call.output<double>(Out::parameters));
    mesh.pad(call.output<Real>(Out::state));
  });
}
