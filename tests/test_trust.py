"""Text from a file stays text, and nothing that a file names is imported unasked."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from conftest import ROOT
from helpers import SHORT_BURGERS, only

from dgnn.learning.model_file import read_model, write_model

MODEL = ROOT / "tests/fixtures/v1/model.npz"
MARKING = "open('mark', 'w').close()\nfrom dgnn.physics.problems import burgers1d\nfrom dgnn.correction import Gated"


def test_an_interpolation_in_a_model_is_never_resolved(dgnn, monkeypatch):
    monkeypatch.setenv("PRIVATE", "hunter2")
    _, settings, arrays = read_model(MODEL)
    settings["equation"]["name"] = "${oc.env:PRIVATE}"
    write_model(Path("theirs.npz"), settings, arrays)
    dgnn("infer", "-m", "model=theirs.npz", "t_end=0.04")
    assert "hunter2" not in dgnn("report", f"sweep={only('outputs/sweeps', '*')}").out


def test_a_sweeps_own_word_does_not_make_it_trusted(dgnn):
    dgnn("infer", "-m", f"model={MODEL}", "t_end=0.04")
    file, sweep = only("outputs/sweeps", "*/0/job.json"), f"sweep={only('outputs/sweeps', '*')}"
    record = json.loads(file.read_text())
    record["config"]["trust_model"], record["config"]["equation"]["_target_"] = True, "strangers_flow.burgers1d"
    file.write_text(json.dumps(record))
    Path("strangers_flow.py").write_text(MARKING)
    assert "trust_model=true" in dgnn("report", sweep, fails=True).err and not Path("mark").exists()
    dgnn("report", sweep, "trust_model=true")
    assert Path("mark").exists()


def test_a_model_that_lies_in_the_training_folder_is_checked_too(dgnn):
    dgnn("train", *SHORT_BURGERS)
    path, settings, arrays = read_model(only("outputs/training", "b*"))
    settings["network"]["_target_"] = "strangers_network.Gated"
    write_model(path, settings, arrays)
    Path("strangers_network.py").write_text(MARKING)
    assert "asks to import" in dgnn("infer", *SHORT_BURGERS, fails=True).err and not Path("mark").exists()


def test_nothing_is_imported_from_a_models_folder(dgnn):
    """Hydra and JAX look for plugins on the path, and `python -m` puts the folder first, in workers too."""
    shutil.copy(MODEL, "model.npz")
    for name in ("hydra_plugins/theirs", "jax_plugins/theirs", "yaml", "tempfile", "joblib", "cloudpickle"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(f"{name}.py").write_text(f"open({str(Path('mark').absolute())!r}, 'a').write(__name__)")
    sweep = ["-m", "hydra/launcher=local", "hydra.launcher.n_jobs=2", "compare=false"]
    done = subprocess.run([sys.executable, "-m", "dgnn", "infer", "model=.", "t_end=0.02", *sweep], capture_output=True)
    assert not Path("mark").exists() and done.returncode == 0, done.stderr
    dgnn("infer", "model=.", "t_end=0.02", "compare=false")
    assert str(Path.cwd()) not in sys.path and not Path("mark").exists()
