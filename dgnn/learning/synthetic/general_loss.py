"""The general models' loss, under which flows of any mesh, speed and resolution count alike."""

from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.correction import GeneralCorrection
from dgnn.learning.objective import Ending, States
from dgnn.learning.state_loss import State
from dgnn.learning.synthetic.wall_faces import WallFaces, element_forces
from dgnn.solver import Solver


class Scales(NamedTuple):
    """All that the loss reads of a flow."""

    volumes: Float[np.ndarray, " element *node"]
    """The weight of each node."""
    sound: np.floating
    error: float
    """The uncorrected solver's, after a set time."""


def mean_squares(q: State, target: State, solver: Solver, scales: Scales) -> tuple[jax.Array, jax.Array]:
    """The mean square errors of the momentum, and of the pressure as the momentum of a sound wave."""
    pressure, true_pressure = (solver.equation.primitives(tuple(state)).pressure for state in (q, target))
    errors = ((q - target)[1:-1] ** 2).sum(axis=0), ((pressure - true_pressure) / scales.sound) ** 2
    return (errors[0] * scales.volumes).sum(), (errors[1] * scales.volumes).sum()


@dataclass(frozen=True)
class GeneralLoss:
    """It is quadratic for a small error, and logarithmic for a large one. Its flows have `Scales` as their context.

    Args:
        pressure_weight: of the pressure's square error, beside the momentum's.
        knee: the fraction of the uncorrected error at which the loss turns logarithmic.
        large_scale_weight: errors in the large scales last, while those in the small scales soon decay, and a short
            rollout cannot see that.
        large_scales: how much of each Legendre mode counts as large. Other orders interpolate it.

    Example:
        ```python
        model = dgnn.fit(correction, flows, loss=GeneralLoss(large_scale_weight=30))
        ```
    """

    pressure_weight: float = 2.0
    knee: float = 0.2
    large_scale_weight: float = 0.0
    large_scales: tuple[float, ...] = (1.0, 0.7, 0.35, 0.1)

    def _large_scale_square(self, q: State, target: State, solver: Solver, scales: Scales) -> jax.Array:
        to_modes, error = solver.basis.to_modes, (q - target)[1:-1]
        ours, given = (np.linspace(0, 1, count) for count in (len(to_modes), len(self.large_scales)))
        along_line = np.linalg.solve(to_modes, np.diag(np.interp(ours, given, self.large_scales)) @ to_modes)
        low_pass = reduce(lambda a, b: np.kron(a, b), [along_line] * len(error)).astype(q.dtype)
        filtered = (error.reshape(-1, len(low_pass)) @ low_pass.T).reshape(error.shape)
        return (filtered**2 * scales.volumes).sum()

    def __call__(self, q: State, target: State, solver: Solver, scales: Scales) -> Float[jax.Array, ""]:
        momentum, pressure = mean_squares(q, target, solver, scales)
        if self.large_scale_weight:
            momentum += self.large_scale_weight * self._large_scale_square(q, target, solver, scales)
        return 0.5 * jnp.log1p((momentum + self.pressure_weight * pressure) / (self.knee * scales.error) ** 2)


class ForceScales(NamedTuple):
    """All that `GeneralForceLoss` reads of a flow, which starts at time zero."""

    scales: Scales
    faces: WallFaces
    forces: Float[np.ndarray, "snapshot dim element"]
    """The high order's."""
    spacing: float
    error: float
    """The uncorrected solver's `force_square`, as a root. It is zero where there is no wall."""


def force_square(errors: Float[jax.Array, "*snapshot dim element"]) -> Float[jax.Array, "*snapshot"]:
    """Of each element's force and of their sum. The first tells the network more, and users read the second."""
    return (errors**2).sum(axis=(-2, -1)) + (errors.sum(axis=-1) ** 2).sum(axis=-1)


@dataclass(frozen=True)
class GeneralForceLoss:
    """A `GeneralLoss` over the rollout, and a like one on the wall forces that a run would record at its end.

    Its flows have `ForceScales` as their context, as those of `varied_flows` do.

    Args:
        force_weight: of the forces' loss, beside the state's.
        pressure_weight: as for `GeneralLoss`, as are the rest.

    Example:
        ```python
        model = dgnn.fit(correction, flows, loss=GeneralForceLoss(force_weight=0.3))
        ```
    """

    force_weight: float = 0.3
    pressure_weight: float = 2.0
    knee: float = 0.2
    large_scale_weight: float = 30.0
    sees_window: ClassVar[bool] = True
    sees_ending: ClassVar[bool] = True
    takes_any_length: ClassVar[bool] = True

    def _of_forces(self, qs: States, solver: Solver, context: ForceScales, ending: Ending | None) -> jax.Array:
        # Through the state, a force is so stiff that its gradient would drown all others. So only the share learns.
        snapshot, forces = jnp.asarray(-1), element_forces(solver, context.faces, jax.lax.stop_gradient(qs[-1]))
        if ending is not None:  # else the run is uncorrected, and whole
            corrected, snapshot = ending.corrected, jnp.round(ending.t / context.spacing).astype(int)
            assert isinstance(corrected.correction, GeneralCorrection)
            arguments = (
                corrected.weights,
                corrected.solver,
                jax.lax.stop_gradient(ending.q),
                ending.dt,
                corrected.context,
            )
            forces += corrected.correction.element_forces(*arguments)
        has_wall = jnp.zeros(forces.shape[1]).at[context.faces.elements].add(context.faces.counts) > 0
        square = force_square(jnp.where(has_wall, forces - jnp.asarray(context.forces)[snapshot], 0))
        return 0.5 * jnp.log1p(square / (self.knee * context.error) ** 2).astype(qs.dtype)

    def __call__(
        self, qs: States, targets: States, solver: Solver, context: ForceScales, ending: Ending | None = None
    ) -> Float[jax.Array, ""]:
        of_state = GeneralLoss(self.pressure_weight, self.knee, self.large_scale_weight)
        total = jax.vmap(lambda q, target: of_state(q, target, solver, context.scales))(qs, targets).mean()
        if not self.force_weight:
            return total
        branches = (lambda: self._of_forces(qs, solver, context, ending)), (lambda: jnp.zeros((), qs.dtype))
        return total + self.force_weight * jax.lax.cond(context.error > 0, *branches)
