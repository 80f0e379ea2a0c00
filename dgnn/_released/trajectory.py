"""The released `trajectory`, as a form of `rollout`."""

from collections.abc import Callable
from typing import Any

import jax


def trajectory(step: Callable[..., jax.Array], q: jax.Array, dt: Any, steps: int, t: Any = 0.0) -> jax.Array:
    """The states after each of `steps` calls of a function. For a solver, `rollout` does this and more.

    Args:
        step: `step(q, t, dt)` gives the next state.
        q: the first state, which is not among those returned.
        dt: the step.
        steps: their number.
        t: the time of `q`.

    Example:
        ```python
        states = dgnn.trajectory(solver.step, solver.initial_state(), dt=1e-3, steps=10)
        ```
    """
    return jax.lax.scan(lambda q, index: (step(q, t + index * dt, dt),) * 2, q, jax.numpy.arange(steps))[1]
