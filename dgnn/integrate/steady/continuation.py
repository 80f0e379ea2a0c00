"""The way to a steady state: from a low order to the solver's own, each starting from the last."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgnn.integrate.callbacks import HostState
from dgnn.integrate.snapshots import filtered
from dgnn.integrate.steady.aim import Aim
from dgnn.integrate.steady.newton import Iterate, newton_steps
from dgnn.integrate.steady.residual import Inputs, Residual
from dgnn.integrate.steady.system import System, require_room
from dgnn.integrate.stepping import rebuilt
from dgnn.physics.physical import require_physical
from dgnn.solver import Solver
from dgnn.support.errors import DgnnError, require

LOW_ORDER_TOLERANCE, LOW_ORDER_STEPS = 1e-4, 50
COLD_CFL, WARM_CFL = 5.0, 100.0
"""Of the first step: from a start that knows nothing of the flow, and from one that is near to it."""
FINEST_TOLERANCE = 1e-15
ROUNDINGS = 4
"""A residual within so many times that of round-off can fall no further."""


class SteadyStep(NamedTuple):
    """How the search for a steady state stands after one step.

    Example:
        ```python
        q = dgnn.steady(solver, callback=lambda step: print(step.number, step.order, step.residual))
        ```
    """

    number: int
    """It counts the steps of all orders. The start is step 0."""
    order: int
    q: HostState
    """At that order."""
    residual: float
    """As a fraction of the start's."""
    cfl: float
    """The next pseudo-time step, in stable explicit steps."""
    iterations: int
    """Of the Krylov solver, in this step."""
    blend: Float[np.ndarray, " element"]
    converged: bool
    """Whether `q` is the solver's steady state."""


def _is_uniform(q: HostState) -> bool:
    return not np.ptp(q.reshape(len(q), -1), axis=1).any()


def _raised(q: HostState, lower: Solver, higher: Solver) -> HostState:
    """At the higher order. An element whose new nodes would not be physical starts from its mean."""
    raised, nodes = np.asarray(filtered(q, lower, higher)), tuple(range(2, q.ndim))
    weights, is_physical = np.asarray(higher.weights), np.ones(raised.shape[1:], bool)
    for values in higher.equation.positive(tuple(raised)).values():
        is_physical &= values > 0
    means = (weights * raised).sum(nodes, keepdims=True) / weights[None].sum(nodes, keepdims=True)
    return np.where(is_physical[None].all(nodes, keepdims=True), raised, means)


