"""The mass that passes each open boundary, from the scheme's own face flux."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.mesh import Geometry
from dgnn.physics import Euler, Problem, Scalar
from dgnn.physics.gas_conditions import Slip
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.dgsem import Shape, elements_last
from dgnn.solver.patch import Patch
from dgnn.solver.pointwise import Scheme


class Openings:
    """The boundaries of a gas that are not solid, jets among them. They need only the `elements` that touch them."""

    def __init__(self, problem: Problem, geometry: Geometry, scheme: Scheme, boundaries: Boundaries) -> None:
        self.names = [
            name
            for name, key in boundaries.keys.items()
            if isinstance(problem.equation, Euler)
            and not isinstance(problem.conditions[key], Slip)
            and len(boundaries.slots[name])
        ]
        slots = np.concatenate([np.zeros(0, int), *(boundaries.slots[name] for name in self.names)])
        self.elements = np.unique(slots // (2 * geometry.mesh.dim))
        if self.names:
            self._patch = Patch(geometry, scheme, boundaries.grouped(problem.conditions, self.names), self.elements)

    def mass_flows(
        self, problem: Problem, q: jax.Array, t: Scalar, moved: Shape | None
    ) -> dict[str, Float[jax.Array, ""]]:
        """Out of the fluid. `q` holds `elements` alone."""
        if not self.names:
            return {}
        state, weights = elements_last(q), self._patch.face_weights.ravel()
        faces = self._patch.right_hand_side(problem, moved).faces(state)
        fluxes = faces.boundary_fluxes(state, jnp.asarray(t, q.dtype), None)  # type: ignore[attr-defined]
        return {name: (fluxes[name][0].reshape(-1, len(weights)) * weights).sum() for name in self.names}
