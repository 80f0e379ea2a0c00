"""The files of SU2, Fluent, OpenFOAM and CGNS: read rightly, or refused with the cause."""

import bz2
import gzip
import json
import lzma
import shutil
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
import yaml
from conftest import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import DAMAGES, damaged
from other_codes import (
    cgns_base,
    cgns_node,
    cgns_zone,
    every_solid,
    fluent_bytes,
    shaken,
    su2_text,
    write_cgns,
    write_openfoam,
)

from dgnn import DgnnError, Wall, read_mesh
from dgnn.mesh.element_shapes import HEXAHEDRON, PRISM, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from dgnn.mesh.mixed.grids import grid_of
from dgnn.mesh.readers import packed
from dgnn.solver.boundaries import connect_boundaries

FILES = ROOT / "tests/fixtures/meshes"
MESHES = {
    "triangles": shaken(grid_of(TRIANGLE, (3, 2))),
    "quadrilaterals": shaken(grid_of(QUADRILATERAL, (3, 2))),
    "tetrahedra": shaken(grid_of(TETRAHEDRON, (2, 2, 2))),
    "hexahedra": shaken(grid_of(HEXAHEDRON, (3, 2, 2))),
    "every solid": every_solid(),
}


def saved(folder, data, name="a.mesh"):
    (folder / name).write_bytes(data)
    return folder / name


WRITERS = {
    "su2": lambda mesh, folder: saved(folder, su2_text(mesh).encode()),
    "fluent": lambda mesh, folder: saved(folder, fluent_bytes(mesh)),
    "fluent binary": lambda mesh, folder: saved(folder, fluent_bytes(mesh, binary=True)),
    "openfoam": write_openfoam,
    "openfoam binary": lambda mesh, folder: write_openfoam(mesh, folder, binary=True),
    **{
        f"cgns {form}": lambda mesh, folder, form=form: write_cgns(mesh, folder / "a.mesh", form)
        for form in ("mixed", "vertices", "polyhedra", "old polyhedra")
    },
}
CASES = [(form, name) for form in WRITERS for name, mesh in MESHES.items() if mesh.dim == 3 or "foam" not in form]


def areas(mesh):
    """Of each boundary of a box."""
    x = mesh.nodes.reshape(mesh.dim, -1).T
    faces = {name: x[mesh.faces.nodes_of(slots, 2)] for name, slots in mesh.faces.groups.items()}
    if mesh.dim == 2:
        return {name: np.linalg.norm(c[:, 1] - c[:, 0], axis=1).sum() for name, c in faces.items()}
    return {
        n: np.linalg.norm(np.cross(c[:, 3] - c[:, 0], c[:, 2] - c[:, 1]), axis=1).sum() / 2 for n, c in faces.items()
    }


@pytest.mark.parametrize("form, name", CASES)
def test_a_box_comes_back_with_its_volume_and_its_sides(tmp_path, form, name):
    mesh = read_mesh(WRITERS[form](MESHES[name], tmp_path))
    sides = MESHES[name].points.max(axis=0)[: mesh.dim]
    assert mesh.volumes.sum() == pytest.approx(sides.prod(), rel=1e-13)
    assert areas(mesh) == pytest.approx(
        {f"{axis}_{end}": sides.prod() / side for axis, side in zip("xyz", sides) for end in ("min", "max")}
    )


@pytest.mark.parametrize("form", ["openfoam", "cgns mixed"])
def test_vtk_reads_the_same_cells_from_these_tests_files(tmp_path, form):
    from vtkmodules.vtkIOCGNSReader import vtkCGNSReader
    from vtkmodules.vtkIOGeometry import vtkOpenFOAMReader

    path = WRITERS[form](every_solid(), tmp_path)
    reader = vtkOpenFOAMReader() if path.is_dir() else vtkCGNSReader()
    reader.SetFileName(str(saved(path, b"", "case.foam") if path.is_dir() else path))
    reader.Update()
    blocks = reader.GetOutput().NewIterator()
    blocks.InitTraversal()
    grid = blocks.GetCurrentDataObject()
    kinds = [grid.GetCellType(cell) for cell in range(grid.GetNumberOfCells())]
    names = {14: "pyramids", 10: "tetrahedra", 13: "prisms", 12: "hexahedra"}
    assert {name: kinds.count(kind) for kind, name in names.items()} == read_mesh(path).notes.split_from


