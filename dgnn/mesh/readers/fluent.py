"""Fluent's .msh and .cas, as text or binary. They list faces, each with the cells on its two sides."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from dgnn.mesh.assemble import Cells
from dgnn.mesh.mixed import MixedMesh, cells_from
from dgnn.mesh.mixed.from_faces import blocks_from_faces, refuse_polyhedra, rings
from dgnn.mesh.mixed.listing import ABSENT, Faces, Points, gathered, shift_between
from dgnn.mesh.notes import Declared, FileNotes
from dgnn.mesh.readers.fluent_sections import Section, sections
from dgnn.mesh.readers.numbers import in_space, record_starts, require_nodes
from dgnn.mesh.readers.shapes import Unsupported
from dgnn.mesh.unstructured import require_size
from dgnn.support.errors import require
from dgnn.support.text import decode

log = logging.getLogger(__name__)
DIMENSION, NODES, CELLS, FACES, PERIODIC_PAIRS, CELL_TREE, FACE_TREE, ZONES = 2, 10, 12, 13, 18, 58, 59, (39, 45)
_TYPES = {2: "interior", 3: "wall", 4: "pressure-inlet", 5: "pressure-outlet", 7: "symmetry", 8: "shadow"}
_TYPES |= {9: "pressure-far-field", 10: "velocity-inlet", 12: "periodic", 14: "fan", 20: "mass-flow-inlet"}
_TYPES |= {24: "interface", 36: "outflow", 37: "axis"}
_CONDITIONS = {
    r"wall": "wall",
    r"symmetry|axis": "slip",
    r"far-field": "farfield",
    r"inlet|intake": "inflow",
    r"outlet|outflow|exhaust": "outflow",
    r"periodic|shadow": "periodic",
}


class Zone(NamedTuple):
    """Of faces."""

    number: int
    name: str
    kind: str
    first: int
    """The number of its first face."""
    faces: Faces
    cells: Int[np.ndarray, "face 2"]
    """Zero stands for none."""


def is_fluent(data: bytes) -> bool:
    return bool(re.match(rb"\s*\(\s*\d+[\s(\"]", data))


def _listed(found: list[Section]) -> list[Section]:
    """Zone zero only declares a total."""
    return [section for section in found if section.numbers[0]]


def _points(found: list[Section], dim: int) -> Points:
    """Node number n is at the index n - 1."""
    zones, position = sorted((own for own in _listed(found) if own.body.strip()), key=lambda own: own.numbers[1]), 1
    parts = []
    for section in zones:
        _, first, last, _, width, *_ = *section.numbers, dim
        values = section.reals()
        if first != position or len(values) != (last - first + 1) * width or width not in (2, 3):
            raise ValueError("its nodes do not match their count")
        parts.append(in_space(values.reshape(-1, width)))
        position = last + 1
    if not parts:
        raise ValueError("it has no nodes")
    return np.concatenate(parts)


def _zone(origin: str, section: Section, dim: int, described: dict[int, list[str]]) -> Zone:
    number, first, last, kind_number, size, *_ = *section.numbers, 0
    values = section.integers()
    if size in (0, 5):  # each face begins with its count of corners
        starts = 1 + record_starts(values, lambda count: count + 3)
        sizes = values[starts - 1]
    else:
        starts = np.arange(0, len(values), size + 2)
        sizes = np.full(len(starts), size)
    if len(starts) != last - first + 1 or (len(starts) and starts[-1] + sizes[-1] + 2 != len(values)):
        raise ValueError(f"the faces of its zone {number} do not match their count")
    faces = rings(origin, values - 1, starts, sizes, dim)
    kind = _TYPES.get(kind_number % 1000, "zone")
    kind, name, *_ = described.get(number, [kind, f"{kind}-{number}"])
    return Zone(number, name, kind.lower(), first, faces, values[(starts + sizes)[:, None] + np.arange(2)])


def _periodic_pairs(found: list[Section], zones: list[Zone]) -> Iterator[tuple[Zone, Zone, Faces, Faces]]:
    by_number = {zone.number: zone for zone in zones}
    for section in found:
        ours, theirs = (by_number[number] for number in section.numbers[2:4])
        pairs = np.sort(section.integers().reshape(-1, 2), axis=1)[:, :: 1 if ours.first < theirs.first else -1]
        yield ours, theirs, ours.faces[pairs[:, 0] - ours.first], theirs.faces[pairs[:, 1] - theirs.first]


def _declared(zones: list[Zone], partners: dict[str, str]) -> dict[str, Declared]:
    return {
        zone.name: Declared(zone.kind, condition, partners.get(zone.name))
        for zone in zones
        for pattern, condition in _CONDITIONS.items()
        if re.search(pattern, zone.kind)
    }


def _in_use(cells: np.ndarray, found: list[Section]) -> np.ndarray:
    """Whether each of these numbers is a cell's, and not in a zone that is marked as dead."""
    zones, in_use = [section.numbers for section in _listed(found)], cells > 0
    for _, first, last, kind, *_ in zones if any(zone[3] for zone in zones) else ():
        if kind == 0:
            in_use &= (cells < first) | (cells > last)
    return in_use


