"""Smooth curves through chains of vertices: a wall in 2D, or a rim or a crease of one in 3D."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from dgnn.mesh.curving.facets import Vectors, angle_between, unit

FLAT = 2e-4
"""A smaller angle, in radians, is taken for the rounding of coordinates."""
KINK = 5.0
"""An angle so many times those beside it is a corner too."""
LONG = 4.0
"""An edge so many times as long as the next may be a whole flat side."""
Bends = Float[np.ndarray, "edge 2 dim"]
"""By how much a cubic edge's derivative differs from its chord, at its two ends."""


def _chains(ends: Int[np.ndarray, "edge 2"]) -> Iterator[tuple[list[int], list[int]]]:
    """The vertices and edges of each run from branch to branch, and of each loop, which ends at its first vertex."""
    pairs, edges_at = ends.tolist(), defaultdict(list)
    for edge, pair in enumerate(pairs):
        for vertex in pair:
            edges_at[vertex].append(edge)
    left = set(range(len(pairs)))
    for start in sorted(edges_at, key=lambda vertex: len(edges_at[vertex]) == 2):
        for edge in edges_at[start]:
            vertices, edges = [start], []
            while edge in left:
                left.remove(edge)
                edges.append(edge)
                vertices.append(sum(pairs[edge]) - vertices[-1])
                edge = sum(onward) - edge if len(onward := edges_at[vertices[-1]]) == 2 else edge
            if edges:
                yield vertices, edges


def _breaks(x: Vectors, is_loop: bool, corner_angle: float) -> Bool[np.ndarray, " edge"]:
    """Whether the curve begins anew at the start of each edge: at a corner, or at an end of a flat stretch."""
    chords = np.diff(x, axis=0)
    lengths, directions = np.linalg.norm(chords, axis=1), unit(chords)
    turns, angles = directions - np.roll(directions, 1, axis=0), angle_between(directions, np.roll(directions, 1, 0))
    is_sharp = angles > corner_angle
    is_sharp[0] |= not is_loop
    mild = np.where(is_sharp, 0, angles)
    before, after = np.roll(mild, 1), np.roll(mild, -1)
    is_kink = angles > KINK * np.maximum(np.maximum(before, after), FLAT)

    # Three vertices in line make a flat stretch, unless the curve only changes its hand there.
    changes_hand = (np.roll(turns, 1, axis=0) * np.roll(turns, -1, axis=0)).sum(axis=1) < 0
    in_line = ~is_sharp & (angles < FLAT) & ~(changes_hand & (np.minimum(before, after) > FLAT))
    # Where a long edge meets short ones, a smooth curve would turn by more than it does among them.
    ends_long = (np.roll(lengths, 1) > LONG * lengths) & (angles < after)
    starts_long = (lengths > LONG * np.roll(lengths, 1)) & (angles < before)
    return is_sharp | is_kink | in_line | np.roll(in_line, 1) | np.roll(in_line, -1) | ends_long | starts_long


def _spline_tangents(x: Vectors, is_loop: bool) -> Vectors:
    from scipy.interpolate import CubicSpline

    if len(x) == 2:
        return unit(x[[1, 1]] - x[0])
    lengths = np.append(0, np.linalg.norm(np.diff(x, axis=0), axis=1).cumsum())
    return unit(CubicSpline(lengths, x, bc_type="periodic" if is_loop else "not-a-knot")(lengths, 1))


def _tangents(points: Vectors, ends: Int[np.ndarray, "edge 2"], corner_angle: float) -> Float[np.ndarray, "edge 2 dim"]:
    """At both ends of each edge, and pointing as it does. They are those of a cubic spline from break to break."""
    tangents, degrees = np.zeros((*ends.shape, points.shape[1])), np.bincount(ends.ravel())
    for listed, listed_edges in _chains(ends):
        vertices, edges = np.array(listed), np.array(listed_edges)
        breaks = np.flatnonzero(_breaks(points[vertices], degrees[vertices[0]] == 2, corner_angle))
        marks = [*breaks, breaks[0] + len(edges)] if len(breaks) else [0, len(edges)]
        for start, end in pairwise(marks):
            places = np.arange(start, end) % len(edges)
            own, run = edges[places], vertices[np.append(places, places[-1] + 1)]
            along = _spline_tangents(points[run], is_loop=not len(breaks))
            both = np.stack([along[:-1], along[1:]], axis=1)
            tangents[own] = np.where((ends[own, 0] == run[:-1])[:, None, None], both, -both[:, ::-1])
    return tangents


def line_bends(points: Vectors, ends: Int[np.ndarray, "edge 2"], corner_angle: float) -> Bends:
    """Of edges that form lines. Their derivatives have the length with which a cubic follows a circle best."""
    tangents, chords = _tangents(points, ends, corner_angle), np.diff(points[ends], axis=1)
    turn = angle_between(tangents, unit(chords)).sum(axis=1)[:, None, None]
    return np.linalg.norm(chords, axis=2, keepdims=True) / np.cos(turn / 4) ** 2 * tangents - chords
