"""Arrays that a correction makes of a mesh, kept for as long as the mesh lives."""

from collections.abc import Callable, Hashable
from typing import TypeVar
from weakref import WeakKeyDictionary

from dgnn.solver import Solver
from dgnn.solver.boundaries import Boundaries

T = TypeVar("T")
_made: WeakKeyDictionary[Boundaries, dict[Hashable, object]] = WeakKeyDictionary()


def once_per_mesh(make: Callable[[Solver], T], solver: Solver, *more: Hashable) -> T:
    """`make(solver)`. Solvers share the result while their mesh, basis, precision and `more` stay the same."""
    if solver.current_geometry is not solver.geometry:  # moved nodes may be traced
        return make(solver)
    kept, key = _made.setdefault(solver.boundaries, {}), (make, solver.basis, solver.dtype, *more)
    if key not in kept:
        kept[key] = make(solver)
    return kept[key]  # type: ignore[return-value]
