"""Abaqus's .inp: plain, or with the trailer in which HOHQMesh keeps its curves and names."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dgnn.mesh.assemble import Cells, refuse_shape
from dgnn.mesh.readers.hohqmesh import Curves, Words
from dgnn.mesh.readers.shapes import CORNERS, NodeTable, in_c_order, shape_from, whole_numbers
from dgnn.mesh.unstructured import require_size
from dgnn.support.errors import require

_TYPES = {
    3: re.compile(r"[ADEFQ]?C3D(\d+)"),
    2: re.compile(r"(?:CPS|CPE|CPEG|CAX|S|M3D|R3D|SFM3D|[ADF]C2D|C2D|STRI)(\d)"),
    1: re.compile(r"(?:T[23]D|R2D)(\d)"),
}
_OTHER_SHAPES = {(2, 3): "triangles", (2, 6): "triangles", (3, 4): "tetrahedra", (3, 10): "tetrahedra"}
_OTHER_SHAPES |= {(3, 6): "prisms", (3, 15): "prisms", (3, 5): "pyramids"}
# Further nodes lie at the middle of these corners. A 27-node hexahedron's last seven are found by their places.
_EDGES = {2: ("01", "12", "23", "30"), 3: ("01", "12", "23", "30", "45", "56", "67", "74", "04", "15", "26", "37")}
_FACES = {2: ("01", "12", "23", "30"), 3: ("0123", "4765", "0451", "1562", "2673", "3740")}


@dataclass
class _Contents:
    nodes: list[np.ndarray] = field(default_factory=list)
    elements: list[tuple[int, np.ndarray]] = field(default_factory=list)
    """The dimension, and rows of a number and its nodes."""
    sets: dict[str, dict[str, list[np.ndarray]]] = field(default_factory=lambda: defaultdict(lambda: defaultdict(list)))
    """By NSET or ELSET, and then by name."""
    surfaces: dict[str, list[list[str]]] = field(default_factory=dict)
    instances: list[np.ndarray] = field(default_factory=list)

    def members(self, kind: str, word: str) -> np.ndarray:
        """Of a set, or just that number. A name may start with its instance's."""
        word = word.strip('"').rpartition(".")[2]
        by_name = {name.casefold(): parts for name, parts in self.sets[kind].items()}
        return np.array([int(word)]) if word.isdigit() else np.concatenate(by_name[word.casefold()])


def _keywords(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    for block in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text))[1:]:
        line, _, body = block.partition("\n")
        keyword, *options = (part.strip() for part in line.split(","))
        pairs = (option.partition("=") for option in options)
        yield keyword.upper(), {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}, body


def _numbers(body: str) -> np.ndarray:
    return np.array(body.replace(",", " ").lower().replace("d", "e").split(), float)


def _node_rows(body: str) -> np.ndarray:
    lines = [line for line in body.split("\n") if line.strip()]
    widths = {line.strip(" \t,").count(",") for line in lines}
    values = _numbers(body).reshape(len(lines), -1) if len(widths) == 1 else None
    rows = [values] if values is not None else [_numbers(line)[None] for line in lines]
    return np.concatenate(
        [np.zeros((0, 4)), *(np.pad(row[:, :4], ((0, 0), (0, max(0, 4 - row.shape[1])))) for row in rows)]
    )


def _set_members(contents: _Contents, kind: str, options: dict[str, str], body: str, most: int) -> list[np.ndarray]:
    if "GENERATE" in options:
        spans = [[*whole_numbers(_numbers(line)).tolist(), 1][:3] for line in body.split("\n") if line.strip()]
        if any(step < 1 or (last - first) / step > most for first, last, step in spans):
            raise ValueError(f"its set {options[kind]} is larger than the mesh")
        return [np.arange(first, last + 1, step) for first, last, step in spans]
    if not re.search("[A-Za-z_]", body):
        return [whole_numbers(_numbers(body))]
    return [contents.members(kind, word) for word in body.replace(",", " ").split()]


def _parse(origin: str, text: str) -> _Contents:
    contents = _Contents()
    for keyword, options, body in _keywords(text):
        require(
            keyword not in ("INCLUDE", "NGEN", "ELGEN", "NCOPY", "ELCOPY", "NFILL") and "INPUT" not in options,
            f"{origin} takes part of its mesh from elsewhere (*{keyword}). Write it out as one flat file.",
        )
        if keyword == "NODE":
            contents.nodes.append(_node_rows(body))
            if "NSET" in options:
                contents.sets["NSET"][options["NSET"]].append(whole_numbers(contents.nodes[-1][:, 0]))
        elif keyword == "ELEMENT":
            matches = [(dim, found) for dim, kind in _TYPES.items() if (found := kind.match(options["TYPE"].upper()))]
            require(
                matches or options["TYPE"].upper().startswith(("B2", "B3", "MASS")),
                f"{origin} has elements of the type {options['TYPE']}, which dgnn does not know. "
                "Use CPS4, CPS8, C3D8 or C3D20.",
            )
            for dim, found in matches[:1]:
                contents.elements.append((dim, whole_numbers(_numbers(body)).reshape(-1, 1 + int(found[1]))))
        elif keyword in ("NSET", "ELSET"):
            contents.sets[keyword][options[keyword]] += _set_members(contents, keyword, options, body, 100 * len(text))
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            contents.surfaces[options["NAME"]] = [line.replace(",", " ").split() for line in body.strip().split("\n")]
        elif keyword == "INSTANCE":
            contents.instances.append(_numbers(body))
    require(len(contents.instances) < 2, f"{origin} has several instances. Merge them into one part.")
    return contents


