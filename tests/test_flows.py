"""A user's own case, through the commands."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from helpers import only, read, relative
from hypothesis import given
from hypothesis import strategies as st
from meshes import box_cells, gmsh_bytes, wavy

from dgnn import DgnnError, Formula, Store
from dgnn.analysis.forces import History, Reference

WALLS = ["+boundaries.Y_MIN.type=wall", "+boundaries.default.type=farfield"]
CASE = ["equation=flow", "mesh.file=a.msh", "equation.viscosity=0.02", "equation.mach=0.3", *WALLS]


@pytest.fixture
def mesh_file(dgnn):
    Path("a.msh").write_bytes(gmsh_bytes(box_cells((4, 3), order=3, bend=wavy)[1], "4.1"))


@given(st.floats(-2, 2), st.floats(-2, 2))
def test_a_formula_means_what_it_says(x, y):
    formula = Formula("-x^2 + 2**-1 * where(0 < x <= 1, sin(pi*y), max(t, y)) + (y > x)")
    expected = -(x**2) + 0.5 * (np.sin(np.pi * y) if 0 < x <= 1 else max(0.3, y)) + (y > x)
    assert formula([np.array(x), np.array(y)], 0.3) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["__import__('os')", "x.real", "[x]", "erf(x)", "z", "2 x", "'a'", "(" * 900, "sin"])
def test_a_formula_outside_the_list_is_refused(text):
    with pytest.raises(DgnnError, match="A formula holds"):
        Formula(text, 2)


def test_the_strouhal_number_of_a_known_signal():
    t = np.linspace(0, 50, 1500)
    force = np.stack([3 + 0.1 * np.sin(4 * t), 1.2 * np.sin(2 * t)], axis=1)
    history = History(t, {"body": force}, np.zeros((0, 2)), np.zeros((1500, 0, 4)), (), Reference(2, (2, 0), 0.5, 0.5))
    summary = history.summary("body")
    assert [summary[name] for name in ("Cd", "Cl amplitude", "St")] == pytest.approx([1.5, 0.6, 0.25 / np.pi], rel=1e-3)


def test_the_mesh_command(dgnn, mesh_file):
    assert "y_min: {type: " in dgnn("mesh", "mesh.file=a.msh", "mesh.refine=1", "out=a.json").out
    summary = json.loads(Path("a.json").read_text())
    assert [summary[key] for key in ("dimension", "elements", "geometry_order")] == [2, 48, 3]
    assert summary["boundaries"] == {"x_min": 6, "x_max": 6, "y_min": 8, "y_max": 8}
    assert summary["volume"] == pytest.approx(3, rel=0.05) and only("outputs/meshes", "*.png")


def test_a_store_restarts_exports_and_reports_without_its_mesh_file(dgnn, mesh_file):
    run = ["simulate", *CASE, "dt=0.005", "save_every=0.1", "probes=[[1.1,0.6]]"]
    dgnn(*run, "t_end=0.2", "out=whole.h5")
    dgnn(*run, "t_end=0.1", "out=half.h5")
    Path("a.msh").unlink()
    dgnn("simulate", "initial_state=half.h5", "dt=0.005", "t_end=0.2", "out=rest.h5")
    dgnn(*run, "initial_state=half.h5", "t_end=0.2", "out=again.h5")
    for name in ("q", "forces/y_min", "probes"):
        assert (
            max(relative(read(file, name)[-1], read("whole.h5", name)[-1]) for file in ("rest.h5", "again.h5")) < 1e-12
        )
    table = np.genfromtxt("whole.csv", delimiter=",", names=True)
    assert len(table) > 20 and table["y_minforce_x"][-1] == read("whole.h5", "forces/y_min")[-1, 0] > 0
    dgnn("simulate", "initial_state=half.h5", "mesh.refine=1", "t_end=0.1", "out=fine.h5")
    assert read("fine.h5", "probes") == pytest.approx(read("half.h5", "probes")[-1:], abs=1e-9)
    dgnn("export", "store=rest.h5", "out=view")
    dgnn("report", "store=rest.h5")
    page = only("outputs/reports", "*/index.html").read_text()
    assert page.index("Y_MIN is wall") < page.index("of wall time") < page.index("<img") and "<td></td>" not in page


def test_units_change_nothing_but_the_units(dgnn, mesh_file):
    """Lengths times 0.01, speeds times 50 and densities times 1.2, with steps that dgnn picks."""
    dgnn("simulate", *CASE, "t_end=0.5", "out=a.h5")
    scaled = ["mesh.scale=0.01", "equation.velocity=[50,0]", "equation.density=1.2", "equation.viscosity=0.012"]
    dgnn("simulate", *CASE, *scaled, f"equation.pressure={3000 / 1.4 / 0.09}", "t_end=1e-4", "out=b.h5")
    assert relative(read("b.h5")[-1, 1] / 60, read("a.h5")[-1, 1]) < 1e-9
    assert relative(read("b.h5", "forces/y_min") / 30, read("a.h5", "forces/y_min")) < 1e-8


def test_formulas_a_users_own_condition_and_an_odd_name(dgnn):
    Path("a.msh").write_bytes(gmsh_bytes(box_cells((2, 2))[1], "2.2").replace(b"x_max", b"way out+"))
    Path("my_conditions.py").write_text("def still(gas, inner, face, p):\n    return gas.state(1.0, [0.0, 0.0], p)")
    own = [
        "+boundaries.way out+._target_=my_conditions.still",
        "+boundaries.way out+.p=3",
        "+boundaries.default.type=slip",
    ]
    start = ["equation.pressure=3", "initial.velocity=[0,0]", "initial.density=where(x>2,5,1)"]
    assert "native" in dgnn("simulate", "mesh.file=a.msh", *own, *start, "t_end=0.1", "out=a.h5").out
    assert np.abs(read("a.h5")[-1] - read("a.h5")[0]).max() < 1e-13


def test_a_sponge_swallows_a_wave_that_an_outflow_would_send_back(dgnn):
    pulse = "1e-3*exp(-30*x^2)"
    line = ["simulate", "equation=flow", "mesh.elements=[30]", "mesh.bounds=[[-3,3]]", "equation.velocity=0"]
    line += ["equation.pressure=1", f"initial.pressure=1+{pulse}", f"initial.density=1+{pulse}/1.4", "t_end=4.5"]
    dgnn(*line, "+boundaries.default.type=outflow", "out=a.h5")
    dgnn(*line, "+boundaries.default.type=outflow", "sponge.width=1.5", "out=b.h5")
    assert np.abs(read("b.h5")[-1, 1]).max() < 0.2 * np.abs(read("a.h5")[-1, 1]).max()


def test_a_body_force_drives_poiseuille_flow(dgnn):
    still = ["+boundaries.y_max.velocity=[0,0]", "equation.viscosity=0.5", "mesh.elements=[1,3]"]
    dgnn("simulate", "equation=couette", *still, "equation.body_force=[0.4,0]", "t_end=6", "out=a.h5")
    q, y = read("a.h5")[-1], read("a.h5", "x")[1]
    assert relative(q[1] / q[0], 0.4 * y * (1 - y)) < 1e-4
    assert read("a.h5", "forces/y_min")[-1, 0] == pytest.approx(0.2, rel=1e-4)


@pytest.mark.parametrize(
    "overrides, words",
    [
        ("+boundaries.y_min.type=wal", "wall, slip, jet, farfield"),
        ("+boundaries.default.type=slip +boundaries.default.velocity=[1,0]", "no meaning for the type slip"),
        ("+boundaries.default.type=inflow +boundaries.default.velocity=[1]", "2 components"),
        ("+boundaries.default.type=outflow +boundaries.default.pressure=x-1", "falls to"),
        ("+boundaries.default.type=wall probes=[[9,9]]", "outside the fluid"),
        ("+boundaries.default.type=wall equation=tgv3d", "equation=flow"),
        ("+boundaries.default.type=wall mesh.refine=30", "the limit is"),
        ("mesh.file=null +boundaries.x_min.type=wall", "do not pair"),
    ],
)
def test_a_bad_case_is_refused_before_any_work(dgnn, mesh_file, overrides, words):
    assert words in dgnn("simulate", "equation=flow", "mesh.file=a.msh", *overrides.split(), fails=True).err
    assert not list(Path().rglob("*.h5"))


def test_a_network_for_boxes_names_one_for_any_mesh(dgnn, mesh_file):
    assert "network=elementwise" in dgnn("train", *CASE, "network=symmetric", fails=True).err


@pytest.mark.slow
def test_every_stage_works_on_a_mesh_file(dgnn, mesh_file):
    settings = [
        *CASE,
        "poly_order.high=4",
        "poly_order.dt_low=0.02",
        "training.duration=0.8",
        "t_end=0.8",
        "n_unroll=2",
    ]
    settings += ["training.epochs=2", "training.updates_per_epoch=150"]
    table = dgnn("run", *settings).out
    assert float(next(line for line in table.splitlines() if "L2 momentum, t=0.8" in line).split()[-2]) > 2
    assert "reference took" in only("outputs/reports", "*/index.html").read_text()
    model = f"model={only('outputs/training', 'f*')}"
    dgnn("infer", model, "t_end=0.8", "out=again.h5")
    assert np.array_equal(read("again.h5"), read(only("outputs/runs", "*corrected*.h5")))
    assert "belongs to the mesh" in dgnn("infer", model, "mesh.scale=2", fails=True).err
    study = ["pareto.times=[0.4]", "pareto.interval=0.4", "pareto.orders=[1]", "pareto.refine=[1]", "pareto.fluxes=[]"]
    dgnn("pareto", model, *study, "pareto.backends=[native]", "pareto.precisions=[float64]")
    assert "P1 refine=1" in only("outputs/reports", "*/solvers.csv").read_text()


def test_version_2_store_and_model_open_whole(dgnn):
    fixtures = ROOT / "tests/fixtures/v2"
    with Store(fixtures / "store.h5") as store:
        assert store.mesh.size == 4 and list(History.of(store).forces) == ["y_min"]
    dgnn("infer", f"model={fixtures / 'model.npz'}", f"mesh.file={fixtures / 'store.h5'}", "t_end=0.08", "out=again.h5")
    for name in ("q", "forces/y_min"):
        assert read("again.h5", name) == pytest.approx(read(fixtures / "store.h5", name), abs=1e-6)


@pytest.mark.slow
def test_gradient_descent_finds_an_inflow(capsys):
    runpy.run_path(str(ROOT / "examples/find_inflow.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(0.7, abs=0.01)
