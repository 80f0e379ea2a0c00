"""What `dgnn bench` measures of the solver.

Each function runs in a fresh process, pinned to its cores, with no XLA cache.
"""

import ctypes
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np

from dgnn.analysis.timing import interleaved, seconds, step_timer
from dgnn.config.schema import BenchConfig
from dgnn.mesh import AnyMesh, Mesh
from dgnn.physics import Problem, problems
from dgnn.solver import Scheme, Solver
from dgnn.solver.blending import ModalIndicator
from dgnn.solver.native.compiler import load
from dgnn.solver.time import RK3
from dgnn.studies.bench_cases import DT, Rows, around_a_cylinder, box_solver, compiled


def _peak_timer(precision: str) -> Callable[[], float]:
    """Measures the GFLOP/s of nothing but fused multiply-adds on one core."""
    library = load(f'using Real = {"double" if precision == "float64" else "float"};\n#include "peak.h"\n')[1]
    library.dgnn_peak.restype = ctypes.c_double
    return lambda: float(library.dgnn_peak())


def step(settings: BenchConfig, threads: list[int]) -> Rows:
    """The sizes and thread counts of one order take turns, so their ratios hold on a noisy machine.

    A call of one step is timed too, and taken off, which leaves what a further step costs.
    """
    rows = []
    for backend, precision, order in product(settings.backends, settings.precisions, settings.orders):
        group, timers = [], []
        for elements, count in product(settings.elements, threads):
            solver = box_solver(order, elements, backend=backend, precision=precision, threads=count)
            q, began = solver.initial_state(), time.perf_counter()
            run = jax.jit(lambda q, steps, solver=solver: solver.advance(q, 0.0, DT, steps)).lower(q, 1).compile()
            row: dict[str, Any] = {
                "backend": backend,
                "precision": precision,
                "order": order,
                "elements": elements,
                "threads": count,
            }
            row["compile_s"] = time.perf_counter() - began
            work = 3e6 if backend == "native" else 3e5
            steps = max(8 if backend == "native" else 2, int(work / q[0].size / 3))
            call = partial(seconds, run, jax.device_put(q))
            call(1)
            group.append((row, solver, steps * len(RK3) * q[0].size))
            timers += [partial(call, 1), partial(call, 1 + steps)]
        native = backend == "native"
        *costs, peak = interleaved([*timers, _peak_timer(precision) if native else float], settings.repeats)
        for (row, solver, evaluations), one, more in zip(group, costs[::2], costs[1::2]):
            row["one_step_call_ms"], cost = 1e3 * one, 1e9 * (more - one) / evaluations
            share = solver.kernel.operations_per_node / cost / peak / row["threads"] if solver.kernel else None
            rows.append(row | {"ns_per_node_rhs": cost, "peak_gflops": peak or None, "share_of_peak": share})
    return rows


def step_3d(settings: BenchConfig) -> Rows:
    mesh, cases = Mesh([8] * 3, [[0, 2 * np.pi]] * 3), list(product(settings.backends, settings.precisions))
    solvers = [Solver(problems.tgv3d(), mesh, 3, backend=backend, precision=precision) for backend, precision in cases]
    costs = interleaved([step_timer(s.advance, s.initial_state(), DT, 0.2) for s in solvers], settings.repeats)
    return [
        {"backend": backend, "precision": precision, "ns_per_node_rhs": 1e9 * cost / len(RK3) / (mesh.size * 4**3)}
        for (backend, precision), cost in zip(cases, costs)
    ]


def meshes(settings: BenchConfig) -> Rows:
    """A periodic box beside the cylinder's curved, unstructured mesh with its wall and far field, and a 3D box."""
    scheme = Scheme(surface_flux="roe")
    kinds: dict[str, tuple[Problem, AnyMesh]] = {
        "box": (problems.taylor_green(), Mesh([26, 16], problems.PERIODIC_SQUARE)),
        "unstructured": around_a_cylinder(),
        "3D box": (problems.tgv3d(), Mesh([8] * 3, [[0, 2 * np.pi]] * 3)),
    }
    rows = []
    for order in _two_orders(settings):
        cases = [(kind, backend) for backend in settings.backends for kind in kinds if kind != "3D box" or order == 3]
        solvers = [Solver(*kinds[kind], order, scheme, backend=backend) for kind, backend in cases]
        timers = [step_timer(solver.advance, solver.initial_state(), DT, 0.1) for solver in solvers]
        costs = {
            case: 1e9 * cost / len(RK3) / solver.geometry.x[0].size
            for case, solver, cost in zip(cases, solvers, interleaved(timers, 2 * settings.repeats))
        }
        for (kind, backend), cost in costs.items():
            row = {"order": order, "mesh": kind, "backend": backend, "ns_per_node_rhs": cost}
            xla = costs.get((kind, "xla"))
            rows.append(row | {"in_box_nodes": cost / costs["box", backend], "xla_over_this": xla and xla / cost})
    return rows


