"""High-order runs of the random flows, filtered, with all that a training step needs to know of their meshes."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dgnn.basis import Basis
from dgnn.integrate.rollout import rollout
from dgnn.learning.synthetic import flows, solid
from dgnn.learning.synthetic.flows import WARM_UPS, RandomFlow, WarmUp
from dgnn.learning.synthetic.varied_flows import varied_flow
from dgnn.learning.synthetic.varied_solids import varied_solid
from dgnn.learning.synthetic.wall_faces import WallFaces, element_forces, wall_faces
from dgnn.physics import Euler
from dgnn.solver import Scheme, Solver
from dgnn.solver.native.kernel import MeshArrays
from dgnn.solver.native.packing import is_affine

SCHEME = Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="fitted")
LOW, HIGH = 3, 7
STRIDE, VARIED_STRIDE = 2, 4
"""Steps from one snapshot to the next."""
MARGINS = (1.2, 1.45, 1.75, 2.1, 2.5)
TRIAL_STEPS, TRIAL_TOLERANCE = 240, 0.02
"""A step is sound if so many estimated steps' worth of it change the momentum by no more than this."""
RANDOM_FLOWS = {2: flows.random_flow, 3: solid.random_flow}
VARIED_FLOWS = {2: varied_flow, 3: varied_solid}
States = Float[np.ndarray, "snapshot variable element *node"]


def drawn(seed: int, wildness: float = 1.0, dim: int = 2, varied: bool = False, order: int = LOW) -> RandomFlow:
    """The flow of this `seed`, on the nodes of the reference for this `order`. See `reference`."""
    basis = Basis(order + HIGH - LOW)
    if varied:
        return VARIED_FLOWS[dim](seed, basis, wildness, fineness=(order + 1) / (LOW + 1))
    return RANDOM_FLOWS[dim](seed, basis, wildness)


class Reference(NamedTuple):
    seed: int
    dt: float
    states: States
    wildness: float = 1.0
    forces: Float[np.ndarray, "snapshot dim element"] | None = None
    """The high order's, on no-slip walls. Only the varied flows have them."""

    @property
    def order(self) -> int:
        return self.states.shape[-1] - 1

    @property
    def stride(self) -> int:
        return STRIDE if self.forces is None else VARIED_STRIDE

    @property
    def flow(self) -> RandomFlow:
        return drawn(self.seed, self.wildness, self.states.ndim - 3, self.forces is not None, self.order)


class _Programs:
    """What the random flows of one dimension, order, scheme and set of conditions share, so that it compiles once."""

    def __init__(self, template: Solver) -> None:
        self.template = template
        self.states = jax.jit(self._states, static_argnames="count")
        self.forces = jax.jit(self._forces)

    def _states(
        self, mesh: MeshArrays, values: jax.Array, q: jax.Array, dt: float, every: int, count: int
    ) -> jax.Array:
        solver = self.template.on(mesh).with_parameters(list(values))
        # `every` differs from flow to flow, and so is traced, which the `every` of one rollout cannot be.
        return jax.lax.scan(lambda q, _: (rollout(solver, q, dt=dt, steps=every),) * 2, q, length=count)[1]

    def _forces(self, faces: WallFaces, values: jax.Array, states: jax.Array) -> jax.Array:
        return jax.lax.map(partial(element_forces, self.template.with_parameters(list(values)), faces), states)


_PROGRAMS: dict[Hashable, _Programs] = {}


def _programs(solver: Solver) -> _Programs:
    key = solver.dim, solver.basis.degree, solver.scheme, tuple(solver.boundaries.keys), is_affine(solver.geometry)
    if key not in _PROGRAMS:
        _PROGRAMS[key] = _Programs(solver)
    return _PROGRAMS[key]


def solver_for(flow: RandomFlow, order: int, scheme: Scheme = SCHEME) -> Solver:
    options = {"backend": "native", "precision": "float32", "threads": 1, "boundaries": flow.boundaries}
    solver = Solver(flow.problem, flow.mesh, order, scheme, **options)  # type: ignore[arg-type]
    kernel = _programs(solver).template.kernel
    assert kernel is not None
    solver.kernel = kernel.for_mesh(solver.geometry, solver.boundaries)
    return solver


def padded_arrays(solver: Solver) -> MeshArrays:
    """Of one length for all meshes."""
    assert solver.kernel is not None
    sizes, *arrays = solver.kernel.mesh_arrays
    room = 16 * solver.mesh.size * solver.basis.size**solver.mesh.dim
    return MeshArrays(sizes, *(np.pad(np.asarray(values), (0, room - np.size(values))) for values in arrays))


