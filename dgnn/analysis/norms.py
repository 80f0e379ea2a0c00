"""Error norms against a reference, by the reference's own quadrature."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from dgnn.mesh import Geometry
from dgnn.storage import Store
from dgnn.support.arrays import namespace

NORMS = ("l1", "l2", "linf")
AnyArray = np.ndarray | jax.Array


def safe_root(square: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """The square root, with a zero gradient at zero, where the true one is infinite."""
    zero = square == 0
    xp = namespace(square, zero)
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, square)))


def weighted_norms(
    error: Float[np.ndarray, "variable element *node"], weights: Float[AnyArray, " element *node"]
) -> Float[np.ndarray, "norm variable"]:
    """The `NORMS` by a quadrature's `weights`. Both arrays may be traced."""
    xp = namespace(error, weights)
    size, flat = xp.abs(error).reshape(len(error), -1), xp.asarray(weights).ravel()
    with np.errstate(over="ignore"):
        return xp.stack([size @ flat, safe_root(size**2 @ flat), size.max(axis=1)])


def norms(error: np.ndarray, geometry: Geometry) -> np.ndarray:
    """(norm, variable): integrals over the domain, not means, as in the paper."""
    return weighted_norms(error, geometry.weights)


def headline(l2: np.ndarray, variables: tuple[str, ...]) -> np.ndarray:
    """One error from l2[..., variable]: the momentum's where there is one, else that of all variables."""
    momentum = [index for index, name in enumerate(variables) if name.startswith("rho_")]
    return np.hypot.reduce(l2[..., momentum] if momentum else l2, axis=-1)


@dataclass(frozen=True)
class ErrorHistory:
    times: np.ndarray
    values: np.ndarray
    """(snapshot, norm, variable)"""
    variables: tuple[str, ...]
    diverged_at: float | None

    @classmethod
    def between(cls, run: Store, reference: Store, geometry: Geometry) -> "ErrorHistory":
        """Both are filtered to the geometry's order first. They must share their snapshot times."""
        count = min(len(run), len(reference))
        values = [norms(run.filtered(i, geometry) - reference.filtered(i, geometry), geometry) for i in range(count)]
        return cls(run.times[:count], np.array(values), tuple(run.attributes["variables"]), run.diverged_at)

    @property
    def headline(self) -> np.ndarray:
        return headline(self.values[:, 1], self.variables)

    @property
    def headline_name(self) -> str:
        return "momentum" if "rho_u" in self.variables else ", ".join(self.variables)

    def at(self, time: float) -> float:
        """The headline error of the snapshot nearest `time`; infinite after a divergence."""
        if self.diverged_at is not None and time > self.times[-1] + 1e-9:
            return np.inf
        return float(self.headline[np.abs(self.times - time).argmin()])


def fit_growth(times: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """epsilon and C of the paper's law e = epsilon (exp(C t) - 1) / C, fitted to log e."""
    from scipy.optimize import minimize_scalar
    from scipy.special import exprel

    usable = (errors > 0) & np.isfinite(errors) & (times > times[0])
    t, logs = times[usable] - times[0], np.log(errors[usable])
    if len(t) < 3:
        return np.nan, np.nan

    def residual(rate: float) -> np.ndarray:
        return logs - np.log(t * exprel(rate * t))

    rate = minimize_scalar(lambda rate: residual(rate).var(), bounds=(-500 / t[-1], 500 / t[-1]), method="bounded").x
    return float(np.exp(residual(rate).mean())), float(rate)
