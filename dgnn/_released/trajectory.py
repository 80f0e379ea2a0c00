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
    from dgnn.integrate.rollout import observed_blocks  # `dgnn.solver` asks this module for any name that it lacks
    from dgnn.integrate.stepping import CorrectedState

    def block(state: CorrectedState, count: int, first: Any) -> CorrectedState:
        return state._replace(q=step(state.q, t + first * dt, dt))

    return observed_blocks(block, CorrectedState(q, None), steps, 1, lambda q, done: q)[1]
