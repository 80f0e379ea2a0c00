"""`make paper` takes hours, so this holds its verdicts to made-up runs, and its sweeps to the config."""

import importlib
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import ROOT

from dgnn.report import Page, Panel, Series, curves
from dgnn.support.errors import DgnnError

T = np.linspace(0, 5, 126)


@pytest.fixture
def paper(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    names = ("claims", "page", "results", "running", "sweeps")
    return SimpleNamespace(**{name: importlib.import_module(f"paper.{name}") for name in names})


def report(paper, folder, runs):
    """`runs` gives the errors of each seed of each run. A short list has diverged."""
    page = Page("made up", folder)
    rows = [
        [run, seed, t, error, error, error]
        for run, seeds in runs.items()
        for seed, errors in enumerate(seeds)
        for t, error in zip(T, errors)
    ]
    page.csv("error_histories", ["run", "member", "t", "l1_u", "l2_u", "linf_u"], rows)
    page.write()
    return paper.results.Results(folder)


@pytest.mark.parametrize(
    "errors, verdicts",
    [
        (T * np.where(T < 1.5, 0.1, 1.2), [True, True, True]),
        (T * np.where(T < 0.5, 0.1, 3.0), [True, False, False]),
        (T, [False, False, False]),
        ((0.1 * T)[:30], [False, True, False]),
    ],
)
def test_a_verdict_follows_from_the_run(paper, tmp_path, errors, verdicts):
    runs = report(paper, tmp_path, {"n_unroll=40": [errors], "plain P3": [T], "plain P4": [0.01 * T]})
    assert [claim.holds for claim in paper.claims.forty(runs)] == verdicts


def test_each_seed_is_set_against_its_own_flow_before_the_median_is_taken(paper, tmp_path):
    runs = report(paper, tmp_path, {"corrected": [T, T, T[:40]], "plain P3": [2 * T, 8 * T, 30 * T]})
    assert runs.reduction("corrected", 1) == pytest.approx(8) and runs.reduction("corrected", 5) == pytest.approx(2)
    assert runs.lasts_until("corrected") == T[39]


def test_every_sweep_is_a_valid_config_and_none_reports_the_seed_of_the_design(paper):
    composed = importlib.import_module("overrides").composed
    for sweep in paper.sweeps.SWEEPS:
        config = composed("report", *sweep.jobs([])[-1])
        assert config.equation["name"] == "burgers1d" or not any("seed=1" in job for job in sweep.jobs([]))


def test_a_failed_command_stops_the_run_and_is_not_skipped_later(paper, tmp_path):
    task = paper.running.Task("the first", ["train", "no_such_key=1"], 1.0, False)
    with pytest.raises(DgnnError, match="the first failed"):
        paper.running.Runner([task], tmp_path).run()
    assert not task.has_trained(tmp_path)


def test_a_page_borrows_a_figure_with_its_caption(tmp_path):
    first, second = Page("first", tmp_path / "a"), Page("second", tmp_path / "b")
    first.figure("one", "Errors < 1.", curves([Panel("t", "e", [Series("run", [1, 2], [1, 2])])]))
    first.write()
    second.borrow(tmp_path / "a/one.png")
    assert '<figcaption>Errors &lt; 1. <a href="../a/one.png">' in second.write().read_text()
