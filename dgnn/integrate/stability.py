"""Telling whether a time step is too long, by comparing it with steps of half its length.

The mark of a step is how far its result lies from that of two half steps. A resolved flow leaves a small mark, however
fast it changes. A mode that the step amplifies leaves one of its own size, as half steps damp it. So the mark shows
such a mode long before the flow does, even if it grows by a fraction of a per cent in a step.

A captured shock leaves a mark of its own, which jumps a hundredfold as the blend switches. There, only the estimate
of the limit is left to go by.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.integrate.headroom import noise
from dgnn.integrate.spread import OnOneDevice
from dgnn.physics import Euler
from dgnn.solver import Solver
from dgnn.solver.sharding import collect
from dgnn.solver.step_size import SHOCK_MARGIN

State = Float[jax.Array, "variable element *node"]
Scale = Float[jax.Array, "variable *one"]
Stepper = Callable[[State, float, float, int], State]
"""stepper(q, t, dt, steps)"""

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


@partial(jax.jit, static_argnums=1)
def _scale(q: State, is_gas: bool) -> Scale:
    """Of each variable. A gas at rest has no momentum, so that goes by its density and energy."""
    sizes = jnp.abs(q).max(axis=tuple(range(1, q.ndim)), keepdims=True) + 1e-30
    if is_gas:
        return sizes.at[1:-1].set(jnp.sqrt(sizes[0]) * jnp.sqrt(sizes[-1]))
    return jnp.maximum(sizes, 1e-3 * sizes.max())  # a variable that is zero holds only round-off


def _size(change: State, scale: Scale) -> Float[jax.Array, ""]:
    """The root mean square in the worst element, as an unstable mode may live in one element of millions."""
    squares = ((change / scale) ** 2).mean(axis=(0, *range(2, change.ndim)))
    return jnp.where(jnp.isfinite(squares.sum()), jnp.sqrt(squares.max()), jnp.inf)  # XLA's max can drop a NaN


@jax.jit
def _difference(a: State, b: State, scale: Scale) -> tuple[State, Float[jax.Array, ""]]:
    return a - b, _size(a - b, scale)


@jax.jit
def _disturbed(q: State, direction: State, scale: Scale, size: float) -> State:
    return q + (size / (_size(direction, scale) + 1e-30) * direction).astype(q.dtype)


class StepTests:
    """Tests of a step's length on a state. They change nothing, and depend on nothing but their arguments.

    Args:
        stepper: takes the steps that are to be tested.
        solver: gives the kind of state, and the precision of those steps.
        spread: places a state on the stepper's devices.
        hold: the solver's steps in one of the stepper's.

    Example:
        >>> tests = StepTests(jax.jit(solver.advance), solver, OnOneDevice())
        >>> tests.amplifies(solver.initial_state(), 0.0, 0.01)
    """

    def __init__(self, stepper: Stepper, solver: Solver, spread: OnOneDevice, hold: int = 1) -> None:
        self._stepper, self._spread = stepper, spread
        self._shape, self._precision = solver.shape, solver.dtype
        self._is_gas = isinstance(solver.equation, Euler)
        self.round_off = 1e-6 if solver.dtype == np.float32 else 1e-11
        """A mark below this says nothing."""
        self._limit = spread.least(lambda q: hold * solver.stability_limits(q))
        self._is_smooth = (
            spread.least(lambda q: 1.0 * (solver.own_blend(q) == 0)) if solver.scheme.handles_shocks else None
        )

    def estimate(self, q: State) -> float:
        """Of the longest stable step. It is zero for a state that has diverged."""
        return float(collect(self._limit(q)))

    def has_shocks(self, q: State) -> bool:
        """Whether the scheme handles shocks, and some element of `q` asks for that."""
        return self._is_smooth is not None and not collect(self._is_smooth(q))

    def is_far_beyond_estimate(self, q: State, dt: float) -> bool:
        """By more than the margin that the estimate keeps at shocks."""
        return dt > SHOCK_MARGIN * self.estimate(q)

    def noise(self) -> State:
        """The same on any number of devices, and in the precision of the steps."""
        return self._spread.place(lambda elements: noise(self._shape, elements).astype(self._precision))

    def _halved(self, q: State, t: float, dt: float, steps: int) -> State:
        return self._stepper(q, t, dt / 2, 2 * steps)

    def _step_error(self, q: State, t: float, dt: float, scale: Scale) -> tuple[State, jax.Array]:
        return _difference(self._stepper(q, t, dt, 1), self._halved(q, t, dt, 1), scale)

    def mark(self, q: State, t: float, dt: float) -> float:
        """The mark of a step of `dt` from `q` at time `t`, relative to the state. It is infinite if the step fails."""
        return float(self._step_error(q, t, dt, _scale(q, self._is_gas))[1])

    def sustains(self, q: State, t: float, dt: float, steps: int, mark: float) -> bool:
        """Whether `steps` steps of `dt` keep up the `mark` that `q` has, while half steps remove it."""
        end = t + steps * dt
        whole = self.mark(self._stepper(q, t, dt, steps), end, dt)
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
        scale, small = _scale(q, self._is_gas), float(np.finfo(self._precision).eps) ** 0.45
        later, error = self._stepper(q, t, dt, BLOCK), self._step_error(q, t, dt, scale)[0]
        direction, growth = self.noise() * scale, 0.0
        for round_number in range(ROUNDS):
            start = _disturbed(q, direction, scale, small)
            direction, size = _difference(self._stepper(start, t, dt, BLOCK), later, scale)
            growth = float(size) / small
            if growth > 100:
                break
            if round_number < ROUNDS - 1:
                own_error = self._step_error(_disturbed(q, direction, scale, small), t, dt, scale)[0]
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
        >>> if watch.is_due(step) and watch.finds_unstable(tests, q, t, dt, step):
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

    def finds_unstable(self, tests: StepTests, q: State, t: float, dt: float, step: int) -> bool:
        """Whether steps of `dt` have bred a mode in `q`, the state after `step` steps at time `t`."""
        first, most = STEPS_BETWEEN_LOOKS
        self.looks += 1
        self.next_look = step + min(most, first * 2 ** min(self.looks, 10))
        if tests.has_shocks(q):
            return tests.is_far_beyond_estimate(q, dt)
        mark = tests.mark(q, t, dt)
        if not np.isfinite(mark):
            return True
        has_risen = mark > ALARM * max(self.level, tests.round_off)
        # A mode can also level off beneath the mark of a rough start, and never raise an alarm.
        is_routine = self.looks in ROUTINE_LOOKS and mark > ALARM * tests.round_off
        trials = (SHORT_TRIAL, LONG_TRIAL) if has_risen else (SHORT_TRIAL,) if is_routine else ()
        if any(tests.sustains(q, t, dt, steps, mark) for steps in trials):
            return True
        self.recent = [*self.recent[-2:], mark]
        self.level = mark if has_risen else min(self.level, max(self.recent))
        return False

    def numbers(self) -> list[float]:
        """For saving."""
        return [self.next_look, self.looks, self.level, *self.recent]

    @classmethod
    def from_numbers(cls, numbers: list[float]) -> "Watch":
        """The watch that gave these `numbers`."""
        return cls(int(numbers[0]), int(numbers[1]), numbers[2], numbers[3:])
