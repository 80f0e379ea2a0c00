"""Meshes that need no outside tool."""

import numpy as np

from dgnn.basis import Basis
from dgnn.mesh.assemble import Cells, assemble
from dgnn.mesh.unstructured import UnstructuredMesh
from dgnn.support.errors import require, require_above, require_count


def _graded(start: float, end: float, first: float, growth: float, steady_until: float = 0.0) -> np.ndarray:
    """Ticks whose gaps begin at about `first`, and grow by `growth` each once they are past `steady_until`."""
    ticks, gap = [start], first
    while ticks[-1] + gap / 2 < end or len(ticks) < 2:
        ticks.append(ticks[-1] + gap)
        gap *= growth if ticks[-1] > steady_until else 1.1
    return start + (np.array(ticks) - start) * (end - start) / (ticks[-1] - start)


def _with_nodes(ticks: np.ndarray, basis: Basis) -> np.ndarray:
    """(interval, node)"""
    return ticks[:-1, None] + np.diff(ticks)[:, None] * (basis.nodes + 1) / 2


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
    outwards = _graded(half, upstream, 1.2 * gap, growth)[1:]
    x_ticks = np.concatenate([-outwards[::-1], side, _graded(half, downstream, gap, growth, wake)[1:]])
    y_ticks = np.concatenate([-outwards[::-1], side, outwards])
    x, y = np.broadcast_arrays(
        _with_nodes(x_ticks, basis)[:, None, :, None], _with_nodes(y_ticks, basis)[None, :, None, :]
    )
    outside = np.maximum(np.abs(x.mean(axis=(2, 3))), np.abs(y.mean(axis=(2, 3)))) > half
    blocks = [x[outside] + 1j * y[outside]]

    shares = np.cumsum([0, *1.6 ** np.arange(layers)])
    blend = _with_nodes(shares / shares[-1], basis)[:, None, :, None]
    along = _with_nodes(side, basis)[None, :, None, :]
    quarter = (1 - blend) * 0.5 * np.exp(0.25j * np.pi * along / half) + blend * (half + 1j * along)
    blocks += [turn * quarter.reshape(-1, basis.size, basis.size) for turn in (1, 1j, -1, -1j)]

    points = np.concatenate(blocks)
    ends = points[:, ::order, ::order].reshape(-1, 4)
    places, corners = np.unique(ends.round(9) + 0.0, return_inverse=True)
    sets = {
        "cylinder": np.isclose(np.abs(places), 0.5),
        "inflow": np.isclose(places.real, -upstream),
        "outflow": np.isclose(places.real, downstream),
        "sides": np.isclose(np.abs(places.imag), upstream),
    }
    cells = Cells(
        np.stack([points.real, points.imag]),
        corners.reshape(-1, 4),
        np.arange(1, len(points) + 1),
        node_groups={name: np.flatnonzero(members) for name, members in sets.items()},
        needs_welding=True,
    )
    return assemble("The cylinder's mesh", cells)
