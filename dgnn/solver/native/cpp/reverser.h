// The transpose of step.h. A name ending in _bar is a cotangent.
//
// It too only ever reads from neighbours: cotangents of their face nodes go to them as mail.
#pragma once
#include "blend_adjoint.h"
#include "parameter_sums.h"
#include "step.h"

// What the stage derived from the state, formed again, and the cotangents of it.
struct Local {
  Point point[NODES], beyond[DIM][2][LINES];
  Vec slope[NODES][DIM][SLOPES];
  Faces outside, outside_bar;
  Vec viscous_bar[NODES][DIM][VARIABLES], slope_bar[NODES][DIM][SLOPES], point_bar[NODES][PRIMITIVES];
  Nodal<1>* viscosity_bar;  // the block's own sum over the stages
  Vec* c_bar;               // the block's own, of the parameters that are asked for

  INLINE Vec* viscosity_bar_at(int n) const { return ADDED_VISCOSITY ? viscosity_bar->at[n] : nullptr; }

  template <int A>
  INLINE void fill(const Layout& __restrict mesh, int64_t block, const Around& around, int line, Vec time) {
    around.touching<A, 0>(line, outside.at[A][0].at[line]);
    around.touching<A, 1>(line, outside.at[A][1].at[line]);
    UNROLLED_FOR (int side = 0; side < 2; side++)
      primitives(mesh.constants, outside.at[A][side].at[line], beyond[A][side][line]);
    if constexpr (GRADIENTS > 0)
      line_slopes<A>(mesh, line, point, beyond[A][0][line], beyond[A][1][line],
                     [&](int i, int g, Vec value) LAMBDA { slope[line_start<A>(line) + i * STRIDE<A>][A][g] = value; });
    if constexpr (GRADIENTS > 0)
      each_open_end<A>(mesh, block, line, time, [&](const auto& open, int, int n) LAMBDA {
        open.add_to_slopes(point[n], mesh.lift[A], slope[n][A]);
      });
  }

  template <int A>
  INLINE void boundary_flux_adjoint(const Layout& mesh, int64_t block, int line, Vec time, const State& k_bar) {
    each_open_end<A>(mesh, block, line, time, [&](const auto& open, int, int n) LAMBDA {
      Vec viscous[DIM][VARIABLES];
      viscous_at(mesh, block, n, viscous[0]);
      open.mail_adjoint(point[n], slope[n][0], viscous[A], mesh.lift[A], k_bar.at[n], point_bar[n], slope_bar[n][0],
                        viscosity_bar_at(n), viscous_bar[n][A], c_bar);
    });
  }

  template <int A>
  INLINE void boundary_slopes_adjoint(const Layout& mesh, int64_t block, int line, Vec time) {
    if constexpr (GRADIENTS > 0)
      each_open_end<A>(mesh, block, line, time, [&](const auto& open, int, int n) LAMBDA {
        open.slopes_adjoint(point[n], mesh.lift[A], slope_bar[n][A], point_bar[n], c_bar);
      });
  }

  INLINE void clear_slope_bar(int n) {
    UNROLLED_FOR (int g = 0; g < DIM * GRADIENTS; g++) slope_bar[n][g / SLOPES][g % SLOPES] = Vec{};
  }

  __attribute__((noinline)) void viscous_at(const Layout& mesh, int64_t block, int n, Vec* flux) const {
    viscous_flux(mesh.constants, point[n], slope[n][0], mesh.added_viscosity(block, n), mesh.node(block, n), flux);
  }
};