@pytest.mark.parametrize(
    "name, volume, tolerance",
    [
        ("tetrahedra-p4.msh.gz", np.pi, 2e-4),
        ("tetrahedra-p3.cgns.gz", np.pi, 2e-3),
        ("tetrahedra-p2.inp.gz", np.pi, 4e-3),
        ("prisms-p3.msh.gz", np.pi, 2e-3),
        ("prisms-p2-adf-a.cgns.gz", np.pi, 4e-3),
        ("prisms-p2-adf-b.cgns.gz", np.pi, 4e-3),
        ("hexahedra-p3.cgns.gz", np.pi, 2e-4),
        ("openfoam-binary", 3.5 * np.sin(2 * np.pi / 7), 1e-6),
        ("fluent.msh.gz", 3.5 * np.sin(2 * np.pi / 7), 1e-6),
    ],
)
def test_a_pipe_as_other_programs_wrote_it(name, volume, tolerance):
    mesh = read_mesh(FILES / name)
    assert mesh.volumes.sum() == pytest.approx(volume, rel=tolerance)
    assert set(mesh.faces.groups) == {"in", "out", "wall"}
    x = mesh.nodes.reshape(3, -1)[:, mesh.faces.nodes_of(mesh.faces.groups["out"], mesh.basis.size)]
    assert x[2] == pytest.approx(1)


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, bz2.compress])
def test_a_compressed_file_counts_by_its_unpacked_size(tmp_path, monkeypatch, pack):
    data = su2_text(MESHES["triangles"]).encode()
    assert read_mesh(saved(tmp_path, pack(data))).volumes.sum() == pytest.approx(6)
    with pytest.raises(DgnnError, match="does not unpack"):
        read_mesh(saved(tmp_path, pack(data)[:-9]))
    monkeypatch.setattr(packed, "MOST_BYTES", 10**5)
    with pytest.raises(DgnnError, match="unpacks to more than 0.0001 GB"):
        read_mesh(saved(tmp_path, pack(data + b" " * 10**6)))


@pytest.mark.parametrize("form", ["su2", "fluent"])
@pytest.mark.parametrize("encoding, end", [("utf-16", "\r\n"), ("utf-8-sig", " \r\n\r\n"), ("cp1252", "\r")])
def test_text_in_any_encoding(tmp_path, form, encoding, end):
    text = WRITERS[form](MESHES["triangles"], tmp_path).read_text().replace("x_min", "Entrée").replace("\n", end)
    assert len(read_mesh(saved(tmp_path, text.encode(encoding))).faces.groups["Entrée"]) == 4


EMPTY = dict.fromkeys(["z_min", "z_max"], "type empty;")
CYCLIC = {"x_min": "type cyclic; neighbourPatch x_max;", "x_max": "type cyclic; neighbourPatch x_min;"}


@pytest.mark.parametrize("shape", [HEXAHEDRON, PRISM])
def test_one_layer_between_empty_sides_becomes_2d(tmp_path, shape):
    grid = grid_of(shape, (4, 2, 1))
    mesh = read_mesh(write_openfoam(replace(grid, points=grid.points * [1, 1, 0.1]), tmp_path, EMPTY | CYCLIC))
    assert (mesh.dim, mesh.notes.depth) == (2, 0.1) and mesh.volumes.sum() == pytest.approx(8)
    assert areas(mesh) == pytest.approx({"x_min": 2, "x_max": 2, "y_min": 4, "y_max": 4})
    assert list(connect_boundaries(mesh, {"y_min": Wall(), "y_max": Wall()}).keys) == ["y_min", "y_max"]
    with pytest.raises(DgnnError, match="not one layer"):
        read_mesh(write_openfoam(grid_of(shape, (2, 2, 2)), tmp_path, EMPTY))


