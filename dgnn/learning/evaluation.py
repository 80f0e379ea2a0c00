"""The one comparison of an uncorrected and a corrected run with their reference."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast, overload

import numpy as np
from jaxtyping import Float

from dgnn.analysis.norms import ErrorHistory, norms
from dgnn.integrate.solve import solve
from dgnn.integrate.stepping import AnySolver
from dgnn.integrate.trajectory import Trajectory
from dgnn.learning.model import Model
from dgnn.support import console
from dgnn.support.errors import DgnnError, Diverged, require
from dgnn.support.files import write_text

Series = Float[np.ndarray, " snapshot"]
Row = list[str | float]


def shown(error: float) -> float | str:
    """An error for a table."""
    return float(error) if math.isfinite(error) else "diverged"


@dataclass(frozen=True)
class Comparison:
    """The errors of an uncorrected and a corrected run of one flow, against time.

    Args:
        name: what to call the flow.
        t: the times of the reference's snapshots.
        uncorrected_errors: the L1, L2 and largest error of each variable, as far as the run got.
        corrected_errors: the same for the corrected run.

    Example:
        ```python
        (flow,) = dgnn.evaluate(model, trajectory)
        plt.semilogy(flow.t, flow.uncorrected, flow.t, flow.corrected)
        ```
    """

    name: str
    t: Series
    uncorrected_errors: ErrorHistory
    corrected_errors: ErrorHistory

    def _at_all_times(self, errors: ErrorHistory) -> Series:
        return np.pad(errors.headline, (0, len(self.t) - len(errors.times)), constant_values=np.inf)

    @property
    def uncorrected(self) -> Series:
        """The L2 error of the momentum, or of all variables where there is none. It is infinite after a divergence."""
        return self._at_all_times(self.uncorrected_errors)

    @property
    def corrected(self) -> Series:
        """As `uncorrected`, with the model."""
        return self._at_all_times(self.corrected_errors)

    @property
    def ratio(self) -> Series:
        """The error reduction, `uncorrected / corrected`. It is 1 where the two are equal, as at the start."""
        uncorrected, corrected = self.uncorrected, self.corrected
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(uncorrected == corrected, 1.0, uncorrected / corrected)

    def ratio_at(self, time: float) -> float:
        """The error reduction at the snapshot nearest to `time`. It is 0 once the corrected run has diverged."""
        return float(self.ratio[np.abs(self.t - time).argmin()])

    @property
    def helps_until(self) -> float:
        """The last time before the corrected run's error first exceeds the uncorrected one's."""
        is_worse = np.append(self.ratio[1:] < 1, True)  # at the start both are round-off
        return float(self.t[is_worse.argmax()])

    def __repr__(self) -> str:
        return repr(Evaluation([self]))


class Evaluation(Sequence[Comparison]):
    """A `Comparison` for each flow. It prints as a table of their last errors.

    Args:
        comparisons: one for each flow.

    Example:
        ```python
        result = dgnn.evaluate(model, unseen)
        print(result, result.median, result[0].ratio)
        result.to_csv("errors.csv")
        ```
    """

    columns = ("flow", "t", "uncorrected", "corrected", "error reduction")
    csv_columns = ("flow", "t", "uncorrected", "corrected", "ratio")

    def __init__(self, comparisons: Iterable[Comparison]) -> None:
        self._comparisons = tuple(comparisons)

    def __len__(self) -> int:
        return len(self._comparisons)

    @overload
    def __getitem__(self, index: int) -> Comparison: ...
    @overload
    def __getitem__(self, index: slice) -> "Evaluation": ...
    def __getitem__(self, index: int | slice) -> "Comparison | Evaluation":
        return Evaluation(self._comparisons[index]) if isinstance(index, slice) else self._comparisons[index]

    @property
    def error_reductions(self) -> Float[np.ndarray, " flow"]:
        """Each flow's `ratio` at its last time."""
        return np.array([flow.ratio[-1] for flow in self])

    @property
    def median(self) -> float:
        """The median of `error_reductions`."""
        return float(np.median(self.error_reductions))

    def rows(self) -> Iterator[Row]:
        """The `columns` of each flow, at its last time."""
        for flow in self:
            errors = flow.uncorrected[-1], flow.corrected[-1]
            ratio = float(flow.ratio[-1]) if np.isfinite(errors).all() else ""
            yield [flow.name, float(flow.t[-1]), *map(shown, errors), ratio]

    def csv_rows(self) -> Iterator[Row]:
        """The `csv_columns` of each flow, at every time."""
        for flow in self:
            for values in np.stack([flow.t, flow.uncorrected, flow.corrected, flow.ratio], axis=1):
                yield [flow.name, *values.tolist()]

    def to_csv(self, path: str | Path) -> None:
        """Writes both errors and their ratio, with a row for each flow and time.

        Args:
            path: the file, such as "errors.csv".
        """
        text = io.StringIO()
        rows = ([console.inert(cell) for cell in row] for row in self.csv_rows())
        csv.writer(text, lineterminator="\n").writerows([self.csv_columns, *rows])
        try:
            write_text(Path(path).expanduser(), text.getvalue())
        except OSError as error:
            raise DgnnError(f"{path} could not be written ({error}). Give another file name.") from error

    def verdict(self) -> str:
        """The median and the range of the error reduction, and any divergence, in words."""
        ratios, count = self.error_reductions, len(self)
        if count == 1:
            text = f"The error reduction is {ratios[0]:.3g}."
        else:
            text = f"The median error reduction is {self.median:.3g}, from {ratios.min():.3g} to {ratios.max():.3g}."
        for kind in ("uncorrected", "corrected"):
            if lost := sum(np.isinf(getattr(flow, kind)[-1]) for flow in self):
                text += f" The {kind} run diverged{f' on {lost} of {count} flows' * (count > 1)}."
        return text

    def __repr__(self) -> str:
        lines = console.aligned([self.columns, *self.rows()])
        return "\n".join([*lines, self.verdict()] if self else lines)


