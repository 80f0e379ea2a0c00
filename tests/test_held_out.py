"""Commands score on flows that training never saw, and carry a training on from any model."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from helpers import SHORT_BURGERS, only

from dgnn import Store
from dgnn.workflows.held_out import FIRST_SEED

VORTICES = [
    *("equation=dhit2d", "mesh.elements=[4,4]", "equation.peak_wavenumber=1", "backend=xla", "n_unroll=1"),
    *("poly_order.high=2", "poly_order.low=1", "poly_order.dt_low=0.004", "training=paper_2d", "training.epochs=1"),
    *("network=gated", "network.units=1", "network.stencil=element", "training.duration=0.008"),
]


def summary_of(printed):
    return json.loads((Path(re.search(r"Wrote (\S+)/model.npz", printed)[1]) / "summary.json").read_text())


def test_a_training_is_scored_on_seeds_that_it_never_saw(dgnn):
    flows = [f"training.flows.first_seed={FIRST_SEED}", "training.flows.train=1", "training.flows.validation=1"]
    printed = dgnn("train", *VORTICES, *flows, "held_out=2").out
    runs = {}
    for path in Path("outputs/held_out").glob("*.h5"):
        with Store(path) as store:
            runs[store.config["seed"], "corrected" in path.name, store.config["order"]] = store[-1]
    assert {seed for seed, _, _ in runs} == {FIRST_SEED + 2, FIRST_SEED + 3}

    def error(seed, corrected):  # at P1 on a box, all nodes weigh the same
        return np.linalg.norm((runs[seed, corrected, 1] - runs[seed, False, 2])[1:3])

    ratios = [error(seed, False) / error(seed, True) for seed in (FIRST_SEED + 2, FIRST_SEED + 3)]
    assert f"is {np.median(ratios):.3g}, from {min(ratios):.3g} to {max(ratios):.3g}" in printed
    with open(only("outputs/held_out", "*.csv")) as file:
        assert [float(row["ratio"]) for row in csv.DictReader(file) if row["t"] == "0.008"] == pytest.approx(ratios)

    assert "Wrote" not in dgnn("train", *VORTICES, *flows, "held_out=2").out
    assert "held-out" not in dgnn("train", *VORTICES, *flows, "held_out=0").out
    later = dgnn("infer", f"model={only('outputs/training', 'd*')}", "backend=xla", "t_end=0.008", "held_out=1").out
    assert re.findall(r"seed (\d+)", later) == [str(FIRST_SEED + 2)]


def test_with_no_unseen_flow_it_says_so_and_validation_references_serve(dgnn, caplog):
    assert "There is no unseen flow" in dgnn("infer", *SHORT_BURGERS, "held_out=5").out
    assert "held_out has no effect" in caplog.text and not Path("outputs/held_out").exists()
    said = dgnn("train", *SHORT_BURGERS).out
    assert "There is no unseen flow" in said and "The training window ends at" in said
    dgnn("simulate", "order=5", "t_end=0.4", "save_every=0.02", "out=a.h5")
    dgnn("simulate", "initial_state=a.h5", "t_end=0.6", "save_every=0.02", "out=b.h5")
    printed = dgnn("train", *SHORT_BURGERS, "training.references=[a.h5,b.h5]", "training.flows.validation=1").out
    assert "On 1 validation reference, which" in printed and "The error reduction is" in printed


def test_a_training_carries_on_from_a_folder_with_its_settings(dgnn):
    first = summary_of(dgnn("train", *SHORT_BURGERS, "equation.viscosity=0.04").out)
    printed = dgnn("train", f"model={only('outputs/training', 'b*')}", "training.epochs=4").out
    second = summary_of(printed)
    assert f"before fine-tuning {first['validation_loss']:.3e}" in printed
    assert second["validation_loss"] < first["validation_loss"] and "Reused outputs/filtered" in printed
    assert second["config"]["training"] == first["config"]["training"] | {"epochs": 4}


@pytest.mark.slow
def test_a_training_carries_on_from_a_released_file(dgnn):
    brief = ["training.epochs=1", "training.updates_per_epoch=2", "training.optimizer=adam", "training.duration=0.2"]
    printed = dgnn("train", f"model={ROOT / 'tests/fixtures/v1/model.npz'}", *brief).out
    assert "before fine-tuning" in printed and summary_of(printed)["config"]["network"]["units"] == 2
