// How a stage's slope moves the state, in a low-storage scheme: k = A k + f, and then q += B dt k.
#pragma once
#include "layout.h"

constexpr int REGISTERS = 1;  // the arrays that last from stage to stage, beside the state

struct Integrator {
  const Layout& mesh;
  State* const k;

  // `from` may be `to`. finish(block, node, values) sees each node's new values before they are stored.
  template <class Finish>
  INLINE void update(int64_t stage, const Layout::Place& here, const Faces* mail, const State* from, State* to,
                     Finish finish) const {
    const int64_t block = here.block;
    const Vec weight = splat(RK[stage % STAGES][1] * mesh.dt);
    mesh.receive(here, mail, k[block]);
    for (int n = 0; n < NODES; n++) {
      const Vec factor = mesh.per_volume(block, n, weight);
      Vec value[VARIABLES];
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) value[v] = from[block].at[n][v] + factor * k[block].at[n][v];
      finish(block, n, value);
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) to[block].at[n][v] = value[v];
    }
  }

  // The stage to whose state this one adds a multiple of 1 / J.
  static INLINE int64_t origin(int64_t stage) { return stage; }

  // The transpose, where `k` holds cotangents. It takes in the `mail` of the stage after, if there is one.
  // whole() is called once `q_bar` is the cotangent of this stage's result.
  template <class Whole>
  INLINE void reverse(int64_t stage, const Layout::Place& here, const Faces* mail, State* q_bar, Whole whole) const {
    const int64_t block = here.block;
    const double keep = RK[(stage + 1) % STAGES][0];
    const Vec weight = splat(RK[(stage + STAGES) % STAGES][1] * mesh.dt);
    if (mail) mesh.receive(here, mail, q_bar[block]);
    if (stage < 0) return;
    whole();
    for (int n = 0; n < NODES; n++) {
      const Vec factor = mesh.per_volume(block, n, weight);
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) {
        const Vec gain = factor * q_bar[block].at[n][v];
        k[block].at[n][v] = keep ? Real(keep) * k[block].at[n][v] + gain : gain;
      }
    }
  }
};
