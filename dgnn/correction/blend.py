"""The trained blend as a correction: a network that stands in for the shock indicator."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn

from dgnn.correction.base import Correction, Samples, Scalings
from dgnn.physics import Euler
from dgnn.solver import Solver
from dgnn.solver.network_indicator import DEGREE, FEATURES, NetworkIndicator
from dgnn.support.errors import require, require_count

Params = dict[str, jax.Array]


class Blend(nn.Module):
    """The size of a `NetworkIndicator`, and its first weights."""

    units: int = 12
    own_correction = "dgnn.correction.BlendCorrection"

    @nn.compact
    def __call__(self) -> NetworkIndicator:
        """The first unit starts to switch on with the top modes of the pressure, as the classical indicator does."""
        normal, top_modes = nn.initializers.normal(0.5, float), jnp.array([0.0, 0, 0, 0, 1, 1])
        return NetworkIndicator(
            self.param("hidden", lambda key: normal(key, (self.units, FEATURES)).at[0].set(top_modes)),
            self.param("biases", lambda key: normal(key, (self.units,)).at[0].set(0.0)),
            self.param("output", lambda _: jnp.zeros(self.units).at[0].set(2.0)),
            self.param("offset", lambda _: jnp.full((), -3.0, float)),
        )


@dataclass(frozen=True)
class BlendCorrection(Correction):
    """Trains each element's fraction of finite volumes, for a P3 gas with `scheme.shock_capturing`.

    Args:
        module: says how large the network is.
        hold: solver steps per corrected step. The blend itself is found in every stage.

    Example:
        ```python
        model = dgnn.fit(dgnn.BlendCorrection(), shock_tubes, n_unroll=1, updates=300)
        ```
    """

    module: Blend = dataclasses.field(default_factory=Blend)
    hold: int = 1

    coupling = "blend"
    conserves = takes_any_step = takes_any_mesh = True

    def __post_init__(self) -> None:
        require_count("network.units", self.module.units)
        require_count("network.hold", self.hold)

    def check(self, solver: Solver) -> None:
        require(
            isinstance(solver.equation, Euler) and solver.basis.degree == DEGREE and solver.scheme.shock_capturing,
            f"The trained blend is for a gas at P{DEGREE} with shock capturing. Set poly_order.low={DEGREE} and "
            "scheme.shock_capturing=true.",
        )

    def scalings_for(self, groups: Sequence[Samples]) -> Scalings:
        """It reads fractions of an element's energy, which need none."""
        return {}

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Params:
        self.check(solver)
        return dict(self.module.init(key)["params"])

    def weights(self, params: Params, scalings: Scalings, solver: Solver) -> NetworkIndicator:
        self.check(solver)
        return NetworkIndicator(**params)

    def changed_solver(self, weights: NetworkIndicator, solver: Solver) -> Solver:
        """Known weights go into the native kernel, and traced ones run on XLA. The blend may reach one."""
        is_traced = any(isinstance(part, jax.core.Tracer) for part in weights)
        indicator = weights if is_traced else NetworkIndicator._make(map(np.asarray, weights))  # type: ignore[arg-type]
        changed = Solver(
            solver.problem,
            solver.mesh,
            DEGREE,
            dataclasses.replace(solver.scheme, indicator=indicator, alpha_max=1.0),
            backend="xla" if is_traced else solver.requested_backend,
            precision=solver.dtype.name,
            threads=solver.threads,
            shards=solver.shards,
            boundaries=solver.boundaries,
        )
        has_moved = solver.current_geometry is not solver.geometry
        return changed.with_nodes(solver.current_geometry.x) if has_moved else changed
