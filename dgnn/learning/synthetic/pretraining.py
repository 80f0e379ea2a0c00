"""Training a general correction on many meshes at once, through the native kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from dgnn.correction.base import Scalings
from dgnn.correction.general.correction import GeneralCorrection, Params
from dgnn.correction.general.native import NativeGeneral, packed_shapes
from dgnn.correction.general.network import Matrices
from dgnn.correction.general.site import site_of
from dgnn.learning.optimizers import scale_by_soap
from dgnn.learning.synthetic.references import LOW, STRIDE, Reference, padded_arrays, solver_for, stepper
from dgnn.solver import Solver
from dgnn.solver.native.kernel import MeshArrays

SCALE_SNAPSHOTS = 15
PRESSURE_WEIGHT = 2.0
"""In the square of the error, where a pressure counts as the momentum of a sound wave."""
KNEE = 0.2
"""The loss is quadratic below this share of a flow's scale, and logarithmic above it."""
LARGE_SCALES = (1.0, 0.7, 0.35, 0.1)
"""How much of each Legendre mode counts as large."""
NOISE = 0.1
"""Of a flow's scale: sound added to each window, so that a wave which the model lets grow shows at once."""
KEPT_ERROR = 0.3
"""The share of its error with which a trajectory is run again."""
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


def setting_for(solver: Solver) -> Setting:
    """Enough to run it, with no step or scale."""
    assert solver.problem.free_stream is not None
    weights, sound = solver.geometry.weights, np.sqrt(1.4 * solver.problem.free_stream.pressure)
    values = np.asarray(solver.problem.parameters, np.float32)
    shares = (weights / weights.sum()).astype(np.float32)
    mesh, shapes = jax.device_put((padded_arrays(solver), packed_shapes(solver)))
    return Setting(mesh, shapes, values, 0.0, shares, np.float32(sound), 0.0)


