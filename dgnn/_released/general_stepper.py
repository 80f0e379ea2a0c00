"""`CorrectedSolver.general` and its class, as thin forms of the one corrected step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
from jax.typing import ArrayLike

from dgnn.correction.general import GeneralCorrection
from dgnn.correction.general.network import Matrices
from dgnn.correction.step import CorrectedSolver
from dgnn.physics import Scalar
from dgnn.solver import Solver

T = TypeVar("T")


def prepare(correction: GeneralCorrection, solver: Solver) -> None:
    correction.check(solver)


@dataclass(frozen=True)
class GeneralStepper:
    solver: Solver
    correction: GeneralCorrection
    weights: Matrices

    @property
    def _corrected(self) -> CorrectedSolver:
        return CorrectedSolver(self.solver, self.correction, self.weights)

    def forcing(self, q: jax.Array, dt: Scalar) -> jax.Array:
        return self.correction.forcing(self.weights, self.solver, q, 0.0, dt)

    def step(self, q: jax.Array, t: Scalar, dt: Scalar) -> jax.Array:
        return self._corrected.step(q, t, dt)

    def advance(self, q: jax.Array, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar) -> jax.Array:
        return self._corrected.advance(q, t, dt, steps, first)[0]

    def wall_shares(self, q: jax.Array, dt: Scalar) -> dict[str, jax.Array]:
        return self.correction.wall_shares(self.weights, self.solver)(q, dt)

    def faded_share(self, states: Sequence[ArrayLike], dt: float) -> float:
        return self.correction.faded_share(self.weights, self.solver)(states, dt)


def _general(corrected: CorrectedSolver) -> GeneralStepper | None:
    if isinstance(corrected.correction, GeneralCorrection):
        return GeneralStepper(corrected.solver, corrected.correction, corrected.weights)
    return None


CorrectedSolver.general = property(_general)  # type: ignore[attr-defined]
