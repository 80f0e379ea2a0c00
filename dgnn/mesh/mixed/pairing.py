"""Joining two triangles into a quadrilateral, which splits into four good elements where they give six poorer ones."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from dgnn.mesh.element_shapes import QUADRILATERAL, TRIANGLE
from dgnn.mesh.faces import row_labels
from dgnn.mesh.mixed.listing import Block, MixedMesh, Points
from dgnn.mesh.mixed.splitting import thinnest_child
from dgnn.mesh.mixed.thickness import corner_measures

LEAST_SINE = 0.5
"""A pair's angles lie between 30 and 150 degrees, unless its triangles' are worse."""
MOST_ROUNDS = 40


def _is_straight(block: Block, points: Points) -> Bool[np.ndarray, " element"]:
    if block.lattice is None:
        return np.ones(len(block), bool)
    corners = points[block.corners]
    misses = points[block.nodes] - block.shape.corner_weights(block.lattice / block.order) @ corners
    return np.abs(misses).max(axis=(1, 2)) <= 1e-7 * corner_measures(TRIANGLE, corners)[0]


def _candidates(corners: Int[np.ndarray, "triangle 3"], named: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two triangles at each inner edge that has no name, and the quadrilateral that they make."""
    edges = np.stack([corners, np.roll(corners, -1, axis=1)], axis=-1).reshape(-1, 2)
    labels, named_labels = np.split(row_labels(np.concatenate([edges, named])), [len(edges)])
    order = np.argsort(labels, kind="stable")
    is_pair = (labels[order[1:]] == labels[order[:-1]]) & ~np.isin(labels[order[1:]], named_labels)
    ours, theirs = order[:-1][is_pair], order[1:][is_pair]
    opposite = np.roll(corners, 1, axis=1).ravel()
    quads = np.stack([edges[ours, 0], opposite[theirs], edges[ours, 1], opposite[ours]], axis=1)
    return np.stack([ours, theirs], axis=1) // 3, quads


def _is_convex(x: Float[np.ndarray, "quad 4 coordinate"]) -> Bool[np.ndarray, " quad"]:
    sides = np.roll(x, -1, axis=1) - x
    turns = np.cross(sides, np.roll(sides, -1, axis=1))
    return ((turns * turns[:, :1]).sum(axis=2) > 0).all(axis=1)


def _matching(pairs: Int[np.ndarray, "pair 2"], count: int) -> Int[np.ndarray, " chosen"]:
    """Pairs that share no triangle. They are given from the best to the worst."""
    left, chosen, is_taken = np.arange(len(pairs)), [np.zeros(0, int)], np.zeros(count, bool)
    for _ in range(MOST_ROUNDS):
        # A pair is made when it is the best that is left for both of its triangles.
        best = np.full(count, len(pairs))
        np.minimum.at(best, pairs[left], left[:, None])
        chosen.append(left[(best[pairs[left]] == left[:, None]).all(axis=1)])
        is_taken[pairs[chosen[-1]]] = True
        left = left[~is_taken[pairs[left]].any(axis=1)]
    return np.sort(np.concatenate(chosen))


def _better_pairs(points: Points, triangles: Block, named: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that give thicker elements, from the most wanted on, and their quadrilaterals."""
    pairs, quads = _candidates(triangles.corners, named)
    apart, together = points[triangles.corners], points[quads]
    thickness = thinnest_child(TRIANGLE, apart)[pairs].min(axis=1)
    sine, own_sine = corner_measures(TRIANGLE, apart)[1][pairs].min(axis=1), corner_measures(QUADRILATERAL, together)[1]
    is_better = _is_convex(together) & (thinnest_child(QUADRILATERAL, together) > thickness)
    is_better &= (own_sine >= np.minimum(LEAST_SINE, sine)) & _is_straight(triangles, points)[pairs].all(axis=1)
    # Square corners come first, so that a grid that was cut into triangles comes back. Then come the thinnest
    # triangles, which set the step. Chance breaks ties, as a long row of them would take a round each.
    chance = np.random.default_rng(0).random(len(pairs))
    order = np.lexsort([chance, np.round(4 * np.log2(thickness)), np.minimum(np.round(20 * (1 - own_sine)), 1)])
    return pairs[order[is_better[order]]], quads[order[is_better[order]]]


def with_triangles_paired(mesh: MixedMesh) -> MixedMesh:
    """Curved triangles stay single, and so do those on either side of a named line."""
    named = np.concatenate([np.zeros((0, 2), int), *mesh.face_groups.values()])
    blocks, count = [], 0
    for block in mesh.blocks:
        if block.shape is not TRIANGLE:
            blocks.append(block)
            continue
        pairs, quads = _better_pairs(mesh.points, block, named)
        chosen = _matching(pairs, len(block))
        blocks.append(Block(QUADRILATERAL, block.numbers[pairs[chosen, 0]], quads[chosen]))
        blocks.append(block[np.setdiff1d(np.arange(len(block)), pairs[chosen])])
        count += len(chosen)
    return replace(mesh, blocks=list(filter(len, blocks))).noting(pairs=count)
