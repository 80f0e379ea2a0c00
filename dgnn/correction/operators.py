"""Linear maps on the nodes of one element. They are dense, as XLA is faster at one product than at many slices."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis


def times(matrix: np.ndarray, values: Float[jax.Array, "variable place element"]) -> jax.Array:
    """A constant matrix (..., place) on `values`, as (variable, ..., element)."""
    rows = matrix.reshape(math.prod(matrix.shape[:-1]), matrix.shape[-1]).astype(values.dtype)
    product = jnp.broadcast_to(rows, (len(values), *rows.shape)) @ values
    return product.reshape(len(values), *matrix.shape[:-1], values.shape[-1])


def transposed(values: Float[jax.Array, "variable element node"]) -> Float[jax.Array, "variable node element"]:
    """As a product, since XLA fuses a plain transpose with its neighbours into one slow loop."""
    eye = np.eye(values.shape[-1], dtype=values.dtype)
    return jnp.einsum("vmn,ven->vme", jnp.broadcast_to(eye, (len(values), *eye.shape)), values)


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
