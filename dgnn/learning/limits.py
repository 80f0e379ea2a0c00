"""What a trained correction is good for, and a corrected solver that holds its caller to that."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.correction import CorrectedSolver
from dgnn.correction.nodes import cell_sizes, is_curved
from dgnn.mesh import Mesh
from dgnn.physics import Euler, Scalar
from dgnn.solver import Solver
from dgnn.support.errors import require

log = logging.getLogger(__name__)

Ranges = Mapping[str, Sequence[float]]
"""The least and the largest value that training saw of each quantity in `regime`."""
STEP_TOLERANCE = 1e-4
"""So that a step may be typed with a few digits."""


def _is_traced(*values: object) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def regime(solver: Solver, q: np.ndarray | None) -> dict[str, list[float]]:
    """The quantities that a model is only good for near its training values. Traced ones are left out."""
    equation = solver.equation
    values = {"cell size": cell_sizes(solver).tolist()}
    values |= {name: [float(value)] for name, value in equation.parameters.items() if not _is_traced(value)}
    if isinstance(equation, Euler) and q is not None and not _is_traced(q, equation.gamma):
        with jax.ensure_compile_time_eval():
            gas = equation.primitives(tuple(np.asarray(q, float)))
            sound = np.sqrt(equation.gamma * gas.temperature.mean())
        values["sound speed"] = [float(sound)]
        values["Mach number"] = [float(np.sqrt(np.square(gas.velocity).sum(axis=0).mean()) / sound)]
    return values


def discretisation(solver: Solver) -> dict[str, str | float]:
    """What a model cannot be moved away from."""

    def name(flux: object) -> str:
        return flux if isinstance(flux, str) else getattr(getattr(flux, "func", flux), "__name__", type(flux).__name__)

    return {
        "equation": f"{type(solver.equation).__name__} in {solver.mesh.dim}D",
        "ends": "Dirichlet" if solver.problem.boundary else "open" if solver.boundaries.keys else "periodic",
        "mesh": "unstructured" if not isinstance(solver.mesh, Mesh) else "curved" if is_curved(solver) else "box",
        "order": solver.basis.degree,
        "scheme.nodes": solver.scheme.nodes,
        "scheme.volume_flux": name(solver.scheme.volume_flux),
        "scheme.surface_flux": name(solver.scheme.surface_flux),
        "scheme.time": solver.scheme.time,
        "scheme.acoustic_dissipation": solver.scheme.sound_damping,
    }


def require_discretisation(solver: Solver, trained: Mapping[str, object], is_general: bool) -> None:
    """Refuses a `solver` whose `discretisation` is not the `trained` one. A general model takes any gas and mesh."""
    ours = discretisation(solver)
    if is_general:
        require(
            isinstance(solver.equation, Euler) and str(trained["equation"]).endswith(f"{solver.mesh.dim}D"),
            f"The model is for a gas ({trained['equation']}), and this run has {ours['equation']}. "
            "Use equation=flow on a mesh of that dimension, or train a model for it.",
        )
        ours = {key: value for key, value in ours.items() if key not in ("equation", "ends", "mesh", "scheme.time")}
    for key, value in ours.items():
        require(
            value == trained[key],
            f"The model was trained with {key}={trained[key]}, and this run has {key}={value}. "
            "Drop that setting, or train a model for it.",
        )


def require_trained(key: str, given: float, trained: float, hint: str = "") -> None:
    """Refuses an order or a step other than the model's, as in `require_trained("dt", 0.1, model.dt)`."""
    require(math.isclose(given, trained, rel_tol=STEP_TOLERANCE), _other_value(key, given, trained) + hint)


def _other_value(key: str, given: float, trained: float) -> str:
    return (
        f"The model is for {key}={trained:g}, and this run asks for {key}={given:g}. "
        f"Drop {key} for the model's, or train a model for it (see poly_order)."
    )


def outside_range(ranges: Ranges, solver: Solver, q: np.ndarray | None) -> dict[str, str]:
    """A warning for each quantity of `regime(solver, q)` that lies outside its `ranges`."""
    warnings = {}
    for name, values in regime(solver, q).items() if ranges else ():
        low, high = ranges.get(name, (-np.inf, np.inf))
        slack = 0.1 if name == "Mach number" else 0.01
        if outside := [value for value in values if not low - slack * abs(low) <= value <= high + slack * abs(high)]:
            warnings[name] = (
                f"The {name}, {outside[0]:.4g}, is outside the model's trained range, {low:.4g} to {high:.4g}. "
                "Check its error first."
            )
    return warnings


@dataclass(frozen=True, kw_only=True)
class CheckedSolver(CorrectedSolver):
    """A corrected solver that refuses a step other than `trained_step`, and warns once of each value outside `ranges`.

    `model.corrected(solver)` makes one. Of the states, it judges the first that is not traced. A traced step has no
    value until the program runs, so a wrong one gets a warning then.
    """

    trained_step: float | None
    ranges: Ranges
    _done: set[str] = field(default_factory=set, repr=False, compare=False)

    __hash__ = object.__hash__  # `jax.jit` hashes a method's owner, and `ranges` is a dictionary

    def __post_init__(self) -> None:
        super().__post_init__()
        self._warn(outside_range(self.ranges, self.solver, None))

    def _warn(self, warnings: Mapping[str, str]) -> None:
        for name in sorted(warnings.keys() - self._done):
            self._done.add(name)
            log.warning("%s", warnings[name])

    def _warn_of_step(self, trained: float, dt: np.ndarray) -> None:
        if not math.isclose(dt, trained, rel_tol=STEP_TOLERANCE):  # under `vmap`, both branches of a `cond` run
            self._warn({"dt": _other_value("dt", float(dt), trained)})

    def _check(self, q: jax.Array, dt: Scalar) -> None:
        trained = self.trained_step
        if trained and _is_traced(dt):
            warn = partial(jax.debug.callback, partial(self._warn_of_step, trained), jax.lax.stop_gradient(dt))
            jax.lax.cond(jnp.abs(dt - trained) > STEP_TOLERANCE * trained, warn, lambda: None)
        elif trained:
            require_trained("dt", float(dt), trained, " To land on a time with one short step, use check=False.")
        if "state" not in self._done and not _is_traced(q) and jnp.shape(q) == self.solver.shape:
            self._done.add("state")
            self._warn(outside_range(self.ranges, self.solver, np.asarray(q)))

    def step(self, q: jax.Array, t: Scalar, dt: Scalar) -> jax.Array:
        self._check(q, dt)
        return super().step(q, t, dt)

    def advance(
        self, q: jax.Array, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar = 0
    ) -> tuple[jax.Array, Scalar]:
        self._check(q, dt)
        return super().advance(q, t, dt, steps, first)
