"""Names for compiled programs, in words that a user knows."""

import re
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
NOTICE = "Compiling %s. Later runs of this case reuse it."


def labelled(function: Callable[P, T], label: str) -> Callable[P, T]:
    """`function`, for `jax.jit`, under a `label` that begins with "the"."""

    def same(*arguments: P.args, **options: P.kwargs) -> T:
        return function(*arguments, **options)

    same.__name__ = label.replace(" ", "_")
    return same


def label_of(program: str) -> str:
    """Of a program, from a name that XLA gives it.

    Example:
        >>> label_of("jit_the_time_steps-5f0c")
        'the time steps for XLA'
    """
    found = re.match(r"jit_(the_\w+)", program)
    return f"{found[1].replace('_', ' ') if found else 'a program'} for XLA"
