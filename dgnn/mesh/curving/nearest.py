"""The nearest point on a set of straight faces or edges, found by walking from a good first guess."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.mesh.curving.facets import Vectors

MOST_MOVES = 30
Indices = Int[np.ndarray, " point"]
Coordinates = Float[np.ndarray, "point axis"]
"""From zero to one across a face."""


class Feet(NamedTuple):
    face: Indices
    place: Coordinates
    distance: Float[np.ndarray, " point"]

    def values(
        self, nodal: Float[np.ndarray, "face face_node value"], basis: Basis
    ) -> Float[np.ndarray, "point value"]:
        """Of a field that is given at the faces' nodes."""
        weights = basis.interpolation(2 * self.place[:, 0] - 1)
        if self.place.shape[1] == 2:
            weights = np.einsum("pa,pb->pab", weights, basis.interpolation(2 * self.place[:, 1] - 1))
        columns = weights.reshape(len(self.face), nodal.shape[1]).T
        return np.sum([weight[:, None] * nodal[self.face, node] for node, weight in enumerate(columns)], axis=0)


def _dot(a: Vectors, b: Vectors) -> Float[np.ndarray, " point"]:
    return np.einsum("pd,pd->p", a, b)


def _on_segment(start: Vectors, end: Vectors, x: Vectors) -> tuple[np.ndarray, np.ndarray]:
    t = (_dot(x - start, end - start) / _dot(end - start, end - start)).clip(0, 1)
    return t, np.linalg.norm(start + t[:, None] * (end - start) - x, axis=1)


def _on_face(corners: Float[np.ndarray, "point 4 dim"], x: Vectors) -> tuple[Coordinates, np.ndarray]:
    """By Gauss-Newton steps. Where they leave the face, the nearest point lies on one of its edges."""
    origin = corners[:, 0]
    first, second = corners[:, 2] - origin, corners[:, 1] - origin
    twist = corners[:, 3] - corners[:, 2] - second
    u, v = np.full((2, len(x), 1), 0.5)
    for _ in range(5):
        a, b, gap = first + v * twist, second + u * twist, x - (origin + u * first + v * second + u * v * twist)
        aa, ab, bb, ag, bg = (_dot(*pair)[:, None] for pair in ((a, a), (a, b), (b, b), (a, gap), (b, gap)))
        size = (aa * bb - ab**2).clip(1e-300)
        u, v = (u + (bb * ag - ab * bg) / size).clip(-0.2, 1.2), (v + (aa * bg - ab * ag) / size).clip(-0.2, 1.2)
    place = np.hstack([u, v])
    distance = np.linalg.norm(x - (origin + u * first + v * second + u * v * twist), axis=1)
    outside = np.flatnonzero((np.abs(place - 0.5) > 0.5).any(axis=1))
    distance[outside] = np.inf
    for start, end, axis, level in ((0, 1, 0, 0), (2, 3, 0, 1), (0, 2, 1, 0), (1, 3, 1, 1)):
        t, own = _on_segment(corners[outside, start], corners[outside, end], x[outside])
        is_nearer = own < distance[outside]
        moved = outside[is_nearer]
        place[moved, axis], place[moved, 1 - axis], distance[moved] = level, t[is_nearer], own[is_nearer]
    return place, distance


@dataclass(frozen=True)
class Patches:
    """Segments or bilinear faces, with their corners in C order."""

    points: Vectors
    corners: Int[np.ndarray, "face corner"]

    @cached_property
    def _by_vertex(self) -> tuple[np.ndarray, np.ndarray]:
        """The faces at each vertex in turn, and where each vertex's begin."""
        order = np.argsort(self.corners.ravel(), kind="stable")
        return order // self.corners.shape[1], np.searchsorted(self.corners.ravel()[order], range(len(self.points) + 1))

    def _projected(self, faces: Indices, x: Vectors) -> tuple[Coordinates, np.ndarray]:
        corners = self.points[self.corners[faces]]
        if corners.shape[1] == 4:
            return _on_face(corners, x)
        t, distance = _on_segment(corners[:, 0], corners[:, 1], x)
        return t[:, None], distance

    def _improve(self, feet: Feet, which: Indices, faces: Indices, x: Vectors) -> Indices:
        """Those of the points that are nearer to these faces, to which they move."""
        is_new = faces != feet.face[which]
        which, faces = which[is_new], faces[is_new]
        place, distance = self._projected(faces, x[which])
        is_nearer = distance < (1 - 1e-9) * feet.distance[which]
        moved = which[is_nearer]
        feet.face[moved], feet.place[moved] = faces[is_nearer], place[is_nearer]
        feet.distance[moved] = distance[is_nearer]
        return moved

    def nearest(self, x: Vectors, guesses: Int[np.ndarray, "point guess"]) -> Feet:
        """A walk stays on the side of a thin body that it starts on, where a search by distance alone would not."""
        feet, walking = Feet(guesses[:, 0].copy(), *self._projected(guesses[:, 0], x)), np.arange(len(x))
        for faces in guesses.T[1:]:
            self._improve(feet, walking, faces, x)
        listed, starts = self._by_vertex
        for _ in range(MOST_MOVES):
            walking = walking[(np.abs(feet.place[walking] - 0.5) == 0.5).any(axis=1)]
            if not len(walking):
                break
            corner = np.ravel_multi_index(tuple(feet.place[walking].T > 0.5), [2] * feet.place.shape[1])
            vertex, moved = self.corners[feet.face[walking], corner], []
            for turn in range(np.diff(starts)[vertex].max()):
                has_more = starts[vertex] + turn < starts[vertex + 1]
                moved.append(self._improve(feet, walking[has_more], listed[starts[vertex[has_more]] + turn], x))
            walking = np.unique(np.concatenate(moved))
        return feet
