"""Which windows each update sees, and reading them from the stores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np

from dgnn.correction.base import Sample
from dgnn.learning.fingerprints import Fingerprint, State
from dgnn.learning.loss import Window
from dgnn.learning.recipe import Recipe
from dgnn.solver import Solver
from dgnn.support.errors import require

CACHE_BYTES = 2**24
SAMPLE_BYTES = 2**25
ROLLOUT_TARGETS = 8
Name = tuple[int, int, int, int]
"""A window to score: its flow, its first snapshot, its number of targets, and the snapshots between those."""


@dataclass(frozen=True)
class Flow:
    """A filtered reference: `states` is an array or a `Store`, with one snapshot per corrected step."""

    states: Any
    start: float = 0.0
    parameters: Sequence[float] | None = None
    """Values for `problem.parameters`, or the equation's alone, where this flow's differ from the solver's."""


class Windows:
    """A window is named by (flow, first snapshot). Flows listed in `validation` come after the others."""

    def __init__(
        self,
        solver: Solver,
        dt: float,
        hold: int,
        flows: Sequence[Flow],
        validation: Sequence[Flow],
        recipe: Recipe,
        longest: int,
    ) -> None:
        self.solver, self.dt, self.recipe, self.longest = solver, dt, recipe, longest
        self.flows, self.training_flows = [*flows, *validation], len(flows)
        self.lengths = np.array([len(flow.states) for flow in self.flows])
        self.uncorrected_step = jax.jit(
            lambda q, t, values: solver.with_parameters(list(values)).advance(q, t, dt / hold, hold)
        )
        """(q, t, parameters) to the state one snapshot later."""
        self.state_bytes = int(np.prod(solver.shape)) * solver.dtype.itemsize
        self.read = lru_cache(CACHE_BYTES // (self.state_bytes * (longest + 1)))(self._read)

        shuffled = np.random.default_rng([recipe.seed, 0]).permutation(self._all(longest))
        counts = [int(round(share * len(shuffled), 6)) for share in recipe.split[1:]]
        self._validation, self.test = np.split(shuffled[: sum(counts)], [counts[0]])

    def _sound_states(self, flow: int) -> Iterator[State]:
        is_training = flow < self.training_flows
        name = f"training flow {flow}" if is_training else f"validation flow {flow - self.training_flows}"
        for index in range(self.lengths[flow]):
            state = np.asarray(self.flows[flow].states[index])
            require(
                np.isfinite(state).all(),
                f"Snapshot {index} of {name} holds non-finite values (NaN or inf). Repair it, or leave that flow out.",
            )
            with np.errstate(all="ignore"):
                for quantity, values in self.solver.equation.positive(tuple(state)).items():
                    require(
                        np.all(values > 0),
                        f"Snapshot {index} of {name} is not physical: its {quantity} is not positive everywhere. "
                        f"A state holds the conserved variables {', '.join(self.solver.equation.variables)}.",
                    )
            yield state

    @cached_property
    def fingerprints(self) -> list[Fingerprint]:
        """Of each flow. This reads all the data once, and refuses any that are not finite."""
        return [Fingerprint.of(self._sound_states(flow), self.solver.dtype) for flow in range(len(self.flows))]

    def unseen(self, names: Sequence[Name], horizons: Sequence[int]) -> bool:
        """Whether training at `horizons` is never given one of these windows' targets as a target of its own.

        A window of several steps shares them with its neighbours, a pool runs through every window, and a flow may
        be a copy of another.
        """
        hashes, seen = [flow.hashes for flow in self.fingerprints], set()
        for horizon in set(horizons):
            for flow, first in self._all(horizon) if self.recipe.pool else self.training(horizon):
                seen.update(hashes[flow][first + 1 : first + horizon + 1])
        return all(
            seen.isdisjoint(hashes[flow][first + stride : first + targets * stride + 1 : stride])
            for flow, first, targets, stride in names
        )

    def _all(self, horizon: int) -> np.ndarray:
        counts = self.lengths[: self.training_flows] - horizon
        return np.stack([np.repeat(np.arange(len(counts)), counts), np.concatenate([np.arange(n) for n in counts])], 1)

    def training(self, horizon: int) -> np.ndarray:
        names, code = self._all(horizon), np.array([self.lengths.max(), 1])
        return names[~np.isin(names @ code, np.concatenate([self._validation, self.test]) @ code)]

    def _read(self, flow: int, first: int, steps: int, stride: int = 1, static: bool = False) -> Window:
        source = self.flows[flow]
        states = np.asarray(source.states[first : first + steps * stride + 1 : stride], self.solver.dtype)
        values = self.solver.problem.parameters if source.parameters is None else source.parameters
        time, parameters = np.float64(source.start + first * self.dt), np.asarray(values, self.solver.dtype)
        targets = states[1:] - np.asarray(self.uncorrected_step(states[0], time, parameters)) if static else states[1:]
        return Window(states[0], targets, time, parameters)

    def perturbed(self, starts: np.ndarray, first_update: int) -> np.ndarray:
        """(update, window, *state) with the recipe's noise. No draw depends on chunks or on padding."""
        sizes, result = np.reshape(self.recipe.noise or 0.0, (-1, *[1] * (starts.ndim - 3))), starts.copy()
        for update, window in np.ndindex(starts.shape[:2]):
            random = np.random.default_rng([self.recipe.seed, 2, first_update + update, window])
            result[update, window] += sizes * random.standard_normal(starts.shape[2:])
        return result

    def samples(self) -> list[Sample]:
        """Evenly spread training steps, to fit the scalings."""
        names = self.training(1)
        count = int(np.clip(SAMPLE_BYTES // (16 * np.prod(self.solver.shape)), 8, 256))
        windows = [self._read(flow, first, 1, static=True) for flow, first in _spread(names, count)]
        return [(window.start, window.time, window.targets[0] / self.dt) for window in windows]

    def spread(self, horizon: int, count: int) -> list[Name]:
        """Up to `count` windows of `horizon` steps, spread evenly over the training flows whatever the seed."""
        return [(flow, first, horizon, 1) for flow, first in _spread(self._all(horizon), count)]

    def validation(self) -> list[Name]:
        """The windows that pick the best epoch: whole held-out flows, else held-out windows, else training ones."""
        if held_out := range(self.training_flows, len(self.flows)):
            targets = min(ROLLOUT_TARGETS, self.lengths.min() - 1)
            return [(flow, 0, targets, (self.lengths[flow] - 1) // targets) for flow in held_out]
        names = self._validation if len(self._validation) else _spread(self.training(self.longest), 4)
        return [(flow, first, self.longest, 1) for flow, first in names]

    def plan(self, epoch: int, horizon: int, cursors: np.ndarray) -> np.ndarray:
        """(update, batch, [flow, first, slot, fresh]); flow -1 pads the last batch. `cursors` moves on.

        With a pool, each of its slots follows one flow, and a window starts from the state in which the
        model left that slot, unless it is fresh.
        """
        recipe, names = self.recipe, self.training(horizon)
        random = np.random.default_rng([recipe.seed, 1, epoch])
        count = recipe.updates_per_epoch * recipe.batch_size if recipe.updates_per_epoch else len(names)
        picks = names[np.resize(random.permutation(len(names)), count)]
        plan = np.full((-(-count // recipe.batch_size) * recipe.batch_size, 4), [-1, 0, recipe.pool, 1])
        plan[:count, :2] = picks
        for index in range(count if recipe.pool else 0):
            slot = (epoch * count + index) % recipe.pool
            flow, first = cursors[slot]
            carries_on = flow >= 0 and first + horizon < self.lengths[flow] and random.random() >= recipe.restart
            plan[index] = (flow, first, slot, 0) if carries_on else (*picks[index], slot, 1)
            cursors[slot] = plan[index, :2] + [0, horizon]
        return plan.reshape(-1, recipe.batch_size, 4)


def _spread(names: np.ndarray, count: int) -> np.ndarray:
    return names[np.unique(np.linspace(0, len(names) - 1, count).round().astype(int))]
