"""What a callback returned during a run."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree


class Record(NamedTuple):
    """The times of a callback's calls, and what it returned."""

    t: Float[np.ndarray, " record"]
    values: PyTree[np.ndarray]
    """Shaped as one result, with each array stacked on a new first axis. Results that differ in form stay a list."""


def stacked(results: list[PyTree[object]]) -> PyTree[np.ndarray] | None:
    """None unless the results are numbers of one form."""

    def stack(*parts: object) -> np.ndarray:
        array = np.array(parts)
        if array.dtype.kind not in "biufc":
            raise ValueError("not numbers")
        return array

    try:
        return jax.tree.map(stack, *results) if results and jax.tree.leaves(results[0]) else None
    except (ValueError, TypeError):
        return None


def unstacked(record: Record) -> list[PyTree[np.ndarray]]:
    """The results of which `stacked` gave the record's values."""
    leaves, form = jax.tree.flatten(record.values)
    return [jax.tree.unflatten(form, row) for row in zip(*leaves)]
