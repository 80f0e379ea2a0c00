"""What a trained correction is good for, and a corrected solver that holds its caller to that."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dgnn.correction import CorrectedSolver
from dgnn.correction.base import Memory, State
from dgnn.correction.guard import roughness
from dgnn.correction.nodes import cell_sizes, is_curved
from dgnn.learning.scope import Scope
from dgnn.mesh import Mesh
from dgnn.physics import Euler, Scalar
from dgnn.solver import Solver
from dgnn.support.errors import DgnnError, require

log = logging.getLogger(__name__)

Ranges = Mapping[str, Sequence[float]]
"""The least and the largest value that training saw of each quantity in `regime`."""
ROUGHNESS = "roughness"
"""Its range gives no warning. A guard fades by it."""
STEP_TOLERANCE = 1e-4
"""So that a step may be typed with a few digits."""
MARGINS = {"Mach number": (0.1, 0.1)}
"""The fractions by which a quantity may lie below and above its range with no warning. Others have 1%."""
MARGINS_ON_ANY_MESH = {"cell size": (0.4, 0.6), "Mach number": (0.3, 0.3), "sound speed": (0.05, 0.05)}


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


def shared_discretisation(solvers: Iterable[Solver]) -> dict[str, object]:
    """The `discretisation` of several solvers, with a list wherever they differ."""
    each = [discretisation(solver) for solver in solvers]
    seen = {key: list(dict.fromkeys(one[key] for one in each)) for key in each[0]}
    return {key: values if len(values) > 1 else values[0] for key, values in seen.items()}


def require_discretisation(solver: Solver, trained: Mapping[str, object], scope: Scope) -> None:
    """Refuses a `solver` whose `discretisation` is not the `trained` one, but for what `scope` leaves free."""
    ours = discretisation(solver)
    free = ["ends", "mesh"] * scope.takes_any_mesh + ["scheme.time"] * scope.takes_any_step + ["equation"] * scope.fades
    if scope.fades:
        require(
            isinstance(solver.equation, Euler) and f"{solver.mesh.dim}D" in str(trained["equation"]),
            f"The model is for a gas ({trained['equation']}), and this run has {ours['equation']}. "
            "Use equation=flow on a mesh of that dimension, or train a model for it.",
        )
    differences = []
    for key, value in ours.items():
        seen = trained[key]
        allowed = seen if isinstance(seen, list) else [seen]
        if key not in free and value not in allowed:
            differences.append(f"{key}={' or '.join(map(str, allowed))}, and this run has {key}={value}")
    require(
        not differences,
        f"The model was trained with {'; and with '.join(differences)}. Use its settings, or train a model for yours.",
    )


def require_trained(key: str, given: float, trained: float, hint: str = "") -> None:
    """Refuses an order or a step other than the model's, as in `require_trained("dt", 0.1, model.dt)`."""
    require(math.isclose(given, trained, rel_tol=STEP_TOLERANCE), _other_value(key, given, trained) + hint)


def _other_value(key: str, given: float, trained: float) -> str:
    return (
        f"The model is for {key}={trained:g}, and this run asks for {key}={given:g}. "
        f"Drop {key} for the model's, or train a model for it (see poly_order)."
    )


def require_step_within(key: str, given: float, longest: float) -> None:
    """Refuses a step above the `longest` that a model was trained at."""
    require(given <= longest * (1 + STEP_TOLERANCE), _too_long(key, given, longest))


def _too_long(key: str, given: float, longest: float) -> str:
    return (
        f"The model was trained at solver steps up to {key}={longest:g}, and this run asks for {key}={given:g}. "
        f"Drop {key} or lower it, or train a model for it."
    )


def ranges_of(states: Iterable[tuple[Solver, np.ndarray]]) -> dict[str, list[float]]:
    """The least and the largest roughness, and of each quantity of `regime`, over pairs of a solver and a state."""
    seen: dict[str, list[float]] = {}
    for solver, q in states:
        for name, values in (regime(solver, q) | {ROUGHNESS: [float(roughness(solver, np.asarray(q, float)))]}).items():
            seen.setdefault(name, []).extend(values)
    return {name: [min(values), max(values)] for name, values in seen.items()}


def _usual_cell_sizes(solver: Solver) -> list[float]:
    """The quartiles of the elements' sizes. Any new mesh has a few elements that are unlike all trained ones."""
    weights = solver.weights
    if _is_traced(weights) or not is_curved(solver):
        return cell_sizes(solver).tolist()
    volumes = np.asarray(weights).reshape(solver.mesh.size, -1).sum(axis=1)
    return np.quantile(volumes ** (1 / solver.mesh.dim), [0.25, 0.75]).tolist()


