"""The part of a solver that may be traced: its parameters, moved nodes, and the arrays of another mesh."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from dgnn.physics import Scalar
from dgnn.solver.dgsem import Shape
from dgnn.solver.native.arguments import MeshArrays
from dgnn.support.errors import DgnnError


class NeedsOwnMesh(DgnnError):
    """A stand-in was asked for something that its arrays do not hold."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PaddedArrays:
    """All that a stand-in knows of the solver that it stands for. `pad_alike` makes these."""

    mesh: MeshArrays
    parameters: Float[jax.Array, " parameter"]
    weights: Float[np.ndarray | jax.Array, " element *node"]
    is_real: Bool[np.ndarray | jax.Array, " element"]
    blocks: int = field(metadata={"static": True})
    """The most that the kernel lays any of these meshes out in."""
    program_key: str = field(metadata={"static": True})


class Traced(NamedTuple):
    """Each is None until a method of `Solver` replaces it."""

    parameters: tuple[Scalar, ...] | None = None
    """In place of `problem.parameters`."""
    shape: Shape | None = None
    """Moved nodes, with their metric terms."""
    arrays: MeshArrays | PaddedArrays | None = None
    """Those of another mesh."""
    room: int | None = None
    """The elements of a state that is in the kernel's layout."""
