"""HOHQMesh's .mesh: ISM, ISM-V2 and ISM-MM."""

import numpy as np

from dgnn.mesh.assemble import Cells
from dgnn.mesh.readers.hohqmesh import SIDES, Curves, Words
from dgnn.mesh.readers.shapes import NodeTable


def _is_integer(word: str) -> bool:
    return word.lstrip("+-").isdigit()


def read(origin: str, text: str) -> Cells:
    words = Words(text)
    version = words.take(1)[0] if words.peek(1)[0].startswith("ISM") else "ISM"
    # A file with edges has one more count before its first coordinate.
    has_edges = version == "ISM-V2" or (version == "ISM-MM" and all(map(_is_integer, words.peek(4))))
    node_count, *edge_count, element_count, order = words.integers(4 if has_edges else 3)
    points = words.points(node_count)
    nodes = NodeTable(np.arange(1, node_count + 1), points)
    words.take(6 * sum(edge_count))  # the corners tell the same

    # Only the number of corners tells the dimension. After four of them, a quadrilateral has flags or a material.
    dim = (
        3 if all(_is_integer(word) and int(word) > 0 for word in words.peek(8)) and len(set(words.peek(8))) == 8 else 2
    )
    curves, corners, names = Curves(dim, order), [], []
    for element in range(element_count):
        corners.append(words.integers(2**dim))
        if not _is_integer(words.peek(1)[0]):
            words.take(1)  # its material
        curves.read_sides(element, words)
        by_face = dict(zip(SIDES[dim], words.take(2 * dim)))
        names.append([by_face[face] for face in range(2 * dim)])
    if words.left or not corners:
        raise ValueError("its elements do not match their count")
    return curves.cells(origin, nodes, np.array(corners), names)
