"""The corrected step: how a correction's outputs join the solver's steps."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from dgnn.correction.base import Correction, FadedShare, FusedSteps, Memory, Outputs, State, WallShares, as_correction
from dgnn.correction.guard import Guard
from dgnn.physics import Scalar
from dgnn.solver import PolynomialForcing, Solver
from dgnn.solver.boundaries import Conditions
from dgnn.support.errors import DgnnError, require

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CorrectedSolver:
    """A solver with a correction. One step here is `correction.hold` solver steps, with one call of the network.

    Args:
        solver: the uncorrected solver.
        correction: says how it joins the step.
        weights: from `correction.weights`.
        guard: limits the correction, if it is given.
        context: from `correction.context`. With it, the correction reads nothing else of the mesh.
        fixed_step: the solver step to which the model is bound, if any.
        longest_step: caps the solver step that `solve` chooses.

    Example:
        ```python
        corrected = dgnn.load_model("flow2d-p3").corrected(solver)
        run = dgnn.solve(corrected, t_end=2)
        ```
    """

    solver: Solver
    correction: Correction
    weights: PyTree
    guard: Guard | None = None
    context: PyTree = None
    fixed_step: float | None = None
    longest_step: float = math.inf

    def __post_init__(self) -> None:
        require(
            not (self.guard and self.guard.fade and self.guard.roughness is None),
            "guard.fade needs the roughness of the training states, which a general model or one of an earlier "
            "release does not record. Give it as guard.roughness, or drop guard.fade.",
        )
        if self.guard and self._correction.fades and self.solver.walls.names:
            log.warning("Forces on walls count the whole correction, also on steps on which the guard holds it back.")

    @property
    def _correction(self) -> Correction:
        return as_correction(self.correction)

    @cached_property
    def _stepper(self) -> Solver:
        return self._correction.changed_solver(self.weights, self.solver)

    def with_parameters(self, values: Mapping[str, Scalar] | Sequence[Scalar]) -> Self:
        """The same correction on `solver.with_parameters(values)`."""
        return replace(self, solver=self.solver.with_parameters(values))

    def with_boundaries(self, conditions: Conditions) -> Self:
        """The same correction on `solver.with_boundaries(conditions)`."""
        return replace(self, solver=self.solver.with_boundaries(conditions))

    def with_nodes(self, x: ArrayLike) -> Self:
        """The same correction on `solver.with_nodes(x)`. Its network then runs on XLA, between native steps."""
        return replace(self, solver=self.solver.with_nodes(x), context=None)

    def initial_state(self) -> np.ndarray:
        """That of `solver`, which also has the mesh, the weights and `surface`."""
        return self.solver.initial_state()

    def probe(self, q: ArrayLike, points: ArrayLike) -> Float[jax.Array, " variable *point"]:
        """That of `solver`."""
        return self.solver.probe(q, points)

    @property
    def wall_shares(self) -> WallShares | None:
        """shares(q on `solver.walls.elements`, dt): what the correction hands to each wall. None if it hands none."""
        return self._correction.wall_shares(self.weights, self.solver)

    @property
    def faded_share(self) -> FadedShare | None:
        """share(states, dt): the fraction of elements outside the model's range. None if it does not fade."""
        return self._correction.faded_share(self.weights, self.solver)

    def forces(self, q: State, t: Scalar, dt: Scalar, carry: PyTree = None) -> dict[str, jax.Array]:
        """As `Solver.forces`, with any eddy viscosity, and what the correction hands to the walls in a step of `dt`."""
        viscosity = self.outputs(q, t, dt, carry).viscosity if self._correction.gives_viscosity else None
        forces, shares = self.solver.forces(q, t, viscosity), self.wall_shares
        if shares is None or not forces:
            return forces
        return jax.tree.map(jnp.add, forces, shares(q[:, self.solver.walls.elements], dt))

    def initial_carry(self) -> PyTree:
        """A recurrent network's first state, with the elements on the first axis of each array. Else None."""
        return self._correction.initial_carry(self.weights, self.solver, self.context)

    def outputs(self, q: State, t: Scalar, dt: Scalar, carry: PyTree = None) -> Outputs:
        """The forcing, or the eddy viscosity, that a step of `dt` from `q` would use."""
        return self._outputs(self.solver.as_state(q), Memory(carry), t, dt)[0]

    def _outputs(self, q: State, memory: Memory, t: Scalar, dt: Scalar) -> tuple[Outputs, Memory]:
        return self._correction.outputs(self.weights, self.solver, q, t, dt, memory, self.context)

    def stability_limits(self, q: State, carry: PyTree = None, t: Scalar = 0.0) -> Float[jax.Array, " element"]:
        """The longest stable solver step of each element, which allows for an eddy viscosity."""
        limits = self._stepper.stability_limits(q)
        if not self._correction.gives_viscosity:
            return limits
        dt = self.correction.hold * (self.fixed_step or jnp.minimum(limits.min(), self.longest_step))
        return self._stepper.stability_limits(q, viscosity=self.outputs(q, t, dt, carry).viscosity)

    def step(self, q: State, t: Scalar, dt: Scalar) -> State:
        """One corrected step, differentiable in the state and the weights."""
        return self._counted_step(q, Memory(self._fresh_carry()), t, dt)[0]

    def step_with(self, q: State, memory: Memory, t: Scalar, dt: Scalar) -> tuple[State, Memory]:
        """As `step`, with what a network remembers. The memory keeps its structure, and its key moves on."""
        return self._counted_step(q, memory, t, dt)[:2]

    def advance(self, q: State, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar = 0) -> tuple[State, Scalar]:
        """The fast path for inference. It also returns the number of solver steps on which the guard acted."""
        q, _, guarded = self._advanced(q, self._fresh_carry(), t, dt, steps, first)
        return q, guarded

    def advance_with(
        self, q: State, carry: PyTree, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar = 0
    ) -> tuple[State, PyTree, Scalar]:
        """As `advance`, from a recurrent network's `carry`. It gives the state, the carry and the guard's count."""
        return self._advanced(q, carry, t, dt, steps, first)

    def _fresh_carry(self) -> PyTree:
        carry = self.initial_carry()
        if carry is not None:
            self._warn_of_lost_carry  # noqa: B018 (it warns once)
        return carry

    @cached_property
    def _warn_of_lost_carry(self) -> None:
        log.warning(
            "Each call of step or advance starts this network from its first carry. To keep the carry, "
            "use dgnn.solve, dgnn.rollout, step_with or advance_with."
        )

    def _fused(self) -> FusedSteps | None:
        if self.solver.scheme.handles_shocks and not self._correction.fades:
            return None
        return self._correction.fused(self.weights, self.solver, self.context, self.guard)

    @property
    def takes_kernel_layout(self) -> bool:
        """Whether the native kernel takes the steps and calls the network, with nothing on XLA between them."""
        return self._correction.takes_kernel_layout and self._fused() is not None

    def _advanced(
        self, q: State, carry: PyTree, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar
    ) -> tuple[State, PyTree, Scalar]:
        q, correction = self.solver.as_state(q), self._correction
        if correction.coupling == "blend" and self.guard is None:
            hold = correction.hold
            return self._stepper.advance(q, t, dt / hold, steps * hold, first * hold), carry, 0
        fused = self._fused()
        if fused and self.solver.scheme.positivity is None:
            q, guarded = fused(q, t, dt, steps, first)
            return q, carry, guarded

        def body(index: Scalar, running: tuple[State, PyTree, Scalar]) -> tuple[State, PyTree, Scalar]:
            (state, carry, count), now = running, t + (first + index) * dt
            if fused:
                return self._unless_spoiled(state, fused(state, now, dt, 1, 0)[0], now, dt), carry, count
            state, memory, guarded = self._counted_step(state, Memory(carry), now, dt)
            return state, memory.carry, count + guarded

        return jax.lax.fori_loop(0, steps, body, (q, self.initial_carry() if carry is None else carry, 0))

    def _counted_step(self, q: State, memory: Memory, t: Scalar, dt: Scalar) -> tuple[State, Memory, Scalar]:
        solver, hold, coupling = self._stepper, self.correction.hold, self._correction.coupling
        q, short = solver.as_state(q), dt / hold
        if coupling == "blend":
            blended, guarded = self._within_guard(q, solver.advance(q, t, short, hold), t, short)
            return blended, memory, guarded
        state = self._correction.own_step(self.weights, solver, q, t, dt)
        if state is None:
            state, memory, guarded = self._with_one_call(q, memory, t, dt)
        else:
            state, guarded = self._within_guard(q, state, t, short)
        return state if solver.scheme.positivity is None else self._unless_spoiled(q, state, t, dt), memory, guarded

    def _unless_spoiled(self, q: State, state: State, t: Scalar, dt: Scalar) -> State:
        """The limiter cannot repair an element's mean. A correction that spoils one is left out of this step."""
        solver, hold = self._stepper, self.correction.hold
        holds = solver.neighbours.total((~jnp.isfinite(state)).sum()) == 0
        return jax.lax.cond(holds, lambda: state, lambda: solver.advance(q, t, dt / hold, hold))

    def _with_one_call(self, q: State, memory: Memory, t: Scalar, dt: Scalar) -> tuple[State, Memory, Scalar]:
        next_key, key = (None, None) if memory.key is None else jax.random.split(memory.key)
        outputs, memory = self._outputs(q, memory._replace(key=key), t, dt)
        if self.solver.scheme.shock_capturing and outputs.forcing is not None and not self._correction.fades:
            outputs = outputs._replace(forcing=self._outside_blends(q, outputs.forcing))
        joined = self._in_stages if self._correction.coupling == "stages" else self._after_steps
        state, guarded = joined(q, outputs, t, dt / self.correction.hold)
        return state, memory._replace(key=next_key), guarded

    def _outside_blends(self, q: State, forcing: State | PolynomialForcing) -> State | PolynomialForcing:
        if isinstance(forcing, PolynomialForcing):
            return PolynomialForcing(jax.vmap(partial(self._term_outside_blends, q))(forcing.coefficients))
        return self._term_outside_blends(q, forcing)

    def _term_outside_blends(self, q: State, forcing: State) -> State:
        solver = self.solver
        is_free = (solver.blend(q) == 0).reshape(-1, *[1] * solver.mesh.dim)
        forcing = jnp.where(is_free, forcing, 0)
        if not self._correction.conserves:
            return forcing
        # What it would have traded with the blended elements, the others share.
        weights, total = solver.local_weights() * is_free, solver.neighbours.total
        traded = total((forcing * weights).sum(axis=tuple(range(1, q.ndim)), keepdims=True))
        return forcing - (is_free * traded / jnp.maximum(total(weights.sum()), 1e-300)).astype(q.dtype)

    def _in_stages(self, q: State, outputs: Outputs, t: Scalar, short: Scalar) -> tuple[State, Scalar]:
        given = {name: field for name, field in outputs._asdict().items() if field is not None}
        return self._within_guard(q, self.solver.advance(q, t, short, self.correction.hold, **given), t, short)

    def _within_guard(self, q: State, state: State, t: Scalar, short: Scalar) -> tuple[State, Scalar]:
        """What any guard leaves of the corrected step from `q` to `state`, and the solver steps on which it acted."""
        if self.guard is None:
            return state, 0
        hold = self.correction.hold
        plain = self.solver.advance(q, t, short, hold)
        state, guarded = self._guarded(self.guard, q, plain, state - plain, short * hold)
        return state, hold * guarded

    def _after_steps(self, q: State, outputs: Outputs, t: Scalar, short: Scalar) -> tuple[State, Scalar]:
        if outputs.forcing is None or isinstance(outputs.forcing, PolynomialForcing):
            raise DgnnError('Only a constant forcing can be added after a step. Give the correction coupling="stages".')
        solver, change = self.solver, jnp.asarray(short, q.dtype) * outputs.forcing

        def part(index: Scalar, running: tuple[State, Scalar]) -> tuple[State, Scalar]:
            state, count = running
            plain = solver.step(state, t + index * short, short)
            if self.guard is None:
                return jnp.stack(solver.equation.checked(tuple(solver.limited(plain + change)))), count
            state, guarded = self._guarded(self.guard, state, plain, change, short)
            return state, count + guarded

        parts = range(self.correction.hold)
        if solver.backend == "xla" and len(parts) > 1:  # XLA compiles a loop's body once
            return jax.lax.fori_loop(0, len(parts), part, (q, 0))
        return reduce(lambda running, index: part(index, running), parts, (q, 0))

    def _guarded(self, guard: Guard, before: State, plain: State, change: State, dt: Scalar) -> tuple[State, Scalar]:
        """The uncorrected state with the part of `change` that the guard allows, and whether that is less than all."""
        allowed, share = guard.allowed(self.solver, before, plain, change, dt)
        return self.solver.limited(plain + allowed), share < 1
