"""A solver as plain values in a store, from which it is built again. Only dgnn's own classes are ever named."""

import dataclasses
import json
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from dgnn.mesh import AnyMesh, Mesh, warp
from dgnn.physics import Burgers, Euler, NavierStokes, Problem, SutherlandGas
from dgnn.physics.condition import Condition, Dirichlet, Periodic
from dgnn.physics.formula import Formula
from dgnn.physics.gas_conditions import FarField, Inflow, Jet, Outflow, Slip, TotalInflow, Wall
from dgnn.physics.problem import FreeStream
from dgnn.physics.sources import BodyForce, Layer, Sponge, Sum
from dgnn.solver import Scheme, Solver
from dgnn.solver.blending import ModalIndicator
from dgnn.storage.sections import Section, remade, sections_of
from dgnn.storage.store import Store
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require

Plain: TypeAlias = "bool | int | float | str | list[Plain] | dict[str, Plain] | None"
_KINDS = (
    *(Burgers, Euler, NavierStokes, Mesh, Scheme, ModalIndicator, Formula, BodyForce, Layer, Sponge, Sum),
    *(Condition, Dirichlet, FarField, Inflow, Jet, Outflow, Periodic, Slip, TotalInflow, Wall, SutherlandGas),
)
_BY_NAME = {kind.__name__: kind for kind in _KINDS}
_FUNCTIONS = ("source", "boundary")
"""The parts of a problem that may be functions of the factory that made it."""
_FAULTS = (AttributeError, KeyError, TypeError, ValueError, RecursionError)
"""What a description raises that is damaged, or that needs code."""
_OWN_CODE = "it has parts that only your own code can give"


class _NeedsCode(Exception):
    pass


def _described(item: object) -> Plain:
    if item is None or isinstance(item, bool | int | float | str):
        return item
    if isinstance(item, np.ndarray | np.generic | jax.Array):
        return item.tolist()
    if isinstance(item, list | tuple):
        return [_described(part) for part in item]
    if isinstance(item, Mapping):
        return {"dict": {key: _described(value) for key, value in item.items()}}
    if getattr(item, "func", item) is warp and not getattr(item, "args", ()):
        return {"warp": _described(getattr(item, "keywords", {}))}
    if type(item) not in _KINDS:
        raise _NeedsCode
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    return {type(item).__name__: {field.name: _described(getattr(item, field.name)) for field in fields}}


def _built(plain: PyTree[Plain]) -> PyTree[object]:
    if isinstance(plain, list):
        return tuple(map(_built, plain))
    if not isinstance(plain, dict):
        return plain
    ((name, inner),) = plain.items()
    if name == "warp":
        return partial(warp, **_built(inner))
    arguments = {key: _built(value) for key, value in inner.items()}
    return arguments if name == "dict" else _BY_NAME[name](**arguments)


def _made_by(call: Section) -> Problem:
    target = call["_target_"]
    require(target in targets.BUILT_IN and target.startswith("dgnn.physics.problems."), _OWN_CODE)
    return remade(call)


def _is_same_function(ours: object, theirs: object) -> bool:
    """Whether two closures have one code and the same values."""
    code, cells = getattr(ours, "__code__", None), (getattr(each, "__closure__", None) or () for each in (ours, theirs))
    values = [repr([getattr(cell.cell_contents, "__code__", cell.cell_contents) for cell in own]) for own in cells]
    return code is not None and code is getattr(theirs, "__code__", None) and values[0] == values[1]


def _start_alike(problem: Problem, original: Problem, solver: Solver) -> bool:
    """A user's own function is never called."""
    ours, theirs = problem.initial, original.initial
    if not (ours and theirs) or getattr(ours, "__code__", ours) is not getattr(theirs, "__code__", theirs):
        return False
    x = solver.geometry.part(np.unique(np.linspace(0, solver.mesh.size - 1, 20).astype(int))).x
    return np.array_equal(ours(x), theirs(x))


def _problem_described(solver: Solver, with_periodic: bool) -> Section:
    problem, call, original = solver.problem, None, None
    with suppress(_NeedsCode, DgnnError, TypeError):
        given = {key: value for key, value in (problem.origin or {}).items() if key != "boundaries"}
        if given:
            original, call = _made_by(given), _described(given)
    kept = [key for key in _FUNCTIONS if _is_same_function(getattr(problem, key), getattr(original, key, None))]
    own = {key: _described(getattr(problem, key)) for key in ("equation", *_FUNCTIONS) if key not in kept}
    conditions = {key: each for key, each in problem.boundaries.items() if with_periodic or type(each) is not Periodic}
    own |= {"boundaries": _described(conditions), "free_stream": _described(problem.free_stream)}
    if not (original and _start_alike(problem, original, solver)):
        own |= {"initial": None, "exact": None}
    return {"call": call, "changes": own}


