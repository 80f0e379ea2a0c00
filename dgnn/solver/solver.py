"""A problem on a mesh at one order, as pure functions of the state."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.mesh import AnyMesh
from dgnn.physics import Problem, Scalar
from dgnn.solver.base import SolverBase, State
from dgnn.solver.boundaries import Boundaries, connect_boundaries
from dgnn.solver.checkpointing import Budget
from dgnn.solver.dgsem import elements_first, elements_last
from dgnn.solver.discretisation import Discretisation
from dgnn.solver.forcing import PolynomialForcing
from dgnn.solver.native.arguments import StepInputs
from dgnn.solver.native.steps import NativeSteps
from dgnn.solver.pointwise import Pointwise, Scheme
from dgnn.solver.probes import as_points, find_probes
from dgnn.solver.step_size import StepLimit, cfl_limits
from dgnn.solver.stepping import Stepping
from dgnn.solver.steps_in_parts import StepsInParts
from dgnn.solver.traced import NeedsOwnMesh, Traced
from dgnn.solver.walls import Surface
from dgnn.support.errors import choose, require

PRECISIONS: dict[str, np.dtype] = {"float64": np.dtype("float64"), "float32": np.dtype("float32")}


class Solver(SolverBase):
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

    @property
    def _stepping(self) -> Stepping:
        return Stepping(self._own, self._traced.shape)

    # Steps

    def rhs(self, q: ArrayLike, t: Scalar = 0.0, viscosity: ArrayLike | None = None) -> State:
        """dq/dt, always in XLA. `viscosity` is as for `advance`."""
        rhs = self._stepping.rhs(self.parameter_vector(), self._as_viscosity(viscosity))
        return elements_first(rhs(elements_last(self.as_state(q)), t))

    def blended_rhs(self, q: ArrayLike, blend: Float[ArrayLike, " element"], t: Scalar = 0.0) -> State:
        """`rhs` with this fraction of finite volumes in each element, in place of `blend(q)`."""
        self._require_whole_mesh("A given blend")
        rhs = self._stepping.whole_rhs(self.problem)
        return elements_first(rhs(elements_last(self.as_state(q)), t, blend=jnp.asarray(blend, self.dtype)))

    def step(
        self,
        q: ArrayLike,
        t: Scalar,
        dt: Scalar,
        forcing: ArrayLike | PolynomialForcing | None = None,
        viscosity: ArrayLike | None = None,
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
        forcing: ArrayLike | PolynomialForcing | None = None,
        viscosity: ArrayLike | None = None,
        *,
        memory: float | Budget | None = None,
    ) -> State:
        """The state after some steps of one length. Where it has left the physical states, it is NaN.

        The native kernel gives every gradient but those by `t` and `dt`. XLA gives these, and forward mode.

        Args:
            q: the state before them.
            t: the time at which step 0 starts.
            dt: the length of a step.
            steps: their number. A traced one compiles once for all run lengths. Reverse mode needs a Python int.
            first: the number of the first step, which starts at t + first dt.
            forcing: is added to dq/dt in every stage. It is shaped as the state, or is a `PolynomialForcing`
                over these steps.
            viscosity: a field (element, node_x, ...) that is added to a viscous equation's own. For a gas it is
                a dynamic viscosity, and conducts heat by the equation's Prandtl number.
            memory: the bytes that reverse mode may keep. It takes steps again where they would need more.

        Example:
            ```python
            sponge = 0.05 * (solver.geometry.x[0] > 4)
            dt = 0.8 * solver.stability_limits(q, viscosity=sponge).min()
            q = solver.advance(q, 0.0, dt, 100, viscosity=sponge)
            ```
        """
        clock = jnp.asarray(t, float), jnp.asarray(dt, float), tuple(self.problem.parameters), first
        fields = self._as_coefficients(forcing), self._as_viscosity(viscosity), self._traced.shape
        inputs = StepInputs(self.as_state(q), *clock, *fields)
        steps = int(steps) if isinstance(steps, np.integer | np.ndarray) else steps
        budget = memory if isinstance(memory, Budget) else Budget(memory)
        if kernel := self._stepping_kernel:
            whole = NativeSteps(kernel=kernel, steps=steps, reference=partial(self._in_xla, budget), budget=budget)
            return whole(inputs, kernel.mesh_arrays)
        in_xla = partial(self._stepping.in_xla, budget=budget)
        if self.backend == "xla":
            return in_xla(inputs, steps)
        return StepsInParts(split=self._own.split, steps=steps, reference=in_xla, budget=budget)(inputs)

    def _as_coefficients(
        self, forcing: ArrayLike | PolynomialForcing | None
    ) -> Float[jax.Array, "term variable element *node"] | None:
        if not isinstance(forcing, PolynomialForcing):
            return None if forcing is None else self.as_state(forcing)[None]
        coefficients = jnp.asarray(forcing.coefficients, self.dtype)
        require(
            coefficients.shape[1:] == self._local_shape and len(coefficients),
            f"A PolynomialForcing has one or more coefficients, each shaped as a state, {self._local_shape}. "
            f"These have shape {coefficients.shape}. Stack them on a new first axis.",
        )
        return coefficients

    def _in_xla(self, budget: Budget, inputs: StepInputs, steps: Scalar) -> State:
        """The steps whose derivatives stand in for those that the kernel lacks."""
        require(
            self.requested_backend != "native",
            "The native kernel has no forward mode, no higher derivatives, and no gradient by the time or the step. "
            'For those, use backend="auto". If dt only comes from traced values, put it in jax.lax.stop_gradient.',
        )
        if self._traced.arrays is not None:
            raise NeedsOwnMesh(
                "A stand-in for another mesh has reverse mode alone, and none by the time or the step. "
                "Use that mesh's own solver."
            )
        return self._stepping.in_xla(inputs, steps, budget)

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

    def limits_by_block(
        self, q: Float[jax.Array, "variable block node lane"], elements: Int[np.ndarray, "block lane"]
    ) -> Float[jax.Array, "block lane"]:
        """`stability_limits` of some `elements`, with no shock capturing. Their nodes may come in any order.

        Example:
            ```python
            first = solver.limits_by_block(q[:, :1].reshape(len(q), 1, -1, 1), np.array([[0]]))
            ```
        """
        limits = self._own.step_limit.by_block(self.equation, q, elements)
        return limits * self.reaches[elements] if self.pairing else limits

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
        self._require_whole_mesh("A probe")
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
        state, added = self._near_walls(q, viscosity)
        return self.walls.surface(self.walls.named(name), self.problem, state, t, self._traced.shape, added)

    def mass_flows(self, q: ArrayLike, t: Scalar = 0.0) -> dict[str, Float[jax.Array, ""]]:
        """The mass that leaves the fluid in unit time, through each boundary of a gas that is not solid.

        Args:
            q: the state.
            t: the time, for conditions that change with it.

        Example:
            ```python
            intake = -solver.mass_flows(q)["inflow"]
            ```
        """
        self._require_whole_mesh("A mass flow")
        return self.openings.mass_flows(
            self.problem, self.as_state(q)[:, self.openings.elements], t, self._traced.shape
        )

    def _near_walls(self, q: ArrayLike, viscosity: ArrayLike | None) -> tuple[State, jax.Array | None]:
        if self.walls.names:
            self._require_whole_mesh("A wall's force")
        elements, added = self.walls.elements, self._as_viscosity(viscosity)
        return self.as_state(q)[:, elements], None if added is None else added[elements]

    def _require_whole_mesh(self, what: str) -> None:
        require(self.shards == 1, f"{what} needs a whole mesh. Collect the state, and use a solver with shards=1.")
