"""Gmsh's .msh, versions 2.2 and 4.1, as text or binary."""

import re
import struct
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dgnn.mesh.assemble import Cells
from dgnn.mesh.element_shapes import SHAPES
from dgnn.mesh.mixed import MixedMesh, cells_from
from dgnn.mesh.mixed.listing import Faces, gathered, padded
from dgnn.mesh.readers.gmsh_elements import TYPES, ElementType, elements_of
from dgnn.mesh.readers.gmsh_stream import Numbers, sections
from dgnn.mesh.readers.shapes import NodeTable, Unsupported
from dgnn.support.errors import require
from dgnn.support.text import decode

Reader = Callable[[bytes], Numbers]
Link = np.ndarray
"""(pair, 2): nodes, and the nodes that they repeat."""


class Block(NamedTuple):
    """Elements of one type. An element that is in several groups appears once for each."""

    kind: ElementType
    numbers: np.ndarray
    nodes: np.ndarray
    groups: np.ndarray
    entities: np.ndarray


def is_binary(data: bytes) -> bool:
    return bool(re.search(rb"\$MeshFormat\s+\S+\s+1\s", data[:20_000]))


def _type(number: float) -> ElementType:
    if number not in TYPES:
        raise Unsupported(f"elements of Gmsh's type {number:g}", "Mesh it with Lagrange elements of order 10 at most.")
    return TYPES[int(number)]


def _without_parameters(rows: bytes, byte_order: str | None) -> bytes:
    """A parametric node ends in its entity's dimension and number, and its place on that curve or surface."""
    if byte_order is None:
        return b"\n".join(b" ".join(line.split()[:4]) for line in rows.splitlines())
    plain, start, size = [], 0, struct.calcsize("=i3d")
    while start + size + 8 <= len(rows):
        (dim,) = struct.unpack_from(f"{byte_order}i", rows, start + size)
        plain.append(rows[start : start + size])
        start += size + 8 + (8 * dim if dim in (1, 2) else 0)
    return b"".join(plain)


def _nodes_2(bodies: dict[str, bytes], reader: Reader, byte_order: str | None) -> NodeTable:
    count, _, rows = (bodies.get("Nodes") or bodies["ParametricNodes"]).lstrip().partition(b"\n")
    stream = reader(rows if "Nodes" in bodies else _without_parameters(rows, byte_order))
    numbers, points = stream.records(int(count), ("int", 1), ("real", 3))
    stream.finish()
    return NodeTable(numbers[:, 0], points)


