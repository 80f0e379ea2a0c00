"""The paper's unrolled loss."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.correction import CorrectedSolver, Correction
from dgnn.correction.base import Scalings
from dgnn.solver import Solver
from dgnn.solver.precision import full_precision

TAPE_BUDGET = 2**28
# What reverse mode keeps per step, in states: roughly, for a network on each back end.
TAPE_STATES = {"native": 12, "xla": 400}


class Window(NamedTuple):
    start: Any
    targets: Any
    """(step, *state). In static training, the plain step has been subtracted already."""
    time: Any
    parameters: Any


def safe_root(square: jax.Array) -> jax.Array:
    """The square root, with a zero gradient at zero, where the true one is infinite."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


@dataclass(frozen=True)
class Loss:
    """The mean over steps of the weighted sum, over variables, of the L2 norm of the error."""

    solver: Solver
    correction: Correction
    scalings: Scalings
    dt: float
    weights: Any = None
    cut_gradients: bool = False
    remat: bool | None = None
    substeps: int = 1
    """Corrected steps, each of `dt`, from one target to the next."""

    @full_precision
    def distance(self, error: jax.Array) -> jax.Array:
        squares = (error**2).reshape(len(error), -1) @ self.solver.weights.ravel().astype(error.dtype)
        return safe_root(squares) @ np.asarray(self.weights or [1.0] * len(error), error.dtype)

    def _corrected(self, params: Any, window: Window) -> CorrectedSolver:
        solver = self.solver.with_parameters(list(window.parameters))
        return CorrectedSolver(solver, self.correction, self.correction.weights(params, self.scalings, solver))

    def static(self, params: Any, window: Window) -> tuple[jax.Array, jax.Array]:
        corrected = self._corrected(params, window)
        forcing = self.correction.forcing(corrected.weights, corrected.solver, window.start, window.time)
        return self.distance(self.dt * forcing - window.targets[0]), window.start

    def unrolled(self, params: Any, window: Window) -> tuple[jax.Array, jax.Array]:
        """The loss, and the state at the window's end."""
        corrected, steps = self._corrected(params, window), len(window.targets)

        def step(q: jax.Array, t: jax.Array) -> tuple[jax.Array, None]:
            return corrected.step(jax.lax.stop_gradient(q) if self.cut_gradients else q, t, self.dt), None

        def body(q: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            target, t = inputs
            if self.substeps == 1:
                q = step(q, t)[0]
            else:
                q = jax.lax.scan(inner_step, q, t + self.dt * jnp.arange(self.substeps))[0]
            return q, self.distance(q - target)

        tape = steps * self.substeps * self.correction.hold * window.start.nbytes * TAPE_STATES[self.solver.backend]
        remat = tape > TAPE_BUDGET if self.remat is None else self.remat
        inner_step = jax.checkpoint(step, prevent_cse=False) if remat else step
        if remat and self.substeps == 1:
            body = jax.checkpoint(body, prevent_cse=False)
        times = window.time + self.dt * self.substeps * jnp.arange(steps)
        end, distances = jax.lax.scan(body, window.start, (window.targets, times))
        return distances.mean(), end

    def rollout(self, params: Any, window: Window, stride: Any) -> jax.Array:
        """The loss without gradients, on targets that are `stride` snapshots apart."""
        corrected, stride = self._corrected(params, window), stride * self.substeps

        def body(q: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            q = corrected.advance(q, window.time, self.dt, stride, inputs[1] * stride)[0]
            return q, self.distance(q - inputs[0])

        return jax.lax.scan(body, window.start, (window.targets, jnp.arange(len(window.targets))))[1].mean()