def _even_stretches(t: Series) -> Iterator[tuple[int, int]]:
    """The first and the last index of each stretch of evenly spaced times. Its last may come early, as a run's does."""
    first, gaps = 0, np.diff(t)
    while first < len(gaps):
        last, slack = first + 1, 1e-6 * gaps[first]
        while last < len(gaps) and abs(t[last + 1] - t[first] - (last + 1 - first) * gaps[first]) <= slack:
            last += 1
        if last < len(gaps) and gaps[last] < gaps[first]:
            last += 1
        yield first, last
        first = last


def _errors(solver: AnySolver, reference: Trajectory, dt: float | None) -> ErrorHistory:
    """Of a run from the first state of `reference`."""
    t, q, geometry = reference.t, reference.q[0], reference.solver.current_geometry
    values, diverged_at = [norms(0 * q, geometry)], None
    for first, last in _even_stretches(t):
        try:
            run = solve(solver, q, t_start=t[first], t_end=t[last], save_every=t[first + 1] - t[first], dt=dt)
        except Diverged as failure:
            run = cast(Trajectory, failure.trajectory)
            diverged_at = float(run.attributes["diverged_at"])
        values += [norms(run.q[index] - reference.q[first + index], geometry) for index in range(1, len(run))]
        if diverged_at is not None:
            break
        q = run.q[-1]
    return ErrorHistory(t[: len(values)], np.array(values), reference.solver.equation.variables, diverged_at)


def _require_reference(name: str, reference: Trajectory) -> None:
    require(
        isinstance(reference, Trajectory),
        f"evaluate takes dgnn.Trajectory objects, and {name} is a {type(reference).__name__}. Make one by "
        "dgnn.reference(solver, ...), Trajectory.open(path) or Trajectory(t, q, solver).",
    )
    require(len(reference) > 1, f"{name} has no snapshot after its first, so there is nothing to compare. Save more.")
    for index in range(len(reference)):
        require(np.isfinite(reference.q[index]).all(), f"Snapshot {index} of {name} is not finite. Cut it off there.")


def evaluate(model: Model, trajectories: Trajectory | Iterable[Trajectory]) -> Evaluation:
    """Runs each trajectory's solver from its first state, without and with `model`, and measures both errors.

    A run that diverges is a result like any other: its error is infinite from there on.

    Args:
        model: from `fit` or `load_model`.
        trajectories: the references, one or several. For a fair score, take some that training never saw.

    Returns:
        A `Comparison` for each trajectory, with the arrays `t`, `uncorrected`, `corrected` and `ratio`.

    Example:
        ```python
        result = dgnn.evaluate(model, data[-1:])
        print(result)
        result[0].ratio[-1]  # the error reduction at the last time
        ```
    """
    require(
        hasattr(model, "corrected"),
        f"evaluate takes a model first, and was given a {type(model).__name__}. Give what fit or load_model returns.",
    )
    several = isinstance(trajectories, Iterable) and not isinstance(trajectories, Trajectory | str)
    given: list[Trajectory] = list(trajectories) if several else [trajectories]  # type: ignore
    references = {f"trajectory {index}": reference for index, reference in enumerate(given)}
    require(references, "evaluate was given no trajectory. Give one, or a list of them.")
    for name, reference in references.items():
        _require_reference(name, reference)
    solvers = [model.corrected(reference.solver) for reference in given]  # any refusal comes before the first run
    for (name, truth), solver in zip(references.items(), solvers):
        require(
            len(list(_even_stretches(truth.t))) == 1 or solver.initial_carry() is None,
            f"The times of {name} are not evenly spaced, as a network with a carry needs them. Leave some out.",
        )
    return Evaluation(
        Comparison(name, truth.t, _errors(truth.solver, truth, solver.fixed_step), _errors(solver, truth, None))
        for (name, truth), solver in zip(references.items(), solvers)
    )
