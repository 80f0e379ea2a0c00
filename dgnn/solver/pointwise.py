"""The scheme's pointwise terms in reference coordinates, shared by the XLA sweeps and the native kernel.

`metric` is J grad(xi_a) as [a][dimension]. It is None on a box, where the operators carry the spacing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from dgnn.basis import Basis
from dgnn.physics import Equation, Flux, NavierStokes, Scalar, Values
from dgnn.physics.closures import CLOSURES, with_eddy_viscosity
from dgnn.physics.condition import Condition, Face, Point
from dgnn.physics.equation import add_along, dot
from dgnn.solver.blending import Indicator, ModalIndicator, Shells, rounded, shells_of
from dgnn.solver.positivity import positive_names
from dgnn.solver.precision import full_precision
from dgnn.solver.time import TABLEAUX, Tableau
from dgnn.support.errors import choose, require, require_above

Metric = Sequence[Values] | None
Vector = Values | jax.Array


def _split(normal: Values) -> tuple[Scalar, Values]:
    """Its length, and its direction."""
    length = jnp.sqrt(dot(normal, normal))
    return length, [n * (1 / length) for n in normal]


@dataclass(frozen=True)
class Scheme:
    """The numerical method: its nodes, its fluxes, its time scheme, and what it does at shocks.

    Args:
        nodes: "lobatto" for the split form, or "gauss" for the weak form, which has no volume flux.
        volume_flux: a name from `equation.volume_fluxes()`, or a function flux(equation, left, right, normal).
        surface_flux: a name from `equation.surface_fluxes()`, or such a function.
        time: "rk3", "ck45", "fitted", or for local steps on a graded mesh "paired" or "paired10".
        acoustic_dissipation: a factor on the damping of sound in Roe's flux.
        shock_capturing: whether rough elements are blended with finite volumes.
        alpha_max: the largest fraction of finite volumes in that blend.
        positivity: a floor for the density and the pressure, which a limiter then keeps.
        indicator: finds each element's blend.
        subcell_flux: the flux of the finite volumes.
        closure: an eddy viscosity, "smagorinsky" or "vreman".
        closure_constant: Smagorinsky's constant, for either closure.

    Example:
        ```python
        scheme = dgnn.Scheme(surface_flux="roe", time="fitted", shock_capturing=True)
        solver = dgnn.Solver(problem, mesh, order=3, scheme=scheme)
        ```
    """

    nodes: str = "lobatto"
    volume_flux: str | Flux = "pirozzoli"
    surface_flux: str | Flux = "llf"
    time: str = "rk3"
    acoustic_dissipation: float = 1.0
    shock_capturing: bool = False
    alpha_max: float = 0.5
    positivity: float | None = None
    indicator: Indicator = ModalIndicator()
    subcell_flux: str | Flux = "llf"
    closure: str | None = None
    closure_constant: float = 0.1

    @property
    def handles_shocks(self) -> bool:
        return self.shock_capturing or self.positivity is not None

    def check(self, equation: Equation) -> None:
        self.tableau  # noqa: B018 (checks its name)
        if self.closure is not None:
            choose("scheme.closure", self.closure, CLOSURES)
            require_above("scheme.closure_constant", self.closure_constant)
            require(
                isinstance(equation, NavierStokes) and equation.dim > 1,
                "scheme.closure is for a viscous gas in 2D or 3D. Give equation.viscosity, or set scheme.closure=null.",
            )
        require(0 <= self.alpha_max <= 1, f"scheme.alpha_max={self.alpha_max} is out of range. Give 0 to 1.")
        require(
            self.nodes == "lobatto" or not self.handles_shocks,
            "scheme.shock_capturing and scheme.positivity need nodes on the faces. Set scheme.nodes=lobatto.",
        )
        if self.positivity is not None:
            require_above("scheme.positivity", self.positivity)
            require(
                positive_names(equation),
                "This equation has nothing that must stay positive. Set scheme.positivity=null.",
            )

    @property
    def sound_damping(self) -> float:
        """`acoustic_dissipation` where it acts, which is in Roe's flux."""
        return self.acoustic_dissipation if self.surface_flux in ("roe", "damped_roe") else 1.0

    @property
    def tableau(self) -> Tableau:
        return choose("scheme.time", self.time, TABLEAUX)


