"""The native steps of a mesh that is split over devices, and their adjoint.

Each part takes one stage of its own elements and its halo, and then its halo is overwritten. The adjoint is the exact
transpose of that: a halo's cotangent is sent home and cleared, and each part runs one stage backwards.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.physics import Scalar
from dgnn.solver.checkpointing import bytes_of
from dgnn.solver.dgsem import Shape
from dgnn.solver.native import Kernel
from dgnn.solver.native.arguments import Packed, StepInputs, by_parameter, numbers_asked
from dgnn.solver.native.derivatives import is_asked
from dgnn.solver.native.stage_adjoint import StageAdjoint, Sums
from dgnn.solver.native.steps import OnMesh, Steps, with_forcings_share
from dgnn.solver.native.terms import Asked
from dgnn.solver.parts import Part, Parts, apart, together


class Tape(NamedTuple):
    """In the kernel's layout."""

    stages: jax.Array
    last: jax.Array
    viscosity: jax.Array | None


def _moving(packed: Packed) -> Packed:
    """Only what changes from stage to stage, so that the loop copies nothing else."""
    return Packed(packed.state, packed.registers)


@dataclass(frozen=True)
class _Call:
    """One call's stages, forwards or backwards. The state stays in the kernel's layout throughout."""

    split: Parts
    inputs: StepInputs
    steps: Scalar

    def _unmoved(self, part: Part) -> Kernel:
        kernel = part.solver.kernel if self.inputs.shape is None else part.solver.moving_kernel
        assert kernel is not None
        return kernel

    @property
    def _kernels(self) -> list[Kernel]:
        return [self._unmoved(part) for part in self.split.parts.values()]

    @property
    def _size(self) -> int:
        return max(kernel.packed_size for kernel in self._kernels)

    def _packed_geometry(self, shape: Shape) -> jax.Array:
        """This device's, in a length that all parts share."""
        room = max(kernel.geometry_size for kernel in self._kernels)

        def packed(part: Part, shape: Shape) -> jax.Array:
            values = self._unmoved(part).packed_geometry(shape.of(part.elements))
            return jnp.pad(values, (0, room - len(values)))

        return self.split.each(packed, shape)

    @cached_property
    def _geometry(self) -> jax.Array | None:
        """Its first use is outside any loop or branch."""
        return self.inputs.shape and self._packed_geometry(self.inputs.shape)

    def _kernel(self, part: Part) -> Kernel:
        kernel = self._unmoved(part)
        return kernel if self._geometry is None else kernel.on(kernel.mesh_arrays._replace(geometry=self._geometry))

    def _start(self) -> Packed:
        split, (q, *_, forcing, viscosity, _) = self.split, self.inputs
        self._geometry  # noqa: B018

        def pack(part: Part, fields: jax.Array, arrived: jax.Array) -> Packed:
            state, added = apart(split.extended(part, fields, arrived), len(q))
            with_halo = jax.vmap(lambda term: split.extended(part, term, 0 * arrived[:, : len(q)]))
            push = None if forcing is None else with_halo(forcing.reshape(-1, *q.shape))
            return self._kernel(part).pack(state, self.inputs.clock(1), self._size, push, added)

        fields = together(q, viscosity)
        return split.each(pack, fields, split.halo_of(fields))

    def _stage(self, start: Packed, packed: Packed, index: Scalar, taped: bool) -> tuple[Packed, jax.Array | None]:
        """And for a tape, the stage's result before any limiter."""

        def advance(part: Part, packed: Packed) -> tuple[Packed, jax.Array | None, list[jax.Array]]:
            kernel = self._kernel(part)
            packed, unlimited = kernel.stage_with_tape(packed, self.inputs.clock(1), index, self.steps, taped)
            return (
                _moving(packed),
                unlimited,
                [packed.state[kernel.places(part.own.start + rows)] for rows in part.sends],
            )

        def receive(part: Part, packed: Packed, arrived: jax.Array) -> Packed:
            places, which = self._kernel(part).all_places(part.halo)
            state = packed.state.at[places].set(arrived[part.halo_rows[which]], unique_indices=True)
            return packed._replace(state=state)

        whole = start._replace(state=packed.state, registers=packed.registers)
        packed, unlimited, outgoing = self.split.each(advance, whole)
        return self.split.each(receive, packed, self.split.exchanged(outgoing)), unlimited

    def _own_part(self, part: Part, extended: jax.Array) -> jax.Array:
        return self.split.own_part(part, extended, 1)

    def _unpacked(self, state: jax.Array) -> jax.Array:
        clock = self.inputs.clock(1)
        return self.split.each(lambda part, own: self._own_part(part, self._kernel(part).unpack(own, clock)), state)

    @property
    def _stages(self) -> Scalar:
        return self._kernels[0].stages * self.steps

    def run(self) -> jax.Array:
        start = self._start()
        stage = lambda index, packed: self._stage(start, packed, index, taped=False)[0]  # noqa: E731
        return self._unpacked(jax.lax.fori_loop(0, self._stages, stage, _moving(start)).state)

    def taped(self) -> tuple[jax.Array, Tape]:
        def stage(packed: Packed, index: Scalar) -> tuple[Packed, list[jax.Array | None]]:
            after, unlimited = self._stage(start, packed, index, taped=True)
            return after, [packed.state, unlimited]

        start = self._start()
        end, rows = jax.lax.scan(stage, _moving(start), jnp.arange(self._stages))
        return self._unpacked(end.state), Tape(jnp.concatenate(jax.tree.leaves(rows)), end.state, start.viscosity)

    def _sent_home(self, state_bar: jax.Array) -> jax.Array:
        """The transpose of the exchange after a stage."""
        split, counts = self.split, list(self.split.partition.rounds.values())

        def clear(part: Part, state_bar: jax.Array) -> tuple[jax.Array, jax.Array]:
            kernel = self._kernel(part)
            halo = state_bar[kernel.places(part.halo)]
            leaving = jnp.zeros((sum(counts), *halo.shape[1:]), halo.dtype).at[part.halo_rows].add(halo)
            return state_bar.at[kernel.all_places(part.halo)[0]].set(0, unique_indices=True), leaving

        def add(part: Part, state_bar: jax.Array, returned: jax.Array) -> jax.Array:
            sent, row = np.unique(np.concatenate(part.sends), return_inverse=True)
            sums = jnp.zeros((len(sent), *returned.shape[1:]), returned.dtype).at[row].add(returned)
            places, which = self._kernel(part).all_places(part.own.start + sent)
            return state_bar.at[places].add(sums[which], unique_indices=True)

        state_bar, leaving = split.each(clear, state_bar)
        returned = split.exchanged(jnp.split(leaving, np.cumsum(counts)[:-1]), backwards=True)
        return split.each(add, state_bar, returned)

    def _first_sums(self, cotangent: jax.Array, has_forcing: bool, by_nodes: bool) -> Sums:
        def packed(part: Part, cotangent: jax.Array) -> Sums:
            blank = jnp.zeros(part.solver.shape, cotangent.dtype)
            (extended,) = jax.vjp(partial(self._own_part, part), blank)[1](cotangent)
            forcing, viscosity = self.inputs.forcing if has_forcing else None, self.inputs.viscosity
            forcing = (
                None if forcing is None else jnp.zeros((forcing.size // cotangent.size, *blank.shape), blank.dtype)
            )
            fields = forcing, None if viscosity is None else blank[0]
            start = self._kernel(part).pack(extended, self.inputs.clock(1), self._size, *fields)
            return Sums.starting(start.state, start, self._geometry if by_nodes else None)

        self._geometry  # noqa: B018
        return self.split.each(packed, cotangent)

    def pull_back(self, tape: Tape, cotangent: jax.Array, asked: StepInputs) -> StepInputs:
        split, inputs, variables = self.split, self.inputs, len(cotangent)
        wanted = Asked(numbers_asked(asked.parameters), is_asked(asked.shape))
        kept = {"tape": tape.stages, "last": tape.last} | (
            {} if tape.viscosity is None else {"viscosity": tape.viscosity}
        )

        def adjoint(part: Part) -> StageAdjoint:
            return StageAdjoint(self._kernel(part), inputs.clock(self.steps), wanted, kept)

        def stage(sums: Sums, index: Scalar) -> tuple[Sums, jax.Array]:
            sums = sums._replace(state_bar=self._sent_home(sums.state_bar))
            return split.each(lambda part, sums: adjoint(part).stage(sums, index), sums)

        def unpacked(part: Part, sums: Sums) -> tuple[jax.Array, jax.Array, jax.Array | None]:
            found = adjoint(part).unpacked(sums, part.solver.shape)
            extend = jax.vjp(partial(split.extended, part), fields, arrived)[1]
            by_term = jax.vmap(
                lambda term: extend(together(term, None if inputs.viscosity is None else 0 * term[0]))[0]
            )
            forcing = by_term(found["forcing"])[:, :variables] if "forcing" in found else None
            own, halo = extend(together(found["state"], found.get("viscosity")))
            return own, halo, forcing

        sums = self._first_sums(cotangent, bool(asked.forcing or wanted.geometry), wanted.geometry)
        sums, parameters = jax.lax.scan(stage, sums, jnp.arange(self._stages), reverse=True)
        fields = jnp.zeros_like(together(cotangent, inputs.viscosity))
        arrived, send_home = jax.vjp(split.halo_of, fields)
        own, halo, forcing = split.each(unpacked, sums)
        state, viscosity = apart(own + send_home(halo)[0], variables)
        bars = asked._replace(state=state, viscosity=viscosity, forcing=forcing)
        bars = bars._replace(parameters=by_parameter(parameters.sum(axis=0), asked.parameters))
        return bars._replace(shape=self._shape_bar(sums, forcing)) if wanted.geometry else bars

    def _shape_bar(self, sums: Sums, forcing_bar: jax.Array | None) -> Shape:
        """This device's part of it. The whole mesh's nodes are on every device, so JAX adds the parts up."""
        shape = self.inputs.shape
        assert shape is not None
        (bar,) = jax.vjp(self._packed_geometry, shape)[1](sums.geometry_bar)
        own, spread = jax.vjp(self.split.own_rows, shape.jacobian)
        inputs = self.inputs._replace(shape=shape._replace(jacobian=own))
        return bar._replace(jacobian=bar.jacobian + spread(with_forcings_share(0 * own, inputs, forcing_bar))[0])


def advance_in_parts(split: Parts, inputs: StepInputs, steps: Scalar) -> jax.Array:
    """The state after the steps, with no derivatives."""
    return _Call(split, inputs, steps).run()


@dataclass(frozen=True, kw_only=True)
class StepsInParts(Steps):
    split: Parts

    def _run(self, given: OnMesh) -> jax.Array:
        return advance_in_parts(self.split, given.inputs, self.steps)

    def _taped(self, given: OnMesh) -> tuple[jax.Array, Tape]:
        return _Call(self.split, given.inputs, self.steps).taped()

    def _pull_back(self, given: OnMesh, tape: Tape, cotangent: jax.Array, asked: OnMesh) -> OnMesh:
        return asked._replace(
            inputs=_Call(self.split, given.inputs, self.steps).pull_back(tape, cotangent, asked.inputs)
        )

    def _bytes_per_step(self) -> int:
        kernels = (part.solver.kernel for part in self.split.parts.values())
        return max(bytes_of(kernel.tape(1)) for kernel in kernels if kernel)
