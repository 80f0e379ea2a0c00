"""The terms on element faces, in plain JAX: on a periodic box by shifts, and on any other mesh by its table.

Both give, for each axis, values on the lower and the upper faces as (variable, face node..., element).
A flux there points along the axis.
"""

from collections.abc import Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.basis import Basis
from dgnn.mesh import Neighbours
from dgnn.mesh.faces import FaceTable, Slots
from dgnn.physics import Problem, Scalar, Values
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.inset import Inset
from dgnn.solver.pointwise import Metric, Pointwise

Pair = tuple[jax.Array, jax.Array]


def stack(values: Values, like: jax.Array | None = None) -> jax.Array:
    """Of values that may be constants. They take the shape and type of `like`."""
    if like is None:
        return jnp.stack(jnp.broadcast_arrays(*values))
    return jnp.stack([jnp.broadcast_to(value, like.shape).astype(like.dtype) for value in values])


def traces(fields: jax.Array, basis: Basis, axis: int) -> Pair:
    """Each element's own values on its lower and upper face."""
    if basis.family == "lobatto":
        lower, upper = (jax.lax.index_in_dim(fields, end, 1 + axis, keepdims=False) for end in (0, -1))
    else:
        lower, upper = jnp.tensordot(basis.interpolation([-1.0, 1.0]).astype(fields.dtype), fields, (1, 1 + axis))
    return lower, upper


class ViscousFluxes(list[jax.Array]):
    """The contravariant flux along each axis, with what it was made of, for boundaries that make their own."""

    def __init__(
        self,
        fluxes: Sequence[jax.Array],
        slopes: Sequence[Values],
        inverse_jacobian: Scalar,
        gaps: Sequence[float],
        viscosity: jax.Array | None = None,
    ) -> None:
        super().__init__(fluxes)
        self.slopes, self.inverse_jacobian, self.gaps, self.viscosity = slopes, inverse_jacobian, gaps, viscosity


class Faces(Protocol):
    def means(self, q: jax.Array, t: Scalar) -> list[Pair]:
        """BR1's face values of the gradient variables."""

    def fluxes(self, q: jax.Array, t: Scalar, viscous: Sequence[jax.Array] | None) -> list[Pair]:
        """The inviscid less the viscous flux. `viscous` is the contravariant flux along each axis."""


class PeriodicFaces:
    """Each element takes its upper faces, and hands the result to the neighbour there."""

    def __init__(self, terms: Pointwise, basis: Basis, neighbours: Neighbours, metric: Metric) -> None:
        self.terms, self.basis, self.neighbours, self.metric = terms, basis, neighbours, metric
        self.equation = terms.equation

    def _sides(self, fields: jax.Array, axis: int) -> Pair:
        lower, upper = traces(fields, self.basis, axis)
        return upper, self.neighbours.across(lower, axis, +1)

    def _points(self, q: jax.Array, axis: int) -> list[object]:
        return [self.equation.primitives(tuple(side)) for side in self._sides(q, axis)]

    def _shared(self, upper: jax.Array, axis: int) -> Pair:
        return self.neighbours.across(upper, axis, -1), upper

    def means(self, q: jax.Array, t: Scalar) -> list[Pair]:
        means = []
        for axis in range(self.equation.dim):
            left, right = (jnp.stack(self.equation.gradient_variables(point)) for point in self._points(q, axis))
            means.append(self._shared(0.5 * (left + right), axis))
        return means

    def fluxes(self, q: jax.Array, t: Scalar, viscous: Sequence[jax.Array] | None) -> list[Pair]:
        fluxes = []
        for axis in range(self.equation.dim):
            metric = jax.tree.map(lambda m, axis=axis: traces(m[None], self.basis, axis)[1][0], self.metric)
            left, right = self._points(q, axis)
            flux = stack(self.terms.surface(axis, left, right, metric))
            if viscous is not None:
                flux -= 0.5 * sum(self._sides(viscous[axis], axis))
            fluxes.append(self._shared(flux, axis))
        return fluxes


def _permuted(values: jax.Array, order: np.ndarray, inverse: np.ndarray) -> jax.Array:
    """values[:, order]. XLA compiles and runs it slowly if it fuses the gather, or transposes it into a scatter."""

    def gather(values: jax.Array, places: np.ndarray) -> jax.Array:
        return jax.lax.optimization_barrier(jnp.take(jax.lax.optimization_barrier(values), places, axis=1, mode="clip"))

    # As the solution of a linear system, whose transpose is the opposite gather.
    return jax.lax.custom_linear_solve(
        lambda x: gather(x, inverse), values, lambda _, b: gather(b, order), lambda _, b: gather(b, inverse)
    )


class FaceIndex:
    """Places in the traces of all elements, which are flattened from (face, face node, element)."""

    def __init__(self, boundaries: Boundaries, size: int) -> None:
        table = boundaries.table
        self._table, self._nodes = table, size ** (table.dim - 1)
        first = np.flatnonzero(table.beyond > np.arange(len(table.beyond)))
        own = np.arange(self._nodes)
        groups = [self._places(first, own), self._places(table.beyond[first], table.meeting_nodes(first, size))]
        groups += [self._places(slots, own) for slots in boundaries.slots.values()]
        self.order = np.concatenate(groups)
        """Every place once: the first sides of the inner faces, their second sides, and then each boundary."""
        self.inverse = np.argsort(self.order).astype(np.int32)
        self.cuts = np.cumsum([len(group) for group in groups])[:-1].tolist()

    def _places(self, slots: Slots, nodes: np.ndarray) -> np.ndarray:
        table: FaceTable = self._table
        element, face = np.divmod(slots[:, None], 2 * table.dim)
        return ((face * self._nodes + nodes) * table.elements + element).ravel().astype(np.int32)


