"""A problem on a mesh at one order, as pure functions of the state."""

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

from dgnn.basis import Basis
from dgnn.mesh import AnyMesh, Geometry, Neighbours
from dgnn.physics import Equation, Problem, Scalar, Values
from dgnn.solver.boundaries import Boundaries, Conditions, connect_boundaries, with_changed_numbers
from dgnn.solver.dgsem import elements_first, elements_last
from dgnn.solver.discretisation import Discretisation
from dgnn.solver.halo import Split
from dgnn.solver.moved import MovedGeometry, moved_shape
from dgnn.solver.native import Kernel
from dgnn.solver.native.kernel import MeshArrays, StepInputs
from dgnn.solver.paired import Pairing
from dgnn.solver.pointwise import Pointwise, Scheme
from dgnn.solver.probes import as_points, find_probes
from dgnn.solver.step_size import StepLimit, cfl_limits
from dgnn.solver.stepping import Stepping
from dgnn.solver.traced import NeedsOwnMesh, PaddedArrays, Traced
from dgnn.solver.walls import Surface, Walls
from dgnn.support.errors import DgnnError, choose, require

PRECISIONS: dict[str, np.dtype] = {"float64": np.dtype("float64"), "float32": np.dtype("float32")}
State = Float[jax.Array, "variable element *node"]


