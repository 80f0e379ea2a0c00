"""Gated units that commute with an element's symmetries: unit = rate x feature x bounded gate."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Float, Int

from dgnn.correction.general.element import KINDS, Element, Inputs
from dgnn.correction.general.symmetry import Space, symmetrised
from dgnn.correction.networks import soft_bound

Matrix = Float[jax.Array, "parity row column"]
OUTPUT_GAINS = {"acoustic": 0.03, "slow": 0.3}


class Matrices(NamedTuple):
    """Each acts within the parity classes."""

    latent: Matrix
    """From the features to a few numbers, which stand for the scales that the element cannot hold."""
    modulation: Matrix
    """From the gates to a factor on each latent. What a jump means depends on the shapes, the walls and the wind."""
    feature: Matrix
    gate: Matrix
    acoustic: Matrix
    slow: Matrix
    hidden: Matrix | None = None
    """From the gates to a hidden layer, which `modulation` and `gate` then read in their place."""
    pattern: Matrix | None = None
    """To that layer too, from the latents over their size."""


@dataclass(frozen=True)
class Wiring:
    element: Element
    latents: int
    channels: tuple[int, ...]
    """Of each of KINDS."""
    hidden: int = 0

    def _hidden(self, channels: int) -> Space:
        return Space.hidden(channels, self.element.dim)

    @cached_property
    def units(self) -> Space:
        return self._hidden(sum(self.channels))

    @cached_property
    def spaces(self) -> dict[str, tuple[Space, Space]]:
        """Of each matrix's rows and columns."""
        element, latents = self.element, self._hidden(self.latents)
        gates = self._hidden(self.hidden) if self.hidden else element.gates
        spaces = {
            "latent": (latents, element.features),
            "modulation": (latents, gates),
            "feature": (self.units, latents),
            "gate": (self.units, gates),
            "acoustic": (element.acoustic_outputs, self._hidden(self.channels[0])),
            "slow": (element.slow_outputs, self._hidden(sum(self.channels[1:]))),
        }
        return spaces | ({"hidden": (gates, element.gates), "pattern": (gates, latents)} if self.hidden else {})

    @cached_property
    def rate_of(self) -> Int[np.ndarray, " slot"]:
        """Each unit's place among the rates (kind, axis)."""
        kinds = np.repeat(np.arange(len(KINDS)), self.channels)
        return np.array([kinds[int(slot.name)] * self.element.dim + slot.axes[0] for slot in self.units.slots])

    @cached_property
    def masks(self) -> dict[str, np.ndarray]:
        """A few of the latents read the pressure alone, and the units of pressure read those alone.

        These act inside the element at the rate of sound, which on a velocity would grow without bound as Mach falls.
        """
        count = self.latents // 4 if self.element.edition == 1 else -(-self.latents // 8)
        of_pressure = np.array([int(slot.name) < count for slot in self.spaces["latent"][0].slots])
        is_pressure = self.rate_of // self.element.dim == KINDS.index("pressure")
        return {
            "latent": ~of_pressure[:, None] | self.element.pressure_slots,
            "feature": ~is_pressure[:, None] | of_pressure,
        }

    def outputs(self, matrices: Matrices, inputs: Inputs) -> tuple[jax.Array, jax.Array]:
        """The acoustic and the slow column."""
        dtype, classes = matrices.gate.dtype, len(matrices.gate)

        def dense(name: str) -> jax.Array:
            # Fixed weights are multiplied out now. XLA's constant folding would take a minute over those of 3D.
            with jax.ensure_compile_time_eval():
                rows, columns = (jnp.asarray(space.to_classes, dtype) for space in self.spaces[name])
                matrix = getattr(matrices, name) @ columns
                matrix = jnp.einsum("crv,crw->vw", rows, matrix)
                return matrix / classes if name == "latent" else matrix

        features, gates, rates = (values.astype(dtype) for values in inputs[:3])
        latents = dense("latent") @ features
        if inputs.scale is not None:
            gates = soft_bound(dense("hidden") @ gates + (dense("pattern") @ latents) * inputs.scale.astype(dtype))
        latents *= 1 + soft_bound(dense("modulation") @ gates)
        units = (dense("feature") @ latents) * soft_bound(dense("gate") @ gates)
        count = units.shape[-1]
        units = units.reshape(classes, -1, count) * rates.reshape(-1, count)[self.rate_of]
        acoustic, slow = (part.reshape(-1, count) for part in jnp.split(units, [matrices.acoustic.shape[-1]], axis=1))
        return dense("acoustic") @ acoustic, dense("slow") @ slow


class General(nn.Module):
    """Each channel is one unit and its copies under all symmetries: 8 in 2D."""

    latents: int = 16
    sound: int = 5
    pressure: int = 4
    diffusion: int = 5
    convection: int = 22
    time_degree: int = 0
    """That of the forcing, as a polynomial in time over a correction interval."""
    own_correction = "dgnn.correction.GeneralCorrection"
    edition = 1

    def wiring(self, element: Element) -> Wiring:
        return _wiring(element, self.latents, tuple(getattr(self, kind) for kind in KINDS))

    @nn.compact
    def __call__(self, element: Element, whitening: Matrix) -> Matrices:
        classes, matrices = 2**element.dim, {}
        for name, (rows, columns) in self.wiring(element).spaces.items():
            shape = (classes, len(rows.slots), len(columns.slots))
            start = nn.initializers.zeros if name in OUTPUT_GAINS else nn.initializers.normal(shape[-1] ** -0.5)
            matrix = self.param(name, start, shape, whitening.dtype) * self.wiring(element).masks.get(name, 1)
            matrix = matrix @ whitening if name == "latent" else matrix * (OUTPUT_GAINS.get(name, 1.0) / classes)
            matrices[name] = symmetrised(matrix, rows, columns)
        return Matrices(**matrices)


class GeneralV2(General):
    """The network of the second general models. Its gates have a hidden layer, which also reads the latents.

    Example:
        ```python
        correction = dgnn.correction.GeneralCorrection(dgnn.correction.GeneralV2(convection=24))
        ```
    """

    latents: int = 24
    sound: int = 10
    pressure: int = 3
    diffusion: int = 6
    convection: int = 32
    time_degree: int = 2
    hidden: int = 12
    edition = 2

    def wiring(self, element: Element) -> Wiring:
        return _wiring(element, self.latents, tuple(getattr(self, kind) for kind in KINDS), self.hidden)


_wiring = cache(Wiring)
