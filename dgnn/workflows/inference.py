"""A corrected low-order run, and its error beside the plain solver's."""

import dataclasses
import math
from functools import cached_property
from pathlib import Path

import numpy as np

from dgnn.analysis.norms import ErrorHistory
from dgnn.config.case import Case, path_of
from dgnn.config.schema import Config
from dgnn.learning.evaluation import Comparison, shown
from dgnn.learning.limits import require_step_within, require_trained
from dgnn.learning.model import Model, load_model
from dgnn.learning.scope import is_neural, scope_of
from dgnn.solver import Schedule, whole_steps
from dgnn.storage import Store
from dgnn.support import console, jobs
from dgnn.support.errors import require
from dgnn.workflows.check import check
from dgnn.workflows.runs import Run, plain_run, print_forces, require_writable
from dgnn.workflows.training import Plan, Training

SMALL_STORE = 2**23


class Inference:
    """The corrected run, and the runs to compare it with. All start from one state."""

    def __init__(self, config: Config, model: Model | None = None) -> None:
        """A `model` takes the place of the one that the config names or trains."""
        self.config, self.case = config, Case(config)
        self.low, self.high = config.poly_order.low, config.poly_order.high
        self.training = None if config.model or model else Training(self.case, Plan.of(config))
        self._given, self._scope = model, scope_of(config.network)
        self._guard = config.guard if config.guard.enabled else None
        require(self._scope.fades or not config.check, "check is for general models, as flow2d-p3. Use compare=true.")
        if config.order is not None:
            require_trained("order", config.order, self.low)
        if self.training and self.training.plan.data and not self._scope.takes_any_step:
            # Those data choose the model's step, so only the trained model can tell it.
            orders = dataclasses.replace(config.poly_order, dt_low=self.model.fixed_step, dt_high=None)
            self.config, self.case = dataclasses.replace(config, poly_order=orders), self.case.varied(poly_order=orders)
        if self._scope.takes_any_step:
            self.schedule, self._adaptive = self._on_any_steps(config.dt or config.poly_order.dt_low)
        else:
            require_trained("dt", config.dt or self.case.steps.low, self.case.steps.low)
            self.schedule, self._adaptive = self._on_models_steps(config.t_end, config.save_every), False
        Run(self.case, self.low, self.schedule, self.high, self.low).require_space(
            path_of(config.out) or self.case.artifacts.output / "runs"
        )

    def _on_any_steps(self, dt: float | None) -> tuple[Schedule, bool]:
        """And whether the step follows the flow."""
        config, hold, every = self.config, self.case.steps.hold, self.config.save_every
        longest = math.inf
        if is_neural(config.network):
            longest = self.case.steps.low if self.training and self.training.stores else self.model.longest_step
            require_step_within("dt" if config.dt else "poly_order.dt_low", dt or 0.0, longest)
            if self.training:  # the errors are wanted against time, as for a model that is bound to its step
                every = every or self._default_interval(longest * hold, config.t_end)
        plain = plain_run(self.case, self.low, config.t_end, dt, every)
        schedule = dataclasses.replace(plain.schedule, dt=min(plain.schedule.dt, dt or longest) * hold)
        return schedule, plain.adaptive or (dt is None and longest < math.inf)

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
        if self.training:
            return self.training.model()
        model = self._given or load_model(str(self.config.model), trust=self.config.trust_model)
        return model.with_hold(self.case.steps.hold)

    @property
    def _origin(self) -> int:
        """The order at which the first state is sampled. A model from Python starts as `solve` would start it."""
        start = self.case.start
        is_from_python = not (self.training or self._given) and "case" in self.model.settings["training"]
        return self.low if is_from_python and start.time == start.initial_time else self.high

    @property
    def _is_training_flow(self) -> bool:
        return self.training is not None and not (self.training.plan.flows.train or self.training.plan.data)

    @cached_property
    def corrected(self) -> Run:
        run = Run(self.case, self.low, self.schedule, self._origin, self.low, self.model, self._guard, self._adaptive)
        run.solver()  # refuses a model or a guard that does not fit
        if not (self._is_training_flow or self._given):
            self.model.warn_outside_range(self.case.solvers.at(self.low), run.first_state())
        return run

    def plain(self, order: int) -> Run:
        """Stored at the low order, where all errors are measured."""
        case, times = self.case, self.schedule
        if self._scope.takes_any_step:
            dt = times.dt / case.steps.hold if order == self.low else case.steps.fitted(order, times.save_every or 0)
            schedule = Schedule(times.start, times.end, dt, times.save_every)
            return Run(
                case, order, schedule, self._origin, min(order, self.low), adaptive=self._adaptive or order != self.low
            )
        if order in (self.low, self.high):
            dt = case.steps.low if order == self.low else case.steps.high
        else:
            dt = case.steps.fitted(order, times.save_every or 0)
        return Run(
            case, order, Schedule(times.start, times.end, dt, times.save_every), self._origin, min(order, self.low)
        )

    def errors(self, path: Path, folder: str = "runs") -> ErrorHistory:
        """Of the run in the store at `path`. Its reference is kept in `folder`."""
        with Store(path) as run, Store(self.plain(self.high).finished(folder)) as reference:
            return ErrorHistory.between(run, reference, self.case.solvers.at(self.low).geometry)

    def comparison(self, path: Path | None = None, folder: str = "runs") -> Comparison:
        """`path` is the corrected run's store, if it is made. The runs that are lacking are made in `folder`."""
        times = np.array([self.schedule.time(index) for index in range(self.schedule.snapshots)])
        stores = self.plain(self.low).make(folder), path or self.corrected.make(folder)
        return Comparison(self.case.name, times, *(self.errors(store, folder) for store in stores))

    @property
    def window_end(self) -> float | None:
        """Where the training data ends, if the model was trained on this very flow."""
        if self.training is None or not self._is_training_flow or self.case.data.names:
            return None
        return self.schedule.start + (self.training.stores[0].snapshots - 1) * self.case.steps.corrected

    def print_comparison(self, path: Path) -> None:
        comparison = self.comparison(path)
        times, plain, corrected = comparison.t, comparison.uncorrected_errors, comparison.corrected_errors
        start, end, window = self.schedule.start, self.schedule.end, self.window_end
        moments = [
            *([window] if window and window < end else []),
            *(start + share * (end - start) for share in (0.25, 0.5, 1)),
        ]
        later = times[1:] if len(times) > 1 else times  # at the start, no run has an error
        rows: list[tuple[str, float, float]] = [
            (
                f"L2 {plain.headline_name}, t={t:.4g}" + " (end of training data)" * math.isclose(t, window or -1),
                plain.at(t),
                corrected.at(t),
            )
            for t in sorted({later[np.abs(later - moment).argmin()] for moment in moments})
        ]
        worst = [
            np.inf if e.diverged_at else float(e.values[:, 2, 1 % len(e.variables)].max()) for e in (plain, corrected)
        ]
        rows.append((f"largest {plain.variables[1 % len(plain.variables)]}, anywhere", worst[0], worst[1]))
        console.table(
            f"Error against P{self.high} filtered to P{self.low}",
            ["error", f"uncorrected P{self.low}", "corrected", "error reduction"],
            [(name, shown(a), shown(b), a / b if np.isfinite(a + b) and b else None) for name, a, b in rows],
        )

    def _print_range(self, store: Store) -> None:
        faded_share = self.model.corrected(self.case.solvers.at(self.low)).faded_share
        assert faded_share is not None
        later = np.unique(np.linspace(0, len(store) - 1, 5).round().astype(int)[-4:]).clip(min(1, len(store) - 1))
        step = float(store.attributes.get("dt", self.schedule.dt))
        share = faded_share([store[int(index)] for index in later], step)
        console.say(f"{share:.1%} of the elements were outside the model's range, and ran uncorrected.")
        if self.config.check and store.diverged_at is None:
            outcome = check(self.model, self.case.solvers, self.high, store[-1], float(store.times[-1]), step)
            console.say(outcome.verdict(self.high))

    def run(self, out: Path | None, devices: int) -> None:
        """Make the corrected run, and say how it did."""
        if out and self.training and not (self.training.folder / "model.npz").exists():
            require_writable(out, "", self.case.artifacts.overwrite)  # before hours of training, not after
        path = self.corrected.make(out=out, devices=devices)
        if jobs.is_primary():
            with jobs.alone(), Store(path) as store:
                if self.config.compares:
                    self.print_comparison(path)
                if self._scope.fades:
                    self._print_range(store)
                if self._guard:
                    console.say(f"The guard limited the correction on {store.attributes['guard_actions']} steps.")
                console.say(f"The corrected run is {path}")
        if failure := self.corrected.divergence(path):
            raise failure
        print_forces(path)