def test_an_openfoam_case_by_any_of_its_names(tmp_path, dgnn):
    folder = write_openfoam(MESHES["hexahedra"], tmp_path / "case") / "constant/polyMesh"
    saved(folder, gzip.compress((folder / "points").read_bytes()), "points.gz")
    (folder / "points").unlink()
    for path in (folder, folder.parent, folder / "points.gz", saved(tmp_path / "case", b"", "a.foam")):
        assert read_mesh(path).size == 12
    first = dgnn("mesh", "mesh.file=case").out.split()[-1]
    write_openfoam(MESHES["tetrahedra"], tmp_path / "case")
    assert dgnn("mesh", "mesh.file=case").out.split()[-1] != first
    (folder / "owner").unlink()
    assert "lacks the file owner" in dgnn("mesh", "mesh.file=case", fails=True).err
    shutil.rmtree(folder)
    (tmp_path / "case/system").mkdir()
    assert "blockMesh" in dgnn("mesh", "mesh.file=case", fails=True).err


@pytest.mark.parametrize("form", ["fluent", "openfoam", "cgns"])
def test_a_files_own_types_are_proposed(tmp_path, dgnn, form):
    mesh, wanted = MESHES["hexahedra"], {"y_min": {"type": "slip"}, "y_max": {"type": "wall"}}
    pair = {"x_min": {"type": "periodic", "partner": "x_max"}, "x_max": {"type": "periodic", "partner": "x_min"}}
    if form == "fluent":
        types = {"x_min": "periodic", "x_max": "shadow", "y_min": "symmetry", "z_min": "pressure-far-field"}
        path, wanted = saved(tmp_path, fluent_bytes(mesh, types, periodic=["x_min", "x_max"])), wanted | pair
    elif form == "openfoam":
        types = CYCLIC | {"y_min": "type symmetryPlane;", "y_max": "type wall;"}
        path, wanted = write_openfoam(mesh, tmp_path / "case", types), wanted | pair
    else:
        path = write_cgns(mesh, tmp_path / "a.cgns", types={"y_min": "BCWallInviscid", "x_min": "BCInflowSubsonic"})
        wanted["x_min"] = {"type": "inflow"}
    said = dgnn("mesh", f"mesh.file={path.name}").out
    proposed = yaml.safe_load(said[said.index("boundaries:") : said.index("Wrote")])["boundaries"]
    assert {name: proposed[name] for name in wanted} == wanted


@pytest.mark.parametrize("form", ["fluent", "openfoam"])
def test_a_declared_wall_between_cells_is_closed(tmp_path, form):
    grid = grid_of(HEXAHEDRON, (2, 2, 1))
    grid = replace(grid, face_groups={**grid.face_groups, "plate": grid.blocks[0].faces[:1, 3]})
    path = (
        WRITERS[form](grid, tmp_path) if form == "fluent" else write_openfoam(grid, tmp_path, {"plate": "type wall;"})
    )
    mesh = read_mesh(path)
    assert areas(mesh)["plate"] == 2 and not mesh.faces.inner_groups


def test_structured_blocks_join_and_take_their_families_names(tmp_path):
    """Two halves of a ring, one of them left-handed, whose inner radius is zero. So it has triangles."""
    with h5py.File(tmp_path / "a.cgns", "w") as file:
        base = cgns_base(file, 2)
        cgns_node(cgns_node(base, "rim", "Family_t"), "FamBC", "FamilyBC_t", "BCFarfield")
        for number, sense in enumerate([1, -1]):
            x = np.linspace(0, 1, 4) * np.exp(1j * sense * np.linspace(0, np.pi, 7))[:, None]
            conditions = cgns_zone(base, f"half {number}", [[4, 7], [3, 6], [0, 0]], [x.real, x.imag])[1]
            patch = cgns_node(conditions, f"con-{number}", "BC_t", "FamilySpecified")
            cgns_node(patch, "FamilyName", "FamilyName_t", "rim")
            cgns_node(patch, "PointRange", "IndexRange_t", [[4, 7], [4, 1]] if number else [[4, 1], [4, 6]])
            cgns_node(patch, "GridLocation", "GridLocation_t", "Vertex" if number else "IFaceCenter")
    mesh = read_mesh(tmp_path / "a.cgns")
    assert mesh.volumes.sum() == pytest.approx(3) and mesh.notes.split_from == {"quadrilaterals": 24, "triangles": 12}
    assert areas(mesh) == pytest.approx({"rim": 24 * np.sin(np.pi / 12)})
    assert mesh.notes.declared["rim"].condition == "farfield"