class Continuation:
    """The search for one steady state.

    Args:
        solver: gives the discretisation. Its own parameters and nodes are not read.
        inputs: the parameters, nodes and start, none of them traced.
        aim: when it ends.
        is_warm: whether the start is a guess at the answer, which a lower order would spoil.
    """

    def __init__(self, solver: Solver, inputs: Inputs, aim: Aim, is_warm: bool) -> None:
        self._solver, self._inputs, self.aim = solver, inputs, aim
        residual = Residual.of(solver)
        require_physical(residual.solver_for(inputs).equation, np.asarray(inputs.start), "The first state")
        require_room(residual.solver)
        self.order, self._is_warm = solver.basis.degree, is_warm and not _is_uniform(np.asarray(inputs.start))
        self.system = System(residual, inputs, hold_energy=aim.hold_energy)
        self._systems = {self.order: self.system}
        self._require_constant()

    def _require_constant(self) -> None:
        x = self.system.vector(self.system.start)
        first, *later = (self.system.at(x, t=t)[0] for t in (0.0, 1e-4, 0.37, 7.7, 1234.5))
        require(
            np.isfinite(first).all(),
            "The right-hand side is not finite at the start. Check the formulas of the boundaries and the source.",
        )
        require(
            all(np.array_equal(first, each) for each in later),
            "A boundary value or the source changes with the time t, so this flow has no steady state. Give constant "
            "values: the steady solver needs no ramp.",
        )

    def system_at(self, order: int) -> System:
        """It raises a DgnnError if so low an order cannot follow the mesh's curves."""
        if order not in self._systems:
            residual, top = Residual.of(self._solver, order), self.system.solver
            lower = rebuilt(top, order)
            start = np.asarray(filtered(self.system.start, top, lower))
            require_physical(top.equation, start, "The first state")
            inputs = Inputs(self._inputs.parameters, lower.moved_shape, start)
            self._systems[order] = System(residual, inputs, hold_energy=self.aim.hold_energy)
        return self._systems[order]

    def _orders(self) -> list[int]:
        """Each is about half of the next. A shock takes them all, as it moves to its place faster at a lower one."""
        orders = [self.order]
        while orders[0] > 1 and not self._is_warm:
            lower = orders[0] - 1 if self._solver.scheme.shock_capturing else orders[0] // 2
            try:
                self.system_at(lower)
            except DgnnError:
                break
            orders.insert(0, lower)
        return orders

    def _reference(self, system: System) -> float:
        """The residual that the fall is measured from. A good guess must not raise the bar for itself."""
        starts, initial = [system.start], system.solver.problem.initial
        if self._is_warm and initial is not None:
            starts.append(np.asarray(initial(system.solver.geometry.x)))
        return max(float(np.linalg.norm(system.at(system.vector(q))[0])) for q in starts) or 1.0

    def _at_order(self, order: int, q: HostState, cfl: float, last: SteadyStep | None) -> Iterator[SteadyStep]:
        """From `q`, after the step `last`. If that was of this order, they carry on from it."""
        system, is_top = self.system_at(order), order == self.order
        reference, x = self._reference(system), system.vector(q)
        rates, blend = system.at(x)
        goal = max(self.aim.tolerance, 0.0 if is_top else LOW_ORDER_TOLERANCE) * reference
        floor = ROUNDINGS * system.round_off(system.vector(system.start))
        if self.aim.tolerance >= FINEST_TOLERANCE:  # a start may be so near to steady that it cannot fall that far
            goal = max(goal, floor)

        def step(number: int, at: Iterate) -> SteadyStep:
            state, is_done = system.state(at.x), is_top and at.residual <= goal and not system.has_run_away(at.x)
            return SteadyStep(number, order, state, at.residual / reference, at.cfl, at.iterations, at.blend, is_done)

        here = Iterate(x, last.blend if last and last.order == order else blend, cfl, float(np.linalg.norm(rates)))
        number = first = last.number if last else 0
        if last is None or (is_top and here.residual <= goal):
            yield step(number, here)
        for here in newton_steps(system, here) if here.residual > max(goal, floor) else ():  # noqa: B020
            number += 1
            yield step(number, here)
            if here.residual <= max(goal, floor) or (not is_top and number >= first + LOW_ORDER_STEPS):
                return

    def steps(self, last: SteadyStep | None = None) -> Iterator[SteadyStep]:
        """They go on after `last`, and end at the steady state, at the most that are allowed, or in a stall."""
        for step in self._all_steps(last):
            yield step
            if step.number >= self.aim.max_steps:
                return

    def _all_steps(self, last: SteadyStep | None) -> Iterator[SteadyStep]:
        for order in self._orders():
            if last and order < last.order:
                continue
            system = self.system_at(order)
            if last and order == last.order:
                q, cfl = last.q, last.cfl
            elif last and self._is_better_than_the_start(last):
                q, cfl = self.state_of(last, order), WARM_CFL
            else:
                q, cfl = system.start, WARM_CFL if self._is_warm else COLD_CFL
            for last in self._at_order(order, q, cfl, last):  # noqa: B020
                yield last

    def _is_better_than_the_start(self, step: SteadyStep) -> bool:
        system = self.system_at(step.order)
        return step.residual < 1 and not system.has_run_away(system.vector(step.q))

    def state_of(self, step: SteadyStep, order: int | None = None) -> HostState:
        """That step's state at a higher order, which by default is the solver's."""
        return _raised(step.q, self.system_at(step.order).solver, self.system_at(order or self.order).solver)
