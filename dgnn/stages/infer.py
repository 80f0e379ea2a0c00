"""`dgnn infer`: a corrected low-order run, and its error beside the plain solver's."""

import math
from functools import cached_property
from pathlib import Path

import numpy as np

from dgnn import console, jobs
from dgnn.analysis.norms import ErrorHistory
from dgnn.errors import require
from dgnn.learning import Model, load_model
from dgnn.solver import Schedule, whole_steps
from dgnn.stages.case import Case
from dgnn.stages.config import Config
from dgnn.stages.runs import Run, out_path, require_writable
from dgnn.stages.train import Training
from dgnn.storage import Store

SMALL_STORE = 2**23


class Inference:
    """The corrected run, and the runs to compare it with. All start from one high-order state."""

    def __init__(self, config: Config) -> None:
        self.case = case = Case(config)
        self.low, self.high = config.poly_order.low, config.poly_order.high
        self.training = None if config.model else Training(case)
        for key, given, trained in (("order", config.order, self.low), ("dt", config.dt, case.dt_low)):
            require(
                given is None or math.isclose(given, trained, rel_tol=1e-9),
                f"The model is for {key}={trained:g}, and this run asks for {key}={given}. "
                f"Drop {key}, or train a model for it (see poly_order).",
            )
        step = case.dt_corrected
        every = config.save_every or self._default_interval(step)
        require(
            whole_steps(every, step) or every >= config.t_end - case.start_time,
            f"save_every={every:g} is not a whole number of the model's steps, {step:g}. "
            f"Try save_every={max(1, round(every / step)) * step:.12g}.",
        )
        self.schedule = Schedule(case.start_time, config.t_end, step, every)
        Run(case, self.low, self.schedule, self.high, self.low).require_space(out_path(case) or case.output / "runs")

    def _default_interval(self, step: float) -> float:
        """Every step while the store stays small, else about a hundred snapshots."""
        steps = max(1.0, (self.case.config.t_end - self.case.start_time) / step)
        if steps * 8 * math.prod(self.case.solver(self.low).shape) < SMALL_STORE:
            return step
        return step * next(m * 10**k for k in range(400) for m in (1, 2, 5) if m * 10**k * 100 >= steps - 1e-6)

    @cached_property
    def model(self) -> Model:
        config = self.case.config
        return self.training.model() if self.training else load_model(str(config.model), trust=config.trust_model)

    @cached_property
    def corrected(self) -> Run:
        run = Run(self.case, self.low, self.schedule, self.high, self.low, self.model)
        self.model.corrected(self.case.solver(self.low))
        if self.training is None or self.case.config.training.flows.train:
            self.model.warn_outside_range(self.case.solver(self.low), run.first_state())
        return run

    def plain(self, order: int) -> Run:
        """Stored at the low order, where all errors are measured."""
        case, times = self.case, self.schedule
        if order in (self.low, self.high):
            dt = case.dt_low if order == self.low else case.dt_high
        else:
            dt = case.fitted_dt(order, times.save_every or 0)
        return Run(case, order, Schedule(times.start, times.end, dt, times.save_every), self.high, min(order, self.low))

    def errors(self, path: Path) -> ErrorHistory:
        with Store(path) as run, Store(self.plain(self.high).finished()) as reference:
            return ErrorHistory.between(run, reference, self.case.solver(self.low).geometry)

    @property
    def window_end(self) -> float | None:
        """Where the training data ends, if the model was trained on this very flow."""
        training = self.case.config.training
        if self.training is None or training.flows.train or training.references:
            return None
        return self.schedule.start + (self.training.stores[0].snapshots - 1) * self.schedule.dt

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


def main(config: Config) -> None:
    inference = Inference(config)
    out = out_path(inference.case)
    if out and inference.training and not (inference.training.folder / "model.npz").exists():
        require_writable(out, "", config.overwrite)
    path = inference.corrected.make(out=out, devices=config.devices)
    # A saved model on a user's own state or file is production use, where a reference would cost the saving.
    production = config.model and (config.initial_state or config.out)
    if jobs.is_primary():
        with jobs.alone(), Store(path) as store:
            if not production if config.compare is None else config.compare:
                inference.print_comparison(path)
            if config.guard.enabled:
                console.say(f"The guard limited the correction on {store.attributes['guard_actions']} steps.")
            console.say(f"The corrected run is {path}")
    if failure := inference.corrected.divergence(path):
        raise failure
