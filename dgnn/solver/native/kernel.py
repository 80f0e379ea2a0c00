"""The native time step and its adjoint, as JAX operations."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.physics import Scalar
from dgnn.solver.native.arguments import MeshArrays as MeshArrays
from dgnn.solver.native.arguments import Packed, StepInputs, fields_in
from dgnn.solver.native.entries import FORCED as FORCED
from dgnn.solver.native.entries import ON_MESH, STAGE, entry_named, forced_by, terms_in
from dgnn.solver.native.foreign import Buffer, like
from dgnn.solver.native.handlers import Handlers
from dgnn.solver.native.steps import NativeSteps
from dgnn.solver.native.terms import Term
from dgnn.support.errors import require


class Kernel(Handlers):
    """Takes whole steps, or single stages of a state in its own layout."""

    def call(
        self,
        entry: str,
        results: Any,
        q: jax.Array,
        clock: Sequence[Any],
        *more: Buffer,
        extra: str = "",
        headers: Path | None = None,
        terms: Mapping[str, Term] | None = None,
        state_shape: tuple[int, ...] | None = None,
        in_place: Mapping[int, int] | None = None,
    ) -> Any:
        """`run` for one of the solver's own handlers, with its further arguments and its results in their order."""
        own, single = dataclasses.replace(entry_named(entry), folder=headers), isinstance(results, jax.ShapeDtypeStruct)
        inputs = {"state": Buffer("the state", q, state_shape or self._state_shape, self._source.dtype)}
        inputs |= dict(zip(own.inputs[len(ON_MESH.inputs) :], more))
        outputs = dict(zip(own.outputs, [results] if single else results))
        found = self.run(own, clock, inputs, outputs, extra, terms, [own.inputs[place] for place in in_place or ()])
        return found[own.outputs[0]] if single else list(found.values())

    def places(self, elements: np.ndarray) -> np.ndarray:
        """Where the values (element, variable, node) of these elements lie in a packed state."""
        first = np.unique(self.packing.order, return_index=True)[1]
        return self.packing.values_at(first[elements], self._source.variables, self.lanes)

    def all_places(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `places`, with the copies in spare lanes too; and which of `elements` each row is."""
        rank = np.full(self._state_shape[1], -1)
        rank[elements] = np.arange(len(elements))
        copies = np.flatnonzero(rank[self.packing.order] >= 0)
        return self.packing.values_at(copies, self._source.variables, self.lanes), rank[self.packing.order[copies]]

    def _packed_forms(self, size: int, terms: int) -> dict[str, jax.ShapeDtypeStruct]:
        require(size >= self.packed_size, f"A packed state needs {self.packed_size} values.")
        lengths = {"state": size, "registers": self._registers * size, "forcing": terms * size}
        lengths["viscosity"] = size // self._source.variables
        return {name: jax.ShapeDtypeStruct((length,), self._source.dtype) for name, length in lengths.items()}

    def _packed(self, **arrays: jax.Array) -> dict[str, Buffer]:
        forms = self._packed_forms(len(arrays["state"]), terms_in(arrays.get("forcing"), arrays["state"]))
        return {
            name: Buffer(f"the packed {name}", values, forms[name].shape, forms[name].dtype)
            for name, values in arrays.items()
        }

    def _task(
        self,
        task: str,
        clock: Sequence[Scalar],
        inputs: Mapping[str, Buffer],
        outputs: Mapping[str, jax.ShapeDtypeStruct],
        in_place: Collection[str] = (),
        terms: int = 0,
    ) -> dict[str, jax.Array]:
        """One of those of cpp/stage.h, with a forcing of so many `terms`."""
        chosen = {"task": Buffer.of("the task", np.int64(STAGE.tasks.index(task))), **inputs}
        return self.run(STAGE, clock, chosen, outputs, forced_by(terms), in_place=in_place)

    def pack(
        self,
        q: jax.Array,
        clock: Sequence[Scalar],
        size: int,
        forcing: jax.Array | None = None,
        viscosity: jax.Array | None = None,
    ) -> Packed:
        """In the kernel's layout, in arrays that have room for a state of `size` values."""
        terms = terms_in(forcing, q)
        forms, fields = self._packed_forms(size, terms), fields_in(Packed(q, q, forcing, viscosity))
        # In two calls, so that the registers can take the memory of `q`.
        state = self._task("pack", clock, self.nodal(state=q), {"state": forms["state"]})
        wanted = {name: forms[name] for name in ("state", "registers", *fields)}
        inputs = self._packed(**state) | self.nodal(**fields)
        return Packed(**self._task("prepare", clock, inputs, wanted, ["state"], terms))

    def stage(self, packed: Packed, clock: Sequence[Scalar], stage: Scalar, span: Scalar = 1) -> Packed:
        """One stage, counted from the clock's first step, in place. A polynomial forcing lasts for `span` steps."""
        return self.stage_with_tape(Packed(*packed), clock, stage, span, taped=False)[0]

    def stage_with_tape(
        self, packed: Packed, clock: Sequence[Scalar], stage: Scalar, span: Scalar, taped: bool
    ) -> tuple[Packed, jax.Array | None]:
        """As `stage`. If it is `taped` and has a limiter, it also gives its result before that."""
        moving = {"state": like(packed.state), "registers": like(packed.registers)}
        inputs = self._packed(state=packed.state, registers=packed.registers, **fields_in(packed))
        inputs["stage"] = Buffer("the stage", jnp.asarray(stage, np.int64), (), np.int64)
        inputs["span"] = Buffer("the forcing's span", jnp.asarray(span, np.int64), (), np.int64)
        terms = terms_in(packed.forcing, packed.state)
        more = {"unlimited": moving["state"]} if taped and self._source.scheme.positivity is not None else {}
        found = self._task("advance", clock, inputs, moving | more, moving, terms)
        return packed._replace(state=found["state"], registers=found["registers"]), found.get("unlimited")

    def unpack(self, q: jax.Array, clock: Sequence[Scalar]) -> jax.Array:
        result = jax.ShapeDtypeStruct(self._state_shape, q.dtype)
        return self._task("unpack", clock, self._packed(state=q), {"state": result})["state"]

    def advance(
        self,
        q: jax.Array,
        t: jax.Array,
        dt: jax.Array,
        parameters: jax.Array,
        first: Scalar,
        steps: Scalar,
        reference: Callable[..., jax.Array],
        forcing: jax.Array | None = None,
        viscosity: jax.Array | None = None,
    ) -> jax.Array:
        """`reference` takes the other arguments, and supplies the derivatives that the adjoint lacks."""

        def in_xla(inputs: StepInputs, steps: Scalar) -> jax.Array:
            added = {} if inputs.viscosity is None else {"viscosity": inputs.viscosity}
            clock = inputs.clock(steps)._replace(parameters=jnp.asarray(inputs.parameters, q.dtype))
            return reference(inputs.state, *clock, inputs.forcing, **added)

        inputs = StepInputs(q, t, dt, tuple(parameters), first, forcing, viscosity)
        return NativeSteps(kernel=self, steps=steps, reference=in_xla)(inputs, self.mesh_arrays)
