"""How soon the policy of examples/calm_wake.py cuts the drag, by the solver that it is trained through.

Run it as `study_wake.py all [model=NAME]`. Each policy is judged at order 7, whatever it was trained through.
"""

import math
import runpy
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree
from overrides import model_name

import dgnn
from dgnn.integrate.stepping import AnySolver, correction_interval
from dgnn.support import console

WAKE = runpy.run_path(str(Path(__file__).parents[1] / "examples/calm_wake.py"))
ACTION, WINDOW = WAKE["ACTION"], WAKE["WINDOW"]
SEEDS, ORDERS, JUDGE = (1, 2, 3), (2, 3), 7
CUT = 0.06
"""The fall of the drag that a policy must reach, over the third window from the shedding flow."""
CHECKED = (1, 2, 3, 4, 6, 10, 20)
"""The updates after which a policy is judged."""

Run = Callable[[PyTree, jax.Array, int], tuple[jax.Array, jax.Array]]


def at_order(order: int, threads: int = 1) -> dgnn.Solver:
    return dgnn.Solver(WAKE["gas"], WAKE["solver"].mesh, order, WAKE["scheme"], threads=threads)


def prepared(solver: AnySolver) -> tuple[Run, jax.Array]:
    """The example's `run` on this solver, at 0.85 of its longest step, and its shedding flow."""
    shedding, interval = dgnn.solve(solver, t_end=100).q[-1], correction_interval(solver)
    every = interval * math.ceil(ACTION / (0.85 * interval * solver.stability_limits(shedding).min()))
    of_forces = {} if isinstance(solver, dgnn.Solver) else {"dt": interval * ACTION / every}
    return partial(WAKE["run"], solver=solver, every=every, **of_forces), jnp.asarray(shedding)


def untrained(seed: int) -> PyTree:
    return WAKE["policy"].init(jax.random.key(seed), jnp.zeros(len(WAKE["PROBES"])))


class Outcome(NamedTuple):
    updates: float
    """Until the policy first reaches CUT. It is infinite if none of those CHECKED does."""
    last_cut: float
    """That of the policy which the training ends with."""
    seconds: float
    """Of an update. The first is not timed, as it compiles."""


def outcome(run: Run, shedding: jax.Array, seed: int, cut_by: Callable[[PyTree], float]) -> Outcome:
    policies, durations, began = [], [], time.perf_counter()
    for weights in WAKE["training"](untrained(seed), shedding, run):
        policies.append(jax.block_until_ready(weights))
        durations.append(time.perf_counter() - began)
        began = time.perf_counter()
    needed = next((updates for updates in CHECKED if cut_by(policies[updates - 1]) >= CUT), math.inf)
    return Outcome(needed, cut_by(policies[-1]), statistics.median(durations[1:]))


def main() -> None:
    judge, start = prepared(at_order(JUDGE, threads=2))
    drag = jax.jit(lambda weights: judge(weights, start, 3 * WINDOW)[1][-WINDOW:, 0].mean())
    uncontrolled = float(drag(untrained(0)))
    console.say(f"With no control, Cd is {uncontrolled:.4f} at order {JUDGE}.")

    def cut_by(weights: PyTree) -> float:
        return 1 - float(drag(weights)) / uncontrolled

    solvers: dict[str, AnySolver] = {f"P{order}": at_order(order) for order in ORDERS}
    solvers["corrected P3"] = dgnn.load_model(model_name("flow2d-p3")).corrected(at_order(3))
    rows = []
    for name, solver in solvers.items():
        run, shedding = prepared(solver)
        found = []
        for seed in SEEDS:
            found.append(outcome(run, shedding, seed, cut_by))
            console.say(f"{name}, seed {seed}: {found[-1]}")
        counts, cuts, costs = zip(*found)
        cost = statistics.median(costs)
        last_cuts = ", ".join(f"{cut:.1%}" for cut in cuts)
        rows.append([name, cost, ", ".join(map(str, counts)), statistics.median(counts) * cost, last_cuts])
    headings = ["solver", "s an update", f"updates to a cut of {CUT:.0%}", "median s", "cut at the end"]
    console.table(f"The fall of the drag at order {JUDGE}", headings, rows)


if __name__ == "__main__":
    main()
