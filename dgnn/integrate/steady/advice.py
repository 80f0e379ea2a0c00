"""What to say of a search for a steady state that has failed."""

from collections.abc import Iterator, Sequence

import numpy as np

from dgnn.integrate.steady.continuation import Continuation, HostState, SteadyStep
from dgnn.physics import Euler
from dgnn.solver import Solver

RECENT = 10
"""The steps over which the residual counts as still falling."""


def _causes_in_gas(solver: Solver, gas: Euler, q: HostState, hold_energy: bool) -> Iterator[str]:
    point = gas.primitives(tuple(q))
    mach = float((np.linalg.norm(point.velocity, axis=0) / np.sqrt(gas.gamma * point.temperature)).max())
    conditions = [solver.problem.conditions[key] for key in solver.boundaries.keys.values()]
    is_closed = all(condition.is_wall for condition in conditions)
    is_cooled = any(getattr(condition, "temperature", None) is not None for condition in conditions)
    if is_closed and not (is_cooled and gas.is_viscous) and not hold_energy:
        yield (
            "No heat can leave this closed domain, so a moving wall or a force warms the gas for ever. Give a wall a "
            "temperature, or take the heat out evenly with steady.hold_energy=true."
        )
    if mach > 1 and not solver.scheme.shock_capturing:
        yield f"The flow reaches Mach {mach:.3g}, so it may have a shock: set scheme.shock_capturing=true."
    if not gas.is_viscous:
        yield "An inviscid flow that separates has no one steady state, so a bluff body needs a viscosity."


def failure_of(search: Continuation, last: SteadyStep, residuals: Sequence[float]) -> str:
    """That `search` did not converge, where, and what to try. `residuals` are those of all its steps up to `last`."""
    system = search.system_at(last.order)
    solver, rates = system.solver, system.at(system.vector(last.q))[0]
    worst = int(np.linalg.norm(rates.reshape(solver.mesh.size, -1), axis=1).argmax())
    gas, remedies = solver.equation, list[str]()
    if isinstance(gas, Euler):
        remedies += _causes_in_gas(solver, gas, last.q, search.aim.hold_energy)
    if np.linalg.norm(rates) < 10 * system.round_off(system.vector(last.q)):
        remedies = ["Only round-off is left of it, so raise steady.tolerance."]
    elif last.number >= search.aim.max_steps and (
        last.number < 2 * RECENT or last.residual < 0.5 * min(residuals[:-RECENT])
    ):
        remedies.insert(0, "It may only need more steps: raise steady.max_steps.")
    return (
        f"The steady solver did not converge: after {last.number} steps the P{last.order} residual is "
        f"{last.residual:.2g} of the start's, and {search.aim.tolerance:g} was asked for. It is largest in "
        f"{solver.mesh.describe(worst)}. "
        + "".join(f"{remedy} " for remedy in remedies)
        + "Or refine the mesh there, or start from the steady state of an easier case, as at a lower angle or Reynolds "
        "number. If the flow is unsteady, run it in time and average."
    )
