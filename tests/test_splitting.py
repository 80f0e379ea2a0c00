"""Triangles, tetrahedra, prisms and pyramids become quadrilaterals and hexahedra, and their walls become curves."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from other_codes import built, every_solid, shaken, su2_text

from dgnn import DgnnError, Periodic, Solver, Store, Wall, curve_walls, problems, read_mesh
from dgnn.mesh.curving.polygons import looks_like_polygon
from dgnn.mesh.element_shapes import (
    HEXAHEDRON,
    PRISM,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    edge_blend,
    lagrange,
)
from dgnn.mesh.mixed import Block
from dgnn.mesh.mixed.grids import grid_of
from dgnn.mesh.mixed.merging import with_points_merged
from dgnn.mesh.periodic import face_points
from dgnn.mesh.quality import quality
from dgnn.physics.gas_conditions import FarField
from dgnn.solver.boundaries import connect_boundaries
from dgnn.studies.split_meshes import couette_error, polygonal_ring

SPLIT = [TRIANGLE, PRISM, TETRAHEDRON]
EVERY = [QUADRILATERAL, HEXAHEDRON, *SPLIT]
named = pytest.mark.parametrize("shape", EVERY, ids=lambda shape: shape.name)


@named
def test_an_elements_polynomials_hold_a_quadratic(shape):
    random = np.random.default_rng(0)
    places = random.dirichlet(np.ones(shape.corner_count), 9) @ shape.corners
    form = random.normal(size=[places.shape[1]] * 2)
    halves = [shape.corners[a] + shape.corners[b] for a, b in shape.edges]
    on_edges, complete = np.concatenate([2 * shape.corners, halves]), shape.lattice(3)

    def quadratic(x):
        return np.einsum("pa,ab,pb->p", x, form, x)

    assert lagrange(complete, places) @ quadratic(complete / 3) == pytest.approx(quadratic(places))
    assert edge_blend(shape, on_edges, places) @ quadratic(on_edges / 2) == pytest.approx(quadratic(places))


@given(st.sampled_from(SPLIT), st.integers(0, 1000))
def test_any_numbering_of_a_rough_box_splits_into_a_periodic_one(shape, seed):
    random, grid = np.random.default_rng(seed), shaken(grid_of(shape, (4, 2, 2)[: shape.dim]), seed=seed)
    places = random.permutation(len(grid.points))
    groups = {name: np.append(places, -1)[faces] for name, faces in grid.face_groups.items()}
    blocks = [replace(block, nodes=places[block.nodes])[random.permutation(len(block))] for block in grid.blocks]
    mesh = built(replace(grid, points=grid.points[np.argsort(places)], blocks=blocks, face_groups=groups))
    assert mesh.volumes.sum() == pytest.approx(8 * (shape.dim - 1), rel=1e-13)
    assert (connect_boundaries(mesh, {"default": Periodic()}).table.beyond >= 0).all()


def test_pyramids_cut_their_neighbours_alike_on_periodic_sides():
    mesh = built(every_solid())
    assert mesh.notes.cut == 9 and mesh.volumes.sum() == pytest.approx(4)
    joined = connect_boundaries(mesh, {"y_min": Periodic("y_max"), "default": Wall()})
    assert set(joined.keys) == {"x_min", "x_max", "z_min", "z_max"}


def test_pairing_brings_a_cut_grid_back_but_for_a_named_line():
    grid = grid_of(TRIANGLE, (3, 2))
    assert quality(built(grid), 1).scaled_jacobian == pytest.approx(1)
    mesh = built(replace(grid, face_groups={**grid.face_groups, "plate": grid.blocks[0].nodes[:1, [0, 2]]}))
    assert mesh.notes.pairs < 6 and len(mesh.faces.inner_groups["plate"]) == 4


@pytest.mark.parametrize("shape", SPLIT, ids=lambda shape: shape.name)
def test_a_curved_element_keeps_its_shape(shape):
    """Under x -> x + y^2 / 5, whose Jacobian is one."""
    lattice = shape.lattice(2)
    lattice = np.concatenate([2 * shape.corners, lattice[(lattice == 1).any(axis=1)]])
    grid = grid_of(shape, (1,) * shape.dim)
    x = shape.corner_weights(lattice / 2) @ grid.points[grid.blocks[0].nodes[0]]
    x[:, 0] += x[:, 1] ** 2 / 5
    mesh = built(type(grid)(x, [Block(shape, np.array([1]), np.arange(len(x))[None], lattice)]))
    assert mesh.size == shape.corner_count and mesh.basis.degree == 2
    assert mesh.volumes.sum() == pytest.approx(1 / 6 if shape is TETRAHEDRON else 1 / 2, rel=1e-13)


ABAQUS = """*NODE
1, 0, 0, 0
2, 1, 0, 0
3, 0, 1, 0
4, 0, 0, 1
5, 1, 0, 1
6, 0, 1, 1
7, 0, 0, 2
*ELEMENT, TYPE=C3D6
1, 1, 2, 3, 4, 5, 6
*ELEMENT, TYPE=C3D4
2, 4, 5, 6, 7
*SURFACE, NAME=front
1, S3
2, S2
*NSET, NSET=floor
1, 2, 3
"""


def test_abaqus_names_the_faces_of_wedges_and_tetrahedra(tmp_path):
    (tmp_path / "a.inp").write_text(ABAQUS)
    mesh = read_mesh(tmp_path / "a.inp")
    front, floor = (face_points(mesh, mesh.faces.groups[name]) for name in ("front", "floor"))
    assert (len(front), len(floor)) == (7, 3) and not front[..., 1].any() and not floor[..., 2].any()
    assert mesh.volumes.sum() == pytest.approx(2 / 3)


def ring(shape, around, first=0.1, depth=2, twist=0.0):
    """Layers that double in thickness, from a radius of 1 to one of 3. Its walls are x_min and x_max."""
    layers = round(np.log2(2 / first))
    grid = grid_of(shape, (layers, around, depth)[: shape.dim])
    level, angle, height = grid.points.T
    radius, angle = 1 + 2 * (2**level - 1) / (2**layers - 1), 2 * np.pi * angle / around
    x = radius * np.exp(1j * (angle + 0.08 * np.sin(angle) + twist * (radius - 1)))
    groups = {name: faces for name, faces in grid.face_groups.items() if name[0] != "y"}
    return built(with_points_merged(replace(grid, points=np.c_[x.real, x.imag, height / 2], face_groups=groups)))


def radius_error(mesh, name="x_min"):
    return np.abs(np.linalg.norm(face_points(mesh, mesh.faces.groups[name])[..., :2], axis=-1) - 1).max()


@named
def test_a_bend_spreads_through_thin_layers_and_keeps_periodic_sides(shape):
    straight = ring(shape, 12, first=1e-2 if shape is TETRAHEDRON else 1e-4, depth=1 + (shape is not PRISM), twist=0.05)
    mesh = curve_walls(straight, ["x_min"])
    assert radius_error(straight) > 0.02 * (shape in SPLIT) and radius_error(mesh) < 3e-4
    assert (quality(mesh, 6).volume / straight.volumes).min() > 0.8
    assert (quality(mesh, 6).thickness / quality(straight, 6).thickness).min() > 0.5
    if shape.dim == 3:
        assert mesh.bounds[2] == pytest.approx(straight.bounds[2], abs=1e-14)
        assert set(connect_boundaries(mesh, {"z_min": Periodic(), "z_max": Periodic(), "default": Wall()}).keys) == {
            "x_min",
            "x_max",
        }
    outer = [face_points(own, own.faces.groups["x_max"])[:, 0] for own in (straight, mesh)]
    assert outer[0] == pytest.approx(outer[1], abs=1e-14)


@pytest.mark.parametrize("shape", [TRIANGLE, HEXAHEDRON, TETRAHEDRON], ids=lambda shape: shape.name)
def test_a_curved_wall_converges_to_the_true_one(shape):
    def error(count):
        grid = grid_of(shape, (count, 2, count)[: shape.dim])
        x, y, z = (grid.points / [count, 2, count]).T

        def height(x, z):
            return 0.1 * np.exp(x) * np.cos(2 * z + x)

        mesh = curve_walls(built(replace(grid, points=np.c_[x, y + (1 - y) * height(x, z), z])), ["y_min"])
        on_wall = np.pad(face_points(mesh, mesh.faces.groups["y_min"]), ((0, 0), (0, 0), (0, 3 - shape.dim)))
        return np.sqrt(np.mean((on_wall[..., 1] - height(on_wall[..., 0], on_wall[..., 2])) ** 2))

    assert error(6) / error(12) > (2**3.5 if shape is TRIANGLE else 2**3)


@named
@pytest.mark.parametrize("wall", ["ramp", "bump", "fillet"])
def test_corners_and_flat_sides_stay(shape, wall):
    """A ramp of 8 degrees; an arc that meets the floor at 23; and an arc that leaves it smoothly."""
    heights = {
        "ramp": lambda x: 0.14 * np.maximum(x - 1, 0),
        "bump": lambda x: np.maximum(np.sqrt(np.maximum(1.69 - (x - 1.5) ** 2, 0)) - 1.2, 0),
        "fillet": lambda x: 3 - np.sqrt(9 - np.maximum(x - 1, 0) ** 2),
    }
    grid = grid_of(shape, (24, 2, 2)[: shape.dim])
    x, y, z = (grid.points / [8, 2, 6]).T
    straight = built(replace(grid, points=np.c_[x, y + (2 - y) * heights[wall](x) / 2, z]))
    mesh = curve_walls(straight, ["y_min", "x_min"])
    x, y = np.moveaxis(face_points(mesh, mesh.faces.groups["y_min"]), -1, 0)[:2]
    assert np.abs(y[x < 1]).max() < 1e-14 and np.abs(y - heights[wall](x)).max() < 6e-5
    assert np.abs(face_points(mesh, mesh.faces.groups["x_min"])[..., 0]).max() < 1e-14
    if shape.dim == 2 and wall == "bump":
        assert np.array(sorted(mesh.notes.corners)) == pytest.approx(np.array([[0, 0], [1, 0], [2, 0]]), abs=1e-7)
    assert looks_like_polygon(straight, straight.faces.groups["y_min"]) == (wall != "ramp")


def test_what_cannot_be_curved_is_refused_or_told(caplog):
    mesh = ring(QUADRILATERAL, 8)
    for words, call in {
        "Did you mean x_min": lambda: curve_walls(mesh, ["xmin"]),
        "Curve it first": lambda: curve_walls(mesh.refined(), ["x_min"]),
        "out of range": lambda: curve_walls(mesh, ["x_min"], 180),
    }.items():
        with pytest.raises(DgnnError, match=words):
            call()
    nodes = mesh.nodes / np.linalg.norm(mesh.nodes, axis=0) ** 0.99  # the gap is now narrower than the bend
    eased = curve_walls(replace(mesh, nodes=nodes), ["x_min"])
    assert "only in part" in caplog.text and quality(eased, 6).scaled_jacobian.min() > 0
    assert radius_error(curve_walls(replace(mesh, nodes=nodes), ["x_min", "x_max"])) < 3e-3


@pytest.mark.parametrize("shape", [TRIANGLE, TETRAHEDRON], ids=lambda shape: shape.name)
def test_a_split_and_curved_mesh_holds_a_free_stream(shape):
    velocity = (0.6, 0.7, -0.4)[: shape.dim]
    problem = problems.flow(dim=shape.dim, velocity=velocity, pressure=2.0)
    problem = replace(problem, boundaries={"default": FarField(1.0, velocity, 2.0)})
    solver = Solver(problem, curve_walls(ring(shape, 8, first=0.5, depth=1), ["x_min", "x_max"]), 2, backend="xla")
    assert np.abs(solver.rhs(solver.initial_state(), 0.0)).max() < 1e-10


@pytest.mark.slow
def test_flow_between_straight_sided_circles_converges_once_they_are_curved():
    coarse, fine = (couette_error(Solver, curve_walls(polygonal_ring(n), ["x_min", "x_max"]), 3) for n in (1, 2))
    assert coarse / fine > 8 and fine < couette_error(Solver, polygonal_ring(2), 3) / 30


def test_a_run_on_triangles_warns_of_a_polygon_names_its_thin_elements_and_restarts(tmp_path, dgnn, caplog):
    grid = grid_of(TRIANGLE, (6, 8))
    x = (1 + np.array([0, 0.01, 0.3, 0.6, 1, 1.5, 2])[grid.points[:, 0].astype(int)]) * np.exp(grid.points[:, 1] * 0.2j)
    (tmp_path / "a.su2").write_text(su2_text(replace(grid, points=np.c_[x.real, x.imag, 0 * x.real])))
    case = ["simulate", "+boundaries.x_min.type=wall", "+boundaries.default.type=farfield", "equation.mach=0.3"]
    case += ["order=1", "backend=xla", "scheme.time=rk3"]
    with caplog.at_level(logging.WARNING):
        first = dgnn(*case, "mesh.file=a.su2", "t_end=0.15", "out=a.h5")
        assert (first.err or caplog.text).count("mesh.curve=[x_min]") == 1
        assert "Expected time: about" in first.out and "The step is set by element" in first.out
        assert "scheme.time=paired" in first.out
        caplog.clear()
        curved = dgnn(*case, "mesh.file=a.su2", "mesh.curve=[x_min]", "t_end=0.001", "out=b.h5")
        assert "polygon" not in curved.err + caplog.text
    dgnn("simulate", "initial_state=b.h5", "backend=xla", "t_end=0.002", "out=c.h5")
    with Store(tmp_path / "c.h5") as store:
        assert radius_error(store.mesh) < 1e-4
    assert "is a store" in dgnn("mesh", "mesh.file=a.h5", "mesh.curve=[x_min]", fails=True).err
