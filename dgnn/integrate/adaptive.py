"""A run whose step follows the flow."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from dgnn.integrate.averaging import Averager
from dgnn.integrate.headroom import headroom
from dgnn.integrate.history import Recorder
from dgnn.integrate.march import Advance, March
from dgnn.integrate.pace import Pace
from dgnn.integrate.spread import OnOneDevice, Piece, Reader
from dgnn.integrate.stability import STEPS_BETWEEN_LOOKS, StepTests, Watch
from dgnn.solver import Schedule, Solver

SHARE_OF_LIMIT = 0.95
LONGEST_LEG = 16
LEAST_CAUTION = 0.05
LEAST_CAUTION_WITH_SHOCKS = 1e-6
"""A blast, or a jet into still gas, can raise the speeds a thousand times in the first step."""
SHARE_OF_MEASURED = 0.9
STEPS_THAT_REPAY_MEASURING = 1500
STEPS_BETWEEN_MEASURINGS = (400, 4000)
"""At the least, and at the most."""
RETREAT = 0.85
"""The factor on a step that was found unstable."""
LEAST_CEILING = 0.1
"""What so short a step does not cure is not the step's doing."""
FALLBACK = "fallback/"


@dataclass
class Margin:
    """What is known of the longest stable step, in multiples of its estimate."""

    gain: float = 1.0
    """As last measured."""
    ceiling: float = math.inf
    """Just below the last step that went unstable in the run."""
    measured_at: float = 0
    """The count of steps then."""
    estimate: float = 0.0
    """The estimate then, or zero if the flow has changed since."""

    @property
    def multiple(self) -> float:
        return min(self.gain, self.ceiling)


class Fallback(NamedTuple):
    """The run as it stood when it was last found sound."""

    q: jax.Array
    position: dict[str, np.ndarray]


