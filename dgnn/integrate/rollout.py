"""Fixed steps as a pure function, for training and optimisation."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from dgnn.integrate.kept import scan_within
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
from dgnn.solver.boundaries import Conditions
from dgnn.solver.checkpointing import Budget, bytes_of
from dgnn.support.arrays import namespace
from dgnn.support.errors import DgnnError, require, require_above, require_count

Observe: TypeAlias = Callable[..., PyTree[jax.Array]]
"""observe(q, t), or observe(q, t, solver)"""
Control: TypeAlias = Callable[[State, Scalar], Conditions]

STATES_PER_STEP = {"native": 24, "xla": 400}
"""Roughly the most that reverse mode keeps of a solver step, with its share of a network, on each back end."""
SHARE_OF_BLOCK = 0.25
"""Of the memory, for the steps between two observations."""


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


@dataclass(frozen=True)
class _Clock:
    """The times of the steps. A step here is a corrected one, which spans its correction interval."""

    start: Scalar
    spans: Scalar
    """The length of all steps, or of each."""

    @property
    def is_even(self) -> bool:
        return jnp.ndim(self.spans) == 0

    @cached_property
    def elapsed(self) -> Float[jax.Array, " step+1"]:
        return jnp.cumsum(jnp.concatenate([jnp.zeros(1), jnp.asarray(self.spans)]))

    def span(self, index: Scalar) -> Scalar:
        return self.spans if self.is_even else jnp.asarray(self.spans)[index]

    def time(self, done: Scalar) -> Scalar:
        return self.start + (done * self.spans if self.is_even else self.elapsed[done])


@dataclass(frozen=True)
class _Blocks:
    """Takes blocks of steps: in one native call if it may, and else one by one."""

    clock: _Clock
    budget: Budget | None
    """None where nothing is traced, so that no gradient can be asked for."""
    remat: bool
    cut_gradients: bool

    def __call__(self, solver: AnySolver, state: CorrectedState, steps: int, first: Scalar) -> CorrectedState:
        clock = self.clock
        if clock.is_even and not (self.remat or self.cut_gradients):
            if isinstance(solver, Solver):
                return state._replace(
                    q=solver.advance(state.q, clock.start, clock.spans, steps, first, memory=self.budget)
                )
            if self.budget is None and not _is_memory(state.memory):  # a correction's fused kernel has no adjoint
                return CorrectedState(*advance(solver, *state, clock.start, clock.spans, steps, first)[:2])
        return self._one_by_one(solver, state, steps, first)

    def _one_by_one(self, solver: AnySolver, state: CorrectedState, steps: int, first: Scalar) -> CorrectedState:
        def step(state: CorrectedState, number: Scalar) -> CorrectedState:
            return _step_of(solver, self.clock.span(number))(state, self.clock.time(number))

        kept_step = jax.checkpoint(step, prevent_cse=False) if self.remat else step

        def body(state: CorrectedState, index: Scalar) -> tuple[CorrectedState, None]:
            state = state._replace(q=jax.lax.stop_gradient(state.q)) if self.cut_gradients else state
            return kept_step(state, first + index), None

        if _is_traced(steps):
            return jax.lax.fori_loop(0, steps, lambda index, state: body(state, index)[0], state)
        if steps == 1:
            return body(state, 0)[0]
        return scan_within(self.budget, _bytes_per_step(solver, state), body, state, steps)[0]


def _bytes_per_step(solver: AnySolver, state: CorrectedState) -> float:
    """A rough bound on what reverse mode keeps of one step."""
    return STATES_PER_STEP[uncorrected(solver).backend] * correction_interval(solver) * bytes_of(state.q)


def _may_be_differentiated(solver: AnySolver, *others: PyTree[object]) -> bool:
    inner = uncorrected(solver)
    own = [] if isinstance(solver, Solver) else [solver.weights, solver.context]
    return _is_traced([inner.problem.parameters, inner.moved_nodes, own, others])


def _clock(t: Scalar, dt: Scalar, steps: int | None, interval: int) -> tuple[_Clock, int]:
    """And the number of corrected steps."""
    require(jnp.ndim(t) == 0 and np.ndim(dt) < 2, "t is one number, and dt one or a list of them. Batch with jax.vmap.")
    if np.ndim(dt) == 0:
        if steps is None:
            raise DgnnError("Give rollout the number of steps, or a list with the dt of each.")
        if not _is_traced(dt):
            require_above("dt", float(dt), or_equal=True)
        return _Clock(t, interval * dt), _in_intervals("steps", steps, interval, 0)
    lengths = namespace(*jax.tree.leaves(dt)).asarray(dt, float)
    require(len(lengths), "dt lists no steps. A StepSizes has them once solve has run with it among its callbacks.")
    require(steps in (None, len(lengths)), f"dt lists {len(lengths)} steps, and steps={steps}. Leave steps out.")
    count = _in_intervals("steps", len(lengths), interval, 0)
    by_interval = lengths.reshape(count, interval)
    if not _is_traced(lengths):
        require((np.isfinite(lengths) & (lengths >= 0)).all(), "dt lists a step that is negative or not finite.")
        require(
            np.allclose(by_interval, by_interval[:, :1], rtol=1e-9, atol=0),
            f"This correction acts on {interval} equal steps at a time. Repeat each entry of dt {interval} times.",
        )
    clock = _Clock(t, by_interval.sum(axis=1))
    clock.elapsed  # noqa: B018 (it must be made outside the loops that read it)
    return clock, count


def _takes_solver(observe: Observe, solver: AnySolver) -> bool:
    """Whether it has a third argument that must be given, or whose default is the solver that is being run."""
    try:
        arguments = list(inspect.signature(observe).parameters.values())
    except ValueError:  # it has no signature
        return False
    if any(each.kind == each.VAR_POSITIONAL for each in arguments[:3]):
        return False
    arguments = [each for each in arguments if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    require(len(arguments) > 1, "observe is given the state and the time. Write it as observe(q, t).")
    return any(third.default is third.empty or third.default is solver for third in arguments[2:3])


def _controlled(solver: AnySolver, control: Control | None, q: State, t: Scalar) -> AnySolver:
    if control is None:
        return solver
    conditions = control(q, t)
    require(
        isinstance(conditions, Mapping),
        f"control(q, t) gave a {type(conditions).__name__}. Make it give conditions by name, as with_boundaries takes.",
    )
    return solver.with_boundaries(conditions)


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
    steps: int | None = None,
    t: Scalar = 0.0,
    every: int | None = None,
    observe: Observe | None = None,
    control: Control | None = None,
    memory: float | None = None,
    remat: bool = False,
    cut_gradients: bool = False,
) -> PyTree[jax.Array]:
    """Takes `steps` steps of `dt`. It is pure JAX, so it works under `jax.jit`, `jax.vmap` and `jax.grad`.

    It neither chooses nor checks the step, and a state that diverges becomes NaN. For a long run, use `solve`.

    Args:
        solver: an uncorrected or a corrected solver.
        q: the first state. For a recurrent network it may be the pair `(q, carry)`, and the last state is then such
            a pair too. Otherwise the carry starts afresh. Training gives a whole `Memory` in the carry's place.
        dt: one solver step, for a corrected solver too. Or a list with the length of each, as `StepSizes` notes them.
        steps: the number of solver steps. For a corrected solver it is a multiple of the correction interval.
        t: the time of `q`.
        every: the solver steps from one observation to the next. By default it is one, or the correction interval.
        observe: `observe(q, t)` gives any arrays. By default it gives the state. A third argument with no default
            gets the solver as `control` has set it.
        control: `control(q, t)` gives conditions by name, as `with_boundaries` takes them. It is called at the start
            and after each observation, and they hold until its next call.
        memory: the bytes that reverse mode may keep. It takes steps again where they would need more.
        remat: computes each step again in the backward pass, however little memory they need.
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
    interval, has_carry = correction_interval(solver), is_pair(solver, q)
    clock, count = _clock(t, dt, steps, interval)
    first, remembered = q if has_carry and _is_memory(q[1]) else state_and_carry(solver, q)
    state = CorrectedState(uncorrected(solver).as_state(first), remembered)
    if hasattr(solver, "check_state"):
        solver.check_state(first)
    budget: Budget | None = Budget(memory)
    if control is None and not _may_be_differentiated(solver, state, t, dt):
        budget = None
    is_observed = observe is not None or every is not None
    if not is_observed and control is None:
        state = _Blocks(clock, budget, remat, cut_gradients)(solver, state, count, 0)
        return state if has_carry else state.q

    require(not _is_traced([steps, every]), "steps and every set the number of observations. Make them static.")
    stride = 1 if every is None else _in_intervals("every", every, interval, 1)
    block = _Blocks(clock, budget and budget.part(SHARE_OF_BLOCK), remat, cut_gradients)

    def observed(state: CorrectedState, index: Scalar) -> tuple[CorrectedState, PyTree[jax.Array]]:
        now = _controlled(solver, control, state.q, clock.time(index * stride))
        state = block(now, state, stride, index * stride)
        if observe is None:
            return state, state.q if is_observed else None
        return state, observe(state.q, clock.time((index + 1) * stride), *[now] * _takes_solver(observe, solver))

    (blocks, rest), estimate = divmod(count, stride), stride * _bytes_per_step(solver, state)
    state, observations = scan_within(budget and budget.part(1 - SHARE_OF_BLOCK), estimate, observed, state, blocks)
    if rest:
        state = block(_controlled(solver, control, state.q, clock.time(count - rest)), state, rest, count - rest)
    last = state if has_carry else state.q
    return (last, observations) if is_observed else last
