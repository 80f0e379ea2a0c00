"""Recorded values are from Trixi.jl's test suite (commit 37ff4ac) and from a separate implementation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SQUARE, gas_solver, relative, rough_state, totals
from hypothesis import given
from hypothesis import strategies as st

from dgnn import Basis, Burgers, DgnnError, Mesh, NavierStokes, Problem, Scheme, Solver, problems, project, trajectory
from dgnn.mesh import Geometry, warp
from dgnn.solver import Schedule

WEAK_FORM = Scheme("lobatto", "central", "llf")


def trixi_l2(solver, t_end, steps):
    q = np.asarray(solver.advance(solver.initial_state(), 0.0, t_end / steps, steps))
    fine = Geometry(solver.mesh, Basis(2 * solver.basis.degree))
    error = project(q, solver.basis, fine.basis, solver.mesh.dim) - solver.problem.exact(fine.x, t_end)
    return np.sqrt((error**2 * fine.weights).reshape(len(q), -1).sum(axis=1) / fine.weights.sum())


def trixi_llf(gas, left, right, normal):
    """Trixi's wave speed is max |un| + max c."""
    sound = jnp.maximum(gas.sound_speed(left), gas.sound_speed(right))
    flow = jnp.maximum(*(jnp.abs(sum(n * u for n, u in zip(normal, s.velocity))) for s in (left, right)))
    parts = zip(gas.flux(left, normal), gas.flux(right, normal), gas.conserved(left), gas.conserved(right))
    return [(f + g - (flow + sound) * (b - a)) / 2 for f, g, a, b in parts]


def test_trixi_burgers():
    def exact(x, t):
        return 2 + np.sin(2 * np.pi * (x - t))

    def source(q, x, t):
        phase = 2 * np.pi * (x[0] - t)
        return [2 * np.pi * jnp.cos(phase) * (1 + jnp.sin(phase))]

    problem = Problem(equation=Burgers(viscosity=0.0), initial=lambda x: exact(x, 0), source=source, exact=exact)
    assert trixi_l2(Solver(problem, Mesh([16], [[0, 1]]), 3, WEAK_FORM), 2, 10000) == pytest.approx(
        [2.967470209082194e-5], rel=1e-4
    )


def test_trixi_manufactured_euler():
    solver = Solver(problems.manufactured(), Mesh([16, 16], [[0, 2]] * 2), 3, Scheme("lobatto", "central", trixi_llf))
    recorded = [9.321181253186009e-7, 1.4181210743438511e-6, 1.4181210743487851e-6, 4.824553091276693e-6]
    assert trixi_l2(solver, 2, 4000) == pytest.approx(recorded, rel=1e-3)


def test_trixi_vortex():
    solver = Solver(problems.euler2d(), Mesh([16, 16], [[-10, 10]] * 2), 3, Scheme("lobatto", "central", trixi_llf))
    recorded = [1.3492249515826863e-4, 6.615696236378061e-3, 6.782108219800376e-3, 1.6393831451740604e-2]
    assert trixi_l2(solver, 20, 4000) == pytest.approx(recorded, rel=1e-4)


@pytest.mark.parametrize("backend", ["xla", "native"])
def test_full_scheme_known_answer(backend):
    solver = Solver(Problem(equation=NavierStokes()), Mesh([4, 4], SQUARE), 3, backend=backend)
    x, y = solver.geometry.x
    velocity = [np.sin(x) * np.cos(y) + 0.3, -np.cos(x) * np.sin(y) + 0.2 * np.sin(2 * x)]
    q = np.stack(solver.equation.state(1 + 0.1 * np.sin(x + 2 * y), velocity, 100 / 1.4 + np.cos(x - y)))
    change = np.asarray(solver.advance(q, 0.0, 0.002, 50)) - q
    recorded = [0.0104692797805, 0.0542828666308, 0.0482275262168, 1.631462932161]
    assert np.sqrt(totals(solver, change**2)) / (2 * np.pi) == pytest.approx(recorded, rel=1e-9)


@pytest.mark.parametrize("backend", ["xla", "native"])
def test_curved_elements_conserve_and_keep_a_uniform_flow(backend):
    solver = Solver(problems.taylor_green(), Mesh([5, 3], SQUARE, warp), 3, backend=backend)
    run, q = jax.jit(lambda q: solver.advance(q, 0.0, 2e-3, 20)), rough_state(solver)
    assert totals(solver, run(q)) == pytest.approx(totals(solver, q), abs=1e-11)
    assert relative(run(q), q) > 1e-3
    uniform = np.broadcast_to(q[:, :1, :1, :1], q.shape)
    assert relative(run(uniform), uniform) < 1e-13


def test_periodic_burgers_conserves():
    solver = Solver(problems.burgers1d(boundary="periodic"), Mesh([5], [[-1, 1]]), 4)
    q = np.random.default_rng(0).uniform(-1, 1, solver.shape)
    assert totals(solver, solver.advance(q, 0.0, 1e-3, 50)) == pytest.approx(totals(solver, q), abs=1e-14)


def test_a_flow_constant_in_z_is_the_2d_flow():
    flat, deep = gas_solver((4, 3), 3, "roe"), gas_solver((4, 3, 2), 3, "roe")
    deep = deep.with_parameters(list(flat.equation.parameters.values()))

    def extrude(q):
        return np.insert(np.repeat(np.repeat(np.asarray(q), 2, axis=1)[..., None], 4, axis=-1), 3, 0, axis=0)

    q = rough_state(flat)
    assert relative(deep.advance(extrude(q), 0.0, 1e-3, 5), extrude(flat.advance(q, 0.0, 1e-3, 5))) < 1e-13


def test_time_stepping_is_third_order_with_moving_ends():
    solver = Solver(problems.burgers1d(), Mesh([6], [[-1, 1]]), 2)
    run = jax.jit(lambda steps: solver.advance(solver.initial_state(), 0.0, 0.4 / steps, steps))
    assert np.log2(relative(run(100), run(3200)) / relative(run(200), run(3200))) == pytest.approx(3, abs=0.2)
    states = trajectory(solver.step, jnp.asarray(solver.initial_state()), 0.004, 100)
    assert relative(states[-1], run(100)) < 1e-13


@given(st.integers(1, 500), st.integers(1, 40), st.sampled_from([0.1, 0.002, 0.003, 1 / 240]), st.floats(0, 9))
def test_rounding_noise_costs_no_step(steps, every, dt, start):
    schedule = Schedule(start, start + steps * dt, dt, every * dt)
    parts = [schedule.steps(index) for index in range(1, schedule.snapshots)]
    assert sum(count for count, _ in parts) == steps
    assert not any(short for _, short in parts)


def test_a_wrong_shape_says_what_was_expected():
    with pytest.raises(DgnnError, match=r"\(4, 16, 4, 4\)"):
        gas_solver().step(np.ones((4, 16, 3, 3)), 0.0, 1e-3)
