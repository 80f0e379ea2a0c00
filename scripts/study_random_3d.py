"""How flow3d-p3 does on random flows that it never saw: study_random_3d.py flows|long"""

import dataclasses
import sys
from functools import partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from dgnn import Basis, Scheme, load_model
from dgnn.analysis import fields
from dgnn.analysis.timing import interleaved, seconds
from dgnn.correction import build_correction
from dgnn.learning.synthetic.pretraining import Programs, setting_for
from dgnn.learning.synthetic.references import HIGH, LOW, SCHEME, developed, solver_for, step_limit, stepper
from dgnn.learning.synthetic.solid import random_flow
from dgnn.studies.front import cost_at_error
from dgnn.support import console

FIRST_SEED, FLOWS, LONG_RUNS, LONG_STEPS = 10_000, 5, 20, 2000
TIMED_STEPS = 16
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

    def run(self, solver, advance, duration: float, multiple: int = 1):
        """A call that gives the last state."""
        q = self.high.geometry.filtered(self.start, solver.geometry).astype(np.float32)
        steps = multiple * int(np.ceil(duration / (multiple * STEP_SHARE * step_limit(solver, q))))
        return partial(advance, q, duration / steps, steps)

    def plain(self, order: int, scheme: Scheme, duration: float):
        solver = solver_for(self.flow, order, scheme)
        return solver, self.run(solver, stepper(solver), duration)

    def at_low_order(self, solver, q) -> np.ndarray:
        return solver.geometry.filtered(np.asarray(q, float), self.low.geometry)


class Corrector(NamedTuple):
    programs: Programs
    weights: object

    @classmethod
    def on(cls, trial: Trial) -> "Corrector":
        model = load_model("flow3d-p3")
        correction = build_correction(model.settings["network"], trial.low)
        weights = correction.weights(model.params, model.scalings, trial.low)
        return cls(Programs(correction, model.scalings, trial.low), weights)

    def run(self, trial: Trial, duration: float):
        advance = partial(self.programs.advance, self.weights, setting_for(trial.low))
        return trial.run(trial.low, advance, duration, self.programs.correction.hold)


def trials(first_seed: int, wildness: float):
    every = (Trial(seed, wildness) for seed in count(first_seed))
    return (trial for trial in every if np.isfinite(trial.start).all())


def seconds_of(run: partial) -> float:
    """Of the whole run, from the time of its first steps."""
    q, dt, steps = run.args[-3:]
    return seconds(run.func, *run.args[:-3], q, dt, TIMED_STEPS) * steps / TIMED_STEPS


def compared(trial: Trial, corrector: Corrector) -> list[object]:
    runs = {name: trial.plain(*choice, trial.turnover) for name, choice in PLAIN.items()}
    runs["model"] = trial.low, corrector.run(trial, trial.turnover)
    truth = trial.at_low_order(trial.high, trial.plain(HIGH, SCHEME, trial.turnover)[1]())

    def error(solver, call) -> float:
        squares = ((trial.at_low_order(solver, call()) - truth)[1:-1] ** 2).sum(axis=0)
        return np.nan_to_num(np.sqrt(fields.mean(squares, trial.low.geometry)), nan=np.inf)

    errors = {name: error(*run) for name, run in runs.items()}
    costs = dict(zip(runs, interleaved([partial(seconds_of, call) for _, call in runs.values()], 3)))
    own, cost = errors.pop("model"), costs.pop("model")
    rival = cost_at_error(list(costs.values()), list(errors.values()), own)
    kinds = ("P4", "P5", "Roe", "smagorinsky", "vreman")
    best = [min(value for name, value in errors.items() if name.startswith(kind)) for kind in kinds]
    return [*trial.numbers(), *(errors["P3"] / e for e in (own, *best)), cost / costs["P3"], rival and rival / cost]


def flows() -> None:
    """Each closure takes the constant that is best on the very flow."""
    chosen = list(islice(trials(FIRST_SEED, 1.5), FLOWS))
    corrector = Corrector.on(chosen[0])
    columns = ["mesh", "Mach", "cell Re", "model", "P4", "P5", "Roe", "Smag.", "Vreman", "cost", "speed-up"]
    console.table("Gains after one turnover", columns, [compared(trial, corrector) for trial in chosen])


def long() -> None:
    corrector, rows = None, []
    for trial in islice(trials(FIRST_SEED + 100, 2.5), LONG_RUNS):
        corrector = corrector or Corrector.on(trial)
        duration = LONG_STEPS * step_limit(trial.low, trial.at_low_order(trial.high, trial.start))
        calls = trial.plain(LOW, SCHEME, duration)[1], corrector.run(trial, duration)
        fates = ["holds" if np.isfinite(call()).all() else "diverges" for call in calls]
        rows.append([*trial.numbers(), duration / trial.turnover, *fates])
    console.table("Long runs", ["mesh", "Mach", "cell Re", "turnovers", "plain P3", "corrected"], rows)


if __name__ == "__main__":
    {"flows": flows, "long": long}[sys.argv[1]]()
