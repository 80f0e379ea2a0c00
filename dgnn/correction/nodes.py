"""The mesh as a correction finds it, after any `Solver.with_nodes`. Traced nodes count as the unmoved ones."""

import jax
import numpy as np
from jaxtyping import Float

from dgnn.solver import Solver


def known_nodes(solver: Solver) -> Float[np.ndarray, "dim element *node"]:
    """The positions of the nodes of `solver`, as `geometry.x` has them."""
    x = solver.current_geometry.x
    return solver.geometry.x if isinstance(x, jax.core.Tracer) else np.asarray(x)


def _stretch(solver: Solver) -> Float[np.ndarray, " dim"] | None:
    """By how much each axis was lengthened, or None if the nodes were moved in any way but that and a shift."""
    old, new = (x.reshape(solver.mesh.dim, -1) for x in (solver.geometry.x, known_nodes(solver)))
    old, new = old - old[:, :1], new - new[:, :1]
    stretch = np.ptp(new, axis=1) / np.ptp(old, axis=1)
    return stretch if np.allclose(new, stretch[:, None] * old, rtol=0, atol=1e-6 * np.abs(new).max()) else None


def is_curved(solver: Solver) -> bool:
    """Whether the elements of `solver` are anything but equal, upright boxes. `with_nodes(2 * x)` keeps them so."""
    has_moved = solver.current_geometry is not solver.geometry
    return solver.geometry.curved or (has_moved and _stretch(solver) is None)


def cell_sizes(solver: Solver) -> Float[np.ndarray, " size"]:
    """`solver.mesh.spacing`: an element's sides in a box, and else the least and the largest element's size."""
    weights = solver.current_geometry.weights if solver.current_geometry is not solver.geometry else None
    if weights is None or isinstance(weights, jax.core.Tracer):
        return solver.mesh.spacing
    if not is_curved(solver):
        return solver.mesh.spacing * _stretch(solver)
    volumes = np.asarray(weights).reshape(solver.mesh.size, -1).sum(axis=1)
    return np.array([volumes.min(), volumes.max()]) ** (1 / solver.mesh.dim)
