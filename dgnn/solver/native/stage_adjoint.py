"""The adjoint of one stage, on arrays in a kernel's layout: the Python side of cpp/stage_adjoint.h."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.physics import Scalar
from dgnn.solver.native.arguments import Clock, Packed
from dgnn.solver.native.entries import STAGE_ADJOINT, forced_by, terms_in
from dgnn.solver.native.foreign import Buffer, like
from dgnn.solver.native.kernel import Kernel
from dgnn.solver.native.terms import Asked


class Sums(NamedTuple):
    """The cotangents that grow from stage to stage. Those that are not asked for are None."""

    state_bar: jax.Array
    registers: jax.Array
    forcing_bar: jax.Array | None
    viscosity_bar: jax.Array | None
    geometry_bar: jax.Array | None

    @classmethod
    def starting(cls, state_bar: jax.Array, start: Packed, geometry: jax.Array | None) -> "Sums":
        """All but the state's are zero, and are shaped as the forward run's `start` and `geometry`."""
        return cls(state_bar, *jax.tree.map(jnp.zeros_like, (*start[1:], geometry)))


@dataclass(frozen=True)
class StageAdjoint:
    """Of all the stages of `clock`.

    Args:
        kernel: took them.
        clock: of all their steps.
        asked: the cotangents beside those of the fields.
        kept: of the forward run, the `tape`, and if there are any the packed `viscosity` and the `last` state.
    """

    kernel: Kernel
    clock: Clock
    asked: Asked
    kept: dict[str, jax.Array]

    def _run(self, task: str, stage: Scalar, sums: Sums, **more: jax.ShapeDtypeStruct) -> dict[str, jax.Array]:
        moving = {name: values for name, values in sums._asdict().items() if values is not None}
        numbers = {
            "task": jnp.asarray(STAGE_ADJOINT.tasks.index(task), np.int64),
            "stage": jnp.asarray(stage, np.int64),
        }
        inputs = {name: Buffer.of(name, values) for name, values in (numbers | self.kept | moving).items()}
        outputs = {name: like(values) for name, values in moving.items()} | more
        extra = forced_by(terms_in(sums.forcing_bar, sums.state_bar))
        return self.kernel.run(STAGE_ADJOINT, self.clock, inputs, outputs, extra, in_place=moving, asked=self.asked)

    def stage(self, sums: Sums, stage: Scalar) -> tuple[Sums, jax.Array]:
        """The sums as they stand before this stage, and its part of the parameters' cotangents."""
        found = self._run("advance", stage, sums, parameters=jax.ShapeDtypeStruct((len(self.asked.parameters),), float))
        return Sums._make(found.get(name) for name in Sums._fields), found["parameters"]

    def unpacked(self, sums: Sums, shape: tuple[int, ...]) -> dict[str, jax.Array]:
        """The cotangents of the `state`, which has this `shape`, and of any `forcing` and `viscosity`."""
        shapes = {"state": shape}
        if sums.forcing_bar is not None:
            shapes["forcing"] = (terms_in(sums.forcing_bar, sums.state_bar), *shape)
        if sums.viscosity_bar is not None:
            shapes["viscosity"] = shape[1:]
        forms = {name: jax.ShapeDtypeStruct(own, sums.state_bar.dtype) for name, own in shapes.items()}
        found = self._run("unpack", 0, sums, **forms)
        return {name: found[name] for name in forms}
