"""A corrected low-order run, and its error beside the plain solver's."""

import dataclasses
import math
from functools import cached_property
from pathlib import Path

import numpy as np

from dgnn.analysis.norms import ErrorHistory
from dgnn.config.case import Case, path_of
from dgnn.config.schema import Config
from dgnn.correction import Guard
from dgnn.learning.limits import require_trained
from dgnn.learning.model import Model, load_model
from dgnn.learning.model_file import is_general
from dgnn.solver import Schedule, whole_steps
from dgnn.storage import Store
from dgnn.support import console, jobs
from dgnn.support.errors import require
from dgnn.workflows.check import check
from dgnn.workflows.runs import Run, plain_run, print_forces, require_writable
from dgnn.workflows.training import Plan, Training

SMALL_STORE = 2**23


class Inference:
    """The corrected run, and the runs to compare it with. All start from one high-order state."""

    def __init__(self, config: Config) -> None:
        self.case = case = Case(config)
        self.low, self.high = config.poly_order.low, config.poly_order.high
        self.training = None if config.model else Training(case, Plan.of(config))
        self._saved = config.model, config.trust_model
        self._general, self._checks = is_general(config.network), config.check
        self._compares = config.compares
        self._guard = config.guard if config.guard.enabled else None
        require(self._general or not config.check, "check is for general models, as flow2d-p3. Use compare=true.")
        fixed = [("order", config.order, self.low), *([] if self._general else [("dt", config.dt, case.steps.low)])]
        for key, given, trained in fixed:
            if given is not None:
                require_trained(key, given, trained)
        self._adaptive = False
        if self._general:
            plain = plain_run(case, self.low, config.t_end, config.dt or config.poly_order.dt_low, config.save_every)
            self.schedule = dataclasses.replace(plain.schedule, dt=plain.schedule.dt * case.steps.hold)
            self._adaptive = plain.adaptive
        else:
            self.schedule = self._on_models_steps(config.t_end, config.save_every)
        Run(case, self.low, self.schedule, self.high, self.low).require_space(
            path_of(config.out) or case.artifacts.output / "runs"
        )

    def _on_models_steps(self, end: float, save_every: float | None) -> Schedule:
        step, start = self.case.steps.corrected, self.case.start.time
        every = save_every or self._default_interval(step, end)
        require(
            whole_steps(every, step) or every >= end - start,
            f"save_every={every:g} is not a whole number of the model's steps, {step:g}. "
            f"Try save_every={max(1, round(every / step)) * step:.12g}.",
        )
        return Schedule(start, end, step, every)

    def _default_interval(self, step: float, end: float) -> float:
        """Every step while the store stays small, else about a hundred snapshots."""
        steps = max(1.0, (end - self.case.start.time) / step)
        if steps * 8 * math.prod(self.case.solvers.at(self.low).shape) < SMALL_STORE:
            return step
        return step * next(m * 10**k for k in range(400) for m in (1, 2, 5) if m * 10**k * 100 >= steps - 1e-6)

    @cached_property
    def model(self) -> Model:
        name, trust = self._saved
        model = self.training.model() if self.training else load_model(str(name), trust=trust)
        return model.with_hold(self.case.steps.hold) if self._general else model

    @cached_property
    def corrected(self) -> Run:
        run = Run(self.case, self.low, self.schedule, self.high, self.low, self.model, self._guard, self._adaptive)
        self.model.corrected(self.case.solvers.at(self.low), Guard() if self._guard else None, check=False)
        if self.training is None or self.training.plan.flows.train:
            self.model.warn_outside_range(self.case.solvers.at(self.low), run.first_state())
        return run

    def plain(self, order: int) -> Run:
        """Stored at the low order, where all errors are measured."""
        case, times = self.case, self.schedule
        if self._general:
            dt = times.dt / case.steps.hold if order == self.low else case.steps.fitted(order, times.save_every or 0)
            schedule = Schedule(times.start, times.end, dt, times.save_every)
            return Run(
                case, order, schedule, self.high, min(order, self.low), adaptive=self._adaptive or order != self.low
            )
        if order in (self.low, self.high):
            dt = case.steps.low if order == self.low else case.steps.high
        else:
            dt = case.steps.fitted(order, times.save_every or 0)
        return Run(case, order, Schedule(times.start, times.end, dt, times.save_every), self.high, min(order, self.low))

    def errors(self, path: Path) -> ErrorHistory:
        with Store(path) as run, Store(self.plain(self.high).finished()) as reference:
            return ErrorHistory.between(run, reference, self.case.solvers.at(self.low).geometry)

    @property
    def window_end(self) -> float | None:
        """Where the training data ends, if the model was trained on this very flow."""
        if self.training is None or self.training.plan.flows.train or self.case.data.names:
            return None
        return self.schedule.start + (self.training.stores[0].snapshots - 1) * self.case.steps.corrected

    def print_comparison(self, path: Path) -> None:
        plain, corrected = self.errors(self.plain(self.low).make()), self.errors(path)
        start, end, window = self.schedule.start, self.schedule.end, self.window_end
        moments = [
            *([window] if window and window < end else []),
            *(start + share * (end - start) for share in (0.25, 0.5, 1)),
        ]
        times = np.array([self.schedule.time(index) for index in range(self.schedule.snapshots)])
        rows: list[tuple[str, float, float]] = [
            (
                f"L2 {plain.headline_name}, t={t:.4g}" + " (end of training data)" * math.isclose(t, window or -1),
                plain.at(t),
                corrected.at(t),
            )
            for t in sorted({times[np.abs(times - moment).argmin()] for moment in moments})
        ]
        worst = [
            np.inf if e.diverged_at else float(e.values[:, 2, 1 % len(e.variables)].max()) for e in (plain, corrected)
        ]
        rows.append((f"largest {plain.variables[1 % len(plain.variables)]}, anywhere", worst[0], worst[1]))
        console.table(
            f"Error against P{self.high} filtered to P{self.low}",
            ["error", f"plain P{self.low}", "corrected", "plain / corrected"],
            [
                (
                    name,
                    *(e if np.isfinite(e) else "diverged" for e in (a, b)),
                    a / b if np.isfinite(a + b) and b else None,
                )
                for name, a, b in rows
            ],
        )

    def _print_range(self, store: Store) -> None:
        stepper = self.model.corrected(self.case.solvers.at(self.low)).general
        assert stepper is not None
        later = np.unique(np.linspace(0, len(store) - 1, 5).round().astype(int)[-4:]).clip(min(1, len(store) - 1))
        step = float(store.attributes.get("dt", self.schedule.dt))
        share = stepper.faded_share([store[int(index)] for index in later], step)
        console.say(f"{share:.1%} of the elements were outside the model's range, and ran the plain scheme.")
        if self._checks and store.diverged_at is None:
            outcome = check(self.model, self.case.solvers, self.high, store[-1], float(store.times[-1]), step)
            console.say(outcome.verdict(self.high))

    def run(self, out: Path | None, devices: int) -> None:
        """Make the corrected run, and say how it did."""
        if out and self.training and not (self.training.folder / "model.npz").exists():
            require_writable(out, "", self.case.artifacts.overwrite)  # before hours of training, not after
        path = self.corrected.make(out=out, devices=devices)
        if jobs.is_primary():
            with jobs.alone(), Store(path) as store:
                if self._compares:
                    self.print_comparison(path)
                if self._general:
                    self._print_range(store)
                if self._guard:
                    console.say(f"The guard limited the correction on {store.attributes['guard_actions']} steps.")
                console.say(f"The corrected run is {path}")
        if failure := self.corrected.divergence(path):
            raise failure
        print_forces(path)