class Solver:
    """A problem on a mesh at one order. Its methods are pure JAX functions of a state.

    A state is an array (variable, element, node_x, ...). Use `jax.vmap` for batches. A solver never changes:
    each `with_*` gives another, which shares its discretisation and its kernel.

    Args:
        problem: the equation, with its conditions and its start.
        mesh: a `Mesh`, or what `read_mesh` gives.
        order: the degree of the polynomials.
        scheme: the numerical method. By default it is the split form, and in 1D the weak form.
        backend: "native" for the CPU kernel, "xla" for plain JAX, or "auto" for the kernel where it can run.
        precision: "float64" or "float32".
        threads: the most that the native kernel uses; 0 takes all of XLA's pool.
        shards: above one, the methods act on one device's part of the mesh: see `dgnn.solver.sharding`.
        boundaries: the mesh's, if they are connected already.

    Example:
        ```python
        mesh = dgnn.Mesh([8, 8], dgnn.problems.PERIODIC_SQUARE)
        solver = dgnn.Solver(dgnn.problems.taylor_green(), mesh, order=3)
        q = solver.advance(solver.initial_state(), t=0.0, dt=1e-3, steps=100)
        ```
    """

    def __init__(
        self,
        problem: Problem,
        mesh: AnyMesh,
        order: int,
        scheme: Scheme | None = None,
        *,
        backend: str = "auto",
        precision: str = "float64",
        threads: int = 0,
        shards: int = 1,
        boundaries: Boundaries | None = None,
    ) -> None:
        boundaries = boundaries or connect_boundaries(mesh, problem.conditions)
        scheme = scheme or Scheme("gauss" if mesh.dim == 1 else "lobatto", next(iter(problem.equation.volume_fluxes())))
        basis, dtype = Basis(order, scheme.nodes), choose("precision", precision, PRECISIONS)
        choose("backend", backend, dict.fromkeys(("auto", "native", "xla")))
        fixed = Discretisation(problem, boundaries, basis, scheme, dtype, backend, threads, shards, Solver._of)
        self._assemble(fixed, Traced())

    def _assemble(self, fixed: Discretisation, traced: Traced) -> None:
        self._fixed, self._traced = fixed, traced
        self.basis, self.scheme, self.dtype = fixed.basis, fixed.scheme, fixed.dtype
        self.dim, self.threads, self.shards = fixed.problem.equation.dim, fixed.threads, fixed.shards
        self.requested_backend = self._requested = fixed.requested_backend
        self.problem = fixed.problem if traced.parameters is None else fixed.problem.with_parameters(traced.parameters)
        self._padded = traced.arrays if isinstance(traced.arrays, PaddedArrays) else None
        if self._padded:  # these would be another solver's
            self.problem = dataclasses.replace(self.problem, initial=None, exact=None, free_stream=None)
        elements = len(self._padded.is_real) if self._padded else fixed.boundaries.mesh.size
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

    @property
    def _stepping(self) -> Stepping:
        return Stepping(self._own, self._traced.shape)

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
    def split(self) -> Split:
        """The parts of the mesh, with `shards` above one."""
        return self._own.split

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
        """The native kernel, built on first use, or None where XLA does the stepping or the mesh is split."""
        kernel, arrays = None if self._traced.shape else self._fixed.kernel, self._traced.arrays
        if kernel is None or arrays is None:
            return kernel
        if isinstance(arrays, PaddedArrays):
            return kernel.on(arrays.mesh, room=(self.shape[1], arrays.blocks))
        return kernel.on(arrays)

    @property
    def backend(self) -> str:
        """What takes the steps: "native" or "xla"."""
        split_natively = self.shards > 1 and self.requested_backend != "xla" and self.split.is_native
        return "native" if self.kernel is not None or split_natively else "xla"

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
        """This solver on moved nodes, traced or not. It runs on XLA.

        Steps, forces, probes, step limits, weights and corrections follow the nodes, as does `current_geometry`.
        `geometry` and `initial_state` are those before any move.

        Args:
            x: shaped as `geometry.x`. Move them by a function of position, so that elements still meet.

        Example:
            ```python
            wider = solver.with_nodes(1.1 * solver.geometry.x)
            ```
        """
        require(
            self.requested_backend != "native",
            'The native kernel keeps its nodes. To move them, use backend="auto".',
        )
        shape = moved_shape(x, self.geometry, self.boundaries.table)
        require(self.shards == 1, "with_nodes needs a whole mesh. Use shards=1.")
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

    def for_problem(self, problem: Problem) -> Solver:
        """This solver for another problem, whose conditions have the same keys."""
        fixed = dataclasses.replace(self._own, problem=problem, inherited=(self.pairing,))
        return Solver._of(fixed, Traced(shape=self._traced.shape))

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
        return jnp.asarray(self.weights) if self.shards == 1 else self._own.local_weights()

    # Steps

    def rhs(self, q: ArrayLike, t: Scalar = 0.0, viscosity: ArrayLike | None = None) -> State:
        """dq/dt, always in XLA. `viscosity` is as for `advance`."""
        rhs = self._stepping.rhs(self.parameter_vector(), self._as_viscosity(viscosity))
        return elements_first(rhs(elements_last(self.as_state(q)), t))

    def step(
        self, q: ArrayLike, t: Scalar, dt: Scalar, forcing: ArrayLike | None = None, viscosity: ArrayLike | None = None
    ) -> State:
        """The state at t + dt, from that at t: one step of `advance`."""
        return self.advance(q, t, dt, 1, forcing=forcing, viscosity=viscosity)

    def advance(
        self,
        q: ArrayLike,
        t: Scalar,
        dt: Scalar,
        steps: Scalar,
        first: Scalar = 0,
        forcing: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> State:
        """The state after some steps of one length. Where it has left the physical states, it is NaN.

        The native kernel gives the gradients by `q`, `forcing` and `viscosity` itself. XLA gives any others.

        Args:
            q: the state before them.
            t: the time at which step 0 starts.
            dt: the length of a step.
            steps: their number. A traced one compiles once for all run lengths. Reverse mode needs a Python int.
            first: the number of the first step, which starts at t + first dt.
            forcing: shaped as the state. It is added to dq/dt in every stage.
            viscosity: a field (element, node_x, ...) that is added to a viscous equation's own. For a gas it is
                a dynamic viscosity, and conducts heat by the equation's Prandtl number.

        Example:
            ```python
            sponge = 0.05 * (solver.geometry.x[0] > 4)
            dt = 0.8 * solver.stability_limits(q, viscosity=sponge).min()
            q = solver.advance(q, 0.0, dt, 100, viscosity=sponge)
            ```
        """
        arguments = (self.as_state(q), jnp.asarray(t, float), jnp.asarray(dt, float), self.parameter_vector(), first)
        steps = int(steps) if isinstance(steps, np.integer | np.ndarray) else steps
        fields = None if forcing is None else self.as_state(forcing), self._as_viscosity(viscosity)
        if self.kernel is not None:
            return self.kernel.advance(*arguments, steps, self._advance_for_parameters, *fields)
        run = self._stepping.in_xla if self.backend == "xla" else self._stepping.natively_in_parts
        return run(StepInputs(*arguments, *fields), steps)

    def _advance_for_parameters(
        self,
        q: State,
        t: Scalar,
        dt: Scalar,
        parameters: jax.Array,
        first: Scalar,
        steps: int,
        forcing: State | None,
        viscosity: jax.Array | None = None,
    ) -> State:
        require(
            self.requested_backend != "native",
            "The native kernel differentiates by the state only, and by a forcing or a viscosity field. For "
            'derivatives by a physical parameter, a boundary value, the time or the step, use backend="xla" or "auto".',
        )
        return self._stepping.in_xla(StepInputs(q, t, dt, parameters, first, forcing, viscosity), steps)

    def step_limits(self, q: np.ndarray) -> tuple[float, float]:
        """dx / c and dx^2 / nu of the paper's CFL rule, with dx the least gap between nodes or to a face."""
        return cfl_limits(self.equation, self.current_geometry, self.scheme, q)

    def stability_limits(self, q: ArrayLike, viscosity: ArrayLike | None = None) -> Float[jax.Array, " element"]:
        """The longest stable step of each element, as estimated from the scheme's spectrum and the state.

        Args:
            q: the state.
            viscosity: the field that `advance` will be given, if any.

        Example:
            ```python
            dt = 0.8 * solver.stability_limits(q).min()
            ```
        """
        equation, added = self.equation, self._as_viscosity(viscosity)
        if self.shards > 1:
            return self.split.stability_limits(self.as_state(q), self.parameter_vector(), added)
        if added is not None:
            equation = equation.with_added_viscosity(added.reshape(len(added), -1))
        blend = self.own_blend(q) if self.scheme.shock_capturing else None
        if self._traced.shape:
            limit = StepLimit(self.current_geometry, self.scheme.tableau, self.scheme.sound_damping)
        else:
            limit = self._own.step_limit
        limits = limit(equation, jnp.asarray(q), blend)
        return limits * self.reaches if self.pairing else limits

    # Shocks

    def own_blend(self, q: ArrayLike) -> Float[jax.Array, " element"]:
        """The blend that each element asks for by itself. `q` may hold any of the elements."""
        point = self.equation.primitives(tuple(elements_last(jnp.asarray(q))))
        return Pointwise(self.equation, self.scheme).own_blend(point, self.basis)

    def blend(self, q: ArrayLike) -> Float[jax.Array, " element"]:
        """Each element's fraction of finite volumes, with `scheme.shock_capturing`."""
        q = self.as_state(q)
        if self._own.is_in_parts:
            values = self.problem.parameters
            return self.split.applied(lambda part, state: part.with_parameters(values).blend(state)[None], q)[0]
        return self._stepping.whole_rhs(self.problem).blend(self.equation.primitives(tuple(elements_last(q))))

    def limited(self, q: ArrayLike) -> State:
        """The state after the limiter of `scheme.positivity`, if there is one."""
        return elements_first(self._stepping.limiter(self.equation)(elements_last(self.as_state(q))))

    # Measurements

    def probe(self, q: ArrayLike, points: ArrayLike) -> Float[jax.Array, " variable *point"]:
        """The conserved variables at some points, differentiable by the state, the points and moved nodes.

        Args:
            q: the state.
            points: a list of points, as (point, dimension), or one point. One outside the mesh is an error, or
                gives NaN where the points or the nodes are traced.

        Returns:
            An array (variable, point), or (variable,) for one point.

        Example:
            ```python
            values = solver.probe(q, [[0.5, 0.5], [1.0, 0.5]])
            pressures = solver.equation.primitives(values).pressure
            ```
        """
        self._require_whole_mesh("probe")
        places, state = as_points(points, self.dim), self.as_state(q)
        probes = find_probes(self.current_geometry, places.reshape(-1, self.dim))
        return probes.values(state[:, probes.elements]).astype(self.dtype).reshape(len(state), *places.shape[:-1])

    def forces(
        self, q: ArrayLike, t: Scalar = 0.0, viscosity: ArrayLike | None = None
    ) -> dict[str, Float[jax.Array, " dim"]]:
        """The force of the fluid on each wall, from the scheme's own face flux, less the free stream's pressure.

        Args:
            q: the state.
            t: the time, for conditions that change with it.
            viscosity: as for `advance`.

        Example:
            ```python
            drag, lift = solver.forces(q)["cylinder"]
            ```
        """
        state, added = self._near_walls(q, viscosity)
        return self.walls.forces(self.problem, state, t, self._traced.shape, added)

    def surface(self, q: ArrayLike, name: str, t: Scalar = 0.0, viscosity: ArrayLike | None = None) -> Surface:
        """The positions, normals, weights, pressure and shear stress on a wall, whose integral is its force.

        Args:
            q: the state.
            name: one of the keys of `forces`, in any letter case.
            t: the time, for conditions that change with it.
            viscosity: as for `advance`.

        Example:
            ```python
            wall = solver.surface(q, "cylinder")
            plt.plot(wall.positions[0].ravel(), wall.pressure.ravel(), ".")
            ```
        """
        self._require_whole_mesh("surface")
        state, added = self._near_walls(q, viscosity)
        return self.walls.surface(self.walls.named(name), self.problem, state, t, self._traced.shape, added)

    def _near_walls(self, q: ArrayLike, viscosity: ArrayLike | None) -> tuple[State, jax.Array | None]:
        elements, added = self.walls.elements, self._as_viscosity(viscosity)
        return self.as_state(q)[:, elements], None if added is None else added[elements]

    def _require_whole_mesh(self, method: str) -> None:
        require(self.shards == 1, f"{method} needs a whole mesh. Collect the state, and use a solver with shards=1.")