template <int A>
INLINE void viscous_line_adjoint(const Layout& __restrict mesh, int line, const State& __restrict k_bar,
                                 const Faces& __restrict outside_bar, Vec (*__restrict viscous_bar)[DIM][VARIABLES]) {
  const int start = line_start<A>(line);
  UNROLLED_FOR (int j = 0; j < N; j++)
    UNROLLED_FOR (int v = 0; v < VARIABLES; v++) {
      if (!DIFFUSES[v]) {
        if (CONDITIONS) viscous_bar[start + j * STRIDE<A>][A][v] = Vec{};
        continue;
      }
      Vec sum = j == 0       ? mesh.half_lift[A] * outside_bar.at[A][0].at[line][v]
                : j == N - 1 ? -mesh.half_lift[A] * outside_bar.at[A][1].at[line][v]
                             : Vec{};
      UNROLLED_FOR (int i = 0; i < N; i++)
        if (i != j) sum += mesh.central[A][i][j] * k_bar.at[start + i * STRIDE<A>][v];
      viscous_bar[start + j * STRIDE<A>][A][v] = sum;
    }
}

template <int A>
INLINE void line_adjoint(const Layout& __restrict mesh, int64_t block, int line, const Local& local,
                         const State& __restrict k_bar, const Faces& __restrict outside_bar,
                         const Vec (*__restrict slope_bar)[DIM][SLOPES], Vec (*__restrict point_bar)[PRIMITIVES],
                         Faces& __restrict mail) {
  const Vec* c = mesh.constants;
  Vec c_bar[ASKED + 1] = {};  // apart, so that it can stay in registers
  const int start = line_start<A>(line), end = start + (N - 1) * STRIDE<A>;
  Vec sum[N][PRIMITIVES], above_bar[PRIMITIVES], flux_bar[VARIABLES], w_bar[SLOPES], sent[2][VARIABLES];
  UNROLLED_FOR (int p = 0; p < PRIMITIVES; p++) {
    above_bar[p] = Vec{};
    UNROLLED_FOR (int i = 0; i < N; i++) sum[i][p] = point_bar[start + i * STRIDE<A>][p];
  }
  UNROLLED_FOR (int v = 0; v < VARIABLES; v++) {
    flux_bar[v] = mesh.lift[A] * (outside_bar.at[A][1].at[line][v] - k_bar.at[end][v]);
    sent[0][v] = sent[1][v] = Vec{};
  }
  adjoint_surface_flux<A>(c, local.point[end], local.beyond[A][1][line], mesh.node(block, end), flux_bar, sum[N - 1],
                          above_bar, mesh.node_bar(block, end), c_bar);
  if constexpr (GRADIENTS > 0) {
    Vec below_bar[PRIMITIVES];
    UNROLLED_FOR (int p = 0; p < PRIMITIVES; p++) below_bar[p] = Vec{};
    UNROLLED_FOR (int g = 0; g < GRADIENTS; g++) w_bar[g] = mesh.half_lift[A] * slope_bar[end][A][g];
    adjoint_gradient_variables(c, local.beyond[A][1][line], w_bar, above_bar, c_bar);
    UNROLLED_FOR (int g = 0; g < GRADIENTS; g++) w_bar[g] = -mesh.half_lift[A] * slope_bar[start][A][g];
    adjoint_gradient_variables(c, local.beyond[A][0][line], w_bar, below_bar, c_bar);
    adjoint_primitives(c, local.outside.at[A][0].at[line], below_bar, sent[0], c_bar);
  }
  adjoint_primitives(c, local.outside.at[A][1].at[line], above_bar, sent[1], c_bar);
  UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
    mail.at[A][0].at[line][v] = sent[0][v], mail.at[A][1].at[line][v] = sent[1][v];

  UNROLLED_FOR (int i = 0; i < N; i++) {
    const int a = start + i * STRIDE<A>;
    UNROLLED_FOR (int j = i + 1; j < N; j++) {
      const int b = start + j * STRIDE<A>;
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
        flux_bar[v] = -mesh.split[A][i][j] * k_bar.at[a][v] - mesh.split[A][j][i] * k_bar.at[b][v];
      adjoint_volume_flux<A>(c, local.point[a], local.point[b], mesh.node(block, a), mesh.node(block, b), flux_bar,
                             sum[i], sum[j], mesh.node_bar(block, a), mesh.node_bar(block, b), c_bar);
    }
    UNROLLED_FOR (int g = 0; g < GRADIENTS; g++) {
      w_bar[g] = Vec{};
      UNROLLED_FOR (int j = 0; j < N; j++)
        if (j != i) w_bar[g] += mesh.central[A][j][i] * slope_bar[start + j * STRIDE<A>][A][g];
    }
    adjoint_gradient_variables(c, local.point[a], w_bar, sum[i], c_bar);
    UNROLLED_FOR (int p = 0; p < PRIMITIVES; p++) point_bar[a][p] = sum[i][p];
  }
  UNROLLED_FOR (int i = 0; i < ASKED; i++) local.c_bar[i] += c_bar[i];
}

