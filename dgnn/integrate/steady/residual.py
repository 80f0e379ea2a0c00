"""A solver's right-hand side in the form that Newton's method needs: flat, without units, and with its totals held."""

import dataclasses
from functools import cache, cached_property, partial
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.integrate.steady.sparsity import Colouring, Vector
from dgnn.mesh.faces import linked_parts
from dgnn.solver import Solver
from dgnn.solver.dgsem import Shape
from dgnn.solver.discretisation import Discretisation
from dgnn.solver.pointwise import Pointwise

Array: TypeAlias = np.ndarray | jax.Array
State: TypeAlias = Float[Array, "variable element *node"]


@cache
def _quick_compiling() -> dict[str, str | bool] | None:
    """XLA's older code generator for CPUs, where it is still there. It compiles these programs in half the time."""
    options: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative).lower(1.0).compile(options)
    except RuntimeError:
        return None
    return options


class Inputs(NamedTuple):
    """All that a steady state may be differentiated by."""

    parameters: Float[Array, " parameter"]
    shape: Shape | None
    """Any moved nodes."""
    start: State
    """It gives the totals that a closed domain keeps."""


class Scaling(NamedTuple):
    """What turns states and rates into pure numbers. It changes the path to a steady state, and not that state."""

    units: Float[Array, "element node variable"]
    """A vector is a state over these. They hold the quadrature's weights, so that its norm is an integral."""
    steps: Float[Array, " element"]
    """Each element's stable step, which is its unit of time."""
    held: Float[Array, "region variable variable"]
    """For each connected region, the projection onto those of its totals that the scheme conserves."""


class Lag(NamedTuple):
    """The blend in use is `blend`, moved by the fraction `response` towards what the indicator asks for."""

    blend: Float[Array, " element"]
    response: float


class Residual:
    """The pure functions of one discretisation. They compile once for all its parameters and nodes.

    Args:
        solver: in float64, on XLA and on one device. `Residual.of` makes that from any solver.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, neighbours = solver, solver.boundaries.table.neighbours()
        elements = np.arange(len(neighbours)).repeat(neighbours.shape[1])
        self.neighbours, self.regions = neighbours, linked_parts(elements, neighbours.ravel(), len(neighbours))
        self.no_lag = Lag(np.zeros(len(neighbours)), 1.0)
        quickly = partial(jax.jit, compiler_options=_quick_compiling())
        self._traced_rates = jax.jit(self._rates)  # so that the programs which hold it trace it only once
        self.rates, self.sizes = quickly(self._traced_rates), quickly(self._sizes)
        self.forward, self.backward = quickly(self._forward), quickly(self._backward)
        self.at_root = jax.jit(self._at_root)  # a user's own program may hold it, and then sets the options

    @classmethod
    def of(cls, solver: Solver, order: int | None = None) -> "Residual":
        """For this solver's problem, mesh and scheme. Solvers that `with_*` derives from one another share it."""
        order, known = order or solver.basis.degree, _residuals.setdefault(solver._own, {})
        if order not in known:
            scheme = dataclasses.replace(solver.scheme, time="rk3")  # it only sets the unit of pseudo-time
            plain = Solver(solver._own.problem, solver.mesh, order, scheme, backend="xla", boundaries=solver.boundaries)
            known[order] = cls(plain)
        return known[order]

    @cached_property
    def colouring(self) -> Colouring:
        return Colouring(self.solver)

    def solver_for(self, inputs: Inputs) -> Solver:
        values = inputs.parameters  # known ones become floats, so that NumPy can use the equation
        solver = self.solver.with_parameters(list(values) if isinstance(values, jax.core.Tracer) else values.tolist())
        return solver if inputs.shape is None else solver.with_shape(inputs.shape)

    def state(self, x: Vector | jax.Array, scaling: Scaling) -> State:
        values = x.reshape(scaling.units.shape) * scaling.units
        return values.transpose(2, 0, 1).reshape(self.solver.shape)

    def vector(self, q: State, scaling: Scaling) -> Vector:
        return (q.reshape(*q.shape[:2], -1).transpose(1, 2, 0) / scaling.units).ravel()  # type: ignore[return-value]

    def _sizes(self, inputs: Inputs) -> tuple[Float[jax.Array, " variable"], Float[jax.Array, " element"]]:
        """A typical size of each variable, and each element's stable step."""
        solver, q = self.solver_for(inputs), jnp.asarray(inputs.start)
        equation, along_x = solver.equation, Pointwise(solver.equation, solver.scheme).unit_normal(0)
        point = equation.primitives(tuple(q))
        # A gas at rest has no momentum, but its pressure over its speed of sound tells what would be much.
        speed = jnp.maximum(jnp.max(jnp.asarray(equation.wave_speed(point, along_x))), 1e-100)
        normals = np.eye(solver.dim).tolist()
        fluxes = jnp.array([[jnp.abs(jnp.asarray(f)).max() for f in equation.flux(point, n)] for n in normals])
        sizes = jnp.maximum(jnp.abs(q).reshape(len(q), -1).max(axis=1), fluxes.max(axis=0) / speed)
        return jnp.where(sizes > 0, sizes, 1.0), solver.stability_limits(q)

    def _rates(self, x: jax.Array, inputs: Inputs, scaling: Scaling, lag: Lag, t: float) -> tuple[jax.Array, jax.Array]:
        """The change in a stable step, and the blend that the indicator asks for."""
        solver, q = self.solver_for(inputs), self.state(x, scaling)
        if solver.scheme.shock_capturing:
            asked = solver.blend(q)
            rates = solver.blended_rhs(q, lag.blend + lag.response * (asked - lag.blend), t)
        else:
            asked, rates = jnp.asarray(lag.blend), solver.rhs(q, t)
        steps = scaling.steps.reshape(-1, *[1] * solver.dim)
        # What is left of the rates sums to zero. It can so balance the drift of a total only where both are zero.
        gained, drift = (self._held_mean(solver, field, scaling) for field in (rates, q - inputs.start))
        return jnp.asarray(self.vector(steps * (rates - gained) - drift, scaling)), asked

    def _held_mean(self, solver: Solver, field: State, scaling: Scaling) -> State:
        """Each region's mean of a field, in the totals that the region keeps."""
        weights, nodes, count = jnp.asarray(solver.weights), tuple(range(-solver.dim, 0)), len(scaling.held)
        totals = jax.ops.segment_sum((weights * field).sum(nodes).T, self.regions, count)
        volumes = jax.ops.segment_sum(weights.sum(nodes), self.regions, count)
        means = jnp.einsum("rvw,rw->rv", scaling.held, totals / volumes[:, None])
        return means[self.regions].T.reshape(*field.shape[:2], *[1] * solver.dim)

    def _forward(
        self, x: jax.Array, direction: jax.Array, inputs: Inputs, scaling: Scaling, lag: Lag, t: float
    ) -> jax.Array:
        """The residual's derivative along `direction`."""
        return jax.jvp(lambda x: self._traced_rates(x, inputs, scaling, lag, t)[0], (x,), (direction,))[1]

    def _backward(self, x: jax.Array, cotangent: jax.Array, inputs: Inputs, scaling: Scaling) -> jax.Array:
        return jax.vjp(lambda x: self._at_root(x, inputs, scaling), x)[1](cotangent)[0]

    def _at_root(self, x: jax.Array, inputs: Inputs, scaling: Scaling) -> jax.Array:
        return self._traced_rates(x, inputs, scaling, self.no_lag, 0.0)[0]


_residuals: WeakKeyDictionary[Discretisation, dict[int, Residual]] = WeakKeyDictionary()
