"""Sound mesh files, as other programs and people write them: read rightly, or refused by what is not supported."""

import struct

import numpy as np
import pytest
from meshes import box_cells, gmsh_bytes, hohqmesh_text
from test_mesh_files import SQUARE, gmsh_of, parabolic, read

from dgnn import DgnnError
from dgnn.mesh.assemble import assemble
from dgnn.mesh.readers.gmsh_elements import node_places

# Three by two unit squares. The nodes 1 to 4, and the elements 1 to 3, lie along y = 0.
NODES = "*Node\n" + "".join(f"{1 + i}, {i % 4}., {i // 4}.\n" for i in range(12))
CELLS = [f"{1 + i}, {n}, {n + 1}, {n + 5}, {n + 4}\n" for i, n in enumerate([1, 2, 3, 5, 6, 7])]
MESH = NODES + "*Element, type=CPS4R\n" + "".join(CELLS)
FLOOR = "*Elset, elset=low, generate\n1, 3\n*Surface, name=Wall\nlow, S1\n"
LINES = "11, 1, 2\n12, 2, 3\n13, 3, 4\n"


def model(assembly="", part=MESH, instance="", before=""):
    instance = f"*Instance, name=P-1, part=P\n{instance}*End Instance\n"
    return f"*Heading\n{before}*Part, name=P\n{part}*End Part\n*Assembly, name=A\n{instance}{assembly}*End Assembly\n"


def middles(mesh, slots):
    x = mesh.nodes.reshape(2, -1)[:, mesh.faces.nodes_of(slots, 2)].mean(axis=-1)
    return sorted(map(tuple, x.T.round(9).tolist()))


FLOORS = {
    "names with spaces, dots and commas": model(
        '*Elset, elset="_a b.5, c", instance=P-1\n1, 2, 3\n*Surface, name="Wall"\n"_a b.5, c", S1\n'
    ),
    "a part's set, from the assembly": model(
        '*Surface, name=Wall\nP-1."a b", S1\n', MESH + '*Elset, elset="a b"\n1,2,3\n'
    ),
    "numbers after an instance": model("*Nset, nset=Wall\nP-1.1, P-1.2, A.P-1.3, p-1.4\n"),
    "a reference point": model("*Node\n5, 9., 9., 0.\n*Nset, nset=Wall\n5\n*Nset, nset=Wall, instance=P-1\n1,2,3,4\n"),
    "a point mass": model("*Element, type=MASS, elset=m\n1, P-1.5\n*Elset, elset=all\nm\n", MESH + FLOOR),
    "a mesh in the instance": model(part="", instance=MESH + FLOOR),
    "a part that is not used": model(part=MESH + FLOOR, before=f"*Part, name=Q\n{MESH.replace('3.', '7.')}*End Part\n"),
    "an instance without elements": model(
        "*Instance, name=T, part=Q\n5., 0.\n*End Instance\n*Nset, nset=tool, instance=T\n1, 5\n",
        MESH + FLOOR,
        before="*Part, name=Q\n*Node\n1, 8., 8.\n*End Part\n",
    ),
    "blank fields": MESH.replace(", 0.,", ", ,").replace(", 0.\n", "\n") + FLOOR,
    "continued keywords": (MESH + FLOOR).replace(", type", ",\n type").replace(", generate", ",\ngenerate"),
    "a comma after a keyword": MESH.replace("*Node", "*Node,") + "*Nset, nset=Wall,\n1, 2, 3, 4,\n",
    "abbreviations": MESH + "* N SET, NSET=Wall, GEN\n1, 4\n",
    "a range beyond the mesh": MESH + "*Elset, elset=a, generate\n1, 3\n7, 9999999999\n*Surface, name=Wall\na, S1\n",
    "a set by parameter": NODES
    + "".join(["*Element, type=S4, elset=a\n", *CELLS[:3], "*Element, type=S4\n", *CELLS[3:]])
    + "*Surface, name=Wall\nA, E1\n",
    "trusses": MESH + "*Element, type=T2D2, elset=Wall\n" + LINES,
    "beams": MESH
    + f"*Element, type=B31H\n{LINES}*Elset, elset=Wall\n11,12,13\n*Elset, elset=gmsh:bounding_entities\n11,-1",
    "a surface on beams": MESH + f"*Element, type=B21\n{LINES}*Surface, name=Wall\n11, SPOS\n12\n13, SNEG\n",
    "Gmsh's entities": MESH + f"*Element, type=T3D2, elset=Line1\n{LINES}*Elset, elset=Wall\nLine1\n",
    "sets of sets": MESH + "*Nset, nset=a\n1\n*Nset, nset=b\n3\n*Nset, nset=Wall\na, 2\n*Nset, nset=WALL\nB, 4\n",
    "the nodes of elements": MESH + f"*Element, type=T2D2, elset=Line1\n{LINES}*Nset, nset=Wall, elset=Line1\n",
    "a surface of nodes": MESH + "*Nset, nset=a\n1\n*Surface, type=NODE, name=Wall\na, 1.\n2\n3\n4\n",
    "a table for something else": MESH + FLOOR + "*Amplitude, name=a, input=a.txt\n*Node Output\nU\n",
    "a long preamble": "** a comment\n" * 3000 + MESH + FLOOR,
}


