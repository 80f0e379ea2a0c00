"""Time steps in plain JAX, which define the scheme."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float

from dgnn.physics import Equation, Problem, Scalar
from dgnn.solver.checkpointing import Budget, bytes_of
from dgnn.solver.dgsem import RightHandSide, Shape, elements_first, elements_last
from dgnn.solver.discretisation import Discretisation
from dgnn.solver.forcing import PolynomialForcing
from dgnn.solver.native.arguments import StepInputs
from dgnn.solver.native.segments import steps_in_segments
from dgnn.solver.paired import paired_step
from dgnn.solver.positivity import State, limited
from dgnn.solver.time import Forced, rk_step, unforced


@dataclass(frozen=True)
class Stepping:
    """`moved` holds the nodes of `Solver.with_nodes`, if there are any. A `State` has its elements last."""

    fixed: Discretisation
    moved: Shape | None

    def whole_rhs(self, problem: Problem) -> RightHandSide:
        fixed = self.fixed
        connections = fixed.grouped_boundaries, fixed.face_index
        return RightHandSide(problem, fixed.geometry, fixed.scheme, fixed.neighbours, connections, self.moved)

    def rhs(
        self, parameters: Float[jax.Array, " parameter"], viscosity: Float[jax.Array, " element *node"] | None
    ) -> Callable[[State, Scalar], State]:
        if self.fixed.is_in_parts:
            split = self.fixed.split.moved(self.moved)
            return lambda q, t: elements_last(split.rhs(elements_first(q), t, parameters, viscosity))
        added = None if viscosity is None else jnp.moveaxis(viscosity, 0, -1)
        return partial(self.whole_rhs(self.fixed.problem.with_parameters(list(parameters))), viscosity=added)

    def limiter(self, equation: Equation) -> Callable[[State], State]:
        floor = self.fixed.scheme.positivity
        if floor is None:
            return lambda q: q
        weights = self.fixed.local_weights(self.moved)
        return partial(limited, equation, floor, jnp.moveaxis(weights, 0, -1))

    def in_xla(self, inputs: StepInputs, steps: Scalar, budget: Budget) -> jax.Array:
        """Reverse mode keeps one state for each step, or fewer if the budget asks it."""
        if not isinstance(steps, int):
            return self._all_at_once(inputs, steps)
        state = bytes_of(inputs.state)
        return steps_in_segments(self._all_at_once, steps, budget.schedule(steps, state, state), inputs)

    def _all_at_once(self, inputs: StepInputs, steps: Scalar) -> jax.Array:
        here, parameters = replace(self, moved=inputs.shape), jnp.asarray(inputs.parameters, inputs.state.dtype)
        fixed, rhs = self.fixed, here.rhs(parameters, inputs.viscosity)
        equation = fixed.problem.with_parameters(list(parameters)).equation
        step = partial(rk_step, tableau=fixed.scheme.tableau, limit=here.limiter(equation))
        if fixed.pairing:
            step = partial(paired_step, pairing=fixed.pairing, levels=fixed.local(fixed.pairing.levels))

        def forced_in(index: Scalar) -> Forced:
            if inputs.forcing is None:
                return unforced
            forcing = PolynomialForcing(jax.vmap(elements_last)(inputs.forcing.reshape(-1, *inputs.state.shape)))
            return lambda slope, fraction: slope + forcing.at((index + fraction) / steps)

        def body(index: Scalar, state: State) -> State:
            state = step(rhs, state, inputs.t + (inputs.first + index) * inputs.dt, inputs.dt, forced=forced_in(index))
            return jnp.stack(equation.checked(tuple(state)))

        state = elements_last(inputs.state)
        single = isinstance(steps, int) and steps == 1
        # Reverse mode then keeps one state per step, and not the hundreds that a step computes.
        looped = jax.checkpoint(body, prevent_cse=False)
        return elements_first(body(0, state) if single else jax.lax.fori_loop(0, steps, looped, state))