def read(origin: str, data: bytes) -> Cells:
    found: defaultdict[int, list[Section]] = defaultdict(list)
    for section in sections(data):
        found[section.kind].append(section)
    if found[CELL_TREE] or found[FACE_TREE]:
        raise refuse_polyhedra(origin, len(found[CELL_TREE] or found[FACE_TREE]), "zone(s) were refined in place")
    require(_listed(found[FACES]), f"{origin} lists no faces, so it is no whole Fluent mesh. Save the mesh again.")
    dim = int(found[DIMENSION][0].header[0]) if found[DIMENSION] else _listed(found[NODES])[0].numbers[4]
    if dim not in (2, 3):
        raise ValueError(f"its dimension is {dim}")
    count = max((section.numbers[2] for section in found[CELLS]), default=0)
    require_size(count, 3 * 2**dim, origin, "Use a coarser mesh.")

    # Here alone a zone's number is decimal.
    headers = [section.header for kind in ZONES for section in found[kind] if len(section.header) > 2]
    described = {int(header[0]): list(map(decode, header[1:])) for header in headers}
    points, zones = _points(found[NODES], dim), [_zone(origin, own, dim, described) for own in _listed(found[FACES])]
    if sum(len(zone.faces) for zone in zones) < max(section.numbers[2] for section in found[FACES]):
        raise ValueError("it has fewer faces than it declares")
    if interfaces := [zone.name for zone in zones if zone.kind == "interface" and not zone.cells.all()]:
        remedy = "Fuse their faces, or mesh the parts with a shared topology, so that they meet face to face."
        raise Unsupported(f"non-conforming interfaces, with hanging nodes ({', '.join(interfaces)})", remedy)
    if any(zone.kind == "axis" for zone in zones):
        log.warning("%s has an axis, but dgnn solves a 2D mesh as planar, and never as axisymmetric.", origin)

    faces, cells = np.concatenate([zone.faces for zone in zones]), np.concatenate([zone.cells for zone in zones])
    require_nodes(faces[faces != ABSENT], len(points), first=1)
    bounding, side = np.nonzero(_in_use(cells, found[CELLS]))
    blocks = blocks_from_faces(origin, faces[bounding], cells[bounding, side])

    pairs = list(_periodic_pairs(found[PERIODIC_PAIRS], zones))
    shifts = np.concatenate([np.zeros((0, 3)), *(shift_between(points, *pair[2:]) for pair in pairs)])
    partners = {a.name: b.name for ours, theirs, *_ in pairs for a, b in ((ours, theirs), (theirs, ours))}
    named = [zone for zone in zones if zone.kind != "interior" or not zone.cells.all()]
    groups = gathered((zone.name, zone.faces) for zone in named)
    notes = FileNotes(_declared(named, partners))
    return cells_from(origin, MixedMesh(points, blocks, groups, shifts=shifts, notes=notes))
