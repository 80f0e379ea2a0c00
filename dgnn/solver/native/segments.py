"""A call of many steps, cut into segments for reverse mode."""

from collections.abc import Callable, Sequence

import jax

from dgnn.physics import Scalar
from dgnn.solver.checkpointing import in_segments
from dgnn.solver.forcing import PolynomialForcing
from dgnn.solver.native.arguments import StepInputs


def steps_in_segments(
    advance: Callable[[StepInputs, int], jax.Array], steps: int, spans: Sequence[int], inputs: StepInputs
) -> jax.Array:
    """`advance(inputs, steps)`, with the checkpoints of the schedule `spans`."""

    def stretch(q: jax.Array, done: Scalar, count: int) -> tuple[jax.Array, None]:
        forcing = inputs.forcing
        if forcing is not None and forcing.size > q.size:
            forcing = PolynomialForcing(forcing).within(done / steps, count / steps).coefficients
        return advance(inputs._replace(state=q, first=inputs.first + done, forcing=forcing), count), None

    return in_segments(stretch, inputs.state, 0, steps, spans)[0]
