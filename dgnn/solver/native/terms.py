"""The two things that Python hands to a kernel's source: constants, and functions to print."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.physics import Values


def table(kind: str, name: str, values: Any) -> str:
    """A constexpr C++ scalar or array."""
    array = np.asarray(values)
    body = repr(array.tolist()).lower().replace("[", "{").replace("]", "}")
    return f"constexpr {kind} {name}{''.join(f'[{size}]' for size in array.shape)} = {body};"


@dataclass(frozen=True)
class Term:
    """A pointwise function of (parameters, *groups). Its adjoint is by the first `varying` groups."""

    function: Callable[..., Any]
    sizes: Sequence[int]
    varying: int
    arrays: bool = False
    """Whether each group, and the result, is one flat array."""

    def forward(self, *arguments: Values) -> list[Values]:
        result = self.function(*arguments)
        return [result if self.arrays else [jnp.asarray(value, float) for value in result]]

    def adjoint(self, parameters: Values, *groups: Values) -> Sequence[Values]:
        *inputs, cotangent = groups
        fixed = inputs[self.varying :]
        _, pullback = jax.vjp(lambda *x: self.forward(parameters, *x, *fixed)[0], *inputs[: self.varying])
        return pullback(cotangent if self.arrays else list(cotangent))
