"""SU2's own .su2 format."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dgnn.mesh.assemble import Cells
from dgnn.mesh.element_shapes import HEXAHEDRON, PRISM, PYRAMID, QUADRILATERAL, SEGMENT, TETRAHEDRON, TRIANGLE
from dgnn.mesh.mixed import Block, MixedMesh, cells_from
from dgnn.mesh.mixed.listing import Faces, Points, gathered, padded
from dgnn.mesh.readers.numbers import in_space, require_nodes, rows_of
from dgnn.mesh.readers.shapes import Unsupported, whole_numbers
from dgnn.mesh.unstructured import require_size

_SHAPES = {3: SEGMENT, 5: TRIANGLE, 9: QUADRILATERAL, 10: TETRAHEDRON, 12: HEXAHEDRON, 13: PRISM, 14: PYRAMID}
"""By VTK's numbers."""
_KEYWORD = re.compile(r"\n[ \t]*([A-Za-z_]\w*)[ \t]*=(.*)")
_OTHER_TEXT = re.compile(r"\n[ \t]*(?!(?i:nan|inf))[^\s\d+.-].*")
"""SU2 passes over any text between its sections."""


class Section(NamedTuple):
    keyword: str
    value: str
    body: str

    @property
    def number(self) -> int:
        """A second number, if there is one, counts the points that are no copies."""
        if not (found := re.match(r"\s*(\d+)(\s|%|$)", self.value)):
            raise ValueError(f"{self.keyword}= is followed by no count")
        return int(found[1])

    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `rows_of`. Fortran writes a D for the exponent."""
        text = re.sub(r"%.*", "", _OTHER_TEXT.sub("", self.body)).replace("D", "e").replace("d", "e")
        values, starts, sizes = rows_of(text.encode())
        if len(starts) != self.number:
            raise ValueError(f"{self.keyword}= says {self.number:,}, and {len(starts):,} lines follow")
        return values, starts, sizes


def is_su2(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*(NDIME|NZONE)[ \t]*=", text[:20_000]))


def _sections(text: str) -> list[Section]:
    parts = _KEYWORD.split("\n" + text)
    return [Section(key.upper(), value, body) for key, value, body in zip(parts[1::3], parts[2::3], parts[3::3])]


def _only(sections: list[Section], keyword: str) -> Section:
    found = [section for section in sections if section.keyword == keyword]
    if len(found) > 1:
        raise Unsupported("several zones", "Save each zone as a mesh of its own.")
    if not found:
        raise ValueError(f"it lacks {keyword}=")
    return found[0]


def _points(section: Section, dim: int) -> Points:
    """A line may end in the point's index, which SU2 does not read either."""
    values, starts, sizes = section.rows()
    if (sizes < dim).any() or (sizes != sizes[:1]).any():
        raise ValueError(f"its points do not each have {dim} coordinates")
    return in_space(values[starts[:, None] + np.arange(dim)])


def _blocks(section: Section, dim: int, points: Points) -> Iterator[Block]:
    values, starts, sizes = section.rows()
    values = whole_numbers(values)
    for kind in np.unique(values[starts]).tolist():
        if kind not in _SHAPES:
            raise Unsupported(f"elements of the type {kind}", "Save it with linear elements, and use mesh.curve.")
        shape, numbers = _SHAPES[kind], np.flatnonzero(values[starts] == kind)
        if shape.dim != dim:
            raise ValueError(f"it lists {shape.name} under {section.keyword}=, which do not suit its NDIME=")
        if not np.isin(sizes[numbers] - shape.corner_count, (1, 2)).all():
            raise ValueError(f"its {shape.name} do not each have {shape.corner_count} nodes")
        nodes = values[starts[numbers, None] + 1 + np.arange(shape.corner_count)]
        require_nodes(nodes, len(points))
        yield Block(shape, numbers, nodes)


def _markers(sections: list[Section], dim: int, points: Points) -> Iterator[tuple[str, Faces]]:
    tags = [section.value.strip() for section in sections if section.keyword == "MARKER_TAG"]
    lists = [section for section in sections if section.keyword == "MARKER_ELEMS"]
    if "SEND_RECEIVE" in tags:
        raise Unsupported("the halo of a partition or of an old periodic mesh", "Use the mesh that it was made from.")
    if not len(tags) == len(lists) == _only(sections, "NMARK").number or not all(tags):
        raise ValueError("its markers do not match NMARK=")
    for tag, section in zip(tags, lists):
        for block in _blocks(section, dim - 1, points):
            yield tag, padded(block.nodes, dim)


def read(origin: str, text: str) -> Cells:
    sections = _sections(text)
    dim, elements = _only(sections, "NDIME").number, _only(sections, "NELEM")
    if dim not in (2, 3):
        raise ValueError(f"NDIME= is {dim}")
    require_size(elements.number, 3 * 2**dim, origin, "Use a coarser mesh.")
    points = _points(_only(sections, "NPOIN"), dim)
    blocks = list(_blocks(elements, dim, points))
    return cells_from(origin, MixedMesh(points, blocks, gathered(_markers(sections, dim, points))))
