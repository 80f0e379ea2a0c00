"""Telling one run from another by what it computes.

A solver is told by the program that JAX traces of its steps. That holds its mesh, its scheme, a user's formulas with
all the values that they read, and a model's weights. The back end and the number of devices change round-off only, so
the program is always that of XLA on the whole mesh.
"""

import hashlib
from collections.abc import Iterator
from enum import Enum
from typing import cast

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from dgnn.integrate.stepping import AnySolver, advance, initial_carry, on_one_device, uncorrected, with_any_step

_LABELS = ("name", "debug_info")
"""Of an operation's parameters, those that change no result."""


def _program_parts(program: Jaxpr) -> Iterator[object]:
    numbers: dict[Var, int] = {}

    def operands(atoms: list[Var | Literal]) -> list[object]:
        return [
            np.asarray(atom.val)
            if isinstance(atom, Literal)
            else (numbers.setdefault(atom, len(numbers)), str(atom.aval))
            for atom in atoms
        ]

    yield operands([*program.constvars, *program.invars])
    for operation in program.eqns:
        parameters = {key: value for key, value in operation.params.items() if key not in _LABELS}
        yield operation.primitive.name, operands([*operation.invars, *operation.outvars]), parameters
    yield operands(list(program.outvars))


def _digest(item: object, known: dict[int, bytes]) -> bytes:
    """`known` has the programs that were met before, as JAX calls many of them again and again."""
    if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        item = jax.random.key_data(item)
    if hasattr(item, "eqns"):
        if id(item) not in known:
            program = cast(Jaxpr, getattr(item, "jaxpr", item))  # a closed one has constants too
            known[id(item)] = _digest([*_program_parts(program), list(getattr(item, "consts", ()))], known)
        return known[id(item)]
    if isinstance(item, dict):
        item = sorted(item.items(), key=lambda pair: str(pair[0]))
    if isinstance(item, list | tuple):
        text = b"".join(_digest(part, known) for part in item)
    elif item is None or isinstance(item, bool | int | float | complex | str | np.dtype | Enum):
        text = str(item).encode()
    elif hasattr(item, "__array__"):
        array = np.ascontiguousarray(item)
        text = f"{array.dtype}{array.shape}".encode() + hashlib.sha256(array.ravel().view(np.uint8).data).digest()
    else:  # such as a rule for derivatives, whose `repr` holds an address
        text = type(item).__name__.encode()
    return hashlib.sha256(text).digest()


def digest_of(item: object) -> str:
    """Of programs, arrays, numbers and texts, in any nesting of lists and dictionaries."""
    return _digest(item, {}).hex()[:16]


def run_key(solver: AnySolver, *start: object) -> str:
    """Equal for runs of the same solver from the same `start`, which is any arrays and numbers."""
    inner, twin = uncorrected(solver), on_one_device(with_any_step(solver), backend="xla")
    state = jax.ShapeDtypeStruct(inner.shape, inner.dtype)
    program = jax.make_jaxpr(lambda *arguments: advance(twin, *arguments))(state, initial_carry(twin), 0.0, 1.0, 1, 0)
    limits = [getattr(solver, name, None) for name in ("fixed_step", "longest_step")]
    return digest_of([program, inner.current_geometry.x, limits, start])
