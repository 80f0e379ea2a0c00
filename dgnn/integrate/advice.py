"""What a run tells its user of a step that does not suit it, and of a divergence."""

import logging
import math

from dgnn.integrate.callbacks import Callback, Running
from dgnn.integrate.pace import Pace
from dgnn.integrate.stepping import AnySolver, uncorrected
from dgnn.physics import Euler
from dgnn.solver import Solver

log = logging.getLogger(__name__)


class StepWarning(Callback):
    """Warns as soon as a fixed step is found to be too long.

    Args:
        subject: what the run is called.
        remedy: what to try, with a place for a shorter step.
    """

    remembers = False

    def __init__(self, subject: str, remedy: str) -> None:
        self._subject, self._remedy, self._has_warned = subject, remedy, False

    def warn(self, dt: float, t: float) -> None:
        """`dt` is one solver step."""
        log.warning(
            "%s's fixed step, %.4g, is beyond the stability limit at t=%.4g: it breeds a mode that half of it "
            "does not, so the flow from there on may be wrong. Try %s.",
            *(self._subject, dt, t, self._remedy.format(0.7 * dt)),
        )

    def observe(self, run: Running) -> None:
        pass

    def after_block(self, run: Running) -> None:
        if run.unstable_at is not None and not self._has_warned:
            self._has_warned = True
            self.warn(run.schedule.dt / run.stepper.interval, run.unstable_at)


def warn_of_formulas(dt: float, pace: Pace) -> None:
    """If the fixed solver step `dt` cannot follow them."""
    if dt > 2 * pace.longest:
        log.warning(
            "The fixed step, %.4g, is too long to follow a formula that changes in time. Try %.2g.", dt, pace.longest
        )


def warn_of_hurried_carry(mean_step: float, trained_step: float) -> None:
    """A carry moves on with every call of the network, however short the step."""
    if mean_step < 0.5 * trained_step < math.inf:
        log.warning(
            "This recurrent network was trained at solver steps of up to %.4g, and the run's were %.4g on average, so "
            "its memory ran faster than in training. Save and call back less often, or train at this step.",
            *(trained_step, mean_step),
        )


def advice_on_shocks(solver: Solver) -> str:
    scheme = solver.scheme
    if not scheme.shock_capturing:
        nodes = " and scheme.nodes=lobatto" * (scheme.nodes != "lobatto")
        return f" If the flow has shocks or jumps, set scheme.shock_capturing=true{nodes}."
    if scheme.positivity is None and isinstance(solver.equation, Euler):
        return " If its shocks are strong, set scheme.positivity to a millionth of the lowest density and pressure."
    return ""


def remedy_for_divergence(solver: AnySolver, dt: float | None) -> str:
    """For a call of `solve` with the fixed solver step `dt`, or with none."""
    if not isinstance(solver, Solver):
        step = "" if dt is None or solver.fixed_step else f"Try a dt below {dt:.3g}. "
        return step + "If the uncorrected solver holds, train with a longer n_unroll or more updates, or add a Guard."
    if dt is None:
        remedy = "Shorter steps did not help, so refine the mesh, or try scheme.volume_flux=ranocha."
    else:
        remedy = f"Use a dt below {dt:.3g}, or leave it out for a stable step, or use a finer mesh."
    return remedy + advice_on_shocks(uncorrected(solver))
