// Boundary conditions, as changes to a face on which an element has met itself.
//
// Few blocks touch a boundary. In those, each condition is evaluated on all lanes, and kept in its own.
#pragma once
#include "layout.h"

// Whether some condition makes a viscous flux of its own, from a node's slopes.
#ifdef DGNN_ZERO_GRADIENT
constexpr bool BOUNDARIES_READ_SLOPES = true;
#else
constexpr bool BOUNDARIES_READ_SLOPES = false;
#endif

#ifdef DGNN_TABLE
// One node of an open face, with the arguments that every condition takes.
struct OpenNode {
  const Vec *c, *x, *viscosity, *geometry;
  Vec condition, time, sign, normal[DIM];
#ifdef DGNN_ADJOINT
  Vec *geometry_bar, *x_bar;
  int first_of_normal;  // in `geometry`
#endif

  INLINE OpenNode(const Layout& mesh, const OpenFace& face, int64_t block, int axis, int side, int line, int n, Vec time)
      : c(mesh.constants), x(face.x[line]), viscosity(mesh.added_viscosity(block, n)), geometry(mesh.node(block, n)),
        condition(face.condition), time(time), sign(splat(side ? 1 : -1)) {
    UNROLLED_FOR (int d = 0; d < DIM; d++) normal[d] = sign * geometry[axis * DIM + d];
#ifdef DGNN_ADJOINT
    geometry_bar = mesh.bar_of(geometry), x_bar = mesh.bar_of(x), first_of_normal = axis * DIM;
#endif
  }

  // f(number, its lanes) for each condition that some lane has.
  template <class F>
  INLINE void each_condition(F f) const {
    each<CONDITIONS>([&](auto number) LAMBDA {
      const Mask lanes = condition == Real(number);
      if (any(lanes)) f(number, lanes);
    });
  }

  // The slopes along the axis gain the lifted difference between the face's values and the node's own.
  __attribute__((noinline)) void add_to_slopes(const Vec* point, Vec lift, Vec* slopes) const {
    each_condition([&](auto number, Mask lanes) LAMBDA {
      Vec jump[SLOPES];
      boundary_jump<number>(c, point, normal, x, &time, jump);
      UNROLLED_FOR (int g = 0; g < GRADIENTS; g++) slopes[g] += lanes ? sign * lift * jump[g] : Vec{};
    });
  }

  // The viscous flux that a condition is given. `viscous` is the node's own, and points along the axis.
  template <int NUMBER>
  INLINE void outward_viscous([[maybe_unused]] const Vec* point, [[maybe_unused]] const Vec* slopes, const Vec* viscous,
                              Vec* outward) const {
#ifdef DGNN_ZERO_GRADIENT
    if constexpr (ZERO_GRADIENT[NUMBER]) return zero_gradient_flux(c, point, slopes, viscosity, geometry, normal, outward);
#endif
    UNROLLED_FOR (int v = 0; v < VARIABLES; v++) outward[v] = sign * viscous[v];
  }

  // The node's mail comes back to it, so that is where the boundary's flux goes.
  __attribute__((noinline)) void add_to_mail(const Vec* point, const Vec* slopes, const Vec* viscous, Vec lift,
                                             Vec* mail) const {
    each_condition([&](auto number, Mask lanes) LAMBDA {
      Vec outward[VARIABLES], flux[VARIABLES];
      outward_viscous<number>(point, slopes, viscous, outward);
      boundary_flux<number>(c, point, outward, normal, x, &time, flux);
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) mail[v] -= lanes ? lift * flux[v] : Vec{};
    });
  }

