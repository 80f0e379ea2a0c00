"""Refusing a state that no run can start from."""

import numpy as np

from dgnn.physics.equation import Equation
from dgnn.support.errors import require


def require_physical(equation: Equation, q: np.ndarray, origin: str) -> None:
    require(np.isfinite(q).all(), f"{origin} holds non-finite values (NaN or inf). Repair it, or use another state.")
    with np.errstate(all="ignore"):
        for name, values in equation.positive(tuple(q)).items():
            require(
                np.all(values > 0),
                f"{origin} is not physical: its {name} falls to {np.nanmin(values):.3g}, and must be positive. "
                f"Check its fields; a store holds the conserved variables {', '.join(equation.variables)}.",
            )
