"""What `dgnn bench` measures of gradients through a run. Each function runs as those of `measurements` do."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax

from dgnn.analysis.timing import interleaved, seconds
from dgnn.config.schema import BenchConfig
from dgnn.integrate.rollout import rollout
from dgnn.physics.gas_conditions import Wall
from dgnn.solver import Solver
from dgnn.solver.base import State
from dgnn.studies.bench_cases import DT, Rows, around_a_cylinder, box_solver, compiled
from dgnn.support.machine import peak_memory

STEPS = (100, 2000)
"""At P3 the first run keeps all its stages, and the second needs checkpoints."""
LONG_RUN = 20_000

Start = Callable[[Solver, State, jax.Array], tuple[Solver, State]]
"""The solver and the state that a run starts from, with one thing scaled by a factor."""
BY: dict[str, Start] = {
    "state": lambda solver, q, factor: (solver, factor * q),
    "parameter": lambda solver, q, factor: (solver.with_parameters({"viscosity": 0.01 * factor}), q),
    "boundary value": lambda solver, q, factor: (solver.with_boundaries({"cylinder": Wall((factor - 1, 0.0))}), q),
    "nodes": lambda solver, q, factor: (solver.with_nodes(factor * solver.geometry.x), q),
}


def _cost(start: Start, solver: Solver, steps: int, q: State, factor: jax.Array) -> jax.Array:
    return (rollout(*start(solver, q, factor), dt=DT, steps=steps) ** 2).sum()


def _forward(solver: Solver, steps: int) -> Callable[[], float]:
    """Times the run that a gradient is set against: the solver's own, on its fixed nodes."""
    return compiled(lambda q: solver.advance(q, 0.0, DT, steps), solver.initial_state())[0]


def gradients(settings: BenchConfig, by: str) -> Rows:
    """The start is from making the solver to the first gradient of the shorter run."""
    began, (problem, mesh) = time.perf_counter(), around_a_cylinder()
    problem = replace(problem, boundaries={**problem.boundaries, "cylinder": Wall((0.0, 0.0))})
    solver = Solver(problem, mesh, 3)
    timers = [
        partial(seconds, jax.jit(jax.grad(partial(_cost, BY[by], solver, steps), 1)), solver.initial_state(), 1.0)
        for steps in STEPS
    ]
    timers[0]()
    row = {"by": by, "start_s": time.perf_counter() - began}
    timers[1]()
    for steps, timer in zip(STEPS, timers):
        forward, backward = interleaved([_forward(solver, steps), timer], settings.repeats)
        row[f"in_runs_of_{steps}_steps"] = backward / forward
    return [row]


def long_gradient(settings: BenchConfig) -> Rows:
    """By the state and the viscosity. The memory is the whole process's."""
    solver = box_solver()
    gradient = jax.grad(partial(_cost, BY["parameter"], solver, LONG_RUN), (0, 1))
    timers = _forward(solver, LONG_RUN), compiled(gradient, solver.initial_state(), 1.0)[0]
    forward, backward = interleaved(timers, settings.repeats)
    row = {"steps": LONG_RUN, "forward_s": forward, "in_forward_runs": backward / forward}
    return [row | {"peak_memory_gb": peak_memory() / 1e9}]
