"""Fixed steps as a pure function, for training and optimisation."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from dgnn.integrate.stepping import (
    AnySolver,
    AnyState,
    Carry,
    State,
    advance,
    correction_interval,
    initial_carry,
    uncorrected,
)
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.support.errors import require, require_above, require_count

Observe: TypeAlias = Callable[[State, Scalar], PyTree[jax.Array]]
CorrectedState: TypeAlias = tuple[State, Carry]
Block: TypeAlias = Callable[[CorrectedState, int, Scalar], CorrectedState]
"""block(state, steps, the number of its first step)"""


def _is_traced(tree: PyTree[object]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _block_of(solver: AnySolver, start: CorrectedState, t: Scalar, dt: Scalar) -> Block:
    """`dt` spans a correction interval."""

    def fused(state: CorrectedState, steps: int, first: Scalar) -> CorrectedState:
        return advance(solver, *state, t, dt, steps, first)[:2]

    # A correction's fused kernel has no adjoint. Where nothing is traced, no gradient can be asked for.
    if isinstance(solver, Solver) or not _is_traced([start, t, dt, solver.weights, solver.solver.problem.parameters]):
        return fused

    def differentiable(state: CorrectedState, steps: int, first: Scalar) -> CorrectedState:
        def step(index: Scalar, state: CorrectedState) -> CorrectedState:
            if not hasattr(solver, "step_with"):
                return solver.step(state[0], t + (first + index) * dt, dt), None
            from dgnn.correction.base import Memory

            q, memory = solver.step_with(state[0], Memory(carry=state[1]), t + (first + index) * dt, dt)
            return q, memory.carry

        return jax.lax.fori_loop(0, steps, step, state)

    return differentiable


def _in_intervals(key: str, steps: int, interval: int, least: int) -> int:
    """`steps` solver steps, as a number of correction intervals."""
    if isinstance(steps, jax.core.Tracer):
        require(interval == 1, f"With a correction interval above 1, {key} must not be traced. Make it static.")
        return steps
    require_count(key, steps, least)
    whole, rest = divmod(int(steps), interval)
    require(
        not rest,
        f"{key}={steps} counts solver steps, and this correction acts on {interval} of them at a time. "
        f"Give a multiple of {interval}, such as {(whole + 1) * interval}.",
    )
    return whole


def rollout(
    solver: AnySolver,
    q: AnyState | CorrectedState,
    *,
    dt: Scalar,
    steps: int,
    t: Scalar = 0.0,
    every: int | None = None,
    observe: Observe | None = None,
) -> State | CorrectedState | tuple[State | CorrectedState, PyTree[jax.Array]]:
    """Takes `steps` steps of `dt`. It is pure JAX, so it works under `jax.jit`, `jax.vmap` and `jax.grad`.

    It neither chooses nor checks the step, and a state that diverges becomes NaN. For a long run, use `solve`.

    Args:
        solver: an uncorrected or a corrected solver.
        q: the first state. For a recurrent network it may be the pair `(q, carry)`, and the last state is then such
            a pair too. Otherwise the carry starts afresh.
        dt: one solver step, for a corrected solver too.
        steps: the number of solver steps. For a corrected solver it is a multiple of the correction interval.
        t: the time of `q`.
        every: the solver steps from one observation to the next. By default it is one, or the correction interval.
        observe: `observe(q, t)` gives any arrays. By default it gives the state.

    Returns:
        The last state. With `observe` or `every`, the pair of that and the observations, which are stacked on a new
        first axis. The first is made after `every` steps.

    Example:
        ```python
        def energy(viscosity):
            changed = solver.with_parameters({"viscosity": viscosity})
            last, energies = dgnn.rollout(changed, q, dt=1e-3, steps=20, every=5, observe=lambda q, t: (q**2).mean())
            return energies.sum()

        slope = jax.grad(energy)(0.01)
        ```
    """
    inner, interval = uncorrected(solver), correction_interval(solver)
    require(jnp.ndim(dt) == jnp.ndim(t) == 0, "dt and t must be single numbers. Batch with jax.vmap.")
    if not _is_traced(dt):
        require_above("dt", float(dt), or_equal=True)
    has_carry = isinstance(q, tuple) and len(q) == 2 and jnp.ndim(q[0]) == len(inner.shape)
    state = (inner.as_state(q[0]), q[1]) if has_carry else (inner.as_state(q), initial_carry(solver))
    count, span = _in_intervals("steps", steps, interval, 0), interval * dt
    block = _block_of(solver, state, t, span)
    if observe is None and every is None:
        state = block(state, count, 0)
        return state if has_carry else state[0]

    require(not _is_traced([steps, every]), "steps and every set the number of observations. Make them static.")
    stride = 1 if every is None else _in_intervals("every", every, interval, 1)

    def observed(state: CorrectedState, first: jax.Array) -> tuple[CorrectedState, PyTree[jax.Array]]:
        state = block(state, stride, first)
        return state, state[0] if observe is None else observe(state[0], t + (first + stride) * span)

    blocks, rest = divmod(count, stride)
    state, observations = jax.lax.scan(observed, state, stride * jnp.arange(blocks))
    if rest:
        state = block(state, rest, count - rest)
    return state if has_carry else state[0], observations
