"""Time to equal error, of dgnn and of PyFR's OpenMP back end, on all cores.

    python benchmarks/race_pyfr.py cylinder --set-up           # installs PyFR under outputs/ first, with micromamba
    python benchmarks/race_pyfr.py vortex --pyfr PATH/TO/pyfr  # whichever PyFR 3 you have
    python benchmarks/race_pyfr.py drag --set-up               # why the two report different drags

Both are treated alike: each takes the longest fixed step that costs it no accuracy, and only its steps are timed.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from race.cases import Cylinder, Vortex
from race.drag import pressure_drags
from race.ours import Ours
from race.rival import Choices, PyFR, set_up

from dgnn.analysis.front import cost_at_error, front
from dgnn.analysis.timing import interleaved
from dgnn.mesh import AnyMesh
from dgnn.support import console

CASES = {"cylinder": Cylinder, "vortex": Vortex}
Case, Runner = Cylinder | Vortex, PyFR | Ours


class Entrant(NamedTuple):
    label: list[object]
    """Its solver, order, precision, nodes and step."""
    error: float
    timer: Callable[[], float]


def longest_step(case: Case, runner: Runner, dt: float) -> tuple[float, float]:
    """From the guess `dt`, and its error, which is within 3% of that with a step 5% shorter."""
    q = case.start(runner.mesh, runner.basis)

    def error(dt: float) -> float:
        with np.errstate(all="ignore"):
            return case.error(runner.run(q, case.duration, dt)[0], runner.mesh, runner.basis)

    while np.isfinite(found := error(dt)):
        dt *= 1.5
    while not found < 1.03 * (shorter := error(0.95 * dt)):
        dt, found = 0.95 * dt, shorter
    return dt, found


def entered(case: Case, name: str, on: Callable[[AnyMesh], Runner], elements: int | None, precision: str) -> Entrant:
    runner = on(case.mesh(elements, is_trial=True))
    dt, error = longest_step(case, runner, case.step_guess(runner.mesh, runner.basis))
    if (mesh := case.mesh(elements)) is not runner.mesh:
        runner.close()
        runner = on(mesh)
    q = case.start(mesh, runner.basis)
    runner.run(q, dt, dt)  # compiles
    # To three digits, so that a slower precision does not pass for a more accurate solver.
    label, error = [name, runner.basis.degree, precision, q[0].size, dt], float(f"{error:.2e}")
    return Entrant(label, error, lambda: runner.run(q, case.duration, dt)[1])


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
    columns = ["solver", "order", "precision", "nodes", "dt", "error", "seconds", "over dgnn's at that error"]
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
    theirs = []
    for elements, order, precision in case.of_pyfr:
        if order in (options.pyfr_orders or [order]):
            choices = Choices(order, precision, options.pyfr_scheme, options.pyfr_flux, beta)
            rival = partial(PyFR, program, folder / f"pyfr-{order}-{precision}", case.problem, choices=choices)
            theirs.append(entered(case, "PyFR", rival, elements, precision))
    plain = [(*own, "") for own in case.of_dgnn if own[1] in (options.orders or [own[1]])]
    ours = [
        entered(case, model or "dgnn", partial(Ours, case.problem, order, precision, model), elements, precision)
        for elements, order, precision, model in [*plain, (case.of_pyfr[0][0], 3, "float32", case.model)]
    ]
    return race(case, theirs, ours, options.rounds)


if __name__ == "__main__":
    main()
