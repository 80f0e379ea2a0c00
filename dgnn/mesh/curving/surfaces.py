"""The edges of a smooth surface through a wall's vertices, and the creases at which it stays sharp."""

import numpy as np
from jaxtyping import Bool, Float, Int

from dgnn.mesh.curving.facets import Outline, Vectors, angle_between, unit
from dgnn.mesh.curving.lines import FLAT, KINK, Bends, line_bends
from dgnn.mesh.faces import linked_parts

LEAST_KINK = np.radians(2)
STEEPEST = np.radians(75)
"""Beyond this turn, a surface is no longer a height over a vertex's tangent plane."""
PENALTIES = np.array([1e-13] * 2 + [1e-9] * 3 + [1e-6] + [1e-4] * 4)
"""On the terms of a fit, so that it takes the simplest surface where the vertices leave a choice."""
Pairs = Int[np.ndarray, "pair 2"]


def _sums(index: Int[np.ndarray, " term"], terms: Float[np.ndarray, "term value"]) -> Float[np.ndarray, "sum value"]:
    return np.stack([np.bincount(index, column) for column in terms.T], axis=1)


def _inner_sides(outline: Outline) -> Pairs:
    """The two sides of each edge that lies between two facets."""
    order = np.argsort(outline.edge, kind="stable")
    counts = np.bincount(outline.edge)
    return order[(np.cumsum(counts) - counts)[counts == 2, None] + np.arange(2)]


def _following(outline: Outline) -> Int[np.ndarray, " side"]:
    """The next side round each facet."""
    counts = np.bincount(outline.facet)
    firsts = (np.cumsum(counts) - counts)[outline.facet]
    return firsts + (np.arange(len(firsts)) + 1 - firsts) % counts[outline.facet]


def _is_smooth(outline: Outline, inner: Pairs, normals: Vectors, corner_angle: float) -> Bool[np.ndarray, " pair"]:
    """Whether the surface is smooth across each inner edge. The rules are those of `lines`."""
    facets, ends = outline.facet[inner], outline.sides[inner[:, 0]]
    angles = angle_between(*normals[facets.T])
    mild = np.where(angles > corner_angle, 0, angles)
    at_vertex = np.zeros(len(outline.points))
    np.maximum.at(at_vertex, ends, mild[:, None])
    following = _following(outline)
    opposite = outline.sides[following[following[inner]], 0]
    is_kink = angles > np.maximum(KINK * at_vertex[opposite].max(axis=1), LEAST_KINK)

    # A plane is a flat side if it has an edge well inside it. A strip of a cylinder has none.
    planes = linked_parts(facets[angles < FLAT, 0], facets[angles < FLAT, 1], len(normals))
    is_inside = (angles < FLAT) & (at_vertex[ends] < FLAT).all(axis=1)
    leaves_flat_side = np.isin(planes[facets], planes[facets[is_inside]]).any(axis=1) & (angles >= FLAT)
    return ~((angles > corner_angle) | is_kink | leaves_flat_side)


def _sectors(outline: Outline, smooth: Pairs) -> Int[np.ndarray, "side 2"]:
    """A number for each end of each side, which the facets round a vertex share unless a crease parts them."""
    # A side's number stands for the corner at its start.
    corners = np.stack([np.arange(len(outline.sides)), _following(outline)], axis=1)
    ours, theirs = corners[smooth[:, 0]], corners[smooth[:, 1]]
    is_reversed = outline.sides[smooth[:, 0], :1] != outline.sides[smooth[:, 1], :1]
    links = np.stack([ours, np.where(is_reversed, theirs[:, ::-1], theirs)], axis=-1).reshape(-1, 2)
    return linked_parts(links[:, 0], links[:, 1], len(corners))[corners]


