"""Flows with shocks, from the command line."""

import numpy as np
import pytest
from helpers import only, read

from dgnn import Euler, Store


def primitives(path):
    q = read(path)[-1]
    point = Euler(dim=len(q) - 2).primitives(tuple(q))
    return point.density, point.velocity[0], point.pressure


def test_sods_plateaus_and_waves_are_within_a_hundredth(dgnn):
    """Toro (2009) gives the values."""
    assert "native" in dgnn("simulate", "equation=sod", "out=a.h5").out
    x, (density, speed, pressure) = read("a.h5", "x").ravel(), map(np.ravel, primitives("a.h5"))
    for low, high, exact in ((0.53, 0.64, 0.42632), (0.73, 0.82, 0.26557)):
        plateau = (low < x) & (x < high)
        for values, expected in ((density, exact), (speed, 0.92745), (pressure, 0.30313)):
            assert values[plateau] == pytest.approx(expected, rel=0.01)

    def crossing(level):
        index = np.flatnonzero(density > level)[-1]
        return np.interp(level, density[[index + 1, index]], x[[index + 1, index]])

    assert crossing((0.26557 + 0.125) / 2) == pytest.approx(0.5 + 0.2 * 1.75216, rel=0.01)
    assert crossing((0.26557 + 0.42632) / 2) == pytest.approx(0.5 + 0.2 * 0.92745, rel=0.01)
    # In the fan the speed is linear in x, which gives its head and its tail.
    fan = (x > 0.3) & (x < 0.45)
    ends = np.polyval(np.polyfit(speed[fan], x[fan], 1), [0, 0.92745])
    assert ends == pytest.approx(0.5 + 0.2 * np.array([-1.1832, -0.07027]), rel=0.01)
    with Store("a.h5") as store:
        blended = store.x[0].mean(axis=1)[store.blend(-1) > 0]
    assert len(blended) and np.abs(blended - 0.85).max() < 0.04


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_strong_blast_stays_positive_and_keeps_its_energy(dgnn, precision):
    dgnn("simulate", "equation=blast", "mesh.elements=[12,12]", "t_end=0.1", f"precision={precision}", "out=a.h5")
    density, _, pressure = primitives("a.h5")
    assert density.min() > 0 and pressure.min() > 0 and density.max() > 2
    with Store("a.h5") as store:
        first, last = (store[:] * store.basis.tensor_weights(2)).sum(axis=(2, 3, 4))[:, [0, -1]]
    assert last == pytest.approx(first, rel=1e-13 if precision == "float64" else 1e-5)


def test_the_step_follows_a_jet_into_cold_gas(dgnn):
    """The start foretells speeds of 0.001, and the inflow brings 10. Two strong shocks then run at 4 and 6."""
    cold = ["initial.density=1", "initial.pressure=1e-6", "scheme.positivity=1e-10", "t_end=0.1"]
    jet = ["+boundaries.x_min={type: inflow, density: 1, velocity: [10], pressure: 1e-6}"]
    dgnn("simulate", "equation=sod", *cold, *jet, "out=a.h5")
    x, (density, speed, _) = read("a.h5", "x").ravel(), map(np.ravel, primitives("a.h5"))
    assert x[density > 3.5][[0, -1]] == pytest.approx([0.4, 0.6], abs=0.015)
    assert speed[x < 0.3] == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize("outlet", ["{type: outflow, pressure: 50}", "{type: farfield, pressure: 0.5}"])
def test_a_supersonic_stream_takes_all_from_its_inflow_and_nothing_from_its_outlet(dgnn, outlet):
    stream = ["equation.velocity=[3]", "initial.density=1.3", "initial.pressure=1.1", "mesh.elements=[8]", "t_end=3"]
    ends = ["+boundaries.x_min.type=inflow", f"+boundaries.x_max={outlet}"]
    dgnn("simulate", "equation=sod", *stream, *ends, "out=a.h5")
    assert np.abs(np.reshape(primitives("a.h5"), (3, -1)).T - [1, 3, 1]).max() < 1e-6


@pytest.mark.slow
def test_the_forward_step_has_its_bow_shock_and_its_pictures(dgnn, tmp_path):
    dgnn("simulate", "equation=forward_step", "mesh.generator.elements=10", "out=a.h5")
    (x, y), pressure = read("a.h5", "x"), primitives("a.h5")[2]
    # Behind a normal shock at Mach 3, the stagnation pressure is 12.06 times the stream's own: Rayleigh's formula.
    assert pressure[np.isclose(x, 0.6) & np.isclose(y, 0)] == pytest.approx(12.06, rel=0.05)
    assert pressure[x < 0.05] == pytest.approx(1, rel=0.01)
    dgnn("export", "store=a.h5", "out=views")
    text = (tmp_path / "views/snapshot_00001.vtu").read_text()
    assert 'Name="blend"' in text and 'Name="schlieren"' in text
    dgnn("report", "store=a.h5")
    assert only(tmp_path, "outputs/reports/*/flow.png").stat().st_size > 20_000


def test_turbulence_runs_at_mach_08(dgnn):
    dgnn("simulate", "equation=dhit2d", "equation.mach=0.8", "t_end=5", "scheme.shock_capturing=true", "out=a.h5")
    assert read("a.h5", "t")[-1] == 5 and read("a.h5", "blend").shape == (2, 256)


def test_a_run_that_loses_positivity_names_the_key_that_helps(dgnn):
    command = ["simulate", "equation=dhit2d", "equation.mach=2", "t_end=5"]
    assert "scheme.shock_capturing=true" in dgnn(*command, fails=True).err


@pytest.mark.slow
def test_the_general_model_leaves_a_flow_its_shock_capturing(dgnn):
    dgnn("infer", "model=flow2d-p3", "equation=riemann2d", "mesh.elements=[5,5]", "t_end=0.1", "out=a.h5")
    assert read("a.h5", "blend")[-1].max() > 0 and primitives("a.h5")[2].min() > 0


@pytest.mark.parametrize(
    "arguments, remedy",
    [
        (["scheme.shock_capturing=true"], "scheme.nodes=lobatto"),
        (["scheme.positivity=1e-6", "scheme.nodes=lobatto"], "scheme.positivity=null"),
        (["equation=sod", "scheme.alpha_max=1.5"], "Give 0 to 1"),
        (["equation=sod", "scheme.positivity=-1"], "scheme.positivity"),
        (["equation=sod", "scheme.positivity=0.11"], "above the initial state's pressure"),
        (["equation=forward_step", "mesh.generator.elements=12"], "multiple of 5"),
    ],
)
def test_bad_settings_are_refused(dgnn, arguments, remedy):
    assert remedy in dgnn("simulate", *arguments, fails=True).err
