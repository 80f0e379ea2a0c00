"""Boundaries, fluxes and closures against what they stand for."""

import jax
import numpy as np
import pytest
from helpers import read, totals
from hypothesis import given
from hypothesis import strategies as st
from meshes import jumbled, wavy

from dgnn import Euler, FarField, Formula, Inflow, Mesh, Outflow, Scheme, Slip, Solver, problems
from dgnn.mesh import UnstructuredMesh
from dgnn.physics.gas_fluxes import roe
from dgnn.solver.gauge import GaugedSolver

ROE = Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="ck45")


def turned(box, turn):
    return UnstructuredMesh(
        np.tensordot(turn, box.points(np.array([-1.0, 1.0])), 1), box.face_table(), np.arange(1, box.size + 1)
    )


@pytest.mark.parametrize("dim, backend", [(2, "native"), (3, "xla")])
def test_slip_walls_at_a_slant_give_a_part_of_the_periodic_taylor_green_flow(dim, backend):
    def vortex(x):
        depth = np.cos(x[2]) if dim == 3 else 1
        velocity = [np.sin(x[0]) * np.cos(x[1]) * depth, -np.cos(x[0]) * np.sin(x[1]) * depth, 0 * x[0]]
        return np.stack(Euler(dim=dim).state(1 + 0 * x[0], velocity[:dim], 8 + np.cos(2 * x[:2]).sum(axis=0) / 4))

    count, turn = {2: 4, 3: 2}[dim], np.linalg.qr(np.random.default_rng(0).standard_normal((dim, dim)))[0]
    turn[:, 0] *= np.linalg.det(turn)
    periodic = Mesh([2 * count] * dim, [[0, 2 * np.pi]] * dim)
    whole = Solver(problems.flow(dim=dim, viscosity=0.1), periodic, 4, ROE, backend="xla")
    walled = problems.flow(dim=dim, viscosity=0.1, boundaries={"default": Slip()})
    part = Solver(walled, turned(Mesh([count] * dim, [[0, np.pi]] * dim), turn), 4, ROE, backend=backend)

    def cut(q):
        q = np.asarray(q).reshape(dim + 2, *periodic.elements, -1)[:, *[slice(count)] * dim].reshape(part.shape)
        return np.concatenate([q[:1], np.tensordot(turn, q[1:-1], 1), q[-1:]])

    q = vortex(whole.geometry.x)
    expected, found = cut(whole.advance(q, 0.0, 5e-3, 40)), part.advance(cut(q), 0.0, 5e-3, 40)
    assert np.abs(found - expected)[1:-1].max() < {2: 3e-5, 3: 1e-3}[dim]


STREAM = (1.0, (1.0, 0.0), 10.0)
ENDS = {
    "slip": (FarField(*STREAM), FarField(*STREAM)),
    "inflow": (Inflow(*STREAM), FarField(*STREAM)),
    "outflow": (FarField(*STREAM), Outflow(10.0)),
}


@pytest.mark.parametrize("kind", ENDS)
def test_no_disturbance_grows_where_diffusion_rules_an_element(kind):
    conditions = dict(zip(("x_min", "x_max"), ENDS[kind]), default=Slip())
    problem = problems.flow(pressure=10.0, viscosity=1.0, boundaries=conditions)
    solver = Solver(problem, Mesh([2, 1], [[0, 1], [0, 0.5]]), 5, ROE, backend="xla")
    q = solver.initial_state()
    jacobian = np.asarray(jax.jit(jax.jacfwd(solver.rhs))(q)).reshape(q.size, -1)
    assert np.linalg.eigvals(jacobian).real.max() < 0


def test_a_shear_flow_leaves_a_slanted_outflow_undisturbed():
    """Its stress on the outflow is not zero, though its gradient along the normal is."""
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    speed = "(1 + 0.5*(0.8*y - 0.6*x))"
    velocity = (Formula(f"0.8*{speed}"), Formula(f"0.6*{speed}"))
    conditions = {
        "x_min": Inflow(1.0, velocity, 10.0),
        "x_max": Outflow(10.0),
        "default": FarField(1.0, velocity, 10.0),
    }
    mesh = turned(Mesh([2, 2], [[0, 1], [0, 1]]), turn)
    solver = Solver(problems.flow(viscosity=0.1, boundaries=conditions), mesh, 3, ROE, backend="xla")
    x = list(solver.geometry.x)
    rates = np.asarray(
        jax.jit(solver.rhs)(np.stack(solver.equation.state(1 + 0 * x[0], [u(x, 0) for u in velocity], 10)))
    )
    assert np.abs(rates[:-1]).max() < 1e-10 and rates[-1] == pytest.approx(0.1 * 0.5**2)  # the heat of friction


