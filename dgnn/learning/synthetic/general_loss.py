"""The general models' loss, under which flows of any mesh, speed and resolution count alike."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.learning.state_loss import State
from dgnn.solver import Solver


class Scales(NamedTuple):
    """All that the loss reads of a flow."""

    volumes: Float[np.ndarray, " element *node"]
    """The weight of each node."""
    sound: np.floating
    error: float
    """The uncorrected solver's, after a set time."""


def mean_squares(q: State, target: State, solver: Solver, scales: Scales) -> tuple[jax.Array, jax.Array]:
    """The mean square errors of the momentum, and of the pressure as the momentum of a sound wave."""
    pressure, true_pressure = (solver.equation.primitives(tuple(state)).pressure for state in (q, target))
    errors = ((q - target)[1:-1] ** 2).sum(axis=0), ((pressure - true_pressure) / scales.sound) ** 2
    return (errors[0] * scales.volumes).sum(), (errors[1] * scales.volumes).sum()


@dataclass(frozen=True)
class GeneralLoss:
    """It is quadratic for a small error, and logarithmic for a large one. Its flows have `Scales` as their context.

    Args:
        pressure_weight: of the pressure's square error, beside the momentum's.
        knee: the fraction of the uncorrected error at which the loss turns logarithmic.
        large_scale_weight: errors in the large scales last, while those in the small scales soon decay, and a short
            rollout cannot see that.
        large_scales: how much of each Legendre mode counts as large.

    Example:
        ```python
        model = dgnn.fit(correction, flows, loss=GeneralLoss(large_scale_weight=30))
        ```
    """

    pressure_weight: float = 2.0
    knee: float = 0.2
    large_scale_weight: float = 0.0
    large_scales: tuple[float, ...] = (1.0, 0.7, 0.35, 0.1)

    def _large_scale_square(self, q: State, target: State, solver: Solver, scales: Scales) -> jax.Array:
        to_modes, error = solver.basis.to_modes, (q - target)[1:-1]
        along_line = np.linalg.solve(to_modes, np.diag(self.large_scales) @ to_modes)
        low_pass = reduce(np.kron, [along_line] * len(error)).astype(q.dtype)
        filtered = (error.reshape(-1, len(low_pass)) @ low_pass.T).reshape(error.shape)
        return (filtered**2 * scales.volumes).sum()

    def __call__(self, q: State, target: State, solver: Solver, scales: Scales) -> Float[jax.Array, ""]:
        momentum, pressure = mean_squares(q, target, solver, scales)
        if self.large_scale_weight:
            momentum += self.large_scale_weight * self._large_scale_square(q, target, solver, scales)
        return 0.5 * jnp.log1p((momentum + self.pressure_weight * pressure) / (self.knee * scales.error) ** 2)
