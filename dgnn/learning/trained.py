"""What a training gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgnn.correction import CorrectedSolver, Correction, GeneralCorrection
from dgnn.correction.base import Scalings
from dgnn.learning.limits import CheckedSolver, Ranges, require_discretisation
from dgnn.solver import Solver


@dataclass(frozen=True)
class Trained:
    """The parameters of the best epoch. `history` has a row of `history.COLUMNS` for each, from the untrained 0."""

    correction: Correction
    params: Any
    scalings: Scalings
    history: np.ndarray
    test_loss: float | None
    """None unless training never saw the test windows' steps."""
    seconds: float
    validated: bool = False
    """Whether the loss that picked the best epoch comes from data that training never saw."""
    uncorrected_loss: float | None = None
    """That loss for the solver alone."""
    dt: float | None = None
    """The corrected step, if the correction is bound to it."""
    ranges: Ranges = field(default_factory=dict)
    discretisation: Mapping[str, object] | None = None
    solvers: Sequence[Solver] = ()
    """One for each training flow."""
    steps: tuple[float, float] | None = None
    """The least and the largest solver step of the training."""
    summary: Mapping[str, object] = field(default_factory=dict)
    """What a model file keeps of the training, as JSON."""
    log: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The columns of losses.csv, from the untrained epoch 0."""

    def corrected(self, solver: Solver, *, check: bool = True) -> CorrectedSolver:
        """`solver` with this correction. Unless `check` is false, it refuses and warns as a saved model does."""
        if check and self.discretisation:
            require_discretisation(solver, self.discretisation, isinstance(self.correction, GeneralCorrection))
        weights = self.correction.weights(self.params, self.scalings, solver)
        if not check:
            return CorrectedSolver(solver, self.correction, weights)
        return CheckedSolver(solver, self.correction, weights, trained_step=self.dt, ranges=self.ranges)
