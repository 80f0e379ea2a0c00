"""Subcell finite volumes, blended into the elements that hold a shock: Hennemann et al. (2021).

An element's right-hand side is (1 - blend) DG + blend FV. Both take the same fluxes on its faces,
so any blend conserves. A field here is (node_x, ..., element).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.physics import Equation, Scalar, Values
from dgnn.physics.condition import Point

LEAST_BLEND = 0.001
"""A blend this near to 0 or to 1 is rounded, so that smooth elements skip the subcells."""
NEIGHBOURS_SHARE = 0.5


class Shells(NamedTuple):
    """The energy of a field in one element, by the highest degree of its Legendre modes."""

    mean: Scalar
    middle: Scalar
    second: Scalar
    """One degree below the element's. At P1 it is empty."""
    top: Scalar


class Indicator(Protocol):
    """Finds an element's own blend. Like a flux, it is printed into the kernel."""

    def sensors(self, equation: Equation, point: Point) -> Values:
        """The fields that it watches."""

    def __call__(self, shells: Sequence[Shells], degree: int) -> Scalar:
        """From 0 to 1, given the shells of each sensor."""


def _share(part: Scalar, whole: Scalar) -> Scalar:
    return part / jnp.where(whole > 0, whole, 1.0)


@dataclass(frozen=True)
class ModalIndicator:
    """It switches on where the highest modes hold more energy than a smooth field would leave there."""

    threshold: float = 1.0
    """As a multiple of Hennemann's."""

    def sensors(self, equation: Equation, point: Point) -> Values:
        return [equation.shock_sensor(point)]

    def __call__(self, shells: Sequence[Shells], degree: int) -> Scalar:
        mean, middle, second, top = shells[0]
        lower = mean + middle + second
        energy = jnp.maximum(_share(top, lower + top), _share(second, lower))
        threshold = self.threshold * 0.5 * 10 ** (-1.8 * (degree + 1) ** 0.25)
        return 1 / (1 + jnp.exp(math.log(9999) * (1 - energy * (1 / threshold))))


def rounded(blend: Scalar, most: Scalar) -> Scalar:
    blend = jnp.where(blend > 1 - LEAST_BLEND, 1.0, blend)
    return jnp.minimum(jnp.where(blend < LEAST_BLEND, 0.0, blend), most)


def smoothed(own: jax.Array, beside: Sequence[jax.Array]) -> jax.Array:
    """An element takes at least a share of each face neighbour's blend, so that a shock finds it ready."""
    return jnp.max(jnp.stack([own, *(NEIGHBOURS_SHARE * blend for blend in beside)]), axis=0)


def orthonormal_modes(basis: Basis) -> Float[np.ndarray, "mode node"]:
    return basis.to_modes / np.sqrt(np.arange(basis.size) + 0.5)[:, None]


def shell_of_modes(degree: int, dim: int) -> Int[np.ndarray, " mode"]:
    """Each mode's place in `Shells`."""
    highest = np.indices([degree + 1] * dim).max(axis=0).ravel()
    return np.where(highest == 0, 0, np.maximum(1, highest - degree + 3))


def shells_of(field: jax.Array, basis: Basis) -> Shells:
    dim, matrix = field.ndim - 1, orthonormal_modes(basis).astype(field.dtype)
    for _ in range(dim):
        field = jnp.tensordot(matrix, field, (1, dim - 1))
    members = np.eye(len(Shells._fields), dtype=field.dtype)[:, shell_of_modes(basis.degree, dim)]
    return Shells(*members @ (field * field).reshape(members.shape[1], -1))


def subcell_divergence(basis: Basis) -> Float[np.ndarray, "node gap"]:
    """From the fluxes between neighbouring nodes. Each node's weight is the width of its subcell."""
    return -np.diff(np.eye(basis.size), axis=1) / basis.weights[:, None]


def subcell_normals(basis: Basis) -> Float[np.ndarray, "gap node"]:
    """From the metric at the nodes to the normals between them. Only these keep a free stream on a curved element."""
    return np.eye(basis.size)[0] + np.cumsum(basis.weights[:, None] * basis.derivative, axis=0)[:-1]


def subcell_spectrum(basis: Basis) -> np.ndarray:
    """Of upwinding at unit speed, on elements of length two."""
    within = np.eye(basis.size, k=-1) - np.eye(basis.size)
    between = np.eye(basis.size, k=basis.degree) * np.exp(1j * np.linspace(0, np.pi, 33))[:, None, None]
    return np.linalg.eigvals((within + between) / basis.weights[:, None]).ravel()
