"""Saved models, and the files of every released format. The fixtures must never be rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from helpers import only, read

from dgnn import Store
from dgnn.learning.model_file import SHIPPED, read_model, write_model
from dgnn.support.formats import VERSIONS

FIXTURES = ROOT / "tests/fixtures/v1"
TINY = ["network.units=2", "training=paper_burgers", "training.duration=0.2", "n_unroll=1"]


def test_version_1_store_and_model_open_whole(dgnn):
    with Store(FIXTURES / "store.h5") as store:
        assert store.shape == (3, 1, 6, 3) and store.times == pytest.approx([0, 0.02, 0.04])
        assert store.basis.family == "gauss" and store.config["equation"]["viscosity"] == 0.03
    dgnn("infer", f"model={FIXTURES / 'model.npz'}", "t_end=0.04", "out=again.h5")
    assert read("again.h5") == pytest.approx(read(FIXTURES / "store.h5"), abs=1e-7)


def test_version_1_checkpoint_resumes_and_a_newer_one_is_refused(dgnn, monkeypatch):
    dgnn("train", *TINY, "training.epochs=1")
    folder = only("outputs/training", "b*")
    shutil.copytree(FIXTURES / "checkpoints", folder.with_name(folder.name[:-1] + "3") / "checkpoints")
    with monkeypatch.context() as patch:
        patch.setattr("dgnn.learning.checkpoints.VERSIONS", VERSIONS | {"checkpoint": 7})
        dgnn("train", *TINY, "training.epochs=4")
    assert "checkpoint format version 7" in dgnn("train", *TINY, "training.epochs=5", fails=True).err
    assert "Resumed after epoch 2" in dgnn("train", *TINY, "training.epochs=3").out
    resumed, longer = (
        np.loadtxt(only("outputs/training", f"*-e{n}/losses.csv"), delimiter=",", skiprows=1) for n in (3, 4)
    )
    assert resumed[:, :7] == pytest.approx(longer[:3, :7], rel=1e-3)  # version 1 kept no rate and no gradient's norm
    assert resumed[2] == pytest.approx(longer[2], rel=1e-3)


def test_newer_truncated_and_untrusted_models_are_refused(dgnn):
    arrays = dict(np.load(FIXTURES / "model.npz"))
    np.savez("newer.npz", **arrays | {"header": json.dumps({"format_version": 9})})
    assert "model format version 9" in dgnn("infer", "model=newer.npz", fails=True).err
    Path("cut.npz").write_bytes((FIXTURES / "model.npz").read_bytes()[:2000])
    assert "truncated" in dgnn("infer", "model=cut.npz", fails=True).err
    _, settings, arrays = read_model(FIXTURES / "model.npz")
    Path("leaves_a_mark.py").write_text("open('mark', 'w').close()")
    settings["equation"]["viscosity"] = {"_target_": "leaves_a_mark.value"}
    write_model(Path("foreign.npz"), settings, arrays)
    assert "trust_model" in dgnn("infer", "model=foreign.npz", fails=True).err
    assert not Path("mark").exists()


@pytest.mark.parametrize(
    "override",
    ["order=2", "dt=0.001", "poly_order.low=2", "equation=burgers1d", "equation=euler2d", "scheme.volume_flux=ranocha"],
)
def test_a_model_is_refused_with_another_order_step_or_equation(dgnn, override):
    assert "train a model for" in dgnn("infer", "model=dhit2d-p3", override, fails=True).err


@pytest.mark.parametrize(
    "override, name",
    [
        ("seed=5", None),
        ("mesh.elements=[8,8]", "cell size"),
        ("equation.viscosity=0.03", "viscosity"),
        ("equation.mach=0.12", "Mach number"),
    ],
)
def test_a_model_warns_outside_its_range(dgnn, caplog, override, name):
    dgnn("infer", "model=dhit2d-p3", override, "t_end=0.05", "out=a.h5")
    assert name in caplog.text if name else "trained range" not in caplog.text


def test_the_shipped_model_helps_on_an_unseen_flow_and_conserves(dgnn):
    assert all(path.stat().st_size < (8e6 if "3d" in path.stem else 2e6) for path in SHIPPED.glob("*.npz"))
    table = dgnn("infer", "model=dhit2d-p3", "seed=123", "t_end=0.3", "held_out=0").out
    gain = next(line for line in table.splitlines() if "L2 momentum, t=0.3" in line).split()[-2]
    assert float(gain) > 4
    with Store(only("outputs/runs", "*corrected*.h5")) as store:
        means = (store[:] * store.basis.tensor_weights(2) / 4).sum(axis=(3, 4)).mean(axis=2)
    assert np.ptp(means, axis=0).max() < 1e-12


@pytest.mark.slow
def test_training_on_many_flows_and_the_pareto_study(dgnn):
    flows = [
        "training.flows.train=2",
        "training.flows.validation=1",
        "training.duration=0.1",
        "training.flows.validation_duration=0.1",
    ]
    budget = [
        "n_unroll=2",
        "training.epochs=1",
        "training.updates_per_epoch=6",
        "training.pool=2",
        "training.optimizer=adam",
    ]
    study = [
        "pareto.flows=3",
        "pareto.times=[0.1]",
        "pareto.interval=0.1",
        "pareto.orders=[3]",
        "pareto.elements=[3,5]",
    ]
    small = [
        "mesh.elements=[4,4]",
        "network.channels=2",
        "training.precision=null",
        "pareto.fluxes=[roe]",
        "pareto.backends=[native]",
    ]
    dgnn("pareto", "experiment=dhit2d_general", *flows, *budget, *study, *small)
    configs = [Store(path).config for path in Path("outputs/filtered").glob("*.h5")]
    assert (
        len({config["seed"] for config in configs}) == len({config["equation"]["viscosity"] for config in configs}) == 3
    )
    assert "corrected,native,0.1" in only("outputs/reports", "*/speed_up.csv").read_text()
