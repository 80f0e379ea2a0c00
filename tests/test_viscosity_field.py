"""A viscosity that is given at each node."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gas_solver, relative, rough_state
from meshes import jumbled, wavy
from test_boundaries import ROE, every_condition, gas
from test_time_schemes import graded

from dgnn import Burgers, DgnnError, Mesh, Problem, Scheme, Solver, problems
from dgnn.solver.halo import own_elements
from dgnn.solver.sharding import over_slabs

DT = 1e-3


def walled(elements=(5, 3), scheme=ROE, **options):
    """Its count of elements leaves spare lanes."""
    dim = len(elements)
    return Solver(gas(dim, **every_condition(dim)), jumbled(elements, order=2, bend=wavy)[1], 1, scheme, **options)


def box(**options):
    return gas_solver((2, 3), 1, **options)


def fields_for(solver):
    random = np.random.default_rng(2)
    return rough_state(solver), random.standard_normal(solver.shape), random.uniform(0, 0.05, solver.shape[1:])


def change_and_gradients(advance, fields):
    def both(q, forcing, viscosity):
        result, pullback = jax.vjp(advance, q, forcing, viscosity)
        by_state, *others = pullback(q)
        return result - q, by_state - q, *others

    return jax.jit(both)(*fields)


def two_steps(solver):
    return lambda q, forcing, viscosity: solver.advance(q, 0.3, DT, 2, forcing=forcing, viscosity=viscosity)


def test_a_constant_field_is_a_raised_viscosity():
    solver = walled(backend="native")
    (q, forcing, _), raised = fields_for(solver), solver.with_parameters({"viscosity": 0.52})
    field = np.full(solver.shape[1:], 0.5)
    assert relative(two_steps(solver)(q, forcing, field) - q, two_steps(raised)(q, forcing, 0 * field) - q) < 1e-11

    @jax.jit
    def measured(q):
        ours = solver.stability_limits(q, viscosity=field), solver.forces(q, viscosity=0.5)["y_min"]
        return ours, (raised.stability_limits(q), raised.forces(q)["y_min"]), solver.stability_limits(q)

    ours, expected, without = measured(q)
    assert max(map(relative, ours, expected)) < 1e-12 and (ours[0] < 0.8 * without).all()


def test_a_varying_field_diffuses_as_it_should():
    """For a tiny u = sin x, Burgers' equation is u_t = (nu u_x)_x."""
    solver = Solver(Problem(equation=Burgers(viscosity=0.1)), Mesh([8], [[0, 2 * np.pi]]), 9)
    x = solver.geometry.x[0]
    found = jax.jit(solver.rhs)(1e-9 * np.sin(x)[None], viscosity=1 + np.sin(x))[0]
    assert relative(1e9 * found, np.cos(x) ** 2 - (1.1 + np.sin(x)) * np.sin(x)) < 1e-6


@pytest.mark.parametrize(
    "make",
    [
        walled,
        box,
        pytest.param(lambda backend: graded(backend, order=1), marks=pytest.mark.slow),
        pytest.param(
            lambda backend: walled((3, 1, 3), Scheme(closure="vreman"), backend=backend), marks=pytest.mark.slow
        ),
    ],
    ids=["walls", "box", "local steps", "hexahedra with a closure"],
)
def test_the_kernel_and_its_cotangents_equal_xla(make):
    native, xla = make(backend="native"), make(backend="xla")
    ours, theirs = (change_and_gradients(two_steps(solver), fields_for(xla)) for solver in (native, xla))
    assert max(map(relative, ours, theirs)) < 1e-9


@pytest.mark.parametrize("make", [walled, box])
def test_the_gradient_matches_finite_differences(make):
    solver = make(backend="native")
    q, forcing, viscosity = fields_for(solver)
    direction = np.random.default_rng(5).uniform(0, 1, viscosity.shape)
    cost = jax.jit(lambda field: jnp.sum(two_steps(solver)(q, forcing, field)[1:3] ** 2))
    difference = (cost(viscosity + 1e-4 * direction) - cost(viscosity - 1e-4 * direction)) / 2e-4
    assert np.vdot(jax.grad(cost)(viscosity), direction) == pytest.approx(float(difference), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("make", [walled, box])
def test_a_sharded_mesh_gives_the_same(make, backend):
    whole, split = make(), make(backend=backend, shards=2)
    partition = split.split.partition
    elements = np.concatenate([own_elements(partition, part) for part in range(2)])

    def on_part(joined):
        q, viscosity = joined[:4], joined[8]
        limits = jnp.broadcast_to(split.stability_limits(q, viscosity)[:, None, None], viscosity.shape)
        return jnp.concatenate([two_steps(split)(q, joined[4:8], viscosity), limits[None]])

    def in_parts(q, forcing, viscosity):
        return over_slabs(on_part, 2)(jnp.concatenate([q, forcing, viscosity[None]])[:, elements])[:, partition.place]

    fields = fields_for(whole)
    found = change_and_gradients(lambda *fields: in_parts(*fields)[:4], fields)
    assert max(map(relative, found, change_and_gradients(two_steps(whole), fields))) < 1e-9
    assert relative(jax.jit(in_parts)(*fields)[4, :, 0, 0], whole.stability_limits(fields[0], fields[2])) < 1e-12


def test_an_inviscid_equation_and_a_wrong_shape_are_refused():
    viscous = box(backend="xla")
    inviscid, q = Solver(problems.euler2d(), viscous.mesh, 1, backend="xla"), rough_state(viscous)
    with pytest.raises(DgnnError, match="Euler is inviscid"):
        inviscid.step(q, 0.0, DT, viscosity=q[0])
    with pytest.raises(DgnnError, match=r"has shape \(6, 2, 2\)"):
        viscous.step(q, 0.0, DT, viscosity=q)
