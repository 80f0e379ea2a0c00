"""The symmetric network in the native kernel: alone with its adjoint for training, fused for inference."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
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
from dgnn.solver.native.arguments import Clock, MeshArrays
from dgnn.solver.native.entries import ON_MESH, Entry
from dgnn.solver.native.foreign import Buffer, like
from dgnn.solver.native.terms import Term, table
from dgnn.support.errors import require

Fixed = tuple[MeshArrays, jax.Array]
"""The mesh and the parameters."""
LEARNED = ("linear", "feature", "gate", "bias", "output")
_NETWORK = ON_MESH.extended(
    "network", inputs=("offset", *LEARNED), scratch=("seen", "given", "activations"), folder=HEADERS
)
FORCING = _NETWORK.extended("forcing", outputs=("forcing",))
FORCING_ADJOINT = _NETWORK.extended(
    "forcing_adjoint", inputs=("cotangent",), outputs=("state", *LEARNED), scratch=("state_bar", "totals")
)
CORRECTED = _NETWORK.extended("corrected", outputs=("state",))
GUARDED = CORRECTED.extended(
    "guarded", inputs=("energy_rate", "margin"), outputs=("limited",), scratch=("tallies", "trial")
)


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

    def _run(
        self,
        entry: Entry,
        outputs: Mapping[str, jax.ShapeDtypeStruct],
        weights: Any,
        q: jax.Array,
        clock: Any,
        **more: Buffer,
    ) -> dict[str, jax.Array]:
        (_, units, features), gates = weights.feature.shape, weights.gate.shape[-1]
        classes, rows, columns = self.stencil.classes, len(self.stencil.outputs), len(self.stencil.inputs)
        shapes = {
            "offset": (self.stencil.variables,),
            "linear": (classes, rows, columns),
            "feature": (classes, units, min(features, columns)),
            "gate": (classes, units, min(gates, columns)),
            "bias": (units,),
            "output": (classes, rows, units),
        }
        inputs = self.kernel.nodal(state=q) | more
        for name, shape in shapes.items():
            matrix = jnp.asarray(getattr(weights, name), jnp.float32)
            inputs[name] = Buffer(f"the network's {name} weights", matrix, shape, jnp.float32)
        tables = _tables(self.stencil, units, features, gates, self.hold if entry in (CORRECTED, GUARDED) else 1)
        terms = {}
        if entry is GUARDED:
            tables += "\n" + table("double", "SHARES", SHARES)
            terms["guard_terms"] = Term(self._guard_terms, [self.stencil.variables] * 2 + [2], 0)
        return self.kernel.run(entry, clock, inputs, outputs, tables, terms)

    def _guard_terms(self, parameters: Values, plain: Values, change: Values, knobs: Values) -> Values:
        return pointwise_tests(self.solver.problem.with_parameters(parameters).equation, plain, change, *knobs)

    def _clock(self, t: Any, dt: Any, steps: Any, first: Any) -> tuple[Any, ...]:
        return t, dt / self.hold, self.solver.parameter_vector(), first * self.hold, steps * self.hold

    def advance_guarded(self, guard: Guard, weights: Any, q: jax.Array, *times: Any) -> tuple[jax.Array, jax.Array]:
        """`times` are as for `advance`. It also gives the number of solver steps on which the guard acted."""
        q = self.solver.as_state(q)
        limits = {
            name: Buffer(f"the guard's {name}", np.array(getattr(guard, name), float), (), float)
            for name in ("energy_rate", "margin")
        }
        outputs = {"state": like(q), "limited": jax.ShapeDtypeStruct((), np.int64)}
        found = self._run(GUARDED, outputs, weights, q, self._clock(*times), **limits)
        return found["state"], found["limited"]

    def advance(self, weights: Any, q: jax.Array, t: Any, dt: Any, steps: Any, first: Any) -> jax.Array:
        q = self.solver.as_state(q)
        return self._run(CORRECTED, {"state": like(q)}, weights, q, self._clock(t, dt, steps, first))["state"]

    def forcing(self, weights: Any, q: jax.Array) -> jax.Array:
        """Differentiable in the state and the weights."""

        def call(
            entry: Entry,
            outputs: Mapping[str, jax.ShapeDtypeStruct],
            weights: Any,
            q: jax.Array,
            fixed: Fixed,
            **more: Buffer,
        ) -> dict[str, jax.Array]:
            mesh, parameters = fixed
            here = replace(self, kernel=self.kernel.on(mesh))
            return here._run(entry, outputs, weights, q, Clock(0.0, 0.0, parameters, first=0, steps=1), **more)

        def run(weights: Any, q: jax.Array, fixed: Fixed) -> jax.Array:
            return call(FORCING, {"forcing": like(q)}, weights, q, fixed)["forcing"]

        def forward(weights: Any, q: jax.Array, fixed: Fixed) -> tuple[jax.Array, Any]:
            require(
                not any(leaf.perturbed for leaf in jax.tree.leaves(fixed)),
                'The native network has no derivatives by physical parameters. Use backend="xla".',
            )
            values = jax.custom_derivatives.custom_vjp_primal_tree_values((weights, q, fixed))
            return run(*values), values

        def backward(saved: Any, cotangent: Any) -> tuple[Any, ...]:
            if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
                return None, None, None
            weights, q, fixed = saved
            outputs = {name: jax.ShapeDtypeStruct(getattr(weights, name).shape, jnp.float32) for name in LEARNED}
            found = call(
                FORCING_ADJOINT,
                {"state": like(q), **outputs},
                weights,
                q,
                fixed,
                **self.kernel.nodal(cotangent=cotangent),
            )
            bars = {name: found[name].astype(getattr(weights, name).dtype) for name in LEARNED}
            return weights._replace(offset=jnp.zeros_like(weights.offset), **bars), found["state"], None

        differentiable = jax.custom_vjp(run)
        differentiable.defvjp(forward, backward, symbolic_zeros=True)
        fixed = self.kernel.mesh_arrays, self.solver.parameter_vector()
        return differentiable(weights, self.solver.as_state(q), fixed)
