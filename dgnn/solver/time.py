"""The Runge-Kutta scheme, and how a run is cut into steps and snapshots."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

RK3 = ((0.0, 1 / 3, 0.0), (-5 / 9, 15 / 16, 1 / 3), (-153 / 128, 8 / 15, 3 / 4))
"""Williamson's low-storage scheme, as (A, B, C) per stage."""


def rk_step(rhs: Callable[[jax.Array, Any], jax.Array], q: jax.Array, t: Any, dt: Any) -> jax.Array:
    """A loop over the stages compiles in a third of the time of three copies."""

    def stage(carry: tuple[jax.Array, jax.Array], row: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        (state, slope), (a, b, c) = carry, row
        slope = a.astype(q.dtype) * slope + rhs(state, t + c * dt)
        return (state + (b * dt).astype(q.dtype) * slope, slope), None

    return jax.lax.scan(stage, (q, jnp.zeros_like(q)), jnp.array(RK3))[0][0]


def trajectory(step: Callable[..., jax.Array], q: jax.Array, dt: Any, steps: int, t: Any = 0.0) -> jax.Array:
    """The states after each of `steps` calls of step(q, t, dt). Differentiable."""

    def body(state: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        state = step(state, t + index * dt, dt)
        return state, state

    return jax.lax.scan(body, q, jnp.arange(steps))[1]


def whole_steps(duration: float, dt: float) -> int | None:
    """duration / dt where that is a whole number but for rounding noise."""
    count = round(duration / dt)
    return count if abs(duration / dt - count) <= 1e-6 + 1e-12 * count else None


@dataclass(frozen=True)
class Schedule:
    """Snapshots at `start`, every `save_every` after it, and `end`. A short step lands on each if need be."""

    start: float
    end: float
    dt: float
    save_every: float | None = None

    @property
    def snapshots(self) -> int:
        if whole_steps(self.end - self.start, self.dt) == 0:
            return 1
        if self.save_every is None:
            return 2
        whole = whole_steps(self.end - self.start, self.save_every)
        return 1 + (whole or math.ceil((self.end - self.start) / self.save_every))

    def time(self, snapshot: int) -> float:
        if snapshot and snapshot == self.snapshots - 1:
            return self.end
        return self.start + snapshot * (self.save_every or 0.0)

    def steps(self, snapshot: int) -> tuple[int, float]:
        """The full steps from the snapshot before to this one, and the length of the short one, or 0."""
        duration = self.time(snapshot) - self.time(snapshot - 1)
        count = whole_steps(duration, self.dt)
        if count is not None:
            return count, 0.0
        return int(duration / self.dt), duration - int(duration / self.dt) * self.dt
