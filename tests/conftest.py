import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from dgnn.solver.native import compiler
from dgnn.solver.native.compiler import machine_tag
from dgnn.support.files import cache_folder

jax.config.update("jax_num_cpu_devices", 4)
# The tests' programs are tiny, so compiling them is the cost.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if jax.__version_info__ < (0, 11):  # the older emitters compile several times as fast; XLA aborts on a flag it lacks
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false".strip()
os.environ.setdefault("DGNN_CXXFLAGS", "-Og")
jax.config.update("jax_compilation_cache_dir", str(cache_folder(f"xla-{machine_tag()}")))
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]


@pytest.fixture
def optimised(monkeypatch):
    """The test's kernels are built as users get them. It gives the headers of their handlers, and their switches."""
    built, load = set(), cache(compiler.load.__wrapped__)  # apart from those that this process has built already

    def noting(source, *more):
        built.update(re.findall(r'#include "(\w+\.h)"\s*\Z', source), re.findall(r"#define DGNN_(\w+)", source))
        return load(source, *more)

    monkeypatch.setenv("DGNN_CXXFLAGS", os.environ["DGNN_CXXFLAGS"].replace("-Og", ""))
    for module in ("dgnn.solver.native.handlers", "dgnn.correction.native_resnet"):
        monkeypatch.setattr(f"{module}.load", noting)
    return built


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_nothing_lost.py", "test_parallel.py"))


class Outcome:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err


@pytest.fixture
def dgnn(tmp_path, monkeypatch, capsys):
    """Runs the CLI inside this process, in an empty folder. A traceback fails the test."""
    from dgnn.cli import main, runtime, sweeps

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime.Wanted, "applied", True)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("dgnn.support.signals.interrupt_on_sigterm", lambda: None)

    def run(*arguments, fails=False):
        monkeypatch.setattr(sys, "argv", ["dgnn", *map(str, arguments)])
        sweeps.SweepCallback.folder = None
        code, text = 0, ""
        try:
            main.main()
        except SystemExit as stop:
            code, text = (1, stop.code) if isinstance(stop.code, str) else (stop.code or 0, "")
        captured = capsys.readouterr()
        outcome = Outcome(code, captured.out, captured.err + text)
        assert bool(code) == fails, outcome.out + outcome.err
        return outcome

    return run


def start(*arguments, cwd, prelude="", **environment):
    """The CLI as a process of its own. It hears Ctrl-C even if the tests run in the background."""
    program = (
        f"import signal; signal.signal(2, signal.default_int_handler)\n{prelude}\nimport dgnn.cli.main as m; m.main()"
    )
    return subprocess.Popen(
        [sys.executable, "-c", program, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, code=0):
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == code and "Traceback" not in output, output
    return output
