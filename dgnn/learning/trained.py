"""What a training gives."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from dgnn.basis import MAX_DEGREE
from dgnn.correction import CorrectedSolver, Correction
from dgnn.correction.base import Scalings
from dgnn.learning.limits import Ranges, shared_discretisation
from dgnn.learning.model import Model, code_of, network_of
from dgnn.solver import Solver
from dgnn.storage.sections import Section, sections_of
from dgnn.support.errors import DgnnError


@dataclass(frozen=True)
class Trained:
    """The parameters of the best epoch. `history` has a row of `history.COLUMNS` for each, from the untrained 0."""

    correction: Correction
    params: Any
    scalings: Scalings
    history: np.ndarray
    test_loss: float | None
    """None unless training never saw the test windows' steps."""
    seconds: float
    validated: bool = False
    """Whether the loss that picked the best epoch comes from data that training never saw."""
    uncorrected_loss: float | None = None
    """That loss for the solver alone."""
    dt: float | None = None
    """The corrected step, if the correction is bound to it."""
    ranges: Ranges = field(default_factory=dict)
    discretisation: Mapping[str, object] | None = None
    solvers: Sequence[Solver] = ()
    """One for each training flow."""
    steps: tuple[float, float] | None = None
    """The least and the largest solver step of the training."""
    summary: Mapping[str, Any] = field(default_factory=dict)
    """What a model file keeps of the training, as JSON."""
    log: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The columns of losses.csv, from the untrained epoch 0."""
    validation_solvers: Sequence[Solver] = ()
    """One for each validation flow."""

    @cached_property
    def _model(self) -> Model:
        return model_of(self)

    def corrected(self, solver: Solver, *, check: bool = True) -> CorrectedSolver:
        """`solver` with this correction, as `Model.corrected` gives it."""
        return self._model.corrected(solver, check=check)


def _seeds(solvers: Sequence[Solver]) -> set[int]:
    origins = [solver.problem.origin or {} for solver in solvers]
    return {int(origin["seed"]) for origin in origins if isinstance(origin.get("seed"), Integral)}


def _own_sections(trained: Trained) -> tuple[Section, Section]:
    """Those of the first training flow, and apart from them its `seed` and `precision`."""
    if not trained.solvers:
        order = (trained.discretisation or {}).get("order")
        return {"equation": {}, "mesh": {}, "scheme": {}, "poly_order": {"low": order}}, {}
    sections, order = sections_of(trained.solvers[0]), trained.solvers[0].basis.degree
    case: Section = {key: sections.pop(key) for key in ("seed", "precision") if key in sections}
    return sections | {"poly_order": {"low": order, "high": min(2 * order + 1, MAX_DEGREE)}}, case


def model_of(trained: Trained, sections: Section | None = None) -> Model:
    """The model that a training gives.

    Args:
        trained: the training's result.
        sections: those of the config that it came from, with `poly_order` and `network`. Without them, the first
            training flow is written down, as far as a config can say it.
    """
    correction, summary = trained.correction, dict(trained.summary)
    if sections is None:
        sections, summary["case"] = _own_sections(trained)
        sections["network"] = network_of(correction)
        summary["seeds"] = sorted(_seeds([*trained.solvers, *trained.validation_solvers]) | {*summary.get("seeds", ())})
    with suppress(DgnnError):  # no import reaches the network, so no later program can run other code as it
        summary |= {"code": code} if (code := code_of(sections["network"])) else {}
    step = trained.dt / correction.hold if trained.dt else trained.steps[1] if trained.steps else None
    settings = sections | {
        "poly_order": sections["poly_order"] | {"dt_low": step and float(step)},
        "discretisation": shared_discretisation(trained.solvers)
        if trained.solvers
        else {**(trained.discretisation or {})},
        "ranges": {name: [float(end) for end in ends] for name, ends in trained.ranges.items()},
        "training": summary,
    }
    return Model(settings, trained.params, trained.scalings, correction, trained.log)
