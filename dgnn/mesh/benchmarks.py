"""Meshes of the classical steady flows whose answers are known."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float

from dgnn.basis import Basis
from dgnn.mesh.blocks import Marks, assembled, graded, joined, with_nodes
from dgnn.mesh.unstructured import UnstructuredMesh, require_size
from dgnn.support.errors import require, require_above, require_count
from dgnn.support.origins import with_origin

Vertices = Complex[np.ndarray, " vertex"]
Curve = Callable[[np.ndarray], np.ndarray]


@with_origin
def flat_plate(first_layer: float = 0.002, growth: float = 1.8, far: float = 2.0) -> UnstructuredMesh:
    """The half plane above a plate from x = 0 to 1. Its boundaries are `plate`, `ahead`, `inflow`, `top` and `outflow`.

    Args:
        first_layer: the size of the elements at the leading edge, and their height all along the plate.
        growth: the ratio of neighbouring elements' sizes.
        far: the distance to the inflow, and to the top.

    Example:
        ```python
        mesh = dgnn.mesh.benchmarks.flat_plate(first_layer=0.001)
        ```
    """
    for name, value, bound in (("first_layer", first_layer, 0), ("growth", growth, 1.01), ("far", far, 0)):
        require_above(f"mesh.generator.{name}", value, bound)
    outwards = graded(0, far, first_layer, growth)
    x = with_nodes(np.concatenate([-outwards[:0:-1], graded(0, 1, first_layer, (1 + growth) / 2)]), Basis(1))
    points = x[:, None, :, None] + 1j * with_nodes(outwards, Basis(1))[None, :, None, :]

    def groups(places: Vertices) -> Marks:
        x, y = places.real, places.imag
        floor = {"plate": (y == 0) & (x > -1e-12), "ahead": (y == 0) & (x < 1e-12)}
        return floor | {"inflow": np.isclose(x, -far), "top": np.isclose(y, far), "outflow": np.isclose(x, 1)}

    return assembled("The flat plate's mesh", points, groups)


def _duct(
    name: str, ends: tuple[float, float], floor: Curve, roof: Curve, along: int, across: int, order: int
) -> UnstructuredMesh:
    for key, count in (("along", along), ("across", across), ("order", order)):
        require_count(f"mesh.generator.{key}", count)
    require_size(along * across, 2 * (order + 1) ** 2, name, "Lower mesh.generator.along and across.")
    x = with_nodes(np.linspace(*ends, along + 1), Basis(order))[:, None, :, None]
    height = with_nodes(np.linspace(0, 1, across + 1), Basis(order))[None, :, None, :]

    def groups(places: Vertices) -> Marks:
        x, y = places.real, places.imag
        walls = {"floor": np.isclose(y, floor(x)), "roof": np.isclose(y, roof(x))}
        return walls | {"inflow": np.isclose(x, ends[0]), "outflow": np.isclose(x, ends[1])}

    return assembled(name, x + 1j * (floor(x) + height * (roof(x) - floor(x))), groups)


@with_origin
def bump(along: int = 12, across: int = 4, order: int = 6) -> UnstructuredMesh:
    """The High-Order Workshop's channel with a Gaussian bump. Its boundaries are `inflow`, `outflow`, `floor`, `roof`.

    Args:
        along: the number of elements from x = -1.5 to 1.5.
        across: the number from the floor, y = 0.0625 exp(-25 x^2), to the roof at y = 0.8.
        order: the degree of the elements' curves.

    Example:
        ```python
        mesh = dgnn.mesh.benchmarks.bump(24, 8)
        ```
    """

    def floor(x: np.ndarray) -> np.ndarray:
        return 0.0625 * np.exp(-25 * x**2)

    return _duct("The bump's mesh", (-1.5, 1.5), floor, lambda x: np.full_like(x, 0.8), along, across, order)


@with_origin
def nozzle(along: int = 30, across: int = 2, length: float = 30.0) -> UnstructuredMesh:
    """Half of Anderson's nozzle, above its axis. Its boundaries are `inflow`, `outflow`, `floor` and `roof`.

    The roof is y = (1 + 19.8 (x / length - 1/2)^2) / 2, so the whole throat is one unit high.

    Args:
        along: the number of elements from x = 0 to `length`.
        across: the number from the axis to the roof.
        length: the longer it is, the nearer the flow is to one dimension.

    Example:
        ```python
        mesh = dgnn.mesh.benchmarks.nozzle(along=60)
        ```
    """
    require_above("mesh.generator.length", length)

    def roof(x: np.ndarray) -> np.ndarray:
        return (1 + 19.8 * (x / length - 0.5) ** 2) / 2

    return _duct("The nozzle's mesh", (0.0, length), np.zeros_like, roof, along, across, 2)


def _quarter_of_a_sphere(half_count: int, basis: Basis) -> Float[np.ndarray, "3 face node node"]:
    """Unit vectors with y and z positive, through the faces of a cube, at equal angles."""
    half, whole = (
        np.tan(np.pi / 4 * with_nodes(np.linspace(first, 1, (1 - first) * half_count + 1), basis)) for first in (0, -1)
    )
    a, b, x = half[:, None, :, None], half[None, :, None, :], whole[:, None, :, None]
    sides = [(-1.0, a, b), (1.0, a, b), (x, 1.0, b), (x, b, 1.0)]
    points = [np.array(np.broadcast_arrays(*side)).reshape(3, -1, basis.size, basis.size) for side in sides]
    return np.concatenate([each / np.linalg.norm(each, axis=0) for each in points], axis=1)


@with_origin
def quarter_sphere(
    around: int = 16, first_layer: float = 0.1, growth: float = 2.0, far: float = 25.0, order: int = 4
) -> UnstructuredMesh:
    """The space round a sphere of unit diameter at the origin, where y and z are positive.

    A flow along x that is symmetric about that axis needs no more. Its boundaries are `sphere`, `farfield`,
    `y_min` and `z_min`. The frontal area of this quarter is pi / 16.

    Args:
        around: the number of elements round a whole equator, which is a multiple of 8.
        first_layer: the height of the elements on the sphere.
        growth: the ratio of the heights of one layer and the last.
        far: the radius of the far field.
        order: the degree of the elements' curves.

    Example:
        ```python
        mesh = dgnn.mesh.benchmarks.quarter_sphere(around=24)
        ```
    """
    require(around in range(8, 1000, 8), f"mesh.generator.around={around} must be a multiple of 8, below 1000.")
    require_count("mesh.generator.order", order)
    for name, value, bound in (("first_layer", first_layer, 0), ("growth", growth, 1.01), ("far", far, 1)):
        require_above(f"mesh.generator.{name}", value, bound)
    basis = Basis(order)
    directions, radii = (
        _quarter_of_a_sphere(around // 8, basis),
        with_nodes(graded(0.5, far, first_layer, growth), basis),
    )
    nodes = directions[:, :, None, :, :, None] * radii[:, None, None, :]

    def groups(x: Float[np.ndarray, "3 vertex"]) -> Marks:
        radius, planes = np.linalg.norm(x, axis=0), np.abs(x[1:]) < 1e-9
        return {
            "sphere": np.isclose(radius, 0.5),
            "farfield": np.isclose(radius, far),
            "y_min": planes[0],
            "z_min": planes[1],
        }

    return joined("The sphere's mesh", nodes.reshape(3, -1, *[basis.size] * 3), groups)
