"""Telling a wall that is a polygon in place of a curve. High order resolves each of its false corners."""

import logging
import re
from collections.abc import Iterable

import numpy as np

from dgnn.mesh.curving.facets import angle_between, corners_of, is_straight, outward_normals
from dgnn.mesh.curving.walls import CORNER_ANGLE
from dgnn.mesh.faces import Slots, face_nodes, row_labels
from dgnn.mesh.unstructured import UnstructuredMesh

log = logging.getLogger(__name__)
LEAST_TURN = np.radians(0.5)
LEAST_DIRECTIONS = 5
"""A ramp or a chamfer has mild corners too, but only between a few directions."""


def looks_like_polygon(mesh: UnstructuredMesh, slots: Slots) -> bool:
    """Whether these faces are straight, and turn a little from one to the next through many directions."""
    if mesh.dim < 2 or len(slots) < LEAST_DIRECTIONS or not len(slots := slots[is_straight(mesh, slots)]):
        return False
    x = corners_of(mesh, slots)
    rounded = np.rint(x.reshape(-1, mesh.dim) / (1e-10 * np.abs(x).max()))
    corners = np.unique(rounded, axis=0, return_inverse=True)[1].reshape(len(slots), -1)
    labels = row_labels(corners[:, face_nodes(2, mesh.dim - 1)].reshape(-1, mesh.dim - 1))
    order = np.argsort(labels, kind="stable")
    faces = np.stack([order[:-1], order[1:]])[:, labels[order[1:]] == labels[order[:-1]]] // (2 * mesh.dim - 2)
    normals = outward_normals(mesh, slots)
    angles = angle_between(*normals[faces])
    turning = normals[faces[:, (angles > LEAST_TURN) & (angles < np.radians(CORNER_ANGLE))].ravel()]
    return len(np.unique(np.rint(turning / LEAST_TURN) + 0.0, axis=0)) >= LEAST_DIRECTIONS


def warn_of_polygons(mesh: UnstructuredMesh, walls: Iterable[str]) -> None:
    """Of those of these boundaries that `mesh.curve` has not seen."""
    given = mesh.origin.get("curve", [])
    polygons = [name for name in walls if name not in given and looks_like_polygon(mesh, mesh.faces.groups[name])]
    if polygons:
        log.warning(
            "The straight faces of %s look like a polygon in place of a smooth wall, and a high order is wrong at "
            'each of its vertices. To bend them, add "mesh.curve=[%s]".',
            ", ".join(polygons),
            ",".join(re.sub(r"[^\w+-]", "_", name) for name in [*given, *polygons]),
        )
