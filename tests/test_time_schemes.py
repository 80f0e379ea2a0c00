"""The Runge-Kutta schemes, and the step that follows the flow."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import read, relative

from dgnn import Store
from dgnn.experiment.headroom import headroom, noise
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
    assert 1.8 < headroom(lambda q, dt: q - dt * q, q, noise(q.shape, None), 1.0) < 2.1


def test_a_long_run_measures_its_step_and_keeps_its_accuracy(dgnn, monkeypatch):
    run = ["simulate", "equation=cylinder", "order=2", "t_end=12"]
    monkeypatch.setattr("dgnn.experiment.adaptive.STEPS_THAT_REPAY_MEASURING", 10)
    dgnn(*run, "out=measured.h5")
    monkeypatch.setattr("dgnn.experiment.adaptive.STEPS_THAT_REPAY_MEASURING", 10**9)
    dgnn(*run, "out=estimated.h5")
    with Store("measured.h5") as measured, Store("estimated.h5") as estimated:
        assert measured.attributes["steps"] < 0.95 * estimated.attributes["steps"]
    assert relative(read("measured.h5")[-1], read("estimated.h5")[-1]) < 1e-3
