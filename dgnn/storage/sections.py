"""A solver that was made in Python, as the sections of a config that make it again."""

import json
import pkgutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from dgnn.mesh import AnyMesh, Mesh, curve_walls, read_mesh
from dgnn.physics import Problem
from dgnn.physics.condition import Condition, Dirichlet, Periodic
from dgnn.physics.formula import Formula
from dgnn.physics.free_stream import without_unset_keys
from dgnn.physics.gas_conditions import FarField, Inflow, Jet, Outflow, Slip, TotalInflow, Wall
from dgnn.solver import Scheme, Solver
from dgnn.support.errors import DgnnError
from dgnn.support.origins import Origin

Section = dict[str, Any]
"""Values that JSON can hold."""
_TYPES: dict[type, str] = {
    kind: kind.__name__.lower() for kind in (Wall, Slip, Jet, FarField, Inflow, Outflow, Periodic)
} | {TotalInflow: "total_inflow"}
_PRESETS = {"manufactured": "euler2d_mms"}
"""The name under `equation=`, where it is not the factory's."""
_NOT_IN_CONFIGS = ("indicator", "subcell_flux")
_SAMPLED_ELEMENTS = 50


class _Unwritable(Exception):
    """Only code can say this."""


def _plain(value: object) -> Any:
    """`value` as JSON holds it."""

    def convert(item: object) -> object:
        if isinstance(item, Formula):
            return item.text
        if hasattr(item, "tolist"):
            return item.tolist()
        raise _Unwritable

    try:
        return json.loads(json.dumps(value, default=convert))
    except TypeError:  # a traced array has no value
        raise _Unwritable from None


def _function(function: Callable[..., object]) -> Section:
    """Its `_target_`, with the keywords that are bound to it."""
    bound = function if isinstance(function, partial) else partial(function)
    module, name = (getattr(bound.func, part, "") for part in ("__module__", "__qualname__"))
    if bound.args or module == "__main__" or not name.isidentifier():
        raise _Unwritable
    target = "dgnn.mesh.warp" if (module, name) == ("dgnn.mesh.box", "warp") else f"{module}.{name}"
    return {"_target_": target, **_plain(bound.keywords)}


def remade(origin: Origin) -> Any:
    """What the call in `origin` returns, as in `remade(problem.origin)`."""
    arguments = dict(origin)
    return pkgutil.resolve_name(arguments.pop("_target_"))(**arguments)


def _mesh(mesh: AnyMesh) -> Section:
    if isinstance(mesh, Mesh):
        mapping = mesh.mapping and _function(mesh.mapping)
        return _plain({"elements": mesh.elements, "bounds": mesh.bounds, "mapping": mapping})
    source = dict(mesh.origin)
    changes = {key: source.pop(key) for key in ("scale", "refine", "curve", "corner_angle") if key in source}
    if not source:
        raise _Unwritable
    again = read_mesh(source["file"]) if "file" in source else remade(source)
    again = curve_walls(again, changes["curve"], changes["corner_angle"]) if "curve" in changes else again
    again = again.scaled(changes.get("scale", 1)).refined(changes.get("refine", 0))
    # Joining periodic faces moves their nodes a little.
    slack = 1e-3 * again.spacing[0]
    if again.nodes.shape != mesh.nodes.shape or not np.allclose(again.nodes, mesh.nodes, rtol=0, atol=slack):
        raise _Unwritable
    unused_box = {"elements": [16] * mesh.dim, "bounds": mesh.bounds, "mapping": None}
    return _plain(unused_box | (source if "file" in source else {"generator": source}) | changes)


def _condition(condition: Condition | Periodic, problem: Problem) -> Section:
    is_burgers = problem.equation.variables == ("u",)
    if type(condition) is Dirichlet and is_burgers:
        return {"type": "inflow", "velocity": _plain(condition.state)}
    if type(condition) is Condition and is_burgers:
        return {"type": "outflow"}
    if type(condition) not in _TYPES:
        raise _Unwritable
    given = {name: value for name, value in vars(condition).items() if value is not None}
    return {"type": _TYPES[type(condition)], **_plain(given)}


