// The local intervals of dgnn/correction/general/local.py.
//
// Each element's polynomial is carried on over the whole corrected step, though it acts only until its next call.
// So the stages read one polynomial in one time, whatever the intervals.
#pragma once
#include "general.h"

struct LocalIntervals {
  const General& general;
  const Layout& mesh = general.mesh;
  State* const own = scratch<State, Slot::own>(TERMS * mesh.blocks);
  Vec* const fractions = scratch<Vec, Slot::fractions>(mesh.blocks);

  // As a corrected step begins. It returns the parts in the shortest interval.
  int choose(Team& team, const State* q) const {
    general.each_block(team, [&](const Place& here) {
      general_fraction(mesh.constants, q[here.block].at[0], general.shapes(here.block), &general.dt, fractions + here.block);
    });
    int shortest = PARTS;
    for (int64_t block = 0; block < mesh.blocks; block++)
      while (any(fractions[block] * Real(PARTS) < Real(shortest))) shortest /= 2;
    return shortest;
  }

  // The lanes whose interval begins with this part.
  INLINE Mask due(int64_t block, int part) const { return fractions[block] * Real(PARTS) <= Real(part ? part & -part : PARTS); }

  template <class Values>
  INLINE void renew(const Values (&terms)[TERMS], const Vec* change, Mask lanes, Values* held) const {
    for (size_t i = 0; i < sizeof(Values) / sizeof(Vec); i++) {
      const Vec* entry = change;
      UNROLLED_FOR (int m = 0; m < TERMS; m++) {
        Vec sum = {}, &value = ((Vec*)(held + m * mesh.blocks))[i];
        UNROLLED_FOR (int n = m; n < TERMS; n++) sum += *entry++ * ((const Vec*)(terms + n))[i];
        value = lanes ? sum : value;
      }
    }
  }

  // The terms of the stepper's forcing from this part on.
  void run(Team& team, const State* q, int part, State* forcing) const {
    general.trace(team, q);
    const auto keep = [&](int64_t block, const Gains& gains) {
      // The whole step, measured in the element's own interval.
      const Vec length = 1 / fractions[block], span[2] = {length * (Real(-part) / PARTS), length};
      Vec change[TERMS * (TERMS + 1) / 2];
      legendre_change(mesh.constants, span, change);
      renew(gains.own, change, due(block, part), own + block);
      renew(gains.given, change, due(block, part), general.given + block);
    };
    general.answer(
        team, q, [&](int64_t block) { return any(due(block, part)); }, [&](int64_t block) { return general.dt * fractions[block]; }, keep);
    general.assemble(team, own, forcing, true);
  }
};
