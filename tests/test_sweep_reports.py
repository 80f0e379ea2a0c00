"""A sweep keeps every job's result, and its one page speaks for all of them."""

import csv
import shutil
from pathlib import Path

import pytest
from conftest import ROOT
from helpers import only

from dgnn.report.labels import labels

TINY = ["network.units=2", "training=paper_burgers", "training.duration=0.2", "training.epochs=2", "t_end=0.1"]


def table(name):
    with open(only("outputs/reports", f"*/{name}.csv"), encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing them is most of a report's time."""
    monkeypatch.setattr("dgnn.report.page.Page.figure", lambda *arguments: None)


def test_jobs_that_would_write_one_file_are_refused_before_any_runs(dgnn):
    sweep = ["simulate", "-m", "equation.viscosity=0.03,0.04", "t_end=0.02"]
    assert "the same out=" in dgnn(*sweep, "out=same.h5", "overwrite=true", fails=True).err
    assert not list(Path().rglob("*.h5"))
    dgnn(*sweep, "out=run-${equation.viscosity}.h5")
    assert sorted(path.name for path in Path().glob("*.h5")) == ["run-0.03.h5", "run-0.04.h5"]


@pytest.mark.parametrize("settings", [["order=2"], ["out=run-${equation.viscosity}.h5"]])
def test_a_sweep_of_plain_runs_gets_one_page(dgnn, no_figures, settings):
    dgnn("simulate", "-m", "equation.viscosity=0.03,0.04", "t_end=0.02", *settings)
    dgnn("report", f"sweep={only('outputs/sweeps', '*')}")
    assert only("outputs/reports", "*/index.html") and not Path("outputs/training").exists()
    assert [row["run"] for row in table("runs")] == ["equation.viscosity=0.03", "equation.viscosity=0.04"]
    assert len(list(Path().rglob("*.h5"))) == 2


@pytest.mark.slow
def test_horizons_are_compared_on_the_same_windows_and_a_curriculum_keeps_its_name(dgnn, no_figures):
    dgnn("report", "-m", *TINY, "n_unroll=1,[1,2]")
    single, curriculum = table("training")
    assert (single["n_unroll"], curriculum["n_unroll"]) == ("1", "1 → 2")
    assert single["uncorrected loss"] == curriculum["uncorrected loss"] != ""
    assert single["training loss"] and not single["validation loss"] and not curriculum["validation loss"]


@pytest.mark.slow
def test_the_headline_of_models_and_seeds_gives_medians(dgnn, no_figures):
    paths = [Path("a long folder of results", name, "model.npz") for name in "AB"]
    for path in paths:
        path.parent.mkdir(parents=True)
        shutil.copy(ROOT / "tests/fixtures/v2_second_release/model.npz", path)
    dgnn("report", "-m", f"model={paths[0]},{paths[1]}", "seed=5,6,7", "backend=xla", "t_end=0.02")
    page, rows = only("outputs/reports", "*/index.html").read_text(encoding="utf-8"), table("summary")
    assert [row["run"] for row in rows] == ["model=A", "model=B", "plain P1"] and "median over seeds 5, 6, 7" in page
    for row in rows:
        name = row["run"].replace("plain", "uncorrected")  # the CSV file keeps the released word
        assert f"{name} has an error of {float(row['L2 at t=0.02']):.3g}" in page
    assert {row["member"] for row in table("error_histories")} == {"5", "6", "7"}


def test_labels_stay_apart():
    sweep = [[f"model={path}"] for path in ("a/x/model.npz", "a/y/model.npz", "b/x/model.npz", "flow2d-p3")]
    assert len(set(labels(sweep))) == 4
