"""Pseudo-transient continuation: implicit steps that grow until they are Newton's (Kelley and Keyes, 1998).

Each element takes the same multiple of its own stable step, which is the CFL number. A step is shortened and the
number changed much as Ceze and Fidkowski (2015) do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgnn.integrate.steady.preconditioner import Jacobian
from dgnn.integrate.steady.residual import Lag
from dgnn.integrate.steady.sparsity import Vector
from dgnn.integrate.steady.system import Solved, System

LEAST_CFL, MOST_CFL = 1e-3, 1e12
PATIENCE, PATIENCE_WITH_SHOCKS = 40, 150
"""The search has stalled after so many steps in which the residual reached no new low. A shock that is on its way
to its place keeps the residual up for long.
"""
LINEAR_TOLERANCE, WEAK_SOLVE = 1e-3, 0.05
"""The fall of a linear residual that is asked for, and one that tells of a preconditioner in trouble."""
STALE = 0.15
"""The change of the state after which the preconditioner's Jacobian is taken anew."""
BLEND_TIME = 100.0
"""In stable steps. The blend follows its indicator with this lag, or the two would chase each other round a shock."""


class Iterate(NamedTuple):
    """A state on the way, with all that the next step needs."""

    x: Vector
    blend: Float[np.ndarray, " element"]
    cfl: float
    """Of the next step."""
    residual: float
    iterations: int = 0
    """Of the Krylov solver, in the step that led here."""
    fraction: float = 1.0
    """How much of that step was taken."""


def _positive(system: System, x: Vector) -> Float[np.ndarray, "quantity element *node"]:
    with np.errstate(all="ignore"):
        return np.array(list(system.solver.equation.positive(tuple(system.state(x))).values()))


def _safe_fraction(system: System, x: Vector, rates: Vector, step: Vector, lag: Lag, cfl: float, slack: float) -> float:
    """The most of `step` that halves no density or pressure, and multiplies its own residual by at most `slack`."""
    floor, before = 0.5 * _positive(system, x), np.linalg.norm(rates)
    for fraction in 0.5 ** np.arange(6):
        if (_positive(system, x + fraction * step) >= floor).all():
            after = np.linalg.norm(system.at(x + fraction * step, lag)[0] - fraction * step / cfl)
            if after <= slack * before:
                return float(fraction)
    return 0.0


def _next_cfl(cfl: float, fraction: float, solved: Solved, fall: float) -> float:
    """It shrinks after a step that was cut short, and grows with the `fall` of the residual after a whole one."""
    if fraction == 0:
        return 0.1 * cfl
    if fraction < 0.25 or solved.left > 0.5:
        return 0.2 * cfl
    if fraction < 0.5:
        return 0.5 * cfl
    if fraction < 1 or solved.left > WEAK_SOLVE:
        return cfl
    return min(cfl * float(np.clip(2 * fall, 2, 30)), MOST_CFL)


def _implicit_step(system: System, x: Vector, rates: Vector, lag: Lag, cfl: float, jacobian: Jacobian) -> Solved:
    if np.isfinite(jacobian.blocks.matrix.data).all():
        try:
            with np.errstate(all="ignore"):
                solved = system.implicit_step(x, rates, lag, cfl, jacobian, LINEAR_TOLERANCE)
            if np.isfinite(solved.left):
                return solved
        except (np.linalg.LinAlgError, RuntimeError):  # a singular block, which a shorter step mends
            pass
    return Solved(np.zeros_like(x), 0, 1.0)


def newton_steps(system: System, first: Iterate) -> Iterator[Iterate]:
    """One iterate after another, until they stall or run away, or no step is short enough to be taken."""
    here, jacobian, moved = first, None, np.inf
    least, waited = first.residual, 0
    patience = PATIENCE_WITH_SHOCKS if system.solver.scheme.shock_capturing else PATIENCE
    while here.cfl >= LEAST_CFL and waited < patience and not system.has_run_away(here.x):
        x, cfl = here.x, here.cfl
        lag = Lag(here.blend, cfl / (cfl + BLEND_TIME))
        rates, asked = system.at(x, lag)
        if jacobian is None or moved > STALE:
            jacobian = None  # frees it first
            jacobian, moved = system.jacobian(x, lag.blend + lag.response * (asked - lag.blend)), 0.0
        solved = _implicit_step(system, x, rates, lag, cfl, jacobian)
        # Whole steps can hop to and fro across a kink of the blend for ever, unless each must gain something.
        slack = 1.2 if waited < 4 or cfl < 100 * BLEND_TIME else 0.9
        fraction = _safe_fraction(system, x, rates, solved.x, lag, cfl, slack) if solved.left < 1 else 0.0

        x = x + fraction * solved.x
        rates, asked = system.at(x)
        blend, residual = lag.blend + fraction * lag.response * (asked - lag.blend), float(np.linalg.norm(rates))
        moved += fraction * system.largest_change(solved.x) + np.abs(blend - here.blend).max()
        if moved and solved.left > WEAK_SOLVE:  # the Jacobian's age may be to blame
            moved = np.inf
        cfl = _next_cfl(cfl, fraction, solved, here.residual / max(residual, 1e-300))
        least, waited = (residual, 0) if residual < 0.8 * least else (least, waited + 1)
        yield (here := Iterate(x, blend, cfl, residual, solved.iterations, fraction))