def _placed(points: np.ndarray, instance: np.ndarray) -> np.ndarray:
    """An instance shifts its part, and may then turn it about an axis through two points."""
    from scipy.spatial.transform import Rotation

    points = points + np.pad(instance[:3], (0, max(0, 3 - len(instance))))
    if len(instance) < 10:
        return points
    start, axis = instance[3:6], instance[6:9] - instance[3:6]
    return start + Rotation.from_rotvec(instance[9] * axis / np.linalg.norm(axis), degrees=True).apply(points - start)


def _shape(points: np.ndarray, dim: int, order: int) -> np.ndarray:
    corners = np.array(CORNERS[dim])
    if points.shape[1] == len(corners):
        return shape_from(points, corners, order)
    places = np.concatenate([2 * corners, [corners[int(a)] + corners[int(b)] for a, b in map(tuple, _EDGES[dim])]])
    if points.shape[1] not in (len(places), 3**dim):
        raise ValueError(f"it has elements of {points.shape[1]} nodes")
    x = shape_from(points[:, : len(places)], places, 2).reshape(3, len(points), -1)
    # Writers differ on the order of the nodes on faces, so each takes the place that is nearest to it.
    free = np.setdiff1d(np.arange(3**dim), np.ravel_multi_index(tuple(places.T), [3] * dim))
    guesses = x[:, :, free].copy()
    for extra in points[:, len(places) :].transpose(1, 2, 0):
        x[:, np.arange(len(points)), free[((guesses - extra[..., None]) ** 2).sum(axis=0).argmin(axis=1)]] = extra
    return x.reshape(3, len(points), *[3] * dim)


def _face_groups(contents: _Contents, rows: np.ndarray, dim: int) -> dict[str, np.ndarray]:
    """From surfaces, and from sets of the elements that Gmsh writes on boundaries."""
    width = 2 ** (dim - 1)
    groups = {}
    for name, entries in contents.surfaces.items():
        faces = [np.zeros((0, width), int)]
        for elements, side in (entry for entry in entries if len(entry) == 2 and re.fullmatch(r"[SsEe]\d", entry[1])):
            corners = rows[np.isin(rows[:, 0], contents.members("ELSET", elements)), 1:]
            faces.append(corners[:, list(map(int, _FACES[dim][int(side[1]) - 1]))])
        groups[name] = np.concatenate(faces)
    # A quadratic line has its ends first and last.
    lower = [
        block[:, [0, 1, -1] if dim == 2 else range(5)]
        for d, block in contents.elements
        if d == dim - 1 and block.shape[1] > width
    ]
    for name, parts in contents.sets["ELSET"].items() if lower else ():
        if name not in contents.sets["NSET"] and parts:
            listed = np.concatenate(lower)
            groups.setdefault(name, listed[np.isin(listed[:, 0], np.concatenate(parts)), 1:])
    return groups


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
    contents = _parse(origin, text)
    dim = max((dim for dim, rows in contents.elements if len(rows)), default=0)
    require(dim > 1 and contents.nodes, f"{origin} has no quadrilaterals or hexahedra. Save the whole mesh.")
    blocks = [rows for its_dim, rows in contents.elements if its_dim == dim and len(rows)]
    for rows in blocks:
        if shape := _OTHER_SHAPES.get((dim, rows.shape[1] - 1)):
            raise refuse_shape(origin, sum(len(other) for other in blocks if other.shape[1] == rows.shape[1]), shape)
    listed = np.concatenate(contents.nodes)
    points = _placed(listed[:, 1:], contents.instances[0]) if contents.instances else listed[:, 1:]
    nodes = NodeTable(whole_numbers(listed[:, 0]), points)
    rows = np.concatenate([block[:, : 1 + 2**dim] for block in blocks])
    trailer = text.partition("HOHQMesh boundary information")[2]
    if trailer:
        return _from_trailer(origin, trailer, nodes, rows[:, 1:], dim)
    if "File created by HOHQMesh" in text[:200] and not contents.sets:
        raise ValueError("HOHQMesh's trailer, with the curves and the names, is missing")
    order = 2 if any(block.shape[1] > 1 + 2**dim for block in blocks) else 1
    require_size(len(rows), 3 * (order + 1) ** dim, origin, "Use a coarser mesh.")
    return Cells(
        np.concatenate([_shape(nodes[block[:, 1:]], dim, order) for block in blocks], axis=1),
        in_c_order(rows[:, 1:], dim),
        rows[:, 0],
        face_groups=_face_groups(contents, rows, dim),
        node_groups={name: np.concatenate(parts) for name, parts in contents.sets["NSET"].items() if parts},
    )
