"""Structured meshes: a box of equal elements, optionally bent by a mapping."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgnn.basis import Basis
from dgnn.support.errors import require, require_count

Bounds = Sequence[Sequence[float]]
Mapping = Callable[[np.ndarray, Bounds], np.ndarray]


def warp(x: np.ndarray, bounds: Bounds, amplitude: float = 0.04) -> np.ndarray:
    """Move points by `amplitude` side lengths times one sine wave per axis; the box's edges stay put."""
    lengths = [high - low for low, high in bounds]
    phases = [2 * np.pi * (axis - low) / length for axis, (low, _), length in zip(x, bounds, lengths)]
    bump = amplitude * np.prod(np.sin(phases), axis=0)
    return np.stack([axis + length * bump for axis, length in zip(x, lengths)])


@dataclass(frozen=True)
class Mesh:
    """Elements are numbered in C order. `mapping(x, bounds)` moves points, given as (dimension, ...)."""

    elements: Sequence[int]
    bounds: Bounds
    mapping: Mapping | None = None

    def __post_init__(self) -> None:
        for count in self.elements:
            require_count("mesh.elements", count)
        require(
            len(self.bounds) == len(self.elements)
            and all(np.shape(pair) == (2,) and np.asarray(pair).dtype.kind in "if" for pair in self.bounds)
            and all(-math.inf < low < high < math.inf for low, high in self.bounds),
            f"mesh.bounds={self.bounds} does not fit mesh.elements={self.elements}. "
            "Give one [low,high] pair with low < high per axis, such as [[-1,1],[-1,1]].",
        )
        require(
            self.mapping is None or self.dim == 2,
            f"mesh.mapping bends 2D meshes only, and this one is {self.dim}D. Use mesh=box.",
        )
        object.__setattr__(self, "elements", tuple(int(count) for count in self.elements))
        object.__setattr__(self, "bounds", tuple((float(low), float(high)) for low, high in self.bounds))

    @property
    def dim(self) -> int:
        return len(self.elements)

    @property
    def size(self) -> int:
        return math.prod(self.elements)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.bounds)[:, 0]

    @property
    def spacing(self) -> np.ndarray:
        return self.lengths / self.elements

    def box_points(self, reference: Sequence[np.ndarray]) -> np.ndarray:
        """Unbent positions (dimension, element, point_x, ...) of one set of reference points per axis."""
        index = np.indices(self.elements).reshape(self.dim, self.size, *[1] * self.dim)
        local = np.meshgrid(*reference, indexing="ij")
        return np.stack(
            [low + h * (i + (xi + 1) / 2) for (low, _), h, i, xi in zip(self.bounds, self.spacing, index, local)]
        )

    def points(self, reference: np.ndarray) -> np.ndarray:
        """Physical positions. A curved element is the transfinite (Gordon-Hall) blend of its four edges."""
        if self.mapping is None:
            return self.box_points([reference] * self.dim)
        ends = np.array([-1.0, 1.0])
        blend = np.stack([1 - reference, 1 + reference], axis=1) / 2
        x_edges, y_edges, corners = (
            np.asarray(self.mapping(self.box_points(pair), self.bounds))
            for pair in ([ends, reference], [reference, ends], [ends, ends])
        )
        return blend @ x_edges + y_edges @ blend.T - blend @ corners @ blend.T


@dataclass(frozen=True)
class Geometry:
    """A mesh sampled at a basis's nodes."""

    mesh: Mesh
    basis: Basis

    @property
    def curved(self) -> bool:
        return self.mesh.mapping is not None

    @cached_property
    def x(self) -> np.ndarray:
        return self.mesh.points(self.basis.nodes)

    def reference_gradient(self, field: np.ndarray) -> np.ndarray:
        """Each element's own derivatives along the reference axes, stacked on a new first axis."""
        return np.stack(
            [
                np.moveaxis(np.tensordot(field, self.basis.derivative, (axis, 1)), -1, axis)
                for axis in range(-self.mesh.dim, 0)
            ]
        )

    @cached_property
    def metric(self) -> np.ndarray:
        """J grad(xi_a) as [a, dimension, ...]. Taken from the interpolant, it keeps a uniform flow uniform."""
        if not self.curved:
            half = self.mesh.spacing / 2
            return np.diag(half.prod() / half).reshape(*[self.mesh.dim] * 2, *[1] * (self.mesh.dim + 1))
        (x_xi, y_xi), (x_eta, y_eta) = self.reference_gradient(self.x - self.x[..., :1, :1])
        metric = np.array([[y_eta, -x_eta], [-y_xi, x_xi]])
        for axis, normal in enumerate(metric.reshape(2, 2, *self.mesh.elements, *self.x.shape[2:])):
            beyond = np.roll(normal.take(0, 3 + axis), -1, 1 + axis)
            require(
                np.allclose(normal.take(-1, 3 + axis), beyond, rtol=0, atol=1e-8 * np.abs(metric).max()),
                "mesh.mapping gives opposite edges of the domain different shapes. Make it periodic.",
            )
        return metric

    @cached_property
    def jacobian(self) -> np.ndarray:
        if not self.curved:
            return np.broadcast_to((self.mesh.spacing / 2).prod(), self.x.shape[1:])
        (a, b), (c, d) = self.metric
        jacobian = a * d - b * c
        require(
            not (jacobian < 0).all(),
            "mesh.mapping is left-handed: it mirrors the mesh. Swap its two coordinates, or turn the sign of one.",
        )
        require((jacobian > 0).all(), "mesh.mapping folds elements over. Use a weaker mapping.")
        return jacobian

    @cached_property
    def weights(self) -> np.ndarray:
        """Quadrature weights (element, node_x, ...), which sum to the domain's volume."""
        return self.jacobian * self.basis.tensor_weights(self.mesh.dim)

    def gradient(self, field: np.ndarray) -> np.ndarray:
        """The physical gradient of one field inside each element."""
        return (self.metric * self.reference_gradient(field)[:, None]).sum(axis=0) / self.jacobian
