"""Long runs of seeded random cases, at the step that dgnn chooses and at a far shorter one.

Every case is viscous enough to settle, into a steady or a periodic flow. So the two runs must end up alike, unless
the chosen step breeds a mode of its own.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgnn.config.case import Case
from dgnn.config.schema import Config, MeshConfig, SchemeConfig
from dgnn.integrate.solve import solve
from dgnn.integrate.trajectory import Trajectory
from dgnn.mesh import warp
from dgnn.mesh.box import Bounds
from dgnn.solver import Solver
from dgnn.studies.verification import Check
from dgnn.support.errors import Diverged

CASES, STEPS = 40, 20_000
QUICK_STEPS = 2000
SHORTER = 0.3
MOST_DIFFERENCE = {"float64": 1e-4, "float32": 5e-3}
"""Of velocities of about 1. In float32, so many steps gather that much round-off."""
SNAPSHOTS = 8
GENERATORS = "dgnn.mesh.generators"
Random = np.random.Generator
Section = dict[str, object]


class Setting(NamedTuple):
    """A mesh of about unit size, with boundaries that drive it at about unit speed."""

    mesh: MeshConfig
    boundaries: Section
    velocity: list[float]


def graded(x: Float[np.ndarray, " dim *point"], bounds: Bounds, stretch: float) -> Float[np.ndarray, " dim *point"]:
    """A mapping of [-1, 1]² that bends its elements, and crowds them towards y = -1 and 1."""
    along, across = warp(x, bounds, 0.03)
    return np.stack([along, np.tanh(stretch * across) / np.tanh(stretch)])


def _graded_box(random: Random, side: int) -> MeshConfig:
    mapping = {"_target_": f"{__name__}.graded", "stretch": float(random.uniform(0.8, 2.2))}
    return MeshConfig(elements=[side, side + 1], mapping=mapping)


def _wall(random: Random, temperature: float, velocity: list[float | str] | None = None) -> Section:
    """Adiabatic, or about as warm as the gas."""
    given = temperature * float(random.uniform(0.95, 1.05)) if random.random() < 0.7 else None
    return {"type": "wall", "velocity": velocity, "temperature": given}


def _ring(random: Random, side: int, temperature: float) -> Setting:
    inner = float(random.uniform(0.2, 1.0))
    shape = {"around": 2 * side + 2, "layers": max(2, side // 2), "inner": inner, "outer": 2.0}
    rotor = _wall(random, temperature, [f"-y/{inner}", f"x/{inner}"])
    boundaries: Section = {"inner": rotor, "outer": {"type": "wall", "temperature": temperature}}
    return Setting(MeshConfig(generator={"_target_": f"{GENERATORS}.annulus", **shape}), boundaries, [0.0, 0.0])


def _cavity(random: Random, side: int, temperature: float) -> Setting:
    lid = _wall(random, temperature, ["(1-x^2)^2" + str(random.choice(["", "*cos(t)"])), 0.0])
    sides = {"type": "slip"} if random.random() < 0.5 else _wall(random, temperature)
    floor = {"type": "wall", "temperature": temperature}
    return Setting(_graded_box(random, side), {"y_max": lid, "y_min": floor, "default": sides}, [0.0, 0.0])


def _duct(random: Random, side: int, temperature: float) -> Setting:
    inlet = {"type": str(random.choice(["inflow", "farfield"])), "velocity": ["1-y^2", 0.0]}
    outlet = {"type": str(random.choice(["outflow", "farfield"]))}
    boundaries: Section = {"x_min": inlet, "x_max": outlet, "default": _wall(random, temperature)}
    return Setting(_graded_box(random, side), boundaries, [0.5, 0.0])


def _rough_cavity(random: Random, side: int, temperature: float) -> Setting:
    shape = {"elements": side, "side": 2.0, "roughness": 0.25, "seed": int(random.integers(1000))}
    walls = {"type": "wall", "velocity": ["(y>1.999)*(x*(2-x))^2", 0.0], "temperature": temperature}
    return Setting(MeshConfig(generator={"_target_": f"{GENERATORS}.rough_square", **shape}), {"sides": walls}, [0, 0])


def _cylinder(random: Random, side: int, temperature: float) -> Setting:
    shape = {"around": 8, "layers": int(random.integers(2, 4)), "upstream": 4.0, "downstream": 6.0, "growth": 2.0}
    boundaries: Section = {"cylinder": _wall(random, temperature), "default": {"type": "farfield"}}
    return Setting(MeshConfig(generator={"_target_": f"{GENERATORS}.cylinder", **shape}), boundaries, [1.0, 0.0])


def _channel(random: Random, side: int, temperature: float) -> Setting:
    shape = {"elements": [2, 5, 2], "stretch": float(random.uniform(1.0, 2.2))}
    walls = {"type": "wall", "velocity": ["y*(1+0.3*sin(2*x))", 0.0, "0.3*cos(2*x)"], "temperature": temperature}
    mesh = MeshConfig(generator={"_target_": f"{GENERATORS}.channel", **shape})
    return Setting(mesh, {"walls": walls, "default": {"type": "periodic"}}, [0.0, 0.0, 0.0])


SETTINGS: list[Callable[[Random, int, float], Setting]] = [_ring, _cavity, _duct, _rough_cavity, _cylinder, _channel]


def random_case(seed: int) -> Config:
    """Seeds take the kinds of mesh in turn, and draw all else.

    Example:
        >>> random_case(7).equation["name"]
        'cavity'
    """
    random, kind = np.random.default_rng([21, seed]), SETTINGS[seed % len(SETTINGS)]
    highest = 3 if kind is _channel else 5 if kind is _cylinder else 7  # those two have many elements
    order = int(random.integers(2, highest + 1))
    temperature = 1 / (1.4 * float(random.uniform(0.08, 0.4)) ** 2)
    setting = kind(random, max(3, 24 // (order + 1)), temperature)
    gas = {"velocity": setting.velocity, "pressure": temperature, "viscosity": float(10 ** random.uniform(-1.6, -0.6))}
    flux = str(random.choice(["damped_roe", "roe", "llf", "hllc"], p=[0.7, 0.1, 0.1, 0.1]))
    time = str(random.choice(["paired", "fitted", "ck45", "rk3"], p=[0.65, 0.15, 0.1, 0.1]))
    return Config(
        equation={"name": kind.__name__.strip("_"), "_target_": "dgnn.physics.problems.flow", **gas},
        network={},
        mesh=setting.mesh,
        boundaries=setting.boundaries,
        scheme=SchemeConfig(surface_flux=flux, time=time, acoustic_dissipation=0.5 if "roe" in flux else 1.0),
        order=order,
        precision=str(random.choice(["float64", "float32"])),
    )


class Outcome(NamedTuple):
    steps: int
    retreats: int
    """How often the run went back for a shorter step."""
    difference: float
    """The largest between the two runs' velocities in their second halves. It is infinite if either diverged."""


