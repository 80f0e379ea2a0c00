"""A run with a CFL-adaptive step."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import NamedTuple

import jax
import numpy as np

from dgnn.integrate.calling import GivenCallbacks, Saved
from dgnn.integrate.in_layout import Held
from dgnn.integrate.integrator import Integrator
from dgnn.integrate.margin import stability_margin
from dgnn.integrate.pace import Pace
from dgnn.integrate.sharding import Piece, Reader
from dgnn.integrate.stability import STEPS_BETWEEN_LOOKS, StepTests, Watch
from dgnn.integrate.stepper import Stepper
from dgnn.integrate.stepping import Carry, State, carry_like
from dgnn.solver import Schedule

FRACTION_OF_LIMIT = 0.95
LONGEST_BLOCK = 16
LEAST_SAFETY = 0.05
LEAST_SAFETY_WITH_SHOCKS = 1e-6
"""A blast, or a jet into still gas, can raise the speeds a thousand times in the first step."""
FRACTION_OF_MEASURED = 0.9
STEPS_THAT_REPAY_MEASURING = 1500
STEPS_BETWEEN_MEASURINGS = (400, 4000)
"""At the least, and at the most."""
RETREAT = 0.85
"""The factor on a step that was found unstable."""
LEAST_CEILING = 0.1
"""What so short a step does not cure is not the step's doing."""


@dataclass
class Margin:
    """What is known of the longest stable step, in multiples of its estimate."""

    measured: float = 1.0
    ceiling: float = math.inf
    """Just below the last step that went unstable in the run."""
    measured_at: float = 0
    """The count of steps then."""
    estimate: float = 0.0
    """The estimate then, or zero if the flow has changed since."""

    @property
    def multiple(self) -> float:
        return min(self.measured, self.ceiling)


class Fallback(NamedTuple):
    """The run as it stood when it was last found sound."""

    q: State
    carry: Carry
    position: Saved
    callbacks: Saved