def outside_range(ranges: Ranges, solver: Solver, q: np.ndarray | None, any_mesh: bool = False) -> dict[str, str]:
    """A warning for each quantity of `regime(solver, q)` that lies outside its `ranges`.

    A model for `any_mesh` is meant to meet other elements and other flows, so it has wider margins.
    """
    if not ranges:
        return {}
    found = regime(solver, q) | ({"cell size": _usual_cell_sizes(solver)} if any_mesh else {})
    warnings = {}
    for name, values in found.items():
        low, high = ranges.get(name, (-np.inf, np.inf))
        below, above = (MARGINS_ON_ANY_MESH if any_mesh else MARGINS).get(name, (0.01, 0.01))
        if outside := [value for value in values if not low - below * abs(low) <= value <= high + above * abs(high)]:
            warnings[name] = (
                f"The {name}, {outside[0]:.4g}, is outside the model's trained range, {low:.4g} to {high:.4g}. "
                "Check its error first."
            )
    return warnings


@dataclass(frozen=True, kw_only=True)
class CheckedSolver(CorrectedSolver):
    """A corrected solver that refuses a step that it was not trained for, and warns once of values outside `ranges`.

    `model.corrected(solver)` makes one. Of the states, it judges the first that is not traced. A traced step has no
    value until the program runs, so a wrong one gets a warning then.
    """

    ranges: Ranges
    _done: set[str] = field(default_factory=set, repr=False, compare=False)

    __hash__ = object.__hash__  # `jax.jit` hashes a method's owner, and `ranges` is a dictionary

    def __post_init__(self) -> None:
        super().__post_init__()
        self._warn_outside_range(None)

    def _warn(self, warnings: Mapping[str, str]) -> None:
        for name in sorted(warnings.keys() - self._done):
            self._done.add(name)
            log.warning("%s", warnings[name])

    def _warn_outside_range(self, q: np.ndarray | None) -> None:
        self._warn(outside_range(self.ranges, self.solver, q, self._correction.takes_any_mesh))

    def _fault_of_step(self, dt: float) -> str | None:
        hold = self.correction.hold
        if self.fixed_step and not math.isclose(dt, hold * self.fixed_step, rel_tol=STEP_TOLERANCE):
            return _other_value("dt", dt, hold * self.fixed_step)
        if dt > hold * self.longest_step * (1 + STEP_TOLERANCE):
            spans = f" (A corrected solver's own step and advance take {hold} solver steps as one.)" * (hold > 1)
            return _too_long("dt", dt / hold, self.longest_step) + spans
        return None

    def _warn_of_step(self, dt: np.ndarray) -> None:
        if fault := self._fault_of_step(float(dt)):  # under `vmap`, both branches of a `cond` run
            self._warn({"dt": fault})

    def check_step(self, dt: Scalar) -> None:
        """Refuses a corrected step that the model was not trained for, or warns of it later if it is traced."""
        if not self.fixed_step and math.isinf(self.longest_step):
            return
        if _is_traced(dt):
            excess = dt / (self.correction.hold * (self.fixed_step or self.longest_step)) - 1
            warn = partial(jax.debug.callback, self._warn_of_step, jax.lax.stop_gradient(dt))
            jax.lax.cond((jnp.abs(excess) if self.fixed_step else excess) > STEP_TOLERANCE, warn, lambda: None)
        elif fault := self._fault_of_step(float(dt)):
            raise DgnnError(fault + " To land on a time with one short step, use check=False." * bool(self.fixed_step))

    def check_state(self, q: State) -> None:
        """Warns if `q` lies outside the trained ranges. Only the first state that has values is judged."""
        if "state" not in self._done and not _is_traced(q) and jnp.shape(q) == self.solver.shape:
            self._done.add("state")
            self._warn_outside_range(np.asarray(q))

    def _check(self, q: State, dt: Scalar) -> None:
        self.check_step(dt)
        self.check_state(q)

    def step(self, q: State, t: Scalar, dt: Scalar) -> State:
        self._check(q, dt)
        return super().step(q, t, dt)

    def step_with(self, q: State, memory: Memory, t: Scalar, dt: Scalar) -> tuple[State, Memory]:
        self._check(q, dt)
        return super().step_with(q, memory, t, dt)

    def advance(self, q: State, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar = 0) -> tuple[State, Scalar]:
        self._check(q, dt)
        return super().advance(q, t, dt, steps, first)

    def advance_with(
        self, q: State, carry: PyTree, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar = 0
    ) -> tuple[State, PyTree, Scalar]:
        self._check(q, dt)
        return super().advance_with(q, carry, t, dt, steps, first)
