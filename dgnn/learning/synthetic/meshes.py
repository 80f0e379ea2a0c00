"""Random meshes of 144 elements of about unit size. One count lets one compiled program train on all of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Int

from dgnn.basis import Basis
from dgnn.mesh import UnstructuredMesh
from dgnn.mesh.faces import OPEN, connect
from dgnn.mesh.periodic import joined_by

ELEMENTS = 144
KINDS = ("wall", "slip", "far")
SHAPE = Basis(3)
Points = Complex[np.ndarray, "*point"]
"""x + iy"""
Quads = Int[np.ndarray, "element 4"]
"""Corners in C order."""
Periods = tuple[complex, complex]
End = str | tuple[str, str] | None
Ends = tuple[End, End]
AROUND = [0, 2, 3, 1]


@dataclass(frozen=True)
class Domain:
    mesh: UnstructuredMesh
    """Its groups are the kinds of boundary, some of them empty."""
    periods: Periods
    """The sides of the parallelogram that it fills, before it is bent."""
    ends: Ends
    """The kind of boundary at both ends of each axis, or one for each end, or None where it is periodic."""
    family: str
    """box, periodic, walls or body"""


def grid(columns: int, rows: int) -> tuple[Points, Quads]:
    number = np.arange((columns + 1) * (rows + 1)).reshape(columns + 1, -1)
    quads = np.stack([number[:-1, :-1], number[:-1, 1:], number[1:, :-1], number[1:, 1:]], axis=-1).reshape(-1, 4)
    return (np.arange(columns + 1)[:, None] + 1j * np.arange(rows + 1)).ravel(), quads


def _with_turned_edges(points: Points, quads: Quads, random: np.random.Generator) -> tuple[Points, Quads]:
    """Turning the edge between two quadrilaterals makes two vertices of three edges, and two of five."""
    rings, used = quads[:, AROUND].tolist(), np.zeros(len(points), bool)
    inside = np.bincount(quads.ravel(), minlength=len(points)) == 4
    for first in random.permutation(len(rings))[: random.integers(4, 60)]:
        a, b, c, d = np.roll(rings[first], random.integers(4))
        if not inside[[a, b, c, d]].all() or used[[a, b, c, d]].any():
            continue
        second = next(i for i, ring in enumerate(rings) if i != first and a in ring and b in ring)
        _, _, e, f = np.roll(rings[second], -rings[second].index(b))
        if not used[[e, f]].any():
            rings[first], rings[second], used[[a, b, c, d, e, f]] = [d, a, e, f], [f, b, c, d], True
    ring = np.array(rings)
    for _ in range(20):
        centres, sums = points[ring].mean(axis=1), np.zeros_like(points)
        np.add.at(sums, ring, centres[:, None])
        points = np.where(inside, sums / np.maximum(1, np.bincount(ring.ravel(), minlength=len(points))), points)
    return points, ring[:, np.argsort(AROUND)]


def bilinear(corners: Points) -> Points:
    ends = np.stack([1 - SHAPE.nodes, 1 + SHAPE.nodes]) / 2
    return np.einsum("eab,ai,bj->eij", corners.reshape(-1, 2, 2), ends, ends)


def outline(random: np.random.Generator, edges: int = 8) -> Complex[np.ndarray, "edge node"]:
    """Of a body about the origin: a lumpy oval, some of whose vertices may be drawn out to corners."""
    along = (1 + SHAPE.nodes) / 2
    angles = (np.arange(edges)[:, None] + along) * np.pi / (edges // 2)
    lumps = sum(
        random.uniform(0, size) * np.cos(k * angles + random.uniform(0, 7)) for k, size in ((2, 0.2), (3, 0.07))
    )
    oval = random.uniform(0.55, 0.85) * (1 + lumps) * np.exp(1j * angles)
    if random.random() < 0.5:
        is_corner = random.random(edges) < 0.35 * (8 / edges) ** 1.5
        vertices = np.where(is_corner, random.uniform(0.85, 1.1) / np.abs(oval[:, 0]), 0.8) * oval[:, 0]
        straight = vertices[:, None] * (1 - along) + np.roll(vertices, -1)[:, None] * along
        return np.where((is_corner | np.roll(is_corner, -1))[:, None], straight, 0.8 * oval)
    return oval


def _round_a_body(points: Points, quads: Quads, random: np.random.Generator) -> tuple[Points, Quads]:
    """Four elements make way for a ring of eight about a body."""
    centre = 4 + 5j
    offsets = points[quads].mean(axis=1) - centre
    kept = quads[np.maximum(np.abs(offsets.real), np.abs(offsets.imag)) > 1]
    around = centre + np.array([1, 1 + 1j, 1j, -1 + 1j, -1, -1 - 1j, -1j, 1 - 1j])
    outer, inner = np.abs(points[:, None] - around).argmin(axis=0), len(points) + np.arange(8)
    # The hole is widened and rounded, and the grid gives way.
    offsets = points - centre
    square = np.maximum(np.abs(offsets.real), np.abs(offsets.imag)).clip(1)
    rounded = offsets / np.abs(offsets).clip(1e-9) * square
    points = points + np.clip((4 - square) / 3, 0, 1) * (0.7 * (rounded - offsets) + 0.4 * rounded / square)

    body = centre + outline(random)
    ring = np.stack([inner, np.roll(inner, -1), outer, np.roll(outer, -1)], axis=1)
    nodes = bilinear(np.r_[points, body[:, 0]][ring])
    nodes += (body - nodes[:, 0])[:, None] * (1 - SHAPE.nodes[:, None]) / 2
    return np.concatenate([bilinear(points[kept]), nodes]), np.concatenate([kept, ring])


def bend(sides: tuple[int, int], ends: Ends, random: np.random.Generator) -> Callable[[Points], Points]:
    """Grades the mesh, mostly towards its walls, and curves it. Opposite sides keep one shape."""
    grading = [random.uniform(0, 0.7) * (end == "wall" or random.random() < 0.3) for end in ends]
    waviness = random.uniform(0, 0.8, 2) * (random.random() < 0.6)
    phases, waves = random.uniform(0, 7, 2), 2 * np.pi / np.array(sides)

    def bent(points: Points) -> Points:
        x, y = (at - size * np.sin(k * at) / k for at, size, k in zip((points.real, points.imag), grading, waves))
        return (
            x
            + waviness[0] * np.sin(waves[1] * y + phases[0])
            + 1j * (y + waviness[1] * np.sin(waves[0] * x + phases[1]))
        )

    return bent


def labelled_mesh(
    nodes: Points,
    quads: Quads,
    plain: Points,
    sides: tuple[float, float],
    periods: Periods,
    ends: Ends,
    groups: tuple[str, ...],
) -> UnstructuredMesh:
    """`plain` are the nodes before they were bent, which show the side that each face lies on."""
    mesh = UnstructuredMesh(np.stack([nodes.real, nodes.imag]), connect(quads, 2), np.arange(len(quads)))
    slots = np.flatnonzero(mesh.faces.beyond == OPEN)
    middles = plain.ravel()[mesh.faces.nodes_of(slots, SHAPE.size)].mean(axis=1)
    kinds = np.full(len(slots), "wall", object)
    for at, side, period, end in zip((middles.real, middles.imag), sides, periods, ends):
        lower, upper = np.isclose(at, 0), np.isclose(at, side)
        kinds[lower], kinds[upper] = end if isinstance(end, tuple) else (end, end)
        if end is None:
            mesh = joined_by(mesh, slots[lower], slots[upper], np.array([period.real, period.imag]))
    return replace(mesh, faces=replace(mesh.faces, groups={kind: slots[kinds == kind] for kind in groups}))


def random_domain(random: np.random.Generator, groups: tuple[str, ...] = KINDS) -> Domain:
    family = random.choice(["box", "periodic", "walls", "body"], p=[0.25, 0.25, 0.3, 0.2])
    sides = (14, 10) if family == "body" else (12, 12)
    ends: Ends = (None, None)
    points, quads = grid(*sides)
    inside = np.bincount(quads.ravel()) == 4
    if family == "body":
        nodes, quads = _round_a_body(points, quads, random)
        ends = ("far", ("far", "slip", None)[random.integers(3)])
    else:
        if family != "box" and random.random() < 0.35:
            points, quads = _with_turned_edges(points, quads, random)
        # Even a box is shaken a little, so that all meshes share the kernel of curved elements.
        roughness = random.uniform(0, 0.22) if family != "box" and random.random() < 0.4 else 1e-7
        nodes = bilinear((points + inside * roughness * (random.uniform(-1, 1, (len(points), 2)) @ [1, 1j]))[quads])
    if family == "walls":
        ends = ((None, None, "wall", "slip")[random.integers(4)], "wall" if random.random() < 0.8 else "slip")

    bent, stretch = nodes, 1j
    if family != "box":
        bent = bend(sides, ends, random)(nodes) if family != "body" else nodes
        stretch = 1j * np.exp(random.uniform(-0.7, 0.7) * (random.random() < 0.5))
        stretch += abs(stretch) * random.uniform(-0.5, 0.5) * (random.random() < 0.3)
    periods = (sides[0], sides[1] * stretch)
    mesh = labelled_mesh(bent.real + stretch * bent.imag, quads, nodes, sides, periods, ends, groups)
    return Domain(mesh, periods, ends, str(family))
