"""The DGSEM right-hand side in plain JAX: the scheme's definition, written once as a loop over axes.

A field here is (node_x, ..., element). XLA vectorises best with the elements last.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.basis import Basis
from dgnn.mesh import Geometry, Neighbours
from dgnn.physics import Problem
from dgnn.physics.condition import Point
from dgnn.solver.blending import smoothed, subcell_divergence, subcell_normals
from dgnn.solver.boundaries import Boundaries, connect_boundaries
from dgnn.solver.faces import FaceIndex, Faces, Pair, PeriodicFaces, TableFaces, ViscousFluxes, stack
from dgnn.solver.inset import Inset
from dgnn.solver.pointwise import Metric, Pointwise, Scheme
from dgnn.solver.precision import full_precision

LARGEST_FOLDED = 100_000
"""In nodes. XLA precomputes what depends on the mesh alone, in an interpreter that is too slow for larger ones."""


def elements_last(q: Any) -> Any:
    return jnp.moveaxis(q, 1, -1)


def elements_first(q: Any) -> Any:
    return jnp.moveaxis(q, -1, 1)


def central_derivative(basis: Basis) -> np.ndarray:
    """D - M^-1 B / 2 on Lobatto nodes, whose diagonal is zero. Twice this is the split-form operator."""
    return basis.derivative - np.diag(np.diag(basis.derivative))


def axis_scales(geometry: Geometry) -> np.ndarray:
    """What the operators along each axis are multiplied by: a box's spacing, where there is no metric."""
    return np.ones(geometry.mesh.dim) if geometry.curved else 2 / geometry.mesh.spacing


def node_gaps(scales: np.ndarray, basis: Basis) -> list[float]:
    """The mean distance between nodes along each axis, for operators that carry these scales."""
    return [float(2 / (scale * basis.size)) for scale in scales]


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _pick(field: jax.Array, nodes: tuple[int, ...], axis: int) -> jax.Array:
    return jnp.take(field, np.array(nodes), axis=axis, mode="clip")


@_pick.defjvp
@full_precision
def _pick_jvp(nodes: tuple[int, ...], axis: int, primals: Any, tangents: Any) -> Any:
    """As a matrix product, since a gather's transpose is a scatter, which XLA runs slowly."""
    chooser = np.eye(primals[0].shape[axis], dtype=primals[0].dtype)[list(nodes)]
    return _pick(primals[0], nodes, axis), jnp.moveaxis(jnp.tensordot(chooser, tangents[0], (1, axis)), 0, axis)


class Shape(NamedTuple):
    """The mesh as the right-hand side reads it. Its arrays may be traced."""

    x: Any
    metric: Any
    """None on a periodic box of equal elements, whose operators carry the spacing."""
    jacobian: Any

    def of(self, elements: np.ndarray) -> "Shape":
        """Of these elements alone."""
        return Shape(self.x[:, elements], self.metric[:, :, elements], self.jacobian[elements])


def shape_of(geometry: Geometry, with_metric: bool) -> Shape:
    if not with_metric:
        return Shape(geometry.x, None, None)
    dim = geometry.mesh.dim
    return Shape(geometry.x, np.broadcast_to(geometry.metric, (dim, *geometry.x.shape)), geometry.jacobian)


