"""Which windows each update sees, and reading them from the flows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import jax
import numpy as np

from dgnn.correction import Correction
from dgnn.correction.base import Sample, Samples
from dgnn.learning.data import Flow as Flow
from dgnn.learning.data import sound_states
from dgnn.learning.fingerprints import Fingerprint
from dgnn.learning.groups import Group, grouped
from dgnn.learning.loss import Window, solver_of
from dgnn.learning.plans import Plan, Starts, epoch_plan
from dgnn.learning.recipe import Recipe
from dgnn.solver import Solver

CACHE_BYTES = 2**24
SAMPLE_BYTES = 2**25
SAMPLED_MESHES = 16
ROLLOUT_TARGETS = 8
SCORED_WINDOWS = (4, 16)
"""With nothing held out: one training window for each mesh, within these bounds."""
GUESSED_FORCING = 0.01
"""With no reference to tell its size, a forcing is expected to be this fraction of the flow's rate of change."""
Name = tuple[int, int, int, int]
"""A window to score: its flow, its first snapshot, its number of targets, and the snapshots between those."""


def _uncorrected_step(group: Group, q: jax.Array, t: float, window: Window) -> jax.Array:
    return solver_of(group.solvers[0], window).advance(q, t, window.spacing / group.steps, group.steps)


