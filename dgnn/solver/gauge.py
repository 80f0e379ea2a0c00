"""Float32 steps that keep the pressure's small variations: see `dgnn.physics.gauge`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dgnn.physics import Euler, Scalar
from dgnn.physics.gauge import GAUGED, gauged
from dgnn.solver.solver import Solver

# The others read the absolute pressure.
VOLUME_FLUXES = ("pirozzoli", "central")
SURFACE_FLUXES = ("roe", "damped_roe")


def can_gauge(solver: Solver) -> bool:
    scheme = solver.scheme
    known = scheme.volume_flux in VOLUME_FLUXES and scheme.surface_flux in SURFACE_FLUXES
    return solver.dtype == np.float32 and type(solver.equation) in GAUGED and known and not scheme.handles_shocks


class GaugedSolver:
    """It takes and gives whole states in float64, which hold the difference and the ambient part without loss."""

    def __init__(self, solver: Solver, ambient: float) -> None:
        gas = solver.equation
        assert isinstance(gas, Euler)
        self.inner = solver.for_problem(gauged(solver.problem, ambient))
        self._offset = np.zeros(solver.shape[0])
        self._offset[-1] = ambient / (gas.gamma - 1)

    def _ambient_like(self, q: ArrayLike) -> np.ndarray:
        return self._offset.reshape(-1, *[1] * (np.ndim(q) - 1))

    def difference(self, q: ArrayLike) -> jax.Array:
        """The state that `inner` steps."""
        return (jnp.asarray(q, float) - self._ambient_like(q)).astype(self.inner.dtype)

    def whole(self, difference: jax.Array) -> jax.Array:
        return difference.astype(float) + self._ambient_like(difference)

    def advance(self, q: ArrayLike, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar = 0) -> jax.Array:
        return self.whole(self.inner.advance(self.difference(q), t, dt, steps, first))
