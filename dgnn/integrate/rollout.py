"""Fixed steps as a pure function, for training and optimisation."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from dgnn.integrate.stepping import (
    AnySolver,
    AnyState,
    CorrectedState,
    State,
    advance,
    correction_interval,
    is_pair,
    state_and_carry,
    uncorrected,
)
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.support.errors import require, require_above, require_count

Observe: TypeAlias = Callable[[State, Scalar], PyTree[jax.Array]]
Block: TypeAlias = Callable[[CorrectedState, int, Scalar], CorrectedState]
"""block(state, steps, the number of its first step)"""


def _is_traced(tree: PyTree[object]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _is_memory(memory: object) -> bool:
    """Whether it is a whole `Memory`, and not a carry alone."""
    if memory is None:
        return False
    from dgnn.correction import Memory  # Flax is slow to import

    return isinstance(memory, Memory)


def _step_of(solver: AnySolver, dt: Scalar) -> Callable[[CorrectedState, Scalar], CorrectedState]:
    """One differentiable step, as step(state, t)."""
    if isinstance(solver, Solver):
        return lambda state, t: state._replace(q=solver.step(state.q, t, dt))
    from dgnn.correction import Memory

    def step(state: CorrectedState, t: Scalar) -> CorrectedState:
        is_whole = _is_memory(state.memory)
        q, memory = solver.step_with(state.q, state.memory if is_whole else Memory(state.memory), t, dt)
        return CorrectedState(q, memory if is_whole else memory.carry)

    return step


def _fused_block(solver: AnySolver, t: Scalar, dt: Scalar) -> Block:
    return lambda state, steps, first: CorrectedState(*advance(solver, *state, t, dt, steps, first)[:2])


def _stepwise_block(solver: AnySolver, t: Scalar, dt: Scalar, remat: bool, cut_gradients: bool) -> Block:
    step = _step_of(solver, dt)
    step = jax.checkpoint(step, prevent_cse=False) if remat else step

    def block(state: CorrectedState, steps: int, first: Scalar) -> CorrectedState:
        def body(index: Scalar, state: CorrectedState) -> CorrectedState:
            state = state._replace(q=jax.lax.stop_gradient(state.q)) if cut_gradients else state
            return step(state, t + (first + index) * dt)

        return body(0, state) if isinstance(steps, int) and steps == 1 else jax.lax.fori_loop(0, steps, body, state)

    return block


def _may_fuse(solver: AnySolver, state: CorrectedState, t: Scalar, dt: Scalar) -> bool:
    """A correction's fused kernel has no adjoint. Where nothing is traced, no gradient can be asked for."""
    if isinstance(solver, Solver):
        return True
    inputs = [state, t, dt, solver.weights, solver.context, solver.solver.problem.parameters]
    return not (_is_memory(state.memory) or _is_traced(inputs))


def observed_blocks(
    block: Block, state: CorrectedState, steps: int, stride: int, observe: Observe
) -> tuple[CorrectedState, PyTree[jax.Array]]:
    """The state after `steps` steps, and `observe(q, steps done)` after every `stride` of them."""

    def observed(state: CorrectedState, first: jax.Array) -> tuple[CorrectedState, PyTree[jax.Array]]:
        state = block(state, stride, first)
        return state, observe(state.q, first + stride)

    blocks, rest = divmod(steps, stride)
    state, observations = jax.lax.scan(observed, state, stride * jnp.arange(blocks))
    return block(state, rest, steps - rest) if rest else state, observations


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
    remat: bool = False,
    cut_gradients: bool = False,
) -> PyTree[jax.Array]:
    """Takes `steps` steps of `dt`. It is pure JAX, so it works under `jax.jit`, `jax.vmap` and `jax.grad`.

    It neither chooses nor checks the step, and a state that diverges becomes NaN. For a long run, use `solve`.

    Args:
        solver: an uncorrected or a corrected solver.
        q: the first state. For a recurrent network it may be the pair `(q, carry)`, and the last state is then such
            a pair too. Otherwise the carry starts afresh. Training gives a whole `Memory` in the carry's place.
        dt: one solver step, for a corrected solver too.
        steps: the number of solver steps. For a corrected solver it is a multiple of the correction interval.
        t: the time of `q`.
        every: the solver steps from one observation to the next. By default it is one, or the correction interval.
        observe: `observe(q, t)` gives any arrays. By default it gives the state.
        remat: saves memory in a gradient, by computing each step again in the backward pass.
        cut_gradients: lets no gradient flow through the state from one step to the one before.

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
    has_carry = is_pair(solver, q)
    first, memory = q if has_carry and _is_memory(q[1]) else state_and_carry(solver, q)
    state = CorrectedState(inner.as_state(first), memory)
    if hasattr(solver, "check_state"):
        solver.check_state(first)
    count, span = _in_intervals("steps", steps, interval, 0), interval * dt
    is_fused = _may_fuse(solver, state, t, span) and not (remat or cut_gradients)
    block = _fused_block(solver, t, span) if is_fused else _stepwise_block(solver, t, span, remat, cut_gradients)
    if observe is None and every is None:
        state = block(state, count, 0)
        return state if has_carry else state.q

    require(not _is_traced([steps, every]), "steps and every set the number of observations. Make them static.")
    stride = 1 if every is None else _in_intervals("every", every, interval, 1)
    state, observations = observed_blocks(
        block, state, count, stride, lambda q, done: q if observe is None else observe(q, t + done * span)
    )
    return state if has_carry else state.q, observations
