"""A kernel's steps with their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from dgnn.physics import Scalar
from dgnn.solver.checkpointing import DEFAULT_BUDGET, Budget, bytes_of
from dgnn.solver.native.arguments import MeshArrays, StepInputs, by_parameter, fields_in, numbers_asked
from dgnn.solver.native.derivatives import Differentiable, is_asked
from dgnn.solver.native.entries import ADJOINT, FORWARD, forced_by, terms_in
from dgnn.solver.native.foreign import Buffer, like
from dgnn.solver.native.handlers import Handlers
from dgnn.solver.native.segments import steps_in_segments
from dgnn.solver.native.terms import Asked
from dgnn.support.errors import require


class OnMesh(NamedTuple):
    """The mesh's arrays may be traced, and so are passed along with the inputs."""

    inputs: StepInputs
    mesh: MeshArrays | None
    """None where it is split over devices."""


class Tape(NamedTuple):
    stages: jax.Array
    last: jax.Array | None
    """The state after them, if the nodes may move."""


def with_forcings_share(shape_bar: jax.Array, inputs: StepInputs, forcing_bar: jax.Array | None) -> jax.Array:
    """The cotangent of J, with what it gains as the kernel multiplies the forcing by J."""
    if inputs.forcing is None or forcing_bar is None or inputs.shape is None:
        return shape_bar
    by_node = (inputs.forcing * forcing_bar).reshape(-1, *shape_bar.shape).sum(axis=0)
    return shape_bar + by_node / inputs.shape.jacobian


@dataclass(frozen=True, kw_only=True)
class Steps(ABC):
    """Some native steps, and which way each derivative of them goes.

    Args:
        steps: their number.
        reference: reference(inputs, steps) is the same in XLA.
        budget: of memory, for reverse mode.
        is_segment: whether a schedule of checkpoints has chosen their number already.
    """

    steps: Scalar
    reference: Callable[[StepInputs, Scalar], jax.Array]
    budget: Budget = DEFAULT_BUDGET
    is_segment: bool = False

    @abstractmethod
    def _run(self, given: OnMesh) -> jax.Array: ...
    @abstractmethod
    def _taped(self, given: OnMesh) -> tuple[jax.Array, PyTree]: ...
    @abstractmethod
    def _pull_back(self, given: OnMesh, tape: PyTree, cotangent: jax.Array, asked: OnMesh) -> OnMesh: ...
    @abstractmethod
    def _bytes_per_step(self) -> int:
        """Of the tape."""

    def __call__(self, inputs: StepInputs, mesh: MeshArrays | None = None) -> jax.Array:
        if not isinstance(self.steps, int):
            return self._run(OnMesh(inputs, mesh))
        instead = partial(self._instead, bytes_of(inputs.state))
        steps = Differentiable(self._run, self._pull_back, self._in_xla, instead, self._taped)
        return steps(OnMesh(inputs._replace(first=jnp.asarray(inputs.first)), mesh))

    def _in_xla(self, given: OnMesh) -> jax.Array:
        return self.reference(given.inputs, self.steps)

    def _instead(self, state_bytes: int, asked: OnMesh) -> Callable[[OnMesh], jax.Array] | None:
        require(
            not is_asked(asked.mesh),
            "The native kernel has no derivatives by its mesh's arrays. To move the nodes, use with_nodes.",
        )
        if is_asked([asked.inputs.t, asked.inputs.dt]):
            return self._in_xla
        steps, step_bytes = int(self.steps), self._bytes_per_step()
        spans = [] if self.is_segment else self.budget.schedule(steps, step_bytes, state_bytes)

        def in_segments(given: OnMesh) -> jax.Array:
            def segment(inputs: StepInputs, count: int) -> jax.Array:
                return replace(self, steps=count, is_segment=True)(inputs, given.mesh)

            return steps_in_segments(segment, steps, spans, given.inputs)

        return in_segments if spans else None


@dataclass(frozen=True, kw_only=True)
class NativeSteps(Steps):
    """On a whole mesh, in one call of its `kernel`."""

    kernel: Handlers

    def _bytes_per_step(self) -> int:
        return bytes_of(self.kernel.tape(1))

    def _on(self, given: OnMesh) -> Handlers:
        assert given.mesh is not None
        return self.kernel.on(given.mesh)

    def _forward(self, given: OnMesh, **wanted: jax.ShapeDtypeStruct) -> dict[str, jax.Array]:
        inputs, kernel = given.inputs, self._on(given).moved(given.inputs.shape)
        arrays = kernel.nodal(state=inputs.state, **fields_in(inputs))
        extra = forced_by(terms_in(inputs.forcing, inputs.state))
        return kernel.run(FORWARD, inputs.clock(self.steps), arrays, {"state": like(inputs.state)} | wanted, extra)

    def _run(self, given: OnMesh) -> jax.Array:
        return self._forward(given)["state"]

    def _taped(self, given: OnMesh) -> tuple[jax.Array, Tape]:
        found = self._forward(given, tape=self.kernel.tape(int(self.steps)))
        return found["state"], Tape(found["tape"], None if given.inputs.shape is None else found["state"])

    def _pull_back(self, given: OnMesh, tape: Tape, cotangent: jax.Array, asked: OnMesh) -> OnMesh:
        inputs, unmoved = given.inputs, self._on(given)
        numbers, by_nodes = numbers_asked(asked.inputs.parameters), is_asked(asked.inputs.shape)
        kernel, forcing = unmoved.moved(inputs.shape), inputs.forcing if asked.inputs.forcing or by_nodes else None
        arrays = kernel.nodal(state=cotangent, **fields_in(inputs._replace(forcing=None)))
        arrays["tape"] = Buffer("the stages", tape.stages, kernel.tape(int(self.steps)).shape, cotangent.dtype)
        wanted = {name: like(field) for name, field in fields_in(inputs._replace(forcing=forcing)).items()}
        wanted |= {"state": like(cotangent), "parameters": jax.ShapeDtypeStruct((len(numbers),), jnp.float64)}
        if by_nodes:
            assert tape.last is not None
            arrays |= kernel.nodal(last=tape.last)
            wanted["geometry"] = like(jnp.asarray(kernel.mesh_arrays.geometry))

        extra, clock = forced_by(terms_in(forcing, cotangent)), inputs.clock(self.steps)
        found = kernel.run(ADJOINT, clock, arrays, wanted, extra, asked=Asked(numbers, by_nodes))
        bars = StepInputs._make(found.get(name) for name in StepInputs._fields)
        bars = bars._replace(parameters=by_parameter(found["parameters"], asked.inputs.parameters))
        if by_nodes:
            (shape,) = jax.vjp(unmoved.packed_geometry, inputs.shape)[1](found["geometry"])
            shape = shape._replace(jacobian=with_forcings_share(shape.jacobian, inputs, bars.forcing))
            bars = bars._replace(shape=shape)
        return OnMesh(bars, asked.mesh)