class Pointwise:
    def __init__(self, equation: Equation, scheme: Scheme) -> None:
        def resolve(key: str, flux: str | Flux, choices: dict[str, Flux]) -> Flux:
            return flux if callable(flux) else choose(f"scheme.{key}", flux, choices)

        self.equation, self.scheme = equation, scheme
        self._volume = resolve("volume_flux", scheme.volume_flux, equation.volume_fluxes())
        self._surface = resolve("surface_flux", scheme.surface_flux, equation.surface_fluxes())
        self._subcell = resolve("subcell_flux", scheme.subcell_flux, equation.surface_fluxes())
        # A far field keeps the whole dissipation, with which no wave is reflected.
        self._at_boundaries, upwind = self._surface, equation.upwind_fluxes()
        self._upwind = self._surface if self._surface in upwind or not upwind else upwind[0]
        require_above("scheme.acoustic_dissipation", scheme.acoustic_dissipation, or_equal=True)
        if scheme.sound_damping != 1:
            self._surface = partial(self._surface, acoustic=scheme.acoustic_dissipation)  # type: ignore[call-arg]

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
        return self.across(left, right, metric[axis])

    def across(self, left: Point, right: Point, normal: Values) -> Values:
        """The face flux along a normal whose length is the face's area."""
        return self._through(self._surface, left, right, normal)

    def _through(self, flux: Flux, left: Point, right: Point, normal: Values) -> Values:
        area, unit = _split(normal)
        return [area * f for f in flux(self.equation, left, right, unit)]

    def subcell(self, axis: int, left: Point, right: Point, normal: Values | None) -> Values:
        """The flux between two neighbouring nodes. `normal` is None on a box."""
        if normal is None:
            return self._subcell(self.equation, left, right, self.unit_normal(axis))
        return self._through(self._subcell, left, right, normal)

    def blend(self, shells: Sequence[Shells], degree: int) -> Scalar:
        return rounded(self.scheme.indicator(shells, degree), self.scheme.alpha_max)

    @full_precision
    def own_blend(self, point: Point, basis: Basis) -> jax.Array:
        """Of each element, before its neighbours are heard. The fields are (node_x, ..., element)."""
        sensors = self.scheme.indicator.sensors(self.equation, point)
        return self.blend([shells_of(field, basis) for field in sensors], basis.degree)

    def boundary_values(self, condition: Condition, inner: Point, normal: Vector, x: Vector, t: Scalar) -> Values:
        """The gradient variables on a boundary. Here and below, `normal` points out, and its length is the area."""
        return condition.face_values(self.equation, inner, Face(_split(list(normal))[1], list(x), t))

    def boundary_flux(
        self, condition: Condition, inner: Point, normal: Vector, x: Vector, t: Scalar, viscous: Vector | None
    ) -> Values:
        """The inviscid less the viscous flux, given the inner side's `viscous` flux along `normal`."""
        area, unit = _split(list(normal))
        face = Face(unit, list(x), t)
        riemann = self._upwind if condition.needs_upwinding else self._at_boundaries
        flux = condition.flux(self.equation, inner, face, lambda a, b: riemann(self.equation, a, b, unit))
        if viscous is not None:
            given = condition.viscous_flux(self.equation, inner, face, [f * (1 / area) for f in viscous])
            flux = [f - g for f, g in zip(flux, given, strict=True)]
        return [area * f for f in flux]

    def viscous(
        self,
        point: Any,
        slopes: Sequence[Values],
        metric: Metric,
        inverse_jacobian: Any,
        gaps: Sequence[float] = (),
        viscosity: Scalar | None = None,
    ) -> Any:
        """Contravariant flux[axis][variable] from slopes[axis][variable] along the reference axes.

        A closure needs `gaps`, the mean distances between nodes, in the lengths by which the slopes are taken.
        `viscosity` is added to the equation's.
        """
        equation, gradient = self._diffusing(point, slopes, metric, inverse_jacobian, gaps, viscosity)
        flux = equation.viscous_flux(point, gradient)
        return flux if metric is None else [[dot(normal, f) for f in zip(*flux)] for normal in metric]

    def zero_gradient_flux(
        self,
        point: Point,
        slopes: Sequence[Values],
        metric: Metric,
        inverse_jacobian: Scalar,
        gaps: Sequence[float],
        normal: Vector,
        viscosity: Scalar | None = None,
    ) -> Values:
        """The viscous flux along a boundary's `normal`, from the derivatives along the boundary alone."""
        equation, gradient = self._diffusing(point, slopes, metric, inverse_jacobian, gaps, viscosity)
        unit = _split(list(normal))[1]
        tangential = [add_along(own, -dot(unit, own), unit) for own in zip(*gradient)]
        return [dot(list(normal), f) for f in zip(*equation.viscous_flux(point, list(zip(*tangential))))]

    def _diffusing(
        self,
        point: Point,
        slopes: Sequence[Values],
        metric: Metric,
        inverse_jacobian: Scalar,
        gaps: Sequence[float],
        viscosity: Scalar | None,
    ) -> tuple[Equation, Sequence[Values]]:
        """The equation with any added viscosity and any closure's, and gradient[dimension][variable]."""
        gradient = slopes
        if metric is not None:
            gradient = [[inverse_jacobian * dot(column, w) for w in zip(*slopes)] for column in zip(*metric)]
        equation = self.equation if viscosity is None else self.equation.with_added_viscosity(viscosity)
        if self.scheme.closure is not None:
            assert isinstance(equation, NavierStokes)
            dim, width = equation.dim, math.prod(gaps) ** (1 / equation.dim)
            if metric is not None:
                width = width * jnp.exp(jnp.log(inverse_jacobian) * (-1 / dim))
            differences = [[gap * slope for slope in row[:dim]] for gap, row in zip(gaps, slopes, strict=True)]
            eddy = CLOSURES[self.scheme.closure]([row[:dim] for row in gradient], differences, width)
            equation = with_eddy_viscosity(equation.at(point), self.scheme.closure_constant**2 * point.density * eddy)
        return equation, gradient
