"""What a training needs of its settings and its data. The command line and `fit` both ask here."""

import logging
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from dgnn.correction import Correction
from dgnn.correction.base import Scalings
from dgnn.learning.limits import discretisation
from dgnn.learning.recipe import Recipe
from dgnn.learning.windows import Flow, Windows
from dgnn.solver import Solver
from dgnn.support.errors import DgnnError, require
from dgnn.support.machine import require_memory

log = logging.getLogger(__name__)


def require_trainable(solver: Solver, recipe: Recipe, horizons: Sequence[int], snapshots: int, substeps: int) -> None:
    """The checks that need no data, for flows of at least `snapshots` states that lie `substeps` steps apart."""
    recipe.check()
    recipe.check_data(horizons, snapshots, solver.equation.variables)
    states = 6 * recipe.batch_size * (max(horizons) * substeps + 30) + 3 * recipe.pool
    require_memory(
        states * np.prod(solver.shape, dtype=float) * solver.dtype.itemsize,
        "This training",
        "Lower n_unroll, training.batch_size or training.pool.",
    )


def require_fitting(flows: Sequence[Flow], kind: str, first: Solver, least: int) -> None:
    """Refuses `flows` with under `least` snapshots, or that fit neither their own solvers nor the `first` one."""
    expected = _kind_of(first)
    for number, flow in enumerate(flows):
        name, states, solver = f"{kind} flow {number}", flow.states, flow.own_solver
        require(
            flow.snapshots >= least and len(states),
            f"The {name} has {flow.snapshots} snapshot(s), and needs {least}. Give a longer series of states.",
        )
        require(
            np.shape(states[0]) == solver.shape,
            f"The {name} has states of shape {np.shape(states[0])}, and the solver has {solver.shape}. "
            "Give a series of states on the solver's mesh, filtered to its order with `project`.",
        )
        for key, value in _kind_of(solver).items():
            require(
                value == expected[key],
                f"The {name} has {key}={value}, and the first training flow has {key}={expected[key]}. A correction "
                "is for one equation, order, scheme and precision, so give all the solvers the same.",
            )
        gaps = np.diff(getattr(states, "times", []))
        require(
            not (len(gaps) and flow.spacing) or math.isclose(gaps.mean(), flow.spacing or 0, rel_tol=1e-3),
            f"The {name} has snapshots {gaps.sum() / max(1, len(gaps)):.6g} apart, and dt times substeps is "
            f"{flow.spacing or 0:.6g}. Set dt or substeps so that they agree.",
        )


def _kind_of(solver: Solver) -> dict[str, object]:
    free = ("ends", "mesh")
    return {key: value for key, value in discretisation(solver).items() if key not in free} | {
        "precision": solver.dtype.name,
        "scheme.closure": solver.scheme.closure,
    }


def require_same_network(correction: Correction, solver: Solver, params: PyTree, scalings: Scalings) -> None:
    """Refuses a model to start from whose `params` and `scalings` are not those of this `correction`."""
    remedy = "Give `start` a model of this very network, or train `model.correction` itself."
    try:
        fresh = jax.eval_shape(lambda: correction.init(jax.random.key(0), solver, scalings))
    except (KeyError, TypeError, ValueError) as error:
        raise DgnnError(f"The starting model does not fit this correction ({error!s:.200}). {remedy}") from None
    ours, theirs = ({path: np.shape(x) for path, x in jax.tree.leaves_with_path(tree)} for tree in (fresh, params))
    for path in (*ours, *theirs):
        require(
            ours.get(path) == theirs.get(path),
            f"The weights {jax.tree_util.keystr(path, simple=True, separator='/')} have shape {theirs.get(path)} in "
            f"the starting model, and {ours.get(path)} in this correction. {remedy}",
        )


def warn_of_copies(windows: Windows) -> None:
    """Warns if one of the flows of `windows` is another again, or the start of another."""
    listed = {id(flow.states): number for number, flow in enumerate(windows.flows)}  # twice, on purpose
    flows = [windows.fingerprints[number].hashes for number in listed.values()]
    shortest = min(map(len, flows))
    if copies := len(flows) - len({tuple(hashes[:shortest]) for hashes in flows}):
        log.warning(
            "Of the %d flows, %d %s the same as another, so %s nothing new. If this case takes nothing from its seed, "
            "let training.flows.vary draw a setting for each flow.",
            *(len(flows), copies, *(("is", "it brings") if copies == 1 else ("are", "they bring"))),
        )
