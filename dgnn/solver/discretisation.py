"""The fixed part of a solver. All solvers that `with_*` derives from one another share it, and what it has built."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.basis import MAX_DEGREE, Basis
from dgnn.mesh import Geometry, Mesh, Neighbours
from dgnn.mesh.paging import page_out
from dgnn.mesh.partition import Elements
from dgnn.physics import Problem
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.dgsem import Shape, shape_of
from dgnn.solver.faces import FaceIndex
from dgnn.solver.halo import PartSolver, Split, split
from dgnn.solver.moved import MovedGeometry
from dgnn.solver.native import Kernel, NativeUnavailable
from dgnn.solver.openings import Openings
from dgnn.solver.paired import Pairing, pairing_of
from dgnn.solver.pointwise import Pointwise, Scheme
from dgnn.solver.step_size import StepLimit
from dgnn.solver.walls import Walls
from dgnn.support import jobs
from dgnn.support.errors import DgnnError, require

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A problem's form on a mesh, at one order. What is expensive is built on first use."""

    problem: Problem
    """With the parameters that the solver was made with."""
    boundaries: Boundaries
    basis: Basis
    scheme: Scheme
    dtype: np.dtype
    requested_backend: str
    threads: int
    shards: int
    solver_of: Callable[[Discretisation], PartSolver]
    """Makes the solver of each part of a sharded mesh."""
    inherited: tuple[Pairing | None] | None = None
    """The local steps of the solver that this one is derived from, if it is."""
    is_one_of_alike: bool = False
    """Whether it is a part of a mesh, whose kernel must be called just as the other parts' are."""

    def __post_init__(self) -> None:
        mesh, shards, problem = self.boundaries.mesh, self.shards, self.problem
        Pointwise(problem.equation, self.scheme)
        self.scheme.check(problem.equation)
        require(self.basis.degree <= MAX_DEGREE, f"order={self.basis.degree} is too high. Use 1 to {MAX_DEGREE}.")
        require(
            mesh.dim == problem.equation.dim,
            f"The mesh is {mesh.dim}D, and the equation is {problem.equation.dim}D. Use equation=flow, which takes any "
            "mesh, or give mesh.elements and mesh.bounds one entry per dimension.",
        )
        require(
            not self.geometry.curved or self.basis.family == "lobatto",
            "Curved elements need the split form. Set scheme.nodes=lobatto.",
        )
        require(
            problem.boundary is None or mesh.dim == 1,
            "Problem.boundary gives the two ends of a 1D problem. On other meshes, give Problem.boundaries.",
        )
        require(
            problem.boundary is None or shards == 1,
            "Dirichlet ends work in 1D on one device only. Use a periodic problem, or devices=1.",
        )
        require(
            -(-mesh.size // shards) * (shards - 1) < mesh.size,
            f"devices={shards} leaves some device none of the {mesh.size} elements. Use fewer.",
        )
        require(
            self.neighbours.elements[0] % shards == 0 or not self.boundaries.is_periodic_box,
            f"devices={shards} does not divide the {self.neighbours.elements[0]} elements along x. "
            "Make the first entry of mesh.elements a multiple of devices.",
        )

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry(self.boundaries.mesh, self.basis)

    @cached_property
    def grouped_boundaries(self) -> Boundaries:
        """For the steps, which need no names."""
        return self.boundaries.grouped(self.problem.conditions)

    @cached_property
    def neighbours(self) -> Neighbours:
        mesh = self.boundaries.mesh
        return Neighbours(mesh.elements if isinstance(mesh, Mesh) else [mesh.size], self.shards)

    @cached_property
    def kernel(self) -> Kernel | None:
        """None where XLA does the stepping, or the mesh is split."""
        return self._kernel_on(self.geometry)

    @cached_property
    def moving_kernel(self) -> Kernel | None:
        """As `kernel`, with a metric at every node, so that it takes any moved nodes."""
        return self._kernel_on(MovedGeometry(self.geometry.mesh, self.basis, shape_of(self.geometry, with_metric=True)))

    def _kernel_on(self, geometry: Geometry) -> Kernel | None:
        if self.shards > 1:
            return None
        limits = {
            "runs on CPUs only": jax.default_backend() != "cpu",
            "needs Lobatto nodes": self.basis.family != "lobatto",
        }
        limit = next((text for text, applies in limits.items() if applies), None)
        # A smooth 1D run is over before a kernel could be compiled.
        is_brief = self.boundaries.mesh.dim == 1 and not self.scheme.handles_shocks
        if self.requested_backend == "xla" or ((limit or is_brief) and self.requested_backend == "auto"):
            return None
        try:
            if limit:
                raise NativeUnavailable(f"the native kernel {limit}")
            with jax.ensure_compile_time_eval():
                settings = self.scheme, self.dtype, self.threads, self.grouped_boundaries, self.pairing
                return Kernel(self.problem, geometry, *settings, for_any_mesh=self.is_one_of_alike)
        except NativeUnavailable as reason:
            if self.requested_backend == "native":
                raise DgnnError(f"backend=native cannot run: {reason}. Or use backend=xla.") from None
            log.warning("Using the slower XLA solver: %s.", str(reason).splitlines()[0])
            return None

    @cached_property
    def pairing(self) -> Pairing | None:
        if self.inherited:
            return self.inherited[0]
        if self.boundaries.is_periodic_box or not self.geometry.curved:
            return None
        with jax.ensure_compile_time_eval():
            return pairing_of(self.problem, self.geometry, self.boundaries.table, self.scheme, self.dtype)

    @cached_property
    def walls(self) -> Walls:
        return Walls(self.problem, self.geometry, self.scheme, self.boundaries)

    @cached_property
    def openings(self) -> Openings:
        return Openings(self.problem, self.geometry, self.scheme, self.boundaries)

    @cached_property
    def face_index(self) -> FaceIndex | None:
        return None if self.boundaries.is_periodic_box else FaceIndex(self.grouped_boundaries, self.basis.size)

    @cached_property
    def step_limit(self) -> StepLimit:
        return StepLimit(self.geometry, self.scheme.tableau, self.scheme.sound_damping)

    @cached_property
    def split(self) -> Split:
        layers, levels = 1 if self.basis.family == "lobatto" else 2, self.pairing.levels if self.pairing else None
        partition = split(self.boundaries, self.shards, layers, levels)
        if jobs.together():
            page_out(self.boundaries.mesh)
        return Split(
            self.problem, self.geometry, self.grouped_boundaries, partition, self._on_part, alike=jobs.together()
        )

    def _on_part(self, problem: Problem, boundaries: Boundaries, elements: Elements) -> PartSolver:
        pairing = self.pairing and self.pairing.part(elements)
        part = replace(self, problem=problem, boundaries=boundaries, shards=1, inherited=(pairing,))
        return self.solver_of(replace(part, is_one_of_alike=self.split.alike))

    @property
    def is_in_parts(self) -> bool:
        """Whether XLA too goes by `split`. A periodic box needs only its `neighbours`."""
        return self.shards > 1 and not self.boundaries.is_periodic_box

    def local(self, values: np.ndarray | jax.Array) -> jax.Array:
        """Of an array that has a row for each element, the rows of this device's."""
        if not self.is_in_parts:
            return self.neighbours.local(jnp.asarray(values), axis=0)
        return self.split.own_rows(values)

    def local_weights(self, moved: Shape | None = None) -> Float[jax.Array, " element *node"]:
        if self.is_in_parts:
            return self.split.moved(moved).weights()
        return self.local((MovedGeometry(self.geometry.mesh, self.basis, moved) if moved else self.geometry).weights)