def _run(solver: Solver, end: float, dt: float | None = None) -> Trajectory:
    """Up to `end`, or to its divergence."""
    try:
        return solve(solver, t_end=end, save_every=end / SNAPSHOTS, dt=dt)
    except Diverged as error:
        assert isinstance(error.trajectory, Trajectory)
        return error.trajectory


def _velocities(run: Trajectory) -> Float[np.ndarray, "snapshot dim element *node"] | None:
    late = np.asarray(run.q[SNAPSHOTS // 2 :], float)
    return None if "diverged_at" in run.attributes else late[:, 1:-1] / late[:, :1]


def compare_steps(config: Config, steps: int) -> Outcome:
    """Runs a case for at least `steps` steps of dgnn's choosing, and again at 0.3 of their mean length.

    Example:
        >>> compare_steps(random_case(0), 20_000).difference < 1e-3
        True
    """
    assert config.order is not None
    case = Case(config)
    solver, end, made = case.solvers.at(config.order), 1.8 * steps * case.steps.default(config.order), 0
    while made < steps:
        end *= 1.1 * steps / made if made else 1.0
        chosen = _run(solver, end)
        made, retreats = int(chosen.attributes["steps"]), int(chosen.attributes["retreats"])
        if (ours := _velocities(chosen)) is None:
            return Outcome(made, retreats, np.inf)
    truth = _velocities(_run(solver, end, SHORTER * end / made))
    assert ours is not None
    return Outcome(made, retreats, np.inf if truth is None else float(np.abs(ours - truth).max()))


def long_runs(quick: bool, backend: str = "auto", threads: int = 0) -> Iterator[Check]:
    """One check for each random case.

    Args:
        quick: runs one case, for a tenth as long.
        backend, threads: as in the config.

    Example:
        >>> [check.passed for check in long_runs(quick=True)]
        [True]
    """
    for seed in range(1 if quick else CASES):
        config = dataclasses.replace(random_case(seed), backend=backend, threads=threads)
        steps, retreats, difference = compare_steps(config, QUICK_STEPS if quick else STEPS)
        case = f"{config.equation['name']}, P{config.order}, {config.precision}, {config.scheme.time}"
        name = f"Long run {seed} ({case}; {steps} steps, {retreats} retreats): difference from a step of {SHORTER}"
        yield Check(name, difference, most=MOST_DIFFERENCE[config.precision])
