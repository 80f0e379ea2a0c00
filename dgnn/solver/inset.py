"""Where conditions and sources are sampled: a hair inside each face or element.

A node on an edge belongs to both elements there. A formula that jumps on that edge would give both the value of one
side, and so a wrong flux, however high the order.
"""

import re
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from dgnn.physics import Problem
from dgnn.physics.formula import formulas_in

Points = TypeVar("Points", np.ndarray, jax.Array)
FRACTION_WITH_JUMPS = 1e-6
"""Mesh files hold an edge's place to fewer digits than a formula does."""
ROUNDINGS = 8


def has_jumps(item: object) -> bool:
    """Whether `item` holds a `Formula` that may jump, as in has_jumps(Wall((Formula("x>0"), 0.0)))."""
    return any(re.search(r"[<>=]|sign|abs", each.text) for each in formulas_in(item))  # abs(y) / y is a jump too


@dataclass(frozen=True)
class Inset:
    """Moves the nodes of each face or element towards its centre.

    Args:
        fraction: of the way to the centre. A few roundings are added to it.
        dtype: the precision in which the positions will be used.

    Example:
        >>> Inset(0.1)(np.array([[[0.0, 1.0]]]))  # (dimension, face, node)
        array([[[0.05, 0.95]]])
    """

    fraction: float = 0.0
    dtype: DTypeLike = np.float64

    @classmethod
    def of(cls, problem: Problem, dtype: DTypeLike) -> "Inset":
        """Smooth formulas, and functions that cannot be looked into, move by the roundings alone."""
        return cls(FRACTION_WITH_JUMPS * has_jumps((problem.boundaries, problem.source)), dtype)

    def __call__(self, x: Points, axes: int | tuple[int, ...] = -1) -> Points:
        """`axes` run over the nodes of one face or element."""
        xp = x.__array_namespace__()
        # Measured from the lowest node, a coordinate that is constant on a face stays exactly so.
        lowest = x.min(axis=axes, keepdims=True)
        inwards = lowest + (x - lowest).mean(axis=axes, keepdims=True) - x
        roundings = ROUNDINGS * float(np.finfo(self.dtype).eps) * xp.abs(x).max(axis=axes, keepdims=True)
        return x + self.fraction * inwards + xp.clip(0.01 * inwards, -roundings, roundings)
