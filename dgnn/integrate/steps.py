"""A safe fixed step for a solver and its states."""

import math
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np

from dgnn.integrate.stepping import AnyState
from dgnn.mesh.partition import Elements
from dgnn.solver import Schedule, Solver, whole_steps
from dgnn.solver.step_size import StepLimit, estimated_limits
from dgnn.support.errors import require

MOST_SNAPSHOTS = 10**7
FIXED_SHARE = 0.75
"""Of the initial state's limit, for a step that stays. The flow may yet speed up."""


def dividing(dt: float, interval: float) -> float:
    """`dt`, shortened to divide `interval`."""
    return dt if interval <= 0 or whole_steps(interval, dt) else interval / math.ceil(interval / dt)


def follows_flow(solver: Solver) -> bool:
    """Whether its step comes from the scheme's spectrum. The paper's periodic cases keep the paper's rule."""
    papers_scheme = (
        solver.scheme.time == "rk3" and solver.scheme.sound_damping == 1 and not solver.scheme.handles_shocks
    )
    papers_mesh = solver.boundaries.is_periodic_box or solver.problem.boundary is not None
    return not (papers_scheme and papers_mesh)


def estimated_step(solver: Solver, state_on: Callable[[Elements], np.ndarray]) -> float:
    """To six digits, so that round-off does not change an artifact's key."""
    limits = estimated_limits(solver.equation, solver.geometry, solver.scheme, lambda elements, _: state_on(elements))
    limit = (limits * solver.reaches).min()
    require(limit < 1e100, "Nothing moves in the initial state, so it gives no stable step. Set dt.")
    return float(f"{FIXED_SHARE * limit:.6g}")


def stable_step(solver: Solver, q: np.ndarray, listed: float | None = None) -> float:
    """The `listed` step where the CFL rule allows it, else a safe one."""
    if follows_flow(solver):
        return estimated_step(solver, lambda elements: q[:, elements])
    gauss, dim = solver.scheme.nodes == "gauss", solver.mesh.dim
    advective, diffusive = solver.step_limits(q)
    advective *= (1.0 if gauss else 0.6) / dim
    diffusive *= (0.5 if gauss else 0.2) / dim
    if listed and listed <= min(advective, diffusive):
        return listed
    safe = 1 / (1 / advective + 1 / diffusive)
    require(safe < 1e100, "Nothing moves in the initial state, so it gives no stable step. Set dt.")
    return safe


def require_feasible(schedule: Schedule) -> None:
    require(
        (schedule.end - schedule.start) / schedule.dt < 1e15 and schedule.snapshots <= MOST_SNAPSHOTS,
        f"This run has too many steps or snapshots to fit on a disk or in time ({schedule.snapshots:.3g} "
        f"snapshots, dt={schedule.dt:g}). Raise save_every or dt, or lower t_end.",
    )


def training_step(solver: Solver, states: Iterable[AnyState], spacing: float | None, interval: int = 1) -> float:
    """A safe fixed solver step for all of `states`, such that `interval` of them divide `spacing`.

    Args:
        solver: the uncorrected solver.
        states: some of a trajectory's snapshots.
        spacing: the time from one snapshot to the next, or None if the step need divide none.
        interval: the correction interval.

    Example:
        ```python
        dt = training_step(data.solver, data.q[::10], data.t[1] - data.t[0], interval=4)
        ```
    """
    # With the elements repeated up to a power of two, hundreds of meshes share a few compiled operations.
    elements, scheme = np.resize(np.arange(solver.mesh.size), 2 ** (solver.mesh.size - 1).bit_length()), solver.scheme
    limits = StepLimit(solver.current_geometry.part(elements), scheme.tableau, scheme.sound_damping)
    blend, reaches = scheme.alpha_max if scheme.shock_capturing else None, solver.reaches[elements]
    by_state = [limits(solver.equation, jnp.asarray(np.asarray(q, float)[:, elements]), blend) for q in states]
    limit = float((np.array(by_state) * reaches).min())
    require(limit > 0, "A snapshot is not finite, or not physical, so it gives no stable step. Repair the data.")
    if spacing is None:
        require(limit < 1e100, "Nothing moves in the state, so it gives no stable step. Give dt.")
        return FIXED_SHARE * limit
    return spacing / (interval * max(1, math.ceil(spacing / (interval * FIXED_SHARE * limit))))
