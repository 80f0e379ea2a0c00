"""Whether an equation's key reaches the flow. That is found by trial: the problem is built again with it changed."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from dgnn.config.case import Case
from dgnn.config.flows import build_problem
from dgnn.config.schema import Config
from dgnn.physics import Problem
from dgnn.solver.walls import wall_names
from dgnn.storage.grids import is_store
from dgnn.support.errors import DgnnError

POINTS = 200


def _nudged(value: object) -> object:
    """Another value of the same kind. Text has none, and stays."""
    if isinstance(value, list):
        return [_nudged(item) for item in value]
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value + 1 if isinstance(value, int) else 1.1 * value or 0.1
    return value


def _points_in(case: Case) -> Float[np.ndarray, "dimension 1 point"]:
    lower, upper = np.transpose(case.solvers.mesh.bounds)
    return np.random.default_rng(0).uniform(lower, upper, (POINTS, len(lower))).T[:, None]


def _differ(case: Case, other: Problem, own_start: bool, reads_data: bool) -> bool:
    """In anything that a run takes from its problem."""
    problem, x = case.solvers.problem, _points_in(case)

    def differ_in(values: Callable[[Problem], object]) -> bool:
        return not np.allclose(np.asarray(values(problem)), np.asarray(values(other)), rtol=1e-11, atol=1e-11)

    def sources(each: Problem) -> list[np.ndarray]:
        q = [np.ones_like(x[0])] * len(each.equation.variables)
        return list(np.broadcast_arrays(x[0], *each.source(q, list(x), 0.5))) if each.source else []

    if problem.equation != other.equation:
        return True
    if own_start and differ_in(lambda each: each.initial and each.initial(x)):
        return True
    boundaries = case.boundaries
    if any(problem.conditions[key] != other.conditions[key] for key in boundaries.keys.values()):
        return True
    # Forces are measured against the free stream, and a grid file takes from it the fields that it lacks.
    from_grid = (case.start.file is not None and not is_store(case.start.file)) or (reads_data and case.data.names)
    if (from_grid or wall_names(problem, boundaries)) and problem.free_stream != other.free_stream:
        return True
    return differ_in(sources)


def reaches_the_flow(config: Config, case: Case, key: str, own_start: bool, reads_data: bool = True) -> bool:
    """Whether `key`, which is `seed` or a key of the equation such as `mach`, changes a run of `case`.

    `own_start` tells whether the run starts from the problem's own initial state, and `reads_data` whether it
    reads `training.references`. In doubt the answer is yes.
    """
    if key == "seed" and key not in config.equation:
        changed = dataclasses.replace(config, seed=config.seed + 1)
    else:
        changed = dataclasses.replace(config, equation=config.equation | {key: _nudged(config.equation[key])})
    if changed == config:
        return True
    try:
        return _differ(case, build_problem(changed, case.solvers.mesh), own_start, reads_data)
    except DgnnError:
        return True


def has_random_flow(config: Config, case: Case) -> bool:
    """Whether another seed gives another flow."""
    return case.seeded and reaches_the_flow(config, case, "seed", not config.initial_state, reads_data=False)
