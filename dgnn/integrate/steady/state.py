"""`steady`: a solver's steady state as a JAX function of its parameters, its nodes and its start.

The search runs on the host. By the implicit function theorem, its derivative needs one linear solve at the answer, and
nothing of the way there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxlib.xla_client import make_cpu_client
from jaxtyping import Float, PyTree

from dgnn.integrate.steady.advice import failure_of
from dgnn.integrate.steady.aim import Aim
from dgnn.integrate.steady.continuation import Continuation, SteadyStep
from dgnn.integrate.steady.residual import Inputs, Residual, Scaling
from dgnn.integrate.steady.system import System
from dgnn.solver import Solver
from dgnn.solver.native.derivatives import jvp_by_varying
from dgnn.solver.native.foreign import like
from dgnn.solver.native.linear import linear_call
from dgnn.support.errors import DgnnError, NotConverged, require

ADJOINT_TOLERANCE, WORST_ADJOINT = 1e-10, 1e-7
"""The fall of the linear residual that is asked for, and the least that is accepted."""
Root = tuple[Float[jax.Array, " unknown"], Scaling]


@cache
def _spare_processor() -> jax.Device:  # type: ignore[name-defined]
    """A CPU with threads of its own. A callback holds one of XLA's, and would wait for ever on work that needs it."""
    return make_cpu_client(asynchronous=False, num_devices=1).devices()[0]


def _on_host(function: Callable[..., PyTree], results: PyTree, *arguments: PyTree) -> PyTree:
    """Called at once if the values are known, so that its errors reach the user as they are."""

    def with_numpy(*values: PyTree) -> PyTree:
        try:
            with jax.core.eval_context():
                return function(*jax.tree.map(np.asarray, values))
        except (jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError):
            raise DgnnError(
                "A function in the problem holds a traced value, which steady cannot follow. Pass such values through "
                "with_parameters, with_boundaries or with_nodes, and give a function its numbers by "
                "jax.tree_util.Partial."
            ) from None

    def called_back(*values: PyTree) -> PyTree:
        values = jax.tree.map(np.asarray, values)
        with jax.default_device(_spare_processor()):
            return with_numpy(*values)

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
        return jax.pure_callback(called_back, results, *arguments, vmap_method="sequential")
    return with_numpy(*arguments)


def _first_order_only(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    def refuse(*_: PyTree) -> PyTree:
        raise DgnnError("steady has first derivatives only. For second ones, take differences of its gradient.")

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


@dataclass(frozen=True)
class _Search:
    solver: Solver
    residual: Residual
    aim: Aim
    is_warm: bool
    callback: Callable[[SteadyStep], object] | None

    def _converged(self, inputs: Inputs) -> Root:
        search, residuals = Continuation(self.solver, inputs, self.aim, self.is_warm), []
        for step in search.steps():
            residuals.append(step.residual)
            if self.callback:
                self.callback(step)
        if not step.converged:
            raise NotConverged(failure_of(search, step, residuals), search.state_of(step), residuals)
        return search.system.vector(step.q), search.system.scaling  # type: ignore[return-value]

    def _root(self, inputs: Inputs) -> Root:
        variables, elements = self.solver.shape[:2]
        units, regions = (elements, inputs.start[0, 0].size, variables), self.residual.regions.max() + 1
        shapes = (inputs.start.size,), units, (elements,), (regions, variables, variables)
        x, *scaling = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
        return _on_host(self._converged, (x, Scaling(*scaling)), inputs)  # type: ignore[arg-type]

    def _response(self, is_transposed: bool, at: tuple[Inputs, Root], changes: Sequence[jax.Array]) -> list[jax.Array]:
        def solved(inputs: Inputs, root: Root, b: np.ndarray) -> np.ndarray:
            if not np.isfinite(b).all():
                return np.full_like(b, np.nan)
            system = System(self.residual, inputs, root[1])
            found = system.response(np.asarray(root[0]), b, ADJOINT_TOLERANCE, is_transposed)
            require(
                found.left < WORST_ADJOINT,
                f"The steady state's derivative did not converge: its linear residual fell only to {found.left:.2g}. "
                "The state may not be unique, as an inviscid flow with closed streamlines is not. Give a viscosity.",
            )
            return found.x

        return [jnp.asarray(_on_host(solved, like(changes[0]), *at, changes[0]))]

    def state(self, inputs: Inputs) -> jax.Array:
        return jnp.asarray(self.residual.state(*self._root(inputs)))

    def jvp(self, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[jax.Array, jax.Array]:
        x, scaling = root = _first_order_only(self._root)(*primals)
        q = jnp.asarray(self.residual.state(x, scaling))
        if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)):
            return q, jnp.zeros_like(q)
        _, forced = jvp_by_varying(lambda inputs: self.residual.at_root(x, inputs, scaling), *primals, *tangents)
        solves = partial(self._response, False), partial(self._response, True)
        (moved,) = linear_call(*solves, (*primals, root), [forced], like=[forced])
        return q, self.residual.state(moved, scaling)  # type: ignore[return-value]


