"""The corrected step, P_lo(q) + dt N(q)."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from dgnn.correction.base import Correction
from dgnn.correction.general import GeneralCorrection
from dgnn.correction.general.stepping import GeneralStepper
from dgnn.correction.guard import Guard
from dgnn.correction.symmetric import SymmetricCorrection
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.support.errors import require


@dataclass(frozen=True)
class CorrectedSolver:
    """One step here is `correction.hold` solver steps of dt / hold, each followed by the same forcing.

    The general correction acts inside the step instead: see `general`.
    """

    solver: Solver
    correction: Correction
    weights: Any
    guard: Guard | None = None

    def __post_init__(self) -> None:
        require(
            self.guard is None or self.general is None,
            "The general correction has no guard, as it fades out by itself. Drop guard.enabled.",
        )

    @property
    def general(self) -> GeneralStepper | None:
        if isinstance(self.correction, GeneralCorrection):
            return GeneralStepper(self.solver, self.correction, self.weights)
        return None

    def forces(self, q: jax.Array, t: Scalar, dt: Scalar) -> dict[str, jax.Array]:
        """As `Solver.forces`, with what the correction hands to the walls in a step of `dt`."""
        forces = self.solver.forces(q, t)
        if self.general is None or not forces:
            return forces
        return jax.tree.map(jnp.add, forces, self.general.wall_shares(q[:, self.solver.walls.elements], dt))

    def step(self, q: jax.Array, t: Any, dt: Any) -> jax.Array:
        """Differentiable in the state and the weights."""
        return self._counted_step(q, t, dt)[0]

    def _counted_step(self, q: jax.Array, t: Scalar, dt: Scalar) -> tuple[jax.Array, Scalar]:
        solver, hold = self.solver, self.correction.hold
        state, limited = (self.general.step(q, t, dt), 0) if self.general else self._forced_after(q, t, dt)
        if solver.scheme.positivity is None:
            return state, limited
        # The limiter cannot repair an element's mean. A correction that spoils one is left out of this step.
        holds = solver.neighbours.total((~jnp.isfinite(state)).sum()) == 0
        return jax.lax.cond(holds, lambda: state, lambda: solver.advance(q, t, dt / hold, hold)), limited

    def _outside_blends(self, q: jax.Array, change: jax.Array) -> jax.Array:
        solver = self.solver
        is_free = (solver.blend(q) == 0).reshape(-1, *[1] * solver.mesh.dim)
        change = jnp.where(is_free, change, 0)
        if not isinstance(self.correction, SymmetricCorrection):
            return change
        # This one conserves. What it would have traded with the blended elements, the others share.
        weights, total = solver.local_weights() * is_free, solver.neighbours.total
        traded = total((change * weights).sum(axis=tuple(range(1, q.ndim)), keepdims=True))
        return change - (is_free * traded / jnp.maximum(total(weights.sum()), 1e-300)).astype(q.dtype)

    def _forced_after(self, q: jax.Array, t: Any, dt: Any) -> tuple[jax.Array, Any]:
        q, short = self.solver.as_state(q), dt / self.correction.hold
        change = jnp.asarray(short, q.dtype) * self.correction.forcing(self.weights, self.solver, q, t)
        if self.solver.scheme.shock_capturing:
            change = self._outside_blends(q, change)

        def part(index: Any, carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            state, limited = carry
            plain = self.solver.step(state, t + index * short, short)
            if self.guard is None:
                return jnp.stack(self.solver.equation.checked(tuple(self.solver.limited(plain + change)))), limited
            share = self.guard.share(self.solver, state, plain, change, short)
            return self.solver.limited(plain + jnp.where(share > 0, share * change, 0)), limited + (share < 1)

        parts = range(self.correction.hold)
        if self.solver.backend == "xla" and len(parts) > 1:  # XLA compiles a loop's body once
            return jax.lax.fori_loop(0, len(parts), part, (q, 0))
        return reduce(lambda carry, index: part(index, carry), parts, (q, 0))

    def advance(self, q: jax.Array, t: Any, dt: Any, steps: Any, first: Any = 0) -> tuple[jax.Array, Any]:
        """The fast path for inference. It also returns the number of solver steps on which the guard acted."""
        may_fuse = not self.solver.scheme.handles_shocks
        if may_fuse and self.general:
            return self.general.advance(q, t, dt, steps, first), 0
        symmetric = self.correction if isinstance(self.correction, SymmetricCorrection) else None
        if may_fuse and symmetric and (native := symmetric.native(self.solver)):
            if self.guard is not None:
                return native.advance_guarded(self.guard, self.weights, q, t, dt, steps, first)
            return native.advance(self.weights, q, t, dt, steps, first), 0

        def body(index: Any, carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            state, limited = self._counted_step(carry[0], t + (first + index) * dt, dt)
            return state, carry[1] + limited

        return jax.lax.fori_loop(0, steps, body, (self.solver.as_state(q), 0))