class Windows:
    """A window is named by (flow, first snapshot). Flows listed in `validation` come after the others.

    `solver`, the spacing `dt` and the solver steps `hold` in it serve each flow that has none of its own. `longest`
    is the longest horizon. Given the `correction`, flows on different meshes can share programs. Without
    `has_targets`, rollouts start from the flows' states and may run past their ends.
    """

    def __init__(
        self,
        solver: Solver,
        dt: float,
        hold: int,
        flows: Sequence[Flow],
        validation: Sequence[Flow],
        recipe: Recipe,
        longest: int,
        correction: Correction | None = None,
        has_targets: bool = True,
    ) -> None:
        self.solver, self.dt, self.recipe, self.longest, self.has_targets = solver, dt, recipe, longest, has_targets
        self.flows = [
            replace(flow, solver=flow.solver or solver, spacing=flow.spacing or dt, steps=flow.steps or hold)
            for flow in (*flows, *validation)
        ]
        self.training_flows = len(flows)
        self.lengths = np.array([flow.snapshots for flow in self.flows])
        self.groups = grouped(self.flows, len(flows), correction)
        self.training_groups = [group for group in self.groups if min(group.mesh_of) < len(flows)]
        self.group_of = {flow: group for group in self.groups for flow in group.mesh_of}
        self._steps = {group: jax.jit(partial(_uncorrected_step, group)) for group in self.groups}
        self.state_bytes = max(int(np.prod(group.shape)) for group in self.groups) * solver.dtype.itemsize
        self.read = lru_cache(CACHE_BYTES // (self.state_bytes * (longest + 1)))(self._read)

        shuffled = np.random.default_rng([recipe.seed, 0]).permutation(self._all(longest))
        counts = [int(round(share * len(shuffled), 6)) for share in recipe.split[1:]]
        self._validation, self.test = np.split(shuffled[: sum(counts)], [counts[0]])

    def uncorrected_step(self, flow: int, window: Window, q: jax.Array, t: float) -> jax.Array:
        """The state one snapshot after `q`, in a `window` of this `flow`."""
        return self._steps[self.group_of[flow]](q, t, window._replace(start=None, targets=None, context=None))

    def _name_of(self, flow: int) -> str:
        is_training = flow < self.training_flows
        return f"training flow {flow}" if is_training else f"validation flow {flow - self.training_flows}"

    @cached_property
    def fingerprints(self) -> list[Fingerprint]:
        """Of each flow. This reads all the data once, and refuses any that are not finite."""
        states = (sound_states(flow, self._name_of(number)) for number, flow in enumerate(self.flows))
        return [Fingerprint.of(own, self.solver.dtype) for own in states]

    def _has_state_targets(self, flow: int) -> bool:
        return self.has_targets and self.flows[flow].targets is None

    def _hashes(self, flow: int, first: int, targets: int, stride: int) -> list[bytes]:
        """Those of a window's targets where they are states, and else that of its start."""
        hashes = self.fingerprints[flow].hashes
        if not self._has_state_targets(flow):
            return [hashes[first]]
        return hashes[first + stride : first + targets * stride + 1 : stride]

    def unseen(self, names: Sequence[Name], horizons: Sequence[int]) -> bool:
        """Whether training at `horizons` is never given one of these windows' targets as a target of its own.

        A window of several steps shares them with its neighbours, a replay buffer runs through every window, and a
        flow may be a copy of another.
        """
        seen = set()
        for horizon in set(horizons):
            for flow, first in self._all(horizon) if self.recipe.pool else self.training(horizon):
                seen.update(self._hashes(flow, first, horizon, 1))
        return all(seen.isdisjoint(self._hashes(*name)) for name in names)

    def _all(self, horizon: int, flows: range | None = None) -> Starts:
        """Of the training flows, unless others are given."""
        flows = flows or range(self.training_flows)
        counts = np.array([len(self.flows[flow].states) for flow in flows])
        if self.has_targets:
            counts = np.minimum(counts, self.lengths[flows] - horizon).clip(0)
        return np.stack([np.repeat(flows, counts), np.concatenate([np.arange(n) for n in counts])], 1)

    def training(self, horizon: int) -> Starts:
        names, code = self._all(horizon), np.array([self.lengths.max(), 1])
        return names[~np.isin(names @ code, np.concatenate([self._validation, self.test]) @ code)]

    def _read(self, flow: int, first: int, steps: int, stride: int = 1, static: bool = False) -> Window:
        source, group = self.flows[flow], self.group_of[flow]
        assert source.solver is not None and source.spacing is not None
        dtype, last = source.solver.dtype, first + steps * stride
        if self._has_state_targets(flow):
            states = group.pad(np.asarray(source.states[first : last + 1 : stride], dtype))
            start, targets = states[0], states[1:]
        else:  # past the states, only the replay buffer has a start
            start = group.pad(np.asarray(source.states[min(first, len(source.states) - 1)], dtype))
            targets = np.zeros((steps, 0), dtype)
            if self.has_targets and source.targets is not None:
                targets = np.asarray(source.targets[first + stride - 1 : last : stride], dtype)
        values = source.solver.problem.parameters if source.parameters is None else source.parameters
        time, spacing = np.float64(source.start + first * source.spacing), np.float64(source.spacing)
        mesh = group.padded[group.mesh_of[flow]] if group.padded else None
        window = Window(start, targets, time, np.asarray(values, dtype), spacing, mesh, source.context)
        if static:
            return window._replace(targets=targets - np.asarray(self.uncorrected_step(flow, window, start, time)))
        return window

    def perturbed(self, starts: np.ndarray, first_update: int) -> np.ndarray:
        """(update, window, *state) with the recipe's noise. No draw depends on chunks or on padding."""
        sizes, result = np.reshape(self.recipe.noise or 0.0, (-1, *[1] * (starts.ndim - 3))), starts.copy()
        for update, window in np.ndindex(starts.shape[:2]):
            random = np.random.default_rng([self.recipe.seed, 2, first_update + update, window])
            result[update, window] += sizes * random.standard_normal(starts.shape[2:])
        return result

    def _sample(self, flow: int, first: int) -> Sample:
        window, elements = self._read(flow, first, 1), self.flows[flow].own_solver.shape[1]
        stepped = np.asarray(self.uncorrected_step(flow, window, window.start, window.time))
        is_known = self._has_state_targets(flow)
        miss = window.targets[0] - stepped if is_known else GUESSED_FORCING * (stepped - window.start)
        return window.start[:, :elements], window.time, miss[:, :elements] / float(window.spacing)

    def _sampled_starts(self) -> Starts:
        count = int(np.clip(SAMPLE_BYTES * self.solver.dtype.itemsize // (16 * self.state_bytes), 8, 256))
        return _spread(self.training(1), count)

    def samples(self) -> list[Sample]:
        """Evenly spread training steps, to fit the scalings."""
        return [self._sample(flow, first) for flow, first in self._sampled_starts()]

    def samples_by_mesh(self) -> list[Samples]:
        """As `samples`, with the solver and the step that they belong to. Of many meshes, it takes a few."""
        meshes: dict[tuple[Group, int, float | None], list[int]] = {}
        for flow in range(self.training_flows):
            group = self.group_of[flow]
            meshes.setdefault((group, group.mesh_of[flow], self.flows[flow].spacing), []).append(flow)
        chosen = [list(meshes.values())[index] for index in _spread(np.arange(len(meshes)), SAMPLED_MESHES)]
        starts, count = self.training(1), max(4, len(self._sampled_starts()) // len(chosen))
        found = []
        for flows in chosen:
            own = _spread(starts[np.isin(starts[:, 0], flows)], count) if len(chosen) > 1 else self._sampled_starts()
            samples = [self._sample(flow, first) for flow, first in own]
            found.append(Samples(self.flows[flows[0]].own_solver, self.step_of(flows[0]), samples))
        return [each for each in found if each.samples]

    def step_of(self, flow: int) -> float:
        """The solver step on this flow."""
        spacing, steps = self.flows[flow].spacing, self.flows[flow].steps
        assert spacing is not None and steps is not None
        return spacing / steps

    def spread(self, horizon: int, count: int) -> list[Name]:
        """Up to `count` windows of `horizon` steps, spread evenly over the training flows whatever the seed."""
        return [(flow, first, horizon, 1) for flow, first in _spread(self._all(horizon), count)]

    def validation(self, whole: bool = True) -> list[Name]:
        """The windows that pick the best epoch: of held-out flows, else held-out windows, else training ones.

        A held-out flow is one `whole` rollout, or else gives a few as long as training's longest.
        """
        held_out = range(self.training_flows, len(self.flows))
        if held_out and whole:
            targets = min(ROLLOUT_TARGETS, self.lengths.min() - 1)
            return [(flow, 0, targets, (self.lengths[flow] - 1) // targets) for flow in held_out]
        if held_out:
            names = _spread(self._all(self.longest, held_out), max(ROLLOUT_TARGETS, len(held_out)))
        else:
            count = int(np.clip(sum(len(group.solvers) for group in self.groups), *SCORED_WINDOWS))
            names = self._validation if len(self._validation) else _spread(self.training(self.longest), count)
        return [(flow, first, self.longest, 1) for flow, first in names]

    def plan(self, epoch: int, horizon: int, cursors: np.ndarray, updates: int | None = None) -> Plan:
        """An epoch of so many `updates`, or else of the recipe's, or else of every window once.

        Each batch is of one group, and each group has a replay buffer. `cursors` holds the flow and the snapshot of
        every slot of those, and moves on.
        """
        starts = self.training(horizon)
        by_group = [starts[np.isin(starts[:, 0], list(group.mesh_of))] for group in self.training_groups]
        lengths = self.lengths if self.has_targets else np.full(len(self.flows), np.inf)
        return epoch_plan(self.recipe, by_group, lengths, cursors, epoch, horizon, updates)


def _spread(names: np.ndarray, count: int) -> np.ndarray:
    return names[np.unique(np.linspace(0, len(names) - 1, count).round().astype(int))] if len(names) else names
