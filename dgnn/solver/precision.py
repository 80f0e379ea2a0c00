"""On a GPU, float32 matrix products default to TF32, whose ten bits would drown the jumps at faces."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Every matrix product that `function` traces keeps all its bits, and so do their derivatives."""

    @wraps(function)
    def precise(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return precise
