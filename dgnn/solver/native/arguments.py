"""The groups of arrays that the kernel is given."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from dgnn.physics import Scalar, Values
from dgnn.solver.dgsem import Shape
from dgnn.solver.native.entries import FIELDS, Sizes
from dgnn.solver.native.foreign import constants_alike


class MeshArrays(NamedTuple):
    """All that a call reads of the mesh. A large array stands here as its key: see `foreign.constant`."""

    sizes: ArrayLike
    tables: ArrayLike
    geometry: ArrayLike


def arrays_alike(meshes: Sequence[MeshArrays], room: int) -> list[MeshArrays]:
    """With the same shapes for all, and for states that are padded to `room` elements."""
    sizes = [np.array(Sizes(*np.asarray(mesh.sizes))._replace(room=room), np.int64) for mesh in meshes]
    tables = constants_alike([np.asarray(mesh.tables) for mesh in meshes])
    geometry = constants_alike([np.asarray(mesh.geometry) for mesh in meshes])
    return list(map(MeshArrays, sizes, tables, geometry))


class Clock(NamedTuple):
    """Step i of `steps` starts at t + (first + i) dt."""

    t: Scalar
    dt: Scalar
    parameters: jax.Array | Values
    first: Scalar
    steps: Scalar


class StepInputs(NamedTuple):
    """All that some steps depend on, but their number and the mesh. A cotangent of them has the same names."""

    state: jax.Array
    t: Scalar
    dt: Scalar
    parameters: Values
    """Each apart, so that a derivative can tell which of them it is by."""
    first: Scalar
    forcing: jax.Array | None = None
    """The coefficients of a `PolynomialForcing`."""
    viscosity: jax.Array | None = None
    shape: Shape | None = None
    """Moved nodes, with their metric terms."""

    def clock(self, steps: Scalar) -> Clock:
        return Clock(self.t, self.dt, self.parameters, self.first, steps)


class Packed(NamedTuple):
    """In the kernel's layout."""

    state: jax.Array
    registers: jax.Array
    """Those of the time scheme."""
    forcing: jax.Array | None = None
    viscosity: jax.Array | None = None


def fields_in(arrays: StepInputs | Packed) -> dict[str, jax.Array]:
    return {name: getattr(arrays, name) for name in FIELDS if getattr(arrays, name) is not None}


def numbers_asked(asked: Sequence[bool]) -> tuple[int, ...]:
    """The places of the parameters whose cotangents are asked for."""
    return tuple(number for number, varies in enumerate(asked) if varies)


def by_parameter(found: jax.Array, asked: Sequence[bool]) -> tuple[jax.Array | None, ...]:
    """The cotangents that a kernel has `found`, each in its parameter's place."""
    remaining = iter(found)
    return tuple(next(remaining) if varies else None for varies in asked)
