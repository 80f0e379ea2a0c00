"""The problem that a config describes: its equation's own, with the config's start, conditions and sponge."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dgnn.analysis.directions import lift_on
from dgnn.config.schema import Config, InitialConfig, SpongeConfig, name_from_key
from dgnn.mesh import AnyMesh
from dgnn.mesh.box import SIDES
from dgnn.physics import Euler, FreeStream, Problem
from dgnn.physics.condition import Condition, Dirichlet, Outside, Periodic
from dgnn.physics.formula import Value, at, value_from, vector_from
from dgnn.physics.gas_conditions import FarField, Inflow, Jet, Outflow, Slip, TotalInflow, Wall
from dgnn.physics.sources import Layer, Sponge, Sum
from dgnn.solver.boundaries import connect_boundaries
from dgnn.solver.inset import FRACTION_WITH_JUMPS, Inset, has_jumps
from dgnn.support import targets
from dgnn.support.errors import DgnnError, choose, require, require_above

KEYS_BY_TYPE = {
    "wall": ("velocity", "temperature"),
    "slip": (),
    "jet": ("speed",),
    "farfield": ("density", "velocity", "pressure", "temperature"),
    "inflow": ("density", "velocity", "pressure", "temperature"),
    "outflow": ("pressure",),
    "total_inflow": ("total_pressure", "total_temperature", "direction"),
    "periodic": ("partner",),
}


def _combined(operation: Callable[[Any, Any], Any], a: Value, b: Value) -> Value:
    if callable(a) or callable(b):
        return lambda x, t: operation(at(a, x, t), at(b, x, t))
    return operation(a, b)


def _given_state(key: str, values: dict[str, Any], gas: Euler, stream: FreeStream | None) -> dict[str, Any]:
    """Density, velocity and pressure, from the free stream where they are not given."""
    temperature = values.pop("temperature", None)
    require(
        temperature is None or not {"density", "pressure"} <= set(values),
        f"{key} has a density, a pressure and a temperature, which the gas law ties together. Give two of them.",
    )
    if temperature is not None and "density" in values:
        values["pressure"] = _combined(lambda rho, heat: rho * gas.thermal(heat), values["density"], temperature)
        temperature = None
    values = (stream._asdict() if stream else {}) | values
    if temperature is not None and "pressure" in values:
        values["density"] = _combined(lambda p, heat: p / gas.thermal(heat), values["pressure"], temperature)
    return values


def _reservoir(key: str, values: dict[str, Any], gas: Euler, stream: FreeStream | None) -> TotalInflow:
    """Its totals are the free stream's, where they are not given."""
    if stream:
        static = stream.pressure / stream.density
        heating = 1 + (gas.gamma - 1) / (2 * gas.gamma) * sum(part**2 for part in stream.velocity) / static
        pressure = stream.pressure * heating ** (gas.gamma / (gas.gamma - 1))
        values = {"total_pressure": pressure, "total_temperature": heating * static / gas.thermal(1.0)} | values
    require(
        {"total_pressure", "total_temperature"} <= set(values),
        f"This equation has no free stream, so give {key} its total_pressure and total_temperature.",
    )
    return TotalInflow(**values)


def _users_condition(key: str, spec: dict[str, Any]) -> Condition:
    target = targets.locate(key, spec)
    if not isinstance(target, type):
        return Outside(targets.function_from(key, spec))
    condition = targets.build(key, spec)
    require(isinstance(condition, Condition), f"{key} names {spec['_target_']}, which must subclass dgnn.Condition.")
    return condition


