"""A flow's snapshots in a few numbers, by which to tell whether two flows are the same."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

State = Float[np.ndarray, "variable element *node"]
Sketch = list[list[float]]
"""For each variable: a projection of its values, and how far round-off may move that."""


@dataclass(frozen=True)
class Fingerprint:
    """`hashes` tell exact copies of each snapshot. `sketch` tells the whole flow, even if another machine made it.

    For example, `Fingerprint.of(states, "float64").hashes[0]` stands for the first of `states`.
    """

    hashes: list[bytes]
    sketch: Sketch

    @classmethod
    def of(cls, states: Iterable[State], dtype: DTypeLike) -> "Fingerprint":
        """Reads each of `states` once. `dtype` is the precision in which they are used."""
        hashes, projections, sizes = [], [], []
        for index, state in enumerate(states):
            rows = np.asarray(state, dtype).reshape(len(state), -1)
            hashes.append(hashlib.blake2b(rows.tobytes(), digest_size=16).digest())
            if index == 0:  # cosines of squares have no pattern that a flow could share
                weights = np.cos(np.arange(rows.shape[1], dtype=float) ** 2) / np.sqrt(rows.shape[1])
            projections.append(np.cos(index**2) * (rows @ weights))
            sizes.append(np.abs(rows).max(axis=1))
        projection = np.sum(projections, axis=0) / np.sqrt(len(hashes))
        size = np.max(sizes, axis=0).astype(float)
        # A variable that is zero takes on the others' round-off.
        slack = max(1e-9, 10 * float(np.finfo(dtype).eps)) * (size + 0.01 * size.max())
        return cls(hashes, np.stack([projection, slack], axis=1).tolist())


def alike(first: list[Sketch], second: list[Sketch]) -> bool:
    """Whether two lists of flows, given by their sketches, differ by round-off at most."""
    ours, theirs = np.array(first, float), np.array(second, float)
    if ours.shape != theirs.shape or not ours.size:
        return ours.shape == theirs.shape
    return bool(np.all(np.abs(ours[..., 0] - theirs[..., 0]) <= ours[..., 1]))
