// The transpose of blend.h. A blend's cotangent goes to whichever element set it, in equal shares if several did.
#pragma once
#include "blend.h"

#ifndef DGNN_BLENDS
struct BlendReverser {
  const Layout& mesh;
  INLINE void sense(int64_t, const State&) const {}
  INLINE void trade(const Layout::Place&, const Point*, const State&, Point*, Vec*) const {}
  INLINE void hear(const Layout::Place&, const State&, State&, Vec*) const {}
};
#else
struct BlendReverser {
  const Layout& mesh;
  const Blender blender{mesh};
  Vec* const blends = scratch<Vec, Slot::blend>(mesh.blocks);
  Vec* const share_bars = scratch<Vec, Slot::blend_bar>(mesh.blocks);

  __attribute__((noinline)) void sense(int64_t block, const State& q) const {
    Temporary<Points> temporary;
    for (int n = 0; n < NODES; n++) primitives(mesh.constants, q.at[n], temporary.value.at[n]);
    blender.sense(block, temporary.value.at);
  }

  // The transpose of `Line::subcell_normal`.
  template <int A>
  INLINE void normal_adjoint(const Line<A>& line, int i, const Vec* normal_bar) const {
    for (int j = 0; BY_GEOMETRY && j < N; j++)
      UNROLLED_FOR (int d = 0; d < DIM; d++) mesh.bar_of(line.metric(j))[A * DIM + d] += SUBCELL_NORMALS[i][j] * normal_bar[d];
  }

  // Returns this line's part of the blend's cotangent.
  template <int A>
  INLINE Vec line_adjoint(const Line<A>& line, Vec blend, const Point* point, const State& k_bar, Point* point_bar,
                          Vec* c_bar) const {
    const Vec* c = mesh.constants;
    Vec sum[N][VARIABLES] = {}, blend_bar = {}, flux_bar[VARIABLES], normal[DIM];
    line.difference(point, sum);
    for (int i = 0; i < N; i++) {
      const int a = line.node(i);
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) blend_bar += k_bar.at[a][v] * sum[i][v];
      for (int j = i + 1; j < N; j++) {
        const int b = line.node(j);
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
          flux_bar[v] = blend * (mesh.split[A][i][j] * k_bar.at[a][v] + mesh.split[A][j][i] * k_bar.at[b][v]);
        adjoint_volume_flux<A>(c, point[a], point[b], line.metric(i), line.metric(j), flux_bar, point_bar[a], point_bar[b],
                               mesh.bar_of(line.metric(i)), mesh.bar_of(line.metric(j)), c_bar);
        if (j > i + 1) continue;
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
          flux_bar[v] = blend * (line.lift(j) * k_bar.at[b][v] - line.lift(i) * k_bar.at[a][v]);
        line.subcell_normal(i, normal);
        Vec normal_bar[DIM] = {};
        adjoint_subcell_flux<A>(c, point[a], point[b], normal, flux_bar, point_bar[a], point_bar[b], normal_bar, c_bar);
        normal_adjoint(line, i, normal_bar);
      }
    }
    return blend_bar;
  }

  __attribute__((noinline)) void trade(const Layout::Place& here, const Point* point, const State& k_bar,
                                       Point* point_bar, Vec* c_bar) const {
    const Vec blend = blends[here.block] = blender.smoothed(here);
    Vec blend_bar = {}, beside[2 * DIM], setters = ones_where(blender.own[here.block] == blend);
    if (any(blend > 0))
      each<DIM>([&](auto axis) LAMBDA {
        for (int line = 0; line < LINES; line++)
          blend_bar += line_adjoint(Line<axis>{mesh, here.block, line_start<axis>(line)}, blend, point, k_bar, point_bar, c_bar);
      });
    mesh.beside(here, blender.own, beside);
    for (int face = 0; face < 2 * DIM; face++) setters += ones_where(NEIGHBOURS_SHARE * beside[face] == blend);
    share_bars[here.block] = blend_bar / setters;
  }

  // Once the neighbours have traded: from the blends that this block set, back to its state.
  __attribute__((noinline)) void hear(const Layout::Place& here, const State& q, State& q_bar, Vec* c_bar) const {
    const Vec *c = mesh.constants, own = blender.own[here.block];
    if (!any(own > 0)) return;
    Vec theirs[2 * DIM], their_bars[2 * DIM], own_bar = ones_where(own == blends[here.block]) * share_bars[here.block];
    mesh.beside(here, blends, theirs), mesh.beside(here, share_bars, their_bars);
    for (int face = 0; face < 2 * DIM; face++)
      own_bar += ones_where(NEIGHBOURS_SHARE * own == theirs[face]) * NEIGHBOURS_SHARE * their_bars[face];

    Temporary<Points> temporary;
    Point* const point = temporary.value.at;
    for (int n = 0; n < NODES; n++) primitives(c, q.at[n], point[n]);
    Spectrum spectrum(c, point);
    Vec shells_bar[SENSORS][SHELLS] = {};
    adjoint_own_blend(c, spectrum.shells[0], &own_bar, shells_bar[0], c_bar);
    for (int s = 0; s < SENSORS; s++) {  // the modes become the sensors' cotangents
      for (int n = 0; n < NODES; n++) spectrum.modes[s][n] *= 2 * shells_bar[s][SHELL_OF[n]];
      transform<true>(spectrum.modes[s]);
    }
    for (int n = 0; n < NODES; n++) {
      Vec sensors_bar[SENSORS], point_bar[PRIMITIVES] = {};
      UNROLLED_FOR (int s = 0; s < SENSORS; s++) sensors_bar[s] = spectrum.modes[s][n];
      adjoint_sensors(c, point[n], sensors_bar, point_bar, c_bar);
      adjoint_primitives(c, q.at[n], point_bar, q_bar.at[n], c_bar);
    }
  }
};
#endif
