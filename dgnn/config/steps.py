"""The time step of each order."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from dgnn.config.schema import Orders
from dgnn.config.solvers import Solvers
from dgnn.config.start import Start
from dgnn.config.user_data import UserData
from dgnn.integrate.steps import dividing, estimated_step, follows_flow, stable_step
from dgnn.solver import whole_steps
from dgnn.support.errors import DgnnError, require

LANDING_STEPS = 4
"""The fewest corrected steps between two snapshots or records, for which a longer one is chosen."""


def _round_down(step: float) -> float:
    """A step that divides round times."""
    scale = 10.0 ** math.floor(math.log10(step))
    return float(f"{max(m for m in (1, 1.25, 2, 2.5, 4, 5) if m * scale <= step * (1 + 1e-9)) * scale:.3g}")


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
                self._defaults[order] = estimated_step(solver, partial(self.start.state, order))
            else:
                self._defaults[order] = stable_step(solver, self.start.state(order), self.orders.steps.get(order))
        return self._defaults[order]

    def with_suited_hold(self, interval: float) -> "Steps":
        """With the longest corrected step that suits the mesh, and lands cheaply on times `interval` apart."""
        from dgnn.correction.general.local import suited_hold  # Flax is slow to import

        hold = suited_hold(self.solvers.mesh)
        while hold > self.hold and LANDING_STEPS * hold * self.default(self.orders.low) > interval:
            hold //= 2
        return replace(self, hold=hold)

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
