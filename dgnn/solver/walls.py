"""Forces on walls. They need only the elements at a wall and their neighbours, so they cost a fraction of a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.mesh import Geometry
from dgnn.mesh.faces import Slots
from dgnn.physics import Euler, Problem, Scalar
from dgnn.solver.boundaries import Boundaries, matching_name
from dgnn.solver.dgsem import Shape, elements_last
from dgnn.solver.faces import TableFaces
from dgnn.solver.patch import Patch
from dgnn.solver.pointwise import Scheme
from dgnn.support.errors import DgnnError


def wall_slots(problem: Problem, boundaries: Boundaries) -> dict[str, Slots]:
    """The faces whose force is each wall's, as in `wall_slots(solver.problem, solver.boundaries)["plate"]`.

    A wall is a group that has a wall's condition, or whose faces all have one from other groups. A face counts in
    every wall that has it, unless its own condition lets the flow through.
    """
    if not isinstance(problem.equation, Euler):
        return {}
    given = [name for name, key in boundaries.keys.items() if problem.conditions[key].is_wall]
    if not given:
        return {}
    groups, solid = boundaries.table.groups, np.zeros(len(boundaries.table.beyond), bool)
    for name in given:
        solid[boundaries.slots[name]] = True
    covered = [name for name, slots in groups.items() if len(slots) and solid[slots].all()]
    return {name: groups[name][solid[groups[name]]] for name in given + covered}


def wall_names(problem: Problem, boundaries: Boundaries) -> list[str]:
    return list(wall_slots(problem, boundaries))


class Surface(NamedTuple):
    """Values at the nodes of a wall's faces, from the scheme's own face flux.

    Example:
        ```python
        wall = solver.surface(q, "cylinder")
        friction_drag = (wall.weights * wall.shear_stress[0]).sum()
        ```
    """

    positions: Float[jax.Array, "dim face *node"]
    normals: Float[jax.Array, "dim face *node"]
    """Of unit length. They point out of the fluid, and so into the wall."""
    weights: Float[jax.Array, " face *node"]
    """Of the quadrature. They sum to the wall's area."""
    pressure: Float[jax.Array, " face *node"]
    shear_stress: Float[jax.Array, "dim face *node"]
    """The viscous force of the fluid on the wall, per unit of area."""
    ambient: Scalar
    """The free stream's pressure, or zero if there is no free stream."""

    @property
    def force(self) -> Float[jax.Array, " dim"]:
        """The integral of (pressure - ambient) normals + shear_stress, which is what `Solver.forces` gives."""
        traction = (self.pressure - self.ambient) * self.normals + self.shear_stress
        return (self.weights * traction).reshape(len(traction), -1).sum(axis=1)


def _ambient(problem: Problem) -> float:
    return problem.free_stream.pressure if problem.free_stream else 0.0


