"""A run whose step follows the flow."""

import math
from typing import Any

import jax
import numpy as np

from dgnn.experiment.averaging import Averager
from dgnn.experiment.headroom import headroom, noise
from dgnn.experiment.history import Recorder
from dgnn.experiment.march import Advance, March
from dgnn.experiment.spread import OnOneDevice, Reader
from dgnn.solver import Schedule, Solver
from dgnn.solver.sharding import collect

SHARE_OF_LIMIT = 0.95
LONGEST_LEG = 16
LEAST_CAUTION = 0.05
LEAST_CAUTION_WITH_SHOCKS = 1e-6
"""A blast, or a jet into still gas, can raise the speeds a thousand times in the first step."""
SHARE_OF_MEASURED = 0.9
STEPS_THAT_REPAY_MEASURING = 1500
STEPS_BETWEEN_MEASURINGS = (400, 4000)
"""At the least, and at the most."""


class AdaptiveMarch(March):
    """It goes in legs of a few equal steps, each as long as the state at the leg's start allows.

    A leg depends on nothing but the saved position, so a resumed run repeats an unbroken one.
    """

    def __init__(
        self,
        advance: Advance,
        solver: Solver,
        schedule: Schedule,
        q: Reader,
        devices: int,
        recorder: Recorder | None,
        spread: OnOneDevice,
        hold: int = 1,
        averager: Averager | None = None,
    ) -> None:
        """One step of `advance` is `hold` steps of the solver."""
        super().__init__(advance, schedule, q, devices, recorder, spread, averager)
        self._limit = spread.least(lambda q: hold * solver.stability_limits(q))
        self._elapsed = 0.0
        self._leg = 1  # short at first, as a start can change the speeds at once
        self._caution = 1.0
        self._dt: float | None = None
        self._gain = 1.0  # over the estimate, as last measured
        self._measured_at = (0, 0.0)  # the count of steps, and the estimate then
        self._shape, self._precision = solver.shape, solver.dtype
        self._has_shocks = solver.scheme.handles_shocks

    @property
    def time(self) -> float:
        return self.schedule.time(self.snapshot - 1) + self._elapsed

    @property
    def steps_made(self) -> int:
        return self.step

    def _allowed(self, q: jax.Array) -> float:
        """Zero for a state that has diverged."""
        return SHARE_OF_LIMIT * float(collect(self._limit(q)))

    def _review_gain(self, allowed: float) -> None:
        """A gain holds while the flow stays much as it was when it was measured."""
        if self._has_shocks:  # a limiter would hide the growth that is to be measured
            return
        step, then = self._measured_at
        if not 0.85 * then < allowed < then / 0.85:
            self._gain, then = 1.0, 0.0
        wait = STEPS_BETWEEN_MEASURINGS[then > 0] if step else 4 * LONGEST_LEG
        if self.step - step < wait or self.schedule.end - self.time < STEPS_THAT_REPAY_MEASURING * allowed:
            return
        fresh = self._spread.place(lambda elements: noise(self._shape, elements).astype(self._precision))
        multiple = headroom(lambda q, dt: self._advance(q, self.time, dt, 1, 0)[0], self.q, fresh, allowed)
        self._gain, self._measured_at = max(1.0, SHARE_OF_MEASURED * multiple), (self.step, allowed)

    def move(self) -> bool:
        allowed = self._dt or self._allowed(self.q)
        self._review_gain(allowed)
        remaining = self.schedule.time(self.snapshot) - self.time
        needed = max(1, math.ceil(remaining / (self._caution * self._gain * allowed) - 1e-9))
        dt = remaining / needed
        count = min(needed, self._leg, self._steps_per_record(dt))
        q, _ = self._advance(self.q, self.time, dt, count, 0)
        next_allowed = self._allowed(q)
        # Speeds that rose by much made the leg's last steps too long, even if they did not fail yet.
        # A limiter can keep even a single step positive that was far too long.
        least = 0.8 if count > 1 else 0.5 if self._has_shocks else 0.0
        if not self._gain * next_allowed > least * dt:
            self._caution *= 0.5 if self._leg == 1 else 1.0
            self._leg, self._gain = 1, 1.0
            gives_up = self._caution < (LEAST_CAUTION_WITH_SHOCKS if self._has_shocks else LEAST_CAUTION)
            self.diverged_at = self.time + dt if gives_up else None
            return False
        steady = abs(next_allowed / allowed - 1) < 0.03
        self._leg = min(2 * self._leg, LONGEST_LEG) if steady else max(1, self._leg // 2)
        if self._has_shocks:  # a fall in the limit takes the place of the caution that foresaw it
            self._caution *= max(1.0, allowed / next_allowed)
        self.q, self._dt, self._caution = q, next_allowed, min(1.0, 1.05 * self._caution)
        self.dt, self.step, self._elapsed = dt, self.step + count, self._elapsed + count * dt
        arrived = count == needed
        if arrived:
            self.snapshot, self._elapsed = self.snapshot + 1, 0.0
        if self.rows and (arrived or self.time + count * dt - self.rows[-1][0] > self._record_every):
            self._record()
        if next_allowed < 1e-9 * (self.schedule.end - self.schedule.start) and not arrived:
            self.diverged_at = self.time  # on the way to a vacuum, the step would shrink for ever
        return arrived

    def _warm_up(self) -> None:
        super()._warm_up()
        self._dt = self._allowed(self.q)

    def _progress(self) -> dict[str, Any]:
        return super()._progress() | {"leg": [self._elapsed, self._leg, self._caution, self._gain, *self._measured_at]}

    def _resume(self, saved: dict[str, np.ndarray]) -> None:
        super()._resume(saved)
        self._elapsed, leg, self._caution, self._gain, step, then = saved["leg"].tolist()
        self._leg, self._measured_at = int(leg), (int(step), then)
