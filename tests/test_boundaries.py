"""Unstructured meshes and boundary conditions. Recorded values are from Trixi.jl's test suite (commit 37ff4ac)."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import relative, rough_state, totals
from meshes import box_cells, jumbled, node_map, wavy
from test_native import change_and_gradient
from test_solver import trixi_llf

from dgnn import Basis, Euler, Mesh, Scheme, Solver, problems, project
from dgnn.mesh import Geometry
from dgnn.mesh.assemble import assemble
from dgnn.physics.condition import Dirichlet, Periodic
from dgnn.physics.formula import Formula
from dgnn.physics.gas_conditions import FarField, Inflow, Outflow, Slip, Wall

ROE = Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5)
WEAK_FORM = Scheme("lobatto", "central", trixi_llf, "ck45")


def gas(dim=2, **boundaries):
    return problems.flow(dim=dim, viscosity=0.02, pressure=3.0, boundaries=boundaries)


def every_condition(dim):
    moving = (Formula("0.3*sin(x+t)"), *[0.0] * (dim - 1))
    conditions = {
        "x_min": Inflow(1.1, (0.4, *[0.1] * (dim - 1)), 3.0),
        "x_max": Outflow(2.9),
        "y_min": Wall(moving, 3.1),
        "y_max": FarField(0.9, (0.2,) * dim, Formula("3+0.1*x")) if dim == 3 else Wall(moving),
    }
    return conditions | ({"default": Slip()} if dim == 3 else {})


@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("elements, order", [((5, 7), 3), ((4, 3, 4), 2)])
def test_a_shuffled_and_turned_box_is_the_box(elements, order, backend):
    """In 3D its 48 elements take all 24 orientations, and their mirror images."""
    box, mesh = jumbled(elements)
    plain = Solver(gas(len(elements)), box, order, ROE, backend="xla")
    other = Solver(gas(len(elements), default=Periodic()), mesh, order, ROE, backend=backend)
    q, places = rough_state(plain), node_map(plain.geometry.x, other.geometry.x)

    def moved(field):
        return np.reshape(field, (len(q), -1))[:, places]

    assert relative(other.advance(moved(q), 0.0, 1e-3, 3) - moved(q), moved(plain.advance(q, 0.0, 1e-3, 3) - q)) < 1e-10


@pytest.mark.parametrize("elements, order", [((6, 5), 3), pytest.param((3, 2, 3), 2, marks=pytest.mark.slow)])
def test_the_kernel_and_its_adjoint_equal_xla_with_every_condition(elements, order, request):
    if len(elements) == 2:
        request.getfixturevalue("optimised")
    mesh, problem = jumbled(elements, order=2, bend=wavy)[1], gas(len(elements), **every_condition(len(elements)))
    native, xla = (Solver(problem, mesh, order, ROE, backend=backend) for backend in ("native", "xla"))
    q = rough_state(xla)
    for ours, theirs in zip(change_and_gradient(native, q), change_and_gradient(xla, q)):
        assert relative(ours, theirs) < 1e-10


def bent_at_one_end(x):
    return x + (wavy(x) - x) * np.clip(x[0] - 20, 0, 1)


def test_a_mesh_beyond_the_cache_steps_as_on_xla_and_threads_change_no_bit():
    mesh, problem = jumbled((61, 50), order=2, bend=bent_at_one_end)[1], gas(**every_condition(2))
    one, many = (Solver(problem, mesh, 3, ROE, threads=threads) for threads in (1, 0))
    q = rough_state(one)
    after = one.advance(q, 0.0, 1e-4, 5)
    assert np.array_equal(after, many.advance(q, 0.0, 1e-4, 5))
    assert relative(after - q, Solver(problem, mesh, 3, ROE, backend="xla").advance(q, 0.0, 1e-4, 5) - q) < 1e-10
    # The parallelograms keep one metric each, in place of one at each node.
    assert one.kernel.geometry_size < 0.9 * one.moving_kernel.geometry_size


@pytest.mark.parametrize("elements", [(3, 4), (2, 3, 2)])
@pytest.mark.parametrize("order", [2, 5])
def test_a_free_stream_stays_whatever_the_geometrys_order(elements, order):
    dim = len(elements)
    mesh = jumbled(elements, order=4, bend=wavy)[1]
    solver = Solver(gas(dim, default=FarField(1.0, (1.0, 0.0, 0.0)[:dim], 3.0)), mesh, order, ROE, backend="xla")
    assert np.abs(jax.jit(solver.rhs)(solver.initial_state())).max() < 1e-10


def test_the_filter_conserves_on_curved_elements_and_keeps_a_constant():
    mesh = jumbled((3, 4), order=5, bend=wavy)[1]
    high, low = (Geometry(mesh, Basis(order)) for order in (6, 2))
    q = np.stack([np.random.default_rng(0).standard_normal(high.weights.shape), np.ones(high.weights.shape)])
    filtered = high.filtered(q, low)
    assert (filtered * low.weights).sum(axis=(2, 3)) == pytest.approx((q * high.weights).sum(axis=(2, 3)), abs=1e-14)
    assert filtered[1] == pytest.approx(1, abs=1e-14)


def test_a_closed_cavity_keeps_its_mass_and_energy_and_its_walls_take_the_momentum():
    solver = Solver(gas(default=Wall(), y_max=Slip()), jumbled((4, 3), order=2, bend=wavy)[1], 3, ROE)
    q = rough_state(solver)
    assert totals(solver, solver.advance(q, 0.0, 1e-3, 50))[[0, 3]] == pytest.approx(
        totals(solver, q)[[0, 3]], abs=1e-12
    )
    forces = jax.jit(solver.forces)(q)
    assert set(forces) == {"x_min", "x_max", "y_min", "y_max"}
    assert sum(forces.values()) == pytest.approx(-totals(solver, jax.jit(solver.rhs)(q))[1:3], abs=1e-11)


def recorded_l2(solver, t_end, steps):
    q = np.asarray(solver.advance(solver.initial_state(), 0.0, t_end / steps, steps))
    fine, geometry = Basis(2 * solver.basis.degree), solver.geometry
    q, x, jacobian = (project(field, solver.basis, fine, 2) for field in (q, geometry.x, geometry.jacobian))
    exact = solver.problem.exact(x, t_end) if solver.problem.exact else solver.problem.initial(x)
    weights = jacobian * fine.tensor_weights(2)
    return np.sqrt(((q - exact) ** 2 * weights).sum(axis=(1, 2, 3)) / weights.sum())


def test_trixi_lid_driven_cavity():
    walls = {"y_max": Wall((1.0, 0.0)), "default": Wall()}
    problem = problems.flow(velocity=[0, 0], viscosity=0.001, prandtl=0.72, boundaries=walls)
    recorded = [1.5144571529699053e-4, 1.8766076072331623e-2, 7.065070765652574e-3, 2.08399005734258e-2]
    assert recorded_l2(Solver(problem, Mesh([4, 4], [[-1, 1]] * 2), 3, WEAK_FORM), 0.5, 500) == pytest.approx(
        recorded, rel=2e-4
    )


def test_trixi_waving_flag():
    mesh = Mesh([16, 16], [[-1, 1]] * 2, lambda x, bounds: np.stack([x[0], x[1] + np.sin(np.pi * x[0] / 2)]))
    recorded = [2.991891317562739e-5, 3.6063177168283174e-5, 2.7082941743640572e-5, 1.1414695350996946e-4]
    assert recorded_l2(Solver(problems.manufactured(), mesh, 3, WEAK_FORM), 2, 1000) == pytest.approx(
        recorded, rel=1e-2
    )


def test_trixi_dirichlet():
    density = "2 + 0.1*sin(pi*(x+y-t))"
    state = Dirichlet((*[Formula(density)] * 3, Formula(f"({density})^2")))
    problem = dataclasses.replace(problems.manufactured(), boundaries={"default": state})
    recorded = [2.259440511901724e-6, 2.3188881559075347e-6, 2.3188881559568146e-6, 6.332786324137878e-6]
    solver = Solver(problem, Mesh([16, 16], [[0, 2]] * 2), 3, WEAK_FORM)
    assert recorded_l2(solver, 2, 400) == pytest.approx(recorded, rel=3e-2)


@pytest.mark.parametrize("lower_temperature", [2.0, None])
def test_compressible_couette_flow(lower_temperature):
    walls = {"y_min": Wall(temperature=lower_temperature), "y_max": Wall((1.0, 0.0), 2.2)}
    problem = problems.flow(velocity=[0, 0], pressure=2.0, viscosity=0.2, boundaries=walls)
    solver = Solver(problem, Mesh([1, 2], [[0, 2], [0, 1]]), 5, ROE)
    q = solver.advance(solver.initial_state(), 0.0, 1e-3, 30_000)
    found, y, heating = solver.equation.primitives(tuple(q)), solver.geometry.x[1], 0.71 / (2 * 3.5)
    exact = 2.2 + heating * (1 - y**2) if lower_temperature is None else 2 + 0.2 * y + heating * y * (1 - y)
    assert relative(found.velocity[0], y) < 1e-6 and relative(found.temperature, exact) < 1e-6
    forces = jax.jit(solver.forces)(q)
    assert [forces["y_min"][0], forces["y_max"][0]] == pytest.approx([0.4, -0.4], rel=1e-5)


def test_design_order_between_curved_walls():
    """Taylor-Couette flow, whose exact speed is (4 / r - r) / 3 at any Mach number."""

    def error(count):
        def ring(x):
            return np.stack([x[0] * np.cos(x[1]), x[0] * np.sin(x[1])])

        _, cells = box_cells((count, 6 * count), order=3, bend=ring, bounds=[[1, 2], [0, 2 * np.pi]])
        closed = np.where((cells.corners - 1) % (6 * count + 1) == 6 * count, cells.corners - 6 * count, cells.corners)
        mesh = assemble("The ring", dataclasses.replace(cells, corners=closed, face_groups={}, needs_welding=True))
        inner = "(x^2+y^2<2)"
        wall = Wall((Formula(f"-y*{inner}"), Formula(f"x*{inner}")), 3.0)
        solver = Solver(
            problems.flow(velocity=[0, 0], pressure=3.0, viscosity=0.2, boundaries={"default": wall}), mesh, 3, ROE
        )
        q = solver.initial_state()
        dt = 0.7 * float(solver.stability_limits(q).min())
        q, (x, y) = np.asarray(solver.advance(q, 0.0, dt, int(10 / dt))), solver.geometry.x
        rate = (4 / (x**2 + y**2) - 1) / 3
        return np.sqrt(totals(solver, (q[1:3] / q[0] - [-y * rate, x * rate]) ** 2).sum())

    assert np.log2(error(2) / error(4)) > 3.5


def test_sound_leaves_through_a_far_field_in_1d():
    problem = problems.flow(dim=1, velocity=0, pressure=1.0, boundaries={"default": FarField(1.0, (0.0,), 1.0)})
    solver = Solver(problem, Mesh([20], [[-1, 1]]), 3, ROE)
    bump = 1e-3 * np.exp(-30 * solver.geometry.x[0] ** 2)
    q = solver.advance(np.stack(Euler(dim=1).state(1 + bump / 1.4, [0 * bump], 1 + bump)), 0.0, 5e-3, 400)
    assert np.abs(q - solver.initial_state()).max() < 1e-6


@pytest.mark.slow
def test_gradients_match_finite_differences_by_state_boundary_value_and_node_position():
    conditions = every_condition(2)
    solver = Solver(gas(**conditions), jumbled((6, 5), order=2, bend=wavy)[1], 3, ROE)
    q, direction, x = rough_state(solver), rough_state(solver, 1), solver.geometry.x

    def drag(solver, q):
        return solver.forces(solver.advance(q, 0.0, 2e-3, 10), 0.02)["y_min"][0]

    changes = {
        "state": lambda s: drag(solver, q + s * direction),
        "boundary": lambda s: drag(solver.with_boundaries({"x_min": Inflow(1.1, (0.4 + s, 0.1), 3.0)}), q),
        "nodes": lambda s: drag(solver.with_nodes(x + s * np.sin(x[::-1])), q),
    }
    for name, function in changes.items():
        both = jax.jit(jax.value_and_grad(function))
        assert both(0.0)[1] == pytest.approx(float(both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rel=1e-6), name
