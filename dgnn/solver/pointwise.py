"""The scheme's pointwise terms in reference coordinates, shared by the XLA sweeps and the native kernel.

`metric` is J grad(xi_a) as [a][dimension]. It is None on a box, where the operators carry the spacing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from dgnn.physics import Equation, Flux, Values
from dgnn.physics.equation import dot
from dgnn.support.errors import choose

Metric = Sequence[Values] | None


@dataclass(frozen=True)
class Scheme:
    """Lobatto nodes use the split form; Gauss nodes use the weak form, which has no volume flux."""

    nodes: str = "lobatto"
    volume_flux: str | Flux = "pirozzoli"
    surface_flux: str | Flux = "llf"


class Pointwise:
    def __init__(self, equation: Equation, scheme: Scheme) -> None:
        def resolve(key: str, flux: str | Flux, choices: dict[str, Flux]) -> Flux:
            return flux if callable(flux) else choose(f"scheme.{key}", flux, choices)

        self.equation = equation
        self._volume = resolve("volume_flux", scheme.volume_flux, equation.volume_fluxes())
        self._surface = resolve("surface_flux", scheme.surface_flux, equation.surface_fluxes())

    def unit_normal(self, axis: int) -> Values:
        return [int(axis == other) for other in range(self.equation.dim)]

    def volume(self, axis: int, left: Any, right: Any, left_metric: Metric, right_metric: Metric) -> Values:
        if left_metric is None or right_metric is None:
            return self._volume(self.equation, left, right, self.unit_normal(axis))
        normal = [0.5 * (a + b) for a, b in zip(left_metric[axis], right_metric[axis])]
        return self._volume(self.equation, left, right, normal)

    def surface(self, axis: int, left: Any, right: Any, metric: Metric) -> Values:
        if metric is None:
            return self._surface(self.equation, left, right, self.unit_normal(axis))
        area = jnp.sqrt(dot(metric[axis], metric[axis]))
        return [area * f for f in self._surface(self.equation, left, right, [n / area for n in metric[axis]])]

    def viscous(self, point: Any, slopes: Sequence[Values], metric: Metric, inverse_jacobian: Any) -> Any:
        """Contravariant flux[axis][variable] from slopes[axis][variable] along the reference axes."""
        if metric is None:
            return self.equation.viscous_flux(point, slopes)
        gradient = [[inverse_jacobian * dot(column, w) for w in zip(*slopes)] for column in zip(*metric)]
        flux = self.equation.viscous_flux(point, gradient)
        return [[dot(normal, f) for f in zip(*flux)] for normal in metric]
