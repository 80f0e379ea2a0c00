"""What keeps a model sound past its data: the guard's entropy bound and fade, and coarse copies of the data."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import gas_solver, random_correction, relative, rough_state, totals
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Legendre

import dgnn
from dgnn import CorrectedSolver, Guard, Mesh, Scheme, Solver, StencilCorrection, SymmetricCorrection
from dgnn.basis import Basis, remesh_matrix
from dgnn.correction import Gated, Symmetric
from dgnn.correction.guard import roughness

DT = 1e-3
ENTROPY_ALONE = Guard(energy_rate=1e9, entropy=True)


def inviscid(walls=False, scheme=Scheme(volume_flux="ranocha")):  # noqa: B008
    problem = dgnn.problems.flow(mach=0.3, viscosity=0.0)
    if walls:
        problem = dataclasses.replace(problem, boundaries={"default": dgnn.Slip()})
    return Solver(problem, Mesh([4, 4], [[0, 1], [0, 1]]), 3, scheme)


def physical_entropy(solver, q):
    density, *momentum, energy = np.asarray(q)
    pressure = 0.4 * (energy - 0.5 * np.square(momentum).sum(axis=0) / density)
    return (np.asarray(solver.weights) * density * np.log(pressure / density**1.4)).sum()


def history(corrected, q, steps=30):
    step, states = jax.jit(lambda q: corrected.advance(q, 0.0, DT, 1)[0]), [q]
    for _ in range(steps):
        states.append(step(states[-1]))
    return states


@pytest.mark.parametrize("correction", [StencilCorrection(Gated(64, 4)), SymmetricCorrection(Symmetric(1))])
def test_with_random_weights_a_closed_inviscid_flow_keeps_its_energy_and_loses_no_entropy(correction):
    solver = inviscid()
    weights = correction.weights(*random_correction(correction, solver, size=3.0), solver)
    q = rough_state(solver, size=0.003)
    free, bound = (history(CorrectedSolver(solver, correction, weights, guard), q) for guard in (None, ENTROPY_ALONE))

    assert not np.diff([physical_entropy(solver, state) for state in free]).min() > -1e-9
    assert np.diff([physical_entropy(solver, state) for state in bound]).min() > -1e-14
    assert relative(totals(solver, bound[-1])[[0, -1]], totals(solver, q)[[0, -1]]) < 1e-13


@dataclasses.dataclass(frozen=True)
class Push:
    """It moves each variable away from its mean, and adds heat."""

    hold: int = 1

    def forcing(self, weights, solver, q, t):
        rate, heat = weights
        return rate * (q - q.mean(axis=(1, 2, 3), keepdims=True)) + np.reshape([0, 0, 0, heat], (4, 1, 1, 1))


def test_heat_from_nowhere_buys_no_disorder_and_damping_passes_whole():
    solver = inviscid(walls=True)
    q = rough_state(solver, size=0.003)
    plain = solver.step(q, 0.0, DT)
    heated, acted = CorrectedSolver(solver, Push(), (5e3, 1e3), ENTROPY_ALONE).advance(q, 0.0, DT, 1)
    assert acted and physical_entropy(solver, heated) >= physical_entropy(solver, q)
    assert relative(totals(solver, heated)[-1], totals(solver, q)[-1]) < 1e-13
    damped, acted = CorrectedSolver(solver, Push(), (-50.0, 0.0), ENTROPY_ALONE).advance(q, 0.0, DT, 1)
    assert not acted and physical_entropy(solver, damped) > physical_entropy(solver, plain)


def test_a_general_model_takes_the_entropy_bound():
    solver = inviscid(scheme=Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5))
    model, x = dgnn.load_model("flow2d-p3"), 2 * np.pi * solver.geometry.x
    wild = dataclasses.replace(model, params=jax.tree.map(lambda leaf: -2 * leaf, model.params))
    q = np.array(solver.equation.state(np.ones_like(x[0]), [np.sin(2 * x[1]), np.sin(x[0])], 8.0))
    start, plain = (physical_entropy(solver, state) for state in (q, solver.advance(q, 0.0, DT / 4, 4)))
    free, bound = (wild.corrected(solver, guard).advance(q, 0.0, DT, 1)[0] for guard in (None, ENTROPY_ALONE))
    assert physical_entropy(solver, free) + 1e-9 < min(start, plain) < physical_entropy(solver, bound) + 1e-14


@pytest.mark.parametrize("times_as_rough, share", [(0.9, 1.0), (1.5, 0.5), (2.1, 0.0)])
def test_the_correction_fades_between_once_and_twice_the_trained_roughness(times_as_rough, share):
    solver = gas_solver()
    q = rough_state(solver)
    guard = Guard(fade=True, roughness=float(roughness(solver, q)) / times_as_rough)
    plain = solver.step(q, 0.0, DT)
    faded, whole = (CorrectedSolver(solver, Push(), (-1.0, 0.0), own).step(q, 0.0, DT) - plain for own in (guard, None))
    np.testing.assert_allclose(faded, share * whole, atol=1e-12)


def test_roughness_is_the_size_of_the_momentums_highest_mode():
    solver = gas_solver()
    q = np.ones(solver.shape)
    q[0] += 0.1 * Legendre.basis(3)(solver.basis.nodes)
    q[1] += Legendre.basis(2)(solver.basis.nodes)
    assert roughness(solver, q) < 1e-14
    q[2] += 0.3 * Legendre.basis(3)(solver.basis.nodes)
    assert roughness(solver, q) == pytest.approx(0.3)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-3, 3))
def test_a_shifted_projection_is_that_of_the_shifted_field(shift):
    basis = Basis(7)

    def wave(count, shift):
        return np.sin(2 * np.pi * ((np.arange(count)[:, None] + (basis.nodes + 1) / 2) / count - shift))

    assert np.abs(np.tensordot(remesh_matrix(basis, 12, basis, 6, shift), wave(12, 0)) - wave(6, shift)).max() < 1e-7


def test_a_coarse_copy_solves_the_equations():
    """At an order that resolves both, so that a wrong wind, time or viscosity would show."""
    problem = dgnn.problems.taylor_green(viscosity=0.2, mach=0.3)
    solver = Solver(problem, Mesh([4, 4], dgnn.problems.PERIODIC_SQUARE), 9, backend="xla")
    data = dgnn.solve(solver, t_end=0.04, dt=5e-4, save_every=0.01)
    *originals, copy = dgnn.with_coarse_copies(data, 1, weight=0.5)
    assert len(originals) == 2 and copy.states.shape == (3, 4, 4, 10, 10)
    later = copy.own_solver.advance(copy.states[0], 0.0, copy.spacing / 40, 80)
    assert relative(later - copy.states[0], copy.states[2] - copy.states[0]) < 2e-3


@pytest.mark.parametrize("weight", [0.3, 1.4, 10])
def test_the_copies_have_the_weight_that_is_asked_for(weight):
    solver = gas_solver(backend="xla")
    flows = dgnn.with_coarse_copies(dgnn.Flow([rough_state(solver)] * 3, solver=solver, spacing=DT), 2, weight)
    originals = sum(flow.solver is solver for flow in flows)
    assert (len(flows) - originals) / originals == pytest.approx(weight, rel=0.06)


@pytest.mark.parametrize("options", [{"entropy": "no"}, {"fade": 0.5}, {"roughness": 0.1}])
def test_a_guard_refuses_an_option_that_it_would_misread(options):
    with pytest.raises(dgnn.DgnnError, match=f"guard.{next(iter(options))}"):
        Guard(**options)


SMALL = ["experiment=case_2a", "mesh.elements=[4,4]", "equation.peak_wavenumber=1", "training.duration=0.016"]


@pytest.mark.parametrize(
    "key, remedy",
    [
        ("mesh.elements=[5,4]", "even numbers"),
        ("training.duration=0.004", "Lower n_unroll"),
        ("training.coarse_weight=0", "from 0.01 to 100"),
    ],
)
def test_data_that_cannot_be_copied_are_refused_before_any_run(dgnn, tmp_path, key, remedy):
    assert remedy in dgnn("train", *SMALL, "n_unroll=2", key, fails=True).err
    assert not list(tmp_path.rglob("*.h5"))


def test_training_on_copies_ends_with_what_comes_after_the_window_and_the_model_can_fade(dgnn):
    keys = [*SMALL, "backend=xla", "poly_order.low=1", "poly_order.high=2", "poly_order.dt_low=0.004", "n_unroll=2"]
    keys += ["network.channels=1", "training.coarse_copies=2", "training.epochs=1", "training.updates_per_epoch=2"]
    keys += ["training.learning_rate=1e-7"]
    said = dgnn("train", *keys, "held_out=1").out.splitlines()[-1]
    assert said.startswith("The training window ends at t=0.016, with an error reduction of")
    assert "t=0.416" in said
    faded = dgnn("infer", *keys, "t_end=0.4", "compare=false", "guard.enabled=true", "guard.fade=true")
    assert "The guard limited the correction" in faded.out
