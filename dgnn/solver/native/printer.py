"""Prints the jaxpr of a scalar function as C++ over the kernel's vector type."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from dgnn.solver.native.compiler import NativeUnavailable
from dgnn.solver.native.pieces import as_needed, in_pieces
from dgnn.solver.native.unrolling import contracted, moved, summed

_INFIX = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|"}
_INFIX |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_CALLS = ("sqrt", "abs", "max", "min", "sign", "log", "log1p", "exp", "sin", "cos", "tanh", "pow")
_TEMPLATES = {name: f"{{0}} {symbol} {{1}}" for name, symbol in _INFIX.items()}
_TEMPLATES |= {name: f"v{name}({{all}})" for name in _CALLS}
_TEMPLATES |= {"neg": "-{0}", "not": "~{0}", "square": "{0} * {0}", "rsqrt": "splat(1) / vsqrt({0})"}
_TEMPLATES |= {"select_n": "{0} ? {2} : {1}", "one_minus_square": "(splat(1) + {0}) * (splat(1) - {0})"}
_IDENTITIES = ("convert_element_type", "copy", "copy_p", "stop_gradient", "broadcast_in_dim", "reshape")


@dataclass(frozen=True)
class _Value:
    code: str
    uniform: bool = False
    """It depends on the equation's parameters alone, so it is computed once per call."""
    constant: float | None = None


def _literal(value: Any) -> _Value:
    if np.ndim(value):
        raise NativeUnavailable("the physics reads an array constant; write it with scalars")
    number = float(value)
    if np.asarray(value).dtype == bool:
        return _Value(f"(splat({number}) > splat(0))", True)
    text = repr(number) if math.isfinite(number) else repr(number).replace("inf", "INFINITY").replace("nan", "NAN")
    return _Value(f"splat({text})", True, number)


_ZERO = _literal(0.0)


def _literals(values: Any) -> np.ndarray:
    """Round-off in a constant matrix would cost an operation, so it is taken for zero."""
    array = np.asarray(values)
    if array.ndim and array.dtype.kind == "f":
        array = np.where(np.abs(array) < 1e-14 * np.abs(array).max(), 0.0, array)
    distinct, places = np.unique(array, return_inverse=True)
    return np.array(np.array([_literal(value) for value in distinct])[places.reshape(array.shape)], object)