class Walls:
    def __init__(self, problem: Problem, geometry: Geometry, scheme: Scheme, boundaries: Boundaries) -> None:
        whole = wall_slots(problem, boundaries)
        self.names = list(whole)
        self.elements = np.zeros(0, int)
        self.slots: dict[str, Slots] = {}
        """Each wall's faces, in the table of `elements` alone. Walls may overlap."""
        if not self.names:
            return
        table, faces = boundaries.table, 2 * boundaries.table.dim
        touching = np.concatenate(list(whole.values())) // faces
        self.elements = np.union1d(touching, table.neighbours()[touching])
        for name, slots in whole.items():
            self.slots[name] = np.searchsorted(self.elements, slots // faces) * faces + slots % faces
        boundaries = boundaries.grouped(problem.conditions)
        self._patch = Patch(geometry, scheme, boundaries, self.elements)
        self.geometry, self.boundaries = self._patch.geometry, self._patch.boundaries
        self._solid = [name for name, key in boundaries.keys.items() if problem.conditions[key].is_wall]
        self._listed = np.concatenate([self.boundaries.slots[name] for name in self._solid])
        """The slots of all solid faces, in the order of `_by_face`."""

    def named(self, given: str) -> str:
        """The wall that a user means, in any letter case."""
        try:
            return matching_name(str(given), self.names)
        except DgnnError:
            walls = f"Choose one of: {', '.join(self.names)}" if self.names else "Give a gas a Wall or a Slip condition"
            raise DgnnError(f"{given} is not one of this solver's walls. {walls}.") from None

    def forces(
        self, problem: Problem, q: jax.Array, t: Scalar, moved: Shape | None, viscosity: jax.Array | None = None
    ) -> dict[str, jax.Array]:
        """`q` and `viscosity` hold `elements` alone."""
        if not self.names:
            return {}
        by_face, listed = self.face_forces(problem, q, t, moved, viscosity)
        return self.totals(by_face, listed)

    def totals(self, by_face: Float[jax.Array, "dim face"], listed: Slots) -> dict[str, Float[jax.Array, " dim"]]:
        """Over each wall, of values on the `listed` slots. One sum serves all, as there may be hundreds of walls."""
        order = np.argsort(listed)
        faces = order[np.searchsorted(listed, np.concatenate(list(self.slots.values())), sorter=order)]
        wall = np.arange(len(self.names)).repeat([len(slots) for slots in self.slots.values()])
        return dict(zip(self.names, jax.ops.segment_sum(by_face.T[faces], wall, len(self.names), True)))

    def face_forces(
        self, problem: Problem, q: jax.Array, t: Scalar, moved: Shape | None, viscosity: jax.Array | None = None
    ) -> tuple[Float[jax.Array, "dim face"], Slots]:
        """The force on each solid face, and the slots of those faces. The arguments are as for `forces`."""
        faces, fluxes = self._fluxes(problem, q, t, moved, viscosity)
        traction = {name: flux[1:-1] - _ambient(problem) * faces.normal(name) for name, flux in fluxes.items()}
        return (self._by_face(traction) * self._patch.face_weights.ravel()).sum(axis=2), self._listed

    def surface(
        self,
        name: str,
        problem: Problem,
        q: jax.Array,
        t: Scalar,
        moved: Shape | None,
        viscosity: jax.Array | None = None,
    ) -> Surface:
        """Of the wall `name`, whose faces are in the order of `slots[name]`. The rest is as for `forces`."""
        return self.part_of(self.solid_surface(problem, q, t, moved, viscosity), name)

    def part_of(self, solid: Surface, name: str) -> Surface:
        """The faces of `solid_surface` that are the wall `name`."""
        order = np.argsort(self._listed)
        own = order[np.searchsorted(self._listed, self.slots[name], sorter=order)]
        x, normals, shear_stress = (values[:, own] for values in (solid.positions, solid.normals, solid.shear_stress))
        return Surface(x, normals, solid.weights[own], solid.pressure[own], shear_stress, solid.ambient)

    def solid_surface(
        self, problem: Problem, q: jax.Array, t: Scalar, moved: Shape | None, viscosity: jax.Array | None = None
    ) -> Surface:
        """Of all walls at once. The arguments are as for `forces`."""
        faces, fluxes = self._fluxes(problem, q, t, moved, viscosity)
        face_weights = self._patch.face_weights

        def on_wall(values: dict[str, jax.Array]) -> jax.Array:
            return self._by_face(values).reshape(-1, len(self._listed), *face_weights.shape)

        outward = on_wall({own: faces.normal(own) for own in fluxes})
        area = jnp.linalg.norm(outward, axis=0)
        inviscid = on_wall(faces.boundary_fluxes(elements_last(q), jnp.asarray(t, q.dtype), None))[1:-1]
        normals = outward / area
        pressure = (inviscid * normals).sum(axis=0) / area
        shear_stress = on_wall(fluxes)[1:-1] / area - pressure * normals
        weights = area * face_weights.astype(area.dtype)
        return Surface(on_wall(faces.positions), normals, weights, pressure, shear_stress, _ambient(problem))

    def _fluxes(
        self, problem: Problem, q: jax.Array, t: Scalar, moved: Shape | None, viscosity: jax.Array | None
    ) -> tuple[TableFaces, dict[str, jax.Array]]:
        """What leaves the fluid at each boundary's nodes."""
        rhs = self._patch.right_hand_side(problem, moved)
        state, t = elements_last(q), jnp.asarray(t, q.dtype)
        faces, added = rhs.faces(state), None if viscosity is None else jnp.moveaxis(viscosity, 0, -1)
        assert isinstance(faces, TableFaces)
        return faces, faces.boundary_fluxes(state, t, rhs.viscous_fluxes(state, t, faces, added))

    def _by_face(self, values: dict[str, jax.Array]) -> Float[jax.Array, "value face node"]:
        """Of values on each boundary, those on the solid ones."""
        joined = jnp.concatenate([values[name] for name in self._solid], axis=1)
        return joined.reshape(len(joined), len(self._listed), -1)
