import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import ROOT
from helpers import SHORT_BURGERS, SMALL_FLOW, only, read, relative

from dgnn import Store


def test_help_does_not_import_jax():
    program = "import sys; from dgnn.cli.main import main; main(); assert 'jax' not in sys.modules"
    assert (
        "generate-reference"
        in subprocess.run([sys.executable, "-c", program, "--help"], capture_output=True, text=True, check=True).stdout
    )


def test_choosing_an_equation_brings_case_2a(dgnn):
    import yaml

    config = yaml.safe_load(dgnn("train", "equation=dhit2d", "--cfg", "job", "n_unroll=16").out)
    assert (config["mesh"]["elements"], config["poly_order"]["low"], config["poly_order"]["high"]) == ([16, 16], 3, 7)
    assert config["network"]["_target_"].endswith("ResNet") and config["training"]["duration"] == 0.08


@pytest.mark.parametrize("preset", sorted(f"{p.parent.name}={p.stem}" for p in (ROOT / "configs").glob("e*/*.yaml")))
def test_every_preset_composes_and_builds(dgnn, preset):
    dgnn("simulate", preset, "t_start=0", "t_end=0", "dt=1e-3", "backend=xla", "out=start.h5")
    assert np.isfinite(read("start.h5")).all() and list(read("start.h5", "t")) == [0]


@pytest.mark.slow
def test_burgers_through_every_stage(dgnn):
    outcome = dgnn("run", "training.epochs=40", "t_end=4", "training.tensorboard=true")
    assert "uncorrected P2" in outcome.out
    report = only("outputs/reports", "*/index.html").parent
    rows = {line.split(",")[0]: line.split(",") for line in (report / "summary.csv").read_text().splitlines()}
    assert float(rows["corrected"][3]) < 0.5 * float(rows["plain P2"][3])
    assert {"errors.png", "errors.pdf", "losses.png", "solutions.png"} <= {path.name for path in report.iterdir()}
    folder = only("outputs/training", "b*")
    assert len((folder / "losses.csv").read_text().splitlines()) == 41
    assert {path.name for path in (folder / "checkpoints").iterdir()} == {"latest", "best"}
    assert only(folder, "tensorboard/events*").stat().st_size > 1000


@pytest.mark.slow
def test_a_sweep_shares_its_reference_and_reports_after_being_moved(dgnn):
    dgnn("train", "-m", *SHORT_BURGERS[:-1], "n_unroll=1,2", "seed=0,1", "output_dir=résultats (1)")
    assert [len(list(Path("résultats (1)").glob(pattern))) for pattern in ("reference/*.h5", "training/b*")] == [1, 4]
    shutil.move("résultats (1)", "moved 結果")
    outcome = dgnn("report", f"sweep={only('moved 結果/sweeps', '*')}")
    assert "Training" not in outcome.out
    summary = only("moved 結果/reports", "*/summary.csv").read_text()
    assert "n_unroll=1,2," in summary and "n_unroll=2,2," in summary


def test_store_layout_and_named_axes(dgnn):
    import xarray

    dgnn(
        "simulate",
        "equation=euler2d",
        "mesh.elements=[3,2]",
        "mesh.bounds=[[0,3],[0,2]]",
        "order=2",
        "t_end=0.025",
        "save_every=0.01",
        "out=a.h5",
    )
    with xarray.open_dataset("a.h5", engine="h5netcdf") as data:
        assert dict(data.q.sizes) == {"t": 4, "variable": 4, "element": 6, "node_x": 3, "node_y": 3}
        assert data.t.values == pytest.approx([0, 0.01, 0.02, 0.025]) and data.q.dtype == np.float64
        assert data.x.values[:, 3, 0, 0] == pytest.approx([1, 1])
        assert json.loads(data.attrs["config"])["order"] == 2 and data.attrs["format_version"] == 1


def test_restart_carries_time_on_at_any_order(dgnn):
    common = ["simulate", "equation=euler2d_mms", "dt=0.002"]
    dgnn(*common, "t_end=0.2", "out=whole.h5")
    dgnn(*common, "t_end=0.1", "out=half.h5")
    dgnn(*common, "t_end=0.2", "initial_state=half.h5", "out=rest.h5")
    assert list(read("rest.h5", "t")) == [0.1, 0.2] and relative(read("rest.h5")[-1], read("whole.h5")[-1]) < 1e-13
    dgnn(*common, "t_end=0.1", "initial_state=half.h5", "order=5", "backend=xla", "out=finer.h5")
    assert read("finer.h5")[0, ..., 0, -1] == pytest.approx(read("half.h5")[-1, ..., 0, -1])


def test_divergence_keeps_snapshots_and_never_replaces_a_result(dgnn):
    unstable = ["simulate", *SMALL_FLOW, "dt=0.05", "t_end=5", "save_every=0.05", "out=a.h5"]
    message = dgnn(*unstable, fails=True).err
    with Store("a.h5") as store:
        assert np.isfinite(store[:]).all() and store.diverged_at == pytest.approx(store.times[-1] + 0.05)
        assert f"t={store.diverged_at:g}" in message and "step below" in message
    dgnn("simulate", *SMALL_FLOW, "t_end=0.01", "out=a.h5", "overwrite=true")
    before = Path("a.h5").read_bytes()
    with h5py.File("a.h5") as reader:
        assert "a.diverged.h5" in dgnn(*unstable, "overwrite=true", fails=True).err
        assert "exists already" in dgnn("simulate", *SMALL_FLOW, "t_end=0.02", "out=a.h5", fails=True).err
        assert Path("a.h5").read_bytes() == before
        dgnn("simulate", *SMALL_FLOW, "t_end=0.02", "out=a.h5", "overwrite=true")
        assert reader["t"][-1] == 0.01


