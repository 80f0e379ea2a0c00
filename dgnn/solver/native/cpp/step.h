// One Runge-Kutta stage in two phases.
//
// `fluxes` does all that a block can do from the state alone. What its neighbours need from it, the flux
// on each upper face and its half of the viscous flux, it leaves as mail. `update` collects the mail.
// So each two-point flux and each Riemann problem is evaluated once, and no gradient is ever stored.
// The slope k is J dq/dt.
#pragma once
#include "layout.h"

using Place = Layout::Place;

// What the stage and its adjoint both derive from the state.
struct Local {
  Vec point[NODES][PRIMITIVES], slope[NODES][DIM][SLOPES], above[DIM][LINES][PRIMITIVES];
  Faces outside;

  INLINE void fill(const Layout& __restrict mesh, const Place& here, const State* __restrict q) {
    const Vec* c = mesh.constants;
    for (int n = 0; n < NODES; n++) primitives(c, q[here.block].at[n], point[n]);
    each<DIM>([&](auto axis) LAMBDA {
      constexpr int A = axis;
      mesh.touching<A, 1>(here, q, outside.at[A][1]);
      for (int line = 0; line < LINES; line++) primitives(c, outside.at[A][1].at[line], above[A][line]);
      if constexpr (GRADIENTS > 0) {
        mesh.touching<A, 0>(here, q, outside.at[A][0]);
        for (int line = 0; line < LINES; line++) slopes<A>(mesh, line);
      }
    });
  }

  template <int A>
  INLINE void slopes(const Layout& __restrict mesh, int line) {
    const Vec* c = mesh.constants;
    const int start = line_start<A>(line);
    Vec below[PRIMITIVES], lower[SLOPES], upper[SLOPES], w[N][SLOPES];
    primitives(c, outside.at[A][0].at[line], below);
    gradient_variables(c, below, lower);
    gradient_variables(c, above[A][line], upper);
    UNROLL for (int k = 0; k < N; k++) gradient_variables(c, point[start + k * STRIDE<A>], w[k]);
    UNROLL for (int i = 0; i < N; i++)
      UNROLL for (int g = 0; g < GRADIENTS; g++) {
        Vec sum = i == 0 ? -mesh.half_lift[A] * lower[g] : i == N - 1 ? mesh.half_lift[A] * upper[g] : Vec{};
        UNROLL for (int k = 0; k < N; k++)
          if (k != i) sum += mesh.central[A][i][k] * w[k][g];
        slope[start + i * STRIDE<A>][A][g] = sum;
      }
  }
};

template <int A>
INLINE void line_fluxes(const Layout& __restrict mesh, int64_t block, int line, const Local& __restrict local,
                        const Vec (*__restrict viscous)[DIM][VARIABLES], Vec keep, State& __restrict k,
                        Faces& __restrict mail) {
  const Vec* c = mesh.constants;
  const int start = line_start<A>(line), end = start + (N - 1) * STRIDE<A>;
  Vec sum[N][VARIABLES], flux[VARIABLES];
  UNROLL for (int i = 0; i < N; i++)
    UNROLL for (int v = 0; v < VARIABLES; v++) {
      const Vec before = k.at[start + i * STRIDE<A>][v];
      sum[i][v] = A > 0 ? before : keep * before;
    }
  surface_flux<A>(c, local.point[end], local.above[A][line], mesh.node(block, end), flux);
  UNROLL for (int v = 0; v < VARIABLES; v++) {
    const Vec lifted = mesh.lift[A] * flux[v];
    sum[N - 1][v] -= lifted;
    mail.at[A][1].at[line][v] = DIFFUSES[v] ? lifted - mesh.half_lift[A] * viscous[end][A][v] : lifted;
    mail.at[A][0].at[line][v] = DIFFUSES[v] ? mesh.half_lift[A] * viscous[start][A][v] : Vec{};
  }
  UNROLL for (int i = 0; i < N; i++) {
    const int a = start + i * STRIDE<A>;
    UNROLL for (int j = i + 1; j < N; j++) {
      const int b = start + j * STRIDE<A>;
      volume_flux<A>(c, local.point[a], local.point[b], mesh.node(block, a), mesh.node(block, b), flux);
      UNROLL for (int v = 0; v < VARIABLES; v++) {
        sum[i][v] -= mesh.split[A][i][j] * flux[v];
        sum[j][v] -= mesh.split[A][j][i] * flux[v];
      }
    }
    UNROLL for (int v = 0; v < VARIABLES; v++) {
      UNROLL for (int j = 0; j < N; j++)
        if (DIFFUSES[v] && j != i) sum[i][v] += mesh.central[A][i][j] * viscous[start + j * STRIDE<A>][A][v];
      k.at[a][v] = sum[i][v];
    }
  }
}

struct Stepper {
  const Layout& mesh;
  State* const k = scratch<State, 1>(mesh.blocks);
  Faces* const mail = scratch<Faces, 2>(mesh.blocks);

  // Stale slopes could be NaN, which the first stage's zero weight would not clear.
  void clear(int row) const { std::fill_n((Real*)(k + row * mesh.row_blocks), mesh.row_blocks * sizeof(State) / sizeof(Real), 0); }

  __attribute__((noinline)) void fluxes(int64_t stage, int row, const State* q) const {
    const Vec keep = splat(RK[stage % STAGES][0]), time = mesh.time(stage);
    mesh.each_block(row, [&](const Place& here) LAMBDA {
      const int64_t block = here.block;
      alignas(64) Local local;
      alignas(64) Vec viscous[NODES][DIM][VARIABLES];
      local.fill(mesh, here, q);
      if constexpr (GRADIENTS > 0)
        for (int n = 0; n < NODES; n++)
          viscous_flux(mesh.constants, local.point[n], local.slope[n][0], mesh.node(block, n), viscous[n][0]);
      each<DIM>([&](auto axis) LAMBDA {
        for (int line = 0; line < LINES; line++) line_fluxes<axis>(mesh, block, line, local, viscous, keep, k[block], mail[block]);
      });
      if constexpr (HAS_SOURCE)
        for (int n = 0; n < NODES; n++) {
          Vec gain[VARIABLES];
          source(mesh.constants, q[block].at[n], mesh.node(block, n), &time, gain);
          UNROLL for (int v = 0; v < VARIABLES; v++) k[block].at[n][v] += gain[v];
        }
    });
  }

  // `from` may be `to`. A `forcing`, if given, is added as the step ends.
  __attribute__((noinline)) void update(int64_t stage, int row, const State* from, State* to, const State* forcing = nullptr) const {
    const Vec weight = splat(RK[stage % STAGES][1] * mesh.dt);
    const bool forced = forcing && stage % STAGES == STAGES - 1;
    mesh.each_block(row, [&](const Place& here) LAMBDA {
      const int64_t block = here.block;
      mesh.receive(here, mail, k[block]);
      for (int n = 0; n < NODES; n++) {
        const Vec factor = mesh.per_volume(block, n, weight);
        UNROLL for (int v = 0; v < VARIABLES; v++) {
          const Vec value = from[block].at[n][v] + factor * k[block].at[n][v];
          to[block].at[n][v] = forced ? value + forcing[block].at[n][v] : value;
        }
      }
    });
  }
};
