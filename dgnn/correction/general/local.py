"""The general correction with a correction interval for each element, after that element's own time scale.

A corrected step is cut into equal parts. As it begins, each element takes the whole step as its interval, or halves
that until it is short enough, down to one part. What an element gives its neighbours it takes from itself, so they
may keep different intervals and still conserve.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from dgnn.correction.base import Correction, Memory, Outputs
from dgnn.correction.general.correction import GeneralCorrection, by_node, gas_of
from dgnn.correction.general.network import Matrices
from dgnn.correction.general.site import Site
from dgnn.mesh import AnyMesh
from dgnn.physics import Scalar
from dgnn.solver import PolynomialForcing, Solver

SHORTEST, USUAL, LONGEST = 2, 4, 16
"""In solver steps: the shortest interval, and a corrected step on a uniform and on a strongly graded mesh."""
LARGER_ELEMENTS = 0.6
"""The quantile of the elements' sizes to which a corrected step is suited."""


def suited_hold(mesh: AnyMesh) -> int:
    """The solver steps in a corrected step on this mesh. The more it is graded, the more of them."""
    corners, axes = mesh.points(np.array([-1.0, 1.0])), range(2, 2 + mesh.dim)
    edges = np.stack([np.linalg.norm(np.diff(corners, axis=axis), axis=0).reshape(mesh.size, -1) for axis in axes])
    sizes = 1 / np.linalg.norm(1 / edges.mean(axis=2), axis=0)
    # The margin keeps a ratio of exactly two on one side, whatever the round-off.
    doublings = int(np.log2(1.01 * np.quantile(sizes, LARGER_ELEMENTS) / sizes.min()))
    return min(USUAL * 2**doublings, LONGEST)


@dataclass(frozen=True)
class LocalIntervals(GeneralCorrection):
    """What `Model.corrected` makes of a `GeneralV2`. `hold` is then the longest interval, and a corrected step."""

    @property
    def parts(self) -> int:
        parts = 1
        while self.hold % (2 * parts) == 0 and self.hold // (2 * parts) >= SHORTEST:
            parts *= 2
        return parts

    def intervals(self, solver: Solver, site: Site, q: jax.Array, dt: Scalar) -> Float[jax.Array, " element"]:
        return dt * self._fractions(solver, site, q, dt)

    def _fractions(self, solver: Solver, site: Site, q: jax.Array, dt: Scalar) -> Float[jax.Array, " element"]:
        arguments = gas_of(solver), by_node(q), site.shapes, jnp.asarray(dt, q.dtype), self.parts
        return jax.lax.stop_gradient(self.element(solver).fraction_of_step(*arguments))

    def _own_fractions(self, solver: Solver, q: jax.Array, dt: Scalar) -> Float[jax.Array, " element"]:
        if solver.shards == 1:
            return self._fractions(solver, self.site(solver), q, dt)

        def of_part(part: Solver, q: jax.Array) -> jax.Array:
            here = part.with_parameters(solver.problem.parameters)
            return self._fractions(here, self.site(here), q, dt)[None]

        return solver.split.applied(of_part, q)[0]

    def _renewed(
        self, weights: Matrices, solver: Solver, q: jax.Array, dt: Scalar, fractions: jax.Array, level: jax.Array
    ) -> Float[jax.Array, "term variable element *node"]:
        """The forcing of the elements whose interval is the step halved `level` times."""
        fraction = 0.5 ** level.astype(q.dtype)
        acts = jnp.abs(fractions / fraction - 1) < 0.25
        nothing = jnp.zeros((self.module.time_degree + 1, *q.shape), q.dtype)

        def forcing() -> jax.Array:
            return self._forcing(weights, solver, q, dt * fraction, None, acts).reshape(nothing.shape)

        # Every device must take part in an exchange, so with shards none may pass it over.
        return forcing() if solver.shards > 1 else jax.lax.cond(acts.any(), forcing, lambda: nothing)

    def _in_part(
        self,
        weights: Matrices,
        solver: Solver,
        dt: Scalar,
        fractions: jax.Array,
        q: jax.Array,
        held: jax.Array,
        part: Scalar,
    ) -> tuple[PolynomialForcing, jax.Array]:
        """The forcing over one part of the step, and that which each level holds for its own interval."""

        def of_level(level: jax.Array, terms: jax.Array) -> tuple[jax.Array, jax.Array]:
            span = self.parts >> level
            terms = jax.lax.cond(
                part % span == 0, lambda: self._renewed(weights, solver, q, dt, fractions, level), lambda: terms
            )
            return PolynomialForcing(terms).within(part % span / span, 1 / span).coefficients, terms

        now, held = jax.lax.map(lambda each: of_level(*each), (jnp.arange(len(held)), held))
        return PolynomialForcing(now.sum(axis=0)), held

    def _nothing_held(self, q: jax.Array) -> Float[jax.Array, "level term variable element *node"]:
        return jnp.zeros((self.parts.bit_length(), self.module.time_degree + 1, *q.shape), q.dtype)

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
        """The forcing over the first of the step's `parts`. The later ones depend on later states."""
        fractions = self._own_fractions(solver, q, dt)
        return Outputs(self._in_part(weights, solver, dt, fractions, q, self._nothing_held(q), 0)[0]), memory

    def own_step(self, weights: Matrices, solver: Solver, q: jax.Array, t: Scalar, dt: Scalar) -> jax.Array:
        in_part = partial(self._in_part, weights, solver, dt, self._own_fractions(solver, q, dt))
        steps = self.hold // self.parts

        def one_part(running: tuple[jax.Array, jax.Array], part: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
            forcing, held = in_part(*running, part)
            return (solver.advance(running[0], t, dt / self.hold, steps, part * steps, forcing=forcing), held), None

        return jax.lax.scan(one_part, (q, self._nothing_held(q)), jnp.arange(self.parts))[0][0]


def as_run(correction: Correction, mesh: AnyMesh, hold: int | None = None) -> Correction:
    """The correction that a trained model runs with on `mesh`. `hold` is an interval that the user has fixed."""
    if not isinstance(correction, GeneralCorrection) or correction.module.edition == 1:
        return correction
    return LocalIntervals(correction.module, correction.floor, correction.precision, hold or suited_hold(mesh))
