"""One line on a case as dgnn understood it, and warnings where its numbers look like a slip of units."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgnn.config.boundary_checks import fastest_moment, given_values
from dgnn.config.case import Case
from dgnn.physics import Euler
from dgnn.physics.condition import Condition
from dgnn.physics.gas_conditions import FarField, Inflow, Jet, Outflow, Slip, TotalInflow, Wall
from dgnn.solver import Solver
from dgnn.solver.walls import wall_names
from dgnn.support import console

log = logging.getLogger(__name__)
SAMPLED_ELEMENTS = 512
MOST_BOUNDARIES = 8
TYPES = {Wall: "wall", Slip: "slip", Jet: "jet", FarField: "farfield", Inflow: "inflow", Outflow: "outflow"}
TYPES |= {TotalInflow: "total_inflow"}

HIGHEST_MACH, LOWEST_MACH = 25.0, 1e-3
"""That of a re-entry; and one at which a flow needs a million steps to cross a fine mesh."""
HIGHEST_KNUDSEN = 0.2
"""Mach over Reynolds, on the whole domain's length. Beyond it a gas is no continuum."""
LOWEST_KELVIN = 45.0
"""A hypersonic tunnel's air is about as cold. Below it lie the temperatures of a room in Celsius."""
SMOOTH_RATIO, SHOCKED_RATIO = 3.0, 100.0
"""How far a boundary's value may lie from the gas's, without shock capturing and with it."""

ADVICE = {
    "temperature": "A temperature is p / rho, and is in kelvin only with equation.gas_constant.",
    "pressure": "A pressure here is absolute, and in the case's own units.",
    "density": "Check its units.",
}

Fields = dict[str, Float[np.ndarray, "*point"]]
"""Any of the density, the pressure, the temperature, the speed and the Mach number."""


def _completed(gas: Euler, given: Fields, ambient: float = 0.0) -> Fields:
    """With the temperature and the Mach number. A wall's speed is set against the gas's `ambient` temperature."""
    fields = dict(given)
    if is_whole := "density" in fields and "pressure" in fields:
        fields["temperature"] = fields["pressure"] / fields["density"] / gas.thermal(1.0)
    if "speed" in fields:
        fields["Mach"] = fields["speed"] / np.sqrt(
            gas.gamma * gas.thermal(fields["temperature"] if is_whole else ambient)
        )
    return fields


def _span(values: Float[np.ndarray, " point"]) -> str:
    low, high = f"{np.min(values):.4g}", f"{np.max(values):.4g}"
    return low if low == high else f"{low} to {high}"


def _is_typical(fields: Fields, values: dict[str, float]) -> bool:
    """Whether each of the `values` is typical of its field: within a fifth of its median, or its largest."""
    return all(
        name in fields
        and (abs(np.median(fields[name]) / value - 1) < 0.2 or abs(fields[name].max() / value - 1) < 0.01)
        for name, value in values.items()
    )


def _listed(fields: Fields, names: tuple[str, ...]) -> str:
    return ", ".join(f"{name} {_span(fields[name])}" for name in names if name in fields)


def _condition_text(condition: Condition, given: Fields, viscous: bool) -> str:
    kind = TYPES.get(type(condition), "given")
    if kind == "wall" and not viscous:
        return "wall (inviscid, so it slips)"
    if kind == "wall":
        parts = [_listed(given, ("temperature",)) or "adiabatic", _listed(given, ("speed",))]
        return f"wall ({', '.join(filter(None, parts))})"
    if kind == "total_inflow":
        return f"reservoir ({_listed(given, ('pressure', 'temperature'))})"
    values = _listed(given, ("density", "speed") if kind == "inflow" else ("density", "speed", "pressure"))
    return f"{kind} ({values})" if values else kind


def _grouped(texts: dict[str, str]) -> dict[str, str]:
    """Each text, with the boundaries that have it."""
    names: dict[str, list[str]] = {}
    for name, text in texts.items():
        names.setdefault(text, []).append(name)
    return {
        text: ", ".join(own) if len(own) <= MOST_BOUNDARIES else f"{len(own)} boundaries" for text, own in names.items()
    }


def _boundaries_text(texts: dict[str, str]) -> str:
    parts = [f"{names}: {text}" for text, names in _grouped(texts).items()]
    more = [f"and {len(parts) - MOST_BOUNDARIES} more"] * (len(parts) > MOST_BOUNDARIES)
    return "; ".join([*parts[:MOST_BOUNDARIES], *more]) or "all sides periodic"


