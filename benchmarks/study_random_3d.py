"""How the general model does on random 3D flows that it never saw: study_random_3d.py flows|long [model=NAME]"""

import dataclasses
import sys
from collections.abc import Callable
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from overrides import model_name

from dgnn import Basis, CorrectedSolver, Scheme, Solver, analysis, load_model, rollout
from dgnn.analysis import fields
from dgnn.analysis.front import cost_at_error
from dgnn.analysis.timing import interleaved, step_timer
from dgnn.integrate.stepping import correction_interval
from dgnn.learning.model import Model
from dgnn.learning.synthetic.references import HIGH, LOW, SCHEME, developed, solver_for, step_limit
from dgnn.learning.synthetic.solid import random_flow
from dgnn.support import console

MODEL = model_name("flow3d-p3-v2")
FIRST_SEED, FLOWS, LONG_RUNS, LONG_STEPS = 10_000, 5, 20, 2000
STEP_SHARE = 0.92
"""Of each solver's own limit."""
CONSTANTS = (0.02, 0.05, 0.1)
ROE = dataclasses.replace(SCHEME, surface_flux="roe", acoustic_dissipation=1.0)
PLAIN: dict[str, tuple[int, Scheme]] = {f"P{order}": (order, SCHEME) for order in (3, 4, 5, 6)} | {"Roe": (LOW, ROE)}
PLAIN |= {
    f"{closure} {constant}": (LOW, dataclasses.replace(SCHEME, closure=closure, closure_constant=constant))
    for closure in ("smagorinsky", "vreman")
    for constant in CONSTANTS
}


class Candidate(NamedTuple):
    """A run that is yet to be made."""

    solver: Solver
    stepper: Solver | CorrectedSolver
    interval: int
    start: np.ndarray
    dt: float
    steps: int

    def last_state(self) -> np.ndarray:
        return np.asarray(rollout(self.stepper, self.start, dt=self.dt, steps=self.steps))

    def timer(self) -> Callable[[], float]:
        """Measures the seconds of the whole run, from the time of a few steps."""
        per_call = step_timer(self.stepper.advance, self.start, self.interval * self.dt, 0.2)
        return lambda: per_call() * self.steps / self.interval


class Trial:
    """One flow, from the moment at which its cascade has formed."""

    def __init__(self, seed: int, wildness: float) -> None:
        self.flow = random_flow(seed, Basis(HIGH), wildness)
        self.low, self.high = solver_for(self.flow, LOW), solver_for(self.flow, HIGH)
        self.start = developed(self.flow, self.low, self.high)
        geometry, velocity = self.high.geometry, fields.velocity(self.start)
        self.width = np.cbrt(self.flow.mesh.volumes.mean())
        eddies = [part - fields.mean(part, geometry) for part in velocity]
        self.speed = np.sqrt(sum(fields.mean(part**2, geometry) for part in eddies))

    @property
    def turnover(self) -> float:
        """The largest eddies are half the mesh's side, or two elements, across. Each component has u' of the rms."""
        return 2 * self.width / (self.speed / np.sqrt(3))

    def numbers(self) -> list[object]:
        sound = np.sqrt(1.4 * self.flow.problem.free_stream.pressure)
        reynolds = self.speed * self.width / self.flow.problem.equation.viscosity
        return [self.flow.family, np.linalg.norm(fields.velocity(self.start), axis=0).max() / sound, reynolds]

    def candidate(self, order: int, scheme: Scheme, duration: float, model: Model | None = None) -> Candidate:
        solver = solver_for(self.flow, order, scheme)
        stepper = model.corrected(solver, check=False) if model else solver
        interval = correction_interval(stepper)
        q = self.high.geometry.filtered(self.start, solver.geometry).astype(np.float32)
        steps = interval * int(np.ceil(duration / (interval * STEP_SHARE * step_limit(solver, q))))
        return Candidate(solver, stepper, interval, q, duration / steps, steps)

    def at_low_order(self, solver, q) -> np.ndarray:
        return solver.geometry.filtered(np.asarray(q, float), self.low.geometry)


def trials(first_seed: int, wildness: float):
    every = (Trial(seed, wildness) for seed in count(first_seed))
    return (trial for trial in every if np.isfinite(trial.start).all())


def compared(trial: Trial, model: Model) -> list[object]:
    runs = {name: trial.candidate(*choice, trial.turnover) for name, choice in PLAIN.items()}
    runs["model"] = trial.candidate(LOW, SCHEME, trial.turnover, model)
    truth = trial.at_low_order(trial.high, trial.candidate(HIGH, SCHEME, trial.turnover).last_state())

    def error(run: Candidate) -> float:
        miss = trial.at_low_order(run.solver, run.last_state()) - truth
        return np.nan_to_num(float(analysis.l2_norm(miss[1:-1], trial.low)), nan=np.inf)

    errors = {name: error(run) for name, run in runs.items()}
    costs = dict(zip(runs, interleaved([run.timer() for run in runs.values()], 3)))
    own, cost = errors.pop("model"), costs.pop("model")
    rival = cost_at_error(list(costs.values()), list(errors.values()), own)
    kinds = ("P4", "P5", "Roe", "smagorinsky", "vreman")
    best = [min(value for name, value in errors.items() if name.startswith(kind)) for kind in kinds]
    return [*trial.numbers(), *(errors["P3"] / e for e in (own, *best)), cost / costs["P3"], rival and rival / cost]


def flows() -> None:
    """Each closure takes the constant that is best on the very flow."""
    model, chosen = load_model(MODEL), islice(trials(FIRST_SEED, 1.5), FLOWS)
    columns = ["mesh", "Mach", "cell Re", "model", "P4", "P5", "Roe", "Smag.", "Vreman", "cost", "speed-up"]
    console.table("Gains after one turnover", columns, [compared(trial, model) for trial in chosen])


def long() -> None:
    model, rows = load_model(MODEL), []
    for trial in islice(trials(FIRST_SEED + 100, 2.5), LONG_RUNS):
        duration = LONG_STEPS * step_limit(trial.low, trial.at_low_order(trial.high, trial.start))
        runs = [trial.candidate(LOW, SCHEME, duration, each) for each in (None, model)]
        fates = ["holds" if np.isfinite(run.last_state()).all() else "diverges" for run in runs]
        rows.append([*trial.numbers(), duration / trial.turnover, *fates])
    console.table("Long runs", ["mesh", "Mach", "cell Re", "turnovers", "plain P3", "corrected"], rows)


if __name__ == "__main__":
    {"flows": flows, "long": long}[sys.argv[1]]()
