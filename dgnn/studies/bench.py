"""Timings, as tables and as JSON."""

import json
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from dgnn.config.artifacts import tell
from dgnn.config.schema import BenchConfig
from dgnn.solver.native.compiler import cpu_description
from dgnn.studies import gradient_measurements, measurements, network_measurements, size_measurements
from dgnn.studies.bench_cases import Rows
from dgnn.support import console
from dgnn.support.errors import choose, require, require_count
from dgnn.support.files import write_text
from dgnn.support.machine import CORES, pin
from dgnn.support.version import __version__

PARTS = {
    "step": "The Navier-Stokes step",
    "step_3d": "The P3 step on 8³ elements, one thread",
    "meshes": "The step on each kind of mesh, with Roe's flux, on one thread",
    "large_meshes": "The P3 step on bent hexahedra between walls, with Roe's flux, on one thread",
    "balance": "One thread and two, on a graded mesh with local steps",
    "one_step": "A call of one P3 step on the largest mesh, one thread",
    "adjoint": "A step with its adjoint, one thread",
    "gradients": "A gradient through P3 steps on the cylinder's mesh, one thread",
    "long_gradient": "A gradient through a long run of 16² elements at P3, one thread",
    "shocks": "What shock capturing and the limiter add to a P3 step, one thread",
    "network": "A network call, P3, one thread",
    "general": "The general model, one thread",
    "training": "A training update of case 2a, one thread",
    "memory": "Peak memory of a process that makes one such update",
    "own_network": "A training update of a user's two-layer network, on 16² elements at P3, one thread",
    "startup": "Whole processes, one thread",
}


def _isolated(part: str, cores: int, *arguments: Any) -> Rows:
    homes = network_measurements, gradient_measurements, size_measurements, measurements
    home = next(own for own in homes if part in vars(own))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), pin, (CORES[-cores:],)) as pool:
        return pool.submit(getattr(home, part), *arguments).result()


def _steps(settings: BenchConfig) -> Rows:
    """The kernel takes a thread count per call. XLA takes one per process."""
    rows = []
    for backend in settings.backends:
        for threads in [settings.threads] if backend == "native" else [[count] for count in settings.threads]:
            rows += _isolated("step", max(threads), replace(settings, backends=[backend]), threads)
    return rows


def _gradients(settings: BenchConfig) -> Rows:
    """Each kind starts in a process of its own, after another that has built its kernel."""
    rows = []
    for by in gradient_measurements.BY:
        _isolated("gradients", 1, replace(settings, repeats=1), by)
        rows += _isolated("gradients", 1, settings, by)
    return rows


def _measured(part: str, settings: BenchConfig) -> Rows:
    in_several_processes = {"step": _steps, "gradients": _gradients}
    if part in in_several_processes:
        return in_several_processes[part](settings)
    return _isolated(part, 2 if part == "balance" else 1, settings)


def run_benchmarks(settings: BenchConfig, quick: bool, path: Path) -> None:
    if quick:
        settings = replace(
            settings, orders=[3], elements=[16], precisions=["float64"], threads=[1], n_unroll=[4], repeats=3
        )
    for key, values in vars(settings).items():
        require(values, f"bench.{key} is empty. Give at least one value.")
    for part in settings.parts:
        choose("bench.parts", part, PARTS)
    for key in ("elements", "threads", "n_unroll"):
        require_count(f"bench.{key}", min(getattr(settings, key)))
    settings = replace(settings, threads=[count for count in settings.threads if count <= len(CORES)] or [len(CORES)])

    cpu = cpu_description()
    hardware = {
        "cpu": cpu.get("model name", platform.processor()),
        "vectors": [name for name in ("avx2", "avx512f") if name in cpu.get("flags", "").split()],
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "jax": jax.__version__,
        "dgnn": __version__,
    }
    console.say(", ".join(f"{key}: {value}" for key, value in hardware.items()))
    results: dict[str, Any] = {"hardware": hardware, "repeats": settings.repeats}
    for part in settings.parts:
        rows = results[part] = _measured(part, settings)
        console.table(f"{PARTS[part]} (medians)", list(rows[0]), [list(row.values()) for row in rows])
        write_text(path, json.dumps(results, indent=1))
    tell("Wrote", path)