def _two_orders(settings: BenchConfig) -> list[int]:
    return sorted({3, 7} & set(settings.orders)) or settings.orders[:1]


def adjoint(settings: BenchConfig) -> Rows:
    rows, steps = [], 8
    for backend, order, kind in product(settings.backends, _two_orders(settings), ("box", "unstructured")):
        solver = (
            box_solver(order, backend=backend)
            if kind == "box"
            else Solver(*around_a_cylinder(), order, backend=backend)
        )

        def chain(q: jax.Array, solver: Solver = solver) -> jax.Array:
            return jax.lax.fori_loop(0, steps, lambda _, state: solver.step(state, 0.0, DT), q)

        def with_adjoint(q: jax.Array, solver: Solver = solver) -> jax.Array:
            def body(_: Any, carry: Any) -> Any:
                state, pullback = jax.vjp(lambda x: solver.step(x, 0.0, DT), carry[0])
                return state, pullback(carry[1])[0]

            return jax.lax.fori_loop(0, steps, body, (q, q))

        (forward, _), (both, compiling) = (compiled(f, solver.initial_state()) for f in (chain, with_adjoint))
        alone, together = (1e3 * cost / steps for cost in interleaved([forward, both], 5 * settings.repeats))
        rows.append(
            {
                "backend": backend,
                "order": order,
                "mesh": kind,
                "compile_s": compiling,
                "step_ms": alone,
                "step_and_adjoint_ms": together,
                "ratio": together / alone,
            }
        )
    return rows


def shocks(settings: BenchConfig) -> Rows:
    """On a smooth flow no element is blended, unless the indicator's threshold is next to nothing."""
    on = Scheme(shock_capturing=True, positivity=1e-6)
    schemes = [Scheme(), on, replace(on, indicator=ModalIndicator(threshold=1e-30))]
    kinds: dict[str, tuple[Problem, AnyMesh]] = {
        "box": (problems.taylor_green(), Mesh([32, 32], problems.PERIODIC_SQUARE)),
        "box, inviscid": (problems.euler2d(), Mesh([32, 32], [[-10, 10]] * 2)),
        "unstructured": around_a_cylinder(),
        "3D box": (problems.tgv3d(), Mesh([8] * 3, [[0, 2 * np.pi]] * 3)),
    }
    rows = []
    for kind, case in kinds.items():
        solvers = [Solver(*case, 3, scheme, backend=settings.backends[0]) for scheme in schemes]
        q = solvers[0].initial_state() * (1 + 1e-9 * np.random.default_rng(0).standard_normal(solvers[0].shape))
        timers = [step_timer(solver.advance, q, DT, 0.1) for solver in solvers]
        plain, smooth, blended = interleaved(timers, 4 * settings.repeats)
        shares = "{:.0%}, {:.0%}".format(*(np.mean(jax.jit(solver.blend)(q) > 0) for solver in solvers[1:]))
        adds = {"smooth_adds": smooth / plain - 1, "all_blended_adds": blended / plain - 1}
        rows.append({"mesh": kind, "step_ms": 1e3 * plain, "elements_blended": shares} | adds)
    return rows


def one_step(settings: BenchConfig) -> Rows:
    """Each call changes the layout twice."""
    rows = []
    for time_scheme in ("rk3", "fitted"):
        solver = box_solver(3, max(settings.elements), scheme=Scheme(time=time_scheme))
        run = jax.jit(lambda q, steps, solver=solver: solver.advance(q, 0.0, DT, steps))
        call = partial(seconds, run, jax.device_put(solver.initial_state()))
        call(1)
        one, five = interleaved([partial(call, 1), partial(call, 5)], settings.repeats)
        rows.append({"time": time_scheme, "call_ms": 1e3 * one, "in_further_steps": 4 * one / (five - one)})
    return rows


def startup(settings: BenchConfig) -> Rows:
    """Whole processes: a trivial JAX program, a `simulate` of three steps, and a long one beside the bare step."""
    # Python's own cache must be warm too. Without it, importing JAX takes twice as long, which flatters the ratio.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}

    def process(*arguments: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            run = partial(subprocess.run, check=True, capture_output=True, cwd=folder, env=environment)
            return seconds(run, [sys.executable, *arguments])

    def simulate(steps: int) -> float:
        return process(
            "-m", "dgnn", "simulate", "equation=dhit2d", "order=3", "dt=1e-3", f"t_end={steps / 1000}", "save_every=0.5"
        )

    solver, long = box_solver(), 20_000
    calls = [
        partial(process, "-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"),
        partial(simulate, 3),
    ]
    simulate(3)
    bare, short, whole, per_step = interleaved(
        [*calls, partial(simulate, long), step_timer(solver.advance, solver.initial_state(), DT, 3.0)], settings.repeats
    )
    return [
        {
            "trivial_jax_s": bare,
            "short_simulate_s": short,
            "short_over_trivial": short / bare,
            "long_simulate_s": whole,
            "long_run_over_bare_steps": (whole - short) / (long * per_step),
        }
    ]
