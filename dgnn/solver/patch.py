"""Some elements at a boundary, cut out of the mesh, on which its fluxes cost a fraction of a step."""

import dataclasses

import numpy as np
from jaxtyping import Float

from dgnn.mesh import Geometry
from dgnn.mesh.faces import CUT
from dgnn.mesh.partition import Elements
from dgnn.physics import Problem
from dgnn.physics.condition import Condition
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.dgsem import RightHandSide, Shape
from dgnn.solver.faces import FaceIndex
from dgnn.solver.pointwise import Scheme


class Patch:
    """`geometry` and `boundaries` are the whole mesh's as arguments, and the patch's as attributes."""

    def __init__(self, geometry: Geometry, scheme: Scheme, boundaries: Boundaries, elements: Elements) -> None:
        self._scheme, self._elements = scheme, elements
        self.geometry = geometry.part(elements, boundaries.table.restricted(elements))
        self.boundaries = Boundaries(self.geometry.mesh, boundaries.keys | {CUT: CUT})
        self._index = FaceIndex(self.boundaries, geometry.basis.size)

    @property
    def face_weights(self) -> Float[np.ndarray, "*node"]:
        dim = self.geometry.mesh.dim
        return self.geometry.basis.tensor_weights(dim - 1) if dim > 1 else np.ones(())

    def right_hand_side(self, problem: Problem, moved: Shape | None) -> RightHandSide:
        """It is right but beside the cut. `moved` holds any moved nodes of the whole mesh."""
        problem = dataclasses.replace(problem, boundaries={**problem.conditions, CUT: Condition()})
        shape = moved and moved.of(self._elements)
        return RightHandSide(problem, self.geometry, self._scheme, None, (self.boundaries, self._index), shape)
