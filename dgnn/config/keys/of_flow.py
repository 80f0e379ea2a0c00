"""The keys that a flow uses: those of its mesh, its physics, its start, and what its runs record."""

import math
from functools import partial

from dgnn.config.keys.ledger import Ledger
from dgnn.config.schema import name_from_key
from dgnn.support import targets

_NO_VISCOSITY = "the gas has no viscosity, so it neither sticks to walls nor conducts heat. Give equation.viscosity"


def mesh(keys: Ledger) -> None:
    """Claim what `build_mesh` uses. An equation and an experiment bring a mesh."""
    config = keys.config.mesh
    keys.use("mesh", "experiment", "equation.name")
    source = "mesh.file" if config.file else "mesh.generator"
    is_box = not (config.file or config.generator)
    keys.use_if(
        is_box, "mesh.elements", "mesh.bounds", otherwise=f"{source} gives the mesh. See mesh.refine and .scale"
    )
    keys.use_if(not config.file, "mesh.generator", otherwise="mesh.file gives the mesh")
    keys.use_if(not is_box, "mesh.curve", otherwise="this mesh is a box. See mesh.mapping")
    keys.use_if(bool(config.curve) and not is_box, "mesh.corner_angle", otherwise="mesh.curve bends no wall")


def _scheme(keys: Ledger) -> None:
    scheme = keys.config.scheme
    keys.use("scheme", "precision", "backend")
    keys.use_if(
        scheme.nodes != "gauss", "scheme.volume_flux", otherwise="Gauss nodes take the weak form, with no volume flux"
    )
    keys.use_if(scheme.shock_capturing, "scheme.alpha_max", otherwise="scheme.shock_capturing is off")
    keys.use_if(
        scheme.surface_flux in ("roe", "damped_roe") or scheme.acoustic_dissipation == 1,
        "scheme.acoustic_dissipation",
        otherwise="scales Roe's flux. Set scheme.surface_flux=roe, or leave it at 1",
        refuse=True,
    )
    keys.use_if(
        scheme.closure is not None,
        "scheme.closure_constant",
        otherwise="needs a closure. Set scheme.closure to smagorinsky or vreman",
        refuse=True,
    )
    may_be_native = keys.config.backend != "xla" and scheme.nodes != "gauss"
    keys.use_if(may_be_native, "threads", otherwise="it is for the native kernel, and this run takes XLA")


def _is_viscous(keys: Ledger) -> bool:
    """Or of an equation that is no gas, where the question does not arise."""
    from dgnn.physics import Euler

    gas = keys.case.solvers.problem.equation
    return not isinstance(gas, Euler) or bool(getattr(gas, "viscosity", 0)) or keys.config.scheme.closure is not None


def _reaches_the_flow(keys: Ledger, name: str, own_start: bool) -> bool:
    from dgnn.config.keys.effects import reaches_the_flow

    if name == "seed" and name not in keys.config.equation and not keys.case.seeded:
        return False
    # A user's own function may use an argument in ways that no trial would find.
    is_built_in = str(keys.config.equation.get("_target_")) in targets.BUILT_IN
    reads_data = bool(keys.config.training.references) and keys.is_used("training.references")
    return not is_built_in or reaches_the_flow(keys.config, keys.case, name, own_start, reads_data)


def _equation(keys: Ledger, own_start: bool) -> None:
    equation = keys.config.equation
    keys.use("equation")
    replaced = "all that it would set comes from " + ("initial.*" if own_start else "a file") + " or from other keys"
    for name in equation:
        holds, reason = partial(_reaches_the_flow, keys, name, own_start), replaced
        if name == "mach" and equation.get("pressure") is not None:
            reason = "it only sets the pressure, and equation.pressure is given"
        if name == "mach" and (equation.get("temperature") or equation.get("gas_constant")):
            reason = "with a temperature it only sets the speed, and equation.velocity is given"
        if name == "density" and equation.get("pressure") and equation.get("temperature"):
            holds, reason = partial(bool, equation[name] != 1), "the pressure and the temperature give the density"
        if name == "prandtl" and str(equation.get("_target_")) in targets.BUILT_IN:
            holds, reason = partial(_is_viscous, keys), _NO_VISCOSITY
        keys.use_if(holds, f"equation.{name}", otherwise=reason)


def _has_faces(keys: Ledger, name: str) -> bool:
    from dgnn.physics.condition import Periodic

    boundaries = keys.case.boundaries
    is_periodic = isinstance(keys.case.solvers.problem.conditions.get(name), Periodic)
    return is_periodic or any(len(boundaries.slots[own]) for own, key in boundaries.keys.items() if key == name)


def _may_be_supersonic(keys: Ledger, name: str) -> bool:
    """Of an inflow. One with formulas may be so at some time."""
    problem = keys.case.solvers.problem
    given = vars(problem.conditions[name])
    if "pressure" not in given or any(map(callable, [given["density"], given["pressure"], *given["velocity"]])):
        return True
    speed_squared = sum(part**2 for part in given["velocity"])
    return bool(speed_squared * given["density"] > problem.equation.parameters["gamma"] * given["pressure"])