class Conditions(NamedTuple):
    """A gas at its start, and what each boundary imposes on it when that is fastest."""

    solver: Solver
    gas: Euler
    start: Fields
    boundaries: dict[str, Fields]
    length: float

    @property
    def viscosity(self) -> float:
        return float(getattr(self.gas, "viscosity", 0.0))

    @property
    def scale(self) -> tuple[str, float, float, float]:
        """What measures the flow, with its density, speed and Mach number: the free stream, or its fastest part."""
        stream, (name, fields) = self.solver.problem.free_stream, self.fastest
        if stream and any(stream.velocity):
            speed = float(np.linalg.norm(stream.velocity))
            own = {"density": stream.density, "pressure": stream.pressure, "speed": speed}
            # Other keys may have replaced the free stream everywhere.
            if any(_is_typical(each, own) for each in (self.start, *self.boundaries.values())):
                sound = np.sqrt(self.gas.gamma * stream.pressure / stream.density)
                return "the free stream's speed", stream.density, speed, speed / sound
        density = float(fields.get("density", self.start["density"]).mean())
        return f"the top speed of {name}", density, float(fields["speed"].max()), float(fields["Mach"].max())

    @property
    def fastest(self) -> tuple[str, Fields]:
        moving = [(f"the boundary {name}", fields) for name, fields in self.boundaries.items() if "Mach" in fields]
        return max([("the initial state", self.start), *moving], key=lambda item: item[1]["Mach"].max().round(6))

    def line(self) -> str:
        name, density, speed, mach = self.scale
        viscous = self.viscosity > 0 or self.solver.scheme.closure is not None
        reynolds = "inviscid"
        if self.viscosity:
            reynolds = f"Re {density * speed * self.length / self.viscosity:.5g} on a length of {self.length:g}"
        closure = f", with the {self.solver.scheme.closure} closure" * bool(self.solver.scheme.closure)
        problem, keys = self.solver.problem, self.solver.boundaries.keys
        texts = {
            boundary: _condition_text(problem.conditions[keys[boundary]], given, viscous)
            for boundary, given in self.boundaries.items()
        }
        return (
            f"Mach {mach:.3g}, {reynolds}{closure}, at {name}, {speed:.4g}. "
            f"Start: {_listed(self.start, ('density', 'pressure', 'temperature'))}. "
            f"Boundaries: {_boundaries_text(texts)}."
        )

    def _doubts_on_speed(self) -> Iterator[str]:
        name, fields = self.fastest
        mach, solver = float(fields["Mach"].max()), self.solver
        finding = f"In {name}, the speed {fields['speed'].max():.4g} is Mach {mach:.3g}."
        units = "Check the units: the sound speed is sqrt(gamma p / rho), and equation.mach is that of unit speed."
        # A supersonic stream can stay smooth, but not past a wall.
        meets_walls = any(solver.problem.conditions[key].is_wall for key in solver.boundaries.keys.values())
        if mach > HIGHEST_MACH:
            yield f"{finding} {units}"
        elif mach > (1 if meets_walls else 5) and not solver.scheme.shock_capturing:
            yield f"{finding} {units} If it is meant, set scheme.shock_capturing=true."
        elif name != "the initial state" and 0 < mach < LOWEST_MACH:
            yield f"{finding} Steps follow the sound speed, so this run will need very many. {units}"
        sound = np.sqrt(self.gas.gamma * self.gas.thermal(self.start["temperature"].max()))
        knudsen = self.viscosity / (self.start["density"].max() * sound * np.ptp(solver.mesh.bounds, axis=1).max())
        if knudsen > HIGHEST_KNUDSEN:
            yield (
                f"With the viscosity {self.viscosity:g}, Mach over Reynolds is {knudsen:.3g} on the whole domain, "
                "which is a rarefied gas. The viscosity is rho U L / Re. Check it, and the mesh's units."
            )

    def _doubt_on_boundary(self, boundary: str) -> str | None:
        """Of the first of its values that lies far from the gas's."""
        given = self.boundaries[boundary]
        is_wall = self.solver.problem.conditions[self.solver.boundaries.keys[boundary]].is_wall
        allowed = SHOCKED_RATIO if self.solver.scheme.shock_capturing and not is_wall else SMOOTH_RATIO
        # A wall may be as hot as the gas is when it is brought to rest.
        mach = min(self.start["Mach"].max(), HIGHEST_MACH) if is_wall else 0.0
        highest = allowed * (1 + (self.gas.gamma - 1) / 2 * mach**2)
        for name in (name for name in ADVICE if name in given):
            above, below = given[name].max() / self.start[name].max(), given[name].min() / self.start[name].min()
            if above > highest or below < 1 / allowed:
                return (
                    f"the {name} is {_span(given[name])}, and the gas starts with {_span(self.start[name])}: "
                    f"a ratio of {above if above > highest else below:.3g}. {ADVICE[name]}"
                )
        return None

    def _doubts_on_values(self) -> Iterator[str]:
        doubts = {boundary: doubt for boundary in self.boundaries if (doubt := self._doubt_on_boundary(boundary))}
        yield from (f"On {names}, {doubt}" for doubt, names in _grouped(doubts).items())
        temperature = float(np.median(self.start["temperature"]))
        if self.gas.gas_constant is None and getattr(self.gas, "sutherland", 0.0) > 5 * temperature:
            yield f"equation.sutherland is many times the gas's temperature, {temperature:.4g}. {ADVICE['temperature']}"
        if self.gas.gas_constant is not None and temperature < LOWEST_KELVIN:
            yield f"The gas is at {temperature:.4g} K. With equation.gas_constant, temperatures are not in Celsius."
        ratio = self.start["pressure"].max() / self.start["pressure"].min()
        if ratio > 3 * SMOOTH_RATIO and not self.solver.scheme.shock_capturing:
            yield (
                f"The initial pressure spans a ratio of {ratio:.3g}, which makes shocks. Check its units. "
                "If it is meant, set scheme.shock_capturing=true."
            )

    def _doubts_on_forces(self) -> Iterator[str]:
        problem, pressure = self.solver.problem, float(np.median(self.start["pressure"]))
        if problem.free_stream is None or self.solver.scheme.shock_capturing:
            return
        ambient = problem.free_stream.pressure
        if wall_names(problem, self.solver.boundaries) and not 0.8 < pressure / ambient < 1.25:
            yield (
                f"The gas starts at a pressure of {pressure:.4g}, and forces on walls are measured against the free "
                f"stream's, {ambient:.4g}. equation.mach and equation.pressure set only the latter here."
            )

    def doubts(self) -> list[str]:
        """A problem with an exact solution is beyond doubt."""
        if self.solver.problem.exact:
            return []
        return [*self._doubts_on_speed(), *self._doubts_on_values(), *self._doubts_on_forces()]


