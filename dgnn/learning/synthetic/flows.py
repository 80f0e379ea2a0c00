"""Random flows of about unit speed on a random domain: turbulence, shear layers, vortex pairs and wakes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from dgnn.basis import Basis
from dgnn.learning.synthetic.meshes import Domain, Points, random_domain
from dgnn.mesh import Geometry, Mesh, UnstructuredMesh
from dgnn.physics import Problem, problems
from dgnn.physics.condition import Condition
from dgnn.physics.fourier import energy_spectrum
from dgnn.physics.gas_conditions import FarField, Slip, Wall
from dgnn.solver.boundaries import Boundaries

Field = Float[np.ndarray, "element node node"]


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, 14])


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def step_share(random: np.random.Generator) -> float:
    return random.uniform(0.35, 0.9) if random.random() < 0.3 else random.uniform(0.85, 0.95)


def _dual(domain: Domain) -> Points:
    """The two shortest wave vectors that are periodic."""
    return (
        2
        * np.pi
        * np.linalg.inv([[side.real for side in domain.periods], [side.imag for side in domain.periods]])
        @ [1, 1j]
    )


def turbulence(z: Points, domain: Domain, peak: float, random: np.random.Generator) -> Field:
    """A stream function, as are the next two."""
    waves = (np.stack(np.meshgrid(np.arange(0, 22), np.arange(-22, 22)), axis=-1) @ _dual(domain)).ravel()
    waves = waves[(np.abs(waves) > 0) & (np.abs(waves) < 2.7 * peak)]
    sizes = np.sqrt(energy_spectrum(np.abs(waves), peak) / np.abs(waves) ** 3)
    return np.cos((z[..., None] * waves.conj()).real + random.uniform(0, 2 * np.pi, len(waves))) @ sizes


def shear_layers(z: Points, domain: Domain, peak: float, random: np.random.Generator) -> Field:
    first, second = _dual(domain)
    wave, along = second + first * random.integers(-1, 2) * (domain.ends[1] is None), first * random.integers(1, 4)
    phase = (z * wave.conj()).real + random.uniform(0.1, 0.3) * np.sin((z * along.conj()).real) + random.uniform(0, 7)
    sharpness = 1 / np.hypot(1, random.uniform(0.25, 0.7) * abs(wave))
    return np.arcsin(sharpness * np.sin(phase)) / abs(wave)


def vortex_pairs(z: Points, domain: Domain, peak: float, random: np.random.Generator) -> Field:
    """They travel, and so strike the walls and each other."""
    periods = np.array(domain.periods)
    images = (np.stack(np.meshgrid(*[[-1, 0, 1]] * 2), axis=-1) @ periods).ravel()
    total = np.zeros(z.shape)
    for _ in range(random.integers(3, 10)):
        offsets = (z[..., None] - random.uniform(0.1, 0.9, 2) @ periods - images) * peak / random.uniform(1.2, 2.5)
        total += ((offsets * np.exp(7j * random.random())).imag * np.exp(-(np.abs(offsets) ** 2))).sum(axis=-1)
    return total


def _near_walls(z: Points, geometry: Geometry, thickness: float) -> Field:
    """Zero on the walls with its gradient, and one away from them."""
    mesh = geometry.mesh
    assert not isinstance(mesh, Mesh)
    slots = np.concatenate([own for kind, own in mesh.faces.groups.items() if kind in ("wall", "slip", "moving")])
    if not len(slots):
        return np.ones(z.shape)
    x = mesh.points(np.linspace(-1, 1, 24)).reshape(2, -1)[:, mesh.faces.nodes_of(slots, 24).ravel()]
    return np.tanh(KDTree(x.T).query(np.stack([z.real, z.imag], axis=-1))[0] / thickness) ** 2


def eddies(
    domain: Domain, geometry: Geometry, peak: float, width: float, random: np.random.Generator
) -> Float[np.ndarray, "dim element node node"]:
    """A velocity with no divergence, which comes to rest within about `width` of the walls."""
    z = geometry.x[0] + 1j * geometry.x[1]
    make = (turbulence, shear_layers, vortex_pairs)[random.choice(3, p=[0.65, 0.12, 0.23])]
    stream = make(z, domain, peak, random) * _near_walls(z, geometry, random.uniform(0.8, 1.6) * width)
    slopes = geometry.gradient(stream)
    velocity = np.stack([slopes[1], -slopes[0]])
    return velocity / np.sqrt(np.quantile((velocity**2).sum(axis=0), 0.9) / 2.3)  # unit rms, were it Gaussian


class WarmUp(NamedTuple):
    """What comes before a reference's first snapshot.

    A wake, or a stream along a wall, first grows at the low order. The high order then leads in, since the first
    sheets of vorticity on walls are thinner than any order holds, and a cascade needs time to form.
    """

    growth_time: float = 0.0
    most_growth_steps: int = 0
    lead_in_steps: int = 0


WARM_UPS = {"walls": WarmUp(0.0, 0, 120), "body": WarmUp(10.0, 1500, 120), "stream": WarmUp(10.0, 1500, 500)}


@dataclass(frozen=True)
class RandomFlow:
    mesh: UnstructuredMesh
    family: str
    problem: Problem
    velocity: Float[np.ndarray, "dim element *node"]
    """At the start, on the nodes that it was drawn for."""
    step_share: float
    """Of the longest stable step."""
    warm_up: WarmUp | None = None
    """By default, that of its family."""
    courant: float = math.inf
    """The most elements that it may cross from one snapshot to the next."""

    @property
    def boundaries(self) -> Boundaries:
        return Boundaries(self.mesh, {kind: kind for kind in self.mesh.faces.groups})


def random_flow(seed: int, basis: Basis, wildness: float = 1.0) -> RandomFlow:
    """A `wildness` above 1 widens the ranges of the scales, of the viscosity and of the Mach number by that factor."""
    random = generator(seed)
    domain = random_domain(random)
    geometry, has_body = Geometry(domain.mesh, basis), domain.family == "body"
    width = np.sqrt(domain.mesh.volumes.mean())
    velocity = eddies(domain, geometry, log_uniform(random, 0.9 / wildness, 2.0 * wildness) / width, width, random)

    wind = np.zeros(2)
    if has_body:
        velocity, wind = velocity * log_uniform(random, 0.03, 0.4), np.array([1.0, 0.0])
    elif domain.ends == (None, None) and random.random() < 0.4:
        direction = random.normal(size=2)
        wind = random.uniform(0, 2.5) * direction / np.linalg.norm(direction)
    velocity += wind[:, None, None, None]

    fastest = max(np.linalg.norm(velocity, axis=0).max(), 1.8 * has_body)
    mach = log_uniform(random, (0.2 if has_body else 0.08) / wildness, 0.75 * wildness**0.3) / fastest
    low, high = (15, 100) if "wall" in domain.ends or has_body else (30, 300)
    viscosity = width / log_uniform(random, low / wildness, high * wildness)
    conditions: dict[str, Condition] = {
        "wall": Wall(),
        "slip": Slip(),
        "far": FarField(1.0, (1.0, 0.0), 1 / (1.4 * mach**2)),
    }
    problem = problems.flow(mach=mach, viscosity=viscosity, boundaries=conditions)
    return RandomFlow(domain.mesh, domain.family, problem, velocity, step_share(random))
