"""The Runge-Kutta schemes, and the step that follows the flow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import read, relative, rough_state, totals
from meshes import jumbled
from test_boundaries import gas
from test_native import DT, change_and_gradient

from dgnn import Periodic, Scheme, Solver, Store
from dgnn.integrate.disturbances import noise
from dgnn.integrate.margin import stability_margin
from dgnn.solver.paired import Pairing, paired_step
from dgnn.solver.paired_polynomials import POLYNOMIALS
from dgnn.solver.sharding import over_slabs
from dgnn.solver.time import TABLEAUX, rk_step


@pytest.mark.parametrize("name, order", [("rk3", 3), ("ck45", 4), ("fitted", 3)])
def test_order_on_a_nonlinear_equation_that_depends_on_time(name, order):
    def error(steps):
        q = jnp.ones(())
        for step in range(steps):
            q = rk_step(lambda q, t: -2 * t * q**2, q, step / steps, 1 / steps, TABLEAUX[name])
        return abs(float(q) - 0.5)

    assert np.log2(error(32) / error(64)) > order - 0.3


def test_the_measured_step_lies_just_below_the_stability_limit():
    """Euler's scheme on dq/dt = -q is stable up to a step of 2."""
    q = jnp.ones((3, 4, 2))
    assert 1.8 < stability_margin(lambda q, dt: q - dt * q, q, noise(q.shape, None), 1.0) < 2.1


def test_a_long_run_measures_its_step_and_keeps_its_accuracy(dgnn, monkeypatch):
    run = ["simulate", "equation=cylinder", "order=2", "t_end=12"]
    monkeypatch.setattr("dgnn.integrate.adaptive.STEPS_THAT_REPAY_MEASURING", 10)
    dgnn(*run, "out=measured.h5")
    monkeypatch.setattr("dgnn.integrate.adaptive.STEPS_THAT_REPAY_MEASURING", 10**9)
    dgnn(*run, "out=estimated.h5")
    with Store("measured.h5") as measured, Store("estimated.h5") as estimated:
        assert measured.attributes["steps"] < 0.95 * estimated.attributes["steps"]
    assert relative(read("measured.h5")[-1], read("estimated.h5")[-1]) < 1e-3


WAVE = 2 * np.pi / 7


def graded(backend="native", time="paired", order=2, **options):
    """A periodic mesh whose elements' widths range over a factor of twelve."""

    def bend(x):
        return np.stack([x[0] + 0.87 * np.sin(WAVE * x[0]) / WAVE, 6 * x[1]])

    mesh = jumbled((14, 3), order=2, bend=bend)[1]
    scheme = Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time=time)
    return Solver(gas(default=Periodic()), mesh, order, scheme, backend=backend, **options)


def test_each_level_has_its_stability_polynomial():
    pairing, z = Pairing(16, np.arange(len(POLYNOMIALS)), np.ones(len(POLYNOMIALS))), -0.3 + 1.1j
    found = paired_step(lambda q, t: z * q, jnp.ones(len(POLYNOMIALS), complex), 0.0, 1.0, pairing, pairing.levels)
    assert relative(found, [np.polyval(polynomial[::-1], z) for polynomial in POLYNOMIALS.values()]) < 1e-13


def test_local_steps_in_the_kernel_conserve_and_equal_xla_with_their_adjoint():
    native, xla = graded(), graded("xla")
    q = rough_state(xla)
    assert len(np.unique(native.pairing.levels)) > 2
    ours, theirs = (change_and_gradient(solver, q) for solver in (native, xla))
    assert max(map(relative, ours, theirs)) < 1e-9
    resting = native.advance(q, 0.3, DT, jnp.asarray(2))  # with no tape, large elements skip their early stages
    assert relative(resting - q, theirs[0]) < 1e-9
    assert relative(totals(native, resting), totals(native, q)) < 1e-13


def test_local_steps_are_of_second_order():
    solver = graded()
    x, y = solver.geometry.x
    q = np.stack(solver.equation.state(1 + 0.1 * np.sin(WAVE * x), (1 + 0 * x, 0 * y), 3 + 0 * x))
    coarse, fine, finest = (solver.advance(q, 0.0, 0.2 / steps, jnp.asarray(steps)) for steps in (16, 32, 512))
    assert np.log2(relative(coarse, finest) / relative(fine, finest)) > 1.9


def test_local_steps_on_two_devices_equal_one():
    whole, split = graded(), graded(shards=2)
    q, partition = rough_state(whole), split.split.partition
    in_parts = jax.jit(over_slabs(lambda q: split.advance(q, 0.0, 4e-3, 2), 2))(q[:, partition.order])
    assert relative(in_parts[:, partition.place] - q, whole.advance(q, 0.0, 4e-3, 2) - q) < 1e-10


def test_local_steps_on_the_cylinder_give_the_same_flow_in_fewer_evaluations(dgnn):
    run = ["simulate", "equation=cylinder", "order=2", "t_end=3"]
    dgnn(*run, "out=local.h5")
    dgnn(*run, "scheme.time=fitted", "out=global.h5")
    with Store("local.h5") as local, Store("global.h5") as one_step:
        assert local.attributes["steps"] < 0.8 * one_step.attributes["steps"]
    assert relative(read("local.h5")[-1, 1:3], read("global.h5")[-1, 1:3]) < 2e-2


@pytest.mark.parametrize("walls, tolerance", [([], 1e-5), (["+boundaries.default.type=slip"], 4e-4)])
def test_float32_keeps_the_flow_at_a_low_mach_number(dgnn, walls, tolerance):
    """Without the gauge, the error is 2e-3. A wall's own pressure is absolute, and so is rounded."""
    run = ["simulate", "equation=flow", "equation.mach=0.002", "equation.viscosity=0.01", "mesh.elements=[4,4]", *walls]
    run += ["initial.velocity=['sin(pi*x)*cos(pi*y)','-cos(pi*x)*sin(pi*y)']", "t_end=0.05"]
    dgnn(*run, "precision=float32", "out=narrow.h5")
    dgnn(*run, "out=wide.h5")
    narrow, wide = read("narrow.h5")[-1], read("wide.h5")[-1]
    assert narrow.dtype == np.float32 and relative(narrow[3], wide[3]) < 1e-6
    assert relative(narrow[1:3], wide[1:3]) < tolerance


@pytest.mark.slow
@pytest.mark.parametrize("walls, tolerance", [([], 1e-5), (["+boundaries.default.type=wall"], 4e-4)])
def test_float32_keeps_a_corrected_flow_at_a_low_mach_number(dgnn, walls, tolerance):
    run = ["equation=flow", "equation.mach=0.002", "equation.viscosity=0.003", "mesh.elements=[4,4]", "t_end=0.05"]
    run += ["initial.velocity=['sin(2*pi*x)*cos(2*pi*y)','-cos(2*pi*x)*sin(2*pi*y)']", *walls]
    dgnn("infer", "model=flow2d-p3-v2", *run, "precision=float32", "out=narrow.h5")
    dgnn("infer", "model=flow2d-p3-v2", *run, "out=wide.h5")
    dgnn("simulate", *run, "order=3", "out=plain.h5")
    narrow, wide, plain = (read(f"{name}.h5")[-1, 1:3] for name in ("narrow", "wide", "plain"))
    assert relative(narrow, wide) < tolerance < 0.3 * relative(plain, wide)
