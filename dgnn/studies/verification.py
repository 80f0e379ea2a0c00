"""Checks of the solver against things outside it: exact solutions, finite differences and balance laws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.analysis.fields import kinetic_energy
from dgnn.analysis.norms import norms
from dgnn.integrate.rollout import rollout
from dgnn.mesh import Mesh, warp
from dgnn.physics import Burgers, Euler, Problem, problems
from dgnn.solver import Scheme, Solver

MakeSolver = Callable[..., Solver]
ERROR_FLOOR = 2e-10
"""Below this, the time step and round-off hide the spatial error."""


@dataclass(frozen=True)
class Check:
    name: str
    measured: float
    least: float = -np.inf
    most: float = np.inf
    figure: str = ""
    curve: Sequence[Sequence[float]] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return bool(self.least <= self.measured <= self.most)


def _run(solver: Solver, t_end: float, dt: float) -> np.ndarray:
    steps = int(np.ceil(t_end / dt))
    return np.asarray(rollout(solver, solver.initial_state(), dt=t_end / steps, steps=steps))


def gradient_by_viscosity() -> Iterator[Check]:
    """The paper's Appendix C. Its smaller steps reach round-off, so the order is fitted above that level."""

    @jax.jit
    def energy(viscosity: float) -> jax.Array:
        solver = Solver(problems.burgers1d(viscosity=viscosity, boundary="periodic"), Mesh([6], [[-1, 1]]), 5)
        return 0.5 * jnp.sum(
            solver.geometry.weights * solver.advance(jnp.asarray(solver.initial_state()), 0.0, 1e-4, 5) ** 2
        )

    exact = float(jax.grad(energy)(0.1))
    steps = np.array([1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4])
    errors = np.array([abs(float(energy(0.1 + step) - energy(0.1 - step)) / (2 * step) - exact) for step in steps])
    clear = errors > 10 * np.finfo(float).eps / steps
    order = np.polyfit(np.log(steps[clear]), np.log(errors[clear]), 1)[0] if clear.sum() > 1 else np.nan
    yield Check("dE/dnu: order of central differences", order, 1.9, 2.1, "gradient", [steps.tolist(), errors.tolist()])
    yield Check("dE/dnu: relative difference at step 1e-3", errors[4] / abs(exact), most=1e-8)


def convergence(name: str, solvers: Sequence[Solver], t_end: float, dt: float, figure: str) -> Check:
    """The order between the two finest meshes whose errors are above the floor. It must reach p + 1/2."""

    def error(solver: Solver) -> float:
        assert solver.problem.exact is not None
        advective, diffusive = solver.step_limits(solver.initial_state())
        q = _run(solver, t_end, min(dt, 0.5 * advective / solver.mesh.dim, 0.2 * diffusive))
        return float(norms(q - solver.problem.exact(solver.geometry.x, t_end), solver.geometry)[1, 0])

    counts, errors = (
        np.array([solver.geometry.box.elements[0] for solver in solvers]),
        np.array([error(s) for s in solvers]),
    )
    orders = (-np.diff(np.log(errors)) / np.diff(np.log(counts)))[~(errors[1:] < ERROR_FLOOR)]
    degree = solvers[0].basis.degree
    curve = [counts.tolist(), errors.tolist()]
    return Check(
        f"{name}, P{degree}: order", orders[-1] if len(orders) else np.nan, degree + 0.5, figure=figure, curve=curve
    )


def manufactured(make: MakeSolver, quick: bool) -> Iterator[Check]:
    """The paper's Appendix D, and the same solution on curved elements and in 3D.

    At even degrees, LLF's order dips towards p on these meshes: 2.3 at P2 on 16², and 2.9 again on 128².
    There the design order is checked with Roe's flux, and with LLF on meshes fine enough to pass the dip.
    """

    def check(name: str, degree: int, flux: str, counts: Sequence[int], figure: str, mapping: Any = None) -> Check:
        meshes = [Mesh([n, n], [[-1, 1]] * 2, mapping) for n in counts]
        solvers = [make(problems.manufactured(), mesh, degree, Scheme("lobatto", "pirozzoli", flux)) for mesh in meshes]
        t_end = 0.25 if quick and mapping else 1.0
        return convergence(f"{name}, {flux}", solvers, t_end, 1e-3 if degree < 4 else 2.5e-4, figure)

    counts = (4, 8, 16) if quick else (1, 2, 4, 8, 16, 32)
    for degree in (3,) if quick else range(2, 9):
        papers = check("Box", degree, "llf", counts, "box")
        yield papers if degree % 2 else replace(papers, least=degree)
        if degree % 2 == 0:
            yield check("Box", degree, "roe", counts[: 6 if degree < 6 else 5], "other")
    if not quick:
        yield check("Fine box", 2, "llf", (32, 64, 128), "other")
    for degree in (3,) if quick else (2, 3, 4):
        yield check("Curved", degree, "llf" if degree % 2 else "roe", (8, 16, 32), "other", warp)
    solvers = [make(problems.manufactured(dim=3), Mesh([n] * 3, [[-1, 1]] * 3), 3) for n in (4, 8, 16)]
    yield convergence("3D", solvers, 0.25, 2e-3, "other")


