"""The native time step and its adjoint, as JAX operations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.errors import DgnnError
from dgnn.mesh import Geometry
from dgnn.physics import Problem
from dgnn.solver.dgsem import axis_scales
from dgnn.solver.native.compiler import NativeUnavailable, load
from dgnn.solver.native.source import KernelSource
from dgnn.solver.pointwise import Scheme
from dgnn.solver.time import RK3


class Kernel:
    def __init__(self, problem: Problem, geometry: Geometry, scheme: Scheme, dtype: np.dtype, threads: int) -> None:
        self._source = KernelSource(problem, geometry, scheme, dtype)
        self._names: dict[tuple[str, str], str] = {}
        self._names["forward", ""], library = load(self._source.text("forward"))
        self.lanes: int = library.dgnn_lanes()
        self.operations_per_node = self._source.operations_per_node
        elements = geometry.mesh.elements
        self._counts = np.array([threads, *elements], np.int64)
        self._scales = axis_scales(geometry)

        # Lane l of block b holds element (l * blocks + b) mod K along the last axis: see cpp/layout.h.
        blocks = -(-elements[-1] // self.lanes)
        column = (np.arange(blocks)[:, None] + blocks * np.arange(self.lanes)) % elements[-1]
        packing = np.arange(geometry.mesh.size).reshape(elements)[..., column].reshape(-1, self.lanes)
        self._packed_size = packing.size * geometry.basis.size**geometry.mesh.dim * self._source.variables
        fields = []
        if geometry.curved:
            fields += [*np.concatenate(geometry.metric), 1 / geometry.jacobian]
        if problem.source is not None:
            fields += list(geometry.x)
        nodes = np.moveaxis(np.stack(fields, -1)[packing], 1, -1) if fields else np.zeros(1)
        self._geometry = np.ascontiguousarray(nodes, dtype)

    def call(self, entry: str, results: Any, q: jax.Array, clock: Sequence[Any], *more: Any, extra: str = "") -> Any:
        """Run the handler of cpp/`entry`.h. `clock` is (t, dt, parameters, first, steps)."""
        if (entry, extra) not in self._names:
            try:
                self._names[entry, extra] = load(self._source.text(entry, extra))[0]
            except NativeUnavailable as reason:
                raise DgnnError(f"The native {entry} kernel cannot be built: {reason}. Use backend=xla.") from None
        t, dt, parameters, first, steps = clock
        scalars = (jnp.asarray(t, float), jnp.asarray(dt, float), jnp.asarray(first, int), jnp.asarray(steps, int))
        handler = jax.ffi.ffi_call(self._names[entry, extra], results, vmap_method="sequential")
        return handler(q, self._counts, self._scales, self._geometry, parameters, *scalars, *more)

    def advance(
        self,
        q: jax.Array,
        t: jax.Array,
        dt: jax.Array,
        parameters: jax.Array,
        first: Any,
        steps: Any,
        reference: Callable[..., jax.Array],
    ) -> jax.Array:
        """`reference` takes the same arguments, and supplies derivatives by t, dt and the parameters."""
        like_q = jax.ShapeDtypeStruct(q.shape, q.dtype)

        def run(q: jax.Array, *clock: Any) -> jax.Array:
            return self.call("forward", like_q, q, (*clock, steps))

        if not isinstance(steps, int):
            return run(q, t, dt, parameters, first)

        def forward(*arguments: Any) -> tuple[jax.Array, Any]:
            state, *clock = (argument.value for argument in arguments)
            if any(argument.perturbed for argument in arguments[1:4]):
                result, pullback = jax.vjp(lambda *x: reference(*x, clock[3], steps), state, *clock[:3])
                return result, (pullback, None)
            tape = jax.ShapeDtypeStruct((len(RK3) * steps, self._packed_size), q.dtype)
            result, stages = self.call("forward", (like_q, tape), state, (*clock, steps))
            return result, (None, (clock, stages))

        def backward(saved: Any, cotangent: Any) -> tuple[Any, ...]:
            pullback, taped = saved
            if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
                return (None,) * 5
            if taped is None:
                return (*pullback(cotangent), None)
            clock, stages = taped
            return (self.call("adjoint", like_q, cotangent, (*clock, steps), stages), *[None] * 4)

        differentiable = jax.custom_vjp(run)
        differentiable.defvjp(forward, backward, symbolic_zeros=True)
        return differentiable(q, t, dt, parameters, jnp.asarray(first))
