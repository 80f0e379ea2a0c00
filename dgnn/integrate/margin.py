"""The stability margin: how far beyond its estimate the step can go, measured on the run's own state.

The estimate takes the worst element for the whole mesh. One small element among larger ones bears up to twice that.
This finds where a disturbance starts to grow fast. Whether it grows slowly at a shorter step, `stability.py` tells.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.integrate.disturbances import disturbed, scale_of, small_in

MOST, LADDER = 2.4, 0.97
"""Multiples are tried from MOST down, on a ladder, so that round-off does not change the answer."""
UNSTABLE_GROWTH = 1.08
CALM_STEPS = 12


@jax.jit
def _with_noise(q: jax.Array, direction: jax.Array, fresh: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The state with a small disturbance, and that disturbance's size. A little noise keeps every mode alive."""
    scale = scale_of(q)
    mixed = direction / scale / (jnp.abs(direction / scale).max() + 1e-30) + 1e-2 * fresh
    start = disturbed(q, mixed, small_in(fresh.dtype) * scale)
    return start, _difference(q, start, q)[1]


@jax.jit
def _difference(q: jax.Array, moved: jax.Array, base: jax.Array) -> tuple[jax.Array, jax.Array]:
    return moved - base, jnp.sqrt((((moved - base) / scale_of(q)) ** 2).sum())


def stability_margin(
    step: Callable[[jax.Array, float], jax.Array], q: jax.Array, fresh: jax.Array, estimate: float
) -> float:
    """The largest multiple of `estimate`, from 1 up, at which no disturbance of `q` grows fast: a power iteration.

    `fresh` is noise, in the precision in which `step` computes.
    """
    rung, direction = 0, q
    while (multiple := MOST * LADDER**rung) > 1:
        base, growth = step(q, multiple * estimate), 0.0
        for calm in range(CALM_STEPS):
            start, before = _with_noise(q, direction, fresh)
            direction, after = _difference(q, step(start, multiple * estimate), base)
            growth = float(after) / float(before)
            if not np.isfinite(growth) or (calm and growth > UNSTABLE_GROWTH):
                break
        else:
            return multiple
        if not np.isfinite(growth):
            direction, growth = q, 30.0
        rung += max(1, int(np.log(growth) / 0.7))  # a rung lowers the growth by less than a factor of two
    return 1.0
