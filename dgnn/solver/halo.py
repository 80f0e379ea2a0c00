"""A mesh split over devices, with its native steps."""

from collections.abc import Sequence
from typing import Any

import jax

from dgnn.solver.native.arguments import StepInputs
from dgnn.solver.parts import Part as Part
from dgnn.solver.parts import Parts
from dgnn.solver.parts import PartSolver as PartSolver
from dgnn.solver.parts import T as T
from dgnn.solver.parts import own_elements as own_elements
from dgnn.solver.parts import split as split
from dgnn.solver.steps_in_parts import advance_in_parts


class Split(Parts):
    def advance_natively(
        self, q: jax.Array, clock: Sequence[Any], forcing: jax.Array | None, viscosity: jax.Array | None = None
    ) -> jax.Array:
        """`clock` is (t, dt, parameters, first, steps). The state stays in the kernel's layout throughout."""
        t, dt, parameters, first, steps = clock
        return advance_in_parts(self, StepInputs(q, t, dt, parameters, first, forcing, viscosity), steps)
