"""Gradients through `rollout`: checkpoints, lists of steps, and closed loops."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gas_solver, relative, rough_state
from hypothesis import given
from hypothesis import strategies as st

from dgnn import DgnnError, Mesh, Solver, StepSizes, Wall, problems, rollout, solve
from dgnn.solver.checkpointing import in_segments, kept_bytes, schedule

DT = 2e-3


def cavity(**options):
    problem = problems.flow(mach=0.3, viscosity=0.01, boundaries={"y_max": Wall((1.0, 0.0)), "default": Wall()})
    return Solver(problem, Mesh([4, 4], [[0, 1], [0, 1]]), 2, **options)


@given(st.integers(2, 10**7), st.integers(1, 50))
def test_a_schedule_keeps_to_any_budget_above_the_logarithm_of_the_steps(count, unit):
    budget = 4 * math.log2(count) + 2 * unit
    assert kept_bytes(schedule(count, unit, 1, budget), count, unit, 1) <= budget


@pytest.mark.parametrize("spans", [[4], [9, 2], [23, 1]])
def test_segments_take_each_step_once_and_in_order(spans):
    def stretch(carry, first, count):
        return jax.lax.scan(lambda own, index: (jnp.sin(own + index), own), carry, first + jnp.arange(count))

    def run(spans):
        return jax.jit(lambda start: jax.jacrev(lambda own: in_segments(stretch, own, 5, 23, spans))(start))(0.3)

    assert all(map(np.allclose, run(spans), run([])))


@pytest.mark.parametrize("every", [None, 7])
def test_a_gradient_keeps_to_its_memory_and_is_the_same(every):
    solver = gas_solver((4, 4))
    q = rough_state(solver)

    def compiled(memory):
        def cost(q, viscosity):
            changed = solver.with_parameters({"viscosity": viscosity})
            options = {"every": every, "observe": lambda q, t: t * (q[1] ** 2).sum()} if every else {}
            found = rollout(changed, q, dt=DT, steps=500, memory=memory, **options)
            return sum((each**2).sum() for each in jax.tree.leaves(found))

        return jax.jit(jax.grad(cost, (0, 1))).lower(q, 0.01).compile()

    whole, bounded = compiled(math.inf), compiled(150 * q.nbytes)
    assert whole.memory_analysis().temp_size_in_bytes > 1000 * q.nbytes
    assert bounded.memory_analysis().temp_size_in_bytes < 200 * q.nbytes
    assert max(map(relative, bounded(q, 0.01), whole(q, 0.01))) < 1e-11


def test_too_little_memory_is_an_error_that_names_enough():
    solver = gas_solver((4, 4))

    def trace(memory):
        slope = jax.grad(lambda q: rollout(solver, q, dt=DT, steps=500, memory=memory).sum())
        return jax.eval_shape(slope, rough_state(solver))

    with pytest.raises(DgnnError, match="counts bytes") as error:
        trace(2)
    assert trace(float(str(error.value).split("at least ")[1].split(",")[0])).shape == solver.shape
    with pytest.raises(DgnnError, match="positive number of bytes"):
        trace("2GB")


def test_a_rollout_repeats_the_steps_that_a_run_chose():
    solver, taken = cavity(), StepSizes()
    run = solve(solver, t_end=0.5, save_every=0.13, callbacks=[taken])
    assert len(set(taken.dt)) > 1 and taken.dt.sum() == pytest.approx(0.5, rel=1e-12)
    last, times = rollout(solver, run.q[0], dt=taken.dt, observe=lambda q, t: t)
    assert relative(last, run.q[-1]) < 1e-11 and np.allclose(times, np.cumsum(taken.dt))


def test_a_closed_loop_equals_one_by_hand_and_has_its_gradient():
    solver = cavity(backend="native")
    start = solver.initial_state()

    def lid(gain, q, t):
        return {"y_max": Wall((gain * solver.probe(q, [0.5, 0.8])[1] + t, 0.0))}

    def drags(gain):
        def observe(q, t, controlled=solver):
            return controlled.forces(q)["y_max"][0]

        return rollout(solver, start, dt=DT, steps=9, every=3, control=lambda q, t: lid(gain, q, t), observe=observe)[1]

    @jax.jit
    def by_hand(q, t):
        controlled = solver.with_boundaries(lid(0.7, q, t))
        q = controlled.advance(q, t, DT, 3)
        return q, controlled.forces(q)["y_max"][0]

    q, expected, drags = start, [], jax.jit(drags)
    for block in range(3):
        q, drag = by_hand(q, 3 * block * DT)
        expected.append(drag)
    assert relative(drags(0.7), np.array(expected)) < 1e-11
    slope = jax.jit(jax.grad(lambda gain: drags(gain).sum()))(0.7)
    assert slope == pytest.approx(float((drags(0.7001) - drags(0.6999)).sum()) / 2e-4, rel=1e-6)


def test_slips_are_named():
    solver = cavity(backend="xla")
    for message, options in {
        "lists no steps": {"dt": StepSizes().dt},
        r"observe\(q, t\)": {"dt": DT, "steps": 1, "observe": lambda q: q},
        r"was given Wall\(velocity=\(\(0.0,\), 0.0\)": {
            "dt": DT,
            "steps": 1,
            "control": lambda q, t: {"y_max": Wall((jnp.ones(1), 0.0))},
        },
    }.items():
        with pytest.raises(DgnnError, match=message):
            rollout(solver, solver.initial_state(), **options)
    with pytest.raises(DgnnError, match=r"advance\(viscosity=\)"):
        solver.with_parameters({"viscosity": np.ones(solver.shape[1:])})
