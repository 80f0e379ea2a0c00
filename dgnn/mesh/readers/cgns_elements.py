"""The element sections of an unstructured CGNS zone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dgnn.mesh.element_shapes import HEXAHEDRON, PRISM, PYRAMID, QUADRILATERAL, SEGMENT, TETRAHEDRON, TRIANGLE, Shape
from dgnn.mesh.mixed.from_faces import blocks_from_faces, rings
from dgnn.mesh.mixed.listing import ABSENT, Block, Faces, Points, block_of, padded, polygons
from dgnn.mesh.readers.cgns_tree import Node
from dgnn.mesh.readers.numbers import Indices, record_starts, require_nodes
from dgnn.mesh.readers.shapes import Unsupported, whole_numbers

POINT, MIXED, POLYGONS, POLYHEDRA = 2, 20, 22, 23
# For each order from the first: each type's number, and its count of nodes.
_NUMBERS: dict[Shape, list[dict[int, int]]] = {
    SEGMENT: [{3: 2}, {4: 3}, {24: 4}, {40: 5}],
    TRIANGLE: [{5: 3}, {6: 6}, {25: 9, 26: 10}, {41: 12, 42: 15}],
    QUADRILATERAL: [{7: 4}, {8: 8, 9: 9}, {27: 12, 28: 16}, {43: 16, 44: 25}],
    TETRAHEDRON: [{10: 4}, {11: 10}, {29: 16, 30: 20}, {45: 22, 46: 34, 47: 35}],
    PYRAMID: [{12: 5}, {21: 13, 13: 14}, {31: 21, 32: 29, 33: 30}, {48: 29, 49: 50, 50: 55}],
    PRISM: [{14: 6}, {15: 15, 16: 18}, {34: 24, 35: 38, 36: 40}, {51: 33, 52: 66, 53: 75}],
    HEXAHEDRON: [{17: 8}, {18: 20, 19: 27}, {37: 32, 38: 56, 39: 64}, {54: 44, 55: 98, 56: 125}],
}
_TYPES = {
    number: (shape, order, count)
    for shape, orders in _NUMBERS.items()
    for order, types in enumerate(orders, 1)
    for number, count in types.items()
}
_EDGES = {
    TRIANGLE: "01 12 20",
    QUADRILATERAL: "01 12 23 30",
    TETRAHEDRON: "01 12 20 03 13 23",
    PRISM: "01 12 20 03 14 25 34 45 53",
    HEXAHEDRON: "01 12 23 30 04 15 26 37 45 56 67 74",
}


class FaceSection(NamedTuple):
    name: str
    numbers: Indices
    faces: Faces


def _node_count(kind: int) -> int:
    if kind != POINT and kind not in _TYPES:
        raise Unsupported(f"elements of CGNS's type {kind}", "Save it with standard elements of order 4 at most.")
    return 1 if kind == POINT else _TYPES[kind][2]


def _records(section: Node) -> tuple[Indices, Indices, Indices, Indices]:
    """Each element's number and type, all their nodes, and where each element's begin and end among those."""
    kind, values = int(section.data.flat[0]), whole_numbers(section["ElementConnectivity"].data).ravel()
    if kind == MIXED:
        starts = record_starts(values, lambda own: 1 + _node_count(own))
        kinds, spans = values[starts], np.stack([starts + 1, np.append(starts[1:], len(values))[: len(starts)]])
    elif kind in (POLYGONS, POLYHEDRA) and "ElementStartOffset" in section.children:
        offsets = whole_numbers(section["ElementStartOffset"].data).ravel()
        kinds, spans = np.full(len(offsets) - 1, kind), np.stack([offsets[:-1], offsets[1:]])
    elif kind in (POLYGONS, POLYHEDRA):  # before version 4, each begins with its count
        starts = record_starts(values, lambda count: 1 + count)
        kinds, spans = np.full(len(starts), kind), np.stack([starts + 1, starts + 1 + values[starts]])
    else:
        starts = np.arange(0, len(values), _node_count(kind))
        kinds, spans = np.full(len(starts), kind), np.stack([starts, starts + _node_count(kind)])
    first, last = whole_numbers(section["ElementRange"].data).ravel().tolist()
    if len(kinds) != last - first + 1 or (spans > len(values)).any() or (spans[0] > spans[1]).any():
        raise ValueError(f"the elements of its section {section.name} do not match their count")
    return first + np.arange(len(kinds)), kinds, values, spans


def faces_numbered(sections: list[FaceSection], numbers: Indices) -> Faces:
    """Those that have any of these `numbers`."""
    return np.concatenate([section.faces[np.isin(section.numbers, numbers)] for section in sections])


def _from_faces(origin: str, sections: list[FaceSection], listed: list[tuple[Indices, Indices]]) -> Iterator[Block]:
    """`listed` are the numbers of faces, and of the cell that each bounds."""
    bounding, cells = map(np.concatenate, zip(*listed))
    numbers, faces = (np.concatenate(parts) for parts in list(zip(*sections))[1:])
    order = np.argsort(numbers)
    places = order[np.searchsorted(numbers, bounding, sorter=order).clip(max=len(order) - 1)]
    if (numbers[places] != bounding).any():
        raise ValueError("a cell has a face that is not listed")
    yield from blocks_from_faces(origin, faces[places], cells)


def elements_of(origin: str, zone: Node, dim: int, points: Points) -> tuple[list[Block], list[FaceSection]]:
    """The zone's cells, and the faces that it lists."""
    blocks, by_cell, by_face = [], [], []
    sections = [FaceSection("", np.zeros(0, int), np.zeros((0, 2 ** (dim - 1)), int))]
    for section in sorted(zone.labelled("Elements_t"), key=lambda own: own["ElementRange"].data.flat[0]):
        numbers, kinds, values, (starts, ends) = _records(section)
        for kind in np.setdiff1d(kinds, [POINT]).tolist():
            if kind == POLYHEDRA:
                by_cell.append((np.abs(values[_ranges(starts, ends)]), numbers.repeat(ends - starts)))
            elif kind == POLYGONS:
                # In 2D these are the cells themselves, unless they are edges.
                are_cells = dim == 2 and (ends - starts > 2).any()
                faces = rings(origin, values - 1, starts, ends - starts, 3 if are_cells else dim)
                require_nodes(faces[faces != ABSENT], len(points), first=1)
                blocks += polygons(numbers, faces) if are_cells else []
                sections += [] if are_cells else [FaceSection(section.name, numbers, faces)]
            else:
                (shape, order, count), own = _TYPES[kind], kinds == kind
                nodes = values[starts[own, None] + np.arange(count)] - 1
                require_nodes(nodes, len(points), first=1)
                if shape.dim == dim:
                    blocks.append(block_of(shape, numbers[own], nodes, points, order, _EDGES.get(shape, "")))
                elif shape.dim == dim - 1:
                    sections.append(
                        FaceSection(section.name, numbers[own], padded(nodes[:, : shape.corner_count], dim))
                    )
        if "ParentElements" in section.children:
            parents = whole_numbers(section["ParentElements"].data).reshape(2, len(numbers))
            by_face += [(numbers[side > 0], side[side > 0]) for side in parents]
    if by_cell or (by_face and not blocks):
        blocks += _from_faces(origin, sections, by_cell or by_face)
    return blocks, sections


def _ranges(starts: Indices, ends: Indices) -> Indices:
    """Every index from each start up to its end."""
    sizes = ends - starts
    return np.arange(sizes.sum()) + (starts - np.cumsum(sizes) + sizes).repeat(sizes)
