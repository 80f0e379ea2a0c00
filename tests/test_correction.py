import dataclasses
from functools import cache

import jax
import numpy as np
import pytest
from helpers import gas_solver, random_correction, relative, rough_state, totals

from dgnn import CorrectedSolver, Guard, StencilCorrection, SymmetricCorrection
from dgnn.analysis.fields import kinetic_energy, tile
from dgnn.correction import Gated, ResNet, Symmetric

SHAPES = [((5, 5), 3), ((3, 3), 2), ((3, 3, 3), 1)]


@cache
def exact_network(elements, order):
    solver = gas_solver(elements, order, backend="xla")
    correction = SymmetricCorrection(Symmetric(channels=2), floor=0.1, precision="float64")
    params, scalings = random_correction(correction, solver)
    weights = jax.jit(lambda: correction.weights(params, scalings, solver))()
    return solver, correction, weights, jax.jit(lambda q: correction.forcing(weights, solver, q, 0.0))


def move(q, elements, order, flip):
    """Reorders the axes of a state, then mirrors x."""
    dim = len(elements)
    grid = np.asarray(q).reshape(len(q), *elements, *q.shape[2:])
    grid = grid.transpose(0, *(1 + a for a in order), *(1 + dim + a for a in order))[[0, *(1 + a for a in order), -1]]
    if flip:
        grid = np.flip(grid, (1, 1 + dim)).copy()
        grid[1] *= -1
    return grid.reshape(q.shape)


@pytest.mark.parametrize("elements, order", SHAPES)
def test_symmetric_network_turns_and_mirrors(elements, order):
    solver, _, _, forcing = exact_network(elements, order)
    q, axes = rough_state(solver), list(range(len(elements)))
    for turn, flip in [(axes, True), (axes[::-1], False), ([*axes[1:], 0], True)]:
        assert relative(forcing(move(q, elements, turn, flip)), move(forcing(q), elements, turn, flip)) < 1e-12


@pytest.mark.parametrize("elements, order", SHAPES)
def test_symmetric_network_conserves_and_is_zero_on_uniform_flow(elements, order):
    solver, _, _, forcing = exact_network(elements, order)
    q = rough_state(solver)
    assert np.abs(totals(solver, forcing(q))).max() < 1e-14 * np.abs(forcing(q)).sum()
    uniform = np.broadcast_to(q[(slice(None), *[slice(1)] * (q.ndim - 1))], q.shape)
    assert not np.any(forcing(uniform))


def test_symmetric_network_is_local_and_trades_only_across_faces():
    small, correction, weights, forcing = exact_network((5, 5), 3)
    q, large = rough_state(small), gas_solver((10, 10), backend="xla")
    on_large = jax.jit(lambda q: correction.forcing(weights, large, q, 0.0))
    repeated = np.tile(q.reshape(4, 5, 5, 4, 4), (1, 2, 2, 1, 1)).reshape(large.shape)
    assert relative(tile(on_large(repeated), (10, 10))[:, :20, :20], tile(forcing(q), (5, 5))) < 1e-12

    poked = repeated.copy()
    poked[:, 55] = q[:, 3]
    change = np.asarray(on_large(poked) - on_large(repeated))
    reach = np.abs(np.indices((10, 10)) - 5).sum(axis=0).ravel()
    assert not change[:, reach > 2].any()
    # The second ring reads nothing new. It only receives flux through a face, spread evenly over it.
    assert np.ptp(change[:, reach == 2], axis=(2, 3)).max() < 1e-12 < np.abs(change[:, reach == 2]).max()
    assert np.abs(totals(large, change)).max() < 1e-12


@pytest.mark.parametrize("elements, order", [((3, 5), 3), ((3, 2, 5), 1)])
def test_native_network_equals_xla_and_fuses(elements, order):
    solver = gas_solver(elements, order)
    correction = SymmetricCorrection(Symmetric(channels=2), floor=0.1, hold=2)
    square = (5, 5) if len(elements) == 2 else (3, 3, 3)
    weights = jax.tree.map(lambda w: np.asarray(w, np.float32), exact_network(square, order)[2])
    q, cotangent = rough_state(solver), rough_state(solver, 5)

    def with_gradients(forcing):
        """The offset is not learned, and a gradient by it would go through XLA."""
        result, pullback = jax.vjp(lambda own, q: forcing(own._replace(offset=weights.offset), q), weights, q)
        by_weights, by_state = pullback(cotangent)
        return result, by_state, *by_weights[1:]

    native = with_gradients(lambda w, q: correction.forcing(w, solver, q, 0.0))
    xla = jax.jit(lambda: with_gradients(lambda w, q: correction.reference_forcing(w, solver, q)))()
    assert max(map(relative, native, xla)) < 1e-4

    corrected = CorrectedSolver(solver, correction, weights)
    fused = corrected.advance(q, 0.0, 1e-3, 2)[0]
    assert relative(fused - q, corrected.step(corrected.step(q, 0.0, 1e-3), 1e-3, 1e-3) - q) < 1e-6
    assert totals(solver, fused) == pytest.approx(totals(solver, q), abs=1e-12)