@pytest.mark.slow
def test_a_diverged_model_is_a_result_in_a_report(dgnn):
    from dgnn.learning.model_file import read_model, write_model

    dgnn("train", *SHORT_BURGERS)
    _, settings, arrays = read_model(only("outputs/training", "b*"))
    write_model(Path("wild<b>.npz"), settings, arrays | {"scalings/output": 1e6 * arrays["scalings/output"]})
    write_model(Path("tame.npz"), settings, arrays)
    assert "diverged" in dgnn("infer", "model=wild<b>.npz", "t_end=0.4", fails=True).err
    dgnn("report", "-m", "model=wild<b>.npz,tame.npz", "t_end=0.4")
    page = only("outputs/reports", "*/index.html").read_text()
    assert "first at t=" in page and "wild&lt;b&gt;" in page and "wild<b>" not in page


@pytest.mark.slow
def test_2d_training_on_a_users_reference_and_its_report(dgnn):
    dgnn("simulate", *SMALL_FLOW, "order=4", "dt=0.001", "t_end=0.02", "save_every=0.001", "out=my data.h5")
    small = ["network.blocks=1", "n_unroll=2", "training.epochs=4", "t_end=0.02", "training.references=[my data.h5]"]
    extras = ["report.spectrum_times=[0,0.02]", "report.jumps_at=0.01", "report.timings=true", "guard.enabled=true"]
    assert "The guard limited" in dgnn("run", *SMALL_FLOW, *small, *extras).out
    assert not Path("outputs/reference").exists()
    assert read(only("outputs/filtered", "*.h5"), "t") == pytest.approx(np.arange(11) * 0.002)
    report = only("outputs/reports", "*/index.html").parent
    assert {"spectra.png", "jump_correlation.csv", "costs.csv", "fields_t0.02.png"} <= {
        p.name for p in report.iterdir()
    }


def test_artifacts_are_keyed_by_what_determines_them(dgnn):
    def count(*overrides):
        dgnn("generate-reference", *SMALL_FLOW, "training.duration=0.004", *overrides)
        return len(list(Path("outputs/reference").glob("*.h5")))

    assert [count(), count("n_unroll=1", "training.epochs=1", "t_end=9")] == [1, 1]
    assert [count("seed=1"), count("equation.viscosity=0.1")] == [2, 3]
    for expected in (4, 5):
        np.save("field.npy", np.random.default_rng(expected).standard_normal((2, 4, 4)))
        assert count("initial_state=field.npy") == expected


@pytest.mark.parametrize("equation, dim", [("burgers1d", 1), ("taylor_green", 2), ("tgv3d", 3)])
def test_vtk_reads_an_export_back(dgnn, equation, dim):
    from PIL import Image
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    dgnn(
        "simulate", f"equation={equation}", f"mesh.elements={[8] * dim}", "order=3", "dt=1e-6", "t_end=1e-6", "out=a.h5"
    )
    dgnn("export", "store=a.h5", "out=view")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName("view/snapshot_00000.vtu")
    reader.Update()
    grid = reader.GetOutput()
    cell = grid.GetCell(0)
    points = vtk_to_numpy(cell.GetPoints().GetData())
    where = np.reshape(cell.GetParametricCoords(), (-1, 3))
    assert points == pytest.approx(points[0] + where * np.ptp(points, axis=0), abs=1e-6)
    assert grid.GetNumberOfCells() == 8**dim and Image.open("view/animation.gif").format == "GIF"
    assert Path("view/series.pvd").read_text().count("<DataSet") == 2
    if dim > 1:
        x, y, z = vtk_to_numpy(grid.GetPoints().GetData()).T
        velocity, vorticity = (vtk_to_numpy(grid.GetPointData().GetArray(name)) for name in ("velocity", "vorticity"))
        assert velocity[:, 0] == pytest.approx(np.sin(x) * np.cos(y) * np.cos(z), abs=1e-3)
        assert vorticity.reshape(len(x), -1)[:, -1] == pytest.approx(2 * np.sin(x) * np.sin(y) * np.cos(z), abs=2e-2)


@pytest.mark.slow
def test_quick_verification_passes(dgnn, optimised):
    assert "checks pass" in dgnn("verify", "quick=true").out


def test_a_failed_check_fails_the_command(dgnn, monkeypatch):
    from dgnn.studies.verification import Check

    monkeypatch.setattr("dgnn.stages.verify.all_checks", lambda *_: [Check("order", 2.0, least=3.5)])
    assert "1 of 1 checks failed" in dgnn("verify", fails=True).err


def test_bench_writes_json(dgnn):
    dgnn("bench", "quick=true", "bench.parts=[step]", "bench.backends=[native]")
    results = json.loads(Path("outputs/bench.json").read_text())
    assert {"compile_s", "ns_per_node_rhs"} <= set(results["step"][0]) and results["hardware"]["cores"] > 0
