"""The blend of each snapshot, for its store."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from dgnn.mesh.partition import chunks_of
from dgnn.solver import Solver
from dgnn.solver.blending import smoothed


def blends_of(
    solver: Solver, read: Callable[[int, slice], np.ndarray], snapshots: int
) -> Float[np.ndarray, "snapshot element"]:
    """read(snapshot, elements) is asked for a few elements at a time, so a large state is never held whole."""
    own_blend, neighbours = jax.jit(solver.own_blend), solver.boundaries.table.neighbours().T
    with_neighbours = jax.jit(lambda own, neighbours: smoothed(own, list(own[neighbours])))
    chunks = [slice(elements[0], elements[-1] + 1) for elements in chunks_of(solver.shape)]
    blends = np.empty((snapshots, solver.mesh.size), np.float32)
    for snapshot in range(snapshots):
        own = np.concatenate([own_blend(read(snapshot, chunk)) for chunk in chunks])
        blends[snapshot] = with_neighbours(own, neighbours)
    return blends
