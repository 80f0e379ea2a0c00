"""An order of the elements in which any stretch is a compact piece of the mesh, found by halving it again and again."""

import numpy as np
from jaxtyping import Float, Int

from dgnn.mesh.faces import OPEN, FaceTable
from dgnn.mesh.ordering import banded_order

PerElement = Int[np.ndarray, " element"]


def layer_numbers(table: FaceTable) -> Int[np.ndarray, "dim element"]:
    """The faces crossed along each axis on the way from one element. On a structured mesh, however bent, (i, j, k)."""
    count, faces = table.elements, 2 * table.dim
    visited = np.argsort(banded_order(table))
    neighbours = table.neighbours()
    # Each element is reached from the neighbour that was visited first. The very first is its own origin.
    face = visited[neighbours].argmin(axis=1)
    origin = neighbours[np.arange(count), face]
    has_origin = visited[origin] < visited
    origin = np.where(has_origin, origin, np.arange(count))
    steps = np.zeros((faces // 2, count), int)
    steps[face // 2, np.arange(count)] = has_origin * (1 - 2 * (face % 2))
    while (origin[origin] != origin).any():
        steps, origin = steps + steps[:, origin], origin[origin]
    return steps


def _best_cuts(
    pairs: Int[np.ndarray, "2 face"], place: PerElement, starts: Int[np.ndarray, " piece"], block: int
) -> tuple[Int[np.ndarray, " piece"], Int[np.ndarray, " piece"]]:
    """In each piece, the place between blocks of its middle third that parts the fewest `pairs`, and their number."""
    blocks = -(-len(place) // block)
    ends = np.sort(place[pairs] // block, axis=0) + 1
    parted = np.cumsum(np.bincount(ends[0], minlength=blocks + 1) - np.bincount(ends[1], minlength=blocks + 1))[:-1]

    firsts = starts // block
    lengths = np.diff(firsts, append=blocks)
    before, length = np.arange(blocks) - firsts.repeat(lengths), lengths.repeat(lengths)
    is_off_centre = (3 * before < length) | (3 * before > 2 * length)
    # Of equal cuts, one at a high power of two leaves pieces that can be halved again.
    power_of_two = before & -before
    best = np.lexsort([-power_of_two, parted, is_off_centre, firsts.repeat(lengths)])[firsts]
    return best * block, parted[best]


def pencil_order(table: FaceTable, centres: Float[np.ndarray, "dim element"], block: int, front: int) -> PerElement:
    """The mesh is split lengthwise into pencils, and each is gone along from end to end.

    A sweep so finds an element's neighbours in the cache, unless they lie in another pencil.

    Args:
        table: of elements whose upper faces meet lower ones.
        centres: of the elements.
        block: each stretch of so many elements is a compact piece.
        front: the most elements in a pencil's cross-section.
    """
    count, slots = table.elements, np.flatnonzero(table.beyond != OPEN)
    pairs = np.stack([slots, table.beyond[slots]])[:, slots < table.beyond[slots]] // (2 * table.dim)
    directions = np.concatenate([layer_numbers(table), centres])
    orders = np.argsort(directions, axis=1, kind="stable")  # by piece, and within each along the direction
    starts = np.zeros(1, int)
    while (sizes := np.diff(starts, append=count)).max() > block:
        places = np.argsort(orders, axis=1)
        cuts, parted = np.stack([_best_cuts(pairs, place, starts, block) for place in places], axis=1)
        if len(starts) == 1:
            lengthwise = int(parted.argmin())
            is_lengthwise = np.array([[abs(np.corrcoef(own, places[lengthwise]).min()) > 0.7] for own in places])
        # A wide piece is split into thinner pencils, and a long pencil into slices.
        is_wide, is_long = parted[lengthwise] > front, sizes > 2 * front
        is_shunned = np.where(is_wide, is_lengthwise, is_long & ~is_lengthwise)
        chosen = np.argmin(parted + len(table.beyond) * is_shunned, axis=0)

        piece = np.arange(len(starts)).repeat(sizes)[places[0]]
        cut = cuts[chosen, np.arange(len(starts))]
        half = 2 * piece + (places[chosen[piece], np.arange(count)] >= cut[piece])
        orders = np.take_along_axis(orders, np.argsort(half[orders], axis=1, kind="stable"), axis=1)
        starts = np.union1d(starts, cut)
        pairs = pairs[:, half[pairs[0]] == half[pairs[1]]]
    return orders[0]