class AdaptiveMarch(March):
    """It goes in legs of a few equal steps, each as long as the state at the leg's start allows.

    If the watch finds a step unstable, the run goes back to its last sound state, and on with a shorter one.
    A leg depends on nothing but the saved progress, so a resumed run repeats an unbroken one.
    """

    _tests: StepTests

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
        pace: Pace | None = None,
    ) -> None:
        """One step of `advance` is `hold` steps of the solver. `pace` is what formulas ask of the steps."""
        super().__init__(advance, schedule, q, devices, recorder, spread, averager, solver, hold)
        pace = pace or Pace()
        self._longest, self._jumps = hold * pace.longest, pace.jumps
        self._elapsed = 0.0
        self._leg = 1  # short at first, as a start can change the speeds at once
        self._caution = 1.0
        self._dt: float | None = None
        self._margin = Margin()
        self._fallback: Fallback | None = None
        self._variables, self._has_shocks = solver.shape[0], solver.scheme.handles_shocks
        self.retreats = 0
        """How often the run went back."""

    @property
    def time(self) -> float:
        return self.schedule.time(self.snapshot - 1) + self._elapsed

    @property
    def steps_made(self) -> int:
        return self.step

    def _allowed(self, q: jax.Array) -> float:
        """Zero for a state that has diverged."""
        return SHARE_OF_LIMIT * self._tests.estimate(q)

    def _review_margin(self, allowed: float) -> None:
        """A gain holds while the flow stays much as it was when it was measured."""
        # A limiter would hide the growth that is to be measured, and a formula may leave no use for a margin.
        if self._has_shocks or allowed > 2 * self._longest:
            return
        margin = self._margin
        if not 0.85 * margin.estimate < allowed < margin.estimate / 0.85:
            margin.gain, margin.estimate = min(margin.gain, 1.0), 0.0
        wait = STEPS_BETWEEN_MEASURINGS[margin.estimate > 0] if margin.measured_at else 4 * LONGEST_LEG
        repays = self.schedule.end - self.time >= STEPS_THAT_REPAY_MEASURING * allowed
        if self.step - margin.measured_at >= wait and repays:
            margin.ceiling *= 1.05  # the flow that set it may have passed
            margin.gain = self._measured_gain(allowed)
            margin.measured_at, margin.estimate = self.step, allowed

    def _measured_gain(self, allowed: float) -> float:
        """Stability need not end at one step and stay lost, so the very step that will be taken is tested too."""
        margin, t = self._margin, self.time
        fast = headroom(lambda q, dt: self._stepped(q, t, dt, 1), self.q, self._tests.noise(), allowed)
        gain = min(max(1.0, SHARE_OF_MEASURED * fast), margin.ceiling)
        proven = min(margin.multiple, gain) if margin.estimate else LEAST_CEILING  # by the watch, over a long stretch
        while gain > 1.02 * proven:
            if not self._tests.amplifies(self.q, t, gain * allowed):
                return gain
            gain *= 0.93
        return proven

    def move(self) -> bool:
        if self._fallback is None:
            self._keep_fallback()
        allowed = self._dt or self._allowed(self.q)
        self._review_margin(allowed)
        multiple = self._margin.multiple
        snapshot_time = self.schedule.time(self.snapshot)
        target = min(snapshot_time, self._next_jump())
        remaining = target - self.time
        needed = max(1, math.ceil(remaining / (self._caution * min(multiple * allowed, self._longest)) - 1e-9))
        dt = remaining / needed
        count = min(needed, self._leg, self._steps_per_record(dt))
        q = self._stepped(self.q, self.time, dt, count)
        next_allowed = self._allowed(q)
        # Speeds that rose by much made the leg's last steps too long, even if they did not fail yet.
        # A limiter can keep even a single step positive that was far too long.
        least = 0.8 if count > 1 else 0.5 if self._has_shocks else 0.0
        if not multiple * next_allowed > least * dt:
            self._after_failed_leg(dt, allowed)
            return False
        steady = abs(next_allowed / allowed - 1) < 0.03
        self._leg = min(2 * self._leg, LONGEST_LEG) if steady else max(1, self._leg // 2)
        if self._has_shocks:  # a fall in the limit takes the place of the caution that foresaw it
            self._caution *= max(1.0, allowed / next_allowed)
        self.q, self._dt, self._caution = q, next_allowed, min(1.0, 1.05 * self._caution)
        self.dt, self.step, self._elapsed = dt, self.step + count, self._elapsed + count * dt
        arrived = count == needed and target == snapshot_time
        if arrived:
            self.snapshot, self._elapsed = self.snapshot + 1, 0.0
        if self.rows and (arrived or self.time + count * dt - self.rows[-1][0] > self._record_every):
            self._record()
        if next_allowed < 1e-9 * (self.schedule.end - self.schedule.start) and not arrived:
            self._give_up(self.time)  # on the way to a vacuum, the step would shrink for ever
            return False
        if self._watch.is_due(self.step) or self.has_ended:
            if self._went_back(min(dt, multiple * next_allowed), next_allowed):
                return False
            self._keep_fallback()
        return arrived

    def _next_jump(self) -> float:
        """Of a formula. One that the run has landed on lies behind it, whatever the round-off."""
        index = bisect_right(self._jumps, self.time + 1e-12 * self.schedule.end)
        return self._jumps[index] if index < len(self._jumps) else math.inf

    def _after_failed_leg(self, dt: float, allowed: float) -> None:
        # Speeds rise when the flow does, and also when an unstable mode bursts out.
        if self._leg == LONGEST_LEG and not self._has_shocks and self._went_back(dt, allowed):
            return
        self._caution *= 0.5 if self._leg == 1 else 1.0
        self._leg, self._margin.gain = 1, min(self._margin.gain, 1.0)
        if self._caution < (LEAST_CAUTION_WITH_SHOCKS if self._has_shocks else LEAST_CAUTION):
            self._give_up(self.time + dt)

    def _give_up(self, t: float) -> None:
        """Unless half the step has yet to be tried from the last sound state."""
        if self._margin.ceiling > 0.6:
            self._go_back(0.5)
        else:
            self.diverged_at = t

    def _went_back(self, dt: float, allowed: float) -> bool:
        """It does if the watch finds that steps of `dt` have bred a mode."""
        if not self._watch.finds_unstable(self._tests, self.q, self.time, dt, self.step):
            return False
        ceiling = RETREAT * min(dt / allowed, self._margin.ceiling)
        if ceiling < LEAST_CEILING:
            return False
        self._go_back(ceiling)
        return True

    def _keep_fallback(self) -> None:
        self._fallback = Fallback(self.q, {name: np.array(value) for name, value in self._position().items()})

    def _go_back(self, ceiling: float) -> None:
        """Snapshots and records since the fallback are made again."""
        assert self._fallback is not None
        self._move_to(self._fallback.position)
        self.q, self._dt, self._margin.ceiling = self._fallback.q, None, ceiling
        self._watch = Watch(self.step + STEPS_BETWEEN_LOOKS[0], level=self._watch.level)
        self.retreats += 1

    def _warm_up(self) -> None:
        super()._warm_up()
        self._dt = self._allowed(self.q)

    def _position(self) -> dict[str, Any]:
        """All that going back undoes, but for the state."""
        counts = [self.snapshot, self.step, len(self.rows), self._leg]
        position = {"counts": counts, "times": [self._elapsed, self._caution, self.dt]}
        return position | (self.averager.datasets() if self.averager else {})

    def _move_to(self, position: dict[str, np.ndarray]) -> None:
        self.snapshot, self.step, rows, self._leg = position["counts"].tolist()
        self._elapsed, self._caution, self.dt = position["times"].tolist()
        del self.rows[rows:]
        if self.averager:
            self.averager.resume(position)

    def _progress(self) -> dict[str, Any]:
        control = {"margin": astuple(self._margin), "watch": self._watch.numbers(), "retreats": self.retreats}
        earlier = self._fallback.position if self._fallback else self._position()
        fallback = {FALLBACK + name: value for name, value in earlier.items()}
        return super()._progress() | self._position() | control | fallback

    def _resume(self, saved: dict[str, np.ndarray]) -> None:
        super()._resume(saved)
        self._move_to(saved)
        self._margin, self._watch = Margin(*saved["margin"].tolist()), Watch.from_numbers(saved["watch"].tolist())
        self.retreats = int(saved["retreats"])

    def _saved_pieces(self) -> Iterator[Piece]:
        """The fallback's variables follow the state's."""
        earlier = self._spread.pieces(self._fallback.q if self._fallback else self.q)
        return (np.concatenate([own, other]) for own, (_, other) in zip(super()._saved_pieces(), earlier))

    def _place_saved(self, read: Reader, saved: dict[str, np.ndarray]) -> None:
        self.q = self._spread.place(lambda elements: read(elements)[: self._variables])
        earlier = {name.removeprefix(FALLBACK): saved[name] for name in saved if name.startswith(FALLBACK)}
        self._fallback = Fallback(self._spread.place(lambda elements: read(elements)[self._variables :]), earlier)
