"""The replay buffer: rollouts start where the model left earlier ones, so that it learns from its own errors.

Each slot follows one flow. The host plans where every slot goes next, and the compiled update holds the states.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from dgnn.integrate.stepping import CorrectedState
from dgnn.learning.loss import Window
from dgnn.learning.recipe import Recipe

KEPT_ERROR = 0.3
"""The fraction of its error with which a slot starts again, where `Recipe.rerun` asks for that."""
States = Float[jax.Array, "slot variable element *node"]


class Origin(IntEnum):
    """Where a rollout starts."""

    SLOT = 0
    REFERENCE = 1
    REFERENCE_AND_ERROR = 2
    """A mode that the model lets grow slowly then has the time to show."""


def next_origin(recipe: Recipe, is_filled: bool, can_go_on: bool, random: np.random.Generator) -> Origin:
    """For a slot that holds a state or none, and whose flow has room for another rollout or not."""
    if is_filled and can_go_on and random.random() >= recipe.restart:
        return Origin.SLOT
    reruns = is_filled and recipe.rerun and random.random() < recipe.rerun
    return Origin.REFERENCE_AND_ERROR if reruns else Origin.REFERENCE


def where_each(mask: jax.Array, chosen: PyTree, other: PyTree) -> PyTree:
    """For each window of a batch, the `chosen` arrays where its `mask` holds, and else the `other` ones."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.expand_dims(mask, range(1, a.ndim)), a, b), chosen, other)


class ReplayBuffer(NamedTuple):
    """Its arrays have one slot more than it uses. The padding of a batch writes there, and nothing reads it."""

    states: States
    carries: PyTree = None
    """Those of a recurrent network."""
    errors: States | None = None
    """Kept only for `Recipe.rerun`."""

    @classmethod
    def empty(cls, recipe: Recipe, shape: tuple[int, ...], dtype: np.dtype, carry: PyTree) -> "ReplayBuffer":
        """For states of this `shape` and `dtype`, and a network whose first carry is `carry`."""
        states = np.zeros((recipe.pool + 1, *shape), dtype)
        carries = jax.tree.map(lambda leaf: np.zeros((recipe.pool + 1, *leaf.shape), leaf.dtype), carry)
        return cls(states, carries, states.copy() if recipe.rerun else None)  # type: ignore[arg-type]

    def replayed(self, windows: Window, slots: Int[jax.Array, " window"], origins: jax.Array) -> Window:
        """A batch of `windows`, each with the start that its origin asks for."""
        held = jax.tree.map(lambda values: values[slots], self)
        start, carry = windows.start, windows.memory.carry
        if held.errors is not None:
            start = where_each(origins == Origin.REFERENCE_AND_ERROR, start + KEPT_ERROR * held.errors, start)
        start, carry = where_each(origins == Origin.SLOT, (held.states, held.carries), (start, carry))
        return windows._replace(start=start, memory=windows.memory._replace(carry=carry))

    def stored(
        self, windows: Window, slots: Int[jax.Array, " window"], endings: CorrectedState, kept: jax.Array
    ) -> "ReplayBuffer":
        """With the `endings` of these `windows`. One that is not `kept` blew up, and goes back to its reference."""
        references = jax.vmap(lambda window: window.last_state)(windows)
        assert endings.memory is not None
        states, carries = where_each(kept, (endings.q, endings.memory.carry), (references, windows.memory.carry))
        new = ReplayBuffer(states, carries, None if self.errors is None else states - references)
        return jax.tree.map(lambda old, values: old.at[slots].set(values), self, new)
