"""The time step of each order."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from dgnn.config.schema import Orders
from dgnn.config.solvers import Solvers
from dgnn.config.start import Start
from dgnn.config.user_data import UserData
from dgnn.mesh.partition import Elements
from dgnn.solver import Solver, whole_steps
from dgnn.solver.step_size import estimated_limits
from dgnn.support.errors import DgnnError, require

FIXED_SHARE = 0.75
"""Of the initial state's limit, for a step that stays. The flow may yet speed up."""


def _round_down(step: float) -> float:
    """A step that divides round times."""
    scale = 10.0 ** math.floor(math.log10(step))
    return float(f"{max(m for m in (1, 1.25, 2, 2.5, 4, 5) if m * scale <= step * (1 + 1e-9)) * scale:.3g}")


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


def _estimated_step(solver: Solver, state_on: Callable[[Elements], np.ndarray]) -> float:
    """To six digits, so that round-off does not change an artifact's key."""
    limits = estimated_limits(solver.equation, solver.geometry, solver.scheme, lambda elements, _: state_on(elements))
    limit = (limits * solver.reaches).min()
    require(limit < 1e100, "Nothing moves in the initial state, so it gives no stable step. Set dt.")
    return float(f"{FIXED_SHARE * limit:.6g}")


def stable_step(solver: Solver, q: np.ndarray, listed: float | None = None) -> float:
    """The `listed` step where the CFL rule allows it, else a safe one."""
    if follows_flow(solver):
        return _estimated_step(solver, lambda elements: q[:, elements])
    gauss, dim = solver.scheme.nodes == "gauss", solver.mesh.dim
    advective, diffusive = solver.step_limits(q)
    advective *= (1.0 if gauss else 0.6) / dim
    diffusive *= (0.5 if gauss else 0.2) / dim
    if listed and listed <= min(advective, diffusive):
        return listed
    safe = 1 / (1 / advective + 1 / diffusive)
    require(safe < 1e100, "Nothing moves in the initial state, so it gives no stable step. Set dt.")
    return safe


@dataclass(frozen=True)
class Steps:
    solvers: Solvers
    start: Start
    orders: Orders
    hold: int
    data: UserData
    _defaults: dict[int, float] = field(default_factory=dict, init=False, repr=False, compare=False)

    def default(self, order: int) -> float:
        if order not in self._defaults:
            solver = self.solvers.at(order)
            if follows_flow(solver) and self.solvers.compute.processes > 1:
                self._defaults[order] = _estimated_step(solver, partial(self.start.state, order))
            else:
                self._defaults[order] = stable_step(solver, self.start.state(order), self.orders.steps.get(order))
        return self._defaults[order]

    def is_doubtful(self, order: int, dt: float) -> bool:
        """Whether `dt` is longer than the step that dgnn would fix, which has a margin."""
        try:
            return dt > (1 + 1e-6) * self.default(order)
        except DgnnError:  # nothing moves at the start, so only the run can tell
            return False

    def fitted(self, order: int, interval: float) -> float:
        """The default step, shortened to divide `interval`."""
        return dividing(self.default(order), interval)

    @cached_property
    def low(self) -> float:
        orders = self.orders
        if orders.dt_low:
            return orders.dt_low
        dt = self.default(orders.low)
        dt = dt if dt == orders.steps.get(orders.low) else _round_down(dt)
        if orders.dt_high:
            return max(1, math.floor(dt / orders.dt_high + 1e-9)) * orders.dt_high
        return self._suited_to_grids(dt)

    def _suited_to_grids(self, dt: float) -> float:
        """Grid files to train on have their own speeds, and frames that the corrected steps must land on."""
        if not self.data.grids:
            return dt
        solver = self.solvers.at(self.orders.low)
        dt = min(dt, *(stable_step(solver, flow.state(0, solver)) for flow in self.data.spread_of_grids()))
        spacing, corrected = self.data.grids[0].spacing, dt * self.hold
        if spacing < corrected:
            return math.floor(corrected / spacing) * spacing / self.hold
        return dividing(corrected, spacing) / self.hold

    @property
    def corrected(self) -> float:
        return float(self.low * self.hold)

    @cached_property
    def high(self) -> float:
        given = self.orders.dt_high
        if given is None:
            return self.fitted(self.orders.high, self.low)
        require(
            whole_steps(self.low, given),
            f"poly_order.dt_low={self.low:g} is not a whole multiple of poly_order.dt_high={given:g}. "
            f"Try poly_order.dt_high={self.low / math.ceil(self.low / given):.12g}, or null.",
        )
        return given
