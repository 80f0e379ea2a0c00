"""From straight-sided walls to curved ones."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from dgnn.basis import Basis
from dgnn.mesh.curving.easing import eased
from dgnn.mesh.curving.facets import Outline, outward_normals, straight_facets, unit
from dgnn.mesh.curving.lines import FLAT, Bends, line_bends
from dgnn.mesh.curving.spreading import Spreading
from dgnn.mesh.curving.surfaces import surface_bends
from dgnn.mesh.element_shapes import cube_nodes, lagrange
from dgnn.mesh.names import matching_name
from dgnn.mesh.unstructured import UnstructuredMesh, require_size
from dgnn.support.errors import require

log = logging.getLogger(__name__)
CORNER_ANGLE = 55.0
"""Gmsh gives a small circle seven sides, which must pass for smooth."""
ORDER = 3
KINK = np.radians(5)
"""A smaller corner is not worth telling of."""


def _reaches(outline: Outline, bends: Bends) -> Float[np.ndarray, " vertex"]:
    """How far the bend is felt from each vertex: as far as the edges that bend there are long."""
    lengths = np.linalg.norm(outline.chords, axis=1)
    weights = np.linalg.norm(bends, axis=2).sum(axis=1) + 1e-12 * lengths
    totals = [np.bincount(outline.ends.ravel(), terms.repeat(2)) for terms in (weights * lengths, weights)]
    return totals[0] / totals[1].clip(1e-300)


def _at_nodes(outline: Outline, bends: Bends, basis: Basis) -> Iterator[Float[np.ndarray, "slot face_node value"]]:
    """For each group of facets, the motion of its faces' nodes, and last their reach."""
    by_side, reaches = outline.by_side(bends), _reaches(outline, bends)
    for group in outline.groups:
        shape, count = group.shape, outline.sides_each(group)
        own, by_side = np.split(by_side, [count * len(group.rings)])
        own = own.reshape(len(group.rings), count, 2, 1, -1)
        corners = cube_nodes(np.array([-1.0, 1.0]), shape.dim).astype(int)
        weights = lagrange(corners, cube_nodes(basis.nodes, shape.dim)) @ group.weights
        weights = weights.reshape(len(group.rings), -1, shape.corner_count)
        places = (weights @ shape.corners).reshape(-1, shape.corners.shape[1])
        motion = np.zeros((*weights.shape[:2], bends.shape[2]))
        for side in range(count):
            along = shape.along_edge(side, (side + 1) % shape.corner_count, places)
            t, share = (values.reshape(len(group.rings), -1, 1) for values in along)
            motion += share * ((1 - t) * own[:, side, 0] - t * own[:, side, 1])
        values = np.concatenate([motion, weights @ reaches[group.rings, None]], axis=2)
        yield values.reshape(group.slots.size, -1, values.shape[2])


def _outline(mesh: UnstructuredMesh, names: list[str], vertices: np.ndarray) -> Outline:
    points = np.zeros((vertices.max() + 1, mesh.dim))
    points[vertices] = mesh.points(np.array([-1.0, 1.0])).reshape(mesh.dim, mesh.size, -1).transpose(1, 2, 0)
    slots = np.unique(np.concatenate([mesh.faces.groups[name] for name in names]))
    return Outline(points, straight_facets(mesh, slots, vertices))


def _bends(mesh: UnstructuredMesh, outline: Outline, corner_angle: float) -> Bends:
    if mesh.dim == 2:
        bends = line_bends(outline.points, outline.ends, corner_angle)
    else:
        by_part = [outward_normals(mesh, own.slots.ravel()).reshape(*own.slots.shape, 3) for own in outline.groups]
        bends = surface_bends(outline, unit(np.concatenate([own.sum(axis=1) for own in by_part])), corner_angle)
    is_bent = np.abs(bends).max(axis=(1, 2)) > FLAT / 100 * np.linalg.norm(outline.chords, axis=1)
    return bends * is_bent[:, None, None]


def _corners(outline: Outline, bends: Bends) -> tuple[tuple[float, ...], ...]:
    """The places at which a 2D wall stays sharp."""
    leaving = unit(outline.chords[:, None] + bends) * np.array([1, -1])[:, None]
    sums = np.zeros_like(outline.points)
    np.add.at(sums, outline.ends, leaving)
    is_sharp = (np.linalg.norm(sums, axis=1) > KINK) & (np.bincount(outline.ends.ravel(), minlength=len(sums)) == 2)
    return tuple(map(tuple, outline.points[is_sharp].tolist()))


def curve_walls(mesh: UnstructuredMesh, names: Sequence[str], corner_angle: float = CORNER_ANGLE) -> UnstructuredMesh:
    """The mesh with the straight faces of these boundaries bent onto a smooth curve or surface through their vertices.

    Corners and flat sides stay as they are, and the elements near a wall bend with it. It is what `mesh.curve` does.

    Args:
        mesh: as `read_mesh` gives it, before it is refined.
        names: of the boundaries. Those that meet are curved as one.
        corner_angle: where a wall turns by more degrees than this, it keeps a sharp corner.

    Example:
        ```python
        mesh = dgnn.curve_walls(dgnn.read_mesh("naca0012.su2"), ["airfoil"])
        ```
    """
    require(isinstance(mesh, UnstructuredMesh) and mesh.dim > 1, "mesh.curve bends the walls of a 2D or 3D mesh file.")
    require(0 < corner_angle < 120, f"mesh.corner_angle={corner_angle} is out of range. Give degrees from 0 to 120.")
    require(not mesh.origin.get("refine"), "A refined mesh has vertices off its true walls. Curve it first.")
    require("curve" not in mesh.origin, "This mesh was curved already. Give all the walls to curve at once.")
    known = list({**mesh.faces.groups, **mesh.faces.inner_groups})
    names = [matching_name(str(name), known) for name in ([names] if isinstance(names, str) else names)]
    if not names:
        return mesh
    for name in names:
        require(name in mesh.faces.groups, f"mesh.curve bends outer boundaries, and {name} lies between elements.")
    origin = {**mesh.origin, "curve": names, "corner_angle": corner_angle}

    vertices = mesh.faces.shared_nodes(2)
    outline = _outline(mesh, names, vertices)
    bends = _bends(mesh, outline, np.radians(corner_angle)) if outline.groups else np.zeros(0)
    if not bends.any():
        reason = (
            f"flat between corners (see mesh.corner_angle={corner_angle:g})" if outline.groups else "curved already"
        )
        log.warning("mesh.curve changes nothing on %s: the faces there are %s.", ", ".join(names), reason)
        return replace(mesh, origin=origin)

    basis = Basis(max(ORDER, mesh.basis.degree))
    require_size(mesh.size, mesh.dim * basis.size**mesh.dim, "The mesh with mesh.curve", "Use a coarser mesh.")
    raised = replace(mesh, nodes=mesh.points(basis.nodes), origin=origin)
    wall = np.concatenate([group.slots.ravel() for group in outline.groups])
    bend = np.concatenate(list(_at_nodes(outline, bends, basis)))
    band, motion = Spreading(raised, outline.points, vertices, wall, bend).motion()
    raised.nodes[:, band] += eased(raised, vertices, band, motion)
    return replace(raised, notes=replace(mesh.notes, corners=_corners(outline, bends) if mesh.dim == 2 else ()))
