"""Failures that a user can act on. The CLI prints them without a traceback."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeVar

T = TypeVar("T")


class DgnnError(ValueError):
    """Bad input or an unusable environment; the message names the cause and the remedy.

    Example:
        ```python
        try:
            mesh = dgnn.read_mesh("wing.msh")
        except dgnn.DgnnError as error:
            print(error)
        ```
    """


class Diverged(DgnnError):
    """A run left the physical states. It is a `DgnnError`.

    Args:
        message: when it happened, and what to try.
        trajectory: the run up to then, if `solve` made it.

    Example:
        ```python
        try:
            run = dgnn.solve(solver, t_end=100)
        except dgnn.Diverged as error:
            run = error.trajectory
        ```
    """

    def __init__(self, message: str, trajectory: object = None) -> None:
        super().__init__(message)
        self.trajectory = trajectory


class NotConverged(DgnnError):
    """The search for a steady state ended without one. It is a `DgnnError`.

    Args:
        message: how far the residual fell, and what to try.
        q: the last state, from which another search may start.
        residuals: at the start and after each step, as fractions of the start's.

    Example:
        ```python
        try:
            q = dgnn.steady(solver, max_steps=20)
        except dgnn.NotConverged as error:
            q = dgnn.steady(solver, error.q)
        ```
    """

    def __init__(self, message: str, q: object = None, residuals: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.q, self.residuals = q, residuals


def require(condition: Any, message: str) -> None:
    if not condition:
        raise DgnnError(message)


def choose(key: str, name: Any, choices: Mapping[str, T]) -> T:
    require(
        isinstance(name, str) and name in choices,
        f"{key}={name} is unknown. Choose one of: {', '.join(choices)}.",
    )
    return choices[name]


def require_above(key: str, value: Any, bound: float = 0.0, *, or_equal: bool = False) -> None:
    """Check a number's lower bound. Traced values pass, as they have no value yet."""
    if hasattr(value, "dtype") and not isinstance(value, Real):
        return
    number = isinstance(value, int | float | Real) and not isinstance(value, bool) and math.isfinite(value)
    require(
        number and (value >= bound if or_equal else value > bound),
        f"{key}={value} is out of range. Give a finite number {'of at least' if or_equal else 'above'} {bound:g}.",
    )


def require_count(key: str, value: Any, least: int = 1) -> None:
    require(
        hasattr(value, "__index__") and not isinstance(value, bool) and value >= least,
        f"{key}={value} is out of range. Give a whole number of at least {least}.",
    )
