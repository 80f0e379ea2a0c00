"""Steps with the general correction: in the kernel, on XLA, or on a split mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from dgnn.correction.general.correction import GeneralCorrection, blended, by_node
from dgnn.correction.general.native import NativeGeneral, packed_shapes, shapes_by_block, trusting_only
from dgnn.correction.general.network import Matrices
from dgnn.correction.general.shapes import face_kinds, still_elements
from dgnn.correction.general.site import Site, site_of, site_on
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.solver.boundaries import Boundaries

T = TypeVar("T")
_made: WeakKeyDictionary[Boundaries, dict[object, object]] = WeakKeyDictionary()


def _once(make: Callable[[Solver], T], solver: Solver) -> T:
    """Copies of a solver share the result, for as long as all that it is made from stays the same."""
    if solver.current_geometry is not solver.geometry:  # moved nodes may be traced
        return make(solver)
    kept = _made.setdefault(solver.boundaries, {})
    layout = solver.kernel and solver.kernel.packing.order.tobytes()
    key = (make, solver.basis, solver.dtype, layout, face_kinds(solver.problem, solver.boundaries).tobytes())
    if key not in kept:
        kept[key] = make(solver)
    return kept[key]  # type: ignore[return-value]


def _near_walls(solver: Solver) -> Site:
    walls = solver.walls
    geometry = solver.current_geometry.part(walls.elements, walls.boundaries.table)
    return site_on(solver.problem, geometry, walls.boundaries, solver.dtype)


def _site(solver: Solver, near_walls: bool = False) -> Site:
    """With the walls that move now, which may be known only as the program runs."""
    site = _once(_near_walls if near_walls else site_of, solver)
    still = still_elements(solver.problem, solver.walls.boundaries if near_walls else solver.boundaries)
    return site if still is None else site._replace(shapes=site.shapes._replace(trust=site.shapes.trust * still))


def _native_shapes(solver: Solver) -> ArrayLike:
    still = still_elements(solver.problem, solver.boundaries)
    return (
        _once(packed_shapes, solver) if still is None else trusting_only(solver, _once(shapes_by_block, solver), still)
    )


def prepare(correction: GeneralCorrection, solver: Solver) -> None:
    """Refuses a solver that the correction does not suit."""
    correction.element(solver)


def _is_native(correction: GeneralCorrection, solver: Solver) -> bool:
    return solver.kernel is not None and correction.precision == "float32" and not solver.scheme.shock_capturing


@dataclass(frozen=True)
class GeneralStepper:
    solver: Solver
    correction: GeneralCorrection
    weights: Matrices

    @property
    def _native(self) -> NativeGeneral | None:
        if not _is_native(self.correction, self.solver):
            return None
        wiring = self.correction.module.wiring(self.correction.element(self.solver))
        return NativeGeneral(self.solver, wiring, _native_shapes(self.solver), self.correction.hold)

    def forcing(self, q: jax.Array, dt: Scalar) -> jax.Array:
        """What a step of `dt` from `q` adds to dq/dt."""
        solver, q = self.solver, self.solver.as_state(q)
        if solver.neighbours.shards > 1:
            return self._forcing_in_parts(q, dt)
        if native := self._native:
            return native.forcing(self.weights, q, dt)
        return self.correction.reference_forcing(self.weights, solver, _site(solver), q, dt)

    def _forcing_in_parts(self, q: jax.Array, dt: Scalar) -> jax.Array:
        """One exchange brings the neighbours' states, and a second what they give."""
        nodes, faces = by_node(q).shape[1], 2 * self.solver.mesh.dim

        def answer(part: Solver, q: jax.Array) -> jax.Array:
            here = part.with_parameters(self.solver.problem.parameters)
            site = _site(here)
            own, given, _ = self.correction.answer(self.weights, here, site, q, dt)
            refuses = jnp.broadcast_to(blended(here, site, q), own[:, :1].shape)
            return jnp.concatenate([refuses, own, given.reshape(len(q), -1, q.shape[1])], axis=1).swapaxes(1, 2)

        def assembled(part: Solver, gains: jax.Array) -> jax.Array:
            refuses, own, given = jnp.split(gains.swapaxes(1, 2), [1, 1 + nodes], axis=1)
            given = given.reshape(len(q), faces, -1, own.shape[-1])
            return self.correction.assembled(part, _once(site_of, part), own, given, refuses[0, 0])

        return self.solver.split.applied(assembled, self.solver.split.applied(answer, q))

    def step(self, q: jax.Array, t: Scalar, dt: Scalar) -> jax.Array:
        hold = self.correction.hold
        return self.solver.advance(q, t, dt / hold, hold, forcing=self.forcing(q, dt))

    def advance(self, q: jax.Array, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar) -> jax.Array:
        q = self.solver.as_state(q)
        if native := self._native:
            return native.advance(self.weights, q, t, dt, steps, first)
        return jax.lax.fori_loop(0, steps, lambda index, state: self.step(state, t + (first + index) * dt, dt), q)

    def wall_shares(self, q: jax.Array, dt: Scalar) -> dict[str, Float[jax.Array, " dim"]]:
        """The model's part of the force on each wall, from the state on `solver.walls.elements`."""
        solver, walls = self.solver, self.solver.walls
        taken = self.correction.answer(
            self.weights, solver, _site(solver, near_walls=True), q.astype(solver.dtype), dt
        ).to_walls
        by_slot = taken.sum(axis=2).swapaxes(1, 2).reshape(solver.mesh.dim, -1)
        return {name: by_slot[:, slots].sum(axis=1) for name, slots in walls.slots.items()}

    def faded_share(self, states: list[np.ndarray], dt: float) -> float:
        """Of the elements, over these states: those in which less than half of the correction acts."""
        site = site_of(self.solver)
        in_range = jax.jit(lambda site, q: self.correction.inputs(self.solver, site, q, dt).in_range)
        return float(np.mean([in_range(site, self.solver.as_state(q)) < 0.5 for q in states]))
