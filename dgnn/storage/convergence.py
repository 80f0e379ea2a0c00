"""How the search for a steady state went, as its store keeps it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dgnn.storage.store import Store


class Convergence(NamedTuple):
    """One entry for the start, and one for each step."""

    order: Int[np.ndarray, " step"]
    residual: Float[np.ndarray, " step"]
    """As a fraction of the start's."""
    cfl: Float[np.ndarray, " step"]
    iterations: Int[np.ndarray, " step"]
    """Of the Krylov solver."""
    seconds: Float[np.ndarray, " step"]
    """Of wall time since the search began, with compilation."""
    force: Float[np.ndarray, "step dim"]
    """On the first wall, or zero."""

    @classmethod
    def of(cls, store: Store) -> "Convergence | None":
        """None unless `dgnn steady` wrote the store."""
        saved = store.group("steady")
        return cls(*(saved[name] for name in cls._fields)) if set(cls._fields) <= set(saved) else None

    def datasets(self) -> dict[str, np.ndarray]:
        return {f"steady/{name}": np.asarray(values) for name, values in self._asdict().items()}
