"""The shipped general model, from the command line."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import only, read

from dgnn import Store, load_model
from dgnn.learning.model_file import find_model

RING = ["model=flow2d-p3", "experiment=unseen_annulus", "poly_order.high=6"]


def test_it_helps_between_walls_lands_on_any_time_and_says_so(dgnn):
    said = dgnn("infer", *RING, "t_end=0.77", "save_every=0.3", "check=true", "out=a.h5").out
    assert read("a.h5", "t") == pytest.approx([0, 0.3, 0.6, 0.77])
    assert read("a.h5", "forces/outer").shape == (4, 2)
    assert "of the elements were outside" in said and "The model helps here" in said
    assert float(re.search(r"error\s+reduction\s+of\s+([\d.]+\d|\d)", said)[1]) > 2
    assert re.search(r"needs\s+P[45]\s+to\s+match\s+it.\s+At\s+equal\s+error,\s+the\s+speed-up\s+is\s+\d", said)
    assert find_model("flow2d-p3").stat().st_size < 2e6

    dgnn("infer", "model=flow2d-p3", "initial_state=a.h5", "t_end=0.8", "out=b.h5")
    with Store("b.h5") as carried_on:
        assert list(carried_on.times) == [0.77, 0.8] and carried_on.mesh.size == 252


def test_it_says_when_a_case_is_outside_its_range(dgnn):
    wave = ["equation=flow", "equation.mach=1.5", "mesh.elements=[4,4]", "initial.velocity=[1,0.05*sin(pi*x)]"]
    assert "100.0% of the elements" in dgnn("infer", "model=flow2d-p3", *wave, "t_end=0.1").out


def test_a_shorter_hold_calls_it_more_often(dgnn):
    wave = ["equation=flow", "mesh.elements=[4,4]", "initial.velocity=[1,0.05*sin(pi*x)]", "dt=0.001", "t_end=0.008"]
    dgnn("infer", "model=flow2d-p3", *wave, "network.hold=2", "out=a.h5")
    with Store("a.h5") as store:
        assert store.attributes["steps"] == 4


def test_a_plain_run_counts_its_fixed_steps_and_the_short_ones(dgnn):
    dgnn("simulate", "equation=flow", "mesh.elements=[4,4]", "dt=0.001", "save_every=0.003", "t_end=0.0075", "out=a.h5")
    with Store("a.h5") as store:
        assert store.attributes["steps"] == 3 + 3 + 2


def test_weights_that_do_not_fit_their_network_are_refused(dgnn):
    model = load_model("flow2d-p3")
    dataclasses.replace(model, params={"latent": model.params["latent"]}).save(Path("part.npz"))
    assert "do not fit its network" in dgnn("infer", "model=part.npz", "t_end=0.1", fails=True).err


@pytest.mark.slow
def test_fine_tuning_starts_from_it(dgnn, tmp_path):
    short = ["training.duration=0.1", "training.epochs=1", "training.updates_per_epoch=4", "n_unroll=1"]
    said = dgnn("train", *RING, *short, "training.learning_rate=1e-9").out
    after, before = map(float, re.search(r"loss (\S+) at epoch \d; before fine-tuning\s+(\S+)", said).groups())
    assert after == pytest.approx(before, rel=1e-2)
    tuned = only(tmp_path, "outputs/training/*/model.npz")
    for name, model in (("tuned.h5", tuned), ("shipped.h5", "flow2d-p3")):
        dgnn("infer", *RING, f"model={model}", "t_end=0.1", f"out={name}")
    assert np.abs(read("tuned.h5") - read("shipped.h5")).max() < 1e-4


@pytest.mark.parametrize(
    "arguments, remedy",
    [
        (["infer", "model=flow2d-p3", "equation=tgv3d"], "for a gas (NavierStokes in 2D)"),
        (["infer", "model=flow2d-p3", "order=4"], "Drop order"),
        (["infer", "model=flow2d-p3", "guard.enabled=true", "guard.fade=true"], "guard.roughness"),
        (["infer", "model=flow2d-p3", "+network.latents=8"], "The model has network.latents=16"),
        (["infer", "model=dhit2d-p3", "check=true"], "compare=true"),
    ],
)
def test_what_it_cannot_do_is_refused(dgnn, arguments, remedy):
    assert remedy in dgnn(*arguments, fails=True).err
