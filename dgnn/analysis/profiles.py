"""Mean profiles by the distance from the nearest wall."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgnn.analysis.statistics import Statistics
from dgnn.mesh import Geometry, Mesh
from dgnn.mesh.faces import face_nodes

MOST_LAYERS = 150
Profile = Float[np.ndarray, " layer"]


class WallProfiles(NamedTuple):
    """u is along the mean flow of the whole domain, and v points away from the wall."""

    distance: Profile
    velocity: Profile
    u_rms: Profile
    v_rms: Profile
    viscous_stress: Profile
    turbulent_stress: Profile


def _from_walls(geometry: Geometry, walls: Collection[str]) -> tuple[np.ndarray, Float[np.ndarray, "dim node"]]:
    """For each node, the distance to the nearest node of a wall, and the normal there that points into the fluid."""
    from scipy.spatial import KDTree

    mesh, dim, size = geometry.mesh, geometry.mesh.dim, geometry.basis.size
    table = mesh.face_table() if isinstance(mesh, Mesh) else mesh.faces
    table = table.parted(name for name in walls if name in table.inner_groups)
    element, face = np.divmod(np.concatenate([table.groups[name] for name in walls]), 2 * dim)
    places = (element[:, None] * size**dim + face_nodes(size, dim)[face]).ravel()
    face = face.repeat(size ** (dim - 1))
    metric = np.broadcast_to(geometry.metric, (dim, *geometry.x.shape)).reshape(dim, dim, -1)
    normals = metric[face // 2, :, places].T * (1 - 2 * (face % 2))
    x = geometry.x.reshape(dim, -1).T
    distance, nearest = KDTree(x[places]).query(x)
    return distance, (normals / np.linalg.norm(normals, axis=0))[:, nearest]


def _layers(distance: np.ndarray) -> np.ndarray:
    """The planes of nodes, where there are few, as in a channel. Else bands that hold equally many nodes."""
    rounded = (distance / distance.max()).round(7)
    edges = np.unique(rounded)
    if len(edges) > MOST_LAYERS:
        edges = np.unique(np.quantile(rounded, np.linspace(0, 1, 60), method="lower"))
    return np.searchsorted(edges, rounded)


def wall_profiles(statistics: Statistics, geometry: Geometry, walls: Collection[str]) -> WallProfiles:
    dim, weights = geometry.mesh.dim, geometry.weights.ravel()
    distance, normal = _from_walls(geometry, walls)
    layer, velocity = _layers(distance), statistics.velocity.reshape(dim, -1)
    stream = velocity @ weights
    stream = stream / np.linalg.norm(stream) if stream.any() else np.eye(dim)[0]

    def mean(values: np.ndarray) -> Profile:
        return np.bincount(layer, weights * values) / np.bincount(layer, weights)

    u, v = stream @ velocity, (normal * velocity).sum(axis=0)
    stress = statistics.reynolds_stress.reshape(dim, dim, -1)
    # What varies within a layer counts as fluctuation too, as streaks may stand still for long.
    u_part, v_part = u - mean(u)[layer], v - mean(v)[layer]
    uu = np.einsum("i,j,ijn->n", stream, stream, stress) + u_part**2
    uv = np.einsum("i,jn,ijn->n", stream, normal, stress) + u_part * v_part
    vv = np.einsum("in,jn,ijn->n", normal, normal, stress) + v_part**2
    shear = (geometry.gradient(u.reshape(geometry.weights.shape)).reshape(dim, -1) * normal).sum(axis=0)
    turbulent = -mean(statistics.density.ravel() * uv)
    return WallProfiles(
        mean(distance), mean(u), np.sqrt(mean(uu)), np.sqrt(mean(vv)), statistics.viscosity * mean(shear), turbulent
    )
