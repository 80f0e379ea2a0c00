"""Abaqus's .inp: plain, or with the trailer in which HOHQMesh keeps its curves and names."""

import logging
import re
from dataclasses import replace

import numpy as np

from dgnn.mesh.assemble import Cells, refuse_shape
from dgnn.mesh.readers.abaqus_keywords import keywords
from dgnn.mesh.readers.abaqus_model import Model, model_of
from dgnn.mesh.readers.abaqus_sets import groups_of
from dgnn.mesh.readers.hohqmesh import Curves, Words
from dgnn.mesh.readers.shapes import CORNERS, NodeTable, Unsupported, in_c_order, shape_from
from dgnn.mesh.unstructured import require_size
from dgnn.support.errors import require

log = logging.getLogger(__name__)
_NOT_APPLIED = {
    "TIE": "*TIE, which dgnn does not apply: tied surfaces stay boundaries. To join them, merge their nodes.",
    "MODELCHANGE": "*MODEL CHANGE, which dgnn does not apply: all elements stay in the mesh.",
}
_OTHER_SHAPES = {(2, 3): "triangles", (2, 6): "triangles", (3, 4): "tetrahedra", (3, 10): "tetrahedra"}
_OTHER_SHAPES |= {(3, 6): "prisms", (3, 15): "prisms", (3, 5): "pyramids", (3, 13): "pyramids"}
# Further nodes lie at the middle of these corners. A 27-node hexahedron's last seven are found by their places.
_EDGES = {2: ("01", "12", "23", "30"), 3: ("01", "12", "23", "30", "45", "56", "67", "74", "04", "15", "26", "37")}


def _node_table(model: Model) -> NodeTable:
    numbers = np.concatenate([block.numbers for block in model.part.nodes])
    points = np.concatenate([block.points for block in model.part.nodes])
    order = np.argsort(numbers)
    moved = (np.diff(numbers[order]) == 0) & np.diff(points[order], axis=0).any(axis=1)
    if moved.any():
        raise Unsupported(f"a second definition of node {numbers[order][moved.argmax()]}", "Keep only one of them.")
    return NodeTable(numbers, model.placed(points))


def _shape(points: np.ndarray, dim: int, order: int) -> np.ndarray:
    corners = np.array(CORNERS[dim])
    if points.shape[1] == len(corners):
        return shape_from(points, corners, order)
    places = np.concatenate([2 * corners, [corners[int(a)] + corners[int(b)] for a, b in map(tuple, _EDGES[dim])]])
    if points.shape[1] not in (len(places), 3**dim):
        raise Unsupported(f"{dim}D elements of {points.shape[1]} nodes", "Use CPS4, CPS8, C3D8 or C3D20.")
    x = shape_from(points[:, : len(places)], places, 2).reshape(3, len(points), -1)
    # Writers differ on the order of the nodes on faces, so each takes the place that is nearest to it.
    free = np.setdiff1d(np.arange(3**dim), np.ravel_multi_index(tuple(places.T), [3] * dim))
    guesses = x[:, :, free].copy()
    for extra in points[:, len(places) :].transpose(1, 2, 0):
        x[:, np.arange(len(points)), free[((guesses - extra[..., None]) ** 2).sum(axis=0).argmin(axis=1)]] = extra
    return x.reshape(3, len(points), *[3] * dim)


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
    require(dim > 1 and model.part.nodes, f"{origin} has no quadrilaterals or hexahedra. Save the whole mesh.")
    blocks = [block for block in model.part.elements if block.dim == dim and len(block.numbers)]
    for width in (block.nodes.shape[1] for block in blocks):
        if shape := _OTHER_SHAPES.get((dim, width)):
            raise refuse_shape(origin, sum(len(b.numbers) for b in blocks if b.nodes.shape[1] == width), shape)
    for name in sorted(used & set(_NOT_APPLIED)):
        log.warning("%s has %s", origin, _NOT_APPLIED[name])

    nodes, groups = _node_table(model), groups_of(model, dim)
    corners = np.concatenate([block.nodes[:, : 2**dim] for block in blocks])
    if trailer:
        cells = _from_trailer(origin, trailer, nodes, corners, dim)
    elif "File created by HOHQMesh" in text[:200] and not used & {"NSET", "ELSET", "SURFACE"}:
        raise ValueError("HOHQMesh's trailer, with the curves and the names, is missing")
    else:
        order = 2 if any(block.nodes.shape[1] > 2**dim for block in blocks) else 1
        require_size(len(corners), 3 * (order + 1) ** dim, origin, "Use a coarser mesh.")
        shapes = np.concatenate([_shape(nodes[block.nodes], dim, order) for block in blocks], axis=1)
        cells = Cells(shapes, in_c_order(corners, dim), np.concatenate([block.numbers for block in blocks]))
    faces = cells.face_groups | {name: rows for name, rows in groups.faces.items() if name not in cells.face_groups}
    return replace(cells, face_groups=faces, node_groups=groups.nodes, spare_groups=groups.spare)
