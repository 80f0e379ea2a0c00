"""The plan of an epoch: which windows make up each batch, and where in the replay buffer each of them starts."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int, Num

from dgnn.learning.recipe import Recipe
from dgnn.learning.replay import Origin, next_origin

Starts = Int[np.ndarray, "window 2"]
"""The flow and the first snapshot of each window."""
Cursors = Int[np.ndarray, "slot 2"]
"""The flow and the snapshot at which each slot of the replay buffers stands. An empty slot has flow -1."""
Plan = Int[np.ndarray, "update window 4"]
"""The flow, the first snapshot, the slot of the replay buffer, and the origin."""


def padding(recipe: Recipe) -> list[int]:
    """The entry of a plan that fills up a batch: of no flow, and in the buffer's spare slot."""
    return [-1, 0, recipe.pool, Origin.REFERENCE]


def _window_counts(recipe: Recipe, sizes: np.ndarray, updates: int | None, random: np.random.Generator) -> np.ndarray:
    """For groups that have so many windows: how many an epoch takes from each."""
    if updates is None:
        return sizes
    batches = np.array([updates]) if len(sizes) == 1 else random.multinomial(updates, sizes / sizes.sum())
    return batches * recipe.batch_size


def _interleaved(plans: Sequence[Plan], random: np.random.Generator) -> Plan:
    """The groups take turns at random. Each keeps its own order, as its slots need."""
    if len(plans) == 1:
        return plans[0]
    turns = random.permutation(np.repeat(np.arange(len(plans)), [len(plan) for plan in plans]))
    queues = [iter(plan) for plan in plans]
    return np.array([next(queues[group]) for group in turns])


def epoch_plan(
    recipe: Recipe,
    by_group: Sequence[Starts],
    lengths: Num[np.ndarray, " flow"],
    cursors: Cursors,
    epoch: int,
    horizon: int,
    updates: int | None,
) -> Plan:
    """So many `updates`, or else the recipe's, or else every window once. The `cursors` move on.

    `by_group` has the windows of each group of flows, and `lengths` the snapshots to which a slot may follow a flow.
    """
    random = np.random.default_rng([recipe.seed, 1, epoch])
    sizes = np.array([len(starts) for starts in by_group])
    counts = _window_counts(recipe, sizes, updates or recipe.updates_per_epoch, random)

    def group_plan(starts: Starts, count: int, cursors: Cursors) -> Plan:
        picks = starts[np.resize(random.permutation(len(starts)), count)]
        plan = np.full((-(-count // recipe.batch_size) * recipe.batch_size, 4), padding(recipe))
        plan[:count, :2] = picks
        for index in range(count if recipe.pool else 0):
            slot = (epoch * count + index) % recipe.pool
            flow, first = cursors[slot]
            origin = next_origin(recipe, flow >= 0, first + horizon < lengths[flow], random)
            start = (flow, first) if origin == Origin.SLOT else picks[index]
            plan[index] = (*start, slot, origin)
            cursors[slot] = plan[index, :2] + [0, horizon]
        return plan.reshape(-1, recipe.batch_size, 4)

    groups = zip(by_group, counts, np.split(cursors, len(by_group)))
    return _interleaved([group_plan(*group) for group in groups if group[1]], random)
