"""From a correction, data and settings to a trainer, with every check that can come before the first update."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax

from dgnn.correction import Correction, as_correction
from dgnn.learning.data import Flow
from dgnn.learning.objective import Objective
from dgnn.learning.optimizers import Optimizer
from dgnn.learning.recipe import Recipe
from dgnn.learning.requirements import require_fitting, require_trainable, warn_of_copies
from dgnn.learning.timetable import Timetable
from dgnn.learning.trainer import Start, Trainer
from dgnn.learning.windows import Windows
from dgnn.support.errors import require, require_count


@dataclass(frozen=True)
class Setup:
    """What `fit` has made of its arguments. Each flow has its solver and its steps."""

    correction: Correction
    flows: Sequence[Flow]
    validation: Sequence[Flow]
    recipe: Recipe
    timetable: Timetable
    objective: Objective | None
    """None for the paper's loss, with the recipe's weights."""
    optimizer: Optimizer
    start: Start | None = None
    devices: int = 1

    @property
    def _has_targets(self) -> bool:
        """A window loss needs none, so its rollouts may be longer than the data."""
        needs_none = self.objective is not None and self.objective.loss is None
        shortest = min(flow.snapshots for flow in (*self.flows, *self.validation))
        return not needs_none or shortest > max(self.timetable.horizons)

    def _check(self) -> None:
        correction, horizons, first = as_correction(self.correction), self.timetable.horizons, self.flows[0].own_solver
        require_count("devices", self.devices)
        most = jax.device_count()
        require(self.devices <= most, f"devices={self.devices} is more than JAX has, {most}. Lower it.")
        largest = max(self.flows, key=lambda flow: flow.own_solver.shape)
        snapshots = min(flow.snapshots for flow in self.flows) if self._has_targets else max(horizons) + 1
        recipe = replace(self.recipe, epochs=max(self.recipe.epochs, len(horizons)))
        is_by_epoch = self.timetable.unit == "epochs"
        substeps = (largest.steps or 1) // correction.hold
        require_trainable(largest.own_solver, self.recipe if is_by_epoch else recipe, horizons, snapshots, substeps)
        require_fitting(self.flows, "training", first, 1 + self._has_targets)
        require_fitting(self.validation, "validation", first, 1 + self._has_targets)

    def trainer(self) -> Trainer:
        """Refuses data, a network or a loss that do not fit, before any training."""
        self._check()
        correction, first, longest = as_correction(self.correction), self.flows[0], max(self.timetable.horizons)
        assert first.solver is not None and first.spacing is not None and first.steps is not None
        correction.check(first.solver)
        if self.objective:
            self.objective.check(first, longest, self._has_targets)
        data = self.flows, self.validation, self.recipe, longest, correction, self._has_targets
        windows = Windows(first.solver, first.spacing, first.steps, *data)
        for group in windows.groups:
            correction.check(group.solvers[0])
        warn_of_copies(windows)
        settings = self.timetable, self.devices, first.steps // correction.hold, self.start
        return Trainer(self.correction, windows, *settings, self.objective, self.optimizer)
