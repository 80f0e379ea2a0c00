"""An element's stencil, sorted by how it behaves under the mirrors of a square or cube.

The 2^d mirrors, numbered by bits, carry one corner's slots over the whole stencil. A Hadamard transform
over these images gives 2^d parity classes, each of which a mirror only multiplies by +1 or -1. A linear
map commutes with the mirrors exactly when it acts on each class alone, at 2^-d of a dense map's cost.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

OWN = -1


class Slot(NamedTuple):
    variable: int
    axis: int
    """OWN, or the axis of the lower neighbour (for an input) or of the lower face (for an output)"""
    node: tuple[int, ...]


@dataclass(frozen=True)
class ParityStencil:
    """For a gas: variable 0 is the density, 1 to d the momentum, and the last the pressure or energy."""

    dim: int
    size: int
    depth: int
    """Layers of nodes read from each face neighbour."""

    @property
    def classes(self) -> int:
        return 2**self.dim

    @property
    def variables(self) -> int:
        return self.dim + 2

    def _nodes(self, axis: int) -> list[tuple[int, ...]]:
        near, half = range(self.size - self.depth, self.size), range((self.size + 1) // 2)
        return list(product(*(near if other == axis else half for other in range(self.dim))))

    @cached_property
    def inputs(self) -> list[Slot]:
        """Ordered so that the element's own momentum comes first, and then its neighbours'."""
        axes = [OWN, *range(self.dim)]
        slots = [Slot(v, axis, node) for axis in axes for v in range(self.variables) for node in self._nodes(axis)]
        return sorted(slots, key=lambda slot: not 1 <= slot.variable <= self.dim)

    @cached_property
    def outputs(self) -> list[Slot]:
        nodes = [Slot(v, OWN, node) for v in range(self.variables) for node in self._nodes(OWN)]
        return nodes + [Slot(v, axis, ()) for v in range(self.variables) for axis in range(self.dim)]

    @property
    def own_momentum(self) -> int:
        return self.dim * len(self._nodes(OWN))

    @property
    def momentum(self) -> int:
        return len(self.inputs) // self.variables * self.dim

    @cached_property
    def anchors(self) -> list[tuple[int, int]]:
        """(class, input) of each variable's central value, the only entries that a uniform flow fills."""
        centre = self._nodes(OWN)[-1]
        return [(self.parity(v), self.inputs.index(Slot(v, OWN, centre))) for v in range(self.variables)]

    def parity(self, variable: int) -> int:
        """The mirrors that turn this variable's sign."""
        return 1 << (variable - 1) if 1 <= variable <= self.dim else 0

    def images(self, slots: list[Slot]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(mirror, slot) arrays: the side (0 for OWN, else 1 + 2 axis + upper), the flat node, and the sign."""

        def image(mirror: int, slot: Slot) -> tuple[int, int, int]:
            node = [self.size - 1 - i if mirror >> axis & 1 else i for axis, i in enumerate(slot.node)]
            side = 0 if slot.axis == OWN else 1 + 2 * slot.axis + (mirror >> slot.axis & 1)
            flat = sum(i * self.size**power for power, i in enumerate(reversed(node)))
            return side, flat, -1 if mirror & self.parity(slot.variable) else 1

        side, node, sign = np.array([[image(m, slot) for m in range(self.classes)] for slot in slots]).T
        return side, node, sign

    def turns(self, slots: list[Slot]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each reordering of the axes, where it takes the classes and the slots."""
        place = {slot: index for index, slot in enumerate(slots)}

        def moved(slot: Slot, order: tuple[int, ...]) -> int:
            variable = 1 + order[slot.variable - 1] if self.parity(slot.variable) else slot.variable
            node = tuple(slot.node[order.index(axis)] for axis in range(len(slot.node)))
            return place[Slot(variable, OWN if slot.axis == OWN else order[slot.axis], node)]

        return [
            (
                np.array([sum((c >> a & 1) << order[a] for a in range(self.dim)) for c in range(self.classes)]),
                np.array([moved(slot, order) for slot in slots]),
            )
            for order in permutations(range(self.dim))
        ]
