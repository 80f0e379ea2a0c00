// The cotangents of the parameters that are asked for, summed over the mesh.
//
// Each block keeps sums of its own, which are added up last and in a fixed order. So no bit depends on the threads.
#pragma once
#include "layout.h"

struct ParameterSums {
  const Layout& mesh;
  Vec* const recent = scratch<Vec, Slot::parameters_bar>(ASKED * mesh.blocks);
  // In float64, as float32 would lose a stage's small part beside the sum of thousands.
  double* const totals = scratch<double, Slot::parameter_totals>(ASKED * mesh.blocks * LANES);

  explicit ParameterSums(const Layout& mesh) : mesh(mesh) {
    std::fill_n(recent, ASKED * mesh.blocks, Vec{});
    std::fill_n(totals, ASKED * mesh.blocks * LANES, 0.0);
  }

  // What the generated adjoints add to.
  INLINE Vec* of(int64_t block) const { return recent + block * ASKED; }

  INLINE void settle(int64_t block) const {
    for (int64_t i = block * ASKED; i < (block + 1) * ASKED; i++) {
      for (int lane = 0; lane < LANES; lane++) totals[i * LANES + lane] += recent[i][lane];
      recent[i] = Vec{};
    }
  }

  // A spare lane repeats an element, which must not count twice.
  void write(double* result) const {
    std::fill_n(result, ASKED, 0.0);
    for (int64_t block = 0; ASKED && block < mesh.blocks; block++) {
      settle(block);
      for (int lane = 0; lane < LANES; lane++)
        for (int i = 0; i < ASKED && !mesh.is_spare(block, lane); i++) result[i] += totals[(block * ASKED + i) * LANES + lane];
    }
  }
};
