"""Mesh files: read rightly, or refused with the cause."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import DAMAGES, abaqus_text, box_cells, damaged, gmsh_bytes, hohqmesh_text, jumbled, wavy

from dgnn import DgnnError, Periodic, Wall, read_mesh
from dgnn.mesh.assemble import assemble
from dgnn.mesh.readers.gmsh_elements import node_places
from dgnn.solver.boundaries import connect_boundaries

WRITERS = {
    "gmsh 2.2": lambda cells: gmsh_bytes(cells, "2.2"),
    "gmsh 2.2 binary": lambda cells: gmsh_bytes(cells, "2.2", True),
    "gmsh 4.1": lambda cells: gmsh_bytes(cells, "4.1"),
    "gmsh 4.1 binary": lambda cells: gmsh_bytes(cells, "4.1", True),
    "abaqus": lambda cells: abaqus_text(cells).encode(),
    **{form: lambda cells, form=form: hohqmesh_text(cells, form).encode() for form in ("ISM", "ISM-V2", "inp")},
}


def parabolic(x):
    """A shape that every format can hold: the faces settle it, and so do the edges."""
    return x + 0.1 * np.roll(x, 1, axis=0) ** 2


def read(tmp_path, data):
    (tmp_path / "a.mesh").write_bytes(data)
    return read_mesh(tmp_path / "a.mesh")


@pytest.mark.parametrize(
    "dim, order, places",
    [
        (2, 2, "0 4 1 7 8 5 3 6 2"),
        (2, 3, "0 4 5 1 11 12 13 6 10 15 14 7 3 9 8 2"),
        (3, 2, "0 8 1 9 20 11 3 13 2 10 21 12 22 26 23 15 24 14 4 16 5 17 25 18 7 19 6"),
    ],
)
def test_gmshs_order_of_nodes(dim, order, places):
    assert np.lexsort(node_places(dim, order).T).tolist() == list(map(int, places.split()))


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("elements", [(3, 2), (2, 3, 2)])
def test_a_curved_mesh_comes_back_with_its_names(tmp_path, form, elements):
    cells = box_cells(elements, order=2 if form == "abaqus" else 3, bend=parabolic)[1]
    found, expected = read(tmp_path, WRITERS[form](cells)), assemble("", cells)
    assert found.nodes == pytest.approx(expected.nodes, abs=1e-12)
    assert {name: set(slots) for name, slots in found.faces.groups.items()} == {
        name: set(slots) for name, slots in expected.faces.groups.items()
    }


@pytest.mark.parametrize("form", ["gmsh 2.2", "gmsh 4.1", "abaqus", "ISM-V2", "inp"])
@pytest.mark.parametrize("encoding, end", [("utf-16", "\r\n"), ("utf-8-sig", " \r\n"), ("cp1252", "\r")])
def test_text_in_any_encoding(tmp_path, form, encoding, end):
    text = WRITERS[form](box_cells((2, 2))[1]).decode().replace("x_min", "Entrée").replace("\n", end)
    assert len(read(tmp_path, text.encode(encoding)).faces.groups["Entrée"]) == 2


def test_refining_follows_the_curve_and_keeps_the_names():
    mesh = jumbled((2, 1, 2), order=3, bend=wavy)[1]
    fine = mesh.refined(1).scaled(2)
    assert fine.volumes.reshape(-1, 8).sum(axis=1) == pytest.approx(8 * mesh.volumes, rel=1e-12)
    assert [len(fine.faces.groups[name]) for name in ("x_min", "y_max")] == [8, 16]
    with pytest.raises(DgnnError, match="the limit is"):
        mesh.refined(20)


@cache
def sample(form):
    return WRITERS[form](box_cells((2, 2), order=2, bend=parabolic)[1])


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=150)
@given(st.sampled_from(DAMAGES), st.randoms(use_true_random=False))
def test_a_damaged_file_is_refused_or_still_a_mesh(tmp_path_factory, form, damage, random):
    try:
        mesh = read(tmp_path_factory.getbasetemp(), damaged(sample(form), damage, random))
    except DgnnError as refusal:
        assert "a.mesh" in str(refusal)
    else:
        assert (mesh.volumes > 0).all()


def gmsh_of(points, *elements):
    nodes = [f"{i} {x} {y} 0" for i, (x, y) in enumerate(points, 1)]
    rows = [f"{i} {len(n) - 1} 0 {' '.join(map(str, n))}" for i, n in enumerate(elements, 7)]
    parts = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    return "\n".join(map(str, [*parts, "$Elements", len(rows), *rows, "$EndElements"])).encode()


SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
FAULTS = {
    "degenerate.*element 8": gmsh_of([*SQUARE, (1, 2)], (1, 2, 3, 4), (2, 5, 3)),
    r"inverted.*element 7 at \(0.3, 0.3\)": gmsh_of([(0, 0), (1, 0), (0.2, 0.2), (0, 1)], (1, 2, 3, 4)),
    "hanging": gmsh_of([*SQUARE, (1, 0.5), (2, 0), (2, 0.5), (2, 1)], (1, 2, 3, 4), (2, 6, 7, 5), (5, 7, 8, 3)),
    "tangled": gmsh_of([*SQUARE, (0.5, 0), (0.5, 1)], (1, 2, 3, 4), (2, 5, 6, 3)),
    "Physical Surface": gmsh_of(SQUARE, (1, 2)),
    "node 9, which is not listed": gmsh_of(SQUARE, (1, 2, 3, 9)),
    "format 4.*4.1 or 2.2": gmsh_of(SQUARE, (1, 2, 3, 4)).replace(b"2.2", b"4"),
    "not a mesh": b"Point(1) = {0, 0, 0};",
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_faulty_mesh_is_refused_with_its_cause(tmp_path, words):
    with pytest.raises(DgnnError, match=words):
        read(tmp_path, FAULTS[words])


@pytest.mark.parametrize(
    "conditions, words",
    [
        ({"x_min": Wall()}, "no condition: x_max, y_min, y_max"),
        ({"xmin": Wall()}, "Did you mean x_min"),
        ({"x_min": Periodic("y_min"), "default": Wall()}, "does not pair"),
        ({"x_min": Periodic("x_max"), "X_MAX": Wall()}, "another condition"),
    ],
)
def test_conditions_that_do_not_fit_are_refused(conditions, words):
    with pytest.raises(DgnnError, match=words):
        connect_boundaries(jumbled((2, 3))[1], conditions)


def test_periodic_sides_are_given_one_shape_and_a_files_own_links_pair_them():
    def noisy(x):
        return x + 1e-7 * np.sin(7 * x[::-1] + 3 * x)

    mesh = dataclasses.replace(jumbled((3, 2), order=2, bend=noisy)[1], shifts=np.diag([1.5, 1.0]))
    joined = connect_boundaries(mesh, {})
    slots, points = np.arange(24), joined.mesh.nodes.reshape(2, -1)
    jumps = points[:, joined.table.nodes_beyond(slots, 3)] - points[:, joined.table.nodes_of(slots, 3)]
    assert not joined.keys and np.ptp(jumps, axis=-1).max() < 1e-14