def _gas_conditions(case: Case, solver: Solver, gas: Euler, q: Float[np.ndarray, "variable point"]) -> Conditions:
    point = gas.primitives(tuple(q))
    start = {"density": point.density, "pressure": point.pressure, "speed": np.linalg.norm(point.velocity, axis=0)}
    start = _completed(gas, start)
    viscous, boundaries = bool(getattr(gas, "viscosity", 0)) or solver.scheme.closure is not None, {}
    for name, key in solver.boundaries.keys.items():
        if len(solver.boundaries.slots[name]):
            acts = viscous or not isinstance(solver.problem.conditions[key], Slip)
            moment = fastest_moment(solver, name, case.start.time, case.record["t_end"])
            given = given_values(solver, name, moment) if acts else {}
            if "velocity" in given:
                given["speed"] = np.linalg.norm(given.pop("velocity"), axis=0)
            boundaries[name] = _completed(gas, given, float(start["temperature"].mean()))
    return Conditions(solver, gas, start, boundaries, case.recording.length)


def describe_conditions(case: Case, order: int) -> None:
    """Print the line for a run of `case` at `order`, and warn of what is implausible in it."""
    solver = case.solvers.at(order)
    sample = np.unique(np.linspace(0, solver.mesh.size - 1, SAMPLED_ELEMENTS).round().astype(int))
    q = case.start.state(order, sample if len(sample) < solver.mesh.size else None, float).reshape(solver.shape[0], -1)
    equation = solver.equation
    if isinstance(equation, Euler):
        conditions = _gas_conditions(case, solver, equation, q)
        console.say(conditions.line())
        for doubt in conditions.doubts():
            log.warning("%s", doubt)
        return
    viscosity, speed = getattr(equation, "viscosity", 0), np.abs(q).max()
    reynolds = f"Re {speed * case.recording.length / (viscosity or 1):.5g} on a length of {case.recording.length:g}. "
    console.say(
        reynolds * bool(viscosity and equation.variables == ("u",))
        + f"Start: {_listed(dict(zip(equation.variables, q)), equation.variables)}. "
        + f"Boundaries: {_boundaries_text(dict.fromkeys(solver.boundaries.keys, 'given'))}."
    )
