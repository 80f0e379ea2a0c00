"""A mesh of curved quadrilaterals or hexahedra that meet face to face."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis, along_nodes
from dgnn.mesh.faces import FaceTable, connect
from dgnn.mesh.metrics import determinant
from dgnn.mesh.notes import FileNotes
from dgnn.support.errors import require, require_above, require_count
from dgnn.support.machine import require_memory
from dgnn.support.origins import Origin

MOST_ELEMENTS = 50_000_000
CHUNK_POINTS = 2**21


def require_size(elements: float, values_per_element: int, origin: str, remedy: str) -> None:
    require(
        elements <= MOST_ELEMENTS, f"{origin} has {elements:.3g} elements, and the limit is {MOST_ELEMENTS:,}. {remedy}"
    )
    require_memory(elements * (600 + 32 * values_per_element), origin, remedy)


@dataclass(frozen=True, eq=False)
class UnstructuredMesh:
    """Conforming quadrilaterals or hexahedra, curved to any order, with named boundaries.

    It comes from `read_mesh`, or from a function of `dgnn.mesh.generators`.

    Example:
        ```python
        mesh = dgnn.read_mesh("ring.msh")
        finer = mesh.scaled(0.001).refined(2)
        ```
    """

    nodes: Float[np.ndarray, "dim element *node"]
    """Each element's shape, at the Lobatto nodes of the geometry's order."""
    faces: FaceTable
    numbers: Int[np.ndarray, " element"]
    """What the file calls each element, or the one that it was cut from."""
    shifts: Float[np.ndarray, "shift dim"] = field(default_factory=lambda: np.zeros((0, 0)))
    """Translations under which the file says that it is periodic."""
    origin: Origin = field(default_factory=dict, repr=False)
    """The file or the generator that it came from, if any, with any `curve`, `scale` and `refine` applied since."""
    notes: FileNotes = field(default=FileNotes(), repr=False)
    """What its file says of the boundaries, and how its elements were split."""

    def __repr__(self) -> str:
        return f"UnstructuredMesh({self.size} elements in {self.dim}D, boundaries {list(self.faces.groups)})"

    @property
    def dim(self) -> int:
        return len(self.nodes)

    @property
    def size(self) -> int:
        return self.nodes.shape[1]

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.nodes.shape[-1] - 1)

    @cached_property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return tuple((float(axis.min()), float(axis.max())) for axis in self.nodes)

    @property
    def spacing(self) -> Float[np.ndarray, " 2"]:
        """The smallest and the largest element's size."""
        return np.array([self.volumes.min(), self.volumes.max()]) ** (1 / self.dim)

    def points(self, reference: Float[np.ndarray, " point"]) -> Float[np.ndarray, "dim element *point"]:
        return along_nodes(_interpolation(self.basis, reference), self.nodes, self.dim)

    def jacobians(self, rule: Basis) -> Iterator[Float[np.ndarray, "element node"]]:
        """J at the nodes of a rule of at least the geometry's order, for some elements at a time."""
        step, matrix = max(1, CHUNK_POINTS // rule.size**self.dim), self.basis.interpolation(rule.nodes)
        for first in range(0, self.size, step):
            x = along_nodes(matrix, self.nodes[:, first : first + step], self.dim)
            yield determinant(x, rule).reshape(x.shape[1], -1)

    @cached_property
    def volumes(self) -> Float[np.ndarray, " element"]:
        """Exact, as J has a degree below dim times the geometry's."""
        rule = Basis(max(self.basis.degree, self.dim * self.basis.degree // 2), "gauss")
        return np.concatenate([chunk @ rule.tensor_weights(self.dim).ravel() for chunk in self.jacobians(rule)])

    def describe(self, element: int) -> str:
        centre = self.nodes[:, element].reshape(self.dim, -1).mean(axis=1)
        return f"element {self.numbers[element]} at ({', '.join(f'{value:.5g}' for value in centre)})"

    def scaled(self, factor: float) -> "UnstructuredMesh":
        require_above("mesh.scale", factor)
        if factor == 1:
            return self
        origin = {**self.origin, "scale": factor * self.origin.get("scale", 1)}
        return replace(self, nodes=self.nodes * factor, shifts=self.shifts * factor, origin=origin)

    def refined(self, times: int = 1) -> "UnstructuredMesh":
        """Each element halved along each axis, `times` over, following its curved shape."""
        require_count("mesh.refine", times, 0)
        count = self.size * 2.0 ** (self.dim * min(times, 100))
        require_size(count, self.nodes[:, 0].size, f"The mesh with mesh.refine={times}", "Lower mesh.refine.")
        mesh = self
        for _ in range(times):
            mesh = mesh._halved()
        return mesh

    def _halved(self) -> "UnstructuredMesh":
        dim, halves = self.dim, np.array(list(product((0, 1), repeat=self.dim)))
        size = self.basis.size
        both = self.points(np.concatenate([self.basis.nodes - 1, self.basis.nodes + 1]) / 2)
        lattice = self.faces.shared_nodes(3).reshape(self.size, *[3] * dim)
        nodes = [both[..., *np.ix_(*(size * half[:, None] + np.arange(size)))] for half in halves]
        corners = [lattice[..., *np.ix_(*(half[:, None] + np.arange(2)))] for half in halves]
        table = connect(np.stack(corners, axis=1).reshape(-1, 2**dim), dim)

        def children_on(slots: np.ndarray) -> np.ndarray:
            element, face = np.divmod(slots, 2 * dim)
            parent, child = np.nonzero(halves.T[face // 2] == face[:, None] % 2)
            return (element[parent] * len(halves) + child) * 2 * dim + face[parent]

        groups = {name: children_on(slots) for name, slots in self.faces.groups.items()}
        inner = {name: children_on(slots) for name, slots in self.faces.inner_groups.items()}
        table = replace(table, groups=groups, inner_groups=inner)
        shapes = np.stack(nodes, axis=2).reshape(dim, -1, *[size] * dim)
        origin = {**self.origin, "refine": 1 + self.origin.get("refine", 0)}
        return UnstructuredMesh(shapes, table, self.numbers.repeat(len(halves)), self.shifts, origin, self.notes)


def _interpolation(basis: Basis, reference: np.ndarray) -> np.ndarray:
    """Exact at the ends, so that a point on a face depends on that face's nodes alone."""
    matrix = basis.interpolation(reference)
    matrix[reference == -1], matrix[reference == 1] = np.eye(basis.size)[[0, -1]]
    return matrix
