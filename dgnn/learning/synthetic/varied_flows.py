"""The second general models' random flows in 2D. They add steady flows, long wakes, thin layers and moving walls."""

import numpy as np

from dgnn.basis import Basis
from dgnn.learning.synthetic import flows
from dgnn.learning.synthetic.flows import RandomFlow, WarmUp, log_uniform
from dgnn.learning.synthetic.meshes import Domain
from dgnn.learning.synthetic.varied_meshes import varied_domain
from dgnn.mesh import Geometry
from dgnn.physics import problems
from dgnn.physics.condition import Condition
from dgnn.physics.gas_conditions import FarField, Inflow, Outflow, Slip, Wall

COURANT = (0.18, 0.5)
"""The range of the most elements that a flow crosses in one correction interval."""


def conditions(mach: float, stream: tuple[float, ...], lid: float) -> dict[str, Condition]:
    """One of each kind, so that all flows share a kernel. The wall that moves slides along x, at the speed `lid`."""
    pressure = 1 / (1.4 * mach**2)
    return {
        "wall": Wall(),
        "slip": Slip(),
        "far": FarField(1.0, stream, pressure),
        "moving": Wall(velocity=(lid, *[0.0] * (len(stream) - 1))),
        "inflow": Inflow(1.0, stream, pressure),
        "outflow": Outflow(pressure),
    }


def _wind(domain: Domain, geometry: Geometry, lid: float, random: np.random.Generator) -> np.ndarray:
    """The mean flow of a domain with no inlet."""
    y, wind = geometry.x[1], np.zeros(geometry.x.shape)
    if domain.ends == (None, None) and random.random() < (0.8 if domain.family == "obstacles" else 0.45):
        angle = random.uniform(0, 2 * np.pi) if random.random() < 0.6 else random.normal(0, 0.2)
        wind[0], wind[1] = log_uniform(random, 0.5, 6) * np.array([np.cos(angle), np.sin(angle)])
    elif domain.ends == (None, ("wall", "moving")):
        layer = random.uniform(0.3, 1.5)
        wind[0] = lid * (np.tanh(y / layer) + 1 - np.tanh((y.max() - y) / layer)) / 2
    return wind


def varied_flow(seed: int, basis: Basis, wildness: float = 1.0, fineness: float = 1.0) -> RandomFlow:
    """As `flows.random_flow`. `fineness` scales the wavenumbers and the Reynolds number, for orders other than 3."""
    random = np.random.default_rng([seed, 23])
    domain = varied_domain(random)
    geometry, has_inlet = Geometry(domain.mesh, basis), domain.family == "body"
    # The scales must suit the larger elements, and their longer sides.
    width = np.sqrt(np.quantile(domain.mesh.volumes, 0.5 if has_inlet else 0.7))
    width *= max(1, abs(domain.periods[0] / domain.periods[1])) ** 0.3 if not has_inlet else 1
    peak = fineness * log_uniform(random, 0.8 / wildness**0.7, 2.0 * wildness**0.5) / width
    velocity = flows.eddies(domain, geometry, peak, width, random)

    lid, angle = float(random.uniform(1, 4)), random.normal(0, 0.12) * (domain.ends == ("far", "far"))
    stream = float(np.cos(angle)), float(np.sin(angle))
    if has_inlet:  # with faint eddies, the wake is the body's own, and may be steady
        size = log_uniform(random, 0.03, 0.4) if random.random() < 0.4 else 0.01
        velocity = size * velocity + np.reshape(stream, (2, 1, 1, 1))
    else:
        velocity += _wind(domain, geometry, lid, random)

    has_lid = len(domain.mesh.faces.groups["moving"]) > 0
    fastest = max(np.linalg.norm(velocity, axis=0).max(), 1.7 * has_inlet, lid * has_lid)
    mach = log_uniform(random, (0.14 if has_inlet else 0.1) / wildness, 0.72 * wildness**0.2) / fastest
    at_walls = np.concatenate([domain.mesh.faces.groups[kind] for kind in ("wall", "moving")]) // 4
    low, high = 30, 300
    if len(at_walls):  # thinner layers hold a higher Reynolds number
        thinness = (width**2 / np.median(domain.mesh.volumes[at_walls])).clip(1, 4)
        low, high = 14, 90 * thinness
    reynolds = fineness**2 * log_uniform(random, low / wildness, high * wildness)
    problem = problems.flow(mach=mach, viscosity=float(width / reynolds), boundaries=conditions(mach, stream, lid))

    if has_inlet:
        warm_up = WarmUp(random.uniform(3, 12) if size > 0.01 else random.uniform(15, 45), 6000, 500)
    elif domain.family == "obstacles":
        warm_up = WarmUp(random.uniform(1, 6) / fastest, 2000, 300)
    else:
        warm_up = WarmUp(0.0, 0, int(random.integers(100, 700)) if domain.family == "walls" else 0)
    share, courant = flows.step_share(random), log_uniform(random, *COURANT) / fineness
    return RandomFlow(domain.mesh, domain.family, problem, velocity, share, warm_up, courant)
