"""Carrying a wall's bend into the mesh, so that thin layers move with the wall and do not fold.

A point moves as the nearest point of the wall does, by less and less with its distance. Towards any other boundary
that gives way to a motion which keeps that boundary in its place.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from dgnn.mesh.curving.facets import Vectors, is_straight, outward_normals
from dgnn.mesh.curving.nearest import Feet, Patches
from dgnn.mesh.faces import CUT, OPEN, Slots, face_nodes, occurs_once
from dgnn.mesh.periodic import face_points
from dgnn.mesh.unstructured import UnstructuredMesh

Elements = Int[np.ndarray, " element"]


def _faded(feet: Feet, values: Float[np.ndarray, "point value"]) -> Vectors:
    """`values` are the wall's motion at the feet, and last its reach."""
    return values[:, :-1] * (1 - feet.distance / values[:, -1]).clip(0)[:, None] ** 2


@dataclass(frozen=True)
class Spreading:
    """
    Args:
        mesh: of the order that the bend needs.
        points: those at the elements' corners, which `vertices` numbers.
        wall: the faces that bend.
        bend: at each of their nodes the motion, and last how far it reaches.
    """

    mesh: UnstructuredMesh
    points: Vectors
    vertices: Int[np.ndarray, "element corner"]
    wall: Slots
    bend: Float[np.ndarray, "slot face_node value"]

    def _patches(self, slots: Slots) -> Patches:
        return Patches(self.points, self.vertices.ravel()[self.mesh.faces.nodes_of(slots, 2)])

    @cached_property
    def _centres(self) -> Vectors:
        return self.mesh.nodes.reshape(self.mesh.dim, self.mesh.size, -1).mean(axis=2).T

    def _guesses(self, slots: Slots) -> Int[np.ndarray, "element guess"]:
        """For each element, those of `slots` that belong to the nearest element with any, by way of the mesh."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        sides, neighbours = 2 * self.mesh.dim, self.mesh.faces.neighbours()
        steps = np.linalg.norm(self._centres[neighbours] - self._centres[:, None], axis=2)
        indices, starts = neighbours.ravel().astype(np.int32), sides * np.arange(self.mesh.size + 1, dtype=np.int32)
        graph = csr_array((steps.ravel(), indices, starts))
        nearest = dijkstra(graph, indices=np.unique(slots // sides), min_only=True, return_predecessors=True)[2]
        own = np.full(len(self.mesh.faces.beyond), -1)
        own[slots] = np.arange(len(slots))
        guesses = -np.sort(-own.reshape(-1, sides)[nearest.clip(0)], axis=1)
        guesses = guesses[:, : (guesses >= 0).sum(axis=1).max(initial=1)]
        return np.where(guesses < 0, guesses[:, :1].clip(0), guesses)

    @cached_property
    def _wall_guesses(self) -> Int[np.ndarray, "element guess"]:
        return self._guesses(self.wall)

    def _band(self) -> Elements:
        """The elements that the bend may reach."""
        radii = np.linalg.norm(np.ptp(self.points[self.vertices], axis=1), axis=1) / 2
        face = self._wall_guesses[:, 0]
        start = self.wall[face] // (2 * self.mesh.dim)
        gaps = np.linalg.norm(self._centres - self._centres[start], axis=1) - radii - radii[start]
        return np.flatnonzero(gaps < self.bend[..., -1].max(axis=1)[face])

    @cached_property
    def _others(self) -> Slots:
        return np.setdiff1d(np.flatnonzero(self.mesh.faces.beyond == OPEN), self.wall)

    def _along_rim(self, x: Vectors, feet: Feet) -> Vectors:
        """The motion that the wall's rim gives these points. It is the same on both of two periodic sides."""
        from scipy.spatial import KDTree

        wall, basis = self._patches(self.wall), self.mesh.basis
        edges = wall.corners[:, face_nodes(2, 2)].reshape(-1, 2)
        on_rim = occurs_once(edges)
        if not on_rim.any():
            return np.zeros_like(x)
        rim = Patches(self.points, edges[on_rim])
        bend = self.bend[:, face_nodes(basis.size, 2)].reshape(len(edges), basis.size, -1)[on_rim]
        on_wall = feet.values(face_points(self.mesh, self.wall), basis)
        close = KDTree(self.points[rim.corners].mean(axis=1)).query(on_wall, 1 + np.arange(min(6, on_rim.sum())))[1]
        feet = rim.nearest(x, rim.nearest(on_wall, close).face[:, None])
        return _faded(feet, feet.values(bend, basis))

    def _within(self, slots: Slots, numbers: Int[np.ndarray, "slot face_node"], motion: Vectors) -> Vectors:
        """`motion`, without what would take any point off these faces. A curved face holds its points still."""
        normals = outward_normals(self.mesh, slots)
        across = np.where(
            is_straight(self.mesh, slots)[:, None, None], normals[:, :, None] * normals[:, None], np.eye(3)
        )
        total = np.zeros((len(motion), 3, 3))
        np.add.at(total, numbers, across[:, None])
        own = np.unique(numbers)
        sizes, axes = np.linalg.eigh(total[own])
        kept = np.zeros_like(motion)
        kept[own] = np.einsum("pda,pa,pea,pe->pd", axes, sizes < 1e-8, axes, motion[own])
        return kept

    def motion(self) -> tuple[Elements, Float[np.ndarray, "dim element *node"]]:
        """The elements that move, and the motion of their nodes."""
        mesh, band = self.mesh, self._band()
        size, sides, table = mesh.basis.size, 2 * mesh.dim, mesh.faces.restricted(band)
        numbers = table.shared_nodes(size)
        firsts = np.unique(numbers, return_index=True)[1]
        x, element = mesh.nodes[:, band].reshape(mesh.dim, -1).T[firsts], band[firsts // size**mesh.dim]

        def numbers_on(slots: Slots) -> Int[np.ndarray, "slot face_node"]:
            return numbers.ravel()[table.nodes_of(np.searchsorted(band, slots // sides) * sides + slots % sides, size)]

        feet = self._patches(self.wall).nearest(x, self._wall_guesses[element])
        motion = _faded(feet, feet.values(self.bend, mesh.basis))

        if len(others := self._others[np.isin(self._others // sides, band)]):
            on_others, sliding = np.unique(numbers_on(others)), np.zeros_like(motion)
            if mesh.dim == 3:
                sliding[on_others] = self._along_rim(x[on_others], Feet(*(own[on_others] for own in feet)))
                sliding = self._within(others, numbers_on(others), sliding)
            sliding[numbers_on(self.wall)] = self.bend[..., :-1]
            moving = np.flatnonzero(motion.any(axis=1))
            other = self._patches(others).nearest(x[moving], self._guesses(others)[element[moving]])
            share = (other.distance / (other.distance + feet.distance[moving]).clip(1e-300))[:, None]
            motion[moving] = share * motion[moving] + (1 - share) * other.values(
                sliding[numbers_on(others)], mesh.basis
            )
            motion[on_others] = sliding[on_others]

        motion[numbers.ravel()[table.nodes_of(table.groups[CUT], size)]] = 0
        motion[numbers_on(self.wall)] = self.bend[..., :-1]
        return band, motion[numbers].transpose(2, 0, 1).reshape(mesh.dim, len(band), *[size] * mesh.dim)
