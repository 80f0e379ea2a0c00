"""Random flows in 3D, on 80 hexahedra of about unit size: isotropic, sheared, distorted or along walls."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from dgnn.basis import Basis, along_nodes
from dgnn.learning.synthetic.flows import RandomFlow, generator, log_uniform, step_share
from dgnn.learning.synthetic.meshes import SHAPE
from dgnn.mesh import Geometry, Mesh, UnstructuredMesh
from dgnn.physics import Problem, problems
from dgnn.physics.gas_conditions import Slip, Wall

COUNTS = np.array([5, 4, 4])
BOX = Mesh(COUNTS.tolist(), [[0, int(count)] for count in COUNTS])
STREAM_SEEDS = (6, 7)
"""Of every eight."""
Vectors = Float[np.ndarray, "3 element node node node"]


@dataclass(frozen=True)
class Solid:
    mesh: UnstructuredMesh
    """Its groups are `wall` and `slip`, which may be empty."""
    family: str
    """box, periodic or walls"""


def _mesh(x: Vectors, ends: tuple[str, ...]) -> UnstructuredMesh:
    """`ends` names the groups at the two ends of y. With none, that axis is periodic like the others."""
    table = BOX.face_table([0, 2] if ends else [0, 1, 2])
    groups = {"wall": np.zeros(0, int), "slip": np.zeros(0, int)}
    for name, slots in zip(ends, table.groups.values()):
        groups[name] = np.concatenate([groups[name], slots])
    return UnstructuredMesh(x, replace(table, groups=groups), np.arange(BOX.size))


def _shaken(random: np.random.Generator, roughness: float, has_walls: bool) -> Vectors:
    """The box's nodes, with its vertices moved so that opposite sides keep one shape."""
    moves = roughness * random.uniform(-1, 1, (3, *COUNTS))
    moves[:, :, 0] *= not has_walls
    corners = BOX.points(np.array([-1.0, 1.0]))
    corners += moves[:, *(np.rint(corners).astype(int) % COUNTS.reshape(3, 1, 1, 1, 1))]
    return along_nodes(Basis(1).interpolation(SHAPE.nodes), corners, 3)


def random_solid(random: np.random.Generator) -> Solid:
    family = str(random.choice(["box", "periodic", "walls"], p=[0.4, 0.3, 0.3]))
    is_bent = family != "box" and random.random() < 0.4
    # Even a box is shaken a little, so that all meshes share the kernel of curved elements.
    x = _shaken(random, random.uniform(0, 0.15) if is_bent else 1e-7, family == "walls")
    phases = 2 * np.pi * x / COUNTS.reshape(3, 1, 1, 1, 1)
    if family == "walls":
        x[1] -= random.uniform(0.2, 0.7) * np.sin(phases[1]) * COUNTS[1] / (2 * np.pi)
    if is_bent:
        x += random.uniform(0, 0.15) * np.sin(np.roll(phases, 1, axis=0) + random.uniform(0, 7, (3, 1, 1, 1, 1)))
    if family != "box":
        matrix = np.diag(np.exp(random.uniform(-0.4, 0.4, 3) + np.array([0.4, -0.3, 0]) * (family == "walls")))
        matrix += np.triu(random.uniform(-0.3, 0.3, (3, 3)), 1) * (random.random() < 0.3)
        x = np.tensordot(matrix, x, 1)
    return Solid(_mesh(x, ("wall", "wall") if family == "walls" else ()), family)


def _potential(x: Vectors, peak: float, sides: np.ndarray, random: np.random.Generator) -> Vectors:
    """Random waves whose curl has the spectrum k^4 exp(-2 (k / peak)^2). `x` are the places in the unbent box."""
    numbers = np.stack(np.meshgrid(np.arange(6), *[np.arange(-5, 6)] * 2), axis=-1).reshape(-1, 3)
    waves = 2 * np.pi * numbers / sides
    sizes = np.exp(-(waves**2).sum(axis=1) / peak**2)
    waves, sizes = waves[sizes > 1e-3], sizes[sizes > 1e-3]
    amplitudes = random.standard_normal((3, len(waves), 2)) @ [1, 1j] * sizes
    return np.tensordot(amplitudes, np.exp(1j * np.tensordot(waves, x, 1)), 1).real


