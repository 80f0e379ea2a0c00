"""How thick elements of any shape are, from their corners."""

import numpy as np
from jaxtyping import Float

from dgnn.mesh.element_shapes import Shape


def corner_measures(shape: Shape, corners: Float[np.ndarray, "element corner coordinate"]) -> tuple[np.ndarray, ...]:
    """Each element's thickness, as `quality` has it, and its scaled Jacobian: the sine of its worst angle in 2D."""
    thickness = sine = np.full(len(corners), np.inf)
    for corner, others in enumerate(shape.neighbours):
        edges = corners[:, others] - corners[:, corner, None]
        lengths = np.linalg.norm(edges, axis=2)
        normal = np.cross(edges[:, 0], edges[:, 1])
        size = np.linalg.norm(normal, axis=1) if shape.dim == 2 else np.abs((normal * edges[:, 2]).sum(axis=1))
        scaled = size / lengths.prod(axis=1)
        thickness, sine = np.minimum(thickness, scaled * lengths.min(axis=1)), np.minimum(sine, scaled)
    return thickness, sine