def setting_of(reference: Reference, whole: bool = False) -> Setting:
    """With `whole`, errors count alike everywhere."""
    solver = solver_of(reference)
    setting = setting_for(solver)
    # Where a wake meets a far field, each order makes a layer of its own, which no correction can know.
    if not whole and "far" in solver.boundaries.slots:
        setting.volumes[solver.boundaries.slots["far"] // (2 * solver.mesh.dim)] *= 0.02
    advance, states = stepper(solver), reference.states
    misses = [
        advance(q, reference.dt, STRIDE * SCALE_SNAPSHOTS) - truth
        for q, truth in zip(states[::20], states[SCALE_SNAPSHOTS::20])
    ]
    scale = np.sqrt((np.array(misses)[:, 1:-1] ** 2 * setting.volumes).sum() / len(misses))
    return setting._replace(dt=reference.dt, scale=scale)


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

    def _native(self, setting: Setting) -> NativeGeneral:
        solver = self.template.on(setting.mesh).with_parameters(list(setting.parameters))
        return NativeGeneral(
            solver, self.correction.module.wiring(self.correction.element(solver)), setting.shapes, self.correction.hold
        )

    def _squares(self, setting: Setting, q: jax.Array, truth: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean square errors of the momentum, and of the pressure as a momentum."""
        pressure, true_pressure = (self.template.equation.primitives(tuple(state)).pressure for state in (q, truth))
        errors = ((q - truth)[1:-1] ** 2).sum(axis=0), ((pressure - true_pressure) / setting.sound) ** 2
        return (errors[0] * setting.volumes).sum(), (errors[1] * setting.volumes).sum()

    def _large_scale_square(self, setting: Setting, q: jax.Array, truth: jax.Array) -> jax.Array:
        """The mean square error of the momentum, after a low-pass filter."""
        to_modes, error = self.template.basis.to_modes, (q - truth)[1:-1]
        along_line = np.linalg.solve(to_modes, np.diag(LARGE_SCALES) @ to_modes)
        low_pass = reduce(np.kron, [along_line] * len(error)).astype(q.dtype)
        filtered = (error.reshape(-1, len(low_pass)) @ low_pass.T).reshape(error.shape)
        return (filtered**2 * setting.volumes).sum()

    def _loss(
        self, weights: Matrices, setting: Setting, q: jax.Array, targets: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        native, total = self._native(setting), jnp.zeros(())
        for target in targets:
            forcing = native.forcing(weights, q, native.hold * setting.dt)
            q = native.solver.advance(q, 0.0, setting.dt, native.hold, forcing=forcing)
            momentum, pressure = self._squares(setting, q, target)
            momentum += self.large_scale_weight * self._large_scale_square(setting, q, target)
            total += 0.5 * jnp.log1p((momentum + PRESSURE_WEIGHT * pressure) / (KNEE * setting.scale) ** 2)
        return total / len(targets), q

    @cached_property
    def update(self) -> Callable[..., tuple[Learner, jax.Array, list[jax.Array]]]:
        """update(learner, rate, windows) also gives the losses and end states. It skips windows that blow up."""

        def update(
            learner: Learner, rate: float, windows: Sequence[tuple[Setting, State, State]]
        ) -> tuple[Learner, jax.Array, list[jax.Array]]:
            weights, pullback = jax.vjp(
                lambda params: self.correction.weights(params, self.scalings, self.template), learner.params
            )
            total, losses, ends = jax.tree.map(jnp.zeros_like, weights), [], []
            for window in windows:
                (loss, end), gradient = jax.value_and_grad(self._loss, has_aux=True)(weights, *window)
                usable = jnp.isfinite(loss + optax.tree.norm(gradient))
                total = jax.tree.map(lambda a, b, usable=usable: a + jnp.where(usable, b, 0), total, gradient)
                losses.append(jnp.where(usable, loss, jnp.nan))
                ends.append(end)
            steps, state = self.optimizer.update(pullback(total)[0], learner.optimizer)
            params = jax.tree.map(lambda p, step: p - jnp.asarray(rate, p.dtype) * step, learner.params, steps)
            return Learner(params, state), jnp.stack(losses), ends

        return jax.jit(update)

    @cached_property
    def advance(self) -> Callable[..., jax.Array]:
        """advance(weights, setting, q, dt, steps) of the corrected run."""

        def advance(weights: Matrices, setting: Setting, q: jax.Array, dt: float, steps: int) -> jax.Array:
            native = self._native(setting)
            return native.advance(weights, q, 0.0, native.hold * dt, steps // native.hold, 0)

        return jax.jit(advance)

    @cached_property
    def errors(self) -> Callable[..., jax.Array]:
        """errors(params, setting, first state, last state, steps) of the plain and of the corrected run."""

        def errors(params: Params, setting: Setting, q: jax.Array, truth: jax.Array, steps: int) -> jax.Array:
            weights = self.correction.weights(params, self.scalings, self.template)
            ends = (
                self._native(setting).solver.advance(q, 0.0, setting.dt, steps),
                self.advance(weights, setting, q, setting.dt, steps),
            )
            return jnp.sqrt(jnp.stack([self._squares(setting, end, truth)[0] for end in ends]))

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
    """Isentropic, for a gas of unit density and a gamma of 1.4."""
    sound = float(setting.sound)
    direction = np.array([1 / sound, *[0] * (len(q) - 2), 2.5 * sound], np.float32).reshape(-1, *[1] * (q.ndim - 1))
    return np.asarray(q) + NOISE * float(setting.scale) * direction * random.standard_normal(q.shape[1:], np.float32)


def fitted_scalings(correction: GeneralCorrection, flows: Sequence[Reference]) -> Scalings:
    template = solver_of(flows[0])
    read = jax.jit(lambda site, q: correction.inputs(template, site, q, 0.0).features)
    sites = (site_of(solver_of(flow)) for flow in flows)
    features = [read(site, q) for flow, site in zip(flows, sites) for q in flow.states[5::15]]
    return correction.whitening(correction.element(template), np.concatenate(features, axis=1).astype(float))


class Pool:
    """Running trajectories. A window starts where the model left one, so that it learns from its own errors.

    With a chance of `rerun`, one that ends starts again on the same flow, with a share of its error.
    A mode that the model lets grow slowly then has the time to show.
    """

    def __init__(
        self, flows: Sequence[Reference], size: int, restart: float, rerun: float, random: np.random.Generator
    ) -> None:
        self._flows, self._restart, self._rerun, self._random = flows, restart, rerun, random
        self._slots: list[tuple[int, int, State] | None] = [None] * size
        self._turn = 0

    def take(self, span: int) -> tuple[int, int, State]:
        """A flow, a snapshot that has `span` more behind it, and the state to start from."""
        self._turn = (self._turn + 1) % len(self._slots)
        slot, self._slots[self._turn] = self._slots[self._turn], None
        if slot and slot[1] + span < len(self._flows[slot[0]].states) and self._random.random() > self._restart:
            return slot
        # A `rerun` of zero draws no number, which would shift the seeded course of flow2d-p3.
        if slot and self._rerun and self._random.random() < self._rerun:
            flow, last, q = slot
            error = KEPT_ERROR * (q - self._flows[flow].states[last])
        else:
            flow, error = int(self._random.integers(len(self._flows))), 0.0
        first = max(0, int(self._random.integers(-5, len(self._flows[flow].states) - span)))
        return flow, first, self._flows[flow].states[first] + error

    def give_back(self, flow: int, snapshot: int, q: State) -> None:
        self._slots[next(index for index, slot in enumerate(self._slots) if slot is None)] = flow, snapshot, q