class RightHandSide:
    """`connections` are the mesh's boundaries and their index, where the caller has them already."""

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        scheme: Scheme,
        neighbours: Neighbours | None,
        connections: tuple[Boundaries, FaceIndex | None] | None = None,
        shape: Shape | None = None,
    ) -> None:
        self.problem, self.geometry, self.neighbours = problem, geometry, neighbours
        self.equation = problem.equation
        self.terms = Pointwise(problem.equation, scheme)
        self.boundaries, self._index = connections or (connect_boundaries(geometry.mesh, problem.conditions), None)
        self.shape = shape or shape_of(geometry, geometry.curved or not self.boundaries.is_periodic_box)
        self.scales = axis_scales(geometry) if self.shape.metric is None else np.ones(geometry.mesh.dim)
        basis = geometry.basis
        self.split = basis.family == "lobatto"
        ends = np.eye(basis.size)[[0, -1]] if self.split else basis.interpolation([-1.0, 1.0])
        self.lift = ends.T * [-1, 1] / basis.weights[:, None]
        self.weak = -basis.derivative.T * basis.weights / basis.weights[:, None]
        self.pairs = np.triu_indices(basis.size, 1)
        first, second = self.pairs
        columns = np.arange(len(first))
        self.scatter = np.zeros((basis.size, len(first)))
        self.scatter[first, columns] = 2 * basis.derivative[first, second]
        self.scatter[second, columns] = 2 * basis.derivative[second, first]

    @full_precision
    def __call__(
        self, q: jax.Array, t: Any, viscosity: jax.Array | None = None, blend: jax.Array | None = None
    ) -> jax.Array:
        """`viscosity` is a field that is added to the equation's. A `blend` takes the place of the indicator's."""
        t, metric = jnp.asarray(t, q.dtype), self._metric(q)
        point, faces = self.equation.primitives(tuple(q)), self.faces(q)
        viscous = self.viscous_fluxes(q, t, faces, viscosity)
        if blend is None and self.terms.scheme.shock_capturing:
            blend = self.blend(point)
        total: Any = 0.0
        for axis, on_faces in enumerate(faces.fluxes(q, t, viscous)):
            operator, inner = self._volume(point, metric, axis)
            if blend is not None:
                operator = np.hstack([operator, subcell_divergence(self.geometry.basis)])
                inner = jnp.concatenate([(1 - blend) * inner, blend * self._subcells(point, metric, axis)], 1 + axis)
            if viscous is not None:
                operator = np.hstack([operator, -self.weak])
                inner = jnp.concatenate([inner, viscous[axis]], axis=1 + axis)
            total -= self._derivative(operator, inner, on_faces, axis)
        if metric is not None:
            total *= self._field(1 / self.shape.jacobian, q)
        if self.problem.source is not None:
            places = Inset.of(self.problem, q.dtype)(self.shape.x, tuple(range(2, q.ndim)))
            total += stack(self.problem.source(tuple(q), [self._field(x, q) for x in places], t), q[0])
        return total

    def blend(self, point: Point) -> jax.Array:
        """Each element's share of finite volumes."""
        own = self.terms.own_blend(point, self.geometry.basis)
        if self.boundaries.is_periodic_box and self.neighbours is not None:
            axes = range(self.equation.dim)
            return smoothed(own, [self.neighbours.across(own, axis, side) for axis in axes for side in (-1, 1)])
        return smoothed(own, list(own[self.boundaries.table.neighbours().T]))

    def faces(self, q: jax.Array) -> Faces:
        basis = self.geometry.basis
        if self.boundaries.is_periodic_box and self.neighbours is not None:
            return PeriodicFaces(self.terms, basis, self.neighbours, self._metric(q))
        index, x = self._index or FaceIndex(self.boundaries, basis.size), [self._field(x, q) for x in self.shape.x]
        return TableFaces(self.problem, self.terms, basis, self.boundaries, index, self._metric(q), x)

    @full_precision
    def viscous_fluxes(
        self, q: jax.Array, t: Any, faces: Faces, viscosity: jax.Array | None = None
    ) -> list[jax.Array] | None:
        """The contravariant flux along each axis, from BR1's gradients."""
        point = self.equation.primitives(tuple(q))
        variables = self.equation.gradient_variables(point)
        if not variables:
            return None
        slopes = [
            tuple(self._derivative(self.weak, jnp.stack(variables), means, axis))
            for axis, means in enumerate(faces.means(q, t))
        ]
        metric = self._metric(q)
        inverse_jacobian = None if metric is None else self._field(1 / self.shape.jacobian, q)
        gaps = node_gaps(self.scales, self.geometry.basis)
        fluxes = [stack(flux) for flux in self.terms.viscous(point, slopes, metric, inverse_jacobian, gaps, viscosity)]
        return ViscousFluxes(fluxes, slopes, inverse_jacobian, gaps, viscosity)

    def _metric(self, like: jax.Array) -> Any:
        return None if self.shape.metric is None else [[self._field(m, like) for m in row] for row in self.shape.metric]

    def _field(self, values: Any, like: jax.Array) -> jax.Array:
        field = jnp.asarray(values.transpose(*range(1, values.ndim), 0), like.dtype)
        if isinstance(values, np.ndarray) and values.size > LARGEST_FOLDED:
            field = jax.lax.optimization_barrier(field)
        return field if self.neighbours is None else self.neighbours.local(field)

    def _volume(self, point: Any, metric: Any, axis: int) -> tuple[np.ndarray, jax.Array]:
        """Fluxes inside the elements, and the matrix that takes them to their divergence."""
        if not self.split:
            normal = self.terms.unit_normal(axis) if metric is None else metric[axis]
            return self.weak, stack(self.equation.flux(point, normal))

        (left, left_metric), (right, right_metric) = (
            jax.tree.map(lambda field, nodes=nodes: _pick(field, tuple(nodes), axis), (point, metric))
            for nodes in self.pairs
        )
        return self.scatter, stack(self.terms.volume(axis, left, right, left_metric, right_metric))

    def _subcells(self, point: Point, metric: Metric, axis: int) -> jax.Array:
        """The fluxes between neighbouring nodes."""
        left, right = (
            jax.tree.map(partial(jax.lax.slice_in_dim, start_index=start, limit_index=end, axis=axis), point)
            for start, end in ((0, -1), (1, None))
        )
        if metric is None:
            return stack(self.terms.subcell(axis, left, right, None))
        matrix = subcell_normals(self.geometry.basis).astype(metric[axis][0].dtype)
        normal = [jnp.moveaxis(jnp.tensordot(matrix, part, (1, axis)), 0, axis) for part in metric[axis]]
        return stack(self.terms.subcell(axis, left, right, normal))

    def _derivative(self, operator: np.ndarray, inner: jax.Array, faces: Pair, axis: int) -> jax.Array:
        """The weak derivative: `operator` on the inner values, plus the lifted face values."""
        rows = jnp.concatenate([jnp.moveaxis(inner, 1 + axis, 0), jnp.stack(faces)])
        matrix = (self.scales[axis] * np.hstack([operator, self.lift])).astype(inner.dtype)
        return jnp.moveaxis(jnp.tensordot(matrix, rows, 1), 0, 1 + axis)
