"""The symmetric network in the native kernel: alone with its adjoint for training, fused for inference."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dgnn.correction.base import HEADERS
from dgnn.correction.guard import SHARES, Guard, pointwise_tests
from dgnn.correction.parity import ParityStencil
from dgnn.physics import Values
from dgnn.solver import Solver
from dgnn.solver.native import Kernel
from dgnn.solver.native.arguments import Clock, MeshArrays
from dgnn.solver.native.derivatives import Differentiable, is_asked
from dgnn.solver.native.entries import ON_MESH, Entry
from dgnn.solver.native.foreign import Buffer, like
from dgnn.solver.native.terms import Term, table
from dgnn.support.errors import require

Fixed = tuple[MeshArrays, jax.Array]
"""The mesh and the parameters."""
ByName = dict[str, jax.Array]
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


class _Call(NamedTuple):
    """All that one call of the network depends on."""

    weights: PyTree
    q: jax.Array
    parameters: Values
    mesh: MeshArrays


@dataclass(frozen=True)
class NativeNetwork:
    solver: Solver
    kernel: Kernel
    stencil: ParityStencil
    hold: int
    reference: Callable[[PyTree, Solver, jax.Array], jax.Array] | None = None
    """reference(weights, solver, q) is the forcing in XLA."""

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
        """The adjoint is by the state and the learned weights. `reference` gives any other derivative."""

        def call(entry: Entry, outputs: Mapping[str, jax.ShapeDtypeStruct], given: _Call, **more: Buffer) -> ByName:
            here, clock = replace(self, kernel=self.kernel.on(given.mesh)), Clock(0.0, 0.0, given.parameters, 0, 1)
            return here._run(entry, outputs, given.weights, given.q, clock, **more)

        def run(given: _Call) -> jax.Array:
            return call(FORCING, {"forcing": like(given.q)}, given)["forcing"]

        def pull_back(given: _Call, _: None, cotangent: jax.Array, asked: _Call) -> _Call:
            outputs = {name: jax.ShapeDtypeStruct(getattr(given.weights, name).shape, jnp.float32) for name in LEARNED}
            outputs["state"] = like(given.q)
            found = call(FORCING_ADJOINT, outputs, given, **self.kernel.nodal(cotangent=cotangent))
            weights = given.weights._replace(**{name: found[name] for name in LEARNED})
            return asked._replace(weights=weights, q=found["state"])

        def in_xla(given: _Call) -> jax.Array:
            require(self.reference, "This native network has reverse mode alone, by the state and its weights.")
            assert self.reference is not None
            return self.reference(given.weights, self.solver.with_parameters(given.parameters), given.q)

        def instead(asked: _Call) -> Callable[[_Call], jax.Array] | None:
            require(not is_asked(asked.mesh), "The native network has no derivatives by its mesh's arrays.")
            return in_xla if is_asked([asked.parameters, asked.weights.offset]) else None

        given = _Call(weights, self.solver.as_state(q), tuple(self.solver.problem.parameters), self.kernel.mesh_arrays)
        return Differentiable(run, pull_back, in_xla, instead)(given)
