// What the general correction gives to elements. Where shock capturing acts, an element gives and takes nothing.
#pragma once
#include "step.h"

// Of each term of the forcing's polynomial in time.
struct Gains {
  State own[TERMS];
  Faces given[TERMS];
  Vec to_walls[DIM];  // as the correction interval begins
  INLINE Vec* values() { return (Vec*)this; }
};

#ifndef DGNN_BLENDS
struct Blended {
  const Layout& mesh;
  INLINE void sense(int64_t, const State&) const {}
  INLINE void mark(Team&) const {}
  INLINE void silence(int64_t, Vec*) const {}
  INLINE void take_back(int64_t, Gains&) const {}
};
#else
struct Blended {
  const Layout& mesh;
  const Blender blender{mesh};
  Vec* const marks = scratch<Vec, Slot::blended>(mesh.blocks);  // one for a blended element, and else zero

  void sense(int64_t block, const State& q) const {
    Temporary<Points> points;
    for (int n = 0; n < NODES; n++) primitives(mesh.constants, q.at[n], points.value.at[n]);
    blender.sense(block, points.value.at);
  }

  void mark(Team& team) const {
    team.sweep(1, mesh.grid, [&](int64_t, Span span) {
      mesh.each_block(span, [&](const Place& here) { marks[here.block] = blender.smoothed(here) > 0 ? splat(1) : Vec{}; });
    });
  }

  INLINE void silence(int64_t block, Vec* inputs) const {
    for (int rate = FIRST_RATE; rate < FIRST_RATE + RATES; rate++) inputs[rate] *= 1 - marks[block];
  }

  void take_back(int64_t block, Gains& gains) const {
    Vec refuses[2 * DIM];
    mesh.beside(mesh.place(block), marks, refuses);
    each<2 * DIM>([&](auto face) LAMBDA {
      for (int term = 0; any(refuses[face] > 0) && term < TERMS; term++)
        for (int line = 0; line < LINES; line++)
          for (int v = 0; v < VARIABLES; v++) {
            Vec& given = gains.given[term].at[face / 2][face % 2].at[line][v];
            gains.own[term].at[line_end<face / 2, face % 2>(line)][v] += refuses[face] * given;
            given *= 1 - refuses[face];
          }
    });
  }
};
#endif
