"""A differentiable DGSEM solver with neural corrections trained through it.

The names below load on first use, so importing the package does not import JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "errors": ["DgnnError"],
    "basis": ["Basis", "project"],
    "mesh": ["Mesh"],
    "physics": ["Burgers", "Equation", "Euler", "NavierStokes", "Problem", "problems"],
    "solver": ["Scheme", "Solver", "trajectory"],
    "correction": ["CorrectedSolver", "Guard", "StencilCorrection", "SymmetricCorrection"],
    "storage": ["Store"],
    "learning": ["Flow", "Recipe", "load_model", "train"],
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'dgnn' has no attribute {name!r}")
    return getattr(import_module(f"dgnn.{_HOME[name]}"), name)
