"""The step stays safe for the whole run."""

import logging

import numpy as np
import pytest
from helpers import read, relative

from dgnn import Store
from dgnn.analysis.forces import History
from dgnn.integrate import adaptive, integrator

# Taylor-Couette flow. Steps of 0.0073 to 0.0081 grow a mode by under 2% each, and 0.0085 is stable again.
RING = ["simulate", "equation=flow", "order=5", "equation.velocity=[0,0]", "equation.pressure=25"]
RING += ["equation.viscosity=0.1", "+boundaries.outer={type:wall,temperature:25}"]
RING += ["+boundaries.inner={type:wall,temperature:25,velocity:['-y','x']}"]
RING += ["+mesh.generator={_target_:dgnn.mesh.generators.annulus,around:12,layers:3,inner:1.0,outer:2.0}"]
UNSTABLE = 0.0077


def error(path):
    q, (x, y) = read(path)[-1], read(path, "x")
    rate = (4 / (x**2 + y**2) - 1) / 3
    return np.abs(q[1:3] / q[0] - [-y * rate, x * rate]).max()


def attributes(path):
    with Store(path) as store:
        return dict(store.attributes)


@pytest.fixture
def reckless(monkeypatch):
    """The margin is measured wrongly, so that only the watch is left."""
    monkeypatch.setattr(adaptive.AdaptiveIntegrator, "_measured_margin", lambda self, allowed: UNSTABLE / allowed)


def test_the_chosen_step_leaves_the_exact_flow(dgnn):
    dgnn(*RING, "t_end=15", "out=run.h5")
    assert error("run.h5") < 3e-5 and attributes("run.h5")["retreats"] == 0


def test_the_watch_goes_back_before_a_slow_growth_shows(dgnn, reckless):
    dgnn(*RING, "t_end=15", "save_every=1", "statistics.start=1", "out=run.h5")
    assert error("run.h5") < 3e-5 and attributes("run.h5")["retreats"] > 0
    for times in ("t", "history/t", "statistics/t"):
        assert (np.diff(read("run.h5", times)) > 0).all()
    assert read("run.h5", "statistics/duration") == pytest.approx(14)


def test_a_run_that_is_stopped_just_before_it_goes_back_resumes_bit_for_bit(dgnn, reckless, monkeypatch):
    command = [*RING, "t_end=15", "save_every=1", "statistics.start=1"]
    dgnn(*command, "out=whole.h5")

    def stopped(self, ceiling):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(integrator, "SAVE_SECONDS", 0.0)
        patch.setattr(adaptive.AdaptiveIntegrator, "_go_back", stopped)
        dgnn(*command, "out=resumed.h5", fails=True)
    assert "resumed at" in dgnn(*command, "out=resumed.h5").out
    assert attributes("resumed.h5")["retreats"] == attributes("whole.h5")["retreats"] > 0
    for name in ("q", "history/t", "history/forces/inner", "statistics/reynolds_stress"):
        assert np.array_equal(read("resumed.h5", name), read("whole.h5", name)), name


def warnings_of(dgnn, caplog, *arguments):
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        dgnn(*arguments)
    return [text for text in caplog.messages if "beyond the stability limit" in text]


def test_a_fixed_step_beyond_the_limit_is_warned_of_before_it_shows_and_when_it_is_reused(dgnn, caplog):
    for _ in range(2):
        (warning,) = warnings_of(dgnn, caplog, *RING, "t_end=0.1", f"dt={UNSTABLE}")
        assert "at t=0:" in warning
    assert not warnings_of(dgnn, caplog, *RING, "t_end=15", "dt=0.0068")


def test_a_fixed_step_is_watched_as_the_flow_changes(dgnn, caplog, monkeypatch):
    monkeypatch.setattr("dgnn.config.steps.Steps.is_doubtful", lambda *_: False)
    assert warnings_of(dgnn, caplog, *RING, "t_end=15", f"dt={UNSTABLE}", "out=run.h5")
    assert 0 < attributes("run.h5")["unstable_at"] < 12 and error("run.h5") > 1e-3


SHAKEN = [
    "simulate",
    "equation=flow",
    "order=2",
    "mesh.elements=[2,4]",
    "equation.mach=0.5",
    "equation.viscosity=0.001",
]
SHAKEN += ["equation.velocity=[0,0]", "+boundaries.y_max.type=wall", "+boundaries.y_min.type=wall"]
SHAKEN += ["+boundaries.y_min.velocity=['0.2*sin(150*t)',0]", "t_end=2"]


def test_the_step_and_the_records_follow_a_wall_that_shakes_faster_than_a_stable_step(dgnn, caplog):
    assert "Mach 0.1," in dgnn(*SHAKEN, "out=chosen.h5").out
    dgnn(*SHAKEN, "dt=0.0005", "out=short.h5")
    assert relative(read("chosen.h5")[-1, 1], read("short.h5")[-1, 1]) < 0.01 and not caplog.messages
    with Store("chosen.h5") as store:
        assert History.of(store).window.frequency == pytest.approx(150 / (2 * np.pi), rel=1e-2)
    dgnn(*SHAKEN, "dt=0.04")
    assert "too long to follow a formula" in caplog.text


def test_a_drifting_part_of_a_force_hides_no_cycles_in_another():
    t = np.linspace(0, 30, 1000)
    history = History(t, {"wall": np.stack([0.2 * np.sin(3 * t), 0.1 * t], 1)}, np.zeros((0, 2)), np.zeros(0), [], None)
    assert history.summary("wall")["force x"] == pytest.approx(0, abs=1e-3)


def test_a_pulse_that_is_briefer_than_a_step_gives_its_whole_impulse(dgnn):
    pulse = "equation.body_force=['where(1<t<1.03,10,0)',0]"
    gas = ["equation=flow", "equation.mach=0.5", "equation.velocity=[0,0]", "mesh.elements=[2,2]", "order=1"]
    dgnn("simulate", *gas, pulse, "backend=xla", "t_end=2", "save_every=1", "out=run.h5")
    assert read("run.h5")[1, 1] == pytest.approx(0, abs=1e-8) and read("run.h5")[2, 1] == pytest.approx(0.3, abs=1e-8)
