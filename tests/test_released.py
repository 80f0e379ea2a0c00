"""Programs and files of each release keep working. The fixtures list each release's names and their arguments."""

import inspect
import json
from importlib import import_module
from operator import attrgetter

import hydra
import numpy as np
import pytest
from conftest import ROOT
from helpers import read

from dgnn import Store
from dgnn.analysis.forces import History
from dgnn.analysis.statistics import Statistics

FIXTURES = ROOT / "tests/fixtures"
SECOND = FIXTURES / "v2_second_release"
RELEASES = {
    "first": json.loads((FIXTURES / "released_api.json").read_text()),
    "second": json.loads((FIXTURES / "released_api_2.json").read_text()),
}
# The first fixture lists no names for `dgnn` itself, which loads them on first use.
TOP_NAMES = (
    "Basis Burgers CorrectedSolver DgnnError Equation Euler Flow Guard Mesh NavierStokes Problem Recipe Scheme Solver "
    "StencilCorrection Store SymmetricCorrection __version__ load_model problems project train trajectory"
)
RELEASES["first"]["dgnn"] = dict.fromkeys(TOP_NAMES.split())
MODULES = [(release, module) for release, modules in RELEASES.items() for module, names in modules.items() if names]


@pytest.mark.parametrize("package", [module for module, names in RELEASES["first"].items() if not names])
def test_a_released_package_holds_its_modules(package):
    members = [module.rpartition(".")[2] for module in RELEASES["first"] if module.startswith(f"{package}.")]
    assert members
    for member in members:
        module = import_module(f"{package}.{member}")
        assert getattr(import_module(package), member) is module


@pytest.mark.parametrize("release, module", MODULES)
def test_every_released_name_takes_its_arguments(release, module):
    for name, arguments in RELEASES[release][module].items():
        found = attrgetter(name)(import_module(module))
        if arguments is not None and not isinstance(found, property):
            now = [p for p in inspect.signature(found).parameters.values() if p.name != "self"]
            now = [p for p in now if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
            # A new argument may stand anywhere among those that only their names can give.
            kept = [p for p in now if p.name in arguments or p.kind is not p.KEYWORD_ONLY]
            assert [p.name for p in kept[: len(arguments)]] == arguments, name
            assert all(p.default is not p.empty for p in now if p.name not in arguments), name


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


def test_a_store_of_the_second_release_opens_whole_and_restarts(dgnn):
    """A gas in a ring, with walls, forces, a probe and statistics."""
    with Store(SECOND / "store.h5") as store:
        history, statistics, last = History.of(store), Statistics.of(store), store[-1]
        assert store.shape == (3, 4, 8, 3, 3) and store.times == pytest.approx([0, 0.02, 0.04])
        assert store.mesh.size == 8 and store.config["equation"]["viscosity"] == 0.05
    assert history.forces["inner"][-1] == pytest.approx([2.5933702067, 1.2876716329])
    assert history.forces["outer"][-1] == pytest.approx([7.7707417574, 3.8847419357])
    assert history.probes.shape == (9, 1, 4) and history.points.tolist() == [[2, 0.1]]
    assert statistics.duration == pytest.approx(0.02) and statistics.reynolds_stress.shape == (2, 2, 8, 3, 3)
    dgnn("simulate", f"initial_state={SECOND / 'store.h5'}", "order=2", "backend=xla", "t_end=0.04", "out=again.h5")
    assert read("again.h5")[0] == pytest.approx(last, abs=1e-12)


WAVES = ["equation=flow", "mesh.elements=[4,4]", "initial.velocity=['1+0.3*sin(2*pi*y)','0.3*sin(2*pi*x)']"]
VORTEX = ["equation=tgv3d", "mesh.elements=[3,3,3]", "equation.reynolds=200", "equation.mach=0.3", "precision=float32"]
RUNS = {
    "dhit2d-p3": (["model=dhit2d-p3", "seed=5", "t_end=0.05"], 1e-6),
    "flow2d-p3": (["model=flow2d-p3", *WAVES, "dt=0.001", "t_end=0.04"], 1e-6),
    "flow3d-p3": (["model=flow3d-p3", *VORTEX, "dt=0.02", "t_end=0.4"], 1e-5),
    "own": ([f"model={SECOND / 'model.npz'}", "backend=xla", "t_end=0.02"], 1e-5),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_model_gives_the_numbers_of_the_second_release(dgnn, name):
    """On smooth, subsonic and periodic flows. The fixture keeps every thirteenth value of the last state.

    A float32 network's round-off follows the processor and the compiler's flags, so that release's own numbers for
    dhit2d-p3 differ by more than the tolerance between machines. Its second record is from AVX2, with -Og.
    """
    settings, tolerance = RUNS[name]
    dgnn("infer", *settings, "out=a.h5")
    found = read("a.h5")[-1].ravel()[::13]
    records = [results[name] for results in map(np.load, SECOND.glob("results*.npz")) if name in results]
    released = min(records, key=lambda record: np.abs(found - record).max())
    assert found == pytest.approx(released, rel=tolerance, abs=tolerance)
