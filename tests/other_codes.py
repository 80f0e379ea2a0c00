"""Writers of SU2's, Fluent's, OpenFOAM's and CGNS's formats, for meshes of first order."""

from dataclasses import replace

import h5py
import numpy as np

from dgnn.mesh.assemble import assemble
from dgnn.mesh.element_shapes import HEXAHEDRON, PRISM, PYRAMID, TETRAHEDRON
from dgnn.mesh.faces import row_labels
from dgnn.mesh.mixed import Block, MixedMesh, cells_from
from dgnn.mesh.mixed.grids import grid_of
from dgnn.mesh.mixed.listing import ABSENT, faces_of

VTK_TYPES = {(1, 2): 3, (2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 8): 12, (3, 6): 13, (3, 5): 14}
CGNS_TYPES = {(1, 2): 3, (2, 3): 5, (2, 4): 7, (3, 4): 10, (3, 8): 17, (3, 6): 14, (3, 5): 12}


def built(mesh):
    return assemble("The mesh", cells_from("The mesh", mesh))


def shaken(mesh, size=0.15, seed=0):
    """Its inner points move at random, so its volume stays."""
    x = mesh.points[:, : mesh.dim]
    inside = ((x > x.min(axis=0)) & (x < x.max(axis=0))).all(axis=1, keepdims=True)
    moves = np.random.default_rng(seed).uniform(-size, size, mesh.points.shape) * (np.arange(3) < mesh.dim)
    return replace(mesh, points=mesh.points + inside * moves)


def every_solid():
    """Four cubes in a row: five pyramids and two tetrahedra, a hexahedron, two prisms, and a hexahedron."""
    grid = grid_of(HEXAHEDRON, (4, 1, 1))
    first, second, third, fourth = grid.blocks[0].nodes
    centre, faces = len(grid.points), first[HEXAHEDRON.faces]
    prisms = third[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]]
    halves = faces[-1][[[0, 1, 2], [0, 2, 3]]]
    blocks = [
        Block(PYRAMID, np.arange(1, 6), np.c_[faces[:-1], [centre] * 5]),
        Block(TETRAHEDRON, np.arange(6, 8), np.c_[halves, [centre] * 2]),
        Block(PRISM, np.arange(8, 10), prisms),
        Block(HEXAHEDRON, np.arange(10, 12), np.array([second, fourth])),
    ]
    points, faces = np.vstack([grid.points, [0.5, 0.4, 0.6]]), faces_of(blocks)
    is_open = np.bincount(row_labels(faces))[row_labels(faces)] == 1
    on = {name: np.append(own, ABSENT) for name, own in grid.face_groups.items()}
    return MixedMesh(
        points, blocks, {name: faces[is_open & np.isin(faces, own).all(axis=1)] for name, own in on.items()}
    )


def rows(faces):
    return [[corner for corner in face if corner != ABSENT] for face in np.asarray(faces).tolist()]


def cell_rows(mesh):
    return [row for block in mesh.blocks for row in block.nodes.tolist()]


def line(values, form="{}"):
    return " ".join(map(form.format, values))


def su2_text(mesh):
    dim, cells = mesh.dim, cell_rows(mesh)
    lines = ["% a comment", f"NDIME= {dim}", f"NELEM= {len(cells)}"]
    lines += [line([VTK_TYPES[dim, len(row)], *row, index]) for index, row in enumerate(cells)]
    lines += ["%", f"NPOIN= {len(mesh.points)}", *(line(x[:dim]) for x in mesh.points.tolist())]
    lines.append(f"NMARK= {len(mesh.face_groups)}")
    for name, faces in mesh.face_groups.items():
        lines += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {len(faces)}"]
        lines += [line([VTK_TYPES[dim - 1, len(row)], *row]) for row in rows(faces)]
    return "\n".join([*lines, "FFD_NBOX= 1", "FFD_CORNER_POINTS= 1", "0.5 0.5", ""])


