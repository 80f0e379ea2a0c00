"""The best trade of error against cost that a set of solvers offers."""

from collections.abc import Callable, Sequence

import numpy as np


def front(costs: Sequence[float], errors: Sequence[float]) -> list[int]:
    """The solvers that no cheaper one matches in error, cheapest first."""
    best: list[int] = []
    for index in np.lexsort((errors, costs)).tolist():
        if errors[index] < (errors[best[-1]] if best else np.inf):
            best.append(index)
    return best


def cost_at_error(costs: Sequence[float], errors: Sequence[float], error: float) -> float | None:
    """By log-log interpolation on the front, and None beyond its ends."""
    best = front(costs, errors)[::-1]
    x, y = np.log([errors[i] for i in best]), np.log([costs[i] for i in best])
    return float(np.exp(np.interp(np.log(error), x, y))) if best and x[0] <= np.log(error) <= x[-1] else None


def largest_stable(is_stable: Callable[[float], bool], guess: float, tolerance: float = 0.02) -> float:
    """Bisects, in the logarithm, between half the guess and twice it."""
    low, high = guess / 2, guess * 2
    while high / low > 1 + tolerance:
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return low
