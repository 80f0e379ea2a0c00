"""The run loop."""

import math

import jax
import numpy as np

from dgnn.integrate.rollout import rollout
from dgnn.integrate.stepping import AnySolver, AnyState, correction_interval, uncorrected
from dgnn.integrate.steps import training_step
from dgnn.integrate.trajectory import Trajectory


def solve(
    solver: AnySolver,
    q: AnyState | None = None,
    *,
    t_end: float,
    t_start: float = 0.0,
    save_every: float | None = None,
    dt: float | None = None,
) -> Trajectory:
    """Runs `solver` to `t_end`."""
    inner, spacing = uncorrected(solver), save_every or t_end - t_start
    q = inner.initial_state() if q is None else q
    dt = dt or getattr(solver, "fixed_step", None) or training_step(inner, [q], spacing, correction_interval(solver))
    every, count = round(spacing / dt), math.floor((t_end - t_start) / spacing + 1e-6)
    states = jax.device_get(rollout(solver, q, dt=dt, steps=every * count, t=t_start, every=every)[1])
    return Trajectory(t_start + spacing * np.arange(count + 1), np.concatenate([np.asarray(q)[None], states]), inner)
