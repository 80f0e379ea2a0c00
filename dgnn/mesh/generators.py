"""Meshes that need no outside tool."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dgnn.basis import Basis
from dgnn.mesh.blocks import assembled, graded, with_nodes
from dgnn.mesh.box import Mesh
from dgnn.mesh.unstructured import UnstructuredMesh, require_size
from dgnn.support.errors import require, require_above, require_count
from dgnn.support.origins import with_origin


def _about_a_cylinder(
    x_ticks: np.ndarray, y_ticks: np.ndarray, side: np.ndarray, layers: int, basis: Basis
) -> np.ndarray:
    """Nodes x + iy of a grid, whose square with the ticks `side` gives way to rings about a circle of unit diameter."""
    half = side[-1]
    x, y = np.broadcast_arrays(
        with_nodes(x_ticks, basis)[:, None, :, None], with_nodes(y_ticks, basis)[None, :, None, :]
    )
    outside = np.maximum(np.abs(x.mean(axis=(2, 3))), np.abs(y.mean(axis=(2, 3)))) > half

    shares = np.cumsum([0, *1.6 ** np.arange(layers)])
    blend = with_nodes(shares / shares[-1], basis)[:, None, :, None]
    along = with_nodes(side, basis)[None, :, None, :]
    quarter = (1 - blend) * 0.5 * np.exp(0.25j * np.pi * along / half) + blend * (half + 1j * along)
    rings = [turn * quarter.reshape(-1, basis.size, basis.size) for turn in (1, 1j, -1, -1j)]
    return np.concatenate([x[outside] + 1j * y[outside], *rings])


@with_origin
def cylinder(
    around: int = 16,
    layers: int = 3,
    upstream: float = 30.0,
    downstream: float = 50.0,
    wake: float = 12.0,
    growth: float = 1.7,
    order: int = 5,
) -> UnstructuredMesh:
    """A cylinder of unit diameter at the origin, in a box that reaches `upstream` to its front and its sides.

    `layers` rings of `around` elements join it to a square. Beyond that the elements grow by `growth` each,
    but for the first `wake` diameters behind it. Its boundaries are `cylinder`, `inflow`, `outflow` and `sides`.
    """
    half = 1.5
    require(around >= 8 and around % 4 == 0, f"mesh.generator.around={around} must be a multiple of 4, from 8 up.")
    for name, count in (("layers", layers), ("order", order)):
        require_count(f"mesh.generator.{name}", count)
    for name, value, bound in (("upstream", upstream, half), ("downstream", downstream, half), ("growth", growth, 1)):
        require_above(f"mesh.generator.{name}", value, bound)
    basis, side = Basis(order), np.linspace(-half, half, around // 4 + 1)

    gap = side[1] - side[0]
    outwards = graded(half, upstream, 1.2 * gap, growth)[1:]
    x_ticks = np.concatenate([-outwards[::-1], side, graded(half, downstream, gap, growth, wake)[1:]])
    y_ticks = np.concatenate([-outwards[::-1], side, outwards])
    points = _about_a_cylinder(x_ticks, y_ticks, side, layers, basis)

    def groups(places: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "cylinder": np.isclose(np.abs(places), 0.5),
            "inflow": np.isclose(places.real, -upstream),
            "outflow": np.isclose(places.real, downstream),
            "sides": np.isclose(np.abs(places.imag), upstream),
        }

    return assembled("The cylinder's mesh", points, groups)


@with_origin
def confined_cylinder(
    around: int = 12, layers: int = 3, wake: float = 6.0, growth: float = 1.3, order: int = 5
) -> UnstructuredMesh:
    """Schäfer and Turek's channel, in diameters of its cylinder, which lies at the origin.

    It reaches from x = -2 to 20, and from y = -2 to 2.1. The arguments are as for `cylinder`. Its boundaries are
    `cylinder`, `inflow`, `outflow` and `walls`. The cylinder's highest and lowest faces are also the `jets`.
    """
    half = 1.0
    require(
        around >= 12 and around % 8 == 4,
        f"mesh.generator.around={around} must be one of 12, 20, 28 and so on, so that a face lies at each pole.",
    )
    for name, count in (("layers", layers), ("order", order)):
        require_count(f"mesh.generator.{name}", count)
    require_above("mesh.generator.growth", growth, 1)
    side = np.linspace(-half, half, around // 4 + 1)

    gap = side[1] - side[0]
    outwards = _towards_both_ends(max(2, round(1 / gap)), 0.9)[1:]
    x_ticks = np.concatenate([-half - outwards[::-1], side, graded(half, 20, gap, growth, wake)[1:]])
    y_ticks = np.concatenate([-half - outwards[::-1], side, half + 1.1 * outwards])
    points = _about_a_cylinder(x_ticks, y_ticks, side, layers, Basis(order))

    def groups(places: np.ndarray) -> dict[str, np.ndarray]:
        is_on_cylinder = np.isclose(np.abs(places), 0.5)
        return {
            "cylinder": is_on_cylinder,
            "jets": is_on_cylinder & np.isclose(np.abs(places.real), 0.5 * np.sin(np.pi / around)),
            "inflow": np.isclose(places.real, -2),
            "outflow": np.isclose(places.real, 20),
            "walls": np.isclose(places.imag, -2) | np.isclose(places.imag, 2.1),
        }

    return assembled("The confined cylinder's mesh", points, groups)


@with_origin
def annulus(
    around: int = 36, layers: int = 7, inner: float = 1.0, outer: float = 3.0, order: int = 4
) -> UnstructuredMesh:
    """The ring between two circles about the origin. Its boundaries are `inner` and `outer`."""
    for name, count, least in (("around", around, 3), ("layers", layers, 1), ("order", order, 1)):
        require_count(f"mesh.generator.{name}", count, least)
    require_above("mesh.generator.inner", inner)
    require_above("mesh.generator.outer", outer, inner)
    radii, angles = (
        with_nodes(ticks, Basis(order))
        for ticks in (np.linspace(inner, outer, layers + 1), np.linspace(0, 2 * np.pi, around + 1))
    )
    points = (radii[:, None, :, None] * np.exp(1j * angles)[None, :, None, :]).reshape(-1, order + 1, order + 1)
    sides = {"inner": inner, "outer": outer}
    return assembled(
        "The annulus",
        points,
        lambda places: {name: np.isclose(np.abs(places), radius) for name, radius in sides.items()},
    )


@with_origin
def rough_square(
    elements: int = 16, side: float = 2 * np.pi, roughness: float = 0.2, seed: int = 0
) -> UnstructuredMesh:
    """A square whose inner vertices are moved by up to `roughness` of an element. Its boundary is `sides`."""
    require_count("mesh.generator.elements", elements)
    require_above("mesh.generator.side", side)
    ticks = np.arange(elements + 1.0)
    vertices = ticks[:, None] + 1j * ticks
    vertices[1:-1, 1:-1] += (
        roughness * np.random.default_rng(seed).uniform(-1, 1, (elements - 1, elements - 1, 2)) @ [1, 1j]
    )
    points = sliding_window_view(vertices, (2, 2)).reshape(-1, 2, 2) * (side / elements)
    return assembled(
        "The rough square",
        points,
        lambda places: {
            "sides": np.isclose(np.maximum(abs(places.real - side / 2), abs(places.imag - side / 2)), side / 2)
        },
    )


@with_origin
def forward_step(elements: int = 40) -> UnstructuredMesh:
    """Woodward and Colella's channel, 3 by 1, with `elements` across its height. A step of 0.2 begins at x = 0.6.

    Its boundaries are `inflow`, `outflow`, `top`, `floor` and `step`.
    """
    require(
        isinstance(elements, int) and elements > 0 and elements % 5 == 0,
        f"mesh.generator.elements={elements} must be a multiple of 5, so that the step lies on faces.",
    )
    vertices = (np.arange(3 * elements + 1)[:, None] + 1j * np.arange(elements + 1)) / elements
    points = sliding_window_view(vertices, (2, 2)).reshape(-1, 2, 2)
    centres = points.mean(axis=(1, 2))

    def groups(places: np.ndarray) -> dict[str, np.ndarray]:
        x, y = places.real, places.imag
        return {
            "inflow": np.isclose(x, 0),
            "outflow": np.isclose(x, 3),
            "top": np.isclose(y, 1),
            "floor": np.isclose(y, 0),
            "step": (x > 0.6 - 1e-6) & (y < 0.2 + 1e-6),
        }

    return assembled("The forward step", points[(centres.real < 0.6) | (centres.imag > 0.2)], groups)


def _towards_both_ends(count: int, crowding: float) -> np.ndarray:
    """Ticks from 0 to 1."""
    return (1 + np.tanh(crowding * np.linspace(-1, 1, count + 1)) / np.tanh(crowding)) / 2


@with_origin
def backward_step(across: int = 4, length: float = 14.0) -> UnstructuredMesh:
    """A channel of unit height from x = -2, whose floor drops by one at x = 0, and which ends at `length`.

    It has `across` elements in each unit of height. Its boundaries are `inflow`, `outflow`, `step` and `walls`.
    """
    require_count("mesh.generator.across", across)
    require_above("mesh.generator.length", length)
    rows, gap = _towards_both_ends(across, 0.9), 0.8 / across
    x = np.concatenate([-graded(0, 2, gap, 1.3)[:0:-1], graded(0, length, gap, 1.03)])
    vertices = x[:, None] + 1j * np.concatenate([rows[:-1] - 1, rows])
    points = sliding_window_view(vertices, (2, 2)).reshape(-1, 2, 2)
    centres = points.mean(axis=(1, 2))

    def groups(places: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "inflow": np.isclose(places.real, -2),
            "outflow": np.isclose(places.real, length),
            "step": (places.real < 1e-6) & (places.imag < 1e-6),
            "walls": np.isclose(np.abs(places.imag), 1),
        }

    return assembled("The backward step", points[(centres.real > 0) | (centres.imag > 0)], groups)


@with_origin
def u_bend(across: int = 6, around: int = 12, length: float = 8.0, order: int = 4) -> UnstructuredMesh:
    """A channel of unit width that comes from x = -2 below the origin, turns about it, and leaves at -`length` above.

    Its boundaries are `inflow`, `outflow`, and the walls `inner` and `outer`, whose radii are 0.5 and 1.5.
    """
    for name, count in (("across", across), ("around", around), ("order", order)):
        require_count(f"mesh.generator.{name}", count)
    require_above("mesh.generator.length", length)
    basis, gap = Basis(order), np.pi / around
    radii = with_nodes(0.5 + _towards_both_ends(across, 0.9), basis)[:, None, :, None]

    def along(ticks: np.ndarray) -> np.ndarray:
        return with_nodes(ticks, basis)[None, :, None, :]

    blocks = [
        along(-graded(0, 2, gap, 1.2)[::-1]) - 1j * radii,
        radii * np.exp(1j * along(np.linspace(-np.pi / 2, np.pi / 2, around + 1))),
        along(-graded(0, length, gap, 1.03)) + 1j * radii,
    ]

    def groups(places: np.ndarray) -> dict[str, np.ndarray]:
        radius = np.hypot(places.real.clip(min=0), places.imag)
        return {
            "inflow": np.isclose(places.real, -2) & (places.imag < 0),
            "outflow": np.isclose(places.real, -length) & (places.imag > 0),
            "inner": np.isclose(radius, 0.5),
            "outer": np.isclose(radius, 1.5),
        }

    return assembled("The bend", np.concatenate([b.reshape(-1, basis.size, basis.size) for b in blocks]), groups)


@with_origin
def channel(
    elements: Sequence[int] = (6, 10, 4), length: float = np.pi, width: float = 0.34 * np.pi, stretch: float = 1.5
) -> UnstructuredMesh:
    """Hexahedra between planes at y = -1 and 1, crowded towards both as tanh(stretch y).

    Its boundaries are `walls`, and `x_min`, `x_max`, `z_min` and `z_max`.
    """
    require(
        isinstance(elements, Sequence) and len(elements) == 3,
        f"mesh.generator.elements={elements} needs a count along each of x, y and z, as in [6,10,4].",
    )
    for count in elements:
        require_count("mesh.generator.elements", count)
    for name, value in (("length", length), ("width", width), ("stretch", stretch)):
        require_above(f"mesh.generator.{name}", value)
    box = Mesh(elements, [[0, length], [-1, 1], [0, width]])
    require_size(box.size, 24, "The channel's mesh", "Lower mesh.generator.elements.")
    nodes, table = box.points(np.array([-1.0, 1.0])), box.face_table()
    nodes[1] = np.tanh(stretch * nodes[1]) / np.tanh(stretch)
    groups = dict(table.groups)
    groups["walls"] = np.concatenate([groups.pop("y_min"), groups.pop("y_max")])
    return UnstructuredMesh(nodes, replace(table, groups=groups), np.arange(1, box.size + 1))