def by_faces(mesh):
    """For the inner faces and for each group, rows of (corners, owner, neighbour or -1), facing out of the owner."""
    sides, cell = {}, 0
    for block in mesh.blocks:
        for corners, faces in zip(block.nodes, block.faces):
            for face in rows(faces):
                x, centre = mesh.points[face], mesh.points[corners].mean(axis=0)
                flips = mesh.dim == 3 and np.cross(x[1] - x[0], x[2] - x[0]) @ (x[0] - centre) < 0
                sides.setdefault(frozenset(face), []).append((face[:: -1 if flips else 1], cell))
            cell += 1
    zones = {"inner": [(own[0][0], own[0][1], own[1][1]) for own in sides.values() if len(own) == 2]}
    for name, faces in mesh.face_groups.items():
        zones[name] = [(*side, -1) for face in rows(faces) for side in sides[frozenset(face)]]
    named = {frozenset(face) for faces in mesh.face_groups.values() for face in rows(faces)}
    zones["inner"] = sorted((row for row in zones["inner"] if frozenset(row[0]) not in named), key=lambda r: r[1:])
    return zones


def fluent_bytes(mesh, types=None, binary=False, periodic=()):
    """`periodic` names two groups whose faces pair in their order."""
    dim, zones, count = mesh.dim, by_faces(mesh), len(cell_rows(mesh))

    def section(index, header, values, code):
        if binary:
            body = np.array([value for row in values for value in row], code).tobytes()
            return b"(30%d (%s)\n(%s)\nEnd of Binary Section   30%d)\n" % (index, header.encode(), body, index)
        body = "\n".join(line(row, "{:x}" if code == "<i4" else "{}") for row in values)
        return f"({index} ({header})(\n{body}\n))\n".encode()

    data = f'(0 "from C:\\meshes (old)\\")\n(2 {dim})\n(37 ((name "a \\" (b") (mark #\\()))\n'.encode()
    data += f"(10 (0 1 {len(mesh.points):x} 0))\n(13 (0 1 {sum(map(len, zones.values())):x} 0))\n".encode()
    data += section(10, f"1 1 {len(mesh.points):x} 1 {dim}", mesh.points[:, :dim].tolist(), "<f8")
    data += f"(12 (2 1 {count:x} 1 0))\n".encode()
    first, spans = 1, {}
    for number, (name, own) in enumerate(zones.items(), 10):
        values = [[len(face), *np.add([*face, owner, other], 1).tolist()] for face, owner, other in own]
        data += section(13, f"{number:x} {first:x} {first + len(own) - 1:x} 3 0", values, "<i4")
        kind = "interior" if name == "inner" else (types or {}).get(name, "wall")
        data += f"(39 ({number} {kind} {name} 1)(\n(roughness . 0)))\n".encode()
        spans[name], first = (number, range(first, first + len(own))), first + len(own)
    if periodic:
        (a, ours), (b, theirs) = (spans[name] for name in periodic)
        data += section(18, f"1 {len(ours):x} {a:x} {b:x}", list(zip(ours, theirs)), "<i4")
    return data


def write_openfoam(mesh, case, types=None, binary=False):
    """`types` gives the entries of a patch."""
    folder, zones = case / "constant/polyMesh", by_faces(mesh)
    folder.mkdir(parents=True, exist_ok=True)
    faces, owner, neighbour = zip(*(row for own in zones.values() for row in own))

    def write(name, kind, body):
        form = 'binary; arch "LSB;label=64;scalar=64"' if binary else "ascii"
        header = f"/* (a banner) */\nFoamFile\n{{\n version 2.0; format {form};\n class {kind}; object {name};\n}}\n"
        (folder / name).write_bytes(header.encode() + b"// * * //\n" + body + b"\n// **** //\n")

    def listed(values, texts):
        body = np.asarray(values).tobytes() if binary else "\n".join(["", *texts, ""]).encode()
        return b"\n%d\n(%s)\n" % (len(values), body)

    write("points", "vectorField", listed(mesh.points, (f"({line(x)})" for x in mesh.points.tolist())))
    if binary:
        offsets = np.cumsum([0, *map(len, faces)])
        write("faces", "faceCompactList", listed(offsets, ()) + listed(np.concatenate(faces), ()))
    else:
        write("faces", "faceList", listed(faces, (f"{len(face)}({line(face)})" for face in faces)))
    for name, labels in (("owner", owner), ("neighbour", neighbour[: len(zones["inner"])])):
        write(name, "labelList", listed(labels, map(str, labels)))
    starts = np.cumsum(list(map(len, zones.values())))
    patches = [
        f"{name}\n{{\n {(types or {}).get(name, 'type patch;')} inGroups 1(a);nFaces {len(own)}; startFace {start};\n}}"
        for (name, own), start in zip(list(zones.items())[1:], starts)
    ]
    write("boundary", "polyBoundaryMesh", "\n".join([str(len(patches)), "(", *patches, ")"]).encode())
    return case


