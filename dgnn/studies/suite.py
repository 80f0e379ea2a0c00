"""The parts of `dgnn verify`."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

from dgnn.studies.boundary_orders import boundary_orders, time_orders
from dgnn.studies.long_runs import long_runs
from dgnn.studies.split_meshes import split_orders
from dgnn.studies.verification import Check, MakeSolver
from dgnn.studies.verification import all_checks as exact_results
from dgnn.support.errors import choose, require

Part = Callable[[MakeSolver, bool], Iterator[Check]]


def all_checks(make: MakeSolver, quick: bool, names: Sequence[str], backend: str, threads: int) -> Iterator[Check]:
    """The checks of the named parts, each made when it is asked for.

    Args:
        make: builds a solver, as `Solver` does.
        quick: takes the short form of each part.
        names: as `verify.parts` has them.
        backend, threads: for the runs that build their own solvers.

    Example:
        >>> [check.passed for check in all_checks(Solver, True, ["long"], "auto", 0)]
        [True]
    """
    parts: dict[str, Part] = {
        "exact": exact_results,
        "boundaries_2d": partial(boundary_orders, dim=2),
        "boundaries_3d": partial(boundary_orders, dim=3),
        "split": split_orders,
        "time": time_orders,
        "long": lambda _, quick: long_runs(quick, backend, threads),
    }
    require(names, f"verify.parts is empty. Give some of: {', '.join(parts)}.")
    chosen = [choose("verify.parts", name, parts) for name in names]
    return chain.from_iterable(part(make, quick) for part in chosen)
