// How a stage's slope moves the state, in the paired scheme of paired.py. Its methods are those of low_storage.h.
//
// The next stage's state is start + (c - a) dt k_first + a dt k. Until a block wakes, its a is zero and it needs no k.
#pragma once
#include "layout.h"

constexpr int REGISTERS = 3;

struct Integrator {
  const Layout& mesh;
  State* const k;
  State *const start = k + mesh.blocks, *const first = start + mesh.blocks;  // `first` is dt k_first

  // Of the first slope and of this stage's own, in the state that follows this stage.
  struct Shares {
    Vec first, own;
  };
  INLINE Shares shares_after(int stage, int64_t block) const {
    if (stage == STAGES - 1) return {splat(0), splat(1)};
    const Vec own = by_lane([&](int l) { return COUPLING[mesh.level_of[block * LANES + l]][stage + 1]; });
    return {Real(RK[stage + 1][2]) - own, own};
  }

  template <class Finish>
  INLINE void update(int64_t count, const Layout::Place& here, const Faces* mail, const State* from, State* to,
                     Finish finish) const {
    const int64_t block = here.block;
    const int stage = count % STAGES;
    const Waking& wakes = mesh.wakings[block];
    const bool has_slope = stage >= wakes.slope;
    if (stage == 0 || has_slope) mesh.receive(here, mail, k[block]);
    if (stage == 0) {
      start[block] = from[block];
      for (int n = 0; n < NODES; n++)
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++)
          first[block].at[n][v] = mesh.per_volume(block, n, splat(mesh.dt)) * k[block].at[n][v];
    }
    if (from == to && stage + 1 < wakes.state) return;  // a tape needs every state

    const Shares shares = shares_after(stage, block);
    for (int n = 0; n < NODES; n++) {
      const Vec factor = mesh.per_volume(block, n, shares.own * Real(mesh.dt));
      Vec value[VARIABLES];
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) {
        const Vec early = shares.first * first[block].at[n][v];
        value[v] = start[block].at[n][v] + (has_slope ? early + factor * k[block].at[n][v] : early);
      }
      finish(block, n, value);
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) to[block].at[n][v] = value[v];
    }
  }

  static INLINE int64_t origin(int64_t count) { return count - count % STAGES; }

  // Here all three arrays hold cotangents. `q_bar` is that of one stage's state, and so starts again from zero.
  template <class Whole>
  INLINE void reverse(int64_t count, const Layout::Place& here, const Faces* mail, State* q_bar, Whole whole) const {
    const int64_t block = here.block;
    const int stage = (count + STAGES) % STAGES;
    if (stage > 0 && stage + 1 < mesh.wakings[block].state) return;
    if (mail) mesh.receive(here, mail, q_bar[block]);
    if (count < 0) return;
    whole();

    const Shares shares = shares_after(stage, block);
    if (stage == STAGES - 1) start[block] = {}, first[block] = {};
    for (int n = 0; n < NODES; n++) {
      const Vec factor = mesh.per_volume(block, n, splat(mesh.dt));
      UNROLLED_FOR (int v = 0; v < VARIABLES; v++) {
        Vec &state = q_bar[block].at[n][v], &early = first[block].at[n][v];
        start[block].at[n][v] += state;
        early += shares.first * state;
        k[block].at[n][v] = factor * (stage == 0 ? early : shares.own * state);
        state = stage == 0 ? start[block].at[n][v] : Vec{};
      }
    }
  }
};