@pytest.mark.parametrize("form", FLOORS)
def test_abaqus_names_the_floor(tmp_path, form):
    mesh = read(tmp_path, FLOORS[form].encode())
    assert mesh.bounds == ((0, 3), (0, 2)) and mesh.volumes == pytest.approx([1] * 6)
    assert list(mesh.faces.groups) == ["Wall", "unnamed"] and not mesh.faces.inner_groups
    assert middles(mesh, mesh.faces.groups["Wall"]) == [(0.5, 0), (1.5, 0), (2.5, 0)]


def test_abaqus_surfaces_of_free_faces_of_other_surfaces_and_between_elements(tmp_path):
    surfaces = "*Surface, name=free\nlow\n*Surface, name=ends, combine=difference\nfree, Wall\n"
    mesh = read(tmp_path, (MESH + FLOOR + surfaces + "*Surface, name=plate\n2, S3\n").encode())
    assert middles(mesh, mesh.faces.groups["ends"]) == [(0, 0.5), (3, 0.5)]
    assert middles(mesh, mesh.faces.inner_groups["plate"]) == [(1.5, 1)] * 2


def test_abaqus_keeps_a_parts_set_apart_from_the_assemblys(tmp_path):
    text = model("*Nset, nset=Set-1, instance=P-1\n1, 2\n", MESH + "*Nset, nset=Set-1\n11, 12\n")
    mesh = read(tmp_path, text.encode())
    assert [middles(mesh, mesh.faces.groups[name]) for name in ("Set-1", "P-1.Set-1")] == [[(0.5, 0)], [(2.5, 2)]]


@pytest.mark.parametrize(
    "text, bounds",
    [
        ("*System\n10., 1., 0.\n" + MESH, [(10, 13), (1, 3)]),
        ("*System\n10., 0., 0., 10., 1., 5.\n" + MESH, [(8, 10), (0, 3)]),
        ("*System\n0., 0., 0., 2., 0., 0.\n1., -1., 0.\n" + MESH, [(0, 3), (-2, 0)]),
        ("*System\n10., 1., 0.\n*System\n" + MESH, [(0, 3), (0, 2)]),
        (model(instance="1., 2.\n1., 0., 0., 1., 0., 1., 90.\n"), [(-3, -1), (0, 3)]),
        (model(instance="\n0., 0., 0., 0., 0., 1., 180.\n"), [(-3, 0), (-2, 0)]),
        (
            "*System\n5., 0., 0.\n*Node, system=C\n1,1,0\n2,2,0\n3,2,90\n4,1,90\n*Element, type=CPE4\n1,1,2,3,4\n",
            [(5, 7), (0, 2)],
        ),
    ],
)
def test_abaqus_places_its_nodes(tmp_path, text, bounds):
    assert read(tmp_path, text.encode()).bounds == pytest.approx(np.array(bounds), abs=1e-12)


