"""The flows that `equation=` names. A factory that takes `seed` or `bounds` is given the run's own.

Example:
    ```python
    problem = dgnn.problems.dhit2d(seed=3, viscosity=0.002)
    solver = dgnn.Solver(problem, dgnn.Mesh([16, 16], dgnn.problems.PERIODIC_SQUARE), order=3)
    ```
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from dgnn.physics.burgers import Burgers
from dgnn.physics.condition import Condition, Periodic
from dgnn.physics.equation import Values
from dgnn.physics.formula import vector_from
from dgnn.physics.fourier import Bounds, random_velocity
from dgnn.physics.free_stream import stream_of, turned, viscosity_at, with_sutherland
from dgnn.physics.gas import Euler, NavierStokes
from dgnn.physics.problem import FreeStream, Problem
from dgnn.physics.sources import BodyForce
from dgnn.support.errors import choose, require, require_above, require_count
from dgnn.support.origins import with_origin

PERIODIC_SQUARE = ((0.0, 2 * np.pi), (0.0, 2 * np.pi))
Field = Callable[[np.ndarray], Any]


@with_origin
def burgers1d(*, viscosity: float = 0.03, boundary: str = "wave") -> Problem:
    """A uniform stream driven at its left end. `printed` is the paper's literal boundary value."""
    inflows = {
        "wave": lambda t: 1 + jnp.sin(10 * t) / 2,
        "printed": lambda t: jnp.sin(1 + 10 * t) / 2,
        "periodic": None,
    }
    inflow = choose("equation.boundary", boundary, inflows)
    equation = Burgers(viscosity=viscosity)
    if inflow is None:
        return Problem(equation=equation, initial=lambda x: -np.sin(np.pi * x), from_velocity=np.asarray)
    return Problem(equation=equation, initial=np.ones_like, boundary=lambda t: ([inflow(t)], [1.0]))


def _low_mach(equation: Euler, mach: float, velocity: Field, pressure: Field | None = None, **data: Any) -> Problem:
    """Unit density, and the mean pressure at which unit speed has Mach number `mach`."""
    require_above("equation.mach", mach)

    def state(field: Any, excess: Any = 0.0) -> np.ndarray:
        return np.stack(equation.state(np.ones_like(field[0]), field, 1 / (equation.gamma * mach**2) + excess))

    def initial(x: np.ndarray) -> np.ndarray:
        return state(velocity(x), pressure(x) if pressure else 0.0)

    at_rest = FreeStream(1.0, (0.0,) * equation.dim, 1 / (equation.gamma * mach**2))
    return Problem(equation=equation, initial=initial, from_velocity=state, free_stream=at_rest, **data)


@with_origin
def flow(
    *,
    dim: int = 2,
    density: float = 1.0,
    velocity: Sequence[float] | float | None = None,
    pressure: float | None = None,
    mach: float = 0.1,
    viscosity: float = 0.0,
    prandtl: float = 0.71,
    gamma: float = 1.4,
    body_force: Sequence[float | str] | None = None,
    boundaries: Mapping[str, Condition | Periodic] | None = None,
    angle_of_attack: float | None = None,
    gas_constant: float | None = None,
    temperature: float | None = None,
    sutherland: float | bool | None = None,
    reynolds: float | None = None,
    length: float | None = None,
    lift: Sequence[float] | None = None,
) -> Problem:
    """A gas in any units, which starts as its free stream.

    Args:
        dim: the dimension.
        density: the free stream's. A `pressure` and a `temperature` together give it instead.
        velocity: the free stream's, before it is turned. By default it runs along x, at unit speed, or at the Mach
            number `mach` if there is a `temperature` or a `gas_constant`.
        pressure: the free stream's. With no `temperature` either, it is that at which unit speed has Mach `mach`.
        mach: see `velocity` and `pressure`.
        viscosity: the dynamic viscosity of the free stream. With none, the gas is inviscid.
        prandtl: the Prandtl number.
        gamma: the ratio of specific heats.
        body_force: an acceleration, with a number or a formula for each axis.
        boundaries: a condition for each of the mesh's boundaries, by name.
        angle_of_attack: in degrees. It turns the free stream towards `lift`, and the axes of lift and drag with it.
        gas_constant: with one, such as air's 287.05, all temperatures are in kelvin. Without, they are p / rho.
        temperature: the free stream's.
        sutherland: the temperature in Sutherland's law, or True for air's 110.4 K. Air then needs no `viscosity`.
        reynolds: the free stream's Reynolds number, in place of a `viscosity`.
        length: on which `reynolds` is based. By default it is 1.
        lift: the direction of the lift at no incidence. By default the stream turns anticlockwise about z.

    Example:
        ```python
        air = dgnn.problems.flow(gas_constant=287.05, temperature=288.15, mach=0.5, reynolds=5000, angle_of_attack=2)
        ```
    """
    gas = Euler(dim=dim, gamma=gamma, gas_constant=gas_constant)
    stream = stream_of(gas, density, velocity, pressure, temperature, mach)
    stream = stream._replace(velocity=turned(stream.velocity, angle_of_attack or 0.0, lift))
    is_inviscid = isinstance(viscosity, int | float) and viscosity == 0
    if reynolds is not None:
        require(is_inviscid, "equation.reynolds and equation.viscosity both give the viscosity. Drop one of them.")
        viscosity, is_inviscid = viscosity_at(reynolds, stream, 1.0 if length is None else length), False
    viscous = NavierStokes(**vars(gas), viscosity=viscosity, prandtl=prandtl)
    if sutherland is not None and sutherland is not False:
        gas = with_sutherland(viscous, stream, sutherland)
    elif not is_inviscid:
        gas = viscous

    def state(field: np.ndarray) -> np.ndarray:
        return np.stack(gas.state(np.full_like(field[0], stream.density), list(field), stream.pressure))

    return Problem(
        equation=gas,
        initial=lambda x: state(np.multiply.outer(stream.velocity, np.ones_like(x[0]))),
        from_velocity=state,
        source=None if body_force is None else BodyForce(vector_from("equation.body_force", body_force, dim)),
        boundaries=boundaries or {},
        free_stream=stream,
    )


