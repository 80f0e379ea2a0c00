"""Lagrange bases on Gauss or Lobatto nodes of [-1, 1]."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from dgnn.support.errors import choose, require_count

MAX_DEGREE = 12


def _gauss(degree: int) -> tuple[np.ndarray, np.ndarray]:
    return legendre.leggauss(degree + 1)


def _lobatto(degree: int) -> tuple[np.ndarray, np.ndarray]:
    top = legendre.Legendre.basis(degree)
    inner = np.sort(top.deriv().roots().real)
    inner -= top.deriv()(inner) / top.deriv(2)(inner)  # a Newton step polishes the eigenvalue roots
    nodes = np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]])
    return nodes, 2 / (degree * (degree + 1) * top(nodes) ** 2)


FAMILIES = {"gauss": _gauss, "lobatto": _lobatto}


@dataclass(frozen=True)
class Basis:
    """The Lagrange polynomials of one degree on [-1, 1], with their nodes and quadrature weights.

    Args:
        degree: the polynomial degree, which gives degree + 1 nodes.
        family: the nodes, "lobatto" or "gauss".

    Example:
        ```python
        basis = dgnn.Basis(3)
        integral = basis.weights @ basis.nodes**2
        ```
    """

    degree: int
    family: str = "lobatto"

    def __post_init__(self) -> None:
        choose("scheme.nodes", self.family, FAMILIES)
        require_count("order", self.degree)

    @property
    def size(self) -> int:
        return self.degree + 1

    @cached_property
    def nodes(self) -> np.ndarray:
        return FAMILIES[self.family](self.degree)[0]

    @cached_property
    def weights(self) -> np.ndarray:
        return FAMILIES[self.family](self.degree)[1]

    @cached_property
    def to_modes(self) -> np.ndarray:
        """The inverse Vandermonde matrix. Quadrature would misweigh the top mode on Lobatto nodes."""
        return np.linalg.inv(legendre.legvander(self.nodes, self.degree))

    @cached_property
    def derivative(self) -> np.ndarray:
        """D[i, k] = l_k'(x_i), in barycentric form, whose rows sum to zero."""
        gaps = self.nodes[:, None] - self.nodes + np.eye(self.size)
        products = gaps.prod(axis=1)
        matrix = products[:, None] / products / gaps
        return matrix - np.diag(matrix.sum(axis=1))

    def interpolation(self, points: ArrayLike) -> np.ndarray:
        """The matrix that takes nodal values to values at `points`."""
        return legendre.legvander(np.asarray(points, float), self.degree) @ self.to_modes

    def tensor_weights(self, dim: int) -> np.ndarray:
        return reduce(np.multiply.outer, [self.weights] * dim, np.ones(()))
