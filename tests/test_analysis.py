"""`dgnn.analysis` against known answers, and its gradients against finite differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SQUARE, rough_state

import dgnn
from dgnn import DgnnError, Mesh, Slip, Solver, analysis, problems
from dgnn.analysis import fields
from dgnn.analysis.norms import norms
from dgnn.mesh.generators import annulus


def box(order=3, elements=(4, 4)):
    problem = problems.taylor_green() if len(elements) == 2 else problems.tgv3d()
    return Solver(problem, Mesh(elements, [SQUARE[0]] * len(elements)), order)


def ring(order=3):
    return Solver(problems.flow(viscosity=0.01, boundaries={"default": Slip()}), annulus(), order)


def moving(solver, velocity):
    return np.stack(solver.equation.state(np.full(solver.shape[1:], 2.0), velocity, 3.0))


@pytest.mark.parametrize("elements", [(4, 4), (4, 2, 2)])
def test_one_fourier_mode_fills_one_shell(elements):
    solver = box(7, elements)
    x = solver.geometry.x[0]
    q = moving(solver, [5 + 0 * x, 0.3 * np.sin(2 * x), 0 * x][: len(elements)])
    for k, energy in (analysis.spectrum(q, solver), jax.jit(partial(analysis.spectrum, solver=solver))(q)):
        assert np.asarray(k[:3]) == pytest.approx([1, 2, 3])
        assert np.asarray(energy) == pytest.approx(0.3**2 / 4 * (np.asarray(k) == 2), abs=1e-6)


def test_parseval_holds_for_an_equation_that_is_no_gas():
    solver = Solver(dgnn.Problem(equation=dgnn.Burgers()), Mesh([8], [[0, 3]]), 7)
    phase = 2 * np.pi / 3 * solver.geometry.x
    q = 1 + np.exp(np.sin(phase)) * np.cos(2 * phase)
    k, energy = analysis.spectrum(q, solver)
    variance = analysis.l2_norm(q - float(analysis.mean(q, solver)[0]), solver) ** 2 / 3
    assert float(energy.sum() * k[0]) == pytest.approx(float(variance) / 2, rel=1e-5)


def test_a_solid_rotation_has_twice_its_rate_as_vorticity_on_curved_and_moved_nodes():
    solver = ring()
    x, y = solver.geometry.x
    q = moving(solver, [-0.7 * y, 0.7 * x])
    curl = jax.jit(partial(analysis.vorticity, solver=solver))(q)
    assert curl.shape == (1, *solver.shape[1:]) and np.asarray(curl) == pytest.approx(1.4, rel=1e-3)

    def enstrophy(scale):
        return analysis.enstrophy(q, solver.with_nodes(scale * solver.geometry.x))

    value, slope = jax.jit(jax.value_and_grad(enstrophy))(2.0)  # it falls as the square of the scale
    assert float(value) == pytest.approx(0.7**2 / 2, rel=1e-3) and float(slope) == pytest.approx(-float(value))


def test_a_beltrami_flow_is_its_own_vorticity():
    solver = box(9, (2, 2, 2))
    x, y, z = solver.geometry.x
    velocity = np.array([np.sin(z) + np.cos(y), np.sin(x) + np.cos(z), np.sin(y) + np.cos(x)])
    q = moving(solver, velocity)
    assert np.asarray(analysis.vorticity(q, solver)) == pytest.approx(velocity, abs=1e-5)
    assert float(analysis.kinetic_energy(q, solver)) == pytest.approx(3.0)


def test_norms_of_known_fields():
    solver = box(7)
    x = solver.geometry.x[0]
    field = np.stack([3 * np.sin(x), -4 * np.sin(x)])
    assert float(analysis.l2_norm(field, solver)) == pytest.approx(5 * np.pi * 2**0.5)
    assert np.asarray(analysis.l1_norm(field, solver, per_variable=True)) == pytest.approx([24 * np.pi, 32 * np.pi])
    assert float(analysis.max_norm(field, solver)) == pytest.approx(4)
    doubled = solver.with_nodes(2 * solver.geometry.x)
    assert float(analysis.l2_norm(np.ones(x.shape, int), doubled)) == pytest.approx(4 * np.pi)


def test_filters_keep_the_low_legendre_modes_and_the_totals():
    solver = box(3)
    xi = np.broadcast_to(solver.basis.nodes, solver.shape[1:])
    field = 2 + xi + (5 * xi**3 - 3 * xi)
    for order, kept in ((0, 2 + 0 * xi), (2, 2 + xi), (5, field)):
        assert np.asarray(analysis.low_pass(field, solver, order)) == pytest.approx(kept)
    assert np.asarray(analysis.filter(field, solver, 1)[0, 0]) == pytest.approx([1, 3])

    fine, coarse = ring(5), ring(2)
    q = rough_state(fine)
    means = pytest.approx(np.asarray(analysis.mean(q, fine)), rel=1e-12)
    assert np.asarray(analysis.mean(jax.jit(lambda q: analysis.filter(q, fine, coarse))(q), coarse)) == means
    assert np.asarray(analysis.mean(analysis.low_pass(q, fine, 1), fine)) == means


MEASURES = {
    "spectrum": lambda q, solver: analysis.spectrum(q, solver).energy,
    "vorticity": analysis.vorticity,
    "filter": partial(analysis.filter, order=2),
    "low_pass": partial(analysis.low_pass, order=1),
    "kinetic_energy": analysis.kinetic_energy,
    "l2_norm": partial(analysis.l2_norm, per_variable=True),
    "released spectrum": lambda q, solver: fields.energy_spectrum(q, solver.geometry)[1],
    "released norms": lambda q, solver: norms(q, solver.geometry),
}


@pytest.mark.parametrize("name", MEASURES)
def test_gradients_match_finite_differences(name):
    solver = box()
    q, direction = rough_state(solver), np.random.default_rng(1).standard_normal(solver.shape)

    def total(q):
        return (MEASURES[name](q, solver) ** 2).sum()

    difference = (total(q + 1e-6 * direction) - total(q - 1e-6 * direction)) / 2e-6
    assert np.vdot(jax.jit(jax.grad(total))(q), direction) == pytest.approx(float(difference), rel=1e-6)


def test_snapshots_and_float32_are_kept():
    solver = box()
    qs = np.array([rough_state(solver, seed) for seed in range(2)], np.float32)

    def measure(q):
        return [MEASURES[name](q, solver) for name in MEASURES if "released" not in name]

    together, mapped = jax.jit(lambda qs: (measure(qs), jax.vmap(measure)(qs)))(qs)
    for *results, last in zip(together, mapped, measure(qs[1])):
        for result in results:
            assert result.dtype == last.dtype == np.float32
            assert np.asarray(result[1]) == pytest.approx(np.asarray(last), rel=1e-4, abs=1e-5)


def test_a_norm_has_a_finite_gradient_at_zero_and_passes_nan_on():
    solver = box()
    zero = jnp.zeros(solver.shape)
    total = jax.jit(lambda q: analysis.l1_norm(q, solver) + analysis.l2_norm(q, solver) + analysis.max_norm(q, solver))
    assert np.isfinite(jax.grad(total)(zero)).all() and total(zero) == 0
    assert np.isnan(analysis.l2_norm(np.full(solver.shape, np.nan), solver))


def test_released_functions_still_give_numpy():
    solver = box()
    q = jnp.asarray(rough_state(solver))
    results = (
        fields.vorticity(q, solver.geometry),
        *fields.energy_spectrum(q, solver.geometry),
        norms(q, solver.geometry),
    )
    assert all(type(result) is np.ndarray for result in results)
    assert type(fields.kinetic_energy(q, solver.geometry)) is float


def test_what_does_not_fit_is_refused():
    solver, line = box(), Solver(problems.burgers1d(), Mesh([8], [[0, 3]]), 3)
    q, moved = rough_state(solver), solver.with_nodes(2 * solver.geometry.x)
    for call, words in (
        (lambda: analysis.spectrum(rough_state(ring()), ring()), "periodic box"),
        (lambda: analysis.spectrum(q, moved), "periodic box"),
        (lambda: analysis.vorticity(np.ones(line.shape), line), "needs a gas"),
        (lambda: analysis.l2_norm(q, box(2)), "must end in"),
        (lambda: analysis.filter(q, solver, box(2, (2, 8))), "different meshes"),
        (lambda: analysis.filter(q, moved, 2), "nodes were moved"),
    ):
        with pytest.raises(DgnnError, match=words):
            call()