def cgns_node(parent, name, label, data=None):
    group = parent.create_group(name, track_order=True)
    data = np.frombuffer(data.encode(), np.int8) if isinstance(data, str) else data
    data = None if data is None else np.asarray(data, np.int32 if np.asarray(data).dtype == int else None)
    kind = "MT" if data is None else {"int8": "C1", "int32": "I4", "float32": "R4", "float64": "R8"}[data.dtype.name]
    for key, value, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
        group.attrs.create(key, value.encode(), dtype=f"S{size}")
    group.attrs["flags"] = np.ones(1, np.int32)
    if data is not None:
        group[" data"] = data
    return group


def cgns_base(file, dim, version=4.2):
    for key, value in (("name", "HDF5 MotherNode"), ("label", "Root Node of HDF5 File"), ("type", "MT")):
        file.attrs.create(key, value.encode(), dtype="S3" if key == "type" else "S33")
    file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", np.int8)
    cgns_node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([version]))
    return cgns_node(file, "Base", "CGNSBase_t", [dim, 3])


def cgns_zone(base, name, sizes, coordinates):
    zone = cgns_node(base, name, "Zone_t", sizes)
    cgns_node(zone, "ZoneType", "ZoneType_t", "Unstructured" if coordinates[0].ndim == 1 else "Structured")
    grid = cgns_node(zone, "GridCoordinates", "GridCoordinates_t")
    for axis, values in zip("XYZ", coordinates):
        cgns_node(grid, f"Coordinate{axis}", "DataArray_t", np.ascontiguousarray(values))
    return zone, cgns_node(zone, "ZoneBC", "ZoneBC_t")


def write_cgns(mesh, path, form="mixed", types=None):
    """`form` is mixed, vertices (which boundaries then list), polyhedra, or old polyhedra."""
    dim, cells, numbers = mesh.dim, cell_rows(mesh), [0]

    def section(name, kind, records):
        node = cgns_node(zone, name, "Elements_t", [kind, 0])
        numbers.append(numbers[-1] + len(records))
        cgns_node(node, "ElementRange", "IndexRange_t", [numbers[-2] + 1, numbers[-1]])
        if form == "old polyhedra":
            records = [[len(record), *record] for record in records]
        else:
            cgns_node(node, "ElementStartOffset", "DataArray_t", np.cumsum([0, *map(len, records)]))
        cgns_node(node, "ElementConnectivity", "DataArray_t", np.concatenate(records))
        return np.arange(numbers[-2], numbers[-1])[:, None] + 1

    def mixed(name, own_dim, listed):
        return section(name, 20, [[CGNS_TYPES[own_dim, len(row)], *np.add(row, 1)] for row in listed])

    with h5py.File(path, "w", track_order=True) as file:
        base = cgns_base(file, dim, 3.2 if form == "old polyhedra" else 4.2)
        zone, conditions = cgns_zone(base, "Zone", [[len(mesh.points)], [len(cells)], [0]], mesh.points.T)
        if "polyhedra" in form:
            zones = by_faces(mesh)
            lists = {name: section(f"of {name}", 22, [np.add(row[0], 1) for row in own]) for name, own in zones.items()}
            faces = list(enumerate((row for own in zones.values() for row in own), 1))
            section(
                "cells", 23, [[n * (1 - 2 * (r[2] == c)) for n, r in faces if c in r[1:]] for c in range(len(cells))]
            )
        else:
            mixed("cells", dim, cells)
        for name, faces in mesh.face_groups.items():
            patch = cgns_node(conditions, name, "BC_t", (types or {}).get(name, "BCWall"))
            if form == "vertices":
                listed = np.setdiff1d(faces, [ABSENT])[:, None] + 1
            else:
                listed = lists[name] if "polyhedra" in form else mixed(f"of {name}", dim - 1, rows(faces))
                cgns_node(patch, "GridLocation", "GridLocation_t", "FaceCenter" if dim == 3 else "EdgeCenter")
            cgns_node(patch, "PointList", "IndexArray_t", listed)
    return path