#ifdef DGNN_ADJOINT
  // The cotangents that one condition gives, in all lanes.
  struct Bars {
    Vec point[PRIMITIVES] = {}, geometry[GEOMETRY] = {}, normal[DIM] = {}, x[DIM] = {}, c[ASKED + 1] = {};
  };

  INLINE void keep(const Bars& own, Mask lanes, Vec* point_bar, Vec* c_bar) const {
    UNROLLED_FOR (int p = 0; p < PRIMITIVES; p++) point_bar[p] += lanes ? own.point[p] : Vec{};
    UNROLLED_FOR (int i = 0; i < ASKED; i++) c_bar[i] += lanes ? own.c[i] : Vec{};
    if constexpr (BY_GEOMETRY) {
      UNROLLED_FOR (int i = 0; i < GEOMETRY; i++) geometry_bar[i] += lanes ? own.geometry[i] : Vec{};
      UNROLLED_FOR (int d = 0; d < DIM; d++) {
        geometry_bar[first_of_normal + d] += lanes ? sign * own.normal[d] : Vec{};
        x_bar[d] += lanes ? own.x[d] : Vec{};
      }
    }
  }

  __attribute__((noinline)) void slopes_adjoint(const Vec* point, Vec lift, const Vec* slopes_bar, Vec* point_bar,
                                                Vec* c_bar) const {
    Vec jump_bar[SLOPES];
    UNROLLED_FOR (int g = 0; g < GRADIENTS; g++) jump_bar[g] = sign * lift * slopes_bar[g];
    each_condition([&](auto number, Mask lanes) LAMBDA {
      Bars own;
      adjoint_boundary_jump<number>(c, point, normal, x, &time, jump_bar, own.point, own.normal, own.x, own.c);
      keep(own, lanes, point_bar, c_bar);
    });
  }

  __attribute__((noinline)) void mail_adjoint(const Vec* point, const Vec* slopes, const Vec* viscous, Vec lift,
                                              const Vec* mail_bar, Vec* point_bar, [[maybe_unused]] Vec* slopes_bar,
                                              [[maybe_unused]] Vec* viscosity_bar, Vec* viscous_bar, Vec* c_bar) const {
    Vec flux_bar[VARIABLES];
    UNROLLED_FOR (int v = 0; v < VARIABLES; v++) flux_bar[v] = -lift * mail_bar[v];
    each_condition([&](auto number, Mask lanes) LAMBDA {
      Vec outward[VARIABLES], outward_bar[VARIABLES] = {};
      Bars own;
      outward_viscous<number>(point, slopes, viscous, outward);
      adjoint_boundary_flux<number>(c, point, outward, normal, x, &time, flux_bar, own.point, outward_bar, own.normal,
                                    own.x, own.c);
#ifdef DGNN_ZERO_GRADIENT
      if constexpr (ZERO_GRADIENT[number]) {  // its flux came from the slopes, and not from `viscous`
        Vec by_slopes[DIM * SLOPES] = {}, by_viscosity = {};
        adjoint_zero_gradient_flux(c, point, slopes, viscosity, geometry, normal, outward_bar, own.point, by_slopes,
                                   &by_viscosity, own.geometry, own.normal, own.c);
        if (ADDED_VISCOSITY) *viscosity_bar += lanes ? by_viscosity : Vec{};
        UNROLLED_FOR (int g = 0; g < DIM * SLOPES; g++) slopes_bar[g] += lanes ? by_slopes[g] : Vec{};
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++) outward_bar[v] = Vec{};
      }
#endif
      keep(own, lanes, point_bar, c_bar);
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) viscous_bar[v] += lanes ? sign * outward_bar[v] : Vec{};
    });
  }
#endif
};

INLINE bool touches_boundary(const Layout& mesh, int64_t block) {
  for (int face = 0; face < 2 * DIM; face++)
    if (mesh.open_face(block, face)) return true;
  return false;
}

// f(node, side, n) for each end of a line that is on a boundary in some lane.
template <int A, class F>
INLINE void each_open_end(const Layout& mesh, int64_t block, int line, Vec time, F f) {
  each<2>([&](auto side) LAMBDA {
    const OpenFace* face = mesh.open_face(block, 2 * A + side);
    const int n = line_end<A, side>(line);
    if (__builtin_expect(face != nullptr, 0)) f(OpenNode(mesh, *face, block, A, side, line, n, time), side, n);
  });
}
#else
// A periodic box has no boundary, so these compile to nothing.
INLINE bool touches_boundary(const Layout&, int64_t) { return false; }
template <int A, class F>
INLINE void each_open_end(const Layout&, int64_t, int, Vec, F) {}
#endif
