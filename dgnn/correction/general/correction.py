"""The general correction: a forcing that is found once in `hold` steps, and acts in all their stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.correction.base import Sample, Scalings, check_options
from dgnn.correction.general.element import KINDS, Answer, Element, Inputs, State
from dgnn.correction.general.network import General, Matrices
from dgnn.correction.general.site import Site, site_of
from dgnn.correction.scaling import whitening
from dgnn.physics import Euler, Scalar
from dgnn.solver import Solver
from dgnn.solver.blending import smoothed
from dgnn.solver.precision import full_precision
from dgnn.support.errors import DgnnError, require, require_count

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
class GeneralCorrection:
    module: General
    floor: float = 0.01
    precision: str = "float32"
    hold: int = 4

    def __post_init__(self) -> None:
        check_options(self.floor, self.precision, self.hold)
        for name in ("latents", *KINDS):
            require_count(f"network.{name}", getattr(self.module, name))

    def element(self, solver: Solver) -> Element:
        require(
            isinstance(solver.equation, Euler) and solver.mesh.dim > 1 and solver.basis.family == "lobatto",
            "The general network is for a gas in 2D or 3D, on Lobatto nodes. Use network=gated.",
        )
        require(solver.basis.degree > 1, "The general network needs an order of 2 or more. Raise poly_order.low.")
        return element_of(solver.basis, solver.mesh.dim)

    def forcing(self, weights: Matrices, solver: Solver, q: jax.Array, t: Scalar) -> jax.Array:
        raise DgnnError("The general correction depends on the step, and acts inside it. Use CorrectedSolver.step.")

    @full_precision
    def inputs(self, solver: Solver, site: Site, q: jax.Array, dt: Scalar) -> Inputs:
        element, gas, state = self.element(solver), _gas(solver), by_node(q)
        traces = element.traces(gas, state, site.shapes)
        shapes = site.shapes._replace(trust=site.shapes.trust * (1 - blended(solver, site, q)))
        return element.inputs(gas, state, traces, site.beyond(traces), shapes, jnp.asarray(dt, q.dtype))

    @full_precision
    def answer(self, weights: Matrices, solver: Solver, site: Site, q: jax.Array, dt: Scalar) -> Answer:
        element = self.element(solver)
        acoustic, slow = self.module.wiring(element).outputs(weights, self.inputs(solver, site, q, dt))
        return element.answer(_gas(solver), by_node(q), acoustic.astype(q.dtype), slow.astype(q.dtype), site.shapes)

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

    def fit_scalings(self, solver: Solver, samples: Sequence[Sample]) -> Scalings:
        site = site_of(solver)
        read = jax.jit(lambda q: self.inputs(solver, site, q, 0.0).features)
        return self.whitening(self.element(solver), np.concatenate([read(q) for q, _, _ in samples[::4]], axis=1))

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Params:
        return dict(self.module.init(key, self.element(solver), jnp.asarray(scalings["whitening"]))["params"])

    @full_precision
    def weights(self, params: Params, scalings: Scalings, solver: Solver) -> Matrices:
        matrices = self.module.apply({"params": params}, self.element(solver), jnp.asarray(scalings["whitening"]))
        assert isinstance(matrices, Matrices)
        return matrices


def _gas(solver: Solver) -> Euler:
    assert isinstance(solver.equation, Euler)
    return solver.equation