def _condition(key: str, spec: Any, problem: Problem) -> Condition | Periodic:
    spec = {"type": spec} if isinstance(spec, str) else spec
    require(isinstance(spec, dict), f"{key} needs a type, as in +{key}.type=wall.")
    spec = {name: value for name, value in spec.items() if value is not None}
    kind = spec.pop("type", None)
    if isinstance(kind, dict) or "_target_" in spec:
        return _users_condition(key, (kind if isinstance(kind, dict) else {}) | spec)
    require(kind is not None, f"{key} has no type. Add +{key}.type, as one of: {', '.join(KEYS_BY_TYPE)}.")
    kind = str(kind).lower()
    allowed, dim = choose(f"{key}.type", kind, KEYS_BY_TYPE), problem.equation.dim
    for name in spec:
        require(
            name in allowed,
            f"{key}.{name} has no meaning for the type {kind}. It takes: {', '.join(allowed) or 'no keys'}.",
        )
    if kind == "periodic":
        return Periodic(name_from_key(spec["partner"]) if "partner" in spec else None)
    values: dict[str, Any] = {
        name: (vector_from if name in ("velocity", "direction") else value_from)(f"{key}.{name}", given, dim)
        for name, given in spec.items()
    }
    for name, value in values.items():
        if isinstance(value, float) and name != "speed":
            require_above(f"{key}.{name}", value)
    if not isinstance(problem.equation, Euler):
        return _without_a_gas(key, kind, values, problem)
    if kind in ("wall", "slip"):
        return Wall(**values) if kind == "wall" else Slip()
    if kind == "jet":
        require("speed" in values, f"{key} is a jet, so give its speed into the fluid, as in +{key}.speed=0.1.")
        return Jet(**values)
    if kind == "total_inflow":
        return _reservoir(key, values, problem.equation, problem.free_stream)
    state, needed = _given_state(key, values, problem.equation, problem.free_stream), KEYS_BY_TYPE[kind][:3]
    require(set(needed) <= set(state), f"This equation has no free stream, so give {key} its {', '.join(needed)}.")
    return {"farfield": FarField, "inflow": Inflow, "outflow": Outflow}[kind](*(state[name] for name in needed))


def _without_a_gas(key: str, kind: str, values: dict[str, Any], problem: Problem) -> Condition:
    if kind == "outflow" and not values:
        return Condition()
    require(
        problem.equation.variables == ("u",) and set(values) <= {"velocity"} and (values or kind == "wall"),
        f"{key}.type={kind} with these keys is for a gas. Give Burgers' equation an inflow with a velocity alone, "
        "a wall or an outflow, "
        "and any other equation a _target_.",
    )
    return Dirichlet(values.get("velocity", (0.0,)))


def _with_initial(problem: Problem, config: InitialConfig) -> Problem:
    given = {name: value for name, value in vars(config).items() if value is not None}
    if not given:
        return problem
    gas, own, dim = problem.equation, problem.initial, problem.equation.dim
    values: dict[str, Any] = {
        name: (vector_from if name == "velocity" else value_from)(f"initial.{name}", text, dim)
        for name, text in given.items()
    }
    require(
        (isinstance(gas, Euler) and own is not None) or (gas.variables == ("u",) and list(values) == ["velocity"]),
        "initial.* describes a gas, or Burgers' velocity. For this equation, give initial_state=FILE.",
    )

    def initial(x: np.ndarray) -> np.ndarray:
        def sampled(value: Value) -> np.ndarray:
            # Sampled a hair inside each element, a jump that lies on a face stays there.
            places = Inset(FRACTION_WITH_JUMPS)(x, tuple(range(2, x.ndim))) if has_jumps(value) else x
            return np.broadcast_to(at(value, list(places), 0.0), x[0].shape)

        fields: dict[str, Any] = {
            name: list(map(sampled, v)) if name == "velocity" else sampled(v) for name, v in values.items()
        }
        if not isinstance(gas, Euler) or own is None:
            return np.stack(fields["velocity"])
        point = gas.primitives(tuple(own(x)))._replace(**fields)
        return np.stack(gas.state(point.density, point.velocity, point.pressure))

    return dataclasses.replace(problem, initial=initial, exact=None)


