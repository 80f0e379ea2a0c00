// One Runge-Kutta stage in two phases.
//
// `fluxes` does all that a block can do from the state alone. What its neighbours need from it, the flux
// on each upper face and its half of the viscous flux, it leaves as mail. `update` collects the mail.
// So each two-point flux and each Riemann problem is evaluated once, and no gradient is ever stored.
// The slope k is J dq/dt.
#pragma once
#include "blend.h"
#include "boundary.h"
#include "forcing_terms.h"
#include "limiter.h"
#ifdef DGNN_PAIRED
#include "paired.h"
#else
#include "low_storage.h"
#endif

using Place = Layout::Place;

using Around = Layout::Around;
constexpr int LAST = DIM - 1;

template <int A, int SIDE>
INLINE void point_beyond(const Layout& __restrict mesh, const Around& around, int line, Vec* point) {
  Vec state[VARIABLES];
  around.touching<A, SIDE>(line, state);
  primitives(mesh.constants, state, point);
}

// BR1's derivatives along one line: write(i, g, slope) for its node i and gradient variable g.
template <int A, class Write>
INLINE void line_slopes(const Layout& __restrict mesh, int line, const Point* point, const Vec* below, const Vec* above,
                        Write write) {
  const Vec* c = mesh.constants;
  Vec lower[SLOPES], upper[SLOPES], w[N][SLOPES];
  gradient_variables(c, below, lower);
  gradient_variables(c, above, upper);
  UNROLLED_FOR (int k = 0; k < N; k++) gradient_variables(c, point[line_start<A>(line) + k * STRIDE<A>], w[k]);
  UNROLLED_FOR (int i = 0; i < N; i++)
    UNROLLED_FOR (int g = 0; g < GRADIENTS; g++) {
      Vec sum = i == 0 ? -mesh.half_lift[A] * lower[g] : i == N - 1 ? mesh.half_lift[A] * upper[g] : Vec{};
      UNROLLED_FOR (int k = 0; k < N; k++)
        if (k != i) sum += mesh.central[A][i][k] * w[k][g];
      write(i, g, sum);
    }
}

// One block's fluxes. The last axis takes its slopes, its viscous fluxes and its divergence line by line,
// so the other axes' slopes, and then their viscous fluxes, are all that waits in the first-level cache.
// In 3D the last two axes go slab by slab, so that only the first axis waits for the whole block.
struct Block {
  static constexpr int SLAB = N * N, OUTER = DIM == 3;
  Point point[NODES], beyond[OUTER * LINES + N];
  Vec parked[OUTER * NODES + SLAB][VARIABLES > SLOPES ? VARIABLES : SLOPES];
  Vec kept_slopes[BOUNDARIES_READ_SLOPES ? NODES : 1][DIM * SLOPES];
  Vec time;
  TermWeights term_weights;
  const State* forcing;  // the block's own, in the first term. It comes last, so that the vectors stay aligned

  INLINE Vec* waiting(int axis, unsigned n) { return parked[axis < OUTER ? n : OUTER * NODES + n % SLAB]; }
  INLINE Vec* above(int axis, unsigned line) { return beyond[axis < OUTER ? line : OUTER * LINES + line % N]; }

  template <int A>
  INLINE void prepare(const Layout& __restrict mesh, int64_t block, const Around& around, int line) {
    Point below;
    point_beyond<A, 1>(mesh, around, line, above(A, line));
    point_beyond<A, 0>(mesh, around, line, below);
    if constexpr (GRADIENTS > 0)
      line_slopes<A>(mesh, line, point, below, above(A, line), [&](int i, int g, Vec slope) LAMBDA {
        waiting(A, line_start<A>(line) + i * STRIDE<A>)[g] = slope;
      });
    if constexpr (GRADIENTS > 0)
      each_open_end<A>(mesh, block, line, time, [&](const auto& open, int, int n) LAMBDA {
        open.add_to_slopes(point[n], mesh.lift[A], waiting(A, n));
      });
  }

