"""A run's state between calls of the native kernel. It stays in the kernel's layout until all of it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.integrate.sharding import LIMIT, RECORDS, STEPS, Elements
from dgnn.integrate.stepping import AnySolver, State, advance, correction_interval, on_solver, uncorrected
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.solver.gauge import GaugedSolver
from dgnn.support.compiling import labelled


@dataclass(eq=False)
class InLayout:
    values: jax.Array
    """Shaped as a state that fills every block, but in the kernel's order."""
    unpack: Callable[[jax.Array], State]

    @cached_property
    def q(self) -> State:
        return self.unpack(self.values)


Held = State | InLayout


def as_state(held: Held) -> State:
    return held.q if isinstance(held, InLayout) else held


def keeps_layout(solver: AnySolver) -> bool:
    """Whether one call of the kernel takes its steps, and its step limit needs no blend, which XLA would find."""
    inner = uncorrected(solver)
    if inner.kernel is None or inner.scheme.handles_shocks:
        return False
    return isinstance(solver, Solver) or solver.takes_kernel_layout


class KernelLayout:
    """The programs that a run needs of a state in the kernel's layout. They take a state in JAX's too.

    Args:
        solver: takes the steps. It is one that `keeps_layout`.
        whole: the uncorrected solver of the run's states.
        gauged: if `solver` steps their difference from an ambient pressure.
    """

    def __init__(self, solver: AnySolver, whole: Solver, gauged: GaugedSolver | None) -> None:
        self._solver, self._inner, self._whole, self._gauged = solver, uncorrected(solver), whole, gauged
        assert self._inner.kernel is not None
        self._kernel = self._inner.kernel
        self._pack, self._unpack = jax.jit(self._packed), jax.jit(self._unpacked)
        self._advance = jax.jit(labelled(self._advanced, STEPS))
        self._least_limit = jax.jit(labelled(self._limit, LIMIT))

    def _packed(self, q: State) -> jax.Array:
        packing = self._inner.in_layout(takes=False)
        q = self._gauged.difference(q) if self._gauged else self._inner.as_state(q)
        spare = [(0, 0), (0, packing.shape[1] - q.shape[1]), *[(0, 0)] * packing.dim]
        return packing.advance(jnp.pad(q, spare), 0.0, 0.0, 0)

    def _with_ambient(self, q: State) -> State:
        return self._gauged.whole(q) if self._gauged else q

    def _unpacked(self, values: jax.Array) -> State:
        q = self._inner.in_layout(gives=False).advance(values, 0.0, 0.0, 0)
        return self._with_ambient(q[:, : self._inner.shape[1]])

    def _advanced(self, values: jax.Array, *clock: Scalar) -> tuple[jax.Array, Scalar | None]:
        values, _, guarded = advance(on_solver(self._solver, self._inner.in_layout()), values, None, *clock)
        return values, guarded if getattr(self._solver, "guard", None) else None  # fetching a count takes time

    def _limit(self, values: jax.Array) -> Float[jax.Array, ""]:
        by_block = values.reshape(self._kernel.packing.blocks, -1, len(values), self._kernel.lanes)
        q = self._with_ambient(jnp.moveaxis(by_block, 2, 0))
        elements = self._kernel.packing.order.reshape(-1, self._kernel.lanes)
        return correction_interval(self._solver) * self._whole.limits_by_block(q, elements).min()

    def _values(self, held: Held) -> jax.Array:
        return held.values if isinstance(held, InLayout) else self._pack(held)

    def advance(self, held: Held, *clock: Scalar) -> tuple[InLayout, Scalar | None]:
        """And the count of a guard's actions, if there is a guard."""
        values, guarded = self._advance(self._values(held), *clock)
        return InLayout(values, self._unpack), guarded

    def least_limit(self, held: Held) -> Float[jax.Array, ""]:
        return self._least_limit(self._values(held))

    def picking(self, function: Callable[..., jax.Array], elements: Elements) -> Callable[..., np.ndarray]:
        """function(the state on these elements, *rest), as a function of a held state."""
        places = np.moveaxis(self._kernel.places(elements), 0, 1).reshape(-1, len(elements), *self._inner.shape[2:])

        def picked(values: jax.Array, *rest: Scalar) -> jax.Array:
            return function(self._with_ambient(values.ravel()[places]), *rest)

        compiled = jax.jit(labelled(picked, RECORDS))
        return lambda held, *rest: np.asarray(compiled(self._values(held), *rest))
