"""The process around a command: its imports, its streams and its cache of compiled programs."""

import os
import subprocess
import sys

import numpy as np
from conftest import finish, start
from helpers import only, read

from dgnn.storage import vtk

SHORT = ["simulate", "t_end=0.02", "backend=xla"]


def test_subpackages_are_there_after_import_dgnn():
    program = """
import sys, dgnn
assert "jax" not in sys.modules and not hasattr(dgnn, "nothing") and not hasattr(dgnn, "__main__")
assert dgnn.correction.Guard is dgnn.Guard and dgnn.analysis.forces.History and dgnn.storage.Store is dgnn.Store
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_run_whose_reader_has_gone_finishes_quietly(tmp_path):
    """Its error stream goes into the same pipe, and a wall makes it print a table."""
    case = ["equation=flow", "mesh.elements=[4]", "mesh.bounds=[[0,1]]", "+boundaries.default.type=slip"]
    process = start(*SHORT, *case, "out=a.h5", cwd=tmp_path)
    process.stdout.close()
    assert process.wait(timeout=400) == 0 and read(tmp_path / "a.h5", "t")[-1] == 0.02


def test_xlas_cache_is_bounded_and_mends_itself(tmp_path):
    def run(name):
        finish(start(*SHORT, f"out={name}", cwd=tmp_path, DGNN_CACHE_DIR=str(tmp_path / "cache")))

    run("a.h5")
    folder = only(tmp_path, "cache/xla-*")
    largest = max(folder.iterdir(), key=lambda path: path.stat().st_size)
    size = largest.stat().st_size
    os.truncate(largest, size // 2)
    old, older, theirs = (folder / name for name in ("jit_f-0a-cache", "jit_f-0b-cache", "notes"))
    for age, path in enumerate([old, older, theirs]):
        path.touch()
        os.truncate(path, 600 * 2**20)  # a hole, which takes no room
        os.utime(path, (1000 - age, 1000 - age))
    run("b.h5")
    assert largest.stat().st_size > 0.9 * size
    assert [path.exists() for path in (old, older, theirs)] == [True, False, True]


def test_only_hexahedra_ask_for_the_newer_vtu_version(tmp_path):
    """meshio reads up to version 1.0."""
    for dim, version in ((1, "1.0"), (2, "1.0"), (3, "2.2")):
        vtk.write_cells(tmp_path / "a.vtu", np.indices([3] * dim)[:, None], {})
        assert f'version="{version}"' in (tmp_path / "a.vtu").read_text()


def test_a_first_run_says_what_it_compiles_and_a_second_compiles_nothing(tmp_path):
    cache = tmp_path / "cache"

    def run(name):
        command = ["simulate", "equation=cavity", "mesh.elements=[2,2]", "order=2", "t_end=0.01", f"out={name}"]
        hasty = "import dgnn.cli.compiling as c; c.PATIENCE_SECONDS = 0"
        output = finish(start(*command, cwd=tmp_path, prelude=hasty, DGNN_CACHE_DIR=str(cache)))
        return output, set(cache.rglob("*"))

    (first, kept), (second, kept_later) = run("a.h5"), run("b.h5")
    assert "\nCompiling the native kernel for the time steps." in first and "Compiling the time steps for XLA." in first
    assert "Compiling" not in second and kept_later == kept