class TableFaces:
    """Each inner face is taken once, from its first side. Fluxes point out of that side, or out of the fluid."""

    def __init__(
        self,
        problem: Problem,
        terms: Pointwise,
        basis: Basis,
        boundaries: Boundaries,
        index: FaceIndex,
        metric: Sequence[Values],
        x: Values,
    ) -> None:
        self.terms, self.basis, self.index, self.equation = terms, basis, index, terms.equation
        self.conditions = {name: problem.conditions[key] for name, key in boundaries.keys.items()}
        self._face_shape = (*[basis.size] * (self.equation.dim - 1), boundaries.table.elements)
        inset, face_nodes = Inset.of(problem, x[0].dtype), basis.size ** (self.equation.dim - 1)
        self.positions = self._sides(self._traces(jnp.stack(x)))[2]
        self._x = {
            name: inset(places.reshape(len(x), -1, face_nodes)).reshape(places.shape)
            for name, places in self.positions.items()
        }
        self._metric = metric
        self._inner_normal, _, self._outer_normals = self._sides(self._outward([stack(row, x[0]) for row in metric]))

    def _traces(self, fields: jax.Array) -> jax.Array:
        sides = [side for axis in range(self.equation.dim) for side in traces(fields, self.basis, axis)]
        return jnp.stack(sides, axis=1).reshape(len(fields), -1)

    def _outward(self, by_axis: Sequence[jax.Array]) -> jax.Array:
        """The traces of what points along each axis, turned to point out of the element."""
        pairs = [traces(fields, self.basis, axis) for axis, fields in enumerate(by_axis)]
        return jnp.stack([side for lower, upper in pairs for side in (-lower, upper)], axis=1).reshape(
            len(by_axis[0]), -1
        )

    def _sides(self, traces: jax.Array) -> tuple[jax.Array, jax.Array, dict[str, jax.Array]]:
        """On the first and second sides of the inner faces, and on each boundary."""
        index = self.index
        first, second, *outer = jnp.split(_permuted(traces, index.order, index.inverse), index.cuts, axis=1)
        return first, second, dict(zip(self.conditions, outer))

    def _spread(self, parts: Sequence[jax.Array], sign: int) -> list[Pair]:
        """The inverse of `_sides`. `sign` turns the values on lower faces."""
        spread = _permuted(jnp.concatenate(list(parts), axis=1), self.index.inverse, self.index.order)
        sides = spread.reshape(len(spread), self.equation.dim, 2, *self._face_shape)
        return [(sign * sides[:, a, 0], sides[:, a, 1]) for a in range(self.equation.dim)]

    def _point(self, state: jax.Array) -> object:
        return self.equation.primitives(tuple(state))

    def normal(self, name: str) -> jax.Array:
        """Outward on a boundary, and as long as the face's area per unit of reference area."""
        return self._outer_normals[name]

    def means(self, q: jax.Array, t: Scalar) -> list[Pair]:
        *inner, outer = self._sides(self._traces(q))
        first, second = (jnp.stack(self.equation.gradient_variables(self._point(side))) for side in inner)
        mean = 0.5 * (first + second)
        values = [mean, mean]
        for name, state in outer.items():
            given = self.terms.boundary_values(
                self.conditions[name], self._point(state), self.normal(name), self._x[name], t
            )
            values.append(stack(given, state[0]))
        return self._spread(values, sign=1)

    def _all_fluxes(
        self, q: jax.Array, t: Scalar, viscous: Sequence[jax.Array] | None
    ) -> tuple[jax.Array, dict[str, jax.Array]]:
        first, second, outer = self._sides(self._traces(q))
        flux = stack(self.terms.across(self._point(first), self._point(second), list(self._inner_normal)), first[0])
        outer_viscous: dict[str, jax.Array] = {}
        if viscous is not None:
            out_of_first, out_of_second, outer_viscous = self._sides(self._outward(viscous))
            flux -= 0.5 * (out_of_first - out_of_second)
            outer_viscous |= self._zero_gradient_fluxes(outer, viscous)
        through = {}
        for name, state in outer.items():
            arguments = self._point(state), self.normal(name), self._x[name], t, outer_viscous.get(name)
            through[name] = stack(self.terms.boundary_flux(self.conditions[name], *arguments), state[0])
        return flux, through

    def _zero_gradient_fluxes(self, states: dict[str, jax.Array], viscous: Sequence[jax.Array]) -> dict[str, jax.Array]:
        """The outward viscous flux on those boundaries that drop the derivatives along their normals."""
        names = [name for name, condition in self.conditions.items() if condition.has_zero_gradient]
        if not names:
            return {}
        assert isinstance(viscous, ViscousFluxes)
        fields, layout = jax.tree.flatten((viscous.slopes, self._metric, viscous.inverse_jacobian, viscous.viscosity))
        on_boundaries = self._sides(self._traces(stack(fields, viscous[0][0])))[2]
        fluxes = {}
        for name in names:
            slopes, metric, inverse_jacobian, added = jax.tree.unflatten(layout, list(on_boundaries[name]))
            point, normal = self._point(states[name]), self.normal(name)
            flux = self.terms.zero_gradient_flux(point, slopes, metric, inverse_jacobian, viscous.gaps, normal, added)
            fluxes[name] = stack(flux, states[name][0])
        return fluxes

    def boundary_fluxes(self, q: jax.Array, t: Scalar, viscous: Sequence[jax.Array] | None) -> dict[str, jax.Array]:
        return self._all_fluxes(q, t, viscous)[1]

    def fluxes(self, q: jax.Array, t: Scalar, viscous: Sequence[jax.Array] | None) -> list[Pair]:
        flux, through = self._all_fluxes(q, t, viscous)
        return self._spread([flux, -flux, *through.values()], sign=-1)
