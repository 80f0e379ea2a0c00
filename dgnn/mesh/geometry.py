"""A mesh sampled at a basis's nodes: positions, metric terms and quadrature weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgnn.basis import Basis, project
from dgnn.mesh.box import Mesh
from dgnn.mesh.faces import OPEN, FaceTable
from dgnn.mesh.metrics import along, determinant, metric_terms
from dgnn.mesh.unstructured import UnstructuredMesh
from dgnn.support.arrays import namespace
from dgnn.support.errors import DgnnError, require

AnyMesh = Mesh | UnstructuredMesh


@dataclass(frozen=True)
class Geometry:
    mesh: AnyMesh
    basis: Basis
    may_move = False
    """Whether its nodes may be replaced by any others, so that nothing may rest on their present shape."""

    @property
    def curved(self) -> bool:
        """Whether the elements differ in shape, as on all but a plain box."""
        return not isinstance(self.mesh, Mesh) or self.mesh.mapping is not None

    @property
    def box(self) -> Mesh:
        if not isinstance(self.mesh, Mesh):
            raise DgnnError("This needs a box of elements, and the mesh is unstructured.")
        return self.mesh

    @cached_property
    def x(self) -> np.ndarray:
        return self.mesh.points(self.basis.nodes)

    def reference_gradient(self, field: np.ndarray) -> np.ndarray:
        """Each element's own derivatives along the reference axes, stacked on a new first axis."""
        xp, dim = namespace(field), self.mesh.dim
        return xp.stack([along(xp.asarray(field), self.basis, axis, dim) for axis in range(dim)])

    @cached_property
    def metric(self) -> np.ndarray:
        """J grad(xi_a) as [a, dimension, ...]. Taken from the interpolant, it keeps a uniform flow uniform."""
        if not self.curved:
            half = self.mesh.spacing / 2
            return np.diag(half.prod() / half).reshape(*[self.mesh.dim] * 2, *[1] * (self.mesh.dim + 1))
        return metric_terms(self.x, self.basis)

    @cached_property
    def jacobian(self) -> np.ndarray:
        if not self.curved:
            return np.broadcast_to((self.mesh.spacing / 2).prod(), self.x.shape[1:])
        jacobian = determinant(self.x, self.basis)
        if isinstance(self.mesh, Mesh):
            require(
                not (jacobian < 0).all(),
                "mesh.mapping is left-handed: it mirrors the mesh. Swap its two coordinates, or turn the sign of one.",
            )
            require((jacobian > 0).all(), "mesh.mapping folds elements over. Use a weaker mapping.")
            return jacobian
        flat = jacobian.reshape(self.mesh.size, -1)
        if (flat <= 0).any():
            raise DgnnError(
                f"At order {self.basis.degree}, {self.mesh.describe(int(flat.min(axis=1).argmin()))} is inverted: "
                "so low an order cannot follow its curve. Raise the order, or set mesh.refine=1."
            )
        # Every order gives an element its true volume, so that filtering between orders can conserve.
        scale = self.mesh.volumes / (flat @ self.basis.tensor_weights(self.mesh.dim).ravel())
        return (flat * scale[:, None]).reshape(jacobian.shape)

    @cached_property
    def weights(self) -> np.ndarray:
        """Quadrature weights (element, node_x, ...), which sum to the domain's volume."""
        return self.jacobian * self.basis.tensor_weights(self.mesh.dim)

    def gradient(self, field: np.ndarray) -> np.ndarray:
        """The physical gradient of one field inside each element."""
        return (self.metric * self.reference_gradient(field)[:, None]).sum(axis=0) / self.jacobian

    def filtered(self, q: np.ndarray, target: "Geometry") -> np.ndarray:
        """A field (..., element, node...) at another order on this mesh: the Legendre filter, made to conserve.

        On curved elements that filter misses each element's mean slightly, so the mean is put back.
        """
        dim = self.mesh.dim
        result = project(q, self.basis, target.basis, dim)
        if not self.curved or target.basis == self.basis:
            return result
        # A mapped box's elements change their volumes a little with the order, which leaves a rest for the whole.
        for axes in (tuple(range(-dim, 0)), tuple(range(-dim - 1, 0)))[: 2 if isinstance(self.mesh, Mesh) else 1]:
            before, after = (
                (values * weights).sum(axes, keepdims=True) / weights.sum(axes, keepdims=True)
                for values, weights in ((q, self.weights), (result, target.weights))
            )
            result = result + (before - after)
        return result

    def part(self, elements: np.ndarray, table: FaceTable | None = None) -> "Geometry":
        """These elements alone, made without the rest. `table` is theirs, where their faces matter."""
        mesh, dim = self.mesh, self.mesh.dim
        table = table or FaceTable(
            dim, np.full(2 * dim * len(elements), OPEN), np.zeros(2 * dim * len(elements), int), {}
        )
        if isinstance(mesh, UnstructuredMesh):
            return Geometry(UnstructuredMesh(mesh.nodes[:, elements], table, mesh.numbers[elements]), self.basis)
        lobatto = Basis(self.basis.degree if self.curved else 1)
        part = UnstructuredMesh(mesh.points(lobatto.nodes, elements), table, elements)
        # A box's elements have the volumes that the solution's own nodes give them.
        vars(part)["volumes"] = (
            determinant(part.nodes, lobatto).reshape(len(elements), -1) @ lobatto.tensor_weights(dim).ravel()
        )
        return Geometry(part, self.basis)
