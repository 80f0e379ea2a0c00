"""A problem on a mesh at one order, as pure functions of the state."""

from __future__ import annotations

import copy
import dataclasses
import logging
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from dgnn.basis import MAX_DEGREE, Basis
from dgnn.mesh import AnyMesh, Geometry, Mesh, Neighbours
from dgnn.mesh.metrics import determinant, metric_terms
from dgnn.physics import Equation, Problem
from dgnn.solver.boundaries import Boundaries, Conditions, connect_boundaries, with_changed_numbers
from dgnn.solver.dgsem import RightHandSide, Shape, elements_first, elements_last
from dgnn.solver.faces import FaceIndex
from dgnn.solver.halo import Split, own_elements, split
from dgnn.solver.moved import MovedGeometry, check_nodes
from dgnn.solver.native import Kernel, NativeUnavailable
from dgnn.solver.native.kernel import MeshArrays
from dgnn.solver.paired import Pairing, paired_step, pairing_of
from dgnn.solver.pointwise import Pointwise, Scheme
from dgnn.solver.positivity import limited
from dgnn.solver.step_size import StepLimit
from dgnn.solver.time import rk_step
from dgnn.solver.walls import Walls
from dgnn.support.errors import DgnnError, choose, require

PRECISIONS: dict[str, np.dtype] = {"float64": np.dtype("float64"), "float32": np.dtype("float32")}
log = logging.getLogger(__name__)


