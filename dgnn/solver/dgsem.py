"""The DGSEM right-hand side in plain JAX: the scheme's definition, written once as a loop over axes.

A field here is (node_x, ..., element). XLA vectorises best with the elements last.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.basis import Basis
from dgnn.mesh import Geometry, Neighbours
from dgnn.physics import Problem
from dgnn.solver.pointwise import Pointwise, Scheme
from dgnn.solver.precision import full_precision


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


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _pick(field: jax.Array, nodes: tuple[int, ...], axis: int) -> jax.Array:
    return jnp.take(field, np.array(nodes), axis=axis, mode="clip")


@_pick.defjvp
@full_precision
def _pick_jvp(nodes: tuple[int, ...], axis: int, primals: Any, tangents: Any) -> Any:
    """As a matrix product, since a gather's transpose is a scatter, which XLA runs slowly."""
    chooser = np.eye(primals[0].shape[axis], dtype=primals[0].dtype)[list(nodes)]
    return _pick(primals[0], nodes, axis), jnp.moveaxis(jnp.tensordot(chooser, tangents[0], (1, axis)), 0, axis)


class RightHandSide:
    def __init__(self, problem: Problem, geometry: Geometry, scheme: Scheme, neighbours: Neighbours) -> None:
        self.problem, self.geometry, self.neighbours = problem, geometry, neighbours
        self.equation = problem.equation
        self.terms = Pointwise(problem.equation, scheme)
        basis = geometry.basis
        self.split = basis.family == "lobatto"
        self.ends = np.eye(basis.size)[[0, -1]] if self.split else basis.interpolation([-1.0, 1.0])
        self.lift = self.ends.T * [-1, 1] / basis.weights[:, None]
        self.weak = -basis.derivative.T * basis.weights / basis.weights[:, None]
        self.pairs = np.triu_indices(basis.size, 1)
        first, second = self.pairs
        columns = np.arange(len(first))
        self.scatter = np.zeros((basis.size, len(first)))
        self.scatter[first, columns] = 2 * basis.derivative[first, second]
        self.scatter[second, columns] = 2 * basis.derivative[second, first]

    @full_precision
    def __call__(self, q: jax.Array, t: Any) -> jax.Array:
        geometry, equation = self.geometry, self.equation
        t = jnp.asarray(t, q.dtype)
        axes = range(equation.dim)
        scales = axis_scales(geometry)
        point = equation.primitives(tuple(q))
        metric, inverse_jacobian = None, None
        if geometry.curved:
            metric = [[self._field(m, q) for m in row] for row in geometry.metric]
            inverse_jacobian = self._field(1 / geometry.jacobian, q)
        sides = [self._face_points(q, t, axis) for axis in axes]

        viscous = None
        if variables := equation.gradient_variables(point):
            slopes = []
            for axis in axes:
                mean = self._face_mean(sides[axis])
                slopes.append(tuple(self._derivative(self.weak, jnp.stack(variables), mean, axis, scales[axis])))
            viscous = self.terms.viscous(point, slopes, metric, inverse_jacobian)

        total: Any = 0.0
        for axis in axes:
            operator, inner = self._volume(point, metric, axis)
            face_metric = jax.tree.map(lambda m, axis=axis: self._faces(m[None], axis)[0][0], metric)
            faces = _stack(self.terms.surface(axis, sides[axis][0], sides[axis][1], face_metric))
            if viscous is not None:
                flux = _stack(viscous[axis])
                faces -= 0.5 * sum(self._faces(flux, axis))
                operator = np.hstack([operator, -self.weak])
                inner = jnp.concatenate([inner, flux], axis=1 + axis)
            total -= self._derivative(operator, inner, faces, axis, scales[axis])
        if inverse_jacobian is not None:
            total *= inverse_jacobian
        if self.problem.source is not None:
            source = self.problem.source(tuple(q), [self._field(x, q) for x in geometry.x], t)
            total += _stack([*source, q[0]])[:-1].astype(q.dtype)
        return total

    def _field(self, values: np.ndarray, like: jax.Array) -> jax.Array:
        return self.neighbours.local(jnp.asarray(np.moveaxis(values, 0, -1), like.dtype))

    def _volume(self, point: Any, metric: Any, axis: int) -> tuple[np.ndarray, jax.Array]:
        """Fluxes inside the elements, and the matrix that takes them to their divergence."""
        if not self.split:
            return self.weak, _stack(self.equation.flux(point, self.terms.unit_normal(axis)))

        (left, left_metric), (right, right_metric) = (
            jax.tree.map(lambda field, nodes=nodes: _pick(field, tuple(nodes), axis), (point, metric))
            for nodes in self.pairs
        )
        return self.scatter, _stack(self.terms.volume(axis, left, right, left_metric, right_metric))

    def _faces(self, fields: jax.Array, axis: int, outside: Any = None) -> tuple[jax.Array, jax.Array]:
        """Values left and right of each element's upper face. A bounded line has its first face in front."""
        if self.split:
            lower, upper = (jax.lax.index_in_dim(fields, end, 1 + axis, keepdims=False) for end in (0, -1))
        else:
            lower, upper = jnp.tensordot(self.ends.astype(fields.dtype), fields, (1, 1 + axis))
        if self.problem.boundary is None:
            return upper, self.neighbours.across(lower, axis, +1)
        before, after = outside or (lower[:, :1], upper[:, -1:])
        return jnp.concatenate([before, upper], axis=-1), jnp.concatenate([lower, after], axis=-1)

    def _face_points(self, q: jax.Array, t: Any, axis: int) -> list[Any]:
        outside = None
        if self.problem.boundary is not None:
            outside = [jnp.asarray(state, q.dtype)[:, None] for state in self.problem.boundary(t)]
        return [self.equation.primitives(tuple(side)) for side in self._faces(q, axis, outside)]

    def _face_mean(self, sides: list[Any]) -> jax.Array:
        """BR1's face value of the gradient variables: the mean, or the given value at a Dirichlet end."""
        left, right = (jnp.stack(self.equation.gradient_variables(side)) for side in sides)
        mean = 0.5 * (left + right)
        if self.problem.boundary is None:
            return mean
        return jnp.concatenate([left[:, :1], mean[:, 1:-1], right[:, -1:]], axis=-1)

    def _derivative(
        self, operator: np.ndarray, inner: jax.Array, faces: jax.Array, axis: int, scale: float
    ) -> jax.Array:
        """The weak derivative: `operator` on the inner values, plus the lifted face values."""
        if self.problem.boundary is None:
            lower, upper = self.neighbours.across(faces, axis, -1), faces
        else:
            lower, upper = faces[..., :-1], faces[..., 1:]
        rows = jnp.concatenate([jnp.moveaxis(inner, 1 + axis, 0), lower[None], upper[None]])
        matrix = (scale * np.hstack([operator, self.lift])).astype(inner.dtype)
        return jnp.moveaxis(jnp.tensordot(matrix, rows, 1), 0, 1 + axis)


def _stack(values: Sequence[Any]) -> jax.Array:
    return jnp.stack(jnp.broadcast_arrays(*values))
