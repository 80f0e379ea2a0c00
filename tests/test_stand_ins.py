"""One compiled program for many meshes."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import gas_solver, relative, rough_state
from meshes import jumbled, wavy
from test_boundaries import gas
from test_general import DT, SCHEME, WALLS, gentle_state, random_weights
from test_viscosity_field import change_and_gradients, fields_for, two_steps, walled

from dgnn import DgnnError, Outflow, Solver, problems
from dgnn.correction.general.native import NativeGeneral, packed_shapes
from dgnn.solver.native import foreign
from dgnn.solver.native.printer import Printer
from dgnn.solver.padding import NeedsOwnMesh, pad_alike, padded


def walled_meshes():
    other = walled((2, 7))
    return [
        walled((2, 3)),
        other.with_boundaries({"x_max": Outflow(2.5)}).with_parameters({"viscosity": 0.1}),
        walled(),
    ]


def boxes():
    return [gas_solver(elements, 1) for elements in ((2, 6), (3, 7), (1, 8))]


@pytest.mark.parametrize("make", [walled_meshes, boxes])
def test_a_stand_in_takes_each_solvers_steps_and_passes_the_padding(make):
    solvers = make()
    size, arrays = pad_alike(solvers)
    assert size == max(solver.mesh.size for solver in solvers)

    @jax.jit
    def program(own, fields):
        return change_and_gradients(two_steps(solvers[0].on(own)), fields)

    for solver, own in zip(solvers, arrays):
        (q, forcing, viscosity), count = fields_for(solver), solver.mesh.size
        found = program(own, (padded(q, size), padded(forcing, size), padded(viscosity, size, axis=0)))
        for ours, expected in zip(found, change_and_gradients(two_steps(solver), (q, forcing, viscosity))):
            real, padding = np.split(ours, [count], axis=ours.ndim - 3)
            assert np.array_equal(real, expected) and not padding.any()
        assert solvers[0].on(own).weights.sum() == pytest.approx(solver.weights.sum())
    assert program._cache_size() == 1


def test_a_compiled_program_finds_large_arrays_that_are_made_later(monkeypatch):
    template = walled()
    program = jax.jit(lambda own, q: template.on(own).step(q, 0.0, DT))
    small = walled((2, 2))
    assert small.kernel.mesh_arrays.geometry.size > 1
    monkeypatch.setattr(foreign, "RESIDENT_BYTES", 0)
    for elements in ((3, 3), (2, 5)):
        solvers = [small, walled(elements)]
        for solver, own in zip(solvers, pad_alike(solvers, size=16)[1]):
            q = rough_state(solver)
            assert np.array_equal(program(own, padded(q, 16))[:, : solver.mesh.size], solver.step(q, 0.0, DT))
    assert program._cache_size() == 1


@pytest.mark.slow
def test_the_general_correction_runs_on_a_stand_in():
    solvers = [Solver(gas(**WALLS), jumbled(size, order=2, bend=wavy)[1], 3, SCHEME) for size in ((5, 3), (2, 3))]
    size, arrays = pad_alike(solvers)
    correction, params, weights_of = random_weights(solvers[0], "float32")
    wiring, weights = correction.module.wiring(correction.element(solvers[0])), jax.jit(weights_of)(params)
    shapes, small = [packed_shapes(solver, size) for solver in solvers], solvers[1]
    assert shapes[0].shape == shapes[1].shape

    def results(solver, shapes, q):
        native = NativeGeneral(solver, wiring, shapes, 1)
        forcing, pullback = jax.vjp(lambda weights, q: native.forcing(weights, q, DT), weights, q)
        by_weights, by_state = pullback(q)
        return [forcing, by_state, native.advance(weights, q, 0.0, DT, 1, 0) - q], by_weights

    q = gentle_state(small)
    ours = jax.jit(lambda own, *rest: results(small.on(own), *rest))(arrays[1], shapes[1], padded(q, size))
    expected = jax.jit(lambda q: results(small, packed_shapes(small), q))(q)
    for field, unpadded in zip(ours[0], expected[0]):
        assert np.array_equal(field[:, :6], unpadded) and unpadded.any() and not field[:, 6:].any()
    assert max(jax.tree.leaves(jax.tree.map(relative, ours[1], expected[1]))) < 1e-6


def test_what_a_stand_in_cannot_know_is_an_error():
    solvers = walled_meshes()
    size, arrays = pad_alike(solvers)
    stand_in, q = solvers[0].on(arrays[1]), padded(rough_state(solvers[1]), size)
    assert stand_in.equation.viscosity == 0.1 and stand_in.is_real.sum() == 14
    for name in ("mesh", "geometry", "current_geometry", "boundaries", "walls", "neighbours", "reaches"):
        with pytest.raises(NeedsOwnMesh):
            getattr(stand_in, name)
    for method in (stand_in.rhs, stand_in.forces, stand_in.stability_limits, stand_in.step_limits, stand_in.limited):
        with pytest.raises(NeedsOwnMesh):
            method(q)
    with pytest.raises(NeedsOwnMesh):
        jax.grad(lambda dt: stand_in.step(q, 0.0, dt).sum())(DT)
    with pytest.raises(DgnnError, match="Group them by program_key"):
        pad_alike([solvers[0], boxes()[0]])
    with pytest.raises(DgnnError, match="another program_key"):
        boxes()[0].on(arrays[0])


def test_a_second_solver_of_a_key_generates_no_code(monkeypatch):
    key = walled().program_key
    monkeypatch.delattr(Printer, "function")
    assert walled((2, 7)).program_key == key
    assert walled(threads=1).program_key != key and walled(backend="xla").program_key is None


def test_a_users_function_is_read_again_for_each_solver():
    strength = [0.0]
    problem = dataclasses.replace(problems.euler2d(), source=lambda q, x, t: [strength[0], 0.0, 0.0, 0.0])
    gains = []
    for strength[0] in (1.0, 2.0):
        solver = Solver(problem, boxes()[0].mesh, 1, backend="native")
        q = np.ones(solver.shape) * np.reshape([1, 0, 0, 2], (4, 1, 1, 1))
        gains.append(float(solver.step(q, 0.0, DT)[0].mean() - 1) / DT)
    assert gains == pytest.approx([1, 2])
