"""Programs written against release 0.1 keep working. The fixture lists its names and their arguments."""

import inspect
import json
from importlib import import_module
from operator import attrgetter

import hydra
import pytest
from conftest import ROOT

RELEASED = json.loads((ROOT / "tests/fixtures/released_api.json").read_text())


@pytest.mark.parametrize("module", RELEASED)
def test_every_released_name_takes_its_arguments(module):
    for name, arguments in RELEASED[module].items():
        found = attrgetter(name)(import_module(module))
        if arguments is not None and not isinstance(found, property):
            now = [p for p in inspect.signature(found).parameters.values() if p.name != "self"]
            now = [p for p in now if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
            assert [p.name for p in now[: len(arguments)]] == arguments, name
            assert all(p.default is not p.empty for p in now[len(arguments) :]), name


def test_a_released_script(tmp_path):
    from dgnn.errors import DgnnError
    from dgnn.stages.case import Case
    from dgnn.stages.settings import resolve

    import dgnn
    from dgnn.cli.launch import CONFIGS
    from dgnn.stages.simulate import plain_run
    from dgnn.stages.train import Training

    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        case = Case(resolve(hydra.compose("config", [f"output_dir={tmp_path}", "t_end=0.04"]), "train", []))
    assert (case.dt_low, case.config.t_end, case.solver(2).shape) == (0.02, 0.04, case.initial_state(2).shape)
    assert plain_run(case).finished().exists() and Training(case).horizons == [5]
    assert DgnnError is dgnn.DgnnError is dgnn.errors.DgnnError


def test_a_training_of_the_release_carries_on(dgnn):
    """Its folder has the name that release 0.1 gives these settings."""
    import shutil

    shutil.copytree(ROOT / "tests/fixtures/v1/checkpoints", "outputs/training/burgers1d-u1-3dd63cb32127-e3/checkpoints")
    settings = ["network.units=2", "training=paper_burgers", "training.duration=0.2", "n_unroll=1", "training.epochs=3"]
    assert "Resumed after epoch 2" in dgnn("train", *settings).out
