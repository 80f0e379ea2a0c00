"""High-order runs of the random flows, filtered, with all that a training step needs to know of their meshes."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dgnn.basis import Basis
from dgnn.integrate.rollout import rollout
from dgnn.learning.synthetic import flows, solid
from dgnn.learning.synthetic.flows import RandomFlow
from dgnn.physics import Euler
from dgnn.solver import Scheme, Solver
from dgnn.solver.native.kernel import MeshArrays

SCHEME = Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="fitted")
LOW, HIGH = 3, 7
STRIDE = 2
"""Steps from one snapshot to the next."""
GROWTH_TIME = 10.0
"""A wake, or a stream along a wall, first grows at the low order for so long."""
LEAD_IN, STREAM_LEAD_IN = 120, 500
"""Steps of the high order before the first snapshot, between walls or in 3D.

The first sheets of vorticity on walls are thinner than any order holds, and a cascade needs time to form.
"""
RANDOM_FLOWS = {2: flows.random_flow, 3: solid.random_flow}


class Reference(NamedTuple):
    seed: int
    dt: float
    states: Float[np.ndarray, "snapshot variable element *node"]
    wildness: float = 1.0

    @property
    def flow(self) -> RandomFlow:
        return RANDOM_FLOWS[self.states.ndim - 3](self.seed, Basis(HIGH), self.wildness)


def _solver(flow: RandomFlow, order: int, scheme: Scheme) -> Solver:
    return Solver(
        flow.problem,
        flow.mesh,
        order,
        scheme,
        backend="native",
        precision="float32",
        threads=1,
        boundaries=flow.boundaries,
    )


@cache
def _template(dim: int, order: int, scheme: Scheme) -> Solver:
    return _solver(RANDOM_FLOWS[dim](0, Basis(LOW)), order, scheme)


def solver_for(flow: RandomFlow, order: int, scheme: Scheme = SCHEME) -> Solver:
    solver, kernel = _solver(flow, order, scheme), _template(flow.mesh.dim, order, scheme).kernel
    assert kernel is not None
    solver.kernel = kernel.for_mesh(solver.geometry, solver.boundaries)
    return solver


def padded_arrays(solver: Solver) -> MeshArrays:
    """Of one length for all meshes."""
    assert solver.kernel is not None
    sizes, *arrays = solver.kernel.mesh_arrays
    room = 16 * solver.mesh.size * solver.basis.size**solver.mesh.dim
    return MeshArrays(sizes, *(np.pad(np.asarray(values), (0, room - np.size(values))) for values in arrays))


@cache
def _program(dim: int, order: int, scheme: Scheme) -> Callable[..., jax.Array]:
    template = _template(dim, order, scheme)

    @partial(jax.jit, static_argnames="count")
    def states(mesh: MeshArrays, values: jax.Array, q: jax.Array, dt: float, every: int, count: int) -> jax.Array:
        solver = template.on(mesh).with_parameters(list(values))
        # `every` differs from flow to flow, and so is traced, which the `every` of one rollout cannot be.
        return jax.lax.scan(lambda q, _: (rollout(solver, q, dt=dt, steps=every),) * 2, q, length=count)[1]

    return states


def later_states(
    solver: Solver, q: np.ndarray, dt: float, every: int, count: int
) -> Float[np.ndarray, "snapshot variable element *node"]:
    """`count` states after `q`, each `every` steps after the last. All random flows share one compiled program."""
    program = _program(solver.mesh.dim, solver.basis.degree, solver.scheme)
    arrays = padded_arrays(solver), solver.parameter_vector(), np.asarray(q, solver.dtype)
    return np.asarray(program(*arrays, dt, every, count))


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
    if flow.family in ("body", "stream"):
        coarse = high.geometry.filtered(q, low.geometry)
        dt = 0.7 * step_limit(low, coarse)
        q = low.geometry.filtered(stepper(low)(coarse, dt, min(1500, int(GROWTH_TIME / dt))), high.geometry)
    if np.isfinite(q).all() and (flow.mesh.dim == 3 or flow.family in ("walls", "body")):
        q = stepper(high)(q, 0.7 * step_limit(high, q), STREAM_LEAD_IN if flow.family == "stream" else LEAD_IN)
    return q


def reference(seed: int, snapshots: int, wildness: float = 1.0, dim: int = 2) -> Reference | None:
    """None if the mesh folds over, or the high order itself does not hold."""
    flow = RANDOM_FLOWS[dim](seed, Basis(HIGH), wildness)
    low, high = solver_for(flow, LOW), solver_for(flow, HIGH)
    q = developed(flow, low, high)
    if not np.isfinite(q).all():
        return None

    first = high.geometry.filtered(q, low.geometry)
    dt = flow.step_share * step_limit(low, first)
    if not dt > 0:
        return None
    steps = int(np.ceil(STRIDE * dt / (0.92 * step_limit(high, q))))
    later = later_states(high, q, STRIDE * dt / steps, steps, snapshots - 1)
    states = [first, *(high.geometry.filtered(state.astype(float), low.geometry) for state in later)]
    return Reference(seed, dt, np.array(states, np.float32), wildness) if np.isfinite(later).all() else None