class Solver:
    """A state is (variable, element, node_x, ...). Use `jax.vmap` for batches.

    `threads` caps the native kernel's threads; 0 takes all of XLA's pool. With `shards` above one the
    methods act on one part of the mesh: see `dgnn.solver.sharding`. `boundaries` are the mesh's, if they
    are connected already.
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
        equation = problem.equation
        self.boundaries = boundaries or connect_boundaries(mesh, problem.conditions)
        self.problem, self.mesh, self.threads = problem, self.boundaries.mesh, threads
        self.scheme = scheme or Scheme("gauss" if mesh.dim == 1 else "lobatto", next(iter(equation.volume_fluxes())))
        self.basis = Basis(order, self.scheme.nodes)
        self.geometry = Geometry(self.mesh, self.basis)
        self.dtype = choose("precision", precision, PRECISIONS)
        self.neighbours = Neighbours(mesh.elements if isinstance(mesh, Mesh) else [mesh.size], shards)
        self._moved: Shape | None = None
        self.shape = (len(equation.variables), mesh.size, *[self.basis.size] * mesh.dim)
        self._requested = choose("backend", backend, {name: name for name in ("auto", "native", "xla")})
        self._check()

    def _check(self) -> None:
        mesh, shards = self.mesh, self.neighbours.shards
        Pointwise(self.equation, self.scheme)
        self.scheme.check(self.equation)
        require(self.basis.degree <= MAX_DEGREE, f"order={self.basis.degree} is too high. Use 1 to {MAX_DEGREE}.")
        require(
            mesh.dim == self.equation.dim,
            f"The mesh is {mesh.dim}D, and the equation is {self.equation.dim}D. Use equation=flow, which takes any "
            "mesh, or give mesh.elements and mesh.bounds one entry per dimension.",
        )
        require(
            not self.geometry.curved or self.basis.family == "lobatto",
            "Curved elements need the split form. Set scheme.nodes=lobatto.",
        )
        require(
            self.problem.boundary is None or mesh.dim == 1,
            "Problem.boundary gives the two ends of a 1D problem. On other meshes, give Problem.boundaries.",
        )
        require(
            self.problem.boundary is None or shards == 1,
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

    @property
    def equation(self) -> Equation:
        return self.problem.equation

    @cached_property
    def kernel(self) -> Kernel | None:
        """The native kernel, built on first use, or None where XLA does the stepping or the mesh is split."""
        if self.neighbours.shards > 1:
            return None
        limits = {
            "runs on CPUs only": jax.default_backend() != "cpu",
            "needs Lobatto nodes": self.basis.family != "lobatto",
        }
        limit = next((text for text, applies in limits.items() if applies), None)
        # A smooth 1D run is over before a kernel could be compiled.
        is_brief = self.mesh.dim == 1 and not self.scheme.handles_shocks
        if self._requested == "xla" or ((limit or is_brief) and self._requested == "auto"):
            return None
        try:
            if limit:
                raise NativeUnavailable(f"the native kernel {limit}")
            with jax.ensure_compile_time_eval():
                return Kernel(
                    self.problem, self.geometry, self.scheme, self.dtype, self.threads, self.boundaries, self.pairing
                )
        except NativeUnavailable as reason:
            if self._requested == "native":
                raise DgnnError(f"backend=native cannot run: {reason}. Or use backend=xla.") from None
            log.warning("Using the slower XLA solver: %s.", str(reason).splitlines()[0])
            return None

    @cached_property
    def pairing(self) -> Pairing | None:
        """With scheme.time=paired, the local steps that suit the problem's own start, where they save enough."""
        if self.boundaries.is_periodic_box or not self.geometry.curved:
            return None
        with jax.ensure_compile_time_eval():
            return pairing_of(self.problem, self.geometry, self.boundaries.table, self.scheme, self.dtype)

    @property
    def reaches(self) -> Float[np.ndarray, " element"]:
        """By how much local steps lengthen each element's stable step."""
        return self.pairing.reaches[self.pairing.levels] if self.pairing else np.ones(self.mesh.size)

    @property
    def backend(self) -> str:
        split_natively = self.neighbours.shards > 1 and self._requested != "xla" and self.split.is_native
        return "native" if self.kernel is not None or split_natively else "xla"

    @cached_property
    def split(self) -> Split:
        """The parts of the mesh, with `shards` above one."""
        partition = split(self.boundaries, self.neighbours.shards, 1 if self.basis.family == "lobatto" else 2)
        return Split(self.problem, self.geometry, self.boundaries, partition, self._on_part)

    def _like(self, problem: Problem, boundaries: Boundaries, shards: int, pairing: Pairing | None) -> Solver:
        other = Solver(
            problem,
            boundaries.mesh,
            self.basis.degree,
            self.scheme,
            backend=self._requested,
            precision=self.dtype.name,
            threads=self.threads,
            shards=shards,
            boundaries=boundaries,
        )
        vars(other)["pairing"] = pairing
        return other

    def _on_part(self, problem: Problem, boundaries: Boundaries, elements: np.ndarray) -> Solver:
        return self._like(problem, boundaries, 1, self.pairing and self.pairing.part(elements))

    def for_problem(self, problem: Problem) -> Solver:
        """This solver for another problem, whose conditions have the same keys."""
        other = self._like(problem, self.boundaries, self.neighbours.shards, self.pairing)
        return other.with_nodes(self._moved.x) if self._moved else other

    @property
    def _is_in_parts(self) -> bool:
        """Whether XLA too goes by `split`. A periodic box needs only its `neighbours`."""
        return self.neighbours.shards > 1 and not self.boundaries.is_periodic_box

    def local_weights(self) -> jax.Array:
        """The quadrature weights of this device's elements."""
        if not self._is_in_parts:
            return self.neighbours.local(jnp.asarray(self.weights), axis=0)
        return self.split.weights()

    def local(self, values: np.ndarray) -> jax.Array:
        """Of an array that has a row for each element, the rows of this device's."""
        if not self._is_in_parts:
            return self.neighbours.local(jnp.asarray(values), axis=0)
        return self.split.each(lambda part: jnp.asarray(values[own_elements(self.split.partition, part.number)]))

    def with_parameters(self, values: Any) -> Solver:
        """This solver with other values, traced or not, for `equation.parameters` or `problem.parameters`.

        They are a sequence, or a dictionary with some of the keys of `equation.parameters`. Nothing is rebuilt.
        """
        self.backend, self.pairing  # noqa: B018 (these are built before the copy, so that both share them)
        other = copy.copy(self)
        other.problem = self.problem.with_parameters(values)
        return other

    def on(self, mesh: MeshArrays) -> Solver:
        """This solver's native steps on another mesh: see `Kernel.on`. Nothing else of it follows."""
        assert self.kernel is not None
        other = copy.copy(self)
        vars(other)["kernel"] = self.kernel.on(mesh)
        return other

    def with_boundaries(self, conditions: Conditions) -> Solver:
        """This solver with other numbers, traced or not, in some of its conditions. Nothing is rebuilt."""
        merged = with_changed_numbers(self.problem.boundaries, conditions)
        return self.with_parameters(dataclasses.replace(self.problem, boundaries=merged).parameters)

    def with_nodes(self, x: ArrayLike) -> Solver:
        """This solver on moved nodes, traced or not, shaped as `geometry.x`. It runs on XLA.

        Move them by a function of position, so that elements still meet. Steps, forces, step limits, weights and
        corrections follow them, as does `current_geometry`. `geometry` and `initial_state` are those before any move.
        """
        require(
            jnp.shape(x) == self.geometry.x.shape and self.basis.family == "lobatto",
            f"with_nodes takes Lobatto nodes of shape {self.geometry.x.shape}, as geometry.x has them.",
        )
        require(self._requested != "native", 'The native kernel keeps its nodes. To move them, use backend="auto".')
        self.pairing  # noqa: B018 (the copy keeps it)
        nodes, other = jnp.asarray(x, float), copy.copy(self)
        stretch = determinant(nodes, self.basis) / determinant(self.geometry.x, self.basis)
        if not isinstance(x, jax.core.Tracer):
            check_nodes(np.asarray(x, float), self.basis, self.boundaries.table)
        require(self.neighbours.shards == 1, "with_nodes needs a whole mesh. Use shards=1.")
        other._moved = Shape(nodes, metric_terms(nodes, self.basis), self.geometry.jacobian * stretch)
        vars(other)["kernel"] = None
        return other

    @property
    def current_geometry(self) -> Geometry:
        """`geometry`, with any nodes that `with_nodes` gave. Its arrays may then be traced."""
        return MovedGeometry(self.mesh, self.basis, self._moved) if self._moved else self.geometry

    @property
    def weights(self) -> np.ndarray | jax.Array:
        """The quadrature weights (element, node_x, ...)."""
        return self.current_geometry.weights

    def initial_state(self) -> np.ndarray:
        if self.problem.initial is None:
            raise DgnnError("This problem has no initial state of its own. Give initial_state=FILE.")
        return np.asarray(self.problem.initial(self.geometry.x), self.dtype)

    def rhs(self, q: ArrayLike, t: Any = 0.0) -> jax.Array:
        """dq/dt, always in XLA."""
        return elements_first(self._rhs(self.parameter_vector())(elements_last(self.as_state(q)), t))

    def step(self, q: ArrayLike, t: Any, dt: Any) -> jax.Array:
        return self.advance(q, t, dt, 1)

    def advance(
        self, q: ArrayLike, t: Any, dt: Any, steps: Any, first: Any = 0, forcing: ArrayLike | None = None
    ) -> jax.Array:
        """Take `steps` steps, of which the i-th starts at t + (first + i) dt.

        A traced `steps` compiles once for all run lengths. Reverse-mode gradients need a Python int.
        A `forcing`, shaped as the state, is added to dq/dt in every stage.
        """
        arguments = (self.as_state(q), jnp.asarray(t, float), jnp.asarray(dt, float), self.parameter_vector())
        steps = int(steps) if isinstance(steps, np.integer | np.ndarray) else steps
        push = None if forcing is None else self.as_state(forcing)
        if self.backend == "xla":
            return self._advance_xla(*arguments, first, steps, push)
        if self.kernel is None:
            return self._advance_split(*arguments, first, steps, push)
        return self.kernel.advance(*arguments, first, steps, self._advance_for_parameters, push)

    def step_limits(self, q: np.ndarray) -> tuple[float, float]:
        """dx / c and dx^2 / nu of the paper's CFL rule, with dx the least gap between nodes or to a face."""
        gaps = np.diff(np.union1d(self.basis.nodes, [-1.0, 1.0]))
        stretch = np.linalg.norm(self.current_geometry.metric, axis=1) / self.current_geometry.jacobian
        dx = gaps.min() / stretch.max()
        terms = Pointwise(self.equation, self.scheme)

        @jax.jit
        def rates(state: jax.Array) -> jax.Array:
            point = self.equation.primitives(tuple(state))
            speeds = [self.equation.wave_speed(point, terms.unit_normal(a)) for a in range(self.mesh.dim)]
            return jnp.stack([jnp.max(jnp.asarray(speeds)), jnp.max(self.equation.diffusivity(point))])

        speed, diffusivity = np.maximum(np.asarray(rates(q), float), 1e-200)
        return float(dx / speed), float(dx**2 / diffusivity)

    def stability_limits(self, q: ArrayLike) -> jax.Array:
        """The longest stable step of each element, as estimated from the scheme's spectrum and the state."""
        if self.neighbours.shards > 1:
            return self.split.stability_limits(self.as_state(q), self.parameter_vector())
        blend = self.own_blend(q) if self.scheme.shock_capturing else None
        limit = self._step_limit_on(self.current_geometry) if self._moved else self._step_limit
        limits = limit(self.equation, jnp.asarray(q), blend)
        return limits * self.reaches if self.pairing else limits

    @cached_property
    def _step_limit(self) -> StepLimit:
        return self._step_limit_on(self.geometry)

    def _step_limit_on(self, geometry: Geometry) -> StepLimit:
        return StepLimit(geometry, self.scheme.tableau, self.scheme.sound_damping)

    def own_blend(self, q: ArrayLike) -> jax.Array:
        """The blend that each element asks for by itself. `q` may hold any of the elements."""
        point = self.equation.primitives(tuple(elements_last(jnp.asarray(q))))
        return Pointwise(self.equation, self.scheme).own_blend(point, self.basis)

    def blend(self, q: ArrayLike) -> jax.Array:
        """Each element's share of finite volumes, with `scheme.shock_capturing`."""
        q = self.as_state(q)
        if self._is_in_parts:
            values = self.problem.parameters
            return self.split.applied(lambda part, state: part.with_parameters(values).blend(state)[None], q)[0]
        return self._whole_rhs(self.problem).blend(self.equation.primitives(tuple(elements_last(q))))

    def limited(self, q: ArrayLike) -> jax.Array:
        """The state after the limiter of `scheme.positivity`, if there is one."""
        return elements_first(self._limiter(self.equation)(elements_last(self.as_state(q))))

    def _limiter(self, equation: Equation) -> Callable[[jax.Array], jax.Array]:
        if self.scheme.positivity is None:
            return lambda q: q
        weights = self.weights if self.neighbours.shards == 1 else self.local_weights()
        return partial(limited, equation, self.scheme.positivity, jnp.moveaxis(weights, 0, -1))

    def forces(self, q: ArrayLike, t: Any = 0.0) -> dict[str, jax.Array]:
        """The force of the fluid on each wall, from the scheme's own face flux, less the free stream's pressure."""
        return self.walls.forces(self.problem, self.as_state(q)[:, self.walls.elements], t, self._moved)

    @cached_property
    def walls(self) -> Walls:
        return Walls(self.problem, self.geometry, self.scheme, self.boundaries)

    @cached_property
    def _face_index(self) -> FaceIndex | None:
        return None if self.boundaries.is_periodic_box else FaceIndex(self.boundaries, self.basis.size)

    def as_state(self, q: Any) -> jax.Array:
        expected = (self.shape[0], -(-self.shape[1] // self.neighbours.shards), *self.shape[2:])
        require(
            jnp.shape(q) == expected,
            f"A state has shape {expected} (variable, element, nodes), not {jnp.shape(q)}. Batch with jax.vmap.",
        )
        return jnp.asarray(q, self.dtype)

    def parameter_vector(self) -> jax.Array:
        return jnp.asarray(self.problem.parameters, self.dtype)

    def _rhs(self, parameters: jax.Array) -> Callable[[jax.Array, Any], jax.Array]:
        """On states whose elements come last."""
        if self._is_in_parts:
            return lambda q, t: elements_last(self.split.rhs(elements_first(q), t, parameters))
        return self._whole_rhs(self.problem.with_parameters(list(parameters)))

    def _whole_rhs(self, problem: Problem) -> RightHandSide:
        connections = self.boundaries, self._face_index
        return RightHandSide(problem, self.geometry, self.scheme, self.neighbours, connections, self._moved)

    def _advance_xla(
        self, q: jax.Array, t: Any, dt: Any, parameters: Any, first: Any, steps: Any, forcing: jax.Array | None
    ) -> jax.Array:
        plain, equation = self._rhs(parameters), self.problem.with_parameters(list(parameters)).equation
        rhs = plain if forcing is None else lambda state, time: plain(state, time) + elements_last(forcing)
        step = partial(rk_step, tableau=self.scheme.tableau, limit=self._limiter(equation))
        if self.pairing:
            levels = self.pairing.levels
            step = partial(paired_step, pairing=self.pairing, levels=self.local(levels))

        def body(index: Any, state: jax.Array) -> jax.Array:
            state = step(rhs, state, t + (first + index) * dt, dt)
            return jnp.stack(equation.checked(tuple(state)))

        state = elements_last(q)
        single = isinstance(steps, int) and steps == 1
        # Reverse mode then keeps one state per step, and not the hundreds that a step computes.
        looped = jax.checkpoint(body, prevent_cse=False)
        return elements_first(body(0, state) if single else jax.lax.fori_loop(0, steps, looped, state))

    def _advance_split(
        self, q: jax.Array, t: Any, dt: Any, parameters: Any, first: Any, steps: Any, forcing: jax.Array | None
    ) -> jax.Array:
        """The kernel on every part. Its derivatives are those of the same steps in XLA."""

        def run(q: jax.Array, forcing: jax.Array | None, *clock: Any) -> jax.Array:
            return self.split.advance_natively(q, (*clock, steps), forcing)

        def backward(saved: Any, cotangent: jax.Array) -> tuple[Any, ...]:
            def in_xla(q: jax.Array, forcing: jax.Array | None, t: Any, dt: Any, parameters: Any) -> jax.Array:
                return self._advance_xla(q, t, dt, parameters, saved[-1], steps, forcing)

            return (*jax.vjp(in_xla, *saved[:-1])[1](cotangent), None)

        if not isinstance(steps, int):
            return run(q, forcing, t, dt, parameters, first)
        differentiable = jax.custom_vjp(run)
        differentiable.defvjp(lambda *inputs: (run(*inputs), inputs), backward)
        return differentiable(q, forcing, t, dt, parameters, jnp.asarray(first))

    def _advance_for_parameters(self, *arguments: Any) -> jax.Array:
        require(
            self._requested != "native",
            "The native kernel differentiates by the state only. For derivatives by a physical parameter, "
            'a boundary value, the time or the step, use backend="xla" or "auto".',
        )
        return self._advance_xla(*arguments)