def _refitted(normals: Vectors, centre: Int[np.ndarray, " pair"], offsets: Vectors) -> Vectors:
    """The normals of heights that are fitted over the planes of these ones, through the `offsets` from each centre.

    With the height's own square among its terms, the fit is exact on spheres and cylinders.
    """
    z = (offsets * normals[centre]).sum(axis=1)
    flat = offsets - z[:, None] * normals[centre]
    moments = _sums(centre, (flat[:, :, None] * flat[:, None]).reshape(-1, 9)) / np.bincount(centre)[:, None]
    variances, axes = np.linalg.eigh(moments.reshape(-1, 3, 3))
    # In units of the stencil's own extents, as wall faces may be very long.
    extents = np.sqrt(variances[:, 1:].clip(1e-14 * variances[:, 2:] + 1e-300))
    x, y = (np.einsum("pd,pda->pa", flat, axes[centre, :, 1:]) / extents[centre]).T
    bulge = np.sqrt(np.bincount(centre, z**2) / np.bincount(centre)) + 1e-4 * extents[:, 0]
    across, along = (z / extents[centre].T) ** 2
    terms = [x, y, x * x + across, y * y + along, x * y, (z / bulge[centre]) ** 2, x**3, x * x * y, x * y * y, y**3]

    weights = np.where(offsets.any(axis=1), 1 / (0.1 + x * x + y * y) ** 2, 0)
    weights /= np.bincount(centre, weights).clip(1e-300)[centre]
    matrix = np.array([[np.bincount(centre, weights * a * b) for a in terms] for b in terms]).transpose(2, 0, 1)
    right = np.array([np.bincount(centre, weights * term * z) for term in terms]).T
    slopes = np.linalg.solve(matrix + np.diag(PENALTIES), right[..., None])[:, :2, 0] / extents
    return unit(normals - np.einsum("sa,sda->sd", slopes, axes[:, :, 1:]))


def _sector_normals(outline: Outline, sectors: Int[np.ndarray, "side 2"], facet_normals: Vectors) -> Vectors:
    """From each vertex's neighbours and theirs, on its own side of any crease."""
    from scipy.sparse import csr_array

    own = sectors[:, 0]
    x = np.zeros((own.max() + 1, 3))
    x[own] = outline.points[outline.sides[:, 0]]
    normals = unit(_sums(own, facet_normals[outline.facet]))
    incidence = csr_array((np.ones(len(own)), (own, outline.facet)))
    beside = incidence @ incidence.T
    centre, other = (beside @ beside).nonzero()
    kept = (angle_between(normals[centre], normals[other]) < STEEPEST) | (beside[centre, other] > 0)
    for _ in range(3):
        normals = _refitted(normals, centre[kept], (x[other] - x[centre])[kept])
    return normals


def _across_lines(normals: Vectors, sectors: Int[np.ndarray, "side 2"], tangents: np.ndarray) -> Vectors:
    """The sectors' `normals`, turned to be normal to the `tangents` of these sides, which are rims or creases."""
    spans = np.zeros((len(normals), 3, 3))
    np.add.at(spans, sectors, tangents[..., :, None] * tangents[..., None, :])
    sizes, axes = np.linalg.eigh(spans)
    is_free = (sizes < 0.05) | (np.arange(3) == 0)
    return unit(np.einsum("sda,sa,sea,se->sd", axes, is_free, axes, normals))


def _bends_between(chords: Vectors, normals: Float[np.ndarray, "edge 2 3"], corner_angle: float) -> Bends:
    """Of edges whose ends have these normals. They bend in the plane of the two, which keeps thin faces sound."""
    rises = (chords[:, None] * normals).sum(axis=-1, keepdims=True)
    # At a tip, such as a cone's, the edges leave too steeply for any tangent plane.
    rises *= np.abs(rises) < np.sin(0.75 * corner_angle) * np.linalg.norm(chords, axis=1)[:, None, None]
    mean = unit(normals.sum(axis=1, keepdims=True))
    cosine = (mean * normals).sum(axis=-1, keepdims=True).clip(0.1)
    # Either direction takes the chord into the tangent plane. With this share, a cubic follows a circle best.
    share = 1 / (1 + cosine) ** 2
    return -rises * (share * normals + (1 - share) * mean / cosine)


def surface_bends(outline: Outline, normals: Vectors, corner_angle: float) -> Bends:
    """Of each edge. `normals` are the facets'."""
    inner = _inner_sides(outline)
    smooth = inner[_is_smooth(outline, inner, normals, corner_angle)]
    is_line = ~np.isin(np.arange(len(outline.ends)), outline.edge[smooth])[:, None, None]
    bends, lines = np.zeros((len(outline.ends), 2, 3)), np.flatnonzero(is_line)
    bends[lines] = line_bends(outline.points, outline.ends[lines], corner_angle)

    sectors, tangents = _sectors(outline, smooth), is_line * unit(outline.chords[:, None] + bends)
    normals = _across_lines(_sector_normals(outline, sectors, normals), sectors, outline.by_side(tangents))
    return np.where(is_line, bends, _bends_between(outline.chords, normals[sectors[outline.first_side]], corner_angle))
