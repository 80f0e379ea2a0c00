"""What a network is shown of the flow. The signal is in the jumps and the top modes, far below the flow itself.

Features come in two parts. The smooth part is each field's mean and slopes. The rough part is all that vanishes on
a linear field: the element's higher modes, and the jumps to its neighbours.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import Legendre

from dgnn.correction.frames import Frame
from dgnn.correction.mesh_context import MeshContext
from dgnn.correction.operators import Operators, times
from dgnn.correction.stencils import with_halo
from dgnn.physics import Scalar

Columns = Float[jax.Array, "feature element"]
OnFaces = Float[jax.Array, "variable face face_node element"]
Ends = Float[jax.Array, "variable 2"] | None
"""The fields beyond the two Dirichlet ends of a 1D problem."""


@dataclass(frozen=True)
class Features:
    """Of the element, with the jumps of so many `derivatives` on its faces, or else with the jumps to a `halo`."""

    operators: Operators
    derivatives: int = 0
    """The value itself counts as the first."""
    halo: bool = False

    def width(self, variables: int) -> int:
        size, dim = self.operators.basis.size, self.operators.dim
        if self.halo:
            return variables * (size + 2) ** dim
        return variables * (size**dim + self.derivatives * 2 * dim * size ** (dim - 1))

    def smooth(self, frame: Frame) -> Columns:
        return jnp.concatenate([frame.levels(), *frame.local(times(self.operators.slopes, frame.fields))])

    def rough(self, frame: Frame, mesh: MeshContext, ends: Ends) -> Float[jax.Array, "variable place element"]:
        variables, _, elements = frame.fields.shape
        parts = [times(self.operators.higher_modes, frame.fields)]
        parts += self.jumps(frame, mesh, ends) if self.derivatives else []
        parts += self._halo_jumps(frame, mesh, ends) if self.halo else []
        places = [part.reshape(variables, math.prod(part.shape[1:-1]), elements) for part in parts]
        return frame.local(jnp.concatenate(places, axis=1))

    def _traces(self, frame: Frame) -> list[OnFaces]:
        """The fields and their outward derivatives, each scaled so that the first mode that is lost counts as one."""
        operators, shapes = self.operators, frame.shapes
        faces, lost = np.arange(2 * operators.dim), Legendre.basis(operators.basis.size)
        traces: list[Scalar] = [times(operators.faces, frame.fields)]
        if self.derivatives > 1:  # along the true normal, so that a kink in the mesh makes no jump
            by_axis = [
                times(operators.faces @ along / lost.deriv()(1), frame.fields) for along in operators.derivatives
            ]
            traces.append(sum(part * slopes for part, slopes in zip(by_axis, shapes.slopes)))
        across = jnp.stack([shapes.slopes[face // 2, face] for face in faces])
        for order in range(2, self.derivatives):
            matrix = operators.faces @ np.linalg.matrix_power(operators.derivatives, order)[faces // 2]
            traces.append(times(matrix / lost.deriv(order)(1), frame.fields) * across**order)
        return traces

    def _boundary_jumps(self, frame: Frame, values: OnFaces, ends: Ends) -> OnFaces | float:
        """The fields jump to a wall's or a Dirichlet end's. Nothing else jumps on a boundary."""
        values = frame.absolute(values)
        if ends is None:
            return frame.wall_jumps(values)
        return (1 - frame.shapes.inner[:, None]) * (ends[..., None, None].astype(values.dtype) - values)

    def jumps(self, frame: Frame, mesh: MeshContext, ends: Ends) -> list[OnFaces]:
        own, inner = self._traces(frame), frame.shapes.inner[:, None]
        beyond = mesh.site.beyond(jnp.stack(own))
        jumps = [inner * ((-1) ** order * beyond[order] - own[order]) for order in range(len(own))]
        return [jumps[0] + self._boundary_jumps(frame, own[0], ends), *jumps[1:]]

    def _halo_jumps(self, frame: Frame, mesh: MeshContext, ends: Ends) -> list[jax.Array]:
        """Each node of the halo, less the element's nearest node: first on the faces, and then beyond the edges."""
        size, dim = self.operators.basis.size, self.operators.dim
        variables, _, elements = frame.fields.shape
        wide = with_halo(frame.fields.reshape(variables, *[size] * dim, elements), mesh).reshape(
            variables, -1, elements
        )
        places = np.indices([size + 2] * dim).reshape(dim, -1)
        eye, outside = np.eye(places.shape[1]), (places != places.clip(1, size)).sum(axis=0)
        jumps = eye - eye[np.ravel_multi_index(places.clip(1, size), [size + 2] * dim)]
        on_faces = np.stack([jumps[(outside == 1) & (line == end)] for line in places for end in (0, size + 1)])
        given = self._boundary_jumps(frame, times(self.operators.faces, frame.fields), ends)
        return [times(on_faces, wide) + given, times(jumps[outside > 1], wide)]


def as_image(values: Float[jax.Array, "channel node element"], elements: tuple[int, ...], size: int) -> jax.Array:
    """The nodes of a box as one image (x, y[, z], channel)."""
    dim = len(elements)
    tiles = values.reshape(len(values), *[size] * dim, *elements)
    order = [place for axis in range(dim) for place in (1 + dim + axis, 1 + axis)]
    return tiles.transpose(*order, 0).reshape(*(count * size for count in elements), len(values))


def from_image(image: jax.Array, size: int) -> Float[jax.Array, "channel node element"]:
    """The inverse of `as_image`."""
    dim, channels = image.ndim - 1, image.shape[-1]
    tiles = image.reshape(*(length for pixels in image.shape[:-1] for length in (pixels // size, size)), channels)
    return tiles.transpose(2 * dim, *range(1, 2 * dim, 2), *range(0, 2 * dim, 2)).reshape(channels, size**dim, -1)