class Printer:
    """Collects functions f(parameters, *groups) -> groups, where each group is a flat list of scalars."""

    def __init__(self, parameter_count: int) -> None:
        self._parameters = [_Value(f"c[{index}]", True) for index in range(parameter_count)]
        self._uniform: dict[str, _Value] = {}
        self._functions: list[str] = []
        self._body: dict[str, _Value] = {}
        self._arrays = False
        self.operations: dict[str, int] = {}

    def function(
        self,
        name: str,
        function: Callable[..., Sequence[Sequence[Any]]],
        sizes: Sequence[int],
        accumulate: bool = False,
        arrays: bool = False,
    ) -> list[list[bool]]:
        """Add `name(c, in0, ..., out0, ...)`, and return which of its outputs can be other than zero.

        With `arrays`, each group but the parameters is one flat array, and array operations are unrolled.
        """
        groups = [[0.0] * len(self._parameters), *(np.zeros(size) if arrays else [0.0] * size for size in sizes)]
        try:
            # Inside a shard_map, JAX would tag the scalars with its mesh, and sum their cotangents over it.
            with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
                traced, shapes = jax.make_jaxpr(function, return_shape=True)(*groups)
        except jax.errors.ConcretizationTypeError:
            raise NativeUnavailable("the physics branches on a value in Python; use jnp.where") from None
        inputs = [_Value(f"in{group}[{index}]") for group, size in enumerate(sizes) for index in range(size)]
        self._body, self._arrays = {}, arrays
        if arrays:
            columns = np.split(np.array(inputs), np.cumsum(sizes)[:-1])
            found = self._evaluate(traced, [*map(np.array, self._parameters), *columns])
            results = iter(np.concatenate([np.ravel(values) for values in found]))
        else:
            results = iter(self._evaluate(traced, [*self._parameters, *inputs]))
        outputs = [[next(results) for _ in range(len(group))] for group in shapes]
        self.operations[name] = len(self._body)
        definitions = {
            value.code: f"const auto {value.code} = {expression};" for expression, value in self._body.items()
        }
        stores = [
            f"out{group}[{index}] {'+=' if accumulate else '='} {value.code};"
            for group, values in enumerate(outputs)
            for index, value in enumerate(values)
            if not (accumulate and value.constant == 0)
        ]
        lines = in_pieces(as_needed(stores, definitions)) if arrays else [*definitions.values(), *stores]
        arguments = ["const Vec* c", *(f"const Vec* in{group}" for group in range(len(sizes)))]
        arguments += [f"Vec* out{group}" for group in range(len(outputs))]
        signature, head = f"({', '.join(arguments)})", ""
        if "<" in name:  # one specialisation of a template over the axis
            head = f"template <int> INLINE void {name.partition('<')[0]}{signature};\ntemplate <> "
        self._functions.append(
            "\n  ".join(
                [f"{head}{'__attribute__((noinline))' if arrays else 'INLINE'} void {name}{signature} {{", *lines]
            )
            + "\n}"
        )
        return [[value.constant != 0 for value in values] for values in outputs]

    def text(self) -> str:
        count = len(self._parameters)
        lines = [f"{value.code} = {expression};" for expression, value in self._uniform.items()]
        head = f"constexpr int PARAMETERS = {count}, CONSTANTS = {count + len(lines)};"
        # Every function takes all its kind's arguments, and a trace holds values that no result needs.
        quiet = [f'#pragma GCC diagnostic ignored "-Wunused-{kind}"' for kind in ("parameter", "variable")]
        printed = [head, "INLINE void derive_constants(Vec* c) {", *lines, "}", *self._functions]
        return "\n".join(["#pragma GCC diagnostic push", *quiet, *printed, "#pragma GCC diagnostic pop"])

    def _evaluate(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        """On values, or with `_arrays` on arrays of them."""
        literal = _literals if self._arrays else _literal
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.constvars, map(literal, getattr(closed, "consts", ()))))
        values.update(zip(jaxpr.invars, arguments))

        def read(atom: Any) -> Any:
            return literal(atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            inputs = [read(atom) for atom in equation.invars]
            if equation.primitive.name in ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"):
                inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
                values.update(zip(equation.outvars, self._evaluate(inner, inputs)))
            elif self._arrays:
                values.update(zip(equation.outvars, self._unrolled(equation, inputs)))
            else:
                values[equation.outvars[0]] = self._operation(equation, *inputs)
        return [read(atom) for atom in jaxpr.outvars]

    def _unrolled(self, equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        name, options = equation.primitive.name, equation.params
        add, multiply = partial(self._arithmetic, "add"), partial(self._arithmetic, "mul")
        if name == "reduce_sum":
            return [summed(inputs[0], options["axes"], add)]
        if name == "dot_general":
            return [contracted(inputs[0], inputs[1], options, add, multiply)]
        entrywise = np.frompyfunc(partial(self._operation, equation), len(inputs), 1)
        return moved(name, inputs, options) or [np.array(entrywise(*inputs), object)]

    def _operation(self, equation: Any, *inputs: _Value) -> _Value:
        name, result = equation.primitive.name, equation.outvars[0].aval
        if (result.shape and not self._arrays) or name not in (*_TEMPLATES, *_IDENTITIES, "integer_pow"):
            raise NativeUnavailable(f"the physics uses '{name}', and the kernel prints scalar arithmetic only")
        if name in _IDENTITIES:
            source = equation.invars[0].aval.dtype
            if source == result.dtype or (source != np.bool_ and result.dtype.kind == "f"):
                return inputs[0]
            if source != np.bool_:
                raise NativeUnavailable(f"the physics converts to {result.dtype}; keep to floats")
            return self._emit(f"{inputs[0].code} ? splat(1) : splat(0)", False)
        return self._arithmetic(name, *inputs, power=equation.params.get("y", 0), is_mask=result.dtype == np.bool_)

    def _arithmetic(self, name: str, *inputs: _Value, power: int = 0, is_mask: bool = False) -> _Value:
        constants = [value.constant for value in inputs]
        if name in ("mul", "neg") and 0 in constants:
            return _ZERO
        neutral = {"mul": 1, "add": 0, "add_any": 0}.get(name, math.nan)
        if neutral in constants:
            return inputs[1 - constants.index(neutral)]
        codes = [value.code for value in inputs]
        if name == "integer_pow":
            product = " * ".join(codes * abs(power)) or "splat(1)"
            expression = f"splat(1) / ({product})" if power < 0 else product
        else:
            expression = _TEMPLATES[name].format(*codes, all=", ".join(codes))
        if is_mask and self._arrays:  # unnamed, as only numbers pass between a function's pieces
            return _Value(f"({expression})")
        return self._emit(expression, not is_mask and all(value.uniform for value in inputs))

    def _emit(self, expression: str, uniform: bool) -> _Value:
        if uniform:
            slot = len(self._parameters) + len(self._uniform)
            return self._uniform.setdefault(expression, _Value(f"c[{slot}]", True))
        return self._body.setdefault(expression, _Value(f"v{len(self._body)}"))