@pytest.mark.parametrize("flux", ["llf", "pirozzoli", "hllc"])
def test_a_far_field_lets_other_gas_out_under_every_flux(flux):
    conditions = {"x_min": FarField(0.5, (1.0, 0.0), 10.0), "x_max": FarField(*STREAM)}
    problem = problems.flow(density=0.5, pressure=10.0, boundaries=conditions)
    solver = Solver(problem, Mesh([2, 1], [[0, 1], [0, 1]]), 2, Scheme(surface_flux=flux), backend="xla")
    assert np.abs(jax.jit(solver.rhs)(solver.initial_state())).max() < 1e-11


@pytest.mark.parametrize(
    "sign, backend, precision", [("<", "native", "float64"), ("<=", "xla", "float64"), ("<", "native", "float32")]
)
def test_formulas_that_jump_on_edges_give_their_exact_totals(sign, backend, precision):
    """A supersonic jet brings its mass flux in, and a force acts on a part of the gas."""
    inside = f"(abs(y-0.5) {sign} 0.125)"
    jet = Inflow(Formula(f"1 + 4*{inside}"), (Formula(f"30 + 10*{inside}"), 0.0), 1.0)
    conditions = {"x_min": jet, "x_max": Outflow(1.0)}
    problem = problems.flow(velocity=[30, 0], pressure=1.0, body_force=[0, f"100*{inside}"], boundaries=conditions)
    solver = Solver(problem, Mesh([4, 8], [[0, 1], [0, 1]]), 3, ROE, backend=backend, precision=precision)
    q, dt = solver.initial_state(), 5e-5
    gained = totals(solver, np.asarray(solver.step(q, 0.0, dt), float) - q) / dt
    assert gained[[0, 2]] == pytest.approx([0.25 * (5 * 40 - 30), 0.25 * 100], rel=1e-3)


def test_roes_flux_opens_an_expansion_shock_into_a_fan(dgnn):
    jump = ["initial.density=where(x<0.5,2.6666666667,1)", "initial.pressure=where(x<0.5,4.5,1)"]
    jump += ["initial.velocity=['where(x<0.5,0.8874119675,2.3664319132)']"]
    jump += ["+boundaries.default.velocity=${initial.velocity}", "scheme.surface_flux=roe"]
    dgnn("simulate", "equation=sod", "order=3", "mesh.elements=[32]", "t_end=0.1", *jump, "out=run.h5")
    # At the jump's place the fan is sonic.
    sound = np.sqrt(1.4 * 4.5 / 2.6666666667)
    sonic = 2.6666666667 * ((sound + 0.2 * 0.8874119675) / (1.2 * sound)) ** 5
    density = read("run.h5")[-1, 0]
    assert [density[15, -1], density[16, 0]] == pytest.approx([sonic, sonic], abs=0.1)


@given(st.lists(st.floats(-1, 1), min_size=6, max_size=6))
def test_the_entropy_fix_leaves_subsonic_flow_alone(numbers):
    """Roe's own flux is odd in the jump, about the central one. The fix is not, as it acts in expansions only."""
    gas, normal = Euler(), [1.0, 0.0]
    left, right = (
        gas.primitives(gas.state(1 + 0.2 * a, [0.3 * b, 0.1], 1 + 0.2 * c)) for a, b, c in (numbers[:3], numbers[3:])
    )
    both_ways = np.add(roe(gas, left, right, normal), roe(gas, right, left, normal))
    assert both_ways == pytest.approx(np.add(gas.flux(left, normal), gas.flux(right, normal)), abs=1e-13)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_vremans_gradient_is_finite_at_rest_in_float32(backend):
    problem, scheme = problems.flow(velocity=[0, 0], viscosity=0.01), Scheme(closure="vreman")
    solver = Solver(problem, Mesh([2, 2], [[0, 1], [0, 1]]), 1, scheme, backend=backend, precision="float32")
    gradient = jax.jit(jax.grad(lambda q: solver.step(q, 0.0, 1e-3)[1].sum()))(solver.initial_state())
    assert np.asarray(gradient)[1] == pytest.approx(1, abs=1e-5)  # momentum is conserved


def test_a_gas_at_rest_in_float32_stays_so_between_slanted_boundaries():
    conditions = {"x_min": FarField(1.0, (0.0, 0.0), 1785.7), "default": Slip()}
    problem = problems.flow(velocity=[0, 0], pressure=1785.7, boundaries=conditions)
    solver = Solver(problem, jumbled((4, 4), order=2, bend=wavy)[1], 3, ROE, precision="float32")
    start = problem.initial(solver.geometry.x)
    start[-1] += 1e-3 * np.exp(-(solver.geometry.x[0] ** 2))  # a faint sound
    q = GaugedSolver(solver, 1785.7).advance(start, 0.0, 2e-4, 10_000)
    assert np.abs(q[1:3]).max() < 1e-6
