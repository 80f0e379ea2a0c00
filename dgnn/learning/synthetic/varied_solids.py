"""More random flows in 3D, with higher Reynolds numbers, sliding walls, bodies and tetrahedra."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dgnn.basis import Basis
from dgnn.learning.synthetic import solid
from dgnn.learning.synthetic.flows import RandomFlow, WarmUp, log_uniform, step_share
from dgnn.learning.synthetic.meshes import SHAPE
from dgnn.learning.synthetic.varied_flows import COURANT, conditions
from dgnn.learning.synthetic.varied_meshes import KINDS, small_ring
from dgnn.mesh import Geometry, UnstructuredMesh
from dgnn.mesh.assemble import assemble
from dgnn.mesh.element_shapes import TETRAHEDRON
from dgnn.mesh.faces import OPEN, FaceTable
from dgnn.mesh.mixed.grids import grid_of
from dgnn.mesh.mixed.splitting import split
from dgnn.mesh.periodic import joined_by
from dgnn.physics import Problem, problems

BODY_SHARE = 0.15
SPLIT_SEEDS = range(61, 10**6, 6)
"""These have meshes of split tetrahedra. The first round of training has none."""


def _extruded(flat: UnstructuredMesh, layers: int, thickness: float) -> UnstructuredMesh:
    """It is periodic along z. Element e of layer l is number l * flat.size + e."""
    count, numbers = flat.size, np.arange(layers * flat.size).reshape(layers, flat.size, 1)

    def in_every_layer(slots: np.ndarray) -> np.ndarray:
        return 6 * (numbers[:, :1, 0] + slots.ravel() // 4) + slots.ravel() % 4

    beside = np.where(flat.faces.beyond == OPEN, OPEN, in_every_layer(flat.faces.beyond)).reshape(layers, count, 4)
    beyond = np.concatenate([beside, 6 * np.roll(numbers, 1, axis=0) + 5, 6 * np.roll(numbers, -1, axis=0) + 4], axis=2)
    turn = np.zeros_like(beyond)
    turn[..., :4] = 2 * flat.faces.turn.reshape(count, 4)  # a face's first axis is reversed, and z never is
    groups = {kind: in_every_layer(slots).ravel() for kind, slots in flat.faces.groups.items()}

    z = thickness * (np.arange(layers)[:, None] + (1 + SHAPE.nodes) / 2)
    nodes = np.stack(np.broadcast_arrays(*flat.nodes[:, None, ..., None], z[:, None, None, None]))
    nodes = nodes.reshape(3, -1, *[SHAPE.size] * 3)
    return UnstructuredMesh(nodes, FaceTable(3, beyond.ravel(), turn.ravel(), groups), numbers.ravel())


def _gas(mach: float, viscosity: float, lid: float = 0.0) -> Problem:
    return problems.flow(dim=3, mach=mach, viscosity=viscosity, boundaries=conditions(mach, (1.0, 0.0, 0.0), lid))


def _round_a_body(random: np.random.Generator, basis: Basis, wildness: float) -> RandomFlow:
    """A prism in a stream with eddies: one of a periodic row, or alone between open boundaries."""
    domain, thickness = small_ring(random), random.uniform(0.6, 1.5)
    layers = solid.BOX.size // domain.mesh.size
    mesh = _extruded(domain.mesh, layers, thickness)
    geometry = Geometry(mesh, basis)

    outline = domain.mesh.points(np.linspace(-1, 1, 24)).reshape(2, -1)
    outline = outline[:, domain.mesh.faces.nodes_of(domain.mesh.faces.groups["wall"], 24).ravel()]
    envelope = np.tanh(KDTree(outline.T).query(np.moveaxis(geometry.x[:2], 0, -1))[0] / 0.6)
    sides = np.array([*np.abs(domain.periods), layers * thickness])
    velocity = log_uniform(random, 0.1, 0.8) * solid.eddies(geometry, envelope, random, geometry.x, sides)
    velocity[0] += 1

    fastest = max(np.linalg.norm(velocity, axis=0).max(), 1.7)
    mach = log_uniform(random, 0.15 / wildness, 0.6) / fastest
    problem = _gas(mach, 1 / log_uniform(random, 20 / wildness, 150 * wildness))
    return RandomFlow(mesh, "body", problem, velocity, step_share(random), WarmUp(random.uniform(1, 4), 800, 200))


def _split_tetrahedra(side: float, roughness: float, random: np.random.Generator) -> UnstructuredMesh:
    """Twenty of them in four cubes, which repeat along z and along both diagonals of x and y."""
    grid = grid_of(TETRAHEDRON, (2, 1, 2))
    x, y, z = grid.points.T.astype(int)
    points = side * (grid.points + roughness * random.uniform(-1, 1, (2, 2, 3))[(x + y) % 2, z % 2])
    mesh = assemble("The mesh", split(replace(grid, points=points)))
    for shift in ([2, 0, 0], [1, 1, 0], [-1, 1, 0], [0, 0, 2]):
        slots = np.flatnonzero(mesh.faces.beyond == OPEN)
        mesh = joined_by(mesh, slots, slots, side * np.array(shift))
    groups = dict.fromkeys(KINDS, np.zeros(0, int))
    return UnstructuredMesh(mesh.points(SHAPE.nodes), replace(mesh.faces, groups=groups), np.arange(mesh.size))


def _on_tetrahedra(random: np.random.Generator, basis: Basis, wildness: float) -> RandomFlow:
    side = np.cbrt(20)  # so that the mean element has unit volume
    mesh = _split_tetrahedra(side, random.uniform(0, 0.15), random)
    geometry = Geometry(mesh, basis)
    x, y, z = geometry.x
    along_periods = np.stack([(x + y) / np.sqrt(2), (y - x) / np.sqrt(2), z])
    velocity = solid.eddies(geometry, 1.0, random, along_periods, side * np.sqrt([2, 2, 4]))
    velocity += random.uniform(0, 1.2) * random.standard_normal((3, 1, 1, 1, 1))
    mach = log_uniform(random, 0.15 / wildness, 0.6) / np.linalg.norm(velocity, axis=0).max()
    problem = _gas(mach, 1 / log_uniform(random, 20 / wildness, 200 * wildness))
    warm_up = WarmUp(0.0, 0, int(random.integers(400)))
    return RandomFlow(mesh, "periodic", problem, velocity, step_share(random), warm_up)


def _of_first_kind(seed: int, random: np.random.Generator, basis: Basis, wildness: float) -> RandomFlow:
    """One of `solid.random_flow`'s. A layer on a wall may be seen from a moving frame, so that the wall slides."""
    flow = solid.random_flow(seed, basis, wildness)
    assert flow.problem.free_stream is not None
    groups = dict.fromkeys(KINDS, np.zeros(0, int)) | dict(flow.mesh.faces.groups)
    velocity, lid, warm_up = flow.velocity.copy(), 0.0, None
    viscosity = flow.problem.equation.viscosity  # type: ignore[attr-defined]
    if flow.family != "stream":  # with a short lead-in, the flow is still smooth, and has yet to break down
        viscosity /= log_uniform(random, 0.9, 1.6 if flow.family == "walls" else 3.0)
        warm_up = WarmUp(0.0, 0, int(random.integers(100 * (flow.family == "walls"), 400)))
    elif random.random() < 0.25:
        lid = -float(random.uniform(5, 15))
        velocity[0] += lid
        groups["wall"], groups["moving"] = groups["moving"], groups["wall"]
    mesh = replace(flow.mesh, faces=replace(flow.mesh.faces, groups=groups))
    problem = _gas((1.4 * flow.problem.free_stream.pressure) ** -0.5, viscosity, lid)
    return replace(flow, mesh=mesh, problem=problem, velocity=velocity, warm_up=warm_up)


def varied_solid(seed: int, basis: Basis, wildness: float = 1.0, fineness: float = 1.0) -> RandomFlow:
    """As `varied_flow`, on 80 hexahedra. `fineness` only shortens the correction interval."""
    random = np.random.default_rng([seed, 233])
    if seed in SPLIT_SEEDS:
        flow = _on_tetrahedra(random, basis, wildness)
    elif random.random() < BODY_SHARE:
        flow = _round_a_body(random, basis, wildness)
    else:
        flow = _of_first_kind(seed, random, basis, wildness)
    return replace(flow, courant=log_uniform(random, *COURANT) / fineness)
