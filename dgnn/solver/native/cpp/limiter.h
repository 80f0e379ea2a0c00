// The positivity limiter, as positivity.py defines it, and its transpose. A block that is positive is only read.
#pragma once
#include "layout.h"

#ifndef DGNN_LIMITS
constexpr bool LIMITS = false;
INLINE void limit(const Layout&, int64_t, State&) {}
INLINE void limit_adjoint(const Layout&, int64_t, const State&, State&, Vec*) {}
#else
constexpr bool LIMITS = true;

template <int P>
INLINE Vec value_of(const Layout& mesh, const Vec* state) {
  Vec value;
  positive<P>(mesh.constants, state, &value);
  return value;
}

// How far one of the positive quantities draws each element of a block towards its mean.
template <int P>
struct Squeeze {
  const Layout& mesh;
  const int64_t block;
  Vec least = splat(INFINITY), volume = {}, mean[VARIABLES] = {}, share;
  bool acts;

  INLINE Vec weight(int n) const { return mesh.times_volume(block, n, splat(NODE_WEIGHTS[n])); }

  INLINE Squeeze(const Layout& mesh, int64_t block, const State& q) : mesh(mesh), block(block) {
    for (int n = 0; n < NODES; n++) {
      const Vec value = value_of<P>(mesh, q.at[n]);
      least = value < least ? value : least;
    }
    if (!(acts = any(least < FLOOR))) return;
    for (int n = 0; n < NODES; n++) {
      volume += weight(n);
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) mean[v] += weight(n) * q.at[n][v];
    }
    UNROLLED_FOR (int v = 0; v < VARIABLES; v++) mean[v] /= volume;
    const Vec values[2] = {value_of<P>(mesh, mean), least};
    kept_share(mesh.constants, values, &share);
  }

  INLINE void apply(State& q) const {
    for (int n = 0; acts && n < NODES; n++)
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) q.at[n][v] += (share - 1) * (q.at[n][v] - mean[v]);
  }

#ifdef DGNN_ADJOINT
  // `q` is the state before it acted. Nodes that tie for the least value share its cotangent.
  INLINE void transpose(const State& q, State& q_bar, Vec* c_bar) const {
    if (!acts) return;
    const Vec values[2] = {value_of<P>(mesh, mean), least};
    Vec share_bar = {}, mean_bar[VARIABLES] = {}, values_bar[2] = {}, nodal[NODES], lowest = splat(INFINITY), ties = {};
    for (int n = 0; n < NODES; n++) {
      nodal[n] = value_of<P>(mesh, q.at[n]), lowest = vmin(lowest, nodal[n]);
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) {
        share_bar += q_bar.at[n][v] * (q.at[n][v] - mean[v]);
        mean_bar[v] += (1 - share) * q_bar.at[n][v];
        q_bar.at[n][v] *= share;
      }
    }
    adjoint_kept_share(mesh.constants, values, &share_bar, values_bar, c_bar);
    adjoint_positive<P>(mesh.constants, mean, values_bar, mean_bar, c_bar);
    for (int n = 0; n < NODES; n++) ties += ones_where(nodal[n] == lowest);
    for (int n = 0; n < NODES; n++) {
      const Vec value_bar = ones_where(nodal[n] == lowest) * values_bar[1] / ties;
      adjoint_positive<P>(mesh.constants, q.at[n], &value_bar, q_bar.at[n], c_bar);
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) q_bar.at[n][v] += weight(n) / volume * mean_bar[v];
      if constexpr (BY_GEOMETRY) {  // a node's weight in the mean goes as its J
        Vec weight_bar = {};
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++) weight_bar += mean_bar[v] * (q.at[n][v] - mean[v]) / volume;
        mesh.node_bar(block, n)[DIM * DIM] -= mesh.times_volume(block, n, weight(n) * weight_bar);
      }
    }
  }
#endif
};

__attribute__((noinline)) inline void limit(const Layout& mesh, int64_t block, State& q) {
  each<POSITIVES>([&](auto number) LAMBDA { Squeeze<number>(mesh, block, q).apply(q); });
}

#ifdef DGNN_ADJOINT
template <int P = 0>
__attribute__((noinline)) void limit_adjoint(const Layout& mesh, int64_t block, const State& unlimited, State& q_bar,
                                             Vec* c_bar) {
  const Squeeze<P> squeeze(mesh, block, unlimited);
  if constexpr (P + 1 < POSITIVES) {
    Temporary<State> next;
    next.value = unlimited;
    squeeze.apply(next.value);
    limit_adjoint<P + 1>(mesh, block, next.value, q_bar, c_bar);
  }
  squeeze.transpose(unlimited, q_bar, c_bar);
}
#endif
#endif
