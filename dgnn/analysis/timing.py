"""Wall-clock measurement of compiled functions."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

MOST_STEPS = 4**8
"""Ends the search for a measurable time where a step does no work."""


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began


def interleaved(calls: Sequence[Callable[[], float]], repeats: int) -> list[float]:
    """Each call's median. Taking turns spreads a machine's slow spells evenly over them."""
    return np.median([[call() for call in calls] for _ in range(repeats)], axis=0).tolist()


def step_timer(advance: Callable[..., Any], q: Any, dt: float, budget: float = 0.05) -> Callable[[], float]:
    """Compiles advance(q, t, dt, steps, first), and returns a call that measures its seconds per step."""
    run, q = jax.jit(lambda state, steps: advance(state, 0.0, dt, steps, 0)), jax.device_put(q)
    seconds(run, q, 1)
    steps = 1
    while (taken := seconds(run, q, steps)) < budget / 4 and steps < MOST_STEPS:
        steps *= 4
    steps = max(1, round(steps * budget / taken))
    return lambda: seconds(run, q, steps) / steps
