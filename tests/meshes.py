"""Meshes that the tests make, and writers for the formats that dgnn reads."""

import itertools

import numpy as np

from dgnn import Basis, Mesh
from dgnn.basis import along_nodes
from dgnn.mesh.assemble import Cells, assemble
from dgnn.mesh.faces import face_corners, turned_nodes
from dgnn.mesh.readers.gmsh_elements import node_places
from dgnn.mesh.readers.shapes import CORNERS, in_c_order


def box_cells(elements, order=1, bend=None, seed=0, bounds=None):
    """A box's elements, shuffled and turned in every way. Also gives the box's element and the symmetry of each."""
    dim, random = len(elements), np.random.default_rng(seed)
    box = Mesh(elements, bounds or [[0, 0.5 * count] for count in elements])
    origin = random.permutation(box.size)
    symmetry = random.permutation(np.arange(box.size) % len(turned_nodes(2, dim)))
    lattice = np.rint((box.points(np.array([-1.0, 1.0])).T - np.min(box.bounds, axis=1)) / box.spacing).T.astype(int)
    corners = 1 + np.ravel_multi_index(tuple(lattice), np.add(elements, 1)).reshape(box.size, -1)
    groups = {name: face_corners(corners, dim)[slots] for name, slots in box.face_table().groups.items()}
    x = box.points(Basis(order).nodes).reshape(dim, box.size, -1)
    x = x[:, origin[:, None], turned_nodes(order + 1, dim)[symmetry]].reshape(dim, box.size, *[order + 1] * dim)
    corners = corners[origin[:, None], turned_nodes(2, dim)[symmetry]]
    return box, Cells(bend(x) if bend else x, corners, np.arange(box.size) + 1, groups)


def jumbled(elements, **options):
    box, cells = box_cells(elements, **options)
    return box, assemble("The mesh", cells)


def wavy(x):
    """Curves every face."""
    return x + 0.04 * np.sin(2.5 * np.roll(x, 1, axis=0) + x.sum(axis=0))


def node_map(source, target):
    """For each node of `target`, the flat index of the same node of the same element in `source`."""
    from scipy.spatial import KDTree

    def nudged(x):
        flat = x.reshape(*x.shape[:2], -1)
        return (0.9 * flat + 0.1 * flat.mean(axis=-1, keepdims=True)).reshape(len(x), -1).T

    return KDTree(nudged(source)).query(nudged(target))[1].reshape(target.shape[1:])


def _listed(cells, places):
    """Node coordinates in 3D, and each element's node numbers at `places` of an even lattice. Numbers have gaps."""
    dim, order = len(cells.nodes), int(places.max())
    x = along_nodes(Basis(cells.nodes.shape[-1] - 1).interpolation(np.linspace(-1, 1, order + 1)), cells.nodes, dim)
    points = np.pad(np.moveaxis(x[(..., *places.T)], 0, -1), ((0, 0), (0, 0), (0, 3 - dim)))
    _, first, index = np.unique(points.reshape(-1, 3).round(9) + 0.0, axis=0, return_index=True, return_inverse=True)
    numbers = 3 * index.reshape(points.shape[:2]) + 2
    corner_numbers = dict(zip(cells.corners.ravel(), in_c_order(numbers, dim).ravel()))
    ring = [0, 1] if dim == 2 else [0, 1, 3, 2]
    groups = {name: np.vectorize(corner_numbers.get)(faces)[:, ring] for name, faces in cells.face_groups.items()}
    return 3 * np.arange(len(first)) + 2, points.reshape(-1, 3)[first], numbers, groups


def gmsh_bytes(cells, version, binary=False):
    dim, order = len(cells.nodes), cells.nodes.shape[-1] - 1
    ids, points, elements, groups = _listed(cells, node_places(dim, order))
    kind = {2: (3, 10, 36, 37), 3: (5, 12, 92, 93)}[dim][order - 1]
    blocks = [(dim - 1, tag, 1 if dim == 2 else 3, faces) for tag, faces in enumerate(groups.values(), 1)]
    blocks.append((dim, 1, kind, elements))

    def row(*parts):
        if binary:
            return b"".join(np.asarray(values, code).tobytes() for code, values in parts)
        return (
            " ".join(repr(v) for code, values in parts for v in np.ravel(np.asarray(values, code)).tolist()).encode()
            + b"\n"
        )

    names = [f'{dim - 1} {tag} "{name}"' for tag, name in enumerate(groups, 1)]
    sections = {"MeshFormat": f"{version} {int(binary)} 8\n".encode() + row(("i4", 1)) * binary}
    sections["PhysicalNames"] = "\n".join([str(len(names)), *names, ""]).encode()
    total, number = sum(len(block[3]) for block in blocks), itertools.count(1)
    if version == "2.2":
        sections["Nodes"] = b"%d\n" % len(ids) + b"".join(row(("i4", i), ("f8", x)) for i, x in zip(ids, points))
        sections["Elements"] = b"%d\n" % total
        for _, tag, code, members in blocks:
            sections["Elements"] += row(("i4", [code, len(members), 2])) * binary
            for nodes in members:
                sections["Elements"] += row(("i4", [next(number), *[code, 2] * (not binary), tag, tag, *nodes]))
    else:
        entities = [row(("i4", tag), ("f8", [0] * 6), ("u8", 1), ("i4", tag), ("u8", 0)) for _, tag, _, _ in blocks]
        sections["Entities"] = row(("u8", np.bincount([block[0] for block in blocks], minlength=4))) + b"".join(
            entities
        )
        sections["Nodes"] = row(
            ("u8", [1, len(ids), 2, ids[-1]]), ("i4", [dim, 1, 0]), ("u8", [len(ids), *ids]), ("f8", points)
        )
        sections["Elements"] = row(("u8", [len(blocks), total, 1, total]))
        for its_dim, tag, code, members in blocks:
            sections["Elements"] += row(("i4", [its_dim, tag, code]), ("u8", len(members)))
            sections["Elements"] += b"".join(row(("u8", [next(number), *nodes])) for nodes in members)
    return b"".join(
        b"$%s\n%s%s$End%s\n" % (k.encode(), body, b"\n" * binary, k.encode()) for k, body in sections.items()
    )


