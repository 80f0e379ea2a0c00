"""A 2D wall as lines of faces, and the points on them where the flow leaves the wall or meets it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis

OnFaces = Float[np.ndarray, "2 face node"]
Points = Float[np.ndarray, "point 2"]
CORNER = np.cos(np.radians(45))
SAMPLES = 41
"""On each face, between which a zero is found by a straight line."""
SHORTEST_BUBBLE = 0.5
"""In faces. A sign that holds for less is a wiggle of the polynomials, as beside a corner."""


class Line(NamedTuple):
    """Faces that follow one another with no corner between them, with the fluid on their left."""

    faces: Int[np.ndarray, " face"]
    is_reversed: np.ndarray
    """Whether each face's own nodes run against the line."""
    is_closed: bool

    def along(self, values: Float[np.ndarray, "*value all_faces node"]) -> Float[np.ndarray, "*value face node"]:
        own = values[..., self.faces, :]
        return np.where(self.is_reversed[:, None], own[..., ::-1], own)


def tangents(normals: OnFaces) -> OnFaces:
    """Along the lines, given normals that point out of the fluid."""
    return np.stack([-normals[1], normals[0]])


def lines_of(x: OnFaces, normals: OnFaces, basis: Basis) -> list[Line]:
    """The faces with the nodes `x`, joined end to end."""
    from scipy.spatial import KDTree

    is_reversed = ((x[..., -1] - x[..., 0]) * tangents(normals).mean(axis=-1)).sum(axis=0) < 0
    every = Line(np.arange(x.shape[1]), is_reversed, False)
    ends, directions = (every.along(values) @ basis.interpolation([-1.0, 1.0]).T for values in (x, normals))
    gaps, nearest = KDTree(ends[..., 0].T).query(ends[..., 1].T, [1, 2])  # a thin plate has two sides
    following, reach = np.full(len(every.faces), -1), 1e-3 * np.linalg.norm(np.diff(ends)[..., 0], axis=0)
    for gap, other in zip(gaps.T, np.minimum(nearest.T, len(following) - 1)):
        goes_on = (gap < reach) & ((directions[..., 1] * directions[:, other, 0]).sum(axis=0) > CORNER)
        following[goes_on] = other[goes_on]

    lines, is_left = [], np.ones(len(following), bool)
    for first in (*np.setdiff1d(every.faces, following), *every.faces):  # the open lines, and then the loops
        faces, face = [], first
        while face >= 0 and is_left[face]:
            faces.append(face)
            is_left[face], face = False, following[face]
        if faces:
            lines.append(Line(np.array(faces), is_reversed[faces], face == first))
    return lines


def _lasting_changes(is_forward: np.ndarray, is_closed: bool) -> list[int]:
    """The samples after which the sign changes, less those that bound a wiggle. The shortest wiggle goes first."""
    count, changes = len(is_forward), np.flatnonzero(is_forward != np.roll(is_forward, -1)).tolist()
    changes = changes if is_closed else [change for change in changes if change < count - 1]
    while changes:
        bounds = [*changes, changes[0] + count] if is_closed else [-1, *changes, count - 1]
        shortest = int(np.diff(bounds).argmin())
        if bounds[shortest + 1] - bounds[shortest] >= SHORTEST_BUBBLE * SAMPLES:
            break
        changes = [change for change in changes if not {change, change + count} & set(bounds[shortest : shortest + 2])]
    return changes


def zeros_of_shear(x: OnFaces, normals: OnFaces, shear: OnFaces, basis: Basis) -> tuple[Points, Points]:
    """Where the flow along the wall runs together, and so separates; and where it runs apart, and so attaches."""
    separations, attachments = list[np.ndarray](), list[np.ndarray]()
    matrix = basis.interpolation(np.linspace(-1, 1, SAMPLES)).T
    for line in lines_of(x, normals, basis):
        points = (line.along(x) @ matrix).reshape(2, -1).T
        forward = (line.along((shear * tangents(normals)).sum(axis=0)) @ matrix).ravel()
        for before in _lasting_changes(forward > 0, line.is_closed):
            after = (before + 1) % len(forward)
            fraction = forward[before] / (forward[before] - forward[after])
            point = points[before] + fraction * (points[after] - points[before])
            (separations if forward[before] > 0 else attachments).append(point)
    return tuple(np.array(sorted(map(tuple, each))).reshape(-1, 2) for each in (separations, attachments))  # type: ignore[return-value]