struct Reverser {
  const Layout& mesh;
  const State* const tape;
  const int64_t stride = mesh.blocks;  // from one state of the tape to the next
  State* const q_bar = scratch<State, Slot::state>(mesh.blocks);
  State* const k_bar = scratch<State, Slot::registers>(REGISTERS * mesh.blocks);
  State* const forcing_bar = FORCED ? scratch<State, Slot::forcing>(TERMS * mesh.blocks) : nullptr;
  Nodal<1>* const viscosity_bar = ADDED_VISCOSITY ? scratch<Nodal<1>, Slot::viscosity_bar>(mesh.blocks) : nullptr;
  State* const last = BY_GEOMETRY && !LIMITS ? scratch<State, Slot::last>(mesh.blocks) : nullptr;  // it is on no tape
  Faces* const mail = scratch<Faces, Slot::mail>(mesh.blocks);
  const ParameterSums sums{mesh};
  const BlendReverser blend{mesh};

  INLINE const State* taped(int64_t stage) const { return tape + stage * stride; }
  // A stage's result, before any limiter.
  INLINE const State* result(int64_t stage) const {
    const int64_t stages = STAGES * mesh.steps;
    return LIMITS ? taped(stages + stage) : stage + 1 < stages ? taped(stage + 1) : last;
  }