def abaqus_text(cells):
    """Quadratic elements have nodes on their edges only."""
    dim, corners = len(cells.nodes), np.array(CORNERS[len(cells.nodes)])
    edges = [(0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)][
        : 8 * dim - 12
    ]
    places = np.concatenate([2 * corners, [corners[a] + corners[b] for a, b in edges]])
    ids, points, elements, groups = _listed(cells, corners if cells.nodes.shape[-1] == 2 else places)
    lines = [
        "*Heading",
        "** a comment",
        "*Node",
        *(f"{i}, " + ", ".join(map(repr, x[:dim].tolist())) for i, x in zip(ids, points)),
    ]
    lines.append(f"*element, type={'CPS' if dim == 2 else 'C3D'}{elements.shape[1]}R")
    lines += [
        f"{i}, " + ", ".join(map(str, n[:3])) + ",\n" + ", ".join(map(str, n[3:])) for i, n in enumerate(elements, 1)
    ]
    for name, nodes in (groups | {"everything": ids}).items():
        lines += [f"*NSET, NSET={name}", ", ".join(map(str, np.unique(nodes)))]
    return "\n".join(lines) + "\n"


def hohqmesh_text(cells, form):
    """`form` is ISM, ISM-V2 or inp. Every side is given as a curve."""
    dim, order = len(cells.nodes), cells.nodes.shape[-1] - 1
    ids, points, elements, _ = _listed(cells, np.array(CORNERS[dim]))
    elements = (elements + 1) // 3
    curves = along_nodes(Basis(order).interpolation(-np.cos(np.pi * np.arange(order + 1) / order)), cells.nodes, dim)
    curves = np.pad(curves, [(0, 3 - dim)] + [(0, 0)] * (dim + 1))
    named = {tuple(sorted(face)): name for name, faces in cells.face_groups.items() for face in faces.tolist()}
    names = np.reshape(
        [named.get(tuple(sorted(face)), "---") for face in face_corners(cells.corners, dim).tolist()], (-1, 2 * dim)
    )
    sides = [2, 1, 3, 0] if dim == 2 else [2, 3, 4, 1, 5, 0]

    def line(values):
        return " ".join(map(str, np.ravel(values).tolist()))

    body = []
    for element, corners in enumerate(elements):
        body += [line(corners), line([1] * 2 * dim)]
        for side in sides:
            body += map(line, curves[:, element].take(-(side % 2), 1 + side // 2).T.reshape(-1, 3))
        body += [line(names[element, sides])] * (form != "inp")
    if form == "inp":
        head = [
            "*Heading",
            " File created by HOHQMesh",
            "*NODE",
            *(line([i, *x]).replace(" ", ", ") for i, x in enumerate(points, 1)),
        ]
        head += [
            f"*ELEMENT, type={'CPS4' if dim == 2 else 'C3D8'}",
            *(line([i, *n]).replace(" ", ", ") for i, n in enumerate(elements, 1)),
        ]
        trailer = [
            "***** HOHQMesh boundary information ***** **",
            f"mesh polynomial degree = {order}",
            *body,
            *map(line, names),
        ]
        return "\n".join([*head, *(f"** {text}" for text in trailer)]) + "\n"
    counts = [len(ids), *[1] * (form == "ISM-V2"), len(elements), order]
    return (
        "\n".join(
            [
                *[form] * (form == "ISM-V2"),
                line(counts),
                *map(line, points),
                *["1 2 1 0 1 0"] * (form == "ISM-V2"),
                *body,
            ]
        )
        + "\n"
    )


DAMAGES = ["cut", "swap", "drop", "byte", "number"]


def damaged(data, damage, random):
    lines = data.split(b"\n")
    place, a, b = random.randrange(len(data)), random.randrange(len(lines)), random.randrange(len(lines))
    if damage == "swap":
        lines[a], lines[b] = lines[b], lines[a]
    words = lines[a].split(b" ")
    if damage == "number":
        words[b % len(words)] = random.choice([b"-1", b"0", b"99999999999999", b"1e300", b"nan", b"", b"2.5"])
    lines[a : a + 1] = [] if damage == "drop" else [b" ".join(words)]
    changed = {"cut": data[:place], "byte": data[:place] + random.randbytes(1) + data[place + 1 :]}
    return changed.get(damage, b"\n".join(lines))