  INLINE void last_axis(const Layout& __restrict mesh, int64_t block, const Around& around, int line, Vec keep,
                        State& __restrict k, Faces& __restrict mail) {
    Point below, next;
    Vec slopes[N][DIM][SLOPES], viscous[N][DIM][VARIABLES];
    point_beyond<LAST, 1>(mesh, around, line, next);
    point_beyond<LAST, 0>(mesh, around, line, below);
    if constexpr (GRADIENTS > 0) {
      line_slopes<LAST>(mesh, line, point, below, next,
                        [&](int i, int g, Vec slope) LAMBDA { slopes[i][LAST][g] = slope; });
      each_open_end<LAST>(mesh, block, line, time, [&](const auto& open, auto side, int n) LAMBDA {
        Vec gain[SLOPES] = {};  // apart, so that the slopes can stay in registers
        open.add_to_slopes(point[n], mesh.lift[LAST], gain);
        UNROLLED_FOR (int g = 0; g < GRADIENTS; g++) slopes[side * (N - 1)][LAST][g] += gain[g];
      });
      UNROLLED_FOR (int i = 0; i < N; i++) {
        const int n = line * N + i;
        UNROLLED_FOR (int j = 0; j < LAST * SLOPES; j++)
          slopes[i][j / SLOPES][j % SLOPES] = waiting(j / SLOPES, n)[j % SLOPES];
        if (BOUNDARIES_READ_SLOPES && touches_boundary(mesh, block))
          UNROLLED_FOR (int j = 0; j < DIM * SLOPES; j++) kept_slopes[n][j] = slopes[i][j / SLOPES][j % SLOPES];
        viscous_flux(mesh.constants, point[n], slopes[i][0], mesh.added_viscosity(block, n), mesh.node(block, n),
                     viscous[i][0]);
        UNROLLED_FOR (int j = 0; j < LAST * VARIABLES; j++)
          if (DIFFUSES[j % VARIABLES])
            waiting(j / VARIABLES, n)[j % VARIABLES] = viscous[i][j / VARIABLES][j % VARIABLES];
      }
    }
    divergence<LAST>(mesh, block, line, next, keep, k, mail, [&](int i, int v) LAMBDA { return viscous[i][LAST][v]; });
  }

  template <int A>
  INLINE void other_axis(const Layout& __restrict mesh, int64_t block, int line, State& __restrict k,
                         Faces& __restrict mail) {
    divergence<A>(mesh, block, line, above(A, line), Vec{}, k, mail,
                  [&](int i, int v) LAMBDA { return waiting(A, line_start<A>(line) + i * STRIDE<A>)[v]; });
  }

  template <int A, class Viscous>
  INLINE void divergence(const Layout& __restrict mesh, int64_t block, int line, const Vec* next, Vec keep,
                         State& __restrict k, Faces& __restrict mail, Viscous viscous) const {
    const Vec* c = mesh.constants;
    const int start = line_start<A>(line), end = start + (N - 1) * STRIDE<A>;
    Vec sum[N][VARIABLES], flux[VARIABLES];
    UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
      UNROLLED_FOR (int i = 0; i < N; i++) {
        const Vec before = k.at[start + i * STRIDE<A>][v];
        sum[i][v] = A == LAST ? keep * before : before;
        if constexpr (A == LAST)
          UNROLLED_FOR (int term = 0; term < TERMS; term++)
            sum[i][v] += term_weights.times(term, forcing[term * mesh.blocks].at[start + i][v]);
        UNROLLED_FOR (int j = 0; j < N; j++)
          if (DIFFUSES[v] && j != i) sum[i][v] += mesh.central[A][i][j] * viscous(j, v);
      }
    surface_flux<A>(c, point[end], next, mesh.node(block, end), flux);
    UNROLLED_FOR (int v = 0; v < VARIABLES; v++) {
      const Vec lifted = mesh.lift[A] * flux[v];
      sum[N - 1][v] -= lifted;
      mail.at[A][1].at[line][v] = DIFFUSES[v] ? lifted - mesh.half_lift[A] * viscous(N - 1, v) : lifted;
      mail.at[A][0].at[line][v] = DIFFUSES[v] ? mesh.half_lift[A] * viscous(0, v) : Vec{};
    }
    UNROLLED_FOR (int i = 0; i < N; i++) {
      const int a = start + i * STRIDE<A>;
      UNROLLED_FOR (int j = i + 1; j < N; j++) {
        const int b = start + j * STRIDE<A>;
        volume_flux<A>(c, point[a], point[b], mesh.node(block, a), mesh.node(block, b), flux);
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++) {
          sum[i][v] -= mesh.split[A][i][j] * flux[v];
          sum[j][v] -= mesh.split[A][j][i] * flux[v];
        }
      }
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) k.at[a][v] = sum[i][v];
    }
    each_open_end<A>(mesh, block, line, time, [&](const auto& open, auto side, int n) LAMBDA {
      Vec own[VARIABLES];
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) own[v] = DIFFUSES[v] ? viscous(side * (N - 1), v) : Vec{};
      open.add_to_mail(point[n], kept_slopes[BOUNDARIES_READ_SLOPES ? n : 0], own, mesh.lift[A],
                       mail.at[A][side].at[line]);
    });
  }
};

inline void times_volume(const Layout& mesh, Span span, State* field) {
  mesh.each_block(span, [&](const Place& here) LAMBDA {
    for (int n = 0; n < NODES; n++) {
      const Vec volume = mesh.times_volume(here.block, n, splat(1));
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) field[here.block].at[n][v] *= volume;
    }
  });
}

