"""What a run will take, told before its first step, so that a few thin elements cannot stall it in silence."""

import math
import time
from datetime import timedelta

import jax
import numpy as np

from dgnn.integrate.stepper import Stepper
from dgnn.integrate.stepping import Carry, State
from dgnn.mesh import UnstructuredMesh
from dgnn.solver import Solver
from dgnn.solver.step_size import estimated_limits

FEWEST_STEPS = 100
"""A shorter run is its own forecast."""
LEAST_WORK_ON_A_BOX = 2e9
"""In nodes times steps. A box has no thin elements, so only a long run on one is worth a word."""
TRIAL_WORK = 1e6
NAMED = 3
UNEVEN = 10.0


def _limiting_elements(solver: Solver, q: np.ndarray) -> str:
    limits = estimated_limits(solver.equation, solver.geometry, solver.scheme, lambda elements, _: q[:, elements])
    limits = limits * solver.reaches
    mesh, least = solver.mesh, limits.min()
    assert isinstance(mesh, UnstructuredMesh)
    # The parts of one of the file's elements count once.
    close = np.flatnonzero(limits < 2 * least)
    close = close[np.argsort(limits[close], kind="stable")]
    named = close[np.sort(np.unique(mesh.numbers[close], return_index=True)[1])[:NAMED]]
    text = f"The step is set by {', then '.join(map(mesh.describe, named))}."
    ratio = np.median(limits) / least
    if ratio > UNEVEN:
        remedy = "" if solver.pairing else ", or try local steps with scheme.time=paired"
        text += (
            f" The median element allows {ratio:.3g} times as long a step, and only {len(close):,} of {mesh.size:,} "
            f"need under twice this one. To save time, make those thicker{remedy}."
        )
    return text


def forecast(stepper: Stepper, q: State, carry: Carry, t: float, dt: float, end: float) -> str | None:
    """For a run from `t` to `end` in steps of `dt`, from a few trial steps. None where it is over soon anyway."""
    solver, steps = stepper.uncorrected, math.ceil(min((end - t) / dt, 1e18))
    nodes, is_unstructured = math.prod(solver.shape[1:]), isinstance(solver.mesh, UnstructuredMesh)
    if steps < FEWEST_STEPS or not (is_unstructured or nodes * steps > LEAST_WORK_ON_A_BOX):
        return None
    # Every process must take as many, so the count cannot depend on a clock.
    count, began = int(np.clip(TRIAL_WORK / nodes, 2, steps / 50)), time.perf_counter()
    jax.block_until_ready(stepper.advance(q, carry, t, dt, count))
    expected = timedelta(seconds=math.ceil(min((time.perf_counter() - began) * steps / count, 1e13)))
    text = f"Expected time: about {expected}, for about {float(f'{steps * stepper.interval:.2g}'):,.0f} steps."
    if is_unstructured and solver.shards == 1:
        text += " " + _limiting_elements(solver, stepper.whole(q))
    return text