def _run_length(stream: Numbers, width: int, most: int) -> int:
    """How many rows of a text file, from here, have the first one's type and number of tags."""
    window = 16
    while True:
        ahead = stream.peek(min(window, most) * width)
        rows = ahead[: len(ahead) // width * width].reshape(-1, width)
        other = np.flatnonzero((rows[:, 1:3] != ahead[1:3]).any(axis=1))
        if len(other) or len(rows) < window:
            return int(other[0]) if len(other) else max(len(rows), 1)
        window *= 8


def _elements_2(body: bytes, reader: Reader) -> Iterator[Block]:
    # In version 2, a section's count is text even in a binary file.
    total, _, rows = body.lstrip().partition(b"\n")
    left, stream = int(total), reader(rows)
    while left > 0:
        if stream.text is None:
            number, count, tags = stream.take("int", 3).tolist()
            kind, skipped = _type(number), 0
        else:
            _, number, tags = stream.peek(3).tolist()
            kind, tags, skipped = _type(number), int(tags), 2
            count = _run_length(stream, 3 + max(tags, 0) + kind.nodes, left)
        if count < 1:
            raise ValueError("a block of elements is empty")
        numbers, _, marks, nodes = stream.records(
            count, ("int", 1), ("int", skipped), ("int", tags), ("int", kind.nodes)
        )
        groups, entities = (marks[:, index] if index < tags else np.zeros(count, int) for index in (0, 1))
        yield Block(kind, numbers[:, 0], nodes, groups, entities)
        left -= count
    stream.finish()


def _links_2(body: bytes) -> Iterator[Link]:
    stream = Numbers(re.sub(rb"Affine[^\n]*", b"", body))
    for _ in range(stream.one("size")):
        stream.take("int", 3)
        yield stream.records(stream.one("size"), ("size", 2))[0]


def _groups_4(stream: Numbers) -> dict[tuple[int, int], np.ndarray]:
    """By the dimension and number of each entity."""
    groups = {}
    for dim, count in enumerate(stream.take("size", 4)):
        for _ in range(count):
            entity = stream.one("int")
            stream.take("real", 6 if dim else 3)
            groups[dim, entity] = stream.take("int", stream.one("size"))
            stream.take("int", stream.one("size") if dim else 0)
    return groups


def _nodes_4(stream: Numbers) -> NodeTable:
    numbers, points = [np.zeros(0, int)], [np.zeros((0, 3))]
    for _ in range(stream.take("size", 4)[0]):
        (dim, _, parametric), count = stream.take("int", 3), stream.one("size")
        numbers.append(stream.take("size", count))
        points.append(stream.records(count, ("real", 3), ("real", dim if parametric else 0))[0])
    stream.finish()
    return NodeTable(np.concatenate(numbers), np.concatenate(points))


def _elements_4(stream: Numbers, groups: dict[tuple[int, int], np.ndarray]) -> Iterator[Block]:
    for _ in range(stream.take("size", 4)[0]):
        (dim, entity, number), count = stream.take("int", 3).tolist(), stream.one("size")
        numbers, nodes = stream.records(count, ("size", 1), ("size", _type(number).nodes))
        for group in set(groups.get((dim, entity), np.zeros(0, int)).tolist()) or [0]:
            yield Block(_type(number), numbers[:, 0], nodes, np.full(count, group), np.full(count, entity))
    stream.finish()


def _links_4(stream: Numbers) -> Iterator[Link]:
    for _ in range(stream.one("size")):
        stream.take("int", 3)
        stream.take("real", stream.one("size"))
        yield stream.records(stream.one("size"), ("size", 2))[0]


def _shifts(nodes: NodeTable, links: list[Link]) -> np.ndarray:
    """Of the links that are translations. One of a single node could as well be a rotation."""
    links = [link[nodes.has(link).all(axis=1)] for link in links]  # Gmsh links nodes that it does not save, too
    jumps = [nodes[link[:, 0]] - nodes[link[:, 1]] for link in links if len(link) > 1]
    return np.reshape(
        [jump.mean(axis=0) for jump in jumps if np.ptp(jump, axis=0).max() < 1e-6 * np.abs(jump).max()], (-1, 3)
    )


def _boundaries(blocks: list[Block], dim: int, names: dict[tuple[int, int], str]) -> list[dict[str, Faces]]:
    """The faces' corners by group, and by entity."""
    by_group, by_entity = [], []
    for block in (block for block in blocks if block.kind.dim == dim - 1):
        corners, groups = padded(block.nodes[:, : SHAPES[block.kind.shape].corner_count], dim), np.abs(block.groups)
        for group in np.unique(groups[groups > 0]).tolist():
            by_group.append((names.get((dim - 1, group)) or f"tag_{group}", corners[groups == group]))
        for entity in np.unique(block.entities[(groups == 0) & (block.entities > 0)]).tolist():
            by_entity.append((f"{'curve' if dim == 2 else 'surface'}_{entity}", corners[block.entities == entity]))
    return [gathered(by_group), gathered(by_entity)]


def _runs_joined(blocks: list[Block]) -> list[Block]:
    """Neighbours of one type, of which a mesh with many entities has thousands."""
    runs = [(kind, list(run)) for kind, run in groupby(blocks, key=lambda block: block.kind)]
    return [Block(kind, *(np.concatenate(parts) for parts in list(zip(*run))[1:])) for kind, run in runs]


def _cells(
    origin: str, nodes: NodeTable, blocks: list[Block], names: dict[tuple[int, int], str], links: list[Link]
) -> Cells:
    blocks = _runs_joined([block for block in blocks if len(block.numbers)])
    dim = max((block.kind.dim for block in blocks), default=0)
    require(
        dim > 1,
        f"{origin} has no surface or volume elements. Once a mesh has any group, Gmsh saves only grouped elements: "
        "add a Physical Surface or Volume, and mesh it with -2 or -3.",
    )
    cells = [elements_of(b.kind, b.numbers, nodes.indices(b.nodes), nodes.points) for b in blocks if b.kind.dim == dim]
    by_group, by_entity = (
        {name: nodes.faces(faces) for name, faces in groups.items()} for groups in _boundaries(blocks, dim, names)
    )
    mesh = MixedMesh(nodes.points, cells, by_group, spare_groups=by_entity, shifts=_shifts(nodes, links))
    return cells_from(origin, mesh)


def _bodies(data: bytes) -> dict[str, bytes]:
    """By the sections' names. Views that are appended to a file may each bring the same mesh again."""
    bodies: dict[str, bytes] = {}
    for name, body in sections(data):
        if name in ("Entities", "Nodes", "ParametricNodes", "Elements") and bodies.get(name, body) != body:
            raise Unsupported(f"several sections ${name}", "Open it in Gmsh, and save it again as one mesh.")
        bodies[name] = bodies.get(name, b"") + body if name == "PhysicalNames" else body
    return bodies


def read(origin: str, data: bytes) -> Cells:
    bodies = _bodies(data)
    version, binary, size = bodies["MeshFormat"].split()[:3]
    require(
        version[:1] == b"2" or version == b"4.1",
        f"{origin} is in Gmsh's format {decode(version)}. Save it as 4.1 or 2.2: gmsh FILE -save -format msh41",
    )
    require("PartitionedEntities" not in bodies, f"{origin} is partitioned. Save it whole; dgnn splits a mesh itself.")
    if size not in (b"4", b"8"):
        raise ValueError("its header gives no size of 4 or 8 bytes")
    require(
        "Elements" in bodies and ("Nodes" in bodies or "ParametricNodes" in bodies),
        f"{origin} lacks the section $Nodes or $Elements, so it holds no mesh. Mesh the geometry, and save it whole.",
    )
    byte_order = None if binary == b"0" else "<" if b"\1\0\0\0" in bodies["MeshFormat"] else ">"
    reader = partial(Numbers, byte_order=byte_order, size_bytes=int(size))
    listed = re.findall(r'(?m)^[ \t]*(\d+)[ \t]+-?(\d+)[ \t]+"?(.*?)"?\s*$', decode(bodies.get("PhysicalNames", b"")))
    names = {(int(dim), int(group)): name.strip() for dim, group, name in listed}
    if version == b"4.1":
        groups = _groups_4(reader(bodies["Entities"])) if "Entities" in bodies else {}
        nodes, blocks = _nodes_4(reader(bodies["Nodes"])), _elements_4(reader(bodies["Elements"]), groups)
        links = _links_4(reader(bodies["Periodic"])) if "Periodic" in bodies else iter(())
    else:
        nodes = _nodes_2(bodies, reader, byte_order)
        blocks, links = _elements_2(bodies["Elements"], reader), _links_2(bodies.get("Periodic", b"0"))
    return _cells(origin, nodes, list(blocks), names, list(links))
