"""What `rollout` and `solve` ask of a solver, whether it is corrected or not."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from dgnn.basis import along_nodes
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.support.errors import require

if TYPE_CHECKING:  # Flax is slow to import, and an uncorrected run has no need of it
    from dgnn.correction import CorrectedSolver

AnySolver: TypeAlias = "Solver | CorrectedSolver"
State: TypeAlias = Float[jax.Array, "variable element *node"]
AnyState: TypeAlias = Float[np.ndarray | jax.Array, "variable element *node"]
Carry: TypeAlias = PyTree[jax.Array] | None
"""A recurrent network's state, with the elements on each array's first axis."""
Shares: TypeAlias = Callable[[State, Scalar], dict[str, jax.Array]]
"""A correction's part of the force on each wall, from the state near the walls and the step."""


class CorrectedState(NamedTuple):
    """A state with what a network remembers. A plain pair serves as well."""

    q: State
    memory: PyTree[jax.Array]
    """The carry alone, or in training the whole `Memory`."""


def uncorrected(solver: AnySolver) -> Solver:
    """The solver itself, or the one that it corrects."""
    inner = solver if isinstance(solver, Solver) else getattr(solver, "solver", None)
    require(
        isinstance(inner, Solver),
        f"A {type(solver).__name__} is no solver. Give a dgnn.Solver, or a corrected one: model.corrected(solver).",
    )
    assert isinstance(inner, Solver)
    return inner


def correction_interval(solver: AnySolver) -> int:
    """The solver steps in one step of `solver`."""
    return 1 if isinstance(solver, Solver) else solver.correction.hold


def initial_carry(solver: AnySolver) -> Carry:
    return None if isinstance(solver, Solver) else solver.initial_carry()


def carry_like(own: Carry, given: Carry) -> Carry:
    """The arrays of `given`, which a store holds as a list, in the form and the precision of a solver's `own` carry."""
    (ours, form), theirs = jax.tree.flatten(own), jax.tree.leaves(given)
    shapes = [[jnp.shape(array) for array in arrays] for arrays in (ours, theirs)]
    require(
        shapes[0] == shapes[1],
        f"The carry has arrays of shapes {shapes[1]}, and this solver's has {shapes[0]}. Give the state alone.",
    )
    return jax.tree.unflatten(form, [jnp.asarray(array, like.dtype) for array, like in zip(theirs, ours)])


def is_pair(solver: AnySolver, q: PyTree[AnyState]) -> bool:
    """Whether `q` is (state, carry), and not a state's variables in a tuple."""
    return isinstance(q, tuple) and len(q) == 2 and np.ndim(q[0]) == len(uncorrected(solver).shape)


def state_and_carry(solver: AnySolver, q: PyTree[AnyState]) -> tuple[AnyState, Carry]:
    """A state that comes alone gets the solver's first carry."""
    state, carry = q if is_pair(solver, q) else (q, None)
    return state, initial_carry(solver) if carry is None else carry_like(initial_carry(solver), carry)


def with_any_step(solver: AnySolver) -> AnySolver:
    """`solver`, with no objection to any step."""
    return solver if isinstance(solver, Solver) else dataclasses.replace(solver, fixed_step=None, longest_step=math.inf)


def advance(
    solver: AnySolver, q: State, carry: Carry, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar
) -> tuple[State, Carry, Scalar]:
    """A block of steps, in as few native calls as may be. A corrected solver's `dt` spans its correction interval.

    Returns:
        The state, the carry, and the number of steps on which a guard acted.
    """
    if isinstance(solver, Solver):
        return solver.advance(q, t, dt, steps, first), carry, 0
    return solver.advance_with(q, carry, t, dt, steps, first)


def wall_shares(solver: AnySolver) -> Shares | None:
    return None if isinstance(solver, Solver) else solver.wall_shares


def on_one_device(solver: AnySolver, backend: str | None = None) -> AnySolver:
    """`solver` on its whole mesh, and on another back end if one is given."""
    inner = uncorrected(solver)
    if inner.shards == 1 and backend in (None, inner.requested_backend):
        return solver
    return on_solver(solver, rebuilt(inner, backend=backend, shards=1))


def on_solver(solver: AnySolver, inner: Solver) -> AnySolver:
    """`inner`, with the correction of `solver` if that has one. Both are on one mesh."""
    return inner if isinstance(solver, Solver) else dataclasses.replace(solver, solver=inner)


def rebuilt(solver: Solver, order: int | None = None, backend: str | None = None, shards: int | None = None) -> Solver:
    """`solver` at another order, on another back end, or on another number of devices."""
    other = Solver(
        solver.problem,
        solver.mesh,
        order or solver.basis.degree,
        solver.scheme,
        backend=backend or solver.requested_backend,
        precision=solver.dtype.name,
        threads=solver.threads,
        shards=shards or solver.shards,
        boundaries=solver.boundaries,
    )
    if solver.current_geometry is solver.geometry:
        return other
    shift = np.asarray(solver.current_geometry.x) - solver.geometry.x
    to_other_nodes = solver.basis.interpolation(other.basis.nodes)
    return other.with_nodes(other.geometry.x + along_nodes(to_other_nodes, shift, solver.mesh.dim))
