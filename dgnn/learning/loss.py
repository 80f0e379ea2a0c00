"""The loss of one rollout, as a function of the network's parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from dgnn.correction import CorrectedSolver, Correction, as_correction
from dgnn.correction.base import Memory, Scalings
from dgnn.integrate.rollout import STATES_PER_STEP, rollout
from dgnn.integrate.stepping import CorrectedState
from dgnn.learning.groups import PaddedMesh
from dgnn.learning.objective import Ending, Objective, States
from dgnn.learning.state_loss import State, StateLoss
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.solver.checkpointing import USUAL_BYTES

TAPE_BUDGET, TAPE_STATES = USUAL_BYTES, STATES_PER_STEP  # as released


class Window(NamedTuple):
    """A stretch of a flow: where a rollout starts, and what it is compared with."""

    start: Any
    targets: Any
    """(step, *state), or (step, 0) where there are none. In static training, less the uncorrected step."""
    time: Any
    parameters: Any
    spacing: Scalar = None
    """The time from one target to the next, where it is not the loss's own."""
    mesh: PaddedMesh | None = None
    context: PyTree = None
    """See `Flow`."""
    memory: Memory = Memory()

    @property
    def last_state(self) -> State:
        """Of the reference. Where the targets are not states, the start stands in."""
        return self.targets[-1] if self.targets.shape[1:] == self.start.shape else self.start


def solver_of(template: Solver, window: Window) -> Solver:
    """The solver that steps this `window`, from that of any flow in its group."""
    solver = template if window.mesh is None else template.on(window.mesh.arrays)
    return solver.with_parameters(list(window.parameters))


@dataclass(frozen=True)
class Loss:
    """The `objective` of a corrected rollout. By default that is the paper's: see `StateLoss`, and its `weights`."""

    solver: Solver
    correction: Correction
    scalings: Scalings
    dt: float
    weights: Any = None
    cut_gradients: bool = False
    remat: bool | None = None
    substeps: int = 1
    """Corrected steps, each of `dt`, from one target to the next."""
    objective: Objective | None = None
    meshes: Sequence[Solver] = ()
    """The solver of each mesh that a window may name."""

    def distance(self, error: State) -> jax.Array:
        return StateLoss(self.weights)(error, jnp.zeros_like(error), self.solver)

    def _corrected(self, params: PyTree, window: Window) -> CorrectedSolver:
        solver, context = solver_of(self.solver, window), window.mesh and window.mesh.context
        weights = self.correction.weights(params, self.scalings, solver)
        return CorrectedSolver(solver, self.correction, weights, context=context)

    def _corrected_step(self, window: Window) -> Scalar:
        return self.dt if window.spacing is None else window.spacing / self.substeps

    def _score_on(self, solver: Solver, ending: Ending | None, qs: States, window: Window) -> jax.Array:
        """The objective gets the mesh's own solver, and states with no padding."""
        targets, elements = window.targets, solver.shape[1]
        if targets.shape == qs.shape:
            targets = targets[:, :, :elements]
        objective = self.objective or Objective(StateLoss(self.weights))
        own = solver.with_parameters(list(window.parameters))
        return objective(qs[:, :, :elements], targets if targets.size else None, own, window.context, ending)

    def score(self, qs: States, window: Window, ending: Ending | None = None) -> jax.Array:
        """The loss of the states `qs`, which a rollout of this `window` reached at its targets' times."""
        if window.mesh is None:
            return self._score_on(self.solver, ending, qs, window)
        if window.context is not None:
            return self._score_on(self.solver.on(window.mesh.arrays), ending, qs, window)
        branches = [partial(self._score_on, solver, ending) for solver in self.meshes]
        # Without the checkpoint, reverse mode would keep what every branch computes.
        return jax.checkpoint(partial(jax.lax.switch, window.mesh.number, branches))(qs, window._replace(mesh=None))

    def _first_memory(self, corrected: CorrectedSolver, window: Window) -> Memory:
        carry = window.memory.carry
        return window.memory._replace(carry=corrected.initial_carry() if carry is None else carry)

    def static_with_ending(self, params: PyTree, window: Window) -> tuple[jax.Array, CorrectedState]:
        """As `with_ending`, for one step that is corrected afterwards. That needs no solver, and the state stays."""
        corrected, dt = self._corrected(params, window), self._corrected_step(window)
        now = window.start, window.time, dt, self._first_memory(corrected, window)
        outputs, memory = as_correction(self.correction).outputs(corrected.weights, corrected.solver, *now, None)
        assert outputs.forcing is not None
        change = jnp.asarray(dt, window.start.dtype) * outputs.forcing
        return self.distance(change - window.targets[0]), CorrectedState(window.start, memory)

    def static(self, params: PyTree, window: Window) -> tuple[jax.Array, State]:
        """The loss of `static_with_ending`, and the window's start."""
        return self.static_with_ending(params, window)[0], window.start

    def with_ending(self, params: PyTree, window: Window) -> tuple[jax.Array, CorrectedState]:
        """The loss, and the state and the correction's memory at the window's end."""
        corrected, interval = self._corrected(params, window), self.correction.hold
        every = self.substeps * interval
        steps = every * len(window.targets)
        result: PyTree = rollout(
            corrected,
            CorrectedState(window.start, self._first_memory(corrected, window)),
            dt=self._corrected_step(window) / interval,
            steps=steps,
            t=window.time,
            every=every,
            memory=None if self.remat is None else math.inf,
            remat=bool(self.remat),
            cut_gradients=self.cut_gradients,
        )
        ending, qs = result
        return self.score(qs, window, self._ending(corrected, qs, window, self.substeps)), ending

    def _ending(self, corrected: CorrectedSolver, qs: States, window: Window, stride: Scalar) -> Ending:
        """`stride` corrected steps lie between two of the states."""
        dt = self._corrected_step(window)
        return Ending(corrected, qs[-1], window.time + len(qs) * stride * dt, dt)

    def unrolled(self, params: PyTree, window: Window) -> tuple[jax.Array, State]:
        """The loss, and the state at the window's end."""
        value, ending = self.with_ending(params, window)
        return value, jnp.asarray(ending.q)

    def rollout(self, params: PyTree, window: Window, stride: Any) -> jax.Array:
        """The loss without gradients, on targets that are `stride` snapshots apart. That number may be traced."""
        corrected, dt, stride = self._corrected(params, window), self._corrected_step(window), stride * self.substeps

        def to_target(state: tuple[State, PyTree], index: jax.Array) -> tuple[tuple[State, PyTree], State]:
            q, carry, _ = corrected.advance_with(*state, window.time, dt, stride, index * stride)
            return (q, carry), q

        first = (window.start, corrected.initial_carry())
        qs = jax.lax.scan(to_target, first, jnp.arange(len(window.targets)))[1]
        return self.score(qs, window, self._ending(corrected, qs, window, stride))

    def with_scalings(self, scalings: Scalings) -> "Loss":
        """As an argument of a compiled function, they let runs on other data find it in the compilation cache."""
        return replace(self, scalings=scalings)
