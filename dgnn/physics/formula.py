"""Formulas in x, y, z and t, as users write them in a config. They are parsed against a list, and never run."""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from functools import reduce
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.physics.equation import Scalar, Values
from dgnn.physics.formula_syntax import Ambiguous, parse, varies
from dgnn.support.errors import DgnnError, require

Value = float | jax.Array | Callable[[Values, Scalar], Scalar]
"""A number, or a pointwise function of the position and the time."""

LONGEST = 2000
FUNCTIONS = dict.fromkeys(["sqrt", "abs", "sign", "exp", "log", "log1p", "sin", "cos", "tanh"], 1)
FUNCTIONS |= dict.fromkeys(["min", "max", "minimum", "maximum", "pow"], 2) | {"where": 3}
_NUMPY_NAMES = {"min": "minimum", "max": "maximum", "pow": "power"}
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_COMPARISONS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_COMPARISONS |= {ast.Eq: operator.eq, ast.NotEq: operator.ne}


class _NotListed(Exception):
    pass


def _evaluate(node: ast.expr, names: dict[str, Scalar], xp: ModuleType) -> Scalar:
    """A comparison gives 1 or 0, so that all values are numbers."""

    def inner(child: ast.expr) -> Scalar:
        return _evaluate(child, names, xp)

    def truth(conditions: list[Scalar], combine: Callable[[Scalar, Scalar], Scalar] = operator.and_) -> Scalar:
        return xp.where(reduce(combine, conditions), 1.0, 0.0)

    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return -inner(operand) if isinstance(sign, ast.USub) else inner(operand)
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(power))) if power <= 16:
            return xp.asarray(inner(left)) ** power  # by multiplication, which suits a negative base
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return xp.power(inner(left), inner(right))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](xp.asarray(inner(left)), inner(right))
        case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
            return truth([inner(operand) == 0])
        case ast.BoolOp(op=op, values=values):
            return truth(
                [inner(value) != 0 for value in values], operator.and_ if isinstance(op, ast.And) else operator.or_
            )
        case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in _COMPARISONS for op in ops):
            sides = [inner(side) for side in (left, *others)]
            return truth([_COMPARISONS[type(op)](a, b) for op, a, b in zip(ops, sides, sides[1:])])
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if FUNCTIONS.get(name) == len(arguments):
            values = [inner(argument) for argument in arguments]
            return (
                xp.where(values[0] != 0, *values[1:])
                if name == "where"
                else getattr(xp, _NUMPY_NAMES.get(name, name))(*values)
            )
    raise _NotListed(ast.unparse(node))


@dataclass(frozen=True)
class Formula:
    """A value that varies with `x`, `y`, `z` and `t`. Its text is parsed, and never run as Python.

    Args:
        text: numbers, `pi`, arithmetic, comparisons, and functions such as `sin`, `exp` and `where`.
        dim: how many of `x`, `y` and `z` it may use.

    Example:
        ```python
        turning = dgnn.Wall(velocity=(dgnn.Formula("-y"), dgnn.Formula("x")))
        ```
    """

    text: str
    dim: int = 3
    key: str = field(default="A formula", compare=False)
    """Where it stands in the config, for errors."""

    def __post_init__(self) -> None:
        require(len(self.text) <= LONGEST, f"{self.key} is longer than {LONGEST} characters. Use a _target_ instead.")
        try:
            self([np.ones(1)] * self.dim, 0.0)
            return
        except Ambiguous as doubt:
            raise DgnnError(f"{self.key}={self.text} {doubt}.") from None
        except _NotListed as part:
            problem = f"cannot use `{part}`"
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            problem = "is not a formula"
        raise DgnnError(
            f"{self.key}={self.text} {problem}. A formula holds numbers, {', '.join('xyz'[: self.dim])}, t, pi, "
            f"+ - * / ** ^, comparisons, & | ~, and the functions {', '.join(FUNCTIONS)}."
        )

    @property
    def is_constant(self) -> bool:
        return not varies(parse(self.text))

    @property
    def changes_in_time(self) -> bool:
        """Whether it holds `t`, as `Formula("sin(t)")` does."""
        return bool(re.search(r"\bt\b", self.text))

    def __call__(self, x: Values, t: Scalar) -> Scalar:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            xp = jnp if any(isinstance(value, jax.Array) for value in (*x, t)) else np
            return _evaluate(parse(self.text), dict(zip("xyz", x)) | {"t": t, "pi": np.pi}, xp)


def formulas_in(item: object) -> Iterator[Formula]:
    """All that a condition, a source or a collection of them holds, as in `formulas_in(problem.boundaries)`."""
    if isinstance(item, Formula):
        yield item
    elif is_dataclass(item) and not isinstance(item, type):
        yield from formulas_in([getattr(item, each.name) for each in fields(item)])
    elif isinstance(item, Mapping | tuple | list):
        for part in item.values() if isinstance(item, Mapping) else item:
            yield from formulas_in(part)


def value_from(key: str, given: object, dim: int) -> Value:
    """A config's number or text. One that never changes becomes a number, and so compiles nothing."""
    require(
        isinstance(given, int | float | str) and not isinstance(given, bool),
        f"{key}={given} must be a number, or a formula in {', '.join('xyz'[:dim])} and t.",
    )
    formula = Formula(str(given), dim, key)
    if not formula.is_constant:
        return formula
    number = float(formula([], 0.0))
    require(np.isfinite(number), f"{key}={given} is not finite. Correct it.")
    return number


def vector_from(key: str, given: object, dim: int) -> tuple[Value, ...]:
    parts = list(given) if isinstance(given, list | tuple) else [given]
    require(
        len(parts) == dim,
        f"{key}={given} needs {dim} components on this {dim}D mesh, as in [{','.join('100'[:dim])}].",
    )
    return tuple(value_from(key, part, dim) for part in parts)


def at(value: Value, x: Values, t: Scalar) -> Scalar:
    return value(x, t) if callable(value) else value
