"""What `rollout` and `solve` ask of a solver, whether it is corrected or not."""

from typing import TYPE_CHECKING, TypeAlias

import jax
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
    return None if isinstance(solver, Solver) or not hasattr(solver, "initial_carry") else solver.initial_carry()


def advance(
    solver: AnySolver, q: AnyState, carry: Carry, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar
) -> tuple[State, Carry, Scalar]:
    """A block of steps, in as few native calls as may be. A corrected solver's `dt` spans its correction interval.

    Returns:
        The state, the carry, and the number of steps on which a guard acted.
    """
    if isinstance(solver, Solver):
        return solver.advance(q, t, dt, steps, first), carry, 0
    if not hasattr(solver, "advance_with"):
        q, guarded = solver.advance(q, t, dt, steps, first)
        return q, carry, guarded
    return solver.advance_with(q, carry, t, dt, steps, first)


def rebuilt(solver: Solver, order: int | None = None, backend: str | None = None, shards: int | None = None) -> Solver:
    """`solver` at another order, on another back end, or on another number of devices."""
    other = Solver(
        solver.problem,
        solver.mesh,
        order or solver.basis.degree,
        solver.scheme,
        backend=backend or solver._requested,
        precision=solver.dtype.name,
        threads=solver.threads,
        shards=shards or solver.neighbours.shards,
        boundaries=solver.boundaries,
    )
    if solver.current_geometry is solver.geometry:
        return other
    shift = np.asarray(solver.current_geometry.x) - solver.geometry.x
    to_other_nodes = solver.basis.interpolation(other.basis.nodes)
    return other.with_nodes(other.geometry.x + along_nodes(to_other_nodes, shift, solver.mesh.dim))
