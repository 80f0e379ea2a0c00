"""Named faces inside a mesh, faces in several groups, and the types that `dgnn mesh` proposes."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
import yaml
from helpers import read, relative, rough_state, totals
from meshes import abaqus_text, box_cells, gmsh_bytes, hohqmesh_text, node_map, wavy
from test_boundaries import ROE, gas
from test_general import DT, SCHEME, WALLS, corrected, gentle_state

from dgnn import DgnnError, FarField, Mesh, Periodic, Solver, Wall, read_mesh
from dgnn.mesh.assemble import assemble
from dgnn.mesh.faces import face_corners, face_nodes
from dgnn.report.mesh_summary import describe_mesh
from dgnn.solver.boundaries import connect_boundaries
from dgnn.solver.walls import wall_names

OPEN_AIR = FarField(1.0, (0.3, 0.0), 3.0)


def with_plate(elements, height=1.0, name="plate", **options):
    """A box of elements of size 0.5, whose faces at x = 1 are named up to y = `height`."""
    dim, straight = len(elements), box_cells(elements)[1]
    x = straight.nodes.reshape(dim, -1, 2**dim)[:, :, face_nodes(2, dim)].reshape(dim, -1, 2 ** (dim - 1))
    chosen = (np.isclose(x[0], 1) & (x[1] < height + 0.01)).all(axis=1)
    cells = box_cells(elements, **options)[1]
    faces = face_corners(cells.corners, dim)[chosen]
    faces = faces[np.unique(np.sort(faces), axis=0, return_index=True)[1]]
    faces = np.concatenate([faces, cells.face_groups.get(name, faces[:0])])
    return dataclasses.replace(cells, face_groups=cells.face_groups | {name: faces})


def face_counts(mesh, **conditions):
    return {name: len(slots) for name, slots in connect_boundaries(mesh, conditions).slots.items()}


@pytest.mark.parametrize("elements, faces", [((4, 3), 2), ((4, 3, 1), 2), ((4, 3, 2), 4)])
@pytest.mark.parametrize("form", ["2.2", "4.1", "node sets", "ISM", "inp"])
def test_every_format_names_inner_faces_and_refining_keeps_them(tmp_path, form, elements, faces):
    cells = with_plate(elements)
    if form[0].isdigit():
        (tmp_path / "a").write_bytes(gmsh_bytes(cells, form))
    else:
        (tmp_path / "a").write_text(abaqus_text(cells) if form == "node sets" else hohqmesh_text(cells, form))
    fine = read_mesh(tmp_path / "a").refined(1).scaled(3)
    walled = connect_boundaries(fine, {"plate": Wall(), "default": Wall()})
    x = fine.nodes.reshape(fine.dim, -1)[:, walled.table.nodes_of(walled.slots["plate"], 2)]
    assert x.shape[1] == 2 * faces * 2 ** (fine.dim - 1)
    assert x[0] == pytest.approx(3) and x[1].max() == pytest.approx(3)
    assert list(fine.faces.inner_groups) == ["plate"] and "plate" not in face_counts(fine, default=Wall())


def test_a_group_with_inner_and_outer_faces(caplog):
    mesh = assemble("", with_plate((4, 3), name="y_min"))
    assert face_counts(mesh, y_min=Wall(), default=OPEN_AIR)["y_min"] == 4 + 2 * 2 and not caplog.text
    assert face_counts(mesh, y_min=OPEN_AIR, default=Wall())["y_min"] == 4
    assert face_counts(mesh, default=Wall())["y_min"] == 4
    assert caplog.text.count("passes through the faces of y_min") == 2
    with pytest.raises(DgnnError, match="plate lies between elements"):
        face_counts(assemble("", with_plate((4, 3))), plate=Periodic(), default=Wall())


@pytest.mark.parametrize("elements, order, backend", [((4, 3), 3, "native"), ((4, 2, 1), 2, "xla")])
def test_a_plate_across_the_mesh_makes_two_cavities(elements, order, backend):
    dim = len(elements)
    walls = {"default": Wall(), "y_max": Wall()}
    both = Solver(gas(dim, **walls, plate=Wall()), assemble("", with_plate(elements, 9)), order, ROE, backend=backend)
    box = Mesh((2, *elements[1:]), [[0, 1], *([0, count / 2] for count in elements[1:])])
    one, q = Solver(gas(dim, **walls), box, order, ROE, backend="xla"), rough_state(both)
    change, step = np.asarray(both.advance(q, 0.0, 1e-3, 3)) - q, jax.jit(lambda q: one.advance(q, 0.0, 1e-3, 3) - q)
    for shift in np.outer([0, 1], np.eye(dim)[0]):
        places = node_map(both.geometry.x, (one.geometry.x.T + shift).T)
        assert relative(change.reshape(len(q), -1)[:, places], step(q.reshape(len(q), -1)[:, places])) < 1e-10


def test_a_face_counts_in_the_force_of_every_wall_that_has_it():
    cells = with_plate((4, 3), order=2, bend=wavy)
    groups = cells.face_groups
    parts = ["y_min", "y_max", "plate"]
    overlapping = {"most": np.concatenate([groups[name] for name in parts])} | groups
    mesh = assemble("", dataclasses.replace(cells, face_groups=overlapping))
    forces = []
    for named in (["most"], parts):
        solver = Solver(gas(default=Wall(), **dict.fromkeys(named, Wall())), mesh, 2, ROE, backend="xla")
        q = rough_state(solver)
        forces.append(jax.device_get(jax.jit(solver.forces)(q)))
    by_whole, by_parts = forces
    assert set(by_whole) == set(by_parts) == set(overlapping)
    assert all(by_whole[name] == pytest.approx(by_parts[name], abs=1e-12) for name in overlapping)
    assert by_parts["most"] == pytest.approx(sum(by_parts[name] for name in parts), abs=1e-12)
    taken = -totals(solver, jax.jit(solver.rhs)(q))[1:3]
    assert sum(by_parts[name] for name in groups) == pytest.approx(taken, abs=1e-11)


def test_a_models_share_of_the_force_follows_the_same_groups():
    cells = box_cells((5, 3), order=2, bend=wavy)[1]
    ends = {"ends": np.concatenate([cells.face_groups["x_min"], cells.face_groups["x_max"]])}
    mesh = assemble("", dataclasses.replace(cells, face_groups=ends | cells.face_groups))
    solver = Solver(gas(**WALLS), mesh, 3, SCHEME, backend="xla")
    shares = jax.jit(corrected(solver).general.wall_shares)(gentle_state(solver)[:, solver.walls.elements], DT)
    assert relative(shares["ends"], shares["x_min"] + shares["x_max"]) < 1e-12


def test_which_overlapping_groups_are_walls(caplog):
    cells = box_cells((2, 2))[1]
    sides = {"sides": np.concatenate([cells.face_groups["y_min"], cells.face_groups["y_max"]])}
    mesh = assemble("", dataclasses.replace(cells, face_groups=sides | cells.face_groups))

    def walls(**conditions):
        problem = gas(**conditions, default=OPEN_AIR)
        return set(wall_names(problem, connect_boundaries(mesh, problem.conditions)))

    assert walls(sides=Wall()) == walls(y_min=Wall(), y_max=Wall()) == {"sides", "y_min", "y_max"}
    assert walls(sides=Wall(), y_max=OPEN_AIR) == {"sides", "y_min"}
    assert walls(sides=OPEN_AIR, y_min=Wall()) == {"y_min"} and not caplog.text
    walls(sides=OPEN_AIR, y_min=Wall(), y_max=Wall())
    assert "condition on sides has no effect" in caplog.text


def test_a_plate_is_listed_and_outlives_its_mesh_file(dgnn):
    Path("a.msh").write_bytes(gmsh_bytes(with_plate((4, 3)), "2.2"))
    case = ["equation.mach=0.3", "order=1", "backend=xla", "dt=0.01", "+boundaries.default.type=farfield"]
    dgnn(
        "simulate", "mesh.file=a.msh", *case, "+boundaries.plate.type=slip", "t_end=0.04", "save_every=0.02", "out=a.h5"
    )
    Path("a.msh").unlink()
    dgnn("simulate", "initial_state=a.h5", "t_start=0.02", "t_end=0.04", "backend=xla", "dt=0.01", "out=b.h5")
    assert read("a.h5", "forces/plate")[-1, 0] > 0.1
    assert read("b.h5", "forces/plate")[-1] == pytest.approx(read("a.h5", "forces/plate")[-1], abs=1e-10)
    listing = dgnn("mesh", "mesh.file=b.h5", "out=b.json").out
    assert "# plate: {type: wall}" in listing and json.loads(Path("b.json").read_text())["inner_faces"] == {"plate": 2}


def test_the_types_that_names_suggest(tmp_path, capsys):
    names = {
        "wall": "NoSlip no_slip_wall NonSlipWall wall_noslip NO-SLIP outer_wall AirfoilTop bcwalllower",
        "slip": "ReflectiveWall SlipWall free_slip Symmetry sym1 inviscid_wall EulerWall",
        "farfield": "NonReflecting farField outerCircle",
        "inflow": "Inlet",
        "outflow": "pressure-outlet",
        "periodic": "periodic_0_l",
    }
    expected = {name: {"type": kind} for kind, words in names.items() for name in words.split()}
    cells = box_cells((1, 1))[1]
    groups = dict.fromkeys(expected, np.concatenate(list(cells.face_groups.values())))
    describe_mesh(assemble("", dataclasses.replace(cells, face_groups=groups)), tmp_path / "a.png", None)
    proposal = capsys.readouterr().out.partition("check them:")[2].partition("Wrote")[0]
    assert yaml.safe_load(proposal) == {"boundaries": expected}


def test_many_named_walls_share_one_kernel_and_one_trace_and_keep_their_own_forces():
    mesh = assemble("The mesh", box_cells((40, 2), order=2, bend=wavy)[1])
    groups = dict(mesh.faces.groups)
    pieces = {f"w{number}": slot[None] for number, slot in enumerate(groups.pop("y_min"))}
    named = dataclasses.replace(mesh, faces=dataclasses.replace(mesh.faces, groups=pieces | groups))
    one = Solver(gas(y_min=Wall(), default=OPEN_AIR), mesh, 3, ROE)
    many = Solver(gas(**dict.fromkeys(pieces, Wall()), default=OPEN_AIR), named, 3, ROE)
    q = rough_state(one)
    assert many.kernel.name == one.kernel.name and np.array_equal(many.step(q, 0.0, DT), one.step(q, 0.0, DT))
    assert len(jax.make_jaxpr(many.rhs)(q).eqns) == len(jax.make_jaxpr(one.rhs)(q).eqns)

    forces, surface = jax.jit(many.forces)(q), jax.jit(lambda q: many.surface(q, "w7").force)(q)
    assert relative(sum(forces.values()), jax.jit(one.forces)(q)["y_min"]) < 1e-12
    assert len(forces) == 40 and relative(forces["w7"], surface) < 1e-12
