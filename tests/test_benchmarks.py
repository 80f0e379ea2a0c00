"""The benchmarks take hours, so this only holds that each can still be started."""

import re
import runpy
import sys

import pytest
from conftest import ROOT

RELEASED = {name: name for name in ("local_steps", "measure_scaling", "time_to_solution")}
RELEASED["compare_pyfr_cylinder"] = "race_pyfr"


def test_every_script_that_make_runs_finds_its_imports(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(sys, "argv", ["study.py", "part", "+cone=a b.inp", "seed=3"])
    scripts = set(re.findall(r"python (benchmarks/\w+\.py)", (ROOT / "Makefile").read_text()))
    found = {script: runpy.run_path(str(ROOT / script)) for script in scripts}
    general = found["benchmarks/study_general.py"]
    assert general["CONE"] == "a b.inp" and general["config"]("equation=dhit2d").seed == 3


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_script_starts_its_benchmark(name, monkeypatch):
    run, started = runpy.run_path, []
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(runpy, "run_path", lambda path, run_name: started.append((path, run_name)))
    run(str(ROOT / f"scripts/{name}.py"), run_name="__main__")
    moved = ROOT.resolve() / f"benchmarks/{RELEASED[name]}.py"
    assert started == [(str(moved), "__main__")] and moved.is_file()