def eddies(
    geometry: Geometry,
    envelope: np.ndarray | float,
    random: np.random.Generator,
    x: Vectors | None = None,
    sides: np.ndarray = COUNTS,
) -> Vectors:
    """Of unit rms, with no divergence. They vanish where the envelope does, and repeat over `sides` in `x`."""
    x = BOX.points(geometry.basis.nodes) if x is None else x
    potential = _potential(x, log_uniform(random, 1.1, 2.2), sides, random) * envelope**2
    slopes = np.stack([geometry.gradient(part) for part in potential])
    velocity = np.stack([slopes[j, i] - slopes[i, j] for i, j in ((1, 2), (2, 0), (0, 1))])
    return velocity / np.sqrt((velocity**2).sum(axis=0).mean())


def _gas(mach: float, viscosity: float) -> Problem:
    return problems.flow(dim=3, mach=mach, viscosity=viscosity, boundaries={"wall": Wall(), "slip": Slip()})


def _stream(random: np.random.Generator, basis: Basis, wildness: float) -> RandomFlow:
    """A turbulent layer on a wall, under a lid that slips. The friction velocity and the elements' span are one."""
    span = log_uniform(random, 30 / wildness**0.5, 80 * wildness**0.5)  # in wall units
    height, stretch = random.uniform(2, 4.5), random.uniform(0.8, 1.8)
    x = _shaken(random, random.uniform(0, 0.1) if random.random() < 0.3 else 1e-7, has_walls=True)
    x[0] *= random.uniform(1.2, 3)
    x[1] = height * (1 + np.tanh(stretch * (x[1] / COUNTS[1] - 1)) / np.tanh(stretch))
    mesh = _mesh(x, ("wall", "slip"))
    geometry = Geometry(mesh, basis)

    y = geometry.x[1].clip(0, height)
    envelope = np.tanh(y * span / 20) * np.tanh(3 * (height - y))
    velocity = random.uniform(1.8, 3) * eddies(geometry, envelope, random)
    outer_speed = random.uniform(14, 19)
    velocity[0] += outer_speed * np.tanh(y * span / outer_speed) * (0.8 + 0.2 * np.sin(np.pi / 2 * y / height))
    mach = log_uniform(random, 0.2 / wildness, 0.6) / np.linalg.norm(velocity, axis=0).max()
    return RandomFlow(mesh, "stream", _gas(mach, 1 / span), velocity, step_share(random))


def random_flow(seed: int, basis: Basis, wildness: float = 1.0) -> RandomFlow:
    """A `wildness` above 1 widens the ranges of the viscosity and of the Mach number by that factor."""
    random = generator(seed)
    if seed % 8 in STREAM_SEEDS:
        return _stream(random, basis, wildness)
    solid = random_solid(random)
    geometry, x, has_walls = Geometry(solid.mesh, basis), BOX.points(basis.nodes), solid.family == "walls"
    off_the_walls = np.tanh(np.sin(np.pi * x[1] / COUNTS[1]) * random.uniform(1.2, 2.5)) if has_walls else 1.0
    velocity = eddies(geometry, off_the_walls, random)

    if has_walls:
        velocity[0] += random.uniform(0, 6) * off_the_walls
    elif random.random() < 0.3:
        velocity[0] += random.uniform(1, 3) * np.sin(2 * np.pi * x[1] / COUNTS[1])
    # So small a mesh holds no large eddies. A wind stands for them.
    if not has_walls and random.random() < 0.6:
        velocity += random.uniform(0, 1.2) * random.standard_normal((3, 1, 1, 1, 1))

    mach = log_uniform(random, 0.1 / wildness, 0.6 * wildness**0.3) / np.linalg.norm(velocity, axis=0).max()
    low, high = (15, 100) if has_walls else (25, 220)
    viscosity = np.cbrt(solid.mesh.volumes.mean()) / log_uniform(random, low / wildness, high * wildness)
    return RandomFlow(solid.mesh, solid.family, _gas(mach, viscosity), velocity, step_share(random))
