"""A store's snapshots as an array that stays on disk."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, PyTree
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike

from dgnn.mesh import Geometry
from dgnn.storage.store import Store


class StoredStates(NDArrayOperatorsMixin):
    """An index reads only the snapshots that it picks. `np.asarray` and arithmetic read them all.

    Args:
        store: an open store, which stays open.
        target: the geometry to which each snapshot is filtered, if its order is not the store's.
    """

    def __init__(self, store: Store, target: Geometry | None = None) -> None:
        self._store, self._target = store, target
        nodes = (target.basis.size,) * store.dim if target else store.shape[3:]
        self.shape, self.ndim, self.dtype = (*store.shape[:3], *nodes), len(store.shape), store.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"StoredStates({str(self._store.path)!r}, shape={self.shape})"

    def _snapshot(self, index: int) -> Float[np.ndarray, "variable element *node"]:
        return self._store.filtered(index, self._target) if self._target else self._store[index]

    def __getitem__(self, index: PyTree[ArrayLike | slice]) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        is_whole = isinstance(first, slice) or (first is not None and first is not ... and np.ndim(first) == 0)
        if not is_whole and (rest or first is None or np.ndim(first) != 1):  # NumPy's rules for these are its own
            return self[:][index]
        picked, kept = np.arange(len(self))[first], (slice(None),) * isinstance(first, slice) + tuple(rest)
        states = np.empty((picked.size, *self.shape[1:]), self.dtype)
        for place, snapshot in enumerate(picked.ravel().tolist()):
            states[place] = self._snapshot(snapshot)
        return states.reshape(*picked.shape, *self.shape[1:])[kept]

    def __iter__(self) -> Iterator[Float[np.ndarray, "variable element *node"]]:
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: ArrayLike, **options: object) -> np.ndarray:
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)
