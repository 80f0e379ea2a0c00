"""The released pieces of a general model's training, as thin forms of those of `fit`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, PyTree

from dgnn.correction import CorrectedSolver
from dgnn.correction.base import Memory, Samples, Scalings
from dgnn.correction.general.correction import GeneralCorrection, Params
from dgnn.correction.general.native import packed_shapes
from dgnn.correction.general.network import Matrices
from dgnn.integrate.rollout import rollout
from dgnn.integrate.stepping import CorrectedState
from dgnn.learning.loss import Window
from dgnn.learning.objective import Objective
from dgnn.learning.optimizers import scale_by_soap
from dgnn.learning.recipe import Recipe
from dgnn.learning.replay import KEPT_ERROR, Origin, next_origin
from dgnn.learning.synthetic.general_data import scales_of, sound_noise
from dgnn.learning.synthetic.general_loss import GeneralLoss, Scales, mean_squares
from dgnn.learning.synthetic.references import LOW, STRIDE, Reference, padded_arrays, solver_for
from dgnn.learning.updates import summed_gradient
from dgnn.solver import Solver
from dgnn.solver.native.kernel import MeshArrays

PRESSURE_WEIGHT, KNEE, LARGE_SCALES = GeneralLoss.pressure_weight, GeneralLoss.knee, GeneralLoss.large_scales
NOISE = 0.1
State = Float[np.ndarray, "variable element *node"]


class Setting(NamedTuple):
    """What differs from flow to flow, but for the states."""

    mesh: MeshArrays
    shapes: np.ndarray
    parameters: np.ndarray
    dt: float
    volumes: Float[np.ndarray, " element *node"]
    sound: np.floating
    scale: float
    """The plain scheme's error after SCALE_SNAPSHOTS. Over it, all flows count alike."""


def solver_of(reference: Reference) -> Solver:
    return solver_for(reference.flow, LOW)


def _setting(solver: Solver, dt: float, scales: Scales) -> Setting:
    mesh, shapes = jax.device_put((padded_arrays(solver), packed_shapes(solver)))
    return Setting(mesh, shapes, np.asarray(solver.problem.parameters, np.float32), dt, *scales)


def setting_for(solver: Solver) -> Setting:
    return _setting(solver, 0.0, scales_of(solver))


def setting_of(reference: Reference, whole: bool = False) -> Setting:
    solver = solver_of(reference)
    return _setting(solver, reference.dt, scales_of(solver, reference, whole))


class Learner(NamedTuple):
    params: Params
    optimizer: optax.OptState