class AdaptiveIntegrator(Integrator):
    """It goes in blocks of a few equal steps, each as long as the state at the block's start allows.

    If the watch finds a step unstable, the run goes back to its last sound state, and on with a shorter one.
    A block depends on nothing but the saved progress, so a resumed run repeats an unbroken one.

    Args:
        stepper, callbacks: as for a fixed step.
        schedule: the snapshots' times. Its step is only an estimate.
        pace: what formulas ask of the steps.
    """

    _tests: StepTests

    def __init__(
        self, stepper: Stepper, schedule: Schedule, callbacks: GivenCallbacks = None, pace: Pace | None = None
    ) -> None:
        super().__init__(stepper, schedule, callbacks)
        solver, pace = stepper.uncorrected, pace or Pace()
        longest = min(pace.longest, stepper.longest_step)
        self._longest, self._jumps = stepper.interval * longest, pace.jumps
        self._elapsed = 0.0
        self._safety = 1.0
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

    def attributes(self) -> dict[str, float | str]:
        return super().attributes() | {"dt": self.dt, "retreats": self.retreats}

    def first_step(self) -> float:
        if self._is_over:
            return 0.0
        return min(self._margin.multiple * (self._dt or self._allowed(self.held, self.carry, self.time)), self._longest)

    def _allowed(self, held: Held, carry: Carry, t: float) -> float:
        """Zero for a state that has diverged."""
        return FRACTION_OF_LIMIT * self.stepper.estimate(held, carry, t)

    def _review_margin(self, allowed: float) -> None:
        """A measured margin holds while the flow stays much as it was when it was measured."""
        # A limiter would hide the growth that is to be measured, and a formula may leave no use for a margin.
        if self._has_shocks or allowed > 2 * self._longest:
            return
        margin = self._margin
        if not 0.85 * margin.estimate < allowed < margin.estimate / 0.85:
            margin.measured, margin.estimate = min(margin.measured, 1.0), 0.0
        wait = STEPS_BETWEEN_MEASURINGS[margin.estimate > 0] if margin.measured_at else 4 * LONGEST_BLOCK
        repays = self.schedule.end - self.time >= STEPS_THAT_REPAY_MEASURING * allowed
        if self.step - margin.measured_at >= wait and repays:
            margin.ceiling *= 1.05  # the flow that set it may have passed
            margin.measured = self._measured_margin(allowed)
            margin.measured_at, margin.estimate = self.step, allowed

    def _measured_margin(self, allowed: float) -> float:
        """Stability need not end at one step and stay lost, so the very step that will be taken is tested too."""
        margin, t = self._margin, self.time
        fast = stability_margin(lambda q, dt: self._stepped(q, t, dt, 1), self.q, self._tests.noise(), allowed)
        trial = min(max(1.0, FRACTION_OF_MEASURED * fast), margin.ceiling)
        proven = min(margin.multiple, trial) if margin.estimate else LEAST_CEILING  # by the watch, over a long stretch
        while trial > 1.02 * proven:
            if not self._tests.amplifies(self.q, t, trial * allowed):
                return trial
            trial *= 0.93
        return proven

    def move(self) -> bool:
        if self._fallback is None:
            self._keep_fallback()
        allowed = self._dt or self._allowed(self.held, self.carry, self.time)
        self._review_margin(allowed)
        multiple = self._margin.multiple
        snapshot_time = self.schedule.time(self.snapshot)
        target = min(snapshot_time, self._next_jump())
        if (asked := self.callbacks.next_landing()) < target - self.callbacks.slack:
            target = asked
        remaining = target - self.time
        needed = max(1, math.ceil(remaining / (self._safety * min(multiple * allowed, self._longest)) - 1e-9))
        dt = remaining / needed
        count = min(needed, self._block, self._steps_per_pause(dt))
        held, carry, guarded = self.stepper.advance_held(self.held, self.carry, self.time, dt, count)
        next_allowed = self._allowed(held, carry, self.time + count * dt)
        # Speeds that rose by much made the block's last steps too long, even if they did not fail yet.
        # A limiter can keep even a single step positive that was far too long.
        least = 0.8 if count > 1 else 0.5 if self._has_shocks else 0.0
        if not multiple * next_allowed > least * dt:
            self._after_failed_block(dt, allowed)
            return False
        steady = abs(next_allowed / allowed - 1) < 0.03
        self._block = min(2 * self._block, LONGEST_BLOCK) if steady else max(1, self._block // 2)
        if self._has_shocks:  # a fall in the limit takes the place of the safety factor that foresaw it
            self._safety *= max(1.0, allowed / next_allowed)
        self.held, self._dt, self._safety = held, next_allowed, min(1.0, 1.05 * self._safety)
        self.dt, self.step, self._elapsed = dt, self.step + count, self._elapsed + count * dt
        self.carry, self.guarded = carry, self.guarded + int(guarded)
        arrived = count == needed and target == snapshot_time
        if arrived:
            self.snapshot, self._elapsed = self.snapshot + 1, 0.0
        would_be_late = self.time + count * dt - self.callbacks.paused_at > self.callbacks.pause_every
        self.callbacks.call(at_snapshot=arrived, at_pause=arrived or would_be_late)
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

    def _after_failed_block(self, dt: float, allowed: float) -> None:
        # Speeds rise when the flow does, and also when an unstable mode bursts out.
        if self._block == LONGEST_BLOCK and not self._has_shocks and self._went_back(dt, allowed):
            return
        self._safety *= 0.5 if self._block == 1 else 1.0
        self._block, self._margin.measured = 1, min(self._margin.measured, 1.0)
        if self._safety < (LEAST_SAFETY_WITH_SHOCKS if self._has_shocks else LEAST_SAFETY):
            self._give_up(self.time + dt)

    def _give_up(self, t: float) -> None:
        """Unless half the step has yet to be tried from the last sound state."""
        if self._margin.ceiling > 0.6:
            self._go_back(0.5)
        else:
            self.diverged_at = t

    def _went_back(self, dt: float, allowed: float) -> bool:
        """It does if the watch finds that steps of `dt` have bred a mode."""
        if self._watch.unstable_mark(self._tests, self.q, self.time, dt, self.step) is None:
            return False
        ceiling = RETREAT * min(dt / allowed, self._margin.ceiling)
        if ceiling < LEAST_CEILING:
            return False
        self._go_back(ceiling)
        return True

    def _keep_fallback(self) -> None:
        self._fallback = Fallback(self.q, self.carry, self._position(), self.callbacks.position())

    def _go_back(self, ceiling: float) -> None:
        """Snapshots and records since the fallback are made again."""
        assert self._fallback is not None
        self._move_to(self._fallback.position)
        self.callbacks.move_to(self._fallback.callbacks)
        self.q, self.carry = self._fallback.q, self._fallback.carry
        self._dt, self._margin.ceiling = None, ceiling
        self._watch = Watch(self.step + STEPS_BETWEEN_LOOKS[0], level=self._watch.level)
        self.retreats += 1

    def _warm_up(self) -> None:
        super()._warm_up()
        self._dt = self._allowed(self.held, self.carry, self.time)

    def _position(self) -> Saved:
        own = {"block": self._block, "elapsed": self._elapsed, "safety": self._safety, "dt": self.dt}
        return super()._position() | own

    def _move_to(self, position: Saved) -> None:
        super()._move_to(position)
        self._block, self._elapsed = position["block"], position["elapsed"]
        self._safety, self.dt = position["safety"], position["dt"]

    def progress(self) -> Saved:
        progress = super().progress()
        progress["resume"] |= {"margin": asdict(self._margin), "watch": asdict(self._watch), "retreats": self.retreats}
        if self._fallback and not self._is_over:
            _, carry, position, callbacks = self._fallback
            progress["resume"]["fallback"] = [jax.tree.leaves(carry), position, callbacks]
        return progress

    def restore(self, progress: Saved) -> None:
        super().restore(progress)
        own = progress["resume"]
        self._margin, self._watch, self.retreats = Margin(**own["margin"]), Watch(**own["watch"]), own["retreats"]

    def _saved_pieces(self) -> Iterator[Piece]:
        """The fallback's variables follow the state's."""
        earlier = self.stepper.sharding.pieces(self._fallback.q if self._fallback else self.q)
        return (np.concatenate([own, other]) for own, (_, other) in zip(super()._saved_pieces(), earlier))

    def _place_saved(self, read: Reader, progress: Saved) -> None:
        place = self.stepper.sharding.place
        self.q = place(lambda elements: read(elements)[: self._variables])
        if "fallback" in progress["resume"]:
            carry, position, callbacks = progress["resume"]["fallback"]
            q = place(lambda elements: read(elements)[self._variables :])
            self._fallback = Fallback(q, carry_like(self.carry, carry), position, callbacks)
