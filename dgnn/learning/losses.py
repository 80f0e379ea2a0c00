"""The shipped losses on a flow's statistics and forces, and the short names of all shipped losses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dgnn.analysis.fields import shell_wavenumbers
from dgnn.analysis.norms import safe_root
from dgnn.analysis.of_states import has_spectrum, spectrum
from dgnn.learning.state_loss import State, StateLoss
from dgnn.learning.weighted_loss import Addable, LossFunction, WeightedLoss
from dgnn.solver import Solver
from dgnn.support.errors import DgnnError, choose, require, require_above

States = Float[Array, "snapshot variable element *node"]


def _windows(loss: object, qs: States, targets: States | None, solver: Solver) -> tuple[States, States]:
    """The states and the targets, each with an axis of snapshots. A lone state is a window of one."""
    if targets is None:
        raise DgnnError(
            f"{type(loss).__name__} compares with the data, and they are shorter than the rollout. "
            "Lower n_unroll, or give longer trajectories."
        )
    return tuple(states if np.ndim(states) > len(solver.shape) else states[None] for states in (qs, targets))  # type: ignore[return-value]


@dataclass(frozen=True)
class SpectrumLoss(Addable):
    """The mean, over wavenumbers, of log(E / target's E)², where each spectrum is the mean over the rollout.

    It needs a periodic box. It ignores phases, so it still guides where a chaotic run has left its reference.
    For that reason it does not hold the state by itself: add it to a `StateLoss`.

    Args:
        k_max: the highest wavenumber that counts. By default, π over the mean spacing of the nodes.
        floor: this fraction of the target's peak is added to both spectra, so that empty shells do not dominate.

    Example:
        ```python
        model = dgnn.fit(correction, data, loss=dgnn.StateLoss() + 0.1 * dgnn.SpectrumLoss())
        ```
    """

    k_max: float | None = None
    floor: float = 1e-6
    sees_window: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_above("SpectrumLoss.floor", self.floor)
        if self.k_max is not None:
            require_above("SpectrumLoss.k_max", self.k_max)

    def _shells(self, solver: Solver) -> int:
        """How many count, from the first."""
        require(
            has_spectrum(solver),
            "SpectrumLoss needs a periodic box of equal, straight elements, and this mesh has boundaries, is curved "
            "or is unstructured. Use StateLoss or MeanLoss on it.",
        )
        k = shell_wavenumbers(solver.geometry)
        k_max = self.k_max or np.pi * solver.basis.size / solver.geometry.box.spacing.max()
        count = int((k <= k_max * (1 + 1e-9)).sum())
        require(count, f"This box has no wavenumber up to k_max={k_max:g}. Raise k_max, or use more elements.")
        return count

    def __call__(self, qs: States, targets: States, solver: Solver) -> Float[Array, ""]:
        count = self._shells(solver)
        own, wanted = (
            spectrum(each, solver).energy.mean(axis=0)[:count] for each in _windows(self, qs, targets, solver)
        )
        # The second term keeps the logarithm and its gradient finite for a target at rest.
        floor = self.floor * wanted.max() + jnp.finfo(wanted.dtype).eps ** 2
        return jnp.mean((jnp.log(own + floor) - jnp.log(wanted + floor)) ** 2)


@dataclass(frozen=True)
class MeanLoss(Addable):
    """The `StateLoss` of the time means over the rollout, on any mesh. Errors that average out do not count.

    Args:
        weights: one for each conserved variable. They are equal unless given.

    Example:
        ```python
        model = dgnn.fit(correction, data, loss=dgnn.MeanLoss(), n_unroll=16)
        ```
    """

    weights: Sequence[float] | None = None
    sees_window: ClassVar[bool] = True

    def __call__(self, qs: States, targets: States, solver: Solver) -> Float[Array, ""]:
        own, wanted = (each.mean(axis=0) for each in _windows(self, qs, targets, solver))
        return StateLoss(self.weights)(own, wanted, solver)


@dataclass(frozen=True)
class ForceLoss(Addable):
    """The sum, over the walls, of the length of the error in each wall's force, as a mean over any snapshots.

    The target's force is what `solver.forces` gives for the target state, at the solver's own order.

    Args:
        walls: a wall's name, or several. By default, every wall.

    Example:
        ```python
        model = dgnn.fit(correction, data, loss=dgnn.StateLoss() + 0.5 * dgnn.ForceLoss("cylinder"))
        ```
    """

    walls: str | Sequence[str] | None = None

    def _names(self, solver: Solver) -> Sequence[str]:
        present = solver.walls.names
        require(
            present,
            "ForceLoss needs a gas with a wall, and this flow has none. Give a boundary the type wall or slip, or "
            "use another loss.",
        )
        names = [self.walls] if isinstance(self.walls, str) else self.walls or present
        return [choose("ForceLoss.walls", name, {wall: wall for wall in present}) for name in names]

    def __call__(self, q: State | States, target: State | States, solver: Solver) -> Float[Array, ""]:
        names = self._names(solver)

        def forces(state: State) -> Float[Array, "wall dim"]:
            # No time is needed: the stress is linear in a wall's own velocity, which so drops out of the difference.
            on_each = solver.forces(state)
            return jnp.stack([on_each[name] for name in names])

        own, wanted = (jax.vmap(forces)(each) for each in _windows(self, q, target, solver))
        return jnp.mean(safe_root(((own - wanted) ** 2).sum(axis=2)).sum(axis=1))


NAMED: dict[str, Callable[[], LossFunction]] = {
    "state": StateLoss,
    "spectrum": SpectrumLoss,
    "means": MeanLoss,
    "forces": ForceLoss,
}


def named_loss(spec: str | Mapping[str, float], weights: Sequence[float] | None = None) -> LossFunction:
    """What `training.loss` means by a short name, or by names with their weights: {"state": 1, "spectrum": 0.1}.

    `weights` are the variables', for those losses that take any.
    """

    def made(name: str) -> LossFunction:
        kind = choose("training.loss", name, NAMED)
        return kind(weights) if kind in (StateLoss, MeanLoss) else kind()  # type: ignore[call-arg]

    if isinstance(spec, Mapping):
        return WeightedLoss([made(name) for name in spec], list(spec.values()))
    return made(spec)
