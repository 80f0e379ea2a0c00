"""The Runge-Kutta schemes, and how a run is cut into steps and snapshots."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

Tableau = tuple[tuple[float, float, float], ...]
"""(A, B, C) per stage of a low-storage scheme: k = A k + f(q, t + C dt), and then q += B dt k."""

RK3: Tableau = ((0.0, 1 / 3, 0.0), (-5 / 9, 15 / 16, 1 / 3), (-153 / 128, 8 / 15, 3 / 4))
"""Williamson (1980): three stages, third order."""

CK45: Tableau = (
    (0.0, 1432997174477 / 9575080441755, 0.0),
    (-567301805773 / 1357537059087, 5161836677717 / 13612068292357, 1432997174477 / 9575080441755),
    (-2404267990393 / 2016746695238, 1720146321549 / 2090206949498, 2526269341429 / 6820363962896),
    (-3550918686646 / 2091501179385, 3134564353537 / 4481467310338, 2006345519317 / 3224310063776),
    (-1275806237668 / 842570457699, 2277821191437 / 14882151754819, 2802321613138 / 2924317926251),
)
"""Carpenter and Kennedy (1994): five stages, fourth order."""

FITTED: Tableau = (
    (0.0, 0.2429097447601171, 0.0),
    (-0.7196042701574358, 0.3129050547453561, 0.2429097447601171),
    (-0.48616878207480324, 0.1764781702430764, 0.3306469859568687),
    (-0.16628865956106284, 0.061245736004831935, 0.4830677137156705),
    (-1.0430587149884185, 0.4211863592405238, 0.5355173219503407),
    (-0.11670762057123024, 0.0619611782056217, 0.5804771277131595),
    (-0.7318188760560783, 0.247191626051397, 0.6416663917529204),
    (-0.08030925885241672, 0.14334947420831737, 0.71021217108025),
    (-0.4123020984308463, 0.13577237539652628, 0.8503693086200815),
    (-0.2173438236111485, 0.07881550240703417, 0.9314090843852862),
)
"""Ten stages and third order, fitted to this operator's spectrum by scripts/fit_time_scheme.py."""

TABLEAUX = {"rk3": RK3, "ck45": CK45, "fitted": FITTED, "paired": FITTED, "paired10": FITTED}
MOST_PAIRED_STAGES = {"paired": 16, "paired10": 10}
"""These take local steps on a graded mesh (see paired.py), and are `fitted` on any other."""


Forced = Callable[[jax.Array, jax.Array], jax.Array]
"""forced(slope, c) adds any forcing to the slope of a stage that lies the fraction c into its step."""


def unforced(slope: jax.Array, fraction: jax.Array) -> jax.Array:
    return slope


def rk_step(
    rhs: Callable[[jax.Array, Any], jax.Array],
    q: jax.Array,
    t: Any,
    dt: Any,
    tableau: Tableau = RK3,
    limit: Callable[[jax.Array], jax.Array] = lambda q: q,
    forced: Forced = unforced,
) -> jax.Array:
    """A loop over the stages compiles in a third of the time of three copies. Each ends with `limit`."""

    def stage(carry: tuple[jax.Array, jax.Array], row: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        (state, slope), (a, b, c) = carry, row
        slope = a.astype(q.dtype) * slope + forced(rhs(state, t + c * dt), c)
        return (limit(state + (b * dt).astype(q.dtype) * slope), slope), None

    return jax.lax.scan(stage, (q, jnp.zeros_like(q)), jnp.array(tableau))[0][0]


def whole_steps(duration: float, dt: float) -> int | None:
    """duration / dt where that is a whole number but for rounding noise."""
    count = round(duration / dt)
    return count if abs(duration / dt - count) <= 1e-6 + 1e-12 * count else None


@dataclass(frozen=True)
class Schedule:
    """Snapshots at `start`, every `save_every` after it, and `end`. A short step lands on each if need be."""

    start: float
    end: float
    dt: float
    save_every: float | None = None

    @property
    def snapshots(self) -> int:
        if whole_steps(self.end - self.start, self.dt) == 0:
            return 1
        if self.save_every is None:
            return 2
        whole = whole_steps(self.end - self.start, self.save_every)
        return 1 + (whole or math.ceil((self.end - self.start) / self.save_every))

    def time(self, snapshot: int) -> float:
        if snapshot and snapshot == self.snapshots - 1:
            return self.end
        return self.start + snapshot * (self.save_every or 0.0)

    def steps(self, snapshot: int) -> tuple[int, float]:
        """The full steps from the snapshot before to this one, and the length of the short one, or 0."""
        duration = self.time(snapshot) - self.time(snapshot - 1)
        count = whole_steps(duration, self.dt)
        if count is not None:
            return count, 0.0
        return int(duration / self.dt), duration - int(duration / self.dt) * self.dt