def inputs_of(solver: Solver, q: ArrayLike | None) -> Inputs:
    """The numbers of `solver`, and the start `q` or else the problem's own, in float64."""
    require(
        isinstance(solver, Solver),
        "steady takes an uncorrected solver, as a correction belongs to a time step. Give `corrected.solver`.",
    )
    require(solver.shards == 1, "steady runs on one device. Give a solver with shards=1, or set devices=1.")
    if q is None:
        if solver.problem.initial is None:
            raise DgnnError("This problem has no initial state of its own. Give one: steady(solver, q).")
        q = solver.problem.initial(solver.geometry.x)
    require(
        np.shape(q) == solver.shape,
        f"The first state has shape {np.shape(q)}, and the solver's states {solver.shape} (variable, element, nodes).",
    )
    return Inputs(jnp.asarray(solver.problem.parameters, float), solver.moved_shape, jnp.asarray(q, float))


def steady(
    solver: Solver,
    q: ArrayLike | None = None,
    tolerance: float = Aim.tolerance,
    *,
    max_steps: int = Aim.max_steps,
    hold_energy: bool = False,
    callback: Callable[[SteadyStep], object] | None = None,
) -> Float[jax.Array, "variable element *node"]:
    """The state at which `solver.rhs` vanishes, by implicit steps that grow into Newton's.

    It is differentiable by the solver's parameters, boundary values and nodes, at the cost of one linear solve. A
    closed domain keeps the mass of the start, and any other total that its boundaries conserve. The state may be
    unstable: behind a cylinder at Re 100 it is the wake that a real flow leaves in order to shed vortices.

    Args:
        solver: an uncorrected one, on one device. The search is in float64, whatever its precision.
        q: a guess, such as the steady state of a similar case. By default the search starts from the problem's initial
            state, at a low order.
        tolerance: the factor by which the residual must fall, from that of the problem's initial state, or of `q` if
            that is larger. The search also ends where only round-off is left.
        max_steps: the most implicit steps.
        hold_energy: whether to take out, evenly, the heat that a moving wall or a force puts into a closed domain. If
            no wall has a temperature, the gas would else warm for ever. `solver.rhs` then leaves that rate of heating.
        callback: is called with a `SteadyStep` at the start and after each step.

    Raises:
        NotConverged: if the residual did not fall so far. The error's `q` is the last state.

    Example:
        ```python
        def drag(viscosity):
            changed = solver.with_parameters({"viscosity": viscosity})
            return changed.forces(dgnn.steady(changed))["airfoil"][0]

        value, slope = jax.value_and_grad(drag)(2e-4)
        ```
    """
    aim = Aim(tolerance, max_steps, hold_energy)
    aim.check()
    inputs = inputs_of(solver, q)
    with jax.core.eval_context():
        search = _Search(solver, Residual.of(solver), aim, q is not None, callback)
    state = jax.custom_jvp(search.state)
    state.defjvp(search.jvp, symbolic_zeros=True)
    return state(inputs).astype(solver.dtype)
