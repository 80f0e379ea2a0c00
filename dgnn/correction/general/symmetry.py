"""How an element's values move under the symmetries of a square or cube, and the matrices that commute with them.

A value's images under the 2^d mirrors form a slot. Their Hadamard transform gives one coefficient in each parity
class, and a matrix that keeps the classes apart commutes with every mirror. Averaging it over the orders of the
axes makes it commute with the rest.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations, product
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

Order = tuple[int, ...]


class Label(NamedTuple):
    """One value of an element."""

    name: str
    place: tuple[int, ...]
    """Measured from the element's centre, so that a mirror turns one sign."""
    axes: tuple[int, ...] = ()
    """The axes that it belongs to, if any."""
    is_vector: bool = False
    """Whether it is a vector's component along `axes[0]`."""

    def mirrored(self, signs: tuple[int, ...]) -> tuple["Label", int]:
        place = tuple(sign * at for sign, at in zip(signs, self.place))
        return self._replace(place=place), signs[self.axes[0]] if self.is_vector else 1

    def reordered(self, order: Order) -> "Label":
        """With axis a renamed order[a]."""
        place = tuple(self.place[order.index(axis)] for axis in range(len(order)))
        return self._replace(place=place, axes=tuple(order[axis] for axis in self.axes))


def mirrors(dim: int) -> list[tuple[int, ...]]:
    return list(product((1, -1), repeat=dim))


def hadamard(dim: int) -> Float[np.ndarray, "parity mirror"]:
    odd = np.array(mirrors(dim)) < 0
    return (-1.0) ** (odd.astype(int) @ odd.T)


@dataclass(frozen=True)
class Space:
    """A column of values."""

    labels: tuple[Label, ...]

    @classmethod
    def of(cls, *groups: Iterable[Label]) -> "Space":
        return cls(tuple(label for group in groups for label in group))

    @classmethod
    def hidden(cls, channels: int, dim: int) -> "Space":
        """Each channel has a copy for every symmetry, as (mirror, channel, order of the axes)."""
        copies = product(mirrors(dim), range(channels), permutations(range(dim)))
        return cls.of(Label(str(channel), place, order) for place, channel, order in copies)

    @property
    def dim(self) -> int:
        return len(self.labels[0].place)

    @cached_property
    def slots(self) -> list[Label]:
        return [label for label in self.labels if min(label.place) >= 0]

    @cached_property
    def images(self) -> tuple[Int[np.ndarray, "slot mirror"], Int[np.ndarray, "slot mirror"]]:
        """Where each slot's images lie in the column, and their signs."""
        row = {label: index for index, label in enumerate(self.labels)}
        images = [[slot.mirrored(signs) for signs in mirrors(self.dim)] for slot in self.slots]
        rows, signs = np.array([[(row[label], sign) for label, sign in each] for each in images]).transpose(2, 0, 1)
        return rows, signs

    @cached_property
    def to_classes(self) -> Float[np.ndarray, "parity slot value"]:
        rows, signs = self.images
        picks = signs[..., None] * (rows[..., None] == np.arange(len(self.labels)))
        return np.einsum("cm,smv->csv", hadamard(self.dim), picks)

    def reordering(self, order: Order) -> Int[np.ndarray, " slot"]:
        number = {slot: index for index, slot in enumerate(self.slots)}
        return np.array([number[slot.reordered(order)] for slot in self.slots])

    def folding(self, parity: int) -> list[int]:
        """The table of layer.h for one class: two counts, and then each slot with its partner in a swap of two axes."""
        signs, order = mirrors(self.dim)[parity], list(range(self.dim))
        for a, b in [pair for pair in combinations(order, 2) if signs[pair[0]] == signs[pair[1]]][:1]:
            order[a], order[b] = b, a
        partners, is_zero = self.reordering(tuple(order)), ~self.to_classes[parity].any(axis=1)
        pairs = [(slot, other) for slot, other in enumerate(partners) if slot < other and not is_zero[slot]]
        lone = [(slot, slot) for slot, other in enumerate(partners) if slot == other and not is_zero[slot]]
        zeros = [(slot, slot) for slot in np.flatnonzero(is_zero)]
        entries = np.ravel([*pairs, *lone, *zeros, *[(0, 0)] * len(pairs)])
        return [len(pairs) + len(lone), len(pairs), *map(int, entries)]


def symmetrised(matrix: Float[jax.Array, "parity row column"], rows: Space, columns: Space) -> jax.Array:
    classes, orders = mirrors(rows.dim), list(permutations(range(rows.dim)))
    total = 0 * matrix
    for order in orders:
        renamed = np.array([classes.index(Label("", signs).reordered(order).place) for signs in classes])
        total += matrix[renamed][:, rows.reordering(order)][:, :, columns.reordering(order)]
    return total / len(orders)
