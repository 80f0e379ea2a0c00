"""Whether a general model helps on a case: a short window of the plain, the corrected and a high-order run."""

import math
from typing import NamedTuple

import jax
import numpy as np

from dgnn.analysis.norms import headline, norms
from dgnn.experiment.solvers import Solvers
from dgnn.learning.model import Model
from dgnn.solver import Solver
from dgnn.support import console

LEAD_IN, WINDOW = 48, 144
"""In steps of the low order. In the lead-in, the high order grows the fine scales that the state lacks."""
SHARE_OF_LIMIT = 0.85
WORTHWHILE = 1.5


class Check(NamedTuple):
    start: float
    end: float
    plain: float
    corrected: float
    """The two errors of the momentum."""

    def verdict(self, high: int) -> str:
        window = f"from t={self.start:.4g} to {self.end:.4g}"
        if not math.isfinite(self.plain):
            return f"The check says nothing: the plain or the P{high} run diverged {window}. Refine the mesh."
        gain = self.plain / self.corrected if self.corrected > 0 else 1.0
        finding = "helps" if gain > WORTHWHILE else "makes little difference" if gain > 0.9 else "does harm"
        return (
            f"The model {finding} here. Against P{high} {window}, the momentum's error is {self.plain:.3g} "
            f"without it and {self.corrected:.3g} with it: a gain of {gain:.2g}."
        )


def _limit(solver: Solver, q: np.ndarray) -> float:
    return SHARE_OF_LIMIT * float(jax.jit(solver.stability_limits)(q).min())


def check(model: Model, solvers: Solvers, high: int, q: np.ndarray, t: float) -> Check:
    """It carries on from the low-order state `q`."""
    low, fine = solvers.at(model.order), solvers.at(high)
    dt, advance_fine = _limit(low, q), jax.jit(fine.advance)
    console.say(f"Checking the model against P{high}, over {LEAD_IN + WINDOW} steps")

    def carried(state: np.ndarray, start: float, steps: int) -> np.ndarray:
        limit = _limit(fine, state)
        count = math.ceil(steps * dt / limit) if limit > 0 else 1
        return np.asarray(advance_fine(state, start, steps * dt / count, count))

    start = t + LEAD_IN * dt
    first = carried(low.geometry.filtered(q, fine.geometry), t, LEAD_IN)
    begin, truth = (fine.geometry.filtered(state, low.geometry) for state in (first, carried(first, start, WINDOW)))
    ends = (
        jax.jit(low.advance)(begin, start, dt, WINDOW),
        jax.jit(model.corrected(low).advance)(begin, start, model.hold * dt, WINDOW // model.hold)[0],
    )
    errors = [float(headline(norms(np.asarray(end) - truth, low.geometry)[1], low.equation.variables)) for end in ends]
    return Check(start, start + WINDOW * dt, errors[0], errors[1] if math.isfinite(errors[1]) else math.inf)
