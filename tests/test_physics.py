import numpy as np
import pytest
from helpers import SQUARE
from hypothesis import given
from hypothesis import strategies as st

from dgnn import Basis, Euler, Mesh, Solver, problems
from dgnn.analysis import fields
from dgnn.analysis.front import cost_at_error
from dgnn.analysis.norms import fit_growth
from dgnn.mesh import Geometry
from dgnn.physics.fourier import FourierSeries, energy_spectrum
from dgnn.physics.gas_fluxes import log_mean

GAS = Euler()
speeds, positives = st.floats(-3, 3), st.floats(0.3, 3)
points = st.builds(lambda rho, u, v, p: GAS.primitives(GAS.state(rho, [u, v], p)), positives, speeds, speeds, positives)
normals = st.floats(0, 6.3).map(lambda angle: np.array([np.cos(angle), np.sin(angle)]))


@pytest.mark.parametrize("name", GAS.surface_fluxes())
@given(left=points, right=points, normal=normals)
def test_fluxes_are_consistent_and_conservative(name, left, right, normal):
    flux = GAS.surface_fluxes()[name]
    assert np.allclose(flux(GAS, left, left, normal), GAS.flux(left, normal), atol=1e-11)
    assert np.allclose(flux(GAS, left, right, normal), -np.array(flux(GAS, right, left, -normal)), atol=1e-11)


@pytest.mark.parametrize("name", ["roe", "hllc"])
def test_riemann_solvers_upwind_supersonic_flow_and_keep_a_contact(name):
    flux = GAS.surface_fluxes()[name]
    left, right = (GAS.primitives(GAS.state(*s)) for s in [(1.0, [5.0, 1.0], 1.0), (0.7, [4.0, -1.0], 0.8)])
    assert np.allclose(flux(GAS, left, right, [1, 0]), GAS.flux(left, [1, 0]))
    left, right = (GAS.primitives(GAS.state(*s)) for s in [(1.0, [0.0, 1.0], 2.0), (0.3, [0.0, -1.0], 2.0)])
    assert np.allclose(flux(GAS, left, right, [1, 0]), [0, 2, 0, 0])


@given(st.floats(1e-9, 5))
def test_logarithmic_mean(gap):
    assert log_mean(1.0, 1.0 + gap) == pytest.approx(gap / np.log1p(gap), rel=1e-14)


def test_turbulence_has_the_papers_scales_and_spectrum():
    solver = Solver(problems.dhit2d(seed=5), Mesh([16, 16], SQUARE), 7)
    q = solver.initial_state()
    scales = fields.turbulence_scales(q, solver.geometry, 0.003897)
    assert list(scales.values()) == pytest.approx([1, 0.23387, 60], rel=5e-4)
    assert np.abs(np.trace(fields.velocity_gradient(q, solver.geometry))).max() < 1e-2
    k, spectrum = fields.energy_spectrum(q, solver.geometry)
    assert spectrum.sum() == pytest.approx(0.5, rel=1e-4)
    assert spectrum[2:6] == pytest.approx(energy_spectrum(k[2:6], 4), rel=0.3)


def test_a_seed_is_one_flow_at_every_order():
    low, high, other = (
        Solver(problems.dhit2d(seed=seed), Mesh([4, 4], SQUARE), order).initial_state()[..., 0, -1]
        for seed, order in [(1, 2), (1, 7), (2, 7)]
    )
    assert low == pytest.approx(high, abs=1e-12)
    assert np.abs(high - other).max() > 0.1


def test_fourier_series_at_scattered_points():
    x, y = np.meshgrid(*[np.arange(8) * np.pi / 4] * 2, indexing="ij")
    series = FourierSeries.from_samples(np.sin(x + 2 * y)[None] + np.cos(4 * x), SQUARE)
    where = np.random.default_rng(0).uniform(0, 6, (2, 50))
    assert series(where)[0] == pytest.approx(np.sin(where[0] + 2 * where[1]) + np.cos(4 * where[0]))


def test_vorticity_and_jumps():
    geometry = Geometry(Mesh([6, 5], SQUARE), Basis(9))
    q = problems.taylor_green().initial(geometry.x)
    assert fields.vorticity(q, geometry)[0] == pytest.approx(2 * np.sin(geometry.x).prod(axis=0), abs=1e-7)
    q[0, 5] += 1
    assert fields.face_jumps(q, geometry, 0)[0, [0, 5, 10], 0] == pytest.approx([1, -1, 0])


def test_growth_law_and_front():
    t = np.linspace(0, 1, 30)
    assert fit_growth(t + 2, 0.02 / 3 * np.expm1(3 * t)) == pytest.approx((0.02, 3), rel=1e-4)
    costs, errors = [1, 100, 50], [1, 1e-4, 2]
    assert cost_at_error(costs, errors, 1e-2) == pytest.approx(10)
    assert cost_at_error(costs, errors, 1e-5) is None
