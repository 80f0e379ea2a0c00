"""A forcing that is a polynomial in time over the steps of a call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gas_solver, relative, rough_state
from numpy.polynomial import legendre
from test_time_schemes import graded
from test_viscosity_field import box, walled

from dgnn import DgnnError, PolynomialForcing
from dgnn.solver.halo import own_elements
from dgnn.solver.sharding import over_slabs

DT, STEPS = 1e-3, 3


def fields_for(solver):
    return rough_state(solver), np.random.default_rng(2).standard_normal((3, *solver.shape))


def forced_steps(solver):
    return lambda q, coefficients: solver.advance(q, 0.3, DT, STEPS, 5, PolynomialForcing(coefficients))


def change_and_gradients(advance, q, coefficients):
    def both(q, coefficients):
        result, pullback = jax.vjp(advance, q, coefficients)
        by_state, by_terms = pullback(q)
        return result - q, by_state - q, *by_terms

    return jax.jit(both)(q, coefficients)


def test_its_value_is_a_legendre_series():
    coefficients = np.random.default_rng(0).standard_normal((5, 2))
    assert PolynomialForcing(coefficients).at(0.3) == pytest.approx(legendre.legval(-0.4, coefficients))


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_gas_at_rest_gains_the_integral_of_the_forcing(backend):
    """The third-order scheme integrates a quadratic exactly, so only the mean is left."""
    solver = box(backend=backend)
    q = np.stack(solver.equation.state(np.ones(solver.shape[1:]), [0.0, 0.0], 3.0))
    heating = np.multiply.outer([2.0, 5.0, -7.0], np.broadcast_to(np.reshape([0, 0, 0, 1], (4, 1, 1, 1)), q.shape))
    assert relative(forced_steps(solver)(q, heating) - q, STEPS * DT * heating[0]) < 1e-11


def test_a_ramp_over_many_steps_is_the_ramps_of_each_step():
    solver = walled(backend="native")
    q, (mean, slope, _) = fields_for(solver)
    whole, stepwise = solver.advance(q, 0.0, DT, 4, forcing=PolynomialForcing(np.stack([mean, slope]))), q
    for step, middle in enumerate([-0.75, -0.25, 0.25, 0.75]):
        ramp = PolynomialForcing(np.stack([mean + middle * slope, slope / 4]))
        stepwise = solver.step(stepwise, step * DT, DT, forcing=ramp)
    constant = solver.advance(q, 0.0, DT, 4, forcing=mean)
    assert relative(whole - constant, stepwise - constant) < 1e-8


def test_float32_is_as_exact_late_in_a_run():
    solver = gas_solver((2, 3), 1, precision="float32")
    q, coefficients = fields_for(solver)
    early, late = (
        solver.advance(q, t, DT, STEPS, first, PolynomialForcing(coefficients)) for t, first in [(0, 0), (1e7, 10**9)]
    )
    assert np.array_equal(early, late)


@pytest.mark.parametrize(
    "make",
    [
        box,
        pytest.param(walled, marks=pytest.mark.slow),
        pytest.param(lambda backend: graded(backend, order=1), marks=pytest.mark.slow),
    ],
    ids=["box", "walls", "local steps"],
)
def test_the_kernel_and_its_cotangents_equal_xla(make):
    native, xla = make(backend="native"), make(backend="xla")
    ours, theirs = (change_and_gradients(forced_steps(solver), *fields_for(xla)) for solver in (native, xla))
    assert max(map(relative, ours, theirs)) < 1e-9


def test_the_gradient_matches_finite_differences():
    solver = walled(backend="native")
    q, coefficients = fields_for(solver)
    direction = np.random.default_rng(5).standard_normal(coefficients.shape) * np.reshape([0, 1, 1], (3, 1, 1, 1, 1))
    cost = jax.jit(lambda coefficients: jnp.sum(forced_steps(solver)(q, coefficients)[1:3] ** 2))
    difference = (cost(coefficients + 0.1 * direction) - cost(coefficients - 0.1 * direction)) / 0.2
    assert np.vdot(jax.grad(cost)(coefficients), direction) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.slow
def test_a_sharded_mesh_gives_the_same():
    whole, split = walled(backend="native"), walled(backend="native", shards=2)
    partition, (q, coefficients) = split.split.partition, fields_for(whole)
    elements = np.concatenate([own_elements(partition, part) for part in range(2)])
    on_parts = over_slabs(lambda joined: forced_steps(split)(joined[:4], joined[4:].reshape(3, *joined[:4].shape)), 2)
    found = jax.jit(on_parts)(np.concatenate([q, *coefficients])[:, elements])[:, partition.place]
    assert relative(found - q, forced_steps(whole)(q, coefficients) - q) < 1e-11


@pytest.mark.parametrize("terms", [(), (0,)])
def test_coefficients_of_a_wrong_shape_are_refused(terms):
    solver = box(backend="xla")
    with pytest.raises(DgnnError, match="one or more coefficients"):
        solver.step(rough_state(solver), 0.0, DT, PolynomialForcing(np.zeros((*terms, *solver.shape))))
