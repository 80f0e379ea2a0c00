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

import jax
import jax.numpy as jnp
from jaxtyping import PyTree
from overrides import model_name

import dgnn
from dgnn.integrate.stepping import AnySolver, correction_interval
from dgnn.support import console

WAKE = runpy.run_path(str(Path(__file__).parents[1] / "examples/calm_wake.py"))
ACTION, WINDOW = WAKE["ACTION"], WAKE["WINDOW"]
SEEDS, ORDERS, JUDGE = (1, 2, 3), (2, 3, 4), 7
CUT = 0.07
"""The fall of the drag that a policy must reach, over the third window from the shedding flow."""
CHECKED = (2, 3, 4, 6, 8, 11, 15, 20, 25, 30)
"""The updates after which a policy is judged."""

Run = Callable[[PyTree, jax.Array, int], tuple[jax.Array, jax.Array]]


def at_order(order: int) -> dgnn.Solver:
    return dgnn.Solver(WAKE["gas"], WAKE["solver"].mesh, order, WAKE["scheme"], threads=1)


def prepared(solver: AnySolver) -> tuple[Run, jax.Array]:
    """The example's `run` on this solver, at 0.85 of its longest step, and its shedding flow."""
    shedding, interval = dgnn.solve(solver, t_end=100).q[-1], correction_interval(solver)
    every = interval * math.ceil(ACTION / (0.85 * interval * solver.stability_limits(shedding).min()))
    of_forces = {} if isinstance(solver, dgnn.Solver) else {"dt": interval * ACTION / every}
    return partial(WAKE["run"], solver=solver, every=every, **of_forces), jnp.asarray(shedding)


def untrained(seed: int) -> PyTree:
    return WAKE["policy"].init(jax.random.key(seed), jnp.zeros(len(WAKE["PROBES"])))


def updates_needed(
    run: Run, shedding: jax.Array, seed: int, is_enough: Callable[[PyTree], bool]
) -> tuple[float, float]:
    """And the seconds of an update. The first is not timed, as it compiles."""
    durations, began = [], time.perf_counter()
    for update, weights in enumerate(WAKE["training"](untrained(seed), shedding, run), 1):
        jax.block_until_ready(weights)
        durations.append(time.perf_counter() - began)
        if update in CHECKED and is_enough(weights):
            return update, statistics.median(durations[1:])
        began = time.perf_counter()
    return math.inf, statistics.median(durations[1:])


def main() -> None:
    judge, start = prepared(at_order(JUDGE))
    drag = jax.jit(lambda weights: judge(weights, start, 3 * WINDOW)[1][-WINDOW:, 0].mean())
    uncontrolled = float(drag(untrained(0)))
    console.say(f"With no control, Cd is {uncontrolled:.4f} at order {JUDGE}.")

    solvers: dict[str, AnySolver] = {f"P{order}": at_order(order) for order in ORDERS}
    solvers["corrected P3"] = dgnn.load_model(model_name("flow2d-p3")).corrected(at_order(3))
    rows = []
    for name, solver in solvers.items():
        run, shedding = prepared(solver)
        found = [
            updates_needed(run, shedding, seed, lambda own: drag(own) < (1 - CUT) * uncontrolled) for seed in SEEDS
        ]
        counts, costs = zip(*found)
        cost = statistics.median(costs)
        rows.append([name, ", ".join(map(str, counts)), cost, statistics.median(counts) * cost])
        console.say(f"{name} is done.")
    console.table(f"To a cut of {CUT:.0%} at order {JUDGE}", ["solver", "updates", "s an update", "median s"], rows)


if __name__ == "__main__":
    main()