def test_halo_is_the_papers_stencil():
    solver = gas_solver((3, 4))
    q = rough_state(solver)
    rows = np.asarray(StencilCorrection(ResNet(64)).features(solver, q, 0.0))
    assert rows.shape == (12, 144)
    assert np.array_equal(rows[0].reshape(4, 6, 6), np.roll(tile(q, (3, 4)), (1, 1), (1, 2))[:, :6, :6])


@pytest.mark.parametrize("module", [ResNet(64, blocks=1), Gated(64, 4)])
def test_corrected_step_is_plain_step_plus_dt_times_the_scaled_network(module):
    solver, correction = gas_solver(), StencilCorrection(module, precision="float64")
    params, scalings = random_correction(correction, solver)
    q = rough_state(solver)
    rows = (correction.features(solver, q, 0.0) - scalings["centre"]) @ scalings["input"]
    forcing = (module.apply({"params": params}, rows) @ scalings["output"]).reshape(16, 4, 4, 4).swapaxes(0, 1)
    corrected = CorrectedSolver(solver, correction, correction.weights(params, scalings, solver))
    assert relative(corrected.step(q, 0.0, 1e-3) - solver.step(q, 0.0, 1e-3), 1e-3 * forcing) < 1e-9


@dataclasses.dataclass(frozen=True)
class Push:
    hold: int = 1

    def forcing(self, weights, solver, q, t):
        return np.reshape(weights, (4, 1, 1, 1)) * q


@pytest.mark.parametrize("push, acts", [([0, -1, -1, 0], False), ([0, 50, 50, 0], True), ([0, 0, 0, -2000], True)])
def test_guard_limits_energy_and_keeps_pressure_positive(push, acts):
    solver = gas_solver()
    q = solver.initial_state()
    guarded, count = CorrectedSolver(solver, Push(), push, Guard()).advance(q, 0.0, 1e-3, 2)
    assert bool(count) == acts
    assert solver.equation.primitives(tuple(guarded)).pressure.min() > 0
    ceiling = max(kinetic_energy(state, solver.geometry) for state in (q, solver.advance(q, 0.0, 1e-3, 2)))
    assert kinetic_energy(np.asarray(guarded), solver.geometry) < 1.01 * ceiling


@pytest.mark.parametrize("module, elements", [(ResNet(64), (17, 18)), (ResNet(64, 2, 1, 20), (3, 5))])
def test_native_resnet_equals_xla(module, elements):
    correction = StencilCorrection(module, floor=0.1)
    params, scalings = random_correction(correction, gas_solver(elements))
    q, cotangent = (rough_state(gas_solver(elements), seed) for seed in (0, 1))

    def with_gradients(solver):
        def forcing(params, q):
            return correction.forcing(correction.weights(params, scalings, solver), solver, q, 0.0)

        result, pullback = jax.vjp(jax.jit(forcing), params, q)
        return jax.tree.leaves((result, pullback(cotangent)))

    native, xla = (with_gradients(gas_solver(elements, backend=backend)) for backend in ("native", "xla"))
    assert max(map(relative, native, xla)) < 1e-4


def test_the_fused_guard_equals_xlas():
    correction, native, xla = (
        SymmetricCorrection(Symmetric(1), hold=2),
        gas_solver((3, 5)),
        gas_solver((3, 5), backend="xla"),
    )
    weights, q = correction.weights(*random_correction(correction, xla, size=1.0), xla), rough_state(xla)
    (ours, acted), (theirs, expected) = (
        jax.jit(CorrectedSolver(solver, correction, weights, Guard(energy_rate=0.0)).advance)(q, 0.0, 1e-2, 4)
        for solver in (native, xla)
    )
    assert 0 < acted == expected and relative(ours - q, theirs - q) < 1e-4