SQUARE_FILE = gmsh_of(SQUARE, (1, 2, 3, 4)).decode()
UNSUPPORTED = {
    **{f"*{name}": MESH + f"*{name}, nset=a\n1, 2\n" for name in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")},
    "*IMPERFECTION": MESH + "*Imperfection\n1, 0.1, 0.\n",
    "*INCLUDE": "*Include, input=mesh.inp\n",
    "parameter INPUT": "*Node, input=nodes.inp\n",
    "parameter CROP": MESH + FLOOR + "*Surface, name=b, crop\nWall\n0,0,0,1,1,1\n",
    "spherical": MESH.replace("*Node", "*Node, system=S"),
    "*PARAMETER <w>": "*Parameter\nw = 3\n" + MESH.replace("3.", "<w>"),
    "several instances": model("*Instance, name=P-2, part=P\n3., 0., 0.\n*End Instance\n"),
    "second definition of node 4": MESH + "*Node\n4, 3.5, 0.\n",
    "CUTTING SURFACE": MESH + "*Surface, name=a, type=cutting surface\n0,0,0,1,0,0\n",
    "undefined set high": MESH + "*Surface, name=a\nhigh, S1\n",
    "curves of order 24": "4 1 24\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n1 2 3 4\n0 0 0 0\na b c d\n",
    "more names than sides": "4 1 1\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n1 2 3 4\n0 0 0 0\nlower wall b c d\n",
    "Gmsh's type 34": SQUARE_FILE.replace("7 3 0", "7 34 0"),
    "pyramids": SQUARE_FILE.replace("7 3 0 1 2 3 4", "7 19 0" + " 1 2 3 4" * 3 + " 1"),
    "several sections $Elements": SQUARE_FILE + "\n$Elements\n1\n8 1 0 1 2\n$EndElements\n",
    "Gmsh's format 1": "$NOD\n0\n$ENDNOD\n",
    "Medit": "MeshVersionFormatted 2\n",
}


@pytest.mark.parametrize("feature", UNSUPPORTED)
def test_what_is_not_supported_is_named(tmp_path, feature):
    with pytest.raises(DgnnError) as refusal:
        read(tmp_path, UNSUPPORTED[feature].encode())
    assert feature in str(refusal.value) and "damaged" not in str(refusal.value)


QUAD = "0 0 0\n2 0 0\n2 1 0\n0 1 0\n"
CUBE = "".join(f"{2 * x} {y} {z}\n" for z in (0, 1) for x, y in SQUARE)
ISM_DIALECTS = {
    "edges counted, and not listed": f" ISM-MM\n4 4 1 3\n{QUAD}1 2 3 4 air\n0 0 0 0\nfloor b b b\n",
    "edges listed": f"ISM-MM\n4 1 1 3\n{QUAD}1 2 1 0 1 0\n1 2 3 4 hot air\n0 0 0 0\nfloor b b b\n",
    "a material's number": f"ISM-MM\n4 1 3\n{QUAD}1 2 3 4 7\n0 0 0 0\nfloor b b b\n",
    "no z": "ISM-v2\n4 1 1 1\n0 0\n2 0\n2 1\n0 1\n1 2 1 0 1 0\n1 2 3 4\n1 0 0 0\n0 0\n2 0\nfloor b b b\n",
    "commas and comments": f"4, 1, 1 ! the counts\n{QUAD}1,2,3,4\n0, 0, 0, 0\nfloor, b, b, b\n",
    "eight flags": f"8 1 1\n{CUBE}1 2 3 4 5 6 7 8\n0 0 0 0 0 0 0 0\nfloor b b b b b\n",
}


@pytest.mark.parametrize("form", ISM_DIALECTS)
def test_dialects_of_ism(tmp_path, form):
    mesh = read(tmp_path, ISM_DIALECTS[form].encode())
    assert mesh.volumes == pytest.approx([2]) and set(mesh.faces.groups) == {"floor", "b"}
    assert mesh.faces.groups["floor"].tolist() == [2]


def test_a_set_that_is_added_to_hohqmeshs_inp_counts(tmp_path):
    text = hohqmesh_text(box_cells((2, 1))[1], "inp") + "*Surface, name=all\n1\n2\n"
    assert len(read(tmp_path, text.encode()).faces.groups["all"]) == 6


@pytest.mark.parametrize("number, dim, order", [(57, 2, 6), (61, 2, 10), (100, 3, 4), (105, 3, 9)])
def test_gmshs_elements_with_nodes_on_their_edges_only(tmp_path, number, dim, order):
    places = node_places(dim, order)
    on_edges = places[(places % order != 0).sum(axis=1) <= 1]
    points = np.pad(parabolic(on_edges.T / order).T, ((0, 0), (0, 3 - dim)))
    nodes = "".join(f"{i} {x} {y} {z}\n" for i, (x, y, z) in enumerate(points, 1))
    element = f"1 {number} 0 {' '.join(str(1 + i) for i in range(len(points)))}"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n{nodes}$EndNodes\n"
    mesh = read(tmp_path, f"{text}$Elements\n1\n{element}\n$EndElements\n".encode())
    lattice = np.stack(np.meshgrid(*[(1 + mesh.basis.nodes) / 2] * dim, indexing="ij"))
    assert mesh.nodes[:, 0] == pytest.approx(parabolic(lattice), abs=1e-11)


def test_gmshs_binary_nodes_with_parameters(tmp_path):
    cells = box_cells((2, 2))[1]
    head, _, rest = gmsh_bytes(cells, "2.2", binary=True).partition(b"$Nodes\n9\n")
    # Nodes on points and in volumes have no parameters, those on curves one, and those on surfaces two.
    endings = [struct.pack(f"=ii{count}d", dim, 1, *[0.5] * count) for dim, count in enumerate([0, 1, 2, 0])]
    rows = b"".join(rest[28 * i : 28 * (i + 1)] + endings[i % 4] for i in range(9))
    tail = rest[28 * 9 :].replace(b"$EndNodes", b"$EndParametricNodes")
    mesh = read(tmp_path, head + b"$ParametricNodes\n9\n" + rows + tail)
    assert mesh.nodes == pytest.approx(assemble("", cells).nodes)
