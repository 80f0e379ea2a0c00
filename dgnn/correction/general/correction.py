"""The general correction: a forcing that is found once in `hold` steps, and acts in all their stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from dgnn.correction.base import (
    Correction,
    FadedShare,
    FusedSteps,
    Memory,
    Outputs,
    Samples,
    Scalings,
    WallShares,
    check_options,
)
from dgnn.correction.general.context import current_site, native_shapes
from dgnn.correction.general.element import KINDS, Answer, Element, Inputs, State
from dgnn.correction.general.native import Acting, NativeGeneral, packed_shapes
from dgnn.correction.general.network import General, Matrices
from dgnn.correction.general.shapes import RANGES, Range
from dgnn.correction.general.site import Site
from dgnn.correction.guard import Guard
from dgnn.correction.scaling import whitening
from dgnn.physics import Euler, Scalar
from dgnn.solver import PolynomialForcing, Solver
from dgnn.solver.blending import smoothed
from dgnn.solver.precision import full_precision
from dgnn.support.errors import require, require_count

Params = dict[str, jax.Array]
WHITENED_SIZE = 0.15
"""Of each whitened feature, over the norm of all the raw ones."""
element_of = cache(Element)


def by_node(q: jax.Array) -> State:
    return q.reshape(*q.shape[:2], -1).swapaxes(1, 2)


def blended(solver: Solver, site: Site, q: jax.Array) -> Float[jax.Array, " element"]:
    """One where shock capturing acts, and the correction stands aside. Else zero."""
    if not solver.scheme.shock_capturing:
        return jnp.zeros(q.shape[1], q.dtype)
    own = solver.own_blend(jax.lax.stop_gradient(q))
    beside = site.beyond(jnp.broadcast_to(own, site.meeting.shape))[:, 0]
    return (smoothed(own, list(beside)) > 0).astype(q.dtype)


@dataclass(frozen=True)
class GeneralCorrection(Correction):
    """A forcing for a gas on any mesh, in any units, which fades out where the flow leaves its range."""

    module: General
    floor: float = 0.01
    precision: str = "float32"
    hold: int = 4

    coupling = "stages"
    conserves = takes_any_step = takes_any_mesh = fades = takes_gauge_pressure = takes_kernel_layout = True

    def __post_init__(self) -> None:
        check_options(self.floor, self.precision, self.hold)
        for name in ("latents", "hidden", *KINDS):
            require_count(f"network.{name}", getattr(self.module, name, 1))
        require_count("network.time_degree", self.module.time_degree, 0)

    @property
    def _terms(self) -> int:
        return self.module.time_degree + 1

    @property
    def _range(self) -> Range:
        return RANGES[self.module.edition]

    @property
    def parts(self) -> int:
        """Those of a corrected step, at the start of each of which an element may call the network."""
        return 1

    def intervals(self, solver: Solver, site: Site, q: jax.Array, dt: Scalar) -> Scalar:
        """Each element's correction interval, in a corrected step of `dt` from `q`."""
        return dt

    def site(self, solver: Solver, near_walls: bool = False) -> Site:
        """The mesh as this correction reads it on XLA, or only the part of it in `solver.walls`."""
        return current_site(solver, near_walls, self._range)

    def _in_time(self, terms: jax.Array) -> PolynomialForcing:
        """Of an array on whose first axis the terms follow one another."""
        return PolynomialForcing(terms.reshape(self._terms, -1, *terms.shape[1:]))

    def element(self, solver: Solver) -> Element:
        require(
            isinstance(solver.equation, Euler) and solver.equation.dim > 1 and solver.basis.family == "lobatto",
            "The general network is for a gas in 2D or 3D, on Lobatto nodes. Use network=gated.",
        )
        require(solver.basis.degree > 1, "The general network needs an order of 2 or more. Raise poly_order.low.")
        return element_of(solver.basis, solver.equation.dim, self._terms, self.module.edition)

    def check(self, solver: Solver) -> None:
        self.element(solver)

    def _is_native(self, solver: Solver) -> bool:
        return solver.kernel is not None and self.precision == "float32"

    def _native(self, solver: Solver, context: ArrayLike | None, acts: Acting = None) -> NativeGeneral | None:
        if not self._is_native(solver):
            return None
        shapes = native_shapes(solver, self._range, acts) if context is None else context
        wiring = self.module.wiring(self.element(solver))
        return NativeGeneral(solver, wiring, shapes, self.hold, self.parts, acts, self._as_native)

    def _as_native(
        self, result: str, weights: Matrices, solver: Solver, q: jax.Array, dt: Scalar, acts: Acting
    ) -> jax.Array:
        """On XLA, what the kernel gives as its "forcing" or its "walls"."""
        if result == "forcing":
            return self.reference_forcing(weights, solver, self.site(solver).trusting_only(acts), q, dt)
        forces = self._reference_forces(weights, solver, q, dt)
        return jnp.broadcast_to(forces.reshape(*forces.shape, *[1] * solver.dim), (solver.dim, *q.shape[1:]))

    def context(self, solver: Solver, size: int | None = None) -> ArrayLike | None:
        if not self._is_native(solver) or solver.scheme.handles_shocks:
            return None
        return packed_shapes(solver, size or solver.mesh.size, self._range)

    def forcing(
        self, weights: Matrices, solver: Solver, q: jax.Array, t: Scalar, dt: Scalar | None = None
    ) -> jax.Array:
        """What a corrected step of `dt` from `q` adds to dq/dt on average. The default is the longest stable step."""
        dt = self.hold * jax.lax.stop_gradient(solver.stability_limits(q).min()) if dt is None else dt
        forcing = self.outputs(weights, solver, solver.as_state(q), t, dt, Memory(), None)[0].forcing
        assert forcing is not None
        return forcing.coefficients[0] if isinstance(forcing, PolynomialForcing) else forcing

    def outputs(
        self,
        weights: Matrices,
        solver: Solver,
        q: jax.Array,
        t: Scalar,
        dt: Scalar,
        memory: Memory,
        context: ArrayLike | None,
    ) -> tuple[Outputs, Memory]:
        terms = self._forcing(weights, solver, q, dt, context)
        return Outputs(self._in_time(terms) if self.module.time_degree else terms), memory

    def _forcing(
        self,
        weights: Matrices,
        solver: Solver,
        q: jax.Array,
        dt: Scalar,
        context: ArrayLike | None,
        acts: Acting = None,
    ) -> jax.Array:
        if solver.shards > 1:
            return self._forcing_in_parts(weights, solver, q, dt, acts)
        if native := self._native(solver, context, acts):
            return native.forcing(weights, q, dt)
        return self._as_native("forcing", weights, solver, q, dt, acts)

    def _forcing_in_parts(self, weights: Matrices, solver: Solver, q: jax.Array, dt: Scalar, acts: Acting) -> jax.Array:
        """Each part's own elements call the network, and what they give to its halo is sent home."""
        acts = jnp.ones(q.shape[1], bool) if acts is None else acts
        marks = [acts, solver.blend(jax.lax.stop_gradient(q)) > 0] if solver.scheme.shock_capturing else [acts]

        def forcing(part: Solver, fields: jax.Array, is_own: np.ndarray) -> jax.Array:
            here, state = part.with_parameters(solver.problem.parameters), fields[: len(q)]
            acts, *refuses = by_node(fields)[len(q) :, 0]
            if not refuses:
                return self._forcing(weights, here, state, dt, None, (acts > 0) & is_own)
            # The kernel could not tell which of the halo's elements are blended, as that depends on their neighbours.
            site = self.site(here).trusting_only(acts * is_own)
            return self.assembled(here, site, *self.answer(weights, here, site, state, dt)[:2], refuses[0])

        fields = [jnp.broadcast_to(mark.reshape(-1, *[1] * solver.dim), q[:1].shape) for mark in marks]
        return solver.split.scattered(forcing, jnp.concatenate([q, *fields]))

    def fused(
        self, weights: Matrices, solver: Solver, context: ArrayLike | None, guard: Guard | None
    ) -> FusedSteps | None:
        native = None if guard else self._native(solver, context)
        return None if native is None else lambda *arguments: (native.advance(weights, *arguments), 0)

    def wall_shares(self, weights: Matrices, solver: Solver) -> WallShares:
        def shares(q: jax.Array, dt: Scalar) -> dict[str, Float[jax.Array, " dim"]]:
            site, q = self.site(solver, near_walls=True), q.astype(solver.dtype)
            answer = self.answer(weights, solver, site, q, self.intervals(solver, site, q, dt))
            by_slot = self.element(solver).first_force(answer).swapaxes(1, 2).reshape(solver.mesh.dim, -1)
            return solver.walls.totals(by_slot, np.arange(by_slot.shape[1]))

        return shares

    def element_forces(
        self, weights: Matrices, solver: Solver, q: jax.Array, dt: Scalar, context: ArrayLike | None = None
    ) -> Float[jax.Array, "dim element"]:
        """Each element's part of `wall_shares`, for a loss. With a `context`, it reads no more of the mesh."""
        if native := self._native(solver, context):
            return native.wall_forces(weights, q, dt)
        return self._reference_forces(weights, solver, q, dt)

    def _reference_forces(self, weights: Matrices, solver: Solver, q: jax.Array, dt: Scalar) -> jax.Array:
        return self.element(solver).first_force(self.answer(weights, solver, self.site(solver), q, dt)).sum(axis=1)

    def faded_share(self, weights: Matrices, solver: Solver) -> FadedShare:
        def share(states: Sequence[ArrayLike], dt: float) -> float:
            site = self.site(solver)
            in_range = jax.jit(
                lambda site, q: self.inputs(solver, site, q, self.intervals(solver, site, q, dt)).in_range
            )
            return float(np.mean([in_range(site, solver.as_state(q)) < 0.5 for q in states]))

        return share

    @full_precision
    def inputs(self, solver: Solver, site: Site, q: jax.Array, dt: Scalar) -> Inputs:
        element, gas, state = self.element(solver), gas_of(solver), by_node(q)
        traces = element.traces(gas, state, site.shapes)
        shapes = site.shapes._replace(trust=site.shapes.trust * (1 - blended(solver, site, q)))
        return element.inputs(
            gas, state, traces, site.beyond(traces), shapes, jnp.asarray(dt, q.dtype), site.wall_velocity
        )

    @full_precision
    def answer(self, weights: Matrices, solver: Solver, site: Site, q: jax.Array, dt: Scalar) -> Answer:
        element = self.element(solver)
        acoustic, slow = self.module.wiring(element).outputs(weights, self.inputs(solver, site, q, dt))
        outputs = acoustic.astype(q.dtype), slow.astype(q.dtype)
        return element.answer(gas_of(solver), by_node(q), *outputs, site.shapes, site.wall_velocity)

    @full_precision
    def assembled(self, solver: Solver, site: Site, own: State, given: jax.Array, refuses: Scalar) -> jax.Array:
        """`refuses` is 1 for an element that takes nothing. What it is given goes back."""
        received = site.beyond(given)
        if solver.scheme.shock_capturing:
            received = received * (1 - refuses) + given * site.beyond(jnp.broadcast_to(refuses, site.meeting.shape))
        gains = own + self.element(solver).onto_nodes(received)
        return (gains / site.shapes.volumes).swapaxes(1, 2).reshape(len(own), -1, *solver.shape[2:])

    def reference_forcing(self, weights: Matrices, solver: Solver, site: Site, q: jax.Array, dt: Scalar) -> jax.Array:
        """The definition, on XLA."""
        return self.assembled(solver, site, *self.answer(weights, solver, site, q, dt)[:2], blended(solver, site, q))

    def whitening(self, element: Element, features: Float[np.ndarray, "feature sample"]) -> Scalings:
        """Every sample counts alike, whatever its size."""
        rows = element.features.to_classes @ (features / (np.linalg.norm(features, axis=0) + 1e-30))
        moments = rows @ rows.swapaxes(1, 2) / rows.shape[-1]
        # The pressure stays apart from the velocity, as some units may not read that.
        matrices = np.zeros_like(moments)
        for (parity, moment), slots in product(enumerate(moments), (element.pressure_slots, ~element.pressure_slots)):
            matrices[parity][np.ix_(slots, slots)] = whitening(moment[np.ix_(slots, slots)], self.floor).T
        return {"whitening": (WHITENED_SIZE * matrices).astype(self.precision)}

    def scalings_for(self, groups: Sequence[Samples]) -> Scalings:
        first, columns = groups[0].solver, []

        @jax.jit  # meshes of one size share the program
        def read(site: Site, gamma: Scalar, q: jax.Array) -> jax.Array:
            return self.inputs(first.with_parameters({"gamma": gamma}), site, q, 0.0).features

        for solver, _, samples in groups:
            site = self.site(solver)
            columns += [read(site, gas_of(solver).gamma, q) for q, _, _ in samples[::4]]
        return self.whitening(self.element(first), np.concatenate(columns, axis=1).astype(float))

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Params:
        return dict(self.module.init(key, self.element(solver), jnp.asarray(scalings["whitening"]))["params"])

    @full_precision
    def weights(self, params: Params, scalings: Scalings, solver: Solver) -> Matrices:
        matrices = self.module.apply({"params": params}, self.element(solver), jnp.asarray(scalings["whitening"]))
        assert isinstance(matrices, Matrices)
        return matrices


def gas_of(solver: Solver) -> Euler:
    assert isinstance(solver.equation, Euler)
    return solver.equation