  // All that a stage adds to the state is a multiple of 1 / J, so the tape gives that cotangent without any slope.
  INLINE void volume_adjoint(int64_t stage, int64_t block) const {
    const State &before = taped(Integrator::origin(stage))[block], &after = result(stage)[block];
    for (int n = 0; n < NODES; n++) {
      Vec sum = {};
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) sum += q_bar[block].at[n][v] * (after.at[n][v] - before.at[n][v]);
      mesh.node_bar(block, n)[DIM * DIM] += mesh.times_volume(block, n, sum);
    }
  }

  __attribute__((noinline)) void fluxes(int64_t stage, Span span) const {
    const State* const q = taped(stage);
    const Vec *c = mesh.constants, time = mesh.time(stage);
    const TermWeights term_weights = TermWeights::at(stage, mesh.steps);
    mesh.each_block(span, [&](const Place& here) LAMBDA {
      const int64_t block = here.block;
      if (mesh.rests(stage, block)) {
        if (!mesh.rests(stage + 1, block)) mail[block] = {};  // its neighbours may still collect
        return;
      }
      Temporary<Local> temporary;
      Local& local = temporary.value;
      Vec* const c_bar = local.c_bar = sums.of(block);
      if (ADDED_VISCOSITY) local.viscosity_bar = viscosity_bar + block;
      for (int n = 0; n < NODES; n++) primitives(c, q[block].at[n], local.point[n]);
      const Around around{mesh, here, q}, around_bar{mesh, here, k_bar};
      each<DIM>([&](auto axis) LAMBDA {
        for (int line = 0; line < LINES; line++) {
          local.fill<axis>(mesh, block, around, line, time);
          around_bar.touching<axis, 0>(line, local.outside_bar.at[axis][0].at[line]);
          around_bar.touching<axis, 1>(line, local.outside_bar.at[axis][1].at[line]);
          viscous_line_adjoint<axis>(mesh, line, k_bar[block], local.outside_bar, local.viscous_bar);
        }
      });
      for (int n = 0; n < NODES; n++) {
        UNROLLED_FOR (int p = 0; p < PRIMITIVES; p++) local.point_bar[n][p] = Vec{};
        if constexpr (BOUNDARIES_READ_SLOPES) local.clear_slope_bar(n);
      }
      blend.trade(here, local.point, k_bar[block], local.point_bar, c_bar);
      each<DIM>([&](auto axis) LAMBDA {
        for (int line = 0; line < LINES; line++) local.boundary_flux_adjoint<axis>(mesh, block, line, time, k_bar[block]);
      });
      for (int n = 0; n < NODES; n++) {
        if constexpr (!BOUNDARIES_READ_SLOPES) local.clear_slope_bar(n);
        if constexpr (GRADIENTS > 0)
          adjoint_viscous_flux(c, local.point[n], local.slope[n][0], mesh.added_viscosity(block, n), mesh.node(block, n),
                               local.viscous_bar[n][0], local.point_bar[n], local.slope_bar[n][0],
                               local.viscosity_bar_at(n), mesh.node_bar(block, n), c_bar);
      }
      each<DIM>([&](auto axis) LAMBDA {
        for (int line = 0; line < LINES; line++) {
          local.boundary_slopes_adjoint<axis>(mesh, block, line, time);
          line_adjoint<axis>(mesh, block, line, local, k_bar[block], local.outside_bar, local.slope_bar,
                             local.point_bar, mail[block]);
        }
      });
      for (int n = 0; n < NODES; n++) {
        adjoint_primitives(c, q[block].at[n], local.point_bar[n], q_bar[block].at[n], c_bar);
        const Vec* const x = mesh.position(block, n);
        adjoint_source(c, q[block].at[n], mesh.node(block, n), x, &time, k_bar[block].at[n], q_bar[block].at[n],
                       mesh.node_bar(block, n), mesh.bar_of(x), c_bar);
        UNROLLED_FOR (int term = 0; term < TERMS; term++)
          UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
            forcing_bar[term * mesh.blocks + block].at[n][v] += term_weights.times(term, k_bar[block].at[n][v]);
      }
      sums.settle(block);
    });
  }

  // Finishes q_bar of the stage after, unless this one is the `newest`, and forms this stage's k_bar.
  __attribute__((noinline)) void update(int64_t stage, Span span, bool newest) const {
    const Integrator integrator{mesh, k_bar};
    mesh.each_block(span, [&](const Place& here) LAMBDA {
      const int64_t block = here.block;
      if (!newest) blend.hear(here, taped(stage + 1)[block], q_bar[block], sums.of(block));
      if (stage >= 0) blend.sense(block, taped(stage)[block]);
      // The limiter needs the whole cotangent, so with one the mail is taken in first.
      if (LIMITS && !newest) mesh.receive(here, mail, q_bar[block]);
      if (LIMITS && stage >= 0) limit_adjoint(mesh, block, result(stage)[block], q_bar[block], sums.of(block));
      integrator.reverse(stage, here, newest || LIMITS ? nullptr : mail, q_bar, [&]() LAMBDA {
        if constexpr (BY_GEOMETRY) volume_adjoint(stage, block);
      });
    });
  }

  // Only the first half of `update`, which finishes q_bar of this stage.
  void collect(int64_t stage, Span span) const {
    mesh.each_block(span, [&](const Place& here) LAMBDA {
      blend.hear(here, taped(stage)[here.block], q_bar[here.block], sums.of(here.block));
      mesh.receive(here, mail, q_bar[here.block]);
    });
  }

  // Into JAX's layout. It spends `forcing_bar`.
  void unpack(Span span, const Call& call) const {
    mesh.unpack(span, q_bar, call.output<Real>(Out::state));
    if constexpr (ADDED_VISCOSITY) mesh.unpack(span, viscosity_bar, call.output<Real>(Out::viscosity));
    for (int term = 0; term < TERMS; term++) {
      State* const bar = forcing_bar + term * mesh.blocks;
      times_volume(mesh, span, bar);
      mesh.unpack(span, bar, call.output<Real>(Out::forcing) + term_offset(mesh, term));
    }
  }
};
