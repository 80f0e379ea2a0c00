// Shock capturing, as blending.py defines it.
//
// A stage's `fluxes` finds each element's own blend. Its `update` hears the neighbours', and only in a block with
// some blend trades that share of the volume terms for the subcells'.
#pragma once
#include "layout.h"

#ifndef DGNN_BLENDS
struct Blender {
  const Layout& mesh;
  INLINE void sense(int64_t, const Point*) const {}
  INLINE void trade(const Layout::Place&, const State&, State&) const {}
};
#else
// From nodal values to Legendre modes in place, or the transpose of that.
template <bool TRANSPOSED>
INLINE void transform(Vec* values) {
  each<DIM>([&](auto axis) LAMBDA {
    for (int line = 0; line < LINES; line++) {
      Vec *const along = values + line_start<axis>(line), sums[N] = {};
      UNROLLED_FOR (int i = 0; i < N; i++)
        UNROLLED_FOR (int j = 0; j < N; j++) sums[i] += (TRANSPOSED ? MODES[j][i] : MODES[i][j]) * along[j * STRIDE<axis>];
      UNROLLED_FOR (int i = 0; i < N; i++) along[i * STRIDE<axis>] = sums[i];
    }
  });
}

struct Spectrum {
  Vec modes[SENSORS][NODES], shells[SENSORS][SHELLS] = {};

  INLINE Spectrum(const Vec* c, const Point* point) {
    for (int n = 0; n < NODES; n++) {
      Vec values[SENSORS];
      sensors(c, point[n], values);
      UNROLLED_FOR (int s = 0; s < SENSORS; s++) modes[s][n] = values[s];
    }
    UNROLLED_FOR (int s = 0; s < SENSORS; s++) {
      transform<false>(modes[s]);
      UNROLLED_FOR (int n = 0; n < NODES; n++) shells[s][SHELL_OF[n]] += modes[s][n] * modes[s][n];
    }
  }
};

// One line of nodes. Of a slope, each flux gives `lift` times itself to one node, and takes from another.
template <int A>
struct Line {
  const Layout& mesh;
  const int64_t block;
  const int start;

  INLINE int node(int i) const { return start + i * STRIDE<A>; }
  INLINE const Vec* metric(int i) const { return mesh.node(block, node(i)); }
  INLINE Vec lift(int i) const { return mesh.lift[A] * Real(WEIGHTS[0] / WEIGHTS[i]); }

  // Between the nodes i and i + 1.
  INLINE void subcell_normal(int i, Vec* normal) const {
    UNROLLED_FOR (int d = 0; CURVED && d < DIM; d++) {
      normal[d] = AFFINE ? metric(0)[A * DIM + d] : Vec{};
      UNROLLED_FOR (int j = 0; !AFFINE && j < N; j++) normal[d] += SUBCELL_NORMALS[i][j] * metric(j)[A * DIM + d];
    }
  }

  // The subcells' volume term, less that of DG.
  INLINE void difference(const Point* point, Vec (*sum)[VARIABLES]) const {
    Vec flux[VARIABLES], normal[DIM];
    UNROLLED_FOR (int i = 0; i < N - 1; i++) {
      subcell_normal(i, normal);
      subcell_flux<A>(mesh.constants, point[node(i)], point[node(i + 1)], normal, flux);
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) sum[i][v] -= lift(i) * flux[v], sum[i + 1][v] += lift(i + 1) * flux[v];
      UNROLLED_FOR (int j = i + 1; j < N; j++) {
        volume_flux<A>(mesh.constants, point[node(i)], point[node(j)], metric(i), metric(j), flux);
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
          sum[i][v] += mesh.split[A][i][j] * flux[v], sum[j][v] += mesh.split[A][j][i] * flux[v];
      }
    }
  }
};

struct Points {
  Point at[NODES];
};

struct Blender {
  const Layout& mesh;
  Vec* const own = scratch<Vec, Slot::own_blend>(mesh.blocks);

  INLINE void sense(int64_t block, const Point* point) const {
    own_blend(mesh.constants, Spectrum(mesh.constants, point).shells[0], own + block);
  }

  INLINE Vec smoothed(const Layout::Place& here) const {
    Vec beside[2 * DIM], blend = own[here.block];
    mesh.beside(here, own, beside);
    UNROLLED_FOR (int face = 0; face < 2 * DIM; face++) blend = vmax(blend, NEIGHBOURS_SHARE * beside[face]);
    return blend;
  }

  INLINE void trade(const Layout::Place& here, const State& q, State& k) const {
    const Vec blend = smoothed(here);
    if (any(blend > 0)) add_difference(here.block, blend, q, k);
  }

  __attribute__((noinline)) void add_difference(int64_t block, Vec blend, const State& q, State& __restrict k) const {
    Temporary<Points> temporary;
    Point* const point = temporary.value.at;
    for (int n = 0; n < NODES; n++) primitives(mesh.constants, q.at[n], point[n]);
    each<DIM>([&](auto axis) LAMBDA {
      for (int number = 0; number < LINES; number++) {
        const Line<axis> line{mesh, block, line_start<axis>(number)};
        Vec sum[N][VARIABLES] = {};
        line.difference(point, sum);
        UNROLLED_FOR (int i = 0; i < N; i++)
          UNROLLED_FOR (int v = 0; v < VARIABLES; v++) k.at[line.node(i)][v] += blend * sum[i][v];
      }
    });
  }
};
#endif
