"""The symmetric network in the native kernel: alone with its adjoint for training, fused for inference."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.correction.base import HEADERS
from dgnn.correction.guard import SHARES, Guard, pointwise_tests
from dgnn.correction.parity import ParityStencil
from dgnn.physics import Values
from dgnn.solver import Solver
from dgnn.solver.native import Kernel
from dgnn.solver.native.foreign import Buffer, like
from dgnn.solver.native.terms import Term, table
from dgnn.support.errors import require


@cache
def _tables(stencil: ParityStencil, units: int, features: int, gates: int, hold: int) -> str:
    """What cpp/network.h needs to know. Its rows are (side, node, variable) in, and (place, variable) out."""
    nodes, variables = stencil.size**stencil.dim, stencil.variables
    side, node, _ = stencil.images(stencil.inputs)
    inputs = (side * nodes + node) * variables + [slot.variable for slot in stencil.inputs]
    side, node, _ = stencil.images(stencil.outputs)
    outputs = np.where(side > 0, nodes + side - 1, node) * variables + [slot.variable for slot in stencil.outputs]
    values = {
        "INPUTS": len(stencil.inputs),
        "OUTPUTS": len(stencil.outputs),
        "UNITS": units,
        "FEATURE_INPUTS": features,
        "GATE_INPUTS": gates,
        "HOLD": hold,
        "INPUT_ROW": inputs.T,
        "OUTPUT_ROW": outputs.T,
        "PARITY": [parity for parity, _ in stencil.anchors],
        "ANCHOR": [slot for _, slot in stencil.anchors],
    }
    return "\n".join(table("int", name, value) for name, value in values.items())


@dataclass(frozen=True)
class NativeNetwork:
    solver: Solver
    kernel: Kernel
    stencil: ParityStencil
    hold: int

    def _call(self, entry: str, results: Any, weights: Any, q: jax.Array, clock: Any, *more: Any) -> Any:
        (_, units, features), gates = weights.feature.shape, weights.gate.shape[-1]
        classes, inputs, outputs = self.stencil.classes, len(self.stencil.inputs), len(self.stencil.outputs)
        shapes = [(self.stencil.variables,), (classes, outputs, inputs), (classes, units, min(features, inputs))]
        shapes += [(classes, units, min(gates, inputs)), (units,), (classes, outputs, units)]
        tables = _tables(self.stencil, units, features, gates, self.hold if entry in ("corrected", "guarded") else 1)
        arrays = [
            Buffer(f"the network's {name} weights", jnp.asarray(matrix, jnp.float32), shape, jnp.float32)
            for name, matrix, shape in zip(weights._fields, weights, shapes, strict=True)
        ]
        terms = {}
        if entry == "guarded":
            tables += "\n" + table("double", "SHARES", SHARES)
            terms["guard_terms"] = Term(self._guard_terms, [self.stencil.variables] * 2 + [2], 0)
        return self.kernel.call(entry, results, q, clock, *arrays, *more, extra=tables, headers=HEADERS, terms=terms)

    def _guard_terms(self, parameters: Values, plain: Values, change: Values, knobs: Values) -> Values:
        return pointwise_tests(self.solver.problem.with_parameters(parameters).equation, plain, change, *knobs)

    def _clock(self, t: Any, dt: Any, steps: Any, first: Any) -> tuple[Any, ...]:
        return t, dt / self.hold, self.solver.parameter_vector(), first * self.hold, steps * self.hold

    def advance_guarded(self, guard: Guard, weights: Any, q: jax.Array, *times: Any) -> tuple[jax.Array, jax.Array]:
        """`times` are as for `advance`. It also gives the number of solver steps on which the guard acted."""
        q, limits = (
            self.solver.as_state(q),
            Buffer("the guard", np.array([guard.energy_rate, guard.margin]), (2,), float),
        )
        results = [like(q), jax.ShapeDtypeStruct((), np.int64)]
        state, limited = self._call("guarded", results, weights, q, self._clock(*times), limits)
        return state, limited

    def advance(self, weights: Any, q: jax.Array, t: Any, dt: Any, steps: Any, first: Any) -> jax.Array:
        q = self.solver.as_state(q)
        return self._call("corrected", like(q), weights, q, self._clock(t, dt, steps, first))

    def forcing(self, weights: Any, q: jax.Array) -> jax.Array:
        """Differentiable in the state and the weights."""

        def run(weights: Any, q: jax.Array, parameters: jax.Array) -> jax.Array:
            return self._call("forcing", like(q), weights, q, (0.0, 0.0, parameters, 0, 1))

        def forward(*arguments: Any) -> tuple[jax.Array, Any]:
            require(
                not arguments[2].perturbed,
                'The native network has no derivatives by physical parameters. Use backend="xla".',
            )
            values = jax.custom_derivatives.custom_vjp_primal_tree_values(arguments)
            return run(*values), values

        def backward(saved: Any, cotangent: Any) -> tuple[Any, ...]:
            if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
                return None, None, None
            weights, q, parameters = saved
            results, clock = [like(q)], (0.0, 0.0, parameters, 0, 1)
            results += [jax.ShapeDtypeStruct(array.shape, jnp.float32) for array in weights[1:]]
            seed = Buffer("the cotangent", cotangent, q.shape, q.dtype)
            q_bar, *bars = self._call("forcing_adjoint", results, weights, q, clock, seed)
            bars = [bar.astype(array.dtype) for bar, array in zip(bars, weights[1:])]
            return weights._make([jnp.zeros_like(weights.offset), *bars]), q_bar, None

        differentiable = jax.custom_vjp(run)
        differentiable.defvjp(forward, backward, symbolic_zeros=True)
        return differentiable(weights, self.solver.as_state(q), self.solver.parameter_vector())