def test_what_is_not_taken_is_refused_by_its_cause(tmp_path):
    flat, solid = su2_text(MESHES["triangles"]), fluent_bytes(MESHES["hexahedra"])
    hanging = (
        "NDIME=2\nNELEM=3\n5 0 1 2\n5 1 3 4\n5 3 2 4\nNPOIN=5\n0 0\n1 0\n0 1\n1 1\n0.5 0.5\nNMARK=0\n"  # 4 halves 1-2
    )
    square = b"(2 2)(10 (1 1 5 1 2)(0 0 1 0 2 1 1 2 0 1))(13 (3 1 5 3 2)(1 2 1 0 2 3 1 0 3 4 1 0 4 5 1 0 5 1 1 0))"
    with h5py.File(tmp_path / "a.cas.h5", "w") as file:
        file.create_group("meshes")
    faults = {
        "several zones": f"NZONE= 2\nIZONE= 1\n{flat}IZONE= 2\n{flat}".encode(),
        "the limit is 50,000,000": flat.replace("NELEM= 12", "NELEM= 60000000").encode(),
        "says 13, and 12 lines": flat.replace("NELEM= 12", "NELEM= 13").encode(),
        "hanging nodes": hanging.encode(),
        "polyhedra.*cell 1 with its 5 faces": square,
        "hanging nodes.*refined in place": solid + b"(58 (1 1 2 2)(\n2 1 2))",
        "non-conforming interfaces.*x_min": solid.replace(b"wall x_min", b"interface x_min"),
        "cff-files": (tmp_path / "a.cas.h5").read_bytes(),
        "archive": gzip.compress(gzip.compress(solid)),
    }
    for words, data in faults.items():
        with pytest.raises(DgnnError, match=words):
            read_mesh(saved(tmp_path, data))


@cache
def samples(form, base):
    """Each file's bytes, by its path."""
    folder = base / form
    folder.mkdir()
    if form == "adf":
        path = saved(folder, gzip.decompress((FILES / "prisms-p2-adf-b.cgns.gz").read_bytes()))
    else:
        path = WRITERS[form](every_solid(), folder)
    return path, {file: file.read_bytes() for file in sorted(folder.rglob("*")) if file.is_file()}


@pytest.mark.parametrize("form", [*WRITERS, "adf"])
@settings(max_examples=40)
@given(st.sampled_from(DAMAGES), st.randoms(use_true_random=False))
def test_a_damaged_file_is_refused_or_still_a_mesh(tmp_path_factory, form, damage, random):
    path, files = samples(form, tmp_path_factory.getbasetemp())
    file = random.choice(list(files))
    file.write_bytes(damaged(files[file], damage, random))
    try:
        mesh = read_mesh(path)
    except DgnnError as refusal:
        assert str(path) in str(refusal)
    else:
        assert (mesh.volumes > 0).all()
    finally:
        file.write_bytes(files[file])


def test_dgnn_mesh_says_what_splitting_did(tmp_path, dgnn):
    saved(tmp_path, gzip.compress(su2_text(grid_of(TRIANGLE, (3, 2))).encode()), "a.su2.gz")
    said = dgnn("mesh", "mesh.file=a.su2.gz", "out=a.json").out
    assert "12 triangles were split into 24 elements" in said and "12 were first joined" in said
    assert "2 times as many elements" in said and "about 1.4 times shorter" in said
    assert json.loads((tmp_path / "a.json").read_text())["split_from"] == {"triangles": 12}
