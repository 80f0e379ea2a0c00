"""Values at points and on walls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import relative, rough_state
from meshes import jumbled, wavy
from test_boundaries import gas
from test_viscosity_field import walled

from dgnn import DgnnError, Euler, Mesh, Problem, Slip, Solver, Wall

POINTS = np.array([[0.3, 0.4], [1.2, 0.9], [0.71, 0.2]])


def linear(x):
    return jnp.stack([1 + x[0], x[1], x[0] - 2 * x[1], 3 + 0 * x[0]])


@pytest.fixture(scope="module")
def curved():
    """Its order holds its elements' shapes, and so any linear field."""
    return Solver(gas(default=Wall()), jumbled((3, 2), order=2, bend=wavy)[1], 2, backend="xla")


def test_probes_give_a_linear_field_exactly(curved):
    q = linear(curved.geometry.x)
    assert relative(curved.probe(q, POINTS.tolist()), linear(POINTS.T)) < 1e-12
    assert relative(curved.probe(q, (1, 0.5)), linear(np.array([1, 0.5]))) < 1e-12
    assert curved.probe(q, []).shape == (4, 0)
    by_state = jax.grad(lambda q: curved.probe(q, POINTS)[1].sum())(q)
    assert np.vdot(by_state, q) == pytest.approx(POINTS[:, 1].sum())


def test_probes_have_derivatives_by_their_places_and_by_the_nodes(curved):
    x = curved.geometry.x
    value = jax.jit(jax.value_and_grad(lambda point: curved.probe(linear(x), point)[2]))
    assert np.allclose(np.hstack(value(POINTS[0])), [-0.5, 1, -2])
    assert np.isnan(value(np.array([9.0, 9.0]))[0])
    # The field is stretched with the mesh, so at a fixed point it is 1 + x / stretch.
    slope = jax.jit(jax.grad(lambda stretch: curved.with_nodes(stretch * x).probe(linear(x), POINTS[1])[0]))(1.25)
    assert slope == pytest.approx(-1.2 / 1.25**2)


@pytest.mark.parametrize("points, message", [([[9, 9]], "outside"), ([1, 2, 3], "2 coord"), ([[0, np.nan]], "finite")])
def test_bad_probes_are_refused(curved, points, message):
    with pytest.raises(DgnnError, match=message):
        curved.probe(np.ones(curved.shape), points)


@pytest.mark.parametrize("dim", [2, 3])
def test_couette_flow_has_its_pressure_and_shear_stress(dim):
    problem = gas(dim, y_min=Wall(), y_max=Wall((0.5, *[0.0] * (dim - 1))))
    solver = Solver(problem, Mesh([2] * dim, [[0, 3], [0, 1], [0, 2]][:dim]), 1, backend="xla")
    y = solver.geometry.x[1]
    q = np.stack(solver.equation.state(1 + 0 * y, [0.5 * y, *[0 * y] * (dim - 1)], 4 + 0 * y))
    wall = jax.jit(lambda q: solver.surface(q, "Y_MIN"))(q)
    assert wall.positions.shape == (dim, 2 ** (dim - 1), *[2] * (dim - 1)) and not wall.positions[1].any()
    assert np.allclose(wall.normals[1], -1) and wall.weights.sum() == pytest.approx(3 * (dim - 1))
    assert np.allclose(wall.pressure, 4) and np.allclose(wall.shear_stress[0], 0.02 * 0.5)
    assert np.allclose(wall.shear_stress[1:], 0)


def test_a_surface_integrates_to_the_force_with_its_gradient():
    solver = walled(backend="xla")
    q = rough_state(solver)

    def with_gradient(force):
        return jax.jit(jax.value_and_grad(lambda q: force(q) @ np.array([1.0, 0.3])))(q)

    ours = with_gradient(lambda q: solver.surface(q, "y_max", 0.2, viscosity=q[0]).force)
    assert max(map(relative, ours, with_gradient(lambda q: solver.forces(q, 0.2, viscosity=q[0])["y_max"]))) < 1e-11
    with pytest.raises(DgnnError, match="Choose one of: y_m"):
        solver.surface(q, "x_min")


def test_both_work_in_one_dimension_and_in_float32():
    problem = Problem(equation=Euler(dim=1), boundaries={"default": Slip()})
    solver = Solver(problem, Mesh([3], [[0, 1]]), 2, precision="float32")
    x = solver.geometry.x[0]
    q = np.stack(solver.equation.state(1 + x, [0 * x], 2 + x))
    values, wall = solver.probe(q, [0.1, 1]), jax.jit(lambda q: solver.surface(q, "x_max"))(q)
    assert values.dtype == wall.pressure.dtype == np.float32
    assert np.allclose(values[0], [1.1, 2]) and np.allclose(wall.force, [3])
