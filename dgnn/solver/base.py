"""What a solver is made of, and how one solver is derived from another."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from dgnn.mesh import AnyMesh, Geometry, Neighbours
from dgnn.physics import Equation, Problem, Scalar, Values
from dgnn.solver.boundaries import Boundaries, Conditions, with_changed_numbers
from dgnn.solver.dgsem import Shape
from dgnn.solver.discretisation import Discretisation
from dgnn.solver.halo import Split
from dgnn.solver.moved import MovedGeometry, moved_shape
from dgnn.solver.native import Kernel
from dgnn.solver.native.arguments import MeshArrays
from dgnn.solver.native.entries import Sizes
from dgnn.solver.openings import Openings
from dgnn.solver.paired import Pairing
from dgnn.solver.traced import NeedsOwnMesh, PaddedArrays, Traced
from dgnn.solver.walls import Walls
from dgnn.support.errors import DgnnError, require

State = Float[jax.Array, "variable element *node"]


class SolverBase:
    """A fixed discretisation, and a small pytree of what can be traced. `Solver` adds what is computed from them."""

    def _assemble(self, fixed: Discretisation, traced: Traced) -> None:
        self._fixed, self._traced = fixed, traced
        self.basis, self.scheme, self.dtype = fixed.basis, fixed.scheme, fixed.dtype
        self.dim, self.threads, self.shards = fixed.problem.equation.dim, fixed.threads, fixed.shards
        self.requested_backend = fixed.requested_backend
        self.problem = fixed.problem if traced.parameters is None else fixed.problem.with_parameters(traced.parameters)
        self._padded = traced.arrays if isinstance(traced.arrays, PaddedArrays) else None
        if self._padded:  # these would be another solver's
            self.problem = dataclasses.replace(self.problem, initial=None, exact=None, free_stream=None)
        elements = len(self._padded.is_real) if self._padded else traced.room or fixed.boundaries.mesh.size
        self.shape = (len(self.equation.variables), elements, *[self.basis.size] * self.dim)

    @classmethod
    def _of(cls, fixed: Discretisation, traced: Traced | None = None) -> Self:
        solver = object.__new__(cls)
        solver._assemble(fixed, traced or Traced())
        return solver

    @property
    def _own(self) -> Discretisation:
        """For all that reads the mesh, which a stand-in does not have."""
        if self._padded:
            raise NeedsOwnMesh(
                "This needs a solver's own mesh, and was asked of a stand-in for several padded meshes, which only "
                "takes native steps. Use the solver that it stands for."
            )
        return self._fixed

    # What it is made of

    @property
    def equation(self) -> Equation:
        """With this solver's parameters."""
        return self.problem.equation

    @property
    def mesh(self) -> AnyMesh:
        """With its periodic faces joined."""
        return self._own.boundaries.mesh

    @property
    def boundaries(self) -> Boundaries:
        return self._own.boundaries

    @property
    def geometry(self) -> Geometry:
        """The nodes' positions `x`, their metric terms and their quadrature weights."""
        return self._own.geometry

    @property
    def current_geometry(self) -> Geometry:
        """`geometry`, with any nodes that `with_nodes` gave. Its arrays may then be traced."""
        return MovedGeometry(self.mesh, self.basis, self._traced.shape) if self._traced.shape else self.geometry

    @property
    def moved_nodes(self) -> Float[jax.Array, "dim element *node"] | None:
        """Those that `with_nodes` gave, if any."""
        return self._traced.shape.x if self._traced.shape else None

    @property
    def moved_shape(self) -> Shape | None:
        """The `moved_nodes` with their metric terms, if there are any."""
        return self._traced.shape

    @property
    def weights(self) -> Float[np.ndarray | jax.Array, " element *node"]:
        """The quadrature weights, which sum to the domain's volume. They are zero on a stand-in's padding."""
        return self._padded.weights if self._padded else self.current_geometry.weights

    @property
    def neighbours(self) -> Neighbours:
        return self._own.neighbours

    @property
    def walls(self) -> Walls:
        return self._own.walls

    @property
    def openings(self) -> Openings:
        return self._own.openings

    @property
    def split(self) -> Split:
        """The parts of the mesh, with `shards` above one."""
        return self._own.split.moved(self._traced.shape)

    @property
    def pairing(self) -> Pairing | None:
        """With scheme.time=paired, the local steps that suit the problem's own start, where they save enough."""
        return self._own.pairing

    @property
    def reaches(self) -> Float[np.ndarray, " element"]:
        """By how much local steps lengthen each element's stable step."""
        return self.pairing.reaches[self.pairing.levels] if self.pairing else np.ones(self.mesh.size)

    @cached_property
    def kernel(self) -> Kernel | None:
        """The native kernel, built on first use. It is None on XLA, on a split mesh, and with moved nodes."""
        kernel, arrays = None if self._traced.shape else self._fixed.kernel, self._traced.arrays
        if kernel is None or arrays is None:
            return kernel
        if isinstance(arrays, PaddedArrays):
            return kernel.on(arrays.mesh, room=(self.shape[1], arrays.blocks))
        return kernel.on(arrays, room=(self.shape[1], kernel.packing.blocks))

    @property
    def moving_kernel(self) -> Kernel | None:
        """The kernel that is given moved nodes at each call. A fused network could not follow those."""
        return self._own.moving_kernel

    @property
    def _stepping_kernel(self) -> Kernel | None:
        return self.moving_kernel if self._traced.shape else self.kernel

    @property
    def backend(self) -> str:
        """What takes the steps: "native" or "xla"."""
        split_natively = self.shards > 1 and self.requested_backend != "xla" and self.split.is_native
        return "native" if self._stepping_kernel is not None or split_natively else "xla"

    @property
    def program_key(self) -> str | None:
        """Equal for solvers that can share one compiled program: see `on`. None without a whole-mesh native kernel."""
        if self.kernel is None:
            return None
        return f"{self.kernel.name}-{type(self.equation).__name__}-{self.kernel.places_per_element}-{self.threads}"

    @property
    def is_stand_in(self) -> bool:
        return self._padded is not None

    @property
    def is_real(self) -> Bool[np.ndarray | jax.Array, " element"]:
        """False on a stand-in's padding."""
        return self._padded.is_real if self._padded else np.ones(self.shape[1], bool)

    def parameter_vector(self) -> Float[jax.Array, " parameter"]:
        return jnp.asarray(self.problem.parameters, self.dtype)

    # Other solvers

    def with_parameters(self, values: Values | Mapping[str, Scalar]) -> Self:
        """This solver with other parameters, traced or not. Nothing is rebuilt.

        Args:
            values: a dictionary with some of the keys of `equation.parameters`, or a sequence with all of
                `equation.parameters` or of `problem.parameters`.

        Example:
            ```python
            jax.grad(lambda mu: cost(solver.with_parameters({"viscosity": mu}).advance(q, 0.0, dt, 10)))(0.01)
            ```
        """
        if not isinstance(values, Mapping):  # a condition would take a whole number for part of its form
            values = [float(value) if isinstance(value, int | np.number | np.ndarray) else value for value in values]
        parameters = tuple(self.problem.with_parameters(values).parameters)
        require(
            not any(getattr(value, "shape", ()) for value in parameters),
            "A parameter is one number, and was given an array. Batch with jax.vmap. "
            "A viscosity that varies in space goes to advance(viscosity=).",
        )
        return self._of(self._fixed, self._traced._replace(parameters=parameters))

    def with_boundaries(self, conditions: Conditions) -> Self:
        """This solver with other numbers, traced or not, in some of its conditions. Nothing is rebuilt.

        Args:
            conditions: by name. Each may differ from the problem's own in its floats alone.

        Example:
            ```python
            faster = solver.with_boundaries({"lid": dgnn.Wall(velocity=(2.0, 0.0))})
            ```
        """
        merged = with_changed_numbers(self.problem.boundaries, conditions)
        return self.with_parameters(dataclasses.replace(self.problem, boundaries=merged).parameters)

    def with_nodes(self, x: ArrayLike) -> Self:
        """This solver on moved nodes, traced or not. One that folds an element is an error that names it.

        Steps, forces, probes, step limits, weights and corrections follow the nodes, as does `current_geometry`.
        `geometry` and `initial_state` are those before any move.

        Args:
            x: shaped as `geometry.x`. Move them by a function of position, so that elements still meet.

        Example:
            ```python
            wider = solver.with_nodes(1.1 * solver.geometry.x)
            ```
        """
        return self.with_shape(moved_shape(x, self.geometry, self.boundaries.table))

    def with_shape(self, shape: Shape) -> Self:
        """As `with_nodes`, for nodes that come with their metric terms. A sharded mesh gives each part its own so."""
        return self._of(self._fixed, self._traced._replace(shape=shape))

    def on(self, mesh: PaddedArrays | MeshArrays) -> Self:
        """A stand-in for another solver with this one's `program_key`, so that one compiled program steps both.

        Its states are padded. `advance` and `step` act as the other solver's on the first elements, with its
        parameters, and pass the padding through. Whatever else reads the mesh raises `NeedsOwnMesh`, but for `weights`.

        Args:
            mesh: the other solver's arrays from `dgnn.solver.padding.pad_alike`, traced or not. With a kernel's bare
                `mesh_arrays`, for as many elements as here, only the native steps follow them.

        Example:
            ```python
            size, arrays = pad_alike([coarse, fine])
            q = coarse.on(arrays[1]).step(padded(fine.initial_state(), size), 0.0, dt)
            ```
        """
        require(self.kernel is not None, "Only a solver with a native kernel for its whole mesh can be a stand-in.")
        if not isinstance(mesh, PaddedArrays):
            return self._of(self._own, self._traced._replace(arrays=mesh))
        require(
            mesh.program_key == self.program_key,
            "These arrays are of a solver with another program_key. Use one of those that pad_alike was given.",
        )
        return self._of(self._fixed, Traced(parameters=tuple(jnp.asarray(mesh.parameters)), arrays=mesh))

    def in_layout(self, takes: bool = True, gives: bool = True) -> Self:
        """For `solve`: this solver, with an `advance` that `takes` and `gives` states in the native kernel's layout.

        Either way its states are padded to whole blocks. It serves for steps with no forcing, and for nothing else.

        Example:
            ```python
            packed = solver.in_layout(takes=False).advance(padded(q, solver.in_layout().shape[1]), 0.0, dt, 10)
            ```
        """
        assert self.kernel is not None
        room, arrays = len(self.kernel.packing.order), self.kernel.mesh_arrays
        sizes = Sizes(*np.asarray(arrays.sizes))._replace(room=room, takes_packed=takes, gives_packed=gives)
        return self._of(self._own, self._traced._replace(arrays=arrays._replace(sizes=np.array(sizes)), room=room))

    def for_problem(self, problem: Problem) -> Self:
        """This solver for another problem, whose conditions have the same keys."""
        fixed = dataclasses.replace(self._own, problem=problem, inherited=(self.pairing,))
        return self._of(fixed, Traced(shape=self._traced.shape))

    # States

    def initial_state(self) -> Float[np.ndarray, "variable element *node"]:
        """The problem's start, at the nodes."""
        x = self.geometry.x
        if self.problem.initial is None:
            raise DgnnError("This problem has no initial state of its own. Give initial_state=FILE.")
        return np.asarray(self.problem.initial(x), self.dtype)

    def as_state(self, q: ArrayLike) -> State:
        """`q` in this solver's precision, if it has the right shape."""
        expected = self._local_shape
        require(
            jnp.shape(q) == expected,
            f"A state has shape {expected} (variable, element, nodes), not {jnp.shape(q)}. Batch with jax.vmap.",
        )
        return jnp.asarray(q, self.dtype)

    @property
    def _local_shape(self) -> tuple[int, ...]:
        return (self.shape[0], -(-self.shape[1] // self.shards), *self.shape[2:])

    def _as_viscosity(self, viscosity: ArrayLike | None) -> Float[jax.Array, " element *node"] | None:
        if viscosity is None:
            return None
        self.equation.with_added_viscosity(0.0)  # refuses an inviscid equation
        field, expected = jnp.asarray(viscosity, self.dtype), self._local_shape[1:]
        require(
            field.ndim in (0, len(expected)) and all(size in (1, own) for size, own in zip(field.shape, expected)),
            f"A viscosity field has shape {expected} (element, nodes), not {field.shape}. Give a value at each node.",
        )
        return jnp.broadcast_to(field, expected)

    def local(self, values: np.ndarray) -> jax.Array:
        """Of an array that has a row for each element, the rows of this device's."""
        return self._own.local(values)

    def local_weights(self) -> Float[jax.Array, " element *node"]:
        """The quadrature weights of this device's elements."""
        return jnp.asarray(self.weights) if self.shards == 1 else self._own.local_weights(self._traced.shape)
