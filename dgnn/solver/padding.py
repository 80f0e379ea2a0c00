"""Padding meshes to one size, so that one compiled program steps them all."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from dgnn.solver.native.arguments import arrays_alike
from dgnn.solver.solver import Solver
from dgnn.solver.traced import NeedsOwnMesh, PaddedArrays
from dgnn.support.errors import require

__all__ = ["NeedsOwnMesh", "PaddedArrays", "pad_alike", "padded"]

Array = TypeVar("Array", np.ndarray, jax.Array)


def pad_alike(solvers: Sequence[Solver], size: int | None = None) -> tuple[int, list[PaddedArrays]]:
    """Each solver's mesh and parameters, as arrays of the same shapes for all, to be given to `Solver.on`.

    Args:
        solvers: with one `program_key`.
        size: the elements of a padded state. By default it is the most that any of the solvers has.

    Returns:
        The size, and the arrays of each solver.

    Example:
        ```python
        size, arrays = pad_alike(solvers)
        step = jax.jit(lambda own, q: solvers[0].on(own).step(q, 0.0, dt))  # compiled once
        states = [step(own, padded(q, size)) for own, q in zip(arrays, states)]
        ```
    """
    keys, kernels = {solver.program_key for solver in solvers}, [solver.kernel for solver in solvers if solver.kernel]
    require(
        len(keys) == 1 and None not in keys,
        "pad_alike takes solvers that share a native kernel. Group them by program_key, and leave out those with None.",
    )
    counts = [solver.mesh.size for solver in solvers]
    size = max(counts) if size is None else int(size)
    require(size >= max(counts), f"A mesh of {max(counts)} elements cannot be padded to {size}. Give a larger size.")
    blocks = max(-(-size // kernels[0].lanes), *(kernel.packing.blocks for kernel in kernels))
    meshes, arrays = arrays_alike([kernel.mesh_arrays for kernel in kernels], size), []
    for solver, mesh, count in zip(solvers, meshes, counts):
        weights = np.pad(solver.weights, [(0, size - count), *[(0, 0)] * solver.dim])
        is_real, key = np.arange(size) < count, str(solver.program_key)
        arrays.append(jax.device_put(PaddedArrays(mesh, solver.parameter_vector(), weights, is_real, blocks, key)))
    return size, arrays


def padded(field: Array, size: int, axis: int = 1) -> Array:
    """With its last element repeated up to `size`, so that a state's padding is physical too.

    Args:
        field: a state, or any array that has elements along `axis`.
        size: as `pad_alike` gives it.
        axis: that of the elements.

    Example:
        >>> padded(np.array([[1, 2]]), 4)
        array([[1, 2, 2, 2]])
    """
    return field.take(np.minimum(np.arange(size), field.shape[axis] - 1), axis=axis)