@dataclass(frozen=True, eq=False)
class Programs:
    """`template` is the solver of any one flow."""

    correction: GeneralCorrection
    scalings: Scalings
    template: Solver
    large_scale_weight: float = 0.0
    """Errors in the large scales last, while those in the small scales soon decay. A short window cannot see that."""

    @property
    def skip(self) -> int:
        """The snapshots in one hold."""
        return self.correction.hold // STRIDE

    @cached_property
    def optimizer(self) -> optax.GradientTransformation:
        return optax.chain(optax.clip_by_global_norm(1.0), scale_by_soap(b2=0.995))

    def _solver(self, setting: Setting) -> Solver:
        return self.template.on(setting.mesh).with_parameters(list(setting.parameters))

    def _corrected(self, weights: Matrices, setting: Setting) -> CorrectedSolver:
        return CorrectedSolver(self._solver(setting), self.correction, weights, context=setting.shapes)

    def _loss(self, params: Params, window: Window) -> tuple[jax.Array, CorrectedState]:
        setting, hold = window.context, self.correction.hold
        corrected = self._corrected(self.correction.weights(params, self.scalings, self.template), setting)
        result: PyTree = rollout(corrected, window.start, dt=setting.dt, steps=hold * len(window.targets), every=hold)
        q, qs = result
        objective = Objective(GeneralLoss(large_scale_weight=self.large_scale_weight))
        return objective(qs, window.targets, self.template, Scales(*setting[-3:])), CorrectedState(q, Memory())

    @cached_property
    def update(self) -> Callable[..., tuple[Learner, jax.Array, list[jax.Array]]]:
        def update(
            learner: Learner, rate: float, windows: Sequence[tuple[Setting, State, State]]
        ) -> tuple[Learner, jax.Array, list[jax.Array]]:
            own = [Window(q, targets, 0.0, None, context=setting) for setting, q, targets in windows]
            batch, real = jax.tree.map(lambda *x: jnp.stack(x), *own), jnp.ones(len(own), bool)
            sums, endings, losses = summed_gradient(self._loss)(learner.params, batch, real)
            steps, state = self.optimizer.update(sums.gradient, learner.optimizer)
            params = jax.tree.map(lambda p, step: p - jnp.asarray(rate, p.dtype) * step, learner.params, steps)
            return Learner(params, state), jnp.where(jnp.isfinite(losses), losses, jnp.nan), list(endings.q)

        return jax.jit(update)

    @cached_property
    def advance(self) -> Callable[..., jax.Array]:
        def advance(weights: Matrices, setting: Setting, q: jax.Array, dt: float, steps: int) -> jax.Array:
            hold = self.correction.hold
            return self._corrected(weights, setting).advance(q, 0.0, hold * dt, steps // hold)[0]

        return jax.jit(advance)

    @cached_property
    def errors(self) -> Callable[..., jax.Array]:
        def errors(params: Params, setting: Setting, q: jax.Array, truth: jax.Array, steps: int) -> jax.Array:
            weights, scales = self.correction.weights(params, self.scalings, self.template), Scales(*setting[-3:])
            plain = self._solver(setting).advance(q, 0.0, setting.dt, steps)
            ends = plain, self.advance(weights, setting, q, setting.dt, steps)
            return jnp.sqrt(jnp.stack([mean_squares(end, truth, self.template, scales)[0] for end in ends]))

        return jax.jit(errors)

    def gains(
        self, params: Params, flows: Sequence[Reference], settings: Sequence[Setting]
    ) -> Float[np.ndarray, " flow"]:
        """At each flow's end. Zero where only the corrected run diverges, and NaN where the plain one does."""
        last = (len(flows[0].states) - 1) // self.skip * self.skip
        errors = np.array(
            [
                self.errors(params, setting, flow.states[0], flow.states[last], STRIDE * last)
                for flow, setting in zip(flows, settings)
            ]
        )
        return errors[:, 0] / np.nan_to_num(errors[:, 1], nan=np.inf)


def with_noise(q: State, setting: Setting, random: np.random.Generator) -> State:
    return np.asarray(q) + sound_noise(q.shape, float(setting.sound), NOISE * float(setting.scale), random)


def fitted_scalings(correction: GeneralCorrection, flows: Sequence[Reference]) -> Scalings:
    # The correction reads every fourth sample.
    samples = [[(q, 0.0, q) for q in np.repeat(flow.states[5::15], 4, axis=0)] for flow in flows]
    return correction.scalings_for([Samples(solver_of(flow), flow.dt, own) for flow, own in zip(flows, samples)])


class Pool:
    """The replay buffer's rule, for a caller that keeps the states on the host."""

    def __init__(
        self, flows: Sequence[Reference], size: int, restart: float, rerun: float, random: np.random.Generator
    ) -> None:
        self._flows, self._recipe, self._random = flows, Recipe(restart=restart, rerun=rerun), random
        self._slots: list[tuple[int, int, State] | None] = [None] * size
        self._turn = 0

    def take(self, span: int) -> tuple[int, int, State]:
        self._turn = (self._turn + 1) % len(self._slots)
        slot, self._slots[self._turn] = self._slots[self._turn], None
        can_go_on = slot is not None and slot[1] + span < len(self._flows[slot[0]].states)
        origin = next_origin(self._recipe, slot is not None, can_go_on, self._random)
        if slot and origin == Origin.SLOT:
            return slot
        if slot and origin == Origin.REFERENCE_AND_ERROR:
            flow, error = slot[0], KEPT_ERROR * (slot[2] - self._flows[slot[0]].states[slot[1]])
        else:
            flow, error = int(self._random.integers(len(self._flows))), 0.0
        first = max(0, int(self._random.integers(-5, len(self._flows[flow].states) - span)))
        return flow, first, self._flows[flow].states[first] + error

    def give_back(self, flow: int, snapshot: int, q: State) -> None:
        self._slots[[slot is None for slot in self._slots].index(True)] = flow, snapshot, q
