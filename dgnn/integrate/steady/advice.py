"""What to say of a search for a steady state that has failed."""

from collections.abc import Iterator, Sequence

import numpy as np

from dgnn.integrate.steady.continuation import Continuation, HostState, SteadyStep
from dgnn.physics import Euler
from dgnn.physics.gas_conditions import Outflow, TotalInflow
from dgnn.solver import Solver

RECENT = 10
"""The steps over which the residual counts as still falling."""


def _causes_in_gas(solver: Solver, gas: Euler, q: HostState, hold_energy: bool) -> Iterator[str]:
    point = gas.primitives(tuple(q))
    mach = float((np.linalg.norm(point.velocity, axis=0) / gas.sound_speed(point)).max())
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
    reservoirs = [own.total_pressure for own in conditions if isinstance(own, TotalInflow)]
    outlets = [own.pressure for own in conditions if isinstance(own, Outflow)]
    if reservoirs and outlets and not any(map(callable, reservoirs + outlets)) and max(reservoirs) <= min(outlets):  # type: ignore[type-var,operator]
        yield "No reservoir's total pressure is above an outflow's pressure, so nothing drives the flow. Raise it."
    if not gas.is_viscous and mach < 1:
        yield "An inviscid flow that separates has no one steady state, so a bluff body needs a viscosity."


def failure_of(search: Continuation, last: SteadyStep, residuals: Sequence[float]) -> str:
    """That `search` did not converge, where, and what to try. `residuals` are those of all its steps up to `last`."""
    system = search.system_at(last.order)
    solver, x = system.solver, system.vector(last.q)
    rates = system.at(x)[0]
    worst = int(np.linalg.norm(rates.reshape(solver.mesh.size, -1), axis=1).argmax())
    gas, remedies = solver.equation, list[str]()
    if isinstance(gas, Euler):
        remedies += _causes_in_gas(solver, gas, last.q, search.aim.hold_energy)
    if system.has_run_away(x):
        remedies.insert(0, "Its state grows without bound.")
    elif np.linalg.norm(rates) < 10 * system.round_off(system.vector(system.start)):
        remedies = ["Only round-off is left of it, so raise steady.tolerance."]
    else:
        is_falling = last.number < 2 * RECENT or last.residual < 0.5 * min(residuals[:-RECENT])
        if last.number >= search.aim.max_steps and is_falling:
            remedies.insert(0, "It may only need more steps: raise steady.max_steps.")
        remedies.append(
            "It may help to refine the mesh there, or to give an initial_state: the steady state of an easier case, or "
            "the end of a run in time. If that run never settles, the flow is unsteady, and needs averaging."
        )
    return (
        f"The steady solver did not converge: after {last.number} steps the P{last.order} residual is "
        f"{last.residual:.2g} of the start's, and {search.aim.tolerance:g} was asked for. It is largest in "
        f"{solver.mesh.describe(worst)}. {' '.join(remedies)}"
    )