def _open_sides(problem: Problem, mesh: AnyMesh) -> list[str]:
    """The sides of the mesh's bounding box that a far field, an inflow or an outflow touches with a whole face."""
    boundaries = connect_boundaries(mesh, problem.conditions)
    through = [
        slots for name, slots in boundaries.slots.items() if not problem.conditions[boundaries.keys[name]].is_wall
    ]
    corners = mesh.points(np.array([-1.0, 1.0])).reshape(mesh.dim, -1)
    faces = corners[:, boundaries.table.nodes_of(np.concatenate([np.zeros(0, int), *through]), 2)]
    return [
        SIDES[2 * axis + upper]
        for axis, side in enumerate(mesh.bounds)
        for upper in (0, 1)
        if (np.abs(faces[axis] - side[upper]).max(axis=-1) < 1e-2 * (side[1] - side[0])).any()
    ]


def _with_sponge(problem: Problem, mesh: AnyMesh, config: SpongeConfig) -> Problem:
    if config.width is None and config.rate is None:
        require(config.strength is None, "sponge.strength needs a sponge.width.")
        return problem
    gas, stream = problem.equation, problem.free_stream
    if not isinstance(gas, Euler) or stream is None:
        raise DgnnError("A sponge draws a gas towards its free stream. Use equation=flow.")
    require(config.width is None or config.rate is None, "Give sponge.width or sponge.rate, and not both.")
    if config.rate is not None:
        rate = value_from("sponge.rate", config.rate, mesh.dim)
    else:
        widths = (
            config.width
            if isinstance(config.width, Mapping)
            else dict.fromkeys(_open_sides(problem, mesh), config.width)
        )
        require(widths, "No side of this mesh lets the flow through. Name the sides, as in 'sponge.width={x_max: 5}'.")
        for side, width in widths.items():
            choose("sponge.width", side, dict.fromkeys(SIDES[: 2 * mesh.dim]))
            require_above("sponge.width", width)
        # A wave that crosses the layer and comes back then keeps a seventh of its amplitude, and a wake next to none.
        fastest = np.linalg.norm(stream.velocity) + np.sqrt(gas.gamma * stream.pressure / stream.density)
        strength = 3 * fastest / min(widths.values()) if config.strength is None else config.strength
        require_above("sponge.strength", strength, or_equal=True)
        by_side = [float(widths[side]) if side in widths else None for side in SIDES[: 2 * mesh.dim]]
        bounds = tuple((low, high) for low, high in mesh.bounds)
        rate = Layer(float(strength), bounds, tuple(zip(by_side[::2], by_side[1::2])))
    sponge = Sponge(rate, tuple(map(float, gas.state(*stream))))
    return dataclasses.replace(problem, source=sponge if problem.source is None else Sum((problem.source, sponge)))


def _lift_at_no_incidence(config: Config, mesh: AnyMesh) -> Sequence[float] | None:
    """A wing's stream turns towards its lift, whichever axis its span lies along."""
    if config.reference.lift is not None or mesh.dim < 3 or not config.equation.get("angle_of_attack"):
        return config.reference.lift
    level = build_problem(dataclasses.replace(config, equation=config.equation | {"angle_of_attack": None}), mesh)
    return lift_on(level, connect_boundaries(mesh, level.conditions))


def build_problem(config: Config, mesh: AnyMesh) -> Problem:
    equation, offered = config.equation, {"seed": config.seed, "bounds": mesh.bounds}
    if equation["_target_"].endswith("problems.flow"):
        offered |= {"dim": mesh.dim, "lift": _lift_at_no_incidence(config, mesh)}
        if equation.get("reynolds") is not None:  # which replaces a preset's viscosity
            equation, offered = equation | {"viscosity": 0.0}, offered | {"length": config.reference.length}
    problem = targets.build("equation", equation, ("name",), **offered)
    require(
        isinstance(problem, Problem), f"equation._target_={config.equation['_target_']} must return a dgnn.Problem."
    )
    conditions = {
        name_from_key(key): _condition(f"boundaries.{name_from_key(key)}", spec, problem)
        for key, spec in config.boundaries.items()
        if spec is not None
    }
    if conditions:
        problem = dataclasses.replace(problem, boundaries={**problem.boundaries, **conditions}, boundary=None)
    return _with_sponge(_with_initial(problem, config.initial), mesh, config.sponge)
