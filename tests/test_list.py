"""`dgnn list`, on folders as each release, a killed job and a bad disk leave them."""

import json
import shutil
from pathlib import Path

from conftest import ROOT, finish, start

FIXTURES = ROOT / "tests/fixtures"
LOSSES = "epoch,n_unroll,train_loss,validation_loss,uncorrected_loss\n1,4,0.9,0.5,0.75\n2,4,0.4,0.25,0.75\n3,4,0."


def folder(name, model=False, **files):
    path = Path(name)
    path.mkdir(parents=True)
    if model:
        shutil.copy(FIXTURES / "v1/model.npz", path)
    for stem, contents in files.items():
        is_text = isinstance(contents, str)
        (path / f"{stem}.{'csv' if stem == 'losses' else 'json'}").write_text(
            contents if is_text else json.dumps(contents)
        )
    return path


def config(**changes):
    return {"equation": {"name": "burgers1d"}, "n_unroll": 4, "training": {"epochs": 3}, "t_end": 1} | changes


def test_it_shows_every_kind_of_folder_and_what_differs(dgnn):
    assert "no training" in dgnn("list").out
    summary = {"validation_loss": 0.125, "uncorrected_validation_loss": 2, "config": config(n_unroll=8, t_end=2)}
    folder("outputs/training/released", model=True, summary=summary)
    folder("outputs/training/running", config=config(), losses=LOSSES)
    cut = folder("outputs/training/cut", model=True, config=config(), summary="{")
    (cut / "model.npz").write_bytes(b"PK")
    shutil.copytree(FIXTURES / "v1/checkpoints", "outputs/training/burgers1d-u1-3dd63cb32127-e3/checkpoints")
    folder("by_fit", config={"n_unroll": 2}, losses=LOSSES)
    folder("outputs/reports/a", losses=LOSSES)
    folder("another_tool", config={"theme": "dark"})

    lines = {Path(line.split()[0]).name: line.split()[1:] for line in dgnn("list").out.splitlines()}
    assert lines["released"] == ["finished", "0.125", "2", "n_unroll=8"]
    assert lines["running"] == ["unfinished", "2", "0.25", "0.75", "n_unroll=4"]
    assert lines["cut"][:3] == ["damaged", "summary.json,", "model.npz"]
    assert lines["burgers1d-u1-3dd63cb32127-e3"] == ["unfinished", "(not", "recorded)"]
    assert lines["by_fit"][:3] == ["unfinished", "2", "0.25"] and not {"a", "another_tool"} & set(lines)
    assert "running" not in dgnn("list", "by_fit").out and "by_fit" not in dgnn("list", "output_dir=outputs").out
    assert "is not a folder" in dgnn("list", "absent", fails=True).err
    assert "has no meaning" in dgnn("list", "n_unroll=4", fails=True).err


def test_a_loss_with_keys_of_its_own_is_a_difference(dgnn):
    for name, loss in (("a", "state"), ("b", {"state": 1, "spectrum": 0.1}), ("c", {"_target_": "mine.l1"})):
        folder(f"outputs/training/{name}", config=config(training={"loss": loss}), losses=LOSSES)
    said = dgnn("list").out
    assert "training.loss=state" in said and '"spectrum":0.1' in said and "mine.l1" in said


def test_it_imports_neither_jax_nor_a_users_code(dgnn):
    Path("theirs.py").write_text("open('mark', 'w').close()")
    for name, units in (("a", "1\x1b[2J"), ("b", 2)):
        folder(
            f"outputs/training/{name}", model=True, config=config(network={"_target_": "theirs.Net", "units": units})
        )
    barred = "import sys; sys.modules.update(jax=None, flax=None, hydra=None)"
    output = finish(start("list", cwd=".", prelude=barred))
    assert "network.units=2" in output and "\x1b" not in output and not Path("mark").exists()
