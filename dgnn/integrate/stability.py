"""Telling whether a time step is too long, by comparing it with steps of half its length.

The mark of a step is how far its result lies from that of two half steps. A resolved flow leaves a small mark, however
fast it changes. A mode that the step amplifies leaves one of its own size, as half steps damp it. So the mark shows
such a mode long before the flow does, even if it grows by a fraction of a per cent in a step.

A captured shock leaves a mark of its own, which jumps a hundredfold as the blend switches. There, only the estimate
of the limit is left to go by.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.integrate.disturbances import Scale, disturbed, noise, scale_of, small_in
from dgnn.integrate.stepper import Stepper
from dgnn.integrate.stepping import State
from dgnn.physics import Euler
from dgnn.solver.sharding import collect
from dgnn.solver.step_size import SHOCK_MARGIN

Trial = Callable[[State, float, float, int], State]
"""trial(q, t, dt, steps)"""

BLOCK, ROUNDS = 24, 4
"""The steps in one round of the power iteration, and the most rounds."""
ALARM = 4.0
"""A mark this many times its lowest level is looked into."""
SHORT_TRIAL, LONG_TRIAL = 4, 64
"""In steps. Half steps remove most unstable modes at once, but a lightly damped one takes longer."""
STEPS_BETWEEN_LOOKS = (64, 256)
"""At first, and at the most."""
ROUTINE_LOOKS = frozenset(3**power for power in range(20))
"""These make a short trial even with no alarm."""


def _size(change: State, scale: Scale) -> Float[jax.Array, ""]:
    """The root mean square in the worst element, as an unstable mode may live in one element of millions."""
    squares = ((change / scale) ** 2).mean(axis=(0, *range(2, change.ndim)))
    return jnp.where(jnp.isfinite(squares.sum()), jnp.sqrt(squares.max()), jnp.inf)  # XLA's max can drop a NaN


@jax.jit
def _difference(a: State, b: State, scale: Scale) -> tuple[State, Float[jax.Array, ""]]:
    return a - b, _size(a - b, scale)


@jax.jit
def _disturbed_by(q: State, direction: State, scale: Scale, size: float) -> State:
    return disturbed(q, direction, size / (_size(direction, scale) + 1e-30))


class StepTests:
    """Tests of a step's length on a state. They change nothing, and depend on nothing but their arguments.

    Args:
        trial: takes the steps that are to be tested.
        stepper: gives the kind of state, its devices, and the precision of those steps.
    """

    def __init__(self, trial: Trial, stepper: Stepper) -> None:
        solver, sharding = stepper.uncorrected, stepper.sharding
        self._trial, self._sharding, self._estimate = trial, sharding, stepper.estimate
        self._shape, self._precision = solver.shape, solver.dtype
        self._is_gas = isinstance(solver.equation, Euler)
        self.round_off = 1e-6 if solver.dtype == np.float32 else 1e-11
        """A mark below this says nothing."""
        self._is_smooth = (
            sharding.least(lambda q: 1.0 * (solver.own_blend(q) == 0)) if solver.scheme.handles_shocks else None
        )

    def has_shocks(self, q: State) -> bool:
        """Whether the scheme handles shocks, and some element of `q` asks for that."""
        return self._is_smooth is not None and not collect(self._is_smooth(q))

    def is_far_beyond_estimate(self, q: State, dt: float) -> bool:
        """By more than the margin that the estimate keeps at shocks."""
        return dt > SHOCK_MARGIN * self._estimate(q)

    def noise(self) -> State:
        """The same on any number of devices, and in the precision of the steps."""
        return self._sharding.place(lambda elements: noise(self._shape, elements).astype(self._precision))

    def _halved(self, q: State, t: float, dt: float, steps: int) -> State:
        return self._trial(q, t, dt / 2, 2 * steps)

    def _step_error(self, q: State, t: float, dt: float, scale: Scale) -> tuple[State, jax.Array]:
        return _difference(self._trial(q, t, dt, 1), self._halved(q, t, dt, 1), scale)

    def mark(self, q: State, t: float, dt: float) -> float:
        """The mark of a step of `dt` from `q` at time `t`, relative to the state. It is infinite if the step fails."""
        return float(self._step_error(q, t, dt, scale_of(q, self._is_gas))[1])

    def sustains(self, q: State, t: float, dt: float, steps: int, mark: float) -> bool:
        """Whether `steps` steps of `dt` keep up the `mark` that `q` has, while half steps remove it."""
        end = t + steps * dt
        whole = self.mark(self._trial(q, t, dt, steps), end, dt)
        if whole < 0.8 * mark:
            return False
        halved = self._halved(q, t, dt, steps)
        return whole > 2 * self.mark(halved, end, dt) and not self.has_shocks(halved)

    def amplifies(self, q: State, t: float, dt: float) -> bool:
        """Whether steps of `dt` keep up a small disturbance of `q` that half steps damp: a power iteration.

        Sound and eddies neither grow nor decay much in a step, and would hide a slow growth. So each round keeps
        only the disturbance's part in the step's error.
        """
        if self.has_shocks(q):
            return self.is_far_beyond_estimate(q, dt)
        scale, small = scale_of(q, self._is_gas), small_in(self._precision)
        later, error = self._trial(q, t, dt, BLOCK), self._step_error(q, t, dt, scale)[0]
        direction, growth = self.noise() * scale, 0.0
        for round_number in range(ROUNDS):
            start = _disturbed_by(q, direction, scale, small)
            direction, size = _difference(self._trial(start, t, dt, BLOCK), later, scale)
            growth = float(size) / small
            if growth > 100:
                break
            if round_number < ROUNDS - 1:
                own_error = self._step_error(_disturbed_by(q, direction, scale, small), t, dt, scale)[0]
                direction = _difference(own_error, error, scale)[0]
        if growth < 0.9:
            return False
        # The flow itself may be unstable, and then it is so at any step.
        halved = self._halved(q, t, dt, BLOCK)
        if self.has_shocks(halved):
            return self.is_far_beyond_estimate(halved, dt)
        # If half steps fail too, both growths are infinite.
        return growth >= 1.2 * float(_difference(self._halved(start, t, dt, BLOCK), halved, scale)[1]) / small


@dataclass
class Watch:
    """Looks at a run's mark now and then, and finds out whether a rise is the step's doing.

    Its fields are all that it remembers, so a resumed run looks at the same steps.

    Example:
        >>> if watch.is_due(step) and watch.unstable_mark(tests, q, t, dt, step):
        ...     dt *= 0.85
    """

    next_look: int = STEPS_BETWEEN_LOOKS[0]
    looks: int = 0
    level: float = np.inf
    """The lowest that the mark has stayed since it was last cleared."""
    recent: list[float] = field(default_factory=list)

    def is_due(self, step: int) -> bool:
        """Whether it wants to look after this many steps."""
        return step >= self.next_look

    def unstable_mark(self, tests: StepTests, q: State, t: float, dt: float, step: int) -> float | None:
        """The mark of `q`, the state after `step` steps at time `t`, if steps of `dt` have bred a mode in it."""
        first, most = STEPS_BETWEEN_LOOKS
        self.looks += 1
        self.next_look = step + min(most, first * 2 ** min(self.looks, 10))
        if tests.has_shocks(q):
            return np.inf if tests.is_far_beyond_estimate(q, dt) else None
        mark = tests.mark(q, t, dt)
        if not np.isfinite(mark):
            return np.inf
        has_risen = mark > ALARM * max(self.level, tests.round_off)
        # A mode can also level off beneath the mark of a rough start, and never raise an alarm.
        is_routine = self.looks in ROUTINE_LOOKS and mark > ALARM * tests.round_off
        trials = (SHORT_TRIAL, LONG_TRIAL) if has_risen else (SHORT_TRIAL,) if is_routine else ()
        if any(tests.sustains(q, t, dt, steps, mark) for steps in trials):
            return mark
        self.recent = [*self.recent[-2:], mark]
        self.level = mark if has_risen else min(self.level, max(self.recent))
        return None
