// A forcing that is a polynomial in time, as in forcing.py. Its terms are whole fields, one after the other.
#pragma once
#include "layout.h"

#if defined(DGNN_FORCING_TERMS)
constexpr int TERMS = DGNN_FORCING_TERMS;
#elif defined(DGNN_FORCED)
constexpr int TERMS = 1;
#else
constexpr int TERMS = 0;
#endif
constexpr bool FORCED = TERMS > 0;

// The Legendre polynomials at one stage. The forcing starts anew after every `span` steps.
struct TermWeights {
  Vec of[TERMS + 1];

  static INLINE TermWeights at(int64_t stage, int64_t span) {
    TermWeights weights = {};
    const double x = 2 * (stage / STAGES % span + RK[stage % STAGES][2]) / span - 1;
    double before = 0, value = 1;
    for (int degree = 0; degree < TERMS; degree++) {
      weights.of[degree] = splat(value);
      const double next = ((2 * degree + 1) * x * value - degree * before) / (degree + 1);
      before = value, value = next;
    }
    return weights;
  }

  // The first polynomial is one, and costs no product.
  INLINE Vec times(int term, Vec value) const { return term ? of[term] * value : value; }
};

// Where a term starts in JAX's array (term, variable, element, node).
INLINE int64_t term_offset(const Layout& mesh, int term) { return term * VARIABLES * mesh.room * NODES; }
