"""A store's last write, its labels and its times."""

import errno
import os
import signal
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from helpers import gas_solver, read

from dgnn import Store
from dgnn.storage import StoreWriter, editing

EXTRA = {"history/t": np.arange(5000.0), "blend": np.ones((3, 16))}
WALLED = ["simulate", "equation=flow", "mesh.elements=[2,2]", "order=1", "backend=xla", "equation.viscosity=0.01"]
WALLED += ["+boundaries.default.type=wall", "dt=0.002", "save_every=0.002", "probes=[[0.5,0.5],[0.2,0.2]]"]
WALLED += ["statistics.start=0"]


@pytest.fixture
def unfinished(tmp_path):
    """A writer with three of its five snapshots, and those."""
    solver, writer = gas_solver(backend="xla"), StoreWriter(tmp_path / "a.h5", "key")
    writer.create(solver.geometry, solver.equation.variables, np.arange(5.0), solver.dtype, {})
    states = np.random.default_rng(0).random((3, *solver.shape))
    for index, q in enumerate(states):
        writer.write(index, q)
    writer.save_progress(position=3)
    return writer, states


def assert_it_resumes(path, states):
    writer = StoreWriter(path, "key")
    assert writer.saved_progress()["position"] == 3
    writer.write(4, states[0])  # the store has all its room again
    writer.finish(3, datasets=EXTRA)
    with Store(path) as store:
        assert np.array_equal(store[:], states) and np.array_equal(store.group("history")["t"], EXTRA["history/t"])
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("room", [0, 1000, 41_000])
def test_a_disk_that_fills_in_the_last_write_loses_nothing(unfinished, tmp_path, room):
    """A limit on file size makes writes fail as a full disk does."""
    resource, (writer, states) = pytest.importorskip("resource"), unfinished
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / ".a.h5.partial").stat().st_size + room, limits[1]))
    try:
        with pytest.raises(OSError) as failure:
            writer.finish(5, datasets=EXTRA)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert failure.value.errno == errno.EFBIG
    assert_it_resumes(writer.path, states)


@pytest.mark.parametrize("share", [None, 0, 0.3, 0.6, 1])
def test_a_kill_in_the_last_write_loses_nothing(unfinished, monkeypatch, share):
    """It stops before the journal is written, or after some share of the edits. Nothing cleans up after it."""
    writer, states = unfinished
    write = editing._write

    def killed(path, pieces, *_):
        write(path, pieces[: int((share or 0) * len(pieces))])
        raise SystemExit(signal.SIGKILL)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(editing, "_save_replaced" if share is None else "_write", killed)
        writer.finish(3, datasets=EXTRA)
    assert_it_resumes(writer.path, states)


def test_an_hdf5_without_chunk_iter(unfinished, monkeypatch):
    """A dataset's handle that hides the method stands in."""

    class Older:
        def __init__(self, handle):
            self.get_chunk_info, self.get_num_chunks = handle.get_chunk_info, handle.get_num_chunks

    class File(h5py.File):
        def __getitem__(self, name):
            found = super().__getitem__(name)
            return type("Dataset", (), {"id": Older(found.id)} | {key: getattr(found, key) for key in KEPT})

    KEPT = ("dtype", "shape", "chunks")
    writer, states = unfinished
    with monkeypatch.context() as patch:
        patch.setattr(h5py, "File", File)
        resumed = StoreWriter(writer.path, "key")
        assert resumed.saved_progress()
    resumed.write(3, states[1])
    resumed.finish(4)
    assert np.array_equal(read(writer.path), states[[0, 1, 2, 1]])


def test_xarray_finds_every_axis_and_time(dgnn):
    dgnn(*WALLED, "t_end=0.02", "out=a.h5")
    with warnings.catch_warnings(action="error"), xarray.open_datatree("a.h5", engine="h5netcdf") as tree:
        assert tree["probes"].dims == ("t", "probe", "probe_variable")
        assert tree["probes"].sel(t=0.018, probe_variable="p").values == pytest.approx(read("a.h5", "probes")[9, :, 3])
        assert tree["forces/y_min"].dims == ("t", "dimension")
        assert tree["history/forces/y_min"].dims == ("record", "dimension")
        assert tree["statistics/velocity"].dims == tree["x"].dims
    with xarray.open_dataset("a.h5", engine="h5netcdf", group="history") as history:
        assert history.probes.t.values.tolist() == [index / 500 for index in range(11)]
    assert read("a.h5", "statistics/t")[9] == 0.018 and "\n0.018," in Path("a.csv").read_text()


def test_only_round_off_leaves_the_times():
    from dgnn.storage.writer import without_round_off

    assert without_round_off(-0.3 + 0.1 * np.arange(7)).tolist() == [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]
    assert without_round_off(1e-9 * np.arange(4)).tolist() == [0, 1e-9, 2e-9, 3e-9]
    exact = [0, 1 / 3, np.pi, 1e6, 1e6 + 1e-7]
    assert without_round_off(np.array(exact)).tolist() == exact


def test_statistics_begin_afresh_when_the_physics_changes(dgnn, caplog):
    def duration_after(*changes):
        caplog.clear()
        dgnn(*WALLED, "initial_state=a.h5", "t_end=0.01", "out=b.h5", "overwrite=true", *changes)
        return float(read("b.h5", "statistics/duration"))

    dgnn(*WALLED, "t_end=0.006", "out=a.h5")
    assert duration_after() == pytest.approx(0.01) and "afresh" not in caplog.text
    assert duration_after("equation.viscosity=0.02") == pytest.approx(0.004)
    assert "afresh" in caplog.text and "equation.viscosity" in caplog.text
    assert read("b.h5", "statistics/viscosity") == 0.02
    with h5py.File("a.h5", "r+") as file:  # as the releases wrote it
        del file["statistics/physics"]
    assert duration_after() == pytest.approx(0.01)
    assert duration_after("+boundaries.y_max.type=slip") == pytest.approx(0.004)


def test_means_over_no_time_are_not_zeros(dgnn):
    dgnn(*WALLED[:-1], "statistics.start=0.004", "t_end=0.004", "out=a.h5")
    assert np.isnan(read("a.h5", "statistics/density")).all()
    dgnn("simulate", "initial_state=a.h5", "backend=xla", "dt=0.002", "t_end=0.008", "out=b.h5")
    assert read("b.h5", "statistics/density").mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "stage", ["workflows.runs.write_csv", "integrate.snapshots.blends_of", "storage.StoreWriter.finish"]
)
def test_a_short_run_that_cannot_be_finished_resumes_at_its_end(dgnn, monkeypatch, stage):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    command = ["simulate", "equation=sod", "order=1", "mesh.elements=[4]", "backend=xla", "dt=0.002", "t_end=0.01"]
    command += ["probes=[[0.4]]", "statistics.start=0"]
    with monkeypatch.context() as patch:
        patch.setattr(f"dgnn.{stage}", full)
        assert "the same command resumes" in dgnn(*command, "out=a.h5", fails=True).err
    assert "resumed at t=0.01" in dgnn(*command, "out=a.h5").out
    dgnn(*command, "out=b.h5")
    for name in ("q", "blend", "history/probes", "statistics/pressure"):
        assert np.array_equal(read("a.h5", name), read("b.h5", name))
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
