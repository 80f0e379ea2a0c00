"""More training flows from the same data, by the symmetries of the equations.

A flow on a periodic box is as good a solution after a shift, in a frame that moves, and at half its size with half its
viscosity. The half-size flow covers half as many elements along each axis, so the low order resolves it far worse.
That is how turbulence will look later on, which a short training window never shows.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from numbers import Real

import numpy as np
from jaxtyping import Float

from dgnn.analysis.fields import remesh
from dgnn.learning.data import Data, Flow, State, flows_of
from dgnn.mesh import Mesh
from dgnn.physics import Euler
from dgnn.solver import Solver
from dgnn.support.errors import require, require_count


def require_copiable(solver: Solver, snapshots: int, horizon: int = 1) -> None:
    """Refuses a flow that lacks those symmetries, or whose copies would be shorter than a rollout."""
    mesh, is_plain_gas = solver.mesh, isinstance(solver.equation, Euler) and solver.problem.source is None
    require(
        is_plain_gas and solver.boundaries.is_periodic_box and not solver.geometry.curved,
        "Coarse copies are of a gas with no source, on a straight box that is periodic. Drop training.coarse_copies.",
    )
    assert isinstance(mesh, Mesh)
    require(
        all(length % 2 == 0 and length >= 4 for length in mesh.elements),
        f"Coarse copies have half the elements along each axis, and this mesh has {list(mesh.elements)}. "
        "Use even numbers of at least 4, or drop training.coarse_copies.",
    )
    require(
        (snapshots - 1) // 2 >= horizon,
        f"Coarse copies have half the steps of the data, {(snapshots - 1) // 2}, and a rollout needs {horizon}. "
        "Lower n_unroll, make the data longer, or drop training.coarse_copies.",
    )


def require_weight(weight: float) -> None:
    require(
        isinstance(weight, Real) and 0.01 <= weight <= 100,
        f"training.coarse_weight={weight!r} is out of range. Give a number from 0.01 to 100.",
    )


def _half_size(solver: Solver) -> Solver:
    box = solver.geometry.box
    mesh = Mesh([length // 2 for length in box.elements], [[low, (low + high) / 2] for low, high in box.bounds])
    order, backend, precision = solver.basis.degree, solver.requested_backend, solver.dtype.name
    return Solver(
        solver.problem, mesh, order, solver.scheme, backend=backend, precision=precision, threads=solver.threads
    )


def _in_a_wind(gas: Euler, q: State, wind: Float[np.ndarray, " dim"]) -> State:
    point = gas.primitives(tuple(q))
    return np.array(gas.state(point.density, [u + w for u, w in zip(point.velocity, wind)], point.pressure))


def _copy(flow: Flow, small: Solver, random: np.random.Generator) -> Flow:
    """The wind is as strong as the flow's own velocity, since in turbulence large eddies so carry the small ones."""
    solver, states = flow.own_solver, np.asarray(flow.states[::2], float)
    gas, sides = solver.equation, np.ptp(small.geometry.box.bounds, axis=1)
    assert isinstance(gas, Euler) and flow.spacing is not None
    velocity = np.array(gas.primitives(tuple(states[0])).velocity)
    wind = random.normal(size=solver.dim) * np.sqrt(velocity.reshape(solver.dim, -1).var(axis=1).mean())
    shifts = random.random(solver.dim) + np.arange(len(states))[:, None] * flow.spacing * wind / sides
    copied = [remesh(_in_a_wind(gas, q, wind), solver.geometry, small.geometry, by) for q, by in zip(states, shifts)]
    values = [value / 2 if name == "viscosity" else value for name, value in gas.parameters.items()]
    return Flow(np.array(copied), flow.start, values, small, flow.spacing, flow.steps)


def _listings(ratio: float) -> tuple[int, int]:
    """How often to list a flow, and each of its copies, so that the two stand in this `ratio` to within 5%."""
    return next(
        (round(ratio * each), each) for each in count(1) if abs(round(ratio * each) / (ratio * each) - 1) <= 0.05
    )


def with_coarse_copies(data: Data | Sequence[Data], copies: int, weight: float = 1.0, seed: int = 0) -> list[Flow]:
    """The flows of `data`, and copies of them that are shifted, carried by a wind, and half their size.

    It runs no solver.

    Args:
        data: trajectories of a gas on a periodic box, with an even number of elements along each axis.
        copies: how many to make of each.
        weight: that of a flow's copies together, beside the flow's own. The result repeats flows to give it.
        seed: fixes their shifts and winds.

    Example:
        ```python
        flows = dgnn.with_coarse_copies(dgnn.reference(solver, order=7, t_end=0.08, save_every=0.002), copies=24)
        model = dgnn.fit(correction, flows, loss=dgnn.StateLoss([10, 1, 1, 0.01], power=0.1), n_unroll=8)
        ```
    """
    require_count("training.coarse_copies", copies)
    require_weight(weight)
    flows, random, small = flows_of(data, "training"), np.random.default_rng([seed, 3]), dict[Solver, Solver]()
    flows, made = [replace(flow, states=np.asarray(flow.states[:])) for flow in flows], []
    for flow in flows:
        assert flow.solver is not None
        require(flow.targets is None, "Coarse copies are of states, and this flow has targets of its own. Drop those.")
        require_copiable(flow.solver, flow.snapshots)
        if flow.solver not in small:
            small[flow.solver] = _half_size(flow.solver)
        made += [_copy(flow, small[flow.solver], random) for _ in range(copies)]
    require(flows, "There is no trajectory to copy. Give one or more, as dgnn.reference makes them.")
    own, copied = _listings(copies / weight)
    return flows * own + made * copied
