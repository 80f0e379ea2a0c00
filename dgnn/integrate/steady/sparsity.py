"""Which nodes the right-hand side at each node reads, and the Jacobian that a few derivatives then give.

Nodes that no row has in common share a colour. One directional derivative perturbs all the nodes of one colour at once,
and each of its entries is an entry of the Jacobian (Curtis, Powell and Reid, 1974).
"""

from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from dgnn.mesh.faces import FaceTable
from dgnn.solver import Solver

Vector: TypeAlias = Float[np.ndarray, " unknown"]
"""A state, flattened from (element, node, variable)."""


def _lines(size: int, dim: int) -> list[sparse.csr_array]:
    """For each axis, the pairs of an element's nodes that lie on one line along it."""
    factors = [[np.ones((size, size)) if own == axis else np.eye(size) for own in range(dim)] for axis in range(dim)]
    return [sparse.csr_array(reduce(np.kron, each), dtype=bool) for each in factors]  # type: ignore[arg-type]


def _first_derivatives(table: FaceTable, size: int, has_face_nodes: bool) -> sparse.csr_array:
    """A derivative reads the lines through a node, and the neighbour's values where those lines meet a face."""
    dim, count = table.dim, table.elements * size**table.dim
    slots, reach = np.arange(len(table.beyond)), sparse.eye_array(count, dtype=bool, format="csr")
    lines = [sparse.kron(sparse.eye_array(table.elements, dtype=bool), own, "csr") for own in _lines(size, dim)]
    axis_of, axis_beyond = slots % (2 * dim) // 2, table.beyond % (2 * dim) // 2

    def trace(nodes: Int[np.ndarray, "slot face_node"], axes: Int[np.ndarray, " slot"]) -> sparse.csr_array:
        """The nodes that give the value at each of these places on the faces."""
        if has_face_nodes:
            return reach[nodes.ravel()]
        return sparse.vstack(lines, "csr")[(axes[:, None] * count + nodes).ravel()]

    ours = trace(table.nodes_of(slots, size), axis_of)
    theirs = trace(table.nodes_beyond(slots, size), np.where(table.beyond < 0, axis_of, axis_beyond))
    return sum(lines, ours.T @ theirs).astype(bool).tocsr()


def node_pattern(solver: Solver) -> sparse.csr_array:
    """True where the right-hand side at the row's node may depend on the state at the column's, at a given blend."""
    basis = solver.basis
    first = _first_derivatives(solver.boundaries.table, basis.size, basis.family == "lobatto")
    pattern = first @ first if solver.equation.is_viscous else first
    pattern.sort_indices()
    return pattern


def colours_of(pattern: sparse.csr_array) -> Int[np.ndarray, " node"]:
    """A greedy colouring of the columns of a symmetric pattern, in which no row holds a colour twice."""
    count, starts, rows = pattern.shape[0], pattern.indptr, pattern.indices
    colours, taken = np.zeros(count, int), np.zeros((count, 2 * np.diff(starts).max()), bool)
    for column in np.argsort(-np.diff(starts), kind="stable"):
        own = rows[starts[column] : starts[column + 1]]
        is_taken = taken[own].any(axis=0)
        if is_taken.all():
            taken, is_taken = np.pad(taken, ((0, 0), (0, 32))), np.append(is_taken, False)
        colours[column] = colour = is_taken.argmin()
        taken[own, colour] = True
    return colours


class Colouring:
    """The nodes of a solver, in colours. `Colouring(solver).jacobian(product)` is the matrix of a linear `product`."""

    def __init__(self, solver: Solver) -> None:
        self.pattern, self.variables = node_pattern(solver), solver.shape[0]
        self.colours = colours_of(self.pattern)
        of_entries = self.colours[self.pattern.indices]
        by_colour = np.argsort(of_entries, kind="stable").astype(self.pattern.indices.dtype)
        self._entries = np.split(by_colour, np.cumsum(np.bincount(of_entries))[:-1])

    def jacobian(self, product: Callable[[Vector], Vector]) -> sparse.bsr_array:
        """In blocks that each join two nodes."""
        pattern, variables = self.pattern, self.variables
        blocks = np.empty((pattern.nnz, variables, variables), np.float32)
        for colour, entries in enumerate(self._entries):
            rows = np.searchsorted(pattern.indptr, entries, side="right") - 1
            seeds = (np.outer(self.colours == colour, unit).ravel() for unit in np.eye(variables))
            blocks[entries] = np.stack([product(seed).reshape(-1, variables)[rows] for seed in seeds], axis=-1)
        return sparse.bsr_array((blocks, pattern.indices, pattern.indptr))
