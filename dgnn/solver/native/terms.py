"""The two things that Python hands to a kernel's source: constants, and functions to print."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.physics import Scalar, Values


def table(kind: str, name: str, values: Any) -> str:
    """A constexpr C++ scalar or array."""
    array = np.asarray(values)
    body = repr(array.tolist()).lower().replace("[", "{").replace("]", "}")
    return f"constexpr {kind} {name}{''.join(f'[{size}]' for size in array.shape)} = {body};"


class Asked(NamedTuple):
    """The cotangents that an adjoint gives beside those of the fields. No code is generated for any other."""

    parameters: tuple[int, ...] = ()
    """Their places in `Problem.parameters`."""
    geometry: bool = False


FIELDS_ALONE = Asked()


@dataclass(frozen=True)
class Term:
    """A pointwise function of (parameters, *groups). Its adjoint is always by the first `varying` groups."""

    function: Callable[..., Any]
    sizes: Sequence[int]
    varying: int
    arrays: bool = False
    """Whether each group, and the result, is one flat array."""
    geometric: tuple[int, ...] = ()
    """The later groups that hold metric terms or positions."""
    parametric: tuple[int, ...] = ()
    """The later groups that the kernel has computed from the parameters."""

    def forward(self, *arguments: Values) -> list[Values]:
        result = self.function(*arguments)
        return [result if self.arrays else [jnp.asarray(value, float) for value in result]]

    def adjoint(self, parameters: Values, *groups: Values, asked: Asked | None = None) -> Sequence[Values]:
        """The cotangents of the `varying` groups, from that of the result, which is the last of `groups`.

        With `asked`, those of the `geometric` and the `parametric` groups and of the parameters follow. Each is empty
        unless it is asked for.
        """
        *inputs, cotangent = groups
        numbers, by_geometry = asked or FIELDS_ALONE
        places = [*range(self.varying), *self.geometric * by_geometry, *self.parametric * bool(numbers)]

        def function(changed: dict[int, Values], values: list[Scalar]) -> Values:
            given = dict(enumerate(parameters)) | dict(zip(numbers, values))
            return self.forward(list(given.values()), *(dict(enumerate(inputs)) | changed).values())[0]

        _, pullback = jax.vjp(function, {place: inputs[place] for place in places}, [parameters[i] for i in numbers])
        bars, by_parameters = pullback(cotangent if self.arrays else list(cotangent))
        later = [*(bars.get(place, []) for place in self.geometric + self.parametric), by_parameters]
        return [bars[place] for place in range(self.varying)] + ([] if asked is None else later)
