"""HOHQMesh's .mesh: ISM, ISM-V2 and ISM-MM."""

import re

import numpy as np

from dgnn.mesh.assemble import Cells
from dgnn.mesh.readers.hohqmesh import SIDES, Curves, Words
from dgnn.mesh.readers.shapes import NodeTable, Unsupported


def _is_integer(word: str) -> bool:
    return word.lstrip("+-").isdigit()


def _without_punctuation(text: str) -> str:
    """Fortran takes commas between numbers, and never reads as far as a comment at the end of a line."""
    return re.sub(r",(?![^\s\d.+-])", " ", re.sub(r"(?m)(^|[ \t])!.*", "", text))


def is_ism(text: str) -> bool:
    """Whether the text starts with a version's name, or with plain ISM's three counts."""
    return bool(re.match(r"(?i)\s*(ISM|\d+\s+\d+\s+\d+\s*\n)", _without_punctuation(text[:2000])))


def _dimension(words: Words) -> int:
    """Only the number of corners tells it. After four of them, a quadrilateral has flags or a material."""
    first = words.peek(8)
    if not all(_is_integer(word) and int(word) > 0 for word in first):
        return 2
    is_collapsed = words.on_line() >= 8 and len(set(first)) > 5  # a prism, which is refused later as degenerate
    return 3 if len(set(first)) == 8 or is_collapsed else 2


def read(origin: str, text: str) -> Cells:
    words = Words(_without_punctuation(text))
    version = words.take(1)[0].upper() if words.peek(1)[0].upper().startswith("ISM") else "ISM"
    if version not in ("ISM", "ISM-V2", "ISM-MM"):
        raise Unsupported(f"the format {version}", "Save it as ISM, ISM-V2 or ISM-MM.")
    counts_edges = version == "ISM-V2" or (version == "ISM-MM" and words.on_line() == 4)
    node_count, *edge_count, element_count, order = words.integers(4 if counts_edges else 3)
    points = words.points(node_count)
    nodes = NodeTable(np.arange(1, node_count + 1), points)
    # HOHQMesh counts the edges of an ISM-MM file, but lists none. An edge is six numbers on a line.
    if version == "ISM-V2" or (words.on_line() == 6 and all(map(_is_integer, words.peek(6)))):
        words.take(6 * sum(edge_count))  # the corners tell the same

    dim = _dimension(words)
    curves, corners, names = Curves(dim, order), [], []
    for element in range(element_count):
        has_material = words.on_line() == 2**dim + 1
        corners.append(words.integers(2**dim))
        words.take(int(has_material))
        while not _is_integer(words.peek(1)[0]):
            words.take(1)  # a material's name may have several words, or be wrapped
        curves.read_sides(element, words)
        by_face = dict(zip(SIDES[dim], words.take(2 * dim)))
        if words.left and not _is_integer(words.peek(1)[0]):
            raise Unsupported(f"more names than sides in element {element + 1}", "Write each name without spaces.")
        names.append([by_face[face] for face in range(2 * dim)])
    if words.left or not corners:
        raise ValueError("its elements do not match their count")
    return curves.cells(origin, nodes, np.array(corners), names)