def _samples(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Values of those parts of a problem that are functions, at the points `x`."""
    values = [problem.initial(x) if problem.initial else np.ones((len(problem.equation.variables), *x.shape[1:]))]
    values += problem.source(list(values[0]), list(x), 0.3) if problem.source else []
    values += problem.boundary(0.3) if problem.boundary else []
    return np.concatenate([np.ravel(value) for value in values])


def _are_alike(problem: Problem, other: Problem, solver: Solver) -> bool:
    """In all but their conditions."""
    if (problem.equation, problem.free_stream) != (other.equation, other.free_stream):
        return False
    x = solver.geometry.x[:, :: max(1, solver.mesh.size // _SAMPLED_ELEMENTS)]
    ours, theirs = _samples(problem, x), _samples(other, x)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-12, atol=0)


def _problem(solver: Solver) -> Section:
    """The sections `equation` and `boundaries`, and the `seed` if the problem takes one."""
    problem = solver.problem
    if problem.origin is None or any(getattr(solver.scheme, key) != getattr(Scheme, key) for key in _NOT_IN_CONFIGS):
        raise _Unwritable
    call = _plain({key: value for key, value in without_unset_keys(problem.origin).items() if key != "boundaries"})
    # `with_parameters` may have changed these since the call.
    usual = remade(call).equation.parameters
    call |= {name: value for name, value in _plain(problem.equation.parameters).items() if value != usual.get(name)}
    factory = call["_target_"].rpartition(".")[2]
    if factory == "flow" and call["viscosity"]:
        call.pop("reynolds", None)
    elif factory != "flow" and "reynolds" in call and "viscosity" in call:
        call["reynolds"] = 1 / call.pop("viscosity")
    if not _are_alike(problem, remade(call), solver):
        raise _Unwritable

    # A run gives these to the factory itself, so that `seed=` and another mesh have their effect.
    seed = {"seed": call.pop("seed")} if "seed" in call else {}
    if "bounds" in call and np.array_equal(call["bounds"], solver.mesh.bounds):
        del call["bounds"]
    if factory == "flow":
        del call["dim"]
    boundaries = {name: _condition(condition, problem) for name, condition in problem.boundaries.items()}
    equation = {"name": _PRESETS.get(factory, factory), **call}
    return {"equation": equation, **({"boundaries": boundaries} if boundaries else {}), **seed}


def _scheme(scheme: Scheme) -> Section:
    """A flux that has no importable name is left out."""
    section = {}
    for key in (field.name for field in fields(scheme) if field.name not in _NOT_IN_CONFIGS):
        value = getattr(scheme, key)
        if key in ("nodes", "volume_flux", "surface_flux") or value != getattr(Scheme, key):
            with suppress(_Unwritable):
                section[key] = _function(value) if callable(value) else _plain(value)
    return section


def sections_of(solver: Solver) -> Section:
    """The config's `equation`, `mesh`, `scheme` and `precision` for `solver`, and any `boundaries` and `seed`.

    The equation and the mesh are each made again, and compared. One that no config can give is left empty.

    Example:
        ```python
        sections_of(solver)["mesh"]  # {"elements": [4, 4], "bounds": [[0, 1], [0, 1]], "mapping": None}
        ```
    """
    sections = {"equation": {}, "mesh": {}, "scheme": _scheme(solver.scheme), "precision": solver.dtype.name}
    with suppress(_Unwritable, DgnnError, TypeError):
        sections |= _problem(solver)
    if solver.current_geometry is solver.geometry:  # else its nodes were moved
        with suppress(_Unwritable, DgnnError, OSError):
            sections["mesh"] = _mesh(solver.mesh)
    return sections