def cole_hopf(quick: bool) -> Iterator[Check]:
    """u = 1 - 2 nu phi_x / phi, for a solution phi of the heat equation, seen from a moving frame."""
    viscosity = 0.03

    def exact(x: np.ndarray, t: float) -> jax.Array:
        decay = jnp.exp(-viscosity * np.pi**2 * t)
        return 1 + 2 * viscosity * np.pi * decay * jnp.sin(np.pi * (x - t)) / (1.5 + decay * jnp.cos(np.pi * (x - t)))

    def ends(t: float) -> tuple[list[jax.Array], list[jax.Array]]:
        return [exact(np.array(-1.0), t)], [exact(np.array(1.0), t)]

    for name, boundary in [("periodic", None), ("Dirichlet ends", ends)]:
        problem = Problem(
            equation=Burgers(viscosity=viscosity), initial=partial(exact, t=0.0), exact=exact, boundary=boundary
        )
        for degree in (2,) if quick else (2, 4):
            solvers = [Solver(problem, Mesh([n], [[-1, 1]]), degree) for n in (8, 16, 32)[quick:]]
            yield convergence(f"Cole-Hopf, {name}", solvers, 1.0, 2.5e-4, "other")


def taylor_green(make: MakeSolver) -> Iterator[Check]:
    """Compressibility changes the incompressible rate by about the square of the Mach number."""
    viscosity = 0.05
    solver = make(problems.taylor_green(viscosity=viscosity, mach=0.02), Mesh([16, 16], problems.PERIODIC_SQUARE), 3)
    before, after = (kinetic_energy(q, solver.geometry) for q in (solver.initial_state(), _run(solver, 1.0, 5e-4)))
    yield Check(
        "Taylor-Green: relative error of the decay rate", abs(np.log(before / after) / (4 * viscosity) - 1), most=1e-3
    )


def balances(quick: bool) -> Iterator[Check]:
    """With no dissipation at faces, on a rough state: each total's rate over the sum of its terms' sizes."""
    gas, random = Euler(), np.random.default_rng(0)
    mesh = Mesh([3, 4], [[0, 1], [0, 2]], warp)

    def kinetic(q: jax.Array) -> jax.Array:
        return 0.5 * (q[1:-1] ** 2).sum(axis=0) / q[0]

    def entropy(q: jax.Array) -> jax.Array:
        return gas.entropy(tuple(q))

    cases = [("ranocha", entropy), ("pirozzoli", kinetic), ("kennedy_gruber", kinetic), ("ranocha", kinetic)]
    for flux, quantity in cases[: 2 if quick else 4]:
        solver = Solver(Problem(equation=gas), mesh, 3, Scheme("lobatto", flux, flux), backend="xla")
        density, u, v, pressure = random.uniform(0.7, 1.3, solver.shape)
        # At uniform pressure no work is done, and only the convective terms could change the kinetic energy.
        q = np.stack(gas.state(density, [u - 1, v - 1], pressure if quantity is entropy else 1.0))
        rates = solver.geometry.weights * jax.jvp(quantity, (q,), (jax.jit(solver.rhs)(q),))[1]
        name = "Entropy" if quantity is entropy else "Kinetic energy"
        yield Check(f"{name} balance, {flux}", float(abs(rates.sum()) / abs(rates).sum()), most=1e-12)


def all_checks(make: MakeSolver, quick: bool) -> Iterator[Check]:
    yield from gradient_by_viscosity()
    yield from manufactured(make, quick)
    yield from cole_hopf(quick)
    yield from taylor_green(make)
    yield from balances(quick)
