"""Time to equal error, of dgnn and of PyFR's OpenMP back end, on all cores.

    python benchmarks/race_pyfr.py cylinder --set-up           # installs PyFR under outputs/ first, with micromamba
    python benchmarks/race_pyfr.py vortex --pyfr PATH/TO/pyfr  # whichever PyFR 3 you have
    python benchmarks/race_pyfr.py drag --set-up               # why the two report different drags

Start-up is left out on both sides. PyFR takes the longest fixed step that costs it no accuracy, and its time is that of
its steps alone. dgnn runs `dgnn.solve` with its defaults, so it finds its own step as it goes, and pays for that.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from race.cases import SCHEME, Cylinder, Vortex
from race.drag import pressure_drags
from race.rival import Choices, PyFR, set_up

import dgnn
from dgnn.analysis.front import cost_at_error, front
from dgnn.analysis.timing import interleaved
from dgnn.support import console

CASES = {"cylinder": Cylinder, "vortex": Vortex}
Case = Cylinder | Vortex


class Entrant(NamedTuple):
    label: list[object]
    """Its solver, order, precision and nodes."""
    error: float
    timer: Callable[[], float]


def longest_step(case: Case, rival: PyFR) -> tuple[float, float]:
    """And its error, which is within 3% of that with a step 5% shorter."""
    q = case.start(rival.mesh, rival.basis)

    def error(dt: float) -> float:
        with np.errstate(all="ignore"):
            return case.error(rival.run(q, case.duration, dt)[0], rival.mesh, rival.basis)

    dt = case.too_long_a_step(rival.mesh, rival.basis)
    found = error(dt)
    if np.isfinite(found):
        raise SystemExit(f"PyFR may be stable beyond dt={dt:.3g}. Raise too_long_a_step in race/cases.py.")
    while not found < 1.03 * (shorter := error(0.95 * dt)):
        dt, found = 0.95 * dt, shorter
    return dt, found


def entry_of_pyfr(case: Case, program: Path, elements: int | None, choices: Choices) -> Entrant:
    folder = case.folder / f"pyfr-{elements}-{choices.order}-{choices.precision}"
    rival = PyFR(program, folder, case.problem, case.mesh(elements, is_trial=True), choices)
    dt, error = longest_step(case, rival)
    if (mesh := case.mesh(elements)) is not rival.mesh:
        rival.close()
        rival = PyFR(program, folder, case.problem, mesh, choices)
    q = case.start(mesh, rival.basis)
    rival.run(q, dt, dt)  # compiles
    label = [f"PyFR, dt={dt:.3g}", choices.order, choices.precision, q[0].size]
    return Entrant(label, error, lambda: rival.run(q, case.duration, dt)[1])


def entry_of_dgnn(case: Case, elements: int | None, order: int, precision: str, model: str = "") -> Entrant:
    solver = dgnn.Solver(case.problem, case.mesh(elements), order, SCHEME, precision=precision)
    q, stepped = case.start(solver.mesh, solver.basis), dgnn.load_model(model).corrected(solver) if model else solver

    def run() -> dgnn.Trajectory:
        return dgnn.solve(stepped, q, t_end=case.duration)

    error = case.error(np.asarray(run().q[-1], float), solver.mesh, solver.basis)
    return Entrant(
        [model or "dgnn", order, precision, q[0].size], error, lambda: float(run().attributes["wall_seconds"])
    )


def race(case: Case, theirs: list[Entrant], ours: list[Entrant], rounds: int) -> None:
    """The last of `ours` has a model, and is only listed."""
    costs = interleaved([entrant.timer for entrant in theirs + ours], rounds)
    their_costs, our_costs, errors = costs[: len(theirs)], costs[len(theirs) : -1], [own.error for own in ours[:-1]]
    best = front(their_costs, [entrant.error for entrant in theirs])

    def times_as_long(number: int) -> float | None:
        """As dgnn at the same error. Where all dgnn's runs are more accurate, the cheapest counts."""
        equal = number in best and cost_at_error(
            our_costs, errors, min(theirs[number].error, errors[np.argmin(our_costs)])
        )
        return costs[number] / equal if equal else None

    rows = [[*own.label, own.error, costs[i], times_as_long(i)] for i, own in enumerate(theirs + ours)]
    columns = ["solver", "order", "precision", "nodes", "error", "seconds", "over dgnn's at that error"]
    console.table(case.title, columns, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", nargs="?", choices=[*CASES, "drag"], default="cylinder")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--pyfr", type=Path, help="the pyfr program, in its environment's bin folder")
    source.add_argument("--set-up", nargs="?", const=True, help="install PyFR 3.1")
    parser.add_argument("--orders", type=int, nargs="+", help="dgnn's")
    parser.add_argument("--pyfr-orders", type=int, nargs="+")
    parser.add_argument("--pyfr-flux", default=Choices.flux)
    parser.add_argument("--pyfr-beta", type=float)
    parser.add_argument("--pyfr-scheme", default=Choices.scheme)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path("outputs/pyfr"))
    options = parser.parse_args()
    folder = options.folder.absolute() / options.case
    folder.mkdir(parents=True, exist_ok=True)
    program = options.pyfr.absolute() if options.pyfr else set_up(folder.parent)
    if options.case == "drag":
        rows = [[name, *(f"{cd:.4f}" for cd in own)] for name, *own in pressure_drags(program, folder)]
        return console.table("The pressure's part of Cd", ["solver", "beside the wall", "in the wall's flux"], rows)

    case = CASES[options.case](folder)
    beta = case.ldg_beta if options.pyfr_beta is None else options.pyfr_beta
    theirs = [
        entry_of_pyfr(case, program, elements, Choices(order, precision, options.pyfr_scheme, options.pyfr_flux, beta))
        for elements, order, precision in case.of_pyfr
        if order in (options.pyfr_orders or [order])
    ]
    ours = [entry_of_dgnn(case, *own) for own in case.of_dgnn if own[1] in (options.orders or [own[1]])]
    ours.append(entry_of_dgnn(case, case.of_pyfr[0][0], 3, "float32", case.model))
    return race(case, theirs, ours, options.rounds)


if __name__ == "__main__":
    main()