def description_of(solver: Solver, mesh: AnyMesh | None = None) -> str:
    """JSON for a store's attribute `solver`. It is `null` if only a user's code can give the solver.

    Args:
        solver: of the store's snapshots.
        mesh: the one that the store holds, if that is the solver's before its periodic faces were joined.
    """
    is_box = isinstance(solver.mesh, Mesh)
    try:
        if solver.current_geometry is not solver.geometry:  # its nodes were moved
            raise _NeedsCode
        problem = _problem_described(solver, with_periodic=is_box or mesh is not None)
        return json.dumps(problem | {"scheme": _described(solver.scheme), "box": is_box and _described(solver.mesh)})
    except _NeedsCode:
        return "null"


def config_of(solver: Solver) -> Section:
    """For a store that no command wrote: as much of a config as lets the commands restart from it, and export it."""
    config, mesh = sections_of(solver), solver.mesh
    is_moved = solver.current_geometry is not solver.geometry
    is_whole = {"volume_flux", "surface_flux"} <= set(config["scheme"]) and not is_moved
    box = {"bounds": _described(mesh.bounds), "refine": 0, "scale": 1}
    if not isinstance(mesh, Mesh):  # the store holds it, with its periodic faces joined
        conditions = config.get("boundaries", {}).items()
        config["boundaries"] = {name: spec for name, spec in conditions if spec["type"] != "periodic"}
        config["mesh"] = box | {"elements": [16] * mesh.dim, "mapping": None}
    elif not config["mesh"]:
        config["mesh"], is_whole = box | {"elements": list(mesh.elements), "mapping": "your own"}, False
    if not (is_whole and config["equation"]):  # with no `_target_`, a restart takes the state and no setting
        config["equation"] = {name: float(value) for name, value in solver.equation.parameters.items()}
        config["scheme"].setdefault("surface_flux", "your own")
    return config


def _older_case(store: Store) -> tuple[Problem, AnyMesh, Scheme]:
    """A store with no description has its command's config. That serves where the equation's call says it all."""
    config = store.config
    require("_target_" in config.get("equation", {}), "it does not say what made it")
    require(not any(targets.foreign_targets([config[key] for key in ("equation", "mesh", "scheme")])), _OWN_CODE)
    more = [*(config.get("boundaries") or {}).values(), *(config.get("sponge") or {}).values()]
    require(all(value is None for value in more), "only a command can read its boundaries and its sponge")
    box = config["mesh"]
    mesh = store.mesh or Mesh(
        [count * 2 ** box.get("refine", 0) for count in box["elements"]],
        (np.array(box["bounds"], float) * box.get("scale", 1)).tolist(),
        targets.function_from("mesh.mapping", box["mapping"]),
    )
    offered = {"seed": config.get("seed", 0), "bounds": mesh.bounds}
    offered |= {"dim": mesh.dim} if config["equation"]["_target_"].endswith("problems.flow") else {}
    problem = targets.build("equation", config["equation"], ("name",), **offered)
    if any(value is not None for value in (config.get("initial") or {}).values()):
        problem = dataclasses.replace(problem, initial=None, exact=None)
    return problem, mesh, Scheme(**config["scheme"])


def _case(store: Store) -> tuple[Problem, AnyMesh, Scheme]:
    if "solver" not in store.attributes:
        return _older_case(store)
    saved = json.loads(store.attributes["solver"])
    require(saved, _OWN_CODE)
    changes = {key: _built(value) for key, value in saved["changes"].items()}
    changes["free_stream"] = changes["free_stream"] and FreeStream(*changes["free_stream"])
    problem = dataclasses.replace(_made_by(_built(saved["call"])), **changes) if saved["call"] else Problem(**changes)
    mesh = _built(saved["box"]) if saved["box"] else store.mesh
    if mesh is None:
        raise DgnnError("it holds no mesh")
    return problem, mesh, _built(saved["scheme"])


def parameters_of(store: Store) -> dict[str, float]:
    """Those of the equation that made a store, or none if it does not tell them."""
    with suppress(*_FAULTS):
        return {name: float(value) for name, value in _case(store)[0].equation.parameters.items()}
    return {}


def solver_of(store: Store) -> Solver:
    """The uncorrected solver of a store's snapshots. It imports nothing that the store names."""
    try:
        problem, mesh, scheme = _case(store)
        return Solver(problem, mesh, store.basis.degree, scheme, precision=store.dtype.name)
    except _FAULTS as error:
        reason = str(error).rstrip(".") if isinstance(error, DgnnError) else f"its description is damaged ({error!r})"
        raise DgnnError(
            f"The solver of {store.path} cannot be built from the store: {reason}. "
            "Give it yourself: Trajectory.open(path, solver)."
        ) from None