@with_origin
def dhit2d(
    *,
    seed: int = 0,
    bounds: Bounds = PERIODIC_SQUARE,
    mach: float = 0.1,
    peak_wavenumber: float = 4.0,
    **gas: Any,
) -> Problem:
    """Decaying homogeneous isotropic turbulence."""
    return _low_mach(NavierStokes(**gas), mach, random_velocity(seed, peak_wavenumber, bounds))


@with_origin
def shear_layer(*, mach: float = 0.1, thickness: float = np.pi / 15, kick: float = 0.05, **gas: Any) -> Problem:
    """Two opposed tanh layers on [0, 2 pi]^2, rolled up by a sine wave in v."""
    require_above("equation.thickness", thickness)
    require_above("equation.kick", kick, or_equal=True)

    def velocity(x: np.ndarray) -> Values:
        return [np.tanh((np.pi / 2 - np.abs(x[1] - np.pi)) / thickness), kick * np.sin(x[0])]

    return _low_mach(NavierStokes(**gas), mach, velocity)


def _vortex_cells(x: np.ndarray) -> Values:
    return [np.sin(x[0]) * np.cos(x[1]), -np.cos(x[0]) * np.sin(x[1])]


@with_origin
def taylor_green(*, mach: float = 0.1, **gas: Any) -> Problem:
    """The 2D vortex, whose kinetic energy decays as exp(-4 nu t) in the incompressible limit."""
    return _low_mach(NavierStokes(**gas), mach, _vortex_cells, lambda x: np.cos(2 * x).sum(axis=0) / 4)


@with_origin
def tgv3d(*, mach: float = 0.1, reynolds: float = 400.0, **gas: Any) -> Problem:
    """The 3D Taylor-Green vortex on [0, 2 pi]^3."""
    require_above("equation.reynolds", reynolds)
    return _low_mach(
        NavierStokes(dim=3, viscosity=1 / reynolds, **gas),
        mach,
        lambda x: [*(u * np.cos(x[2]) for u in _vortex_cells(x)), np.zeros_like(x[2])],
        lambda x: np.cos(2 * x[:2]).sum(axis=0) * (np.cos(2 * x[2]) + 2) / 16,
    )


@with_origin
def kolmogorov(
    *,
    seed: int = 0,
    bounds: Bounds = PERIODIC_SQUARE,
    mach: float = 0.1,
    wavenumber: int = 4,
    forcing: float = 0.25,
    drag: float = 0.1,
    **gas: Any,
) -> Problem:
    """Turbulence driven by the acceleration forcing sin(k y) in x, less a linear drag."""
    require_count("equation.wavenumber", wavenumber)
    require_above("equation.forcing", forcing, or_equal=True)
    require_above("equation.drag", drag, or_equal=True)

    def source(q: Values, x: Values, t: Any) -> Values:
        force = [q[0] * forcing * jnp.sin(wavenumber * x[1]) - drag * q[1], -drag * q[2]]
        return [0.0, *force, (force[0] * q[1] + force[1] * q[2]) / q[0]]

    return _low_mach(NavierStokes(**gas), mach, random_velocity(seed, wavenumber, bounds), source=source)


@with_origin
def euler2d(*, gamma: float = 1.4, bounds: Bounds = ((-10.0, 10.0), (-10.0, 10.0))) -> Problem:
    """An isentropic vortex carried along the diagonal."""
    equation = Euler(gamma=gamma)

    def exact(x: np.ndarray, t: float) -> np.ndarray:
        dx, dy = ((axis - t - low) % (high - low) - (high - low) / 2 for axis, (low, high) in zip(x, bounds))
        swirl = 5 / (2 * np.pi) * np.exp((1 - dx**2 - dy**2) / 2)
        cooling = 1 - (gamma - 1) * swirl**2 / (50 * gamma)
        density = cooling ** (1 / (gamma - 1))
        return np.stack(equation.state(density, [1 - dy * swirl, 1 + dx * swirl], 25 * density * cooling))

    return Problem(equation=equation, initial=lambda x: exact(x, 0.0), exact=exact)


@with_origin
def manufactured(*, dim: int = 2, gamma: float = 1.4) -> Problem:
    """The paper's Appendix D: rho = 2 + sin(pi (x + y - t)) / 10, unit velocities and E = rho^2."""

    def exact(x: np.ndarray, t: float) -> np.ndarray:
        density = 2 + np.sin(np.pi * (x.sum(axis=0) - t)) / 10
        return np.stack([density] * (dim + 1) + [density**2])

    def source(q: Values, x: Values, t: Any) -> Values:
        phase = np.pi * (sum(x) - t)
        density, slope = 2 + jnp.sin(phase) / 10, np.pi / 10 * jnp.cos(phase)
        pressure_slope = (gamma - 1) * (2 * density - dim / 2) * slope
        mass = (dim - 1) * slope
        return [mass, *[mass + pressure_slope] * dim, 2 * density * mass + dim * pressure_slope]

    equation = Euler(dim=dim, gamma=gamma)
    return Problem(equation=equation, initial=lambda x: exact(x, 0.0), source=source, exact=exact)
