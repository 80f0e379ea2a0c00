"""An approximate inverse of a Newton step's matrix: a solve for the elements' means, and then block ILU(0).

The method and its ordering are those of Persson and Peraire (2008). Only each element's own block is dense. On
quadrilaterals and hexahedra ILU(0) changes no other, so those between elements stay as sparse as the scheme makes them.
All is in float32, as the Krylov solver corrects for what is wrong here.
"""

import heapq
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu

from dgnn.integrate.steady.blocks import OWN, ElementBlocks, Indices
from dgnn.integrate.steady.sparsity import Vector

SMALL_SHIFT = 0.01
"""Factors made with at most this shift serve for any smaller one: beside an element's own block it hardly counts."""


def least_fill_order(blocks: ElementBlocks) -> Indices:
    """The elements, so that the next is always the one whose elimination ILU(0) gets least wrong.

    That follows the stream where convection rules, and runs along lines across a boundary layer.
    """
    reads = blocks.couplings()

    def discarded_fill(k: int) -> float:
        return sum(reads[i][k] * value for i in reads[k] for j, value in reads[k].items() if i != j)

    fill: dict[int, float] = {k: discarded_fill(k) for k in range(len(reads))}
    queue, order = sorted((value, k) for k, value in fill.items()), []
    while queue:
        value, k = heapq.heappop(queue)
        if fill.get(k) != value:  # it has been eliminated, or its fill has changed since
            continue
        order.append(k)
        del fill[k]
        for i in reads[k]:
            del reads[i][k]
            fill[i] = discarded_fill(i)
            heapq.heappush(queue, (fill[i], i))
    return np.array(order)


def _levels(order: Indices, around: Int[np.ndarray, "element side"]) -> Indices:
    """An element's level is one above that of its earlier neighbours, so that a level can be eliminated at once."""
    level = np.full(len(order), -1)
    for element in order:
        level[element] = level[around[element]].max() + 1
    return level


class BlockILU:
    """`BlockILU(blocks, shift)(b)` is roughly the x for which shift x - jacobian x = b."""

    def __init__(self, blocks: ElementBlocks, shift: float) -> None:
        self._level = _levels(least_fill_order(blocks), blocks.around)
        self._order = np.argsort(self._level, kind="stable")
        self._rank = np.argsort(self._order)
        ends = np.cumsum([0, *np.bincount(self._level)]).tolist()
        self._spans = [slice(first, last) for first, last in pairwise(ends)]

        self._inverses = np.empty((len(self._order), blocks.width, blocks.width), np.float32)
        for span in self._spans:
            self._inverses[span] = np.linalg.inv(self._pivots(blocks, self._order[span], shift))
        rise = self._level[blocks.around] - self._level[:, None]
        self._lower = [blocks.rows(self._order[span], rise < 0, self._rank) for span in self._spans]
        self._upper = [blocks.rows(self._order[span], rise > 0, self._rank) for span in self._spans]

    def _pivots(
        self, blocks: ElementBlocks, elements: Indices, shift: float
    ) -> Float[np.ndarray, "element row column"]:
        """The elements' own blocks, less what the elimination of their earlier neighbours takes from them."""
        pivots = shift * np.eye(blocks.width, dtype=np.float32) - blocks.dense(elements, OWN)
        is_earlier = self._level[blocks.around[elements]] < self._level[elements, None]
        for side in np.flatnonzero(is_earlier.any(axis=0)).tolist():
            ours = elements[is_earlier[:, side]]
            theirs = blocks.around[ours, side]
            back = blocks.dense(theirs, blocks.side_towards(theirs, ours))
            pivots[is_earlier[:, side]] -= blocks.dense(ours, side) @ self._inverses[self._rank[theirs]] @ back
        return pivots

    def __call__(self, b: Vector) -> Vector:
        given = b.reshape(len(self._order), -1, 1)[self._order].astype(np.float32)
        x = np.zeros_like(given)
        flat, shape = x.ravel(), (-1, *x.shape[1:])
        for span, lower in zip(self._spans, self._lower):
            x[span] = self._inverses[span] @ (given[span] + (lower @ flat).reshape(shape))
        for span, upper in zip(self._spans[::-1], self._upper[::-1]):
            x[span] += self._inverses[span] @ (upper @ flat).reshape(shape)
        return x[self._rank].ravel()


class Jacobian:
    """A Jacobian in blocks, with the last factors that were made of it."""

    def __init__(self, matrix: sparse.bsr_array, neighbours: Int[np.ndarray, "element face"]) -> None:
        self.blocks = ElementBlocks(matrix, neighbours)
        self._factors: BlockILU | None = None
        self._shift = np.inf

    def factors(self, shift: float) -> BlockILU:
        if self._factors is None or not shift <= self._shift <= SMALL_SHIFT:
            self._factors = None  # frees them first
            self._factors, self._shift = BlockILU(self.blocks, shift), shift
        return self._factors


class Preconditioner:
    """Called on b, it gives roughly the x for which (shift + gives takes^T - jacobian) x = b.

    Args:
        jacobian: of the residual.
        shift: the inverse of the pseudo-time step.
        means: its columns are the unit vectors that are constant in one variable on one element.
        gives: with `takes`, the term of low rank that holds any conserved totals. Both are in terms of the `means`.
        takes: see `gives`.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        shift: float,
        means: sparse.bsr_array,
        gives: sparse.csr_array,
        takes: sparse.csr_array,
    ) -> None:
        self._means, self._ilu = means.tocsr(), jacobian.factors(shift)
        self._of_means = (shift * means - jacobian.blocks.matrix @ means).tocsr()
        # The totals join the means as further unknowns, which keeps the matrix sparse.
        held = sparse.eye_array(gives.shape[1])
        bordered = sparse.block_array([[self._means.T @ self._of_means, gives], [takes.T, -held]], format="csc")
        self._factors, self._gives = splu(bordered.astype(float)), gives

    def __call__(self, b: Vector) -> Vector:
        count, totals = self._gives.shape
        b = b.astype(np.float32)  # or SciPy would copy each matrix to float64, at every product
        solved = self._factors.solve(np.pad(self._means.T @ b, (0, totals)).astype(float)).astype(np.float32)
        coarse = solved[:count]
        rest = b - self._of_means @ coarse
        if totals:
            rest -= self._means @ (self._gives @ solved[count:])
        return (self._means @ coarse + self._ilu(rest)).astype(float)
