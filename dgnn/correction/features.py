"""What a network is shown of the flow. The signal is in the jumps and the top modes, far below the flow itself.

Features come in two parts. The smooth part is each field's mean and slopes. The rough part is all that vanishes on
a linear field: the element's higher modes, and the jumps to its neighbours.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import Legendre

from dgnn.basis import Basis
from dgnn.correction.frames import Frame
from dgnn.correction.mesh_context import MeshContext
from dgnn.correction.stencils import with_halo

Columns = Float[jax.Array, "feature element"]
Ends = Float[jax.Array, "variable 2"] | None
"""The fields beyond the two Dirichlet ends of a 1D problem."""


def times(matrix: np.ndarray, values: Float[jax.Array, "variable place element"]) -> jax.Array:
    """A constant matrix (..., place) on `values`, as (variable, ..., element)."""
    rows = matrix.reshape(-1, matrix.shape[-1]).astype(values.dtype)
    return jnp.einsum("rn,vne->vre", rows, values).reshape(len(values), *matrix.shape[:-1], values.shape[-1])


@dataclass(frozen=True)
class Operators:
    """Dense matrices on the nodes of one element, in C order."""

    basis: Basis
    dim: int

    def _along(self, axis: int, matrix: np.ndarray) -> np.ndarray:
        return reduce(np.kron, [matrix if a == axis else np.eye(self.basis.size) for a in range(self.dim)])

    @cached_property
    def derivatives(self) -> Float[np.ndarray, "axis node node"]:
        return np.array([self._along(axis, self.basis.derivative) for axis in range(self.dim)])

    @cached_property
    def faces(self) -> Float[np.ndarray, "face face_node node"]:
        ends = self.basis.interpolation([-1.0, 1.0])
        return np.array([self._along(axis, end[None]) for axis in range(self.dim) for end in ends])

    @cached_property
    def _degrees(self) -> Int[np.ndarray, " mode"]:
        return np.array(list(product(range(self.basis.size), repeat=self.dim))).sum(axis=1)

    @cached_property
    def slopes(self) -> Float[np.ndarray, "axis node"]:
        return reduce(np.kron, [self.basis.to_modes] * self.dim)[self._degrees == 1]

    @cached_property
    def higher_modes(self) -> Float[np.ndarray, "mode node"]:
        return reduce(np.kron, [self.basis.to_modes] * self.dim)[self._degrees > 1]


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
        slopes = frame.local(times(self.operators.slopes, frame.fields - frame.means[:, None]))
        return jnp.concatenate([frame.levels(), *slopes])

    def rough(self, frame: Frame, mesh: MeshContext, ends: Ends) -> Columns:
        parts = [times(self.operators.higher_modes, frame.fields - frame.means[:, None])] if self._has_modes else []
        parts += self.jumps(frame, mesh, ends) if self.derivatives else []
        parts += [self._halo_jumps(frame, mesh, ends)] if self.halo else []
        variables, _, elements = frame.q.shape
        places = [jnp.zeros((variables, 0, elements), frame.q.dtype)]
        places += [part.reshape(variables, -1, elements) for part in parts]
        return jnp.concatenate(list(frame.local(jnp.concatenate(places, axis=1))))

    @property
    def _has_modes(self) -> bool:
        return len(self.operators.higher_modes) > 0

    def _traces(self, frame: Frame) -> Float[jax.Array, "derivative variable face face_node element"]:
        """The fields and their outward derivatives, each scaled so that the first mode that is lost counts as one."""
        operators, shapes = self.operators, frame.shapes
        faces, lost = np.arange(2 * operators.dim), Legendre.basis(operators.basis.size)
        varying = frame.fields - frame.means[:, None]
        traces = [times(operators.faces, varying) + frame.means[:, None, None]]
        if self.derivatives > 1:  # along the true normal, so that a kink in the mesh makes no jump
            by_axis = times(operators.faces @ operators.derivatives[:, None] / lost.deriv()(1), varying)
            traces.append(sum(by_axis[:, axis] * slopes for axis, slopes in enumerate(shapes.slopes)))
        across = jnp.stack([shapes.slopes[face // 2, face] for face in faces])
        for order in range(2, self.derivatives):
            matrix = operators.faces @ np.linalg.matrix_power(operators.derivatives, order)[faces // 2]
            traces.append(times(matrix / lost.deriv(order)(1), varying) * across**order)
        return jnp.stack(traces)

    def _boundary_jumps(self, frame: Frame, values: jax.Array, ends: Ends) -> jax.Array:
        """The fields jump to a wall's or a Dirichlet end's. Nothing else jumps on a boundary."""
        if ends is None:
            return jnp.zeros_like(values) + frame.wall_jumps(values)
        return (1 - frame.shapes.inner[:, None]) * (ends[..., None, None] - values)

    def jumps(
        self, frame: Frame, mesh: MeshContext, ends: Ends
    ) -> list[Float[jax.Array, "variable face face_node element"]]:
        own = self._traces(frame)
        beyond, inner = mesh.site.beyond(own), frame.shapes.inner[:, None]
        jumps = [inner * ((-1) ** order * beyond[order] - own[order]) for order in range(len(own))]
        return [jumps[0] + self._boundary_jumps(frame, own[0], ends), *jumps[1:]]

    def _halo_jumps(self, frame: Frame, mesh: MeshContext, ends: Ends) -> Float[jax.Array, "variable place element"]:
        """Each node of the halo, less the element's nearest node."""
        size, dim = self.operators.basis.size, self.operators.dim
        variables, _, elements = frame.q.shape
        wide = with_halo(frame.fields.reshape(variables, *[size] * dim, elements), mesh)
        places = np.indices([size + 2] * dim).reshape(dim, -1)
        nearest = np.ravel_multi_index(places.clip(1, size), [size + 2] * dim)
        outside = (places != places.clip(1, size)).sum(axis=0)
        # The faces come first, in their own order, as a boundary gives its jumps on those alone.
        on_faces = [(outside == 1) & (line == end) for line in places for end in (0, size + 1)]
        order = np.concatenate([np.flatnonzero(chosen) for chosen in (*on_faces, outside > 1)])
        eye = np.eye(len(nearest))
        jumps = times(eye[order] - eye[nearest[order]], wide.reshape(variables, -1, elements))
        given = self._boundary_jumps(frame, times(self.operators.faces, frame.fields), ends)
        given = given.reshape(variables, -1, elements)
        return jumps + jnp.pad(given, ((0, 0), (0, len(order) - given.shape[1]), (0, 0)))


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