struct Stepper {
  const Layout& mesh;
  State* const k = scratch<State, Slot::registers>(REGISTERS * mesh.blocks);
  State* const inside = FORCED ? scratch<State, Slot::forcing>(TERMS * mesh.blocks) : nullptr;  // the forcing, times J
  Faces* const mail = scratch<Faces, Slot::mail>(mesh.blocks);
  const Blender blender{mesh};
  int64_t forcing_span = mesh.steps;

  void set_forcing(Span span, const Real* forcing) const {
    for (int term = 0; term < TERMS; term++) {
      mesh.pack(span, forcing + term_offset(mesh, term), inside + term * mesh.blocks);
      times_volume(mesh, span, inside + term * mesh.blocks);
    }
  }

  // Stale slopes could be NaN, which the first stage's zero weight would not clear.
  void clear(Span span) const {
    mesh.each_block(span, [&](const Place& here) LAMBDA { __builtin_memset(k + here.block, 0, sizeof(State)); });
  }

  __attribute__((noinline)) void fluxes(int64_t stage, Span span, const State* q) const {
    const Vec keep = splat(RK[stage % STAGES][0]), time = mesh.time(stage);
    const TermWeights term_weights = TermWeights::at(stage, forcing_span);
    int visited = 0;
    mesh.each_block(span, [&](const Place& here) LAMBDA {
      const int64_t block = here.block;
      if (mesh.rests(stage, block)) return;
      Temporary<Block> temporary;
      Block& work = temporary.value;
      work.time = time, work.forcing = inside + block;
      if constexpr (TERMS > 1) work.term_weights = term_weights;
      const Around around{mesh, here, q};
      for (int n = 0; n < NODES; n++) primitives(mesh.constants, q[block].at[n], work.point[n]);
      blender.sense(block, work.point);
      const int position = visited++;
      int part = 0;
      const auto fetch = [&]() LAMBDA { mesh.prefetch_for(span, position, here, q, k, mail, part++); };
      if constexpr (DIM == 3)
        for (int line = 0; line < LINES; line++) work.prepare<0>(mesh, block, around, line);
      if constexpr (DIM == 1) work.last_axis(mesh, block, around, 0, keep, k[block], mail[block]);
      constexpr int MIDDLE = DIM == 3;
      for (int slab = 0; DIM > 1 && slab < LINES; slab += N) {
        for (int line = slab; line < slab + N; line++) work.prepare<MIDDLE>(mesh, block, around, line);
        for (int line = slab; line < slab + N; line++)
          fetch(), work.last_axis(mesh, block, around, line, keep, k[block], mail[block]);
        for (int line = slab; line < slab + N; line++)
          fetch(), work.other_axis<MIDDLE>(mesh, block, line, k[block], mail[block]);
      }
      if constexpr (DIM == 3)
        for (int line = 0; line < LINES; line++) fetch(), work.other_axis<0>(mesh, block, line, k[block], mail[block]);
      if constexpr (HAS_SOURCE)
        for (int n = 0; n < NODES; n++) {
          Vec gain[VARIABLES];
          source(mesh.constants, q[block].at[n], mesh.node(block, n), mesh.position(block, n), &time, gain);
          UNROLLED_FOR (int v = 0; v < VARIABLES; v++) k[block].at[n][v] += gain[v];
        }
    });
  }

  // `from` may be `to`. A `forcing`, if given, is added as the step ends. `unlimited` keeps what the limiter was given.
  __attribute__((noinline)) void update(int64_t stage, Span span, const State* from, State* to,
                                        const State* forcing = nullptr, State* unlimited = nullptr) const {
    const Integrator integrator{mesh, k};
    const bool ends_step = stage % STAGES == STAGES - 1;
    mesh.each_block(span, [&](const Place& here) LAMBDA {
      blender.trade(here, from[here.block], k[here.block]);
      integrator.update(stage, here, mail, from, to, [&](int64_t block, int n, Vec* value) LAMBDA {
        if (!ends_step) return;
        if (forcing) UNROLLED_FOR (int v = 0; v < VARIABLES; v++) value[v] += forcing[block].at[n][v];
        if (!LIMITS) check(value);
      });
      if constexpr (LIMITS) {
        if (unlimited) unlimited[here.block] = to[here.block];
        limit(mesh, here.block, to[here.block]);
        for (int n = 0; ends_step && n < NODES; n++) check(to[here.block].at[n]);
      }
    });
  }

  INLINE void check(Vec* value) const {
    Vec unchecked[VARIABLES];
    UNROLLED_FOR (int v = 0; v < VARIABLES; v++) unchecked[v] = value[v];
    checked(mesh.constants, unchecked, value);
  }
};