def later_states(solver: Solver, q: np.ndarray, dt: float, every: int, count: int) -> States:
    """`count` states after `q`, each `every` steps after the last. All random flows share one compiled program."""
    arrays = padded_arrays(solver), solver.parameter_vector(), np.asarray(q, solver.dtype)
    return np.asarray(_programs(solver).states(*arrays, dt, every, count))


def forces_of(solver: Solver, states: States) -> Float[np.ndarray, "snapshot dim element"]:
    """`element_forces` in each of these states of a random flow."""
    arrays = wall_faces(solver), solver.parameter_vector(), np.asarray(states, solver.dtype)
    return np.asarray(_programs(solver).forces(*arrays))


def stepper(solver: Solver) -> Callable[[np.ndarray, float, int], np.ndarray]:
    """advance(q, dt, steps) for the solver of any random flow, with no compiling."""
    return lambda q, dt, steps: later_states(solver, q, dt, steps, 1)[0]


def step_limit(solver: Solver, q: np.ndarray) -> float:
    return float(solver.stability_limits(np.asarray(q, solver.dtype)).min())


def developed(flow: RandomFlow, low: Solver, high: Solver) -> Float[np.ndarray, "variable element *node"]:
    """The high order's state when a reference begins. It may have diverged."""
    gas, stream = flow.problem.equation, flow.problem.free_stream
    assert isinstance(gas, Euler) and stream is not None
    q = np.stack(gas.state(np.ones_like(flow.velocity[0]), list(flow.velocity), stream.pressure))
    warm_up = flow.warm_up or WARM_UPS.get(flow.family, WARM_UPS["walls"] if flow.mesh.dim == 3 else WarmUp())
    if warm_up.growth_time:
        coarse = high.geometry.filtered(q, low.geometry)
        dt = 0.7 * step_limit(low, coarse)
        steps = min(warm_up.most_growth_steps, int(warm_up.growth_time / dt))
        q = low.geometry.filtered(stepper(low)(coarse, dt, steps), high.geometry)
    if np.isfinite(q).all() and warm_up.lead_in_steps:
        q = stepper(high)(q, 0.7 * step_limit(high, q), warm_up.lead_in_steps)
    return q


def _crossing_time(low: Solver, q: np.ndarray) -> float:
    """The time in which the flow crosses an element, where only a quarter of them are crossed sooner."""
    along_axes = (low.geometry.metric * q[1:-1] / q[0]).sum(axis=1) / low.geometry.jacobian
    rates = np.sqrt((along_axes**2).sum(axis=0).reshape(low.mesh.size, -1).mean(axis=1)) / 2
    return float(1 / np.quantile(rates, 0.75))


def _margin(low: Solver, q: np.ndarray, limit: float) -> float:
    """By how much a step may exceed the estimated `limit`, which is far too short where a few elements are skewed."""
    advance, found = stepper(low), 1.0
    careful = advance(q, 0.8 * limit, TRIAL_STEPS * 5 // 4)
    for margin in MARGINS:
        steps = int(np.ceil(TRIAL_STEPS / margin))
        if not np.abs(advance(q, TRIAL_STEPS * limit / steps, steps) - careful)[1:-1].max() < TRIAL_TOLERANCE:
            break
        found = margin
    return max(1.0, 0.93 * found)


def reference(
    seed: int, snapshots: int, wildness: float = 1.0, dim: int = 2, varied: bool = False, order: int = LOW
) -> Reference | None:
    """A run at four orders above `order`, filtered to that. None if it does not hold.

    The `varied` flows are those of the second general models. They have a snapshot for each correction interval.
    """
    flow, stride = drawn(seed, wildness, dim, varied, order), VARIED_STRIDE if varied else STRIDE
    low, high = solver_for(flow, order), solver_for(flow, order + HIGH - LOW)
    q = developed(flow, low, high)
    if not np.isfinite(q).all():
        return None

    first = high.geometry.filtered(q, low.geometry)
    dt = flow.step_share * step_limit(low, first)
    if not dt > 0:
        return None
    if varied:
        dt = min(dt * _margin(low, first, dt / flow.step_share), flow.courant * _crossing_time(low, first) / stride)
    steps = int(np.ceil(stride * dt / (0.92 * step_limit(high, q))))
    later = later_states(high, q, stride * dt / steps, steps, snapshots - 1)
    if not np.isfinite(later).all():
        return None
    states = [first, *(high.geometry.filtered(state.astype(float), low.geometry) for state in later)]
    forces = forces_of(high, np.concatenate([q[None], later])) if varied else None
    return Reference(seed, dt, np.array(states, np.float32), wildness, forces)
