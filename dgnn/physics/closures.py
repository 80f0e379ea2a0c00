"""Eddy viscosities for large-eddy simulation. Each is given over the square of Smagorinsky's constant.

`gradient[a][i]` is d u_i / d x_a. `differences[a][i]` is u_i's change from node to node along the element's axis a.
"""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import combinations

import jax.numpy as jnp

from dgnn.physics.equation import Scalar, Values, dot
from dgnn.physics.gas import NavierStokes

Closure = Callable[[Sequence[Values], Sequence[Values], Scalar], Scalar]
"""closure(gradient, differences, width)"""
TURBULENT_PRANDTL = 0.9
TINY = 1e-30
"""It keeps the derivatives of roots finite in a uniform flow."""


def smagorinsky(gradient: Sequence[Values], differences: Sequence[Values], width: Scalar) -> Scalar:
    """width^2 sqrt(2 S:S), with no damping at walls. Smagorinsky (1963)."""
    axes = range(len(gradient))
    stretching = sum(gradient[a][a] ** 2 for a in axes)
    shearing = sum((gradient[a][b] + gradient[b][a]) ** 2 for a, b in combinations(axes, 2))
    return width * width * jnp.sqrt(2 * stretching + shearing + TINY)


def vreman(gradient: Sequence[Values], differences: Sequence[Values], width: Scalar) -> Scalar:
    """2.5 sqrt(B / |gradient|^2), where B is the second invariant of differences^T differences. Vreman (2004).

    It vanishes in pure shear, and so at walls. B is summed from its squares, so that round-off cannot make it negative.
    """
    pairs = list(combinations(range(len(gradient)), 2))
    # By way of the root, since the derivative of 1 / TINY is beyond float32.
    inverse_size = 1 / jnp.sqrt(sum(dot(row, row) for row in gradient) + TINY)
    minors = [
        differences[a][i] * differences[b][j] - differences[a][j] * differences[b][i]
        for a, b in pairs
        for i, j in pairs
    ]
    return 2.5 * jnp.sqrt(dot(minors, minors) * inverse_size * inverse_size + TINY)


CLOSURES: dict[str, Closure] = {"smagorinsky": smagorinsky, "vreman": vreman}


def with_eddy_viscosity(gas: NavierStokes, eddy: Scalar) -> NavierStokes:
    """The gas as it diffuses at one point, where the closure adds the dynamic viscosity `eddy`."""
    viscosity = gas.viscosity + eddy
    conduction = gas.viscosity / gas.prandtl + eddy * (1 / TURBULENT_PRANDTL)
    return dataclasses.replace(gas, viscosity=viscosity, prandtl=viscosity / conduction)
