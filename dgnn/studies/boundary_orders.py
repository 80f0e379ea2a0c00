"""Orders of convergence with each type of boundary, crossed with the fluxes and the time schemes."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.physics import Scalar, Values
from dgnn.physics.condition import Dirichlet
from dgnn.solver import Scheme, Solver
from dgnn.studies.manufactured_ring import BOUNDARIES, Ring
from dgnn.studies.verification import Check, MakeSolver

DEGREE = 3
SURFACE_FLUXES = ("damped_roe", "roe", "hllc", "llf")
VOLUME_FLUXES = ("pirozzoli", "kennedy_gruber", "ranocha", "shima", "central")
TIME_ORDERS = {"paired": 2, "rk3": 3, "ck45": 4, "fitted": 3}
QUICK_BOUNDARIES = ("symmetry plane", "inflow", "outflow")


class Refinement(NamedTuple):
    degree: int
    layers: Sequence[int]
    t_end: float
    least_order: float


# At an odd degree, BR1's order is p, and p + 1/2 or more only where the face flux damps the jumps. It hardly damps
# shear along the axis of the 3D ring. At an even degree the order is p + 1, and a boundary that cost one would show.
ODD = {2: Refinement(DEGREE, (4, 8, 16), 1.0, DEGREE + 0.25), 3: Refinement(DEGREE, (6, 8), 0.5, DEGREE)}
EVEN = {2: Refinement(4, (8, 16), 1.0, 4.5), 3: Refinement(2, (8, 12), 0.5, 2.5)}


def _scheme(surface_flux: str, time: str, volume_flux: str = "pirozzoli") -> Scheme:
    """Damped Roe comes as `equation=flow` has it."""
    return Scheme("lobatto", volume_flux, surface_flux, time, 0.5 if surface_flux == "damped_roe" else 1.0)


def safe_step(solver: Solver, q: np.ndarray) -> float:
    return 0.75 * float(jax.jit(solver.stability_limits)(q).min())


def root_mean_square(solver: Solver, error: np.ndarray) -> float:
    return float(np.sqrt((error**2 * solver.weights).sum() / solver.weights.sum()))


def _order_in_space(make: MakeSolver, ring: Ring, scheme: Scheme, refinement: Refinement) -> Check:
    """Between the two finest meshes."""
    degree, layers, t_end, least_order = refinement
    problem, errors = ring.problem(), []
    for count in layers:
        solver = make(problem, ring.mesh(count, degree), degree, scheme)
        exact = solver.initial_state()
        steps = math.ceil(t_end / safe_step(solver, exact))
        q = solver.advance(exact, 0.0, t_end / steps, jnp.asarray(steps), forcing=ring.forcing(solver.geometry.x))
        errors.append(root_mean_square(solver, np.asarray(q) - exact))
    order = np.log(errors[-2] / errors[-1]) / np.log(layers[-1] / layers[-2])
    name = f"{ring.boundary}, {ring.dim}D, P{degree}, {scheme.surface_flux}, {scheme.volume_flux}, {scheme.time}"
    figure = f"boundaries_{ring.dim}d" if degree % 2 == 0 else ""
    return Check(f"{name}: order", order, least_order, figure=figure, curve=[list(layers), errors])


def boundary_orders(make: MakeSolver, quick: bool, dim: int) -> Iterator[Check]:
    """Each type of boundary meets every surface flux and every time scheme, and those two meet each other.

    That is at P3. The default scheme runs at an even degree too.

    Args:
        make: builds a solver, as `Solver` does.
        quick: keeps to three types, the default scheme and coarse meshes in 2D.
        dim: 2 or 3.

    Example:
        >>> all(check.passed for check in boundary_orders(Solver, True, 2))
        True
    """
    if quick:
        for boundary in QUICK_BOUNDARIES if dim == 2 else ():
            yield _order_in_space(
                make, Ring(boundary, 2), _scheme("damped_roe", "fitted"), ODD[2]._replace(layers=(4, 8))
            )
        return
    times = list(TIME_ORDERS)
    for row, boundary in enumerate(BOUNDARIES):
        for column, flux in enumerate(SURFACE_FLUXES):
            volume_flux = VOLUME_FLUXES[(row + column) % len(VOLUME_FLUXES) if column else 0]
            scheme = _scheme(flux, times[(row + column) % len(times)], volume_flux)
            yield _order_in_space(make, Ring(boundary, dim), scheme, ODD[dim])
        yield _order_in_space(make, Ring(boundary, dim), _scheme("damped_roe", "paired"), EVEN[dim])


def time_orders(make: MakeSolver, quick: bool) -> Iterator[Check]:
    """Each time scheme on one curved mesh whose boundary values change in time, against far shorter steps.

    Args:
        make: builds a solver, as `Solver` does.
        quick: skips them all, as the tests hold the schemes' orders too.

    Example:
        >>> [round(check.measured) for check in time_orders(Solver, False)]
        [2, 3, 4, 3]
    """
    ring = Ring("periodic", 2)

    def swelling(variable: int, x: Values, t: Scalar) -> Scalar:
        return ring.state(x)[variable] * (1 + 0.1 * jnp.sin((3 + variable) * t) ** 2)

    given = Dirichlet(tuple(partial(swelling, variable) for variable in range(4)))
    problem = dataclasses.replace(ring.problem(), boundaries={"default": given})
    for time, design in () if quick else TIME_ORDERS.items():
        # A central face flux is smooth. The kinks of an upwind one hold any scheme's smallest errors to second order.
        solver = make(problem, ring.mesh(10, DEGREE), DEGREE, _scheme("pirozzoli", time))
        q = solver.initial_state()
        least = math.ceil(1 / safe_step(solver, q))
        coarse, fine, finest = (solver.advance(q, 0.0, 1 / (n * least), jnp.asarray(n * least)) for n in (2, 4, 16))
        errors = [root_mean_square(solver, np.asarray(each - finest)) for each in (coarse, fine)]
        name = time + ", with local steps" * (solver.pairing is not None)
        yield Check(f"Time scheme {name}: order", float(np.log2(errors[0] / errors[1])), design - 0.2)
