"""Telling that two kernels have one source, without generating it."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from types import FunctionType

from jax.tree_util import Partial

from dgnn.physics import Problem
from dgnn.physics.parameters import form_of
from dgnn.solver.pointwise import Scheme


def _is_own(definition: type | FunctionType) -> bool:
    return definition.__module__.startswith("dgnn.") and "<" not in definition.__qualname__


def _shows_all(item: object) -> bool:
    """Whether its `repr` tells all that it does. A user's function or class may read anything, such as a global."""
    if item is None or type(item) in (bool, int, str) or isinstance(item, float):
        return True
    if isinstance(item, Mapping | tuple | list):
        return type(item) in (dict, tuple, list) and all(map(_shows_all, _parts(item)))
    if isinstance(item, Partial):
        return _shows_all((item.func, item.args, item.keywords))
    if isinstance(item, FunctionType):
        return _is_own(item)
    return is_dataclass(item) and _is_own(type(item)) and _shows_all([getattr(item, own.name) for own in fields(item)])


def _parts(collection: Mapping[str, object] | tuple[object, ...] | list[object]) -> list[object]:
    return list(collection.values() if isinstance(collection, Mapping) else collection)


def physics_form(problem: Problem, scheme: Scheme) -> str | None:
    """Equal for problems that differ in their parameters alone. None where only the generated code can tell."""
    equation = problem.equation
    fixed = {own.name: getattr(equation, own.name) for own in fields(equation) if own.name not in equation.parameters}
    data = problem.boundaries, problem.source, problem.boundary
    if not (_is_own(type(equation)) and _shows_all((fixed, data, scheme))):
        return None
    return repr((type(equation), fixed, form_of(data), scheme))
