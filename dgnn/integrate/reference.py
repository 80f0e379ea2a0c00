"""The data that a correction learns from."""

from pathlib import Path

from dgnn.integrate.calling import GivenCallbacks
from dgnn.integrate.solve import solve
from dgnn.integrate.stepping import AnySolver, rebuilt, uncorrected
from dgnn.integrate.trajectory import Trajectory
from dgnn.support.errors import require, require_count


def reference(
    solver: AnySolver,
    order: int,
    t_end: float,
    save_every: float | None = None,
    *,
    dt: float | None = None,
    callbacks: GivenCallbacks = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Trajectory:
    """The same case at a higher order, from t=0, with each snapshot filtered to the solver's order.

    The run starts from the problem's initial state at the high order's own nodes. So the first snapshot is that state
    filtered, and differs a little from `solver.initial_state()`.

    Args:
        solver: gives the problem, the mesh, the scheme and the order of the result.
        order: of the run.
        t_end: when it ends.
        save_every: the time between snapshots.
        dt: a fixed step for the high order. By default the step is CFL-adaptive.
        callbacks: as for `solve`. They see the high order's state.
        out: a store to write, and to resume or read back, as for `solve`.
        overwrite: lets the run replace whatever file `out` names.

    Example:
        ```python
        data = dgnn.reference(solver, order=7, t_end=4, save_every=0.02)
        ```
    """
    low = uncorrected(solver)
    require_count("order", order)
    require(
        order >= low.basis.degree,
        f"order={order} is below the solver's own, {low.basis.degree}. A reference is the finer run, so raise it.",
    )
    require(
        low.problem.initial,
        "This problem has no initial state to sample at the high order. Give the Problem an `initial`, or run a "
        "solver of that order yourself: solve(fine, q, ..., filter_to=solver).",
    )
    fine = rebuilt(low, int(order))
    made = solve(
        fine,
        t_end=t_end,
        save_every=save_every,
        dt=dt,
        callbacks=callbacks,
        out=out,
        overwrite=overwrite,
        filter_to=low,
    )
    made.attributes = made.attributes | {"reference_order": int(order)}
    return made