def _condition(keys: Ledger, key: object, spec: object) -> None:
    section, name = f"boundaries.{key}", name_from_key(key)
    keys.use_only_if(partial(_has_faces, keys, name), section, otherwise="all faces have conditions of other names")
    if not isinstance(spec, dict) or "_target_" in spec:
        return
    kind, given = str(spec.get("type")).lower(), {field for field, value in spec.items() if value is not None}
    if kind == "wall":
        fields = (f"{section}.velocity", f"{section}.temperature")
        keys.use_if(partial(_is_viscous, keys), *fields, otherwise=_NO_VISCOSITY)
    # Beside a temperature, the pressure gives the density, and the density makes a pressure of the temperature.
    if kind == "inflow" and ("density" in given or "temperature" not in given):
        keys.use_if(
            partial(_may_be_supersonic, keys, name),
            *(f"{section}.pressure", f"{section}.temperature"),
            otherwise="a subsonic inflow fixes the density and the velocity, and takes its pressure from inside",
        )


def physics(keys: Ledger, own_start: bool) -> None:
    """Claim what the solvers use. `own_start` tells whether the equation's own initial state is used."""
    config = keys.config
    mesh(keys)
    _scheme(keys)
    _equation(keys, own_start)
    keys.use("sponge")
    if str(config.equation.get("_target_")).endswith("problems.flow") and config.equation.get("reynolds"):
        keys.use("reference.length")
    keys.use_if(config.sponge.rate is None, "sponge.strength", otherwise="sponge.rate gives the strength itself")
    for key, spec in config.boundaries.items():
        if spec is not None:
            _condition(keys, key, spec)


def _starts_from_a_grid(keys: Ledger) -> bool:
    from dgnn.storage.grids import is_store

    return keys.case.start.file is not None and not is_store(keys.case.start.file)


def initial_state(keys: Ledger) -> None:
    """Claim what `Start.state` uses, and the `physics`. The seed is apart, as a training set has seeds of its own."""
    from_file = bool(keys.config.initial_state)
    physics(keys, own_start=not from_file)
    keys.use("initial_state")
    keys.use_if(not from_file, "initial", otherwise="initial_state gives the whole start")
    keys.use_if(from_file, "input.time", otherwise="no file is read")
    reading = ("input.sample", "input.axes", "input.fields", "input.rescale")
    keys.use_if(partial(_starts_from_a_grid, keys), *reading, otherwise="no grid file is read")
    keys.set_aside("input.dt", "input.samples", because="no grid file is trained on")


def start(keys: Ledger) -> None:
    """Claim what a run uses to get to its first state."""
    initial_state(keys)
    keys.use("t_start")
    keys.starts_a_flow = True


def seed(keys: Ledger) -> None:
    """Claim the seed, if the flow depends on it."""
    holds = partial(_reaches_the_flow, keys, "seed", not keys.config.initial_state)
    keys.use_if(holds, "seed", otherwise="nothing in this run is random")


def _has_walls(keys: Ledger) -> bool:
    from dgnn.solver.walls import wall_names

    return bool(wall_names(keys.case.solvers.problem, keys.case.boundaries))


def _has_coefficients(keys: Ledger) -> bool:
    stream = keys.case.solvers.problem.free_stream
    return _has_walls(keys) and stream is not None and any(stream.velocity)


def _records_between_samples(keys: Ledger) -> bool:
    from dgnn.integrate.averaging import SAMPLES

    config = keys.config
    duration = config.t_end - keys.case.start.time if keys.is_used("t_end") else math.inf
    return (config.record_every or 0.0) <= (config.statistics.every or duration / SAMPLES) * (1 + 1e-9)


def scales(keys: Ledger) -> None:
    """Claim what forces and moments are measured against."""
    reason = "force coefficients need a wall in a moving stream"
    keys.use_if(partial(_has_coefficients, keys), "reference", otherwise=reason)
    keys.use_if(partial(_has_walls, keys), "reference.centre", otherwise="there is no wall to take a moment of")


def records(keys: Ledger, averaged: bool = True) -> None:
    """Claim what a run records as it goes. One that is filtered as it is made is not `averaged`."""
    config = keys.config
    averages = averaged and config.statistics.start is not None
    keys.use("probes")
    if averages:
        reason = "a record is made with each sample of the statistics, which is more often. See statistics.every"
        keys.use_if(partial(_records_between_samples, keys), "record_every", otherwise=reason)
    else:
        reason = "this run has no walls and no probes to record. For snapshots, use save_every"
        keys.use_if(lambda: bool(config.probes) or _has_walls(keys), "record_every", otherwise=reason)
    scales(keys)
    keys.use_if(averaged, "statistics", otherwise="the flows of a training set keep no means")
    if config.statistics.start is None:
        reason = "needs the time from which to average. Give statistics.start too"
        keys.use_if(False, "statistics.every", otherwise=reason, refuse=True)
