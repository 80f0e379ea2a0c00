"""How far beyond its estimate the step can go, measured on the run's own state.

The estimate takes the worst element for the whole mesh. One small element among larger ones bears up to twice that.
This finds where a disturbance starts to grow fast. Whether it grows slowly at a shorter step, `stability.py` tells.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

MOST, LADDER = 2.4, 0.97
"""Multiples are tried from MOST down, on a ladder, so that round-off does not change the answer."""
UNSTABLE_GROWTH = 1.08
CALM_STEPS = 12


def noise(shape: tuple[int, ...], elements: np.ndarray | None) -> np.ndarray:
    """The same on any number of devices."""
    elements = np.arange(shape[1]) if elements is None else elements
    within = np.arange(shape[0] * np.prod(shape[2:])).reshape(shape[0], 1, *shape[2:])
    return np.sin(1e3 * np.sin(12.9898 * within + 78.233 * elements.reshape(-1, *[1] * len(shape[2:]))))


@jax.jit
def _disturbed(q: jax.Array, direction: jax.Array, fresh: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The state with a small disturbance, and that disturbance's size. A little noise keeps every mode alive."""
    scale = _scale(q)
    mixed = direction / scale / (jnp.abs(direction / scale).max() + 1e-30) + 1e-2 * fresh
    disturbed = q + (jnp.finfo(fresh.dtype).eps ** 0.45 * scale * mixed).astype(q.dtype)
    return disturbed, jnp.sqrt((((disturbed - q) / scale) ** 2).sum())


def _scale(q: jax.Array) -> jax.Array:
    """Of each variable. A gas at rest has no momentum, so that goes by its density and energy."""
    sizes = jnp.abs(q).max(axis=tuple(range(1, q.ndim)), keepdims=True) + 1e-30
    return sizes.at[1:-1].set(jnp.sqrt(sizes[0]) * jnp.sqrt(sizes[-1]))


@jax.jit
def _difference(q: jax.Array, moved: jax.Array, base: jax.Array) -> tuple[jax.Array, jax.Array]:
    return moved - base, jnp.sqrt((((moved - base) / _scale(q)) ** 2).sum())


def headroom(step: Callable[[jax.Array, float], jax.Array], q: jax.Array, fresh: jax.Array, estimate: float) -> float:
    """The largest multiple of `estimate`, from 1 up, at which no disturbance of `q` grows fast: a power iteration.

    `fresh` is noise, in the precision in which `step` computes.
    """
    rung, direction = 0, q
    while (multiple := MOST * LADDER**rung) > 1:
        base, growth = step(q, multiple * estimate), 0.0
        for calm in range(CALM_STEPS):
            disturbed, before = _disturbed(q, direction, fresh)
            direction, after = _difference(q, step(disturbed, multiple * estimate), base)
            growth = float(after) / float(before)
            if not np.isfinite(growth) or (calm and growth > UNSTABLE_GROWTH):
                break
        else:
            return multiple
        if not np.isfinite(growth):
            direction, growth = q, 30.0
        rung += max(1, int(np.log(growth) / 0.7))  # a rung lowers the growth by less than a factor of two
    return 1.0
