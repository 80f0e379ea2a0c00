"""Restarts from stores, and a user's own experiment file."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import read, relative

VORTEX = ["simulate", "equation=euler2d_mms", "dt=0.002"]


def test_t_start_picks_any_snapshot(dgnn):
    dgnn(*VORTEX, "t_end=0.03", "save_every=0.01", "out=whole.h5")
    for index, key in enumerate(["t_start=0", "t_start=0.01", "input.time=2"]):
        dgnn(*VORTEX, "t_end=0.03", "initial_state=whole.h5", key, f"out={index}.h5")
        assert read(f"{index}.h5", "t")[0] == pytest.approx(0.01 * index)
        assert relative(read(f"{index}.h5"), read("whole.h5")[[index, -1]]) < 1e-13
    assert "before the first" in dgnn(*VORTEX, "initial_state=2.h5", "t_start=0.01", fails=True).err


@pytest.mark.parametrize("mesh", ["box", "warped"])
@pytest.mark.parametrize("elements", ["[12,10]", "[5,6]"])
def test_a_run_restarts_on_another_mesh_of_its_domain(dgnn, mesh, elements):
    start = [*VORTEX, f"mesh={mesh}", "order=5", "t_end=0", "backend=xla"]
    dgnn(*start, "out=old.h5")
    dgnn(*start, f"mesh.elements={elements}", "initial_state=old.h5", "out=new.h5")
    assert read("new.h5")[0, 0] == pytest.approx(2 + np.sin(np.pi * read("new.h5", "x").sum(axis=0)) / 10, abs=2e-4)
    assert "mesh.bounds" in dgnn(*start, "mesh.bounds=[[-1,1],[-1,0]]", "initial_state=old.h5", fails=True).err


CASE = """# Essai n° 1
equation: dhit2d
equation.viscosity: 1e-2
mesh:
  elements: [4, 4]
initial_state: data/field.npy
t_end: 0
out: start.h5
"""


@pytest.mark.parametrize("name, encoding", [("a.yaml", "utf-8"), ("Mon cas é.YML", "utf-16"), ("a.yml", "cp1252")])
def test_an_experiment_file_from_anywhere(dgnn, name, encoding):
    Path("my [cases]/data").mkdir(parents=True)
    np.save("my [cases]/data/field.npy", np.ones((2, 4, 4)))
    Path("my [cases]", name).write_bytes(CASE.replace("\n", "\r\n").encode(encoding))
    dgnn("simulate", f"experiment=my [cases]/{name}", "order=2")
    assert read("my [cases]/start.h5")[0, 1] == pytest.approx(np.ones((16, 3, 3)))
    config = yaml.safe_load(dgnn("simulate", f"experiment=my [cases]/{name}", "t_end=3", "--cfg", "job").out)
    assert (config["equation"]["viscosity"], config["equation"]["mach"], config["t_end"]) == (0.01, 0.1, 3)


def test_an_experiment_file_may_build_on_a_preset_or_a_model(dgnn):
    Path("a.yaml").write_text("defaults:\n  - paper_2c\n  - _self_\nn_unroll: 3\n")
    config = yaml.safe_load(dgnn("train", "experiment=a.yaml", "--cfg", "job").out)
    assert (config["poly_order"]["low"], config["n_unroll"]) == (2, 3)
    Path("b.yaml").write_text("model: dhit2d-p3\nequation:\n  viscosity: 0.005\nt_end: 0.05\nout: b.h5\n")
    dgnn("infer", "experiment=b.yaml")
    assert read("b.h5").shape[1:] == (4, 256, 4, 4)


@pytest.mark.parametrize(
    "text, words",
    [("t_ned: 1", "t_end"), ("mesh:\n\telements: 3", "line 2"), ("t_end=1", "key: value"), ("equation: x", "dhit2d")],
)
def test_a_bad_experiment_file_is_refused(dgnn, text, words):
    Path("a.yaml").write_text(text)
    assert words in dgnn("simulate", "experiment=a.yaml", fails=True).err
    assert "b.yaml is missing" in dgnn("simulate", "experiment=b.yaml", fails=True).err
