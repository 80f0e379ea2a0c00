"""Abaqus's .inp: plain, or with the trailer in which HOHQMesh keeps its curves and names."""

import logging
import re
from dataclasses import replace

import numpy as np

from dgnn.mesh.assemble import Cells
from dgnn.mesh.mixed import Block, MixedMesh, cells_from
from dgnn.mesh.mixed.listing import block_of
from dgnn.mesh.readers.abaqus_keywords import keywords
from dgnn.mesh.readers.abaqus_model import Elements, Model, model_of
from dgnn.mesh.readers.abaqus_sets import groups_of
from dgnn.mesh.readers.hohqmesh import Curves, Words
from dgnn.mesh.readers.shapes import NodeTable, Unsupported
from dgnn.support.errors import require

log = logging.getLogger(__name__)
_NOT_APPLIED = {
    "TIE": "*TIE, which dgnn does not apply: tied surfaces stay boundaries. To join them, merge their nodes.",
    "MODELCHANGE": "*MODEL CHANGE, which dgnn does not apply: all elements stay in the mesh.",
}
# A quadratic element's next nodes lie at the middle of these corners.
_EDGES = {
    "triangles": "01 12 20",
    "quadrilaterals": "01 12 23 30",
    "tetrahedra": "01 12 20 03 13 23",
    "prisms": "01 12 20 34 45 53 03 14 25",
    "hexahedra": "01 12 23 30 45 56 67 74 04 15 26 37",
}


def _node_table(model: Model) -> NodeTable:
    numbers = np.concatenate([block.numbers for block in model.part.nodes])
    points = np.concatenate([block.points for block in model.part.nodes])
    order = np.argsort(numbers)
    moved = (np.diff(numbers[order]) == 0) & np.diff(points[order], axis=0).any(axis=1)
    if moved.any():
        raise Unsupported(f"a second definition of node {numbers[order][moved.argmax()]}", "Keep only one of them.")
    return NodeTable(numbers, model.placed(points))


def _block(elements: Elements, nodes: NodeTable) -> Block:
    shape = elements.shape
    order = 1 if elements.nodes.shape[1] == shape.corner_count else 2
    return block_of(
        shape, elements.numbers, nodes.indices(elements.nodes), nodes.points, order, _EDGES.get(shape.name, "")
    )


def _split_off_trailer(text: str) -> tuple[str, str]:
    """The keywords, and HOHQMesh's trailer. Its early versions did not write that as comments."""
    before, _, after = text.partition("HOHQMesh boundary information")
    end = found.start() if (found := re.search(r"\n[ \t]*\*[A-Za-z]", after)) else len(after)
    return before + after[end:], after[:end]


def _from_trailer(origin: str, trailer: str, nodes: NodeTable, corners: np.ndarray, dim: int) -> Cells:
    order, _, rest = trailer.partition("=")[2].partition("\n")
    words, curves = Words(rest.replace("**", " ")), Curves(dim, int(order))
    for element, own in enumerate(corners.tolist()):
        if words.integers(2**dim) != own:
            raise ValueError(f"its trailer does not match element {element + 1}")
        curves.read_sides(element, words)
    names = [words.take(2 * dim) for _ in corners]
    return curves.cells(origin, nodes, corners, names)


def read(origin: str, text: str) -> Cells:
    text, trailer = _split_off_trailer(text)
    listed = list(keywords(text))
    model, used = model_of(listed), {keyword.name for keyword in listed}
    dim = max((block.dim for block in model.part.elements if len(block.numbers)), default=0)
    require(dim > 1 and model.part.nodes, f"{origin} has no surface or volume elements. Save the whole mesh.")
    blocks = [block for block in model.part.elements if block.dim == dim and len(block.numbers)]
    for name in sorted(used & set(_NOT_APPLIED)):
        log.warning("%s has %s", origin, _NOT_APPLIED[name])

    nodes, groups = _node_table(model), groups_of(model, dim)
    if trailer:
        corners = np.concatenate([block.nodes[:, : 2**dim] for block in blocks])
        cells = _from_trailer(origin, trailer, nodes, corners, dim)
        faces = cells.face_groups | {name: rows for name, rows in groups.faces.items() if name not in cells.face_groups}
        return replace(cells, face_groups=faces, node_groups=groups.nodes, spare_groups=groups.spare)
    if "File created by HOHQMesh" in text[:200] and not used & {"NSET", "ELSET", "SURFACE"}:
        raise ValueError("HOHQMesh's trailer, with the curves and the names, is missing")

    named, spare = ({name: nodes.faces(rows) for name, rows in own.items()} for own in (groups.faces, groups.spare))
    sets = {name: nodes.indices(members[nodes.has(members)]) for name, members in groups.nodes.items()}
    return cells_from(origin, MixedMesh(nodes.points, [_block(own, nodes) for own in blocks], named, sets, spare))
