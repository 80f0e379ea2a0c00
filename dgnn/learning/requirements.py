"""What a training needs of its settings and its data. The command line and `train` both ask here."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from dgnn.learning.recipe import Recipe
from dgnn.learning.windows import Flow, Windows
from dgnn.solver import Solver
from dgnn.support.errors import require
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


def require_fitting(flows: Sequence[Flow], kind: str, solver: Solver, spacing: float) -> None:
    """Refuses `flows` that are not of this `solver`, or whose times are not `spacing` apart. `kind` names them."""
    for number, flow in enumerate(flows):
        name, states = f"{kind} flow {number}", flow.states
        require(len(states) > 1, f"The {name} has fewer than two snapshots. Give a series of states.")
        require(
            np.shape(states[0]) == solver.shape,
            f"The {name} has states of shape {np.shape(states[0])}, and the solver has {solver.shape}. "
            "Give a series of states on the solver's mesh, filtered to its order with `project`.",
        )
        gaps = np.diff(getattr(states, "times", [0, spacing]))
        require(
            math.isclose(gaps.mean(), spacing, rel_tol=1e-3),
            f"The {name} has snapshots {gaps.mean():.6g} apart, and dt times substeps is {spacing:.6g}. "
            "Set dt or substeps so that they agree.",
        )


def warn_of_copies(windows: Windows) -> None:
    """Warns if one of the flows of `windows` is another again, or the start of another."""
    flows = [fingerprint.hashes for fingerprint in windows.fingerprints]
    shortest = min(map(len, flows))
    if copies := len(flows) - len({tuple(hashes[:shortest]) for hashes in flows}):
        log.warning(
            "Of the %d flows, %d %s the same as another, so %s nothing new. If this case takes nothing from its seed, "
            "let training.flows.vary draw a setting for each flow.",
            *(len(flows), copies, *(("is", "it brings") if copies == 1 else ("are", "they bring"))),
        )
