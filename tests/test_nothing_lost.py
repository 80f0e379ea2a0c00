"""Real processes, killed, signalled, raced and starved of disk."""

import random
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from conftest import finish, start
from helpers import SMALL_FLOW, only, read

from dgnn.learning.model_file import read_model

PIPELINE = [
    "run",
    "n_unroll=2",
    "training.epochs=6",
    "training.duration=8",
    "training.pool=10",
    "t_end=3",
    "training.checkpoint_seconds=0",
]
LONG_RUN = ["simulate", *SMALL_FLOW, "t_end=40", "dt=0.001", "save_every=0.5", "out=a.h5"]


def wait_for(process, folder, pattern):
    while process.poll() is None and not any(Path(folder).glob(pattern)):
        time.sleep(0.005)


def results(folder):
    outputs = Path(folder) / "outputs"
    arrays = {path.name: read(path) for path in outputs.glob("*/*.h5")} | read_model(only(outputs, "training/b*"))[2]
    return arrays, [
        only(outputs, pattern).read_text() for pattern in ("training/*/losses.csv", "reports/*/summary.csv")
    ]


def test_a_pipeline_killed_in_every_stage_ends_as_an_unbroken_one(tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    for folder in (whole, broken):
        folder.mkdir()
    finish(start(*PIPELINE, cwd=whole))
    chance = random.Random(0)
    stages = {
        "reference/.*.partial": 0.1,
        "filtered/.*.partial": 0.05,
        "training/*/checkpoints/latest/[1-9]*": 0.3,
        "training/*/checkpoints/latest/[1-9]??": 0.3,
        "runs/.*corrected*.partial": 0.05,
        "reports/*/*.csv": 0.3,
    }
    for pattern, longest in stages.items():
        process = start(*PIPELINE, cwd=broken)
        wait_for(process, broken / "outputs", pattern)
        time.sleep(chance.uniform(0, longest))
        process.kill()
        process.communicate()
    finish(start(*PIPELINE, cwd=broken))
    (expected, expected_tables), (found, tables) = results(whole), results(broken)
    assert tables == expected_tables and found.keys() == expected.keys()
    assert all(np.array_equal(found[name], expected[name]) for name in expected)


def test_signals_save_and_the_run_resumes_bit_for_bit(tmp_path):
    for number in (signal.SIGINT, signal.SIGTERM):
        process = start(*LONG_RUN, cwd=tmp_path)
        next(line for line in process.stdout if "P3 to t=40" in line)
        time.sleep(0.1)
        process.send_signal(number)
        assert "same command resumes" in finish(process, 128 + number)
        assert not (tmp_path / "a.h5").exists()
    assert "resumed at t=" in finish(start(*LONG_RUN, cwd=tmp_path))
    finish(start(*LONG_RUN[:-1], "out=b.h5", cwd=tmp_path))
    assert np.array_equal(read(tmp_path / "a.h5"), read(tmp_path / "b.h5"))


def test_racing_jobs_build_one_kernel_and_one_reference(tmp_path):
    compiler = tmp_path / "counting-compiler"
    compiler.write_text('#!/bin/sh\necho built >> "$0.log"\nexec c++ "$@"\n')
    compiler.chmod(0o755)
    command = ["generate-reference", *SMALL_FLOW, "poly_order.low=1", "poly_order.high=2"]
    racers = [
        start(*command, cwd=tmp_path, CXX=str(compiler), DGNN_CACHE_DIR=str(tmp_path / "cache")) for _ in range(2)
    ]
    outputs = "".join(map(finish, racers))
    assert (outputs.count("Wrote"), outputs.count("Reused")) == (1, 1)
    assert (tmp_path / "counting-compiler.log").read_text() == "built\n"


@pytest.mark.parametrize("limit", [2_000, 100_000])
def test_a_full_disk_is_a_clear_error_and_spares_the_old_file(dgnn, tmp_path, limit):
    """A limit on file size makes writes fail as a full disk does."""
    short = ["simulate", *SMALL_FLOW, "save_every=0.01", "out=a.h5", "overwrite=true"]
    dgnn(*short, "t_end=0.01")
    before = (tmp_path / "a.h5").read_bytes()
    prelude = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
    assert "No space" in finish(start(*short, cwd=tmp_path, prelude=prelude, JAX_ENABLE_COMPILATION_CACHE="false"), 1)
    assert (tmp_path / "a.h5").read_bytes() == before


def test_only_dgnns_own_leftovers_are_removed(dgnn):
    theirs = [Path(name) for name in ("run.h5.tmp", ".run.h5.1.tmp", "results.tmp.csv", "run.diverged.h5")]
    ours = [Path(name) for name in (".run.h5.dgnn-1.tmp", "..run.h5.progress.dgnn-1.tmp")]
    for path in theirs + ours:
        path.write_text("mine")
    dgnn("simulate", "t_end=0.02", "out=run.h5")
    dgnn("simulate", "dt=1", "t_end=50", "out=run.h5", "overwrite=true", fails=True)
    dgnn("export", "store=run.h5", "out=results")
    assert [path.read_text() for path in theirs] == ["mine"] * 4 and not any(path.exists() for path in ours)


def test_an_export_into_the_current_folder_spares_what_lies_there(dgnn):
    dgnn("simulate", "t_end=0.02", "out=run.h5")
    Path("animation.gif").write_text("mine")
    assert "animation.gif" in dgnn("export", "store=run.h5", "out=.", fails=True).err
    Path("animation.gif").rename("mine.gif")
    dgnn("export", "store=run.h5", "out=.")
    assert Path("series.pvd").exists()


@pytest.mark.parametrize("folder", ["try [2]", "back\\slash", "50% *?"])
def test_checkpoints_are_found_again_under_any_folder(dgnn, folder):
    settings = ["train", "training=paper_burgers", "training.duration=0.2", "n_unroll=1", f"output_dir={folder}"]
    dgnn(*settings, "training.epochs=1")
    assert "Resumed after epoch 1" in dgnn(*settings, "training.epochs=2").out


def test_a_sigterm_that_python_drops_still_stops_the_command(tmp_path):
    """It arrives inside a destructor, as it can while JAX is being imported."""
    prelude = """
import signal, sys, dgnn.cli.launch as module
class Doomed:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
        sum(range(9))
sys.unraisablehook, launch = lambda _: None, module.launch
module.launch = lambda *arguments: (Doomed() and None, launch(*arguments))
"""
    assert "Stopped" in finish(start(*LONG_RUN, cwd=tmp_path, prelude=prelude), 128 + signal.SIGTERM)
