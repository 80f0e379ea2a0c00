"""A solver's blocks of steps, compiled for its devices."""

import math
from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from dgnn.integrate.in_layout import Held, KernelLayout, as_state, keeps_layout
from dgnn.integrate.sharding import Elements, OnManyDevices, OnOneDevice, Reader
from dgnn.integrate.stepping import (
    AnySolver,
    Carry,
    State,
    advance,
    correction_interval,
    initial_carry,
    on_solver,
    uncorrected,
    with_any_step,
)
from dgnn.integrate.steps import follows_flow
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.solver.gauge import GaugedSolver, can_gauge
from dgnn.solver.sharding import collect
from dgnn.support.errors import require


def ambient_pressure(solver: AnySolver, first: Reader) -> float | None:
    """The pressure that a float32 run leaves out of its state, if the `first` state's varies little.

    The paper's scheme keeps its numbers. A guard reads the absolute pressure, and so do most networks.
    """
    inner = uncorrected(solver)
    if not isinstance(solver, Solver) and (
        solver.guard or not getattr(solver.correction, "takes_gauge_pressure", False)
    ):
        return None
    if not (follows_flow(inner) and can_gauge(inner)):
        return None
    sample = np.unique(np.linspace(0, inner.mesh.size - 1, 200).astype(int))
    pressure = inner.equation.positive(tuple(first(sample)))["pressure"]
    return float(pressure.mean()) if pressure.max() < 2 * pressure.min() else None


class Stepper:
    """It serves any number of runs, and compiles once.

    Args:
        solver: an uncorrected or a corrected solver. With `shards`, it runs on so many devices.
        ambient: as `ambient_pressure` gives it. The running state is then in float64.
    """

    _layout: KernelLayout | None = None

    def __init__(self, solver: AnySolver, ambient: float | None = None) -> None:
        # A run's landing steps and its tests of stability have other lengths than a model's own.
        self.solver, self.uncorrected = with_any_step(solver), uncorrected(solver)
        self._bound, self.longest_step = solver, getattr(solver, "longest_step", math.inf)
        self.interval = correction_interval(solver)
        """The solver steps in one of its steps."""
        inner, devices = self.uncorrected, self.uncorrected.shards
        self._gauged = None if ambient is None else GaugedSolver(inner, ambient)
        self.dtype = np.dtype(float) if self._gauged else inner.dtype
        # This builds the kernel, so that a failure comes before any file is made.
        self.backend = (self._gauged.inner if self._gauged else inner).backend
        self._stepping = on_solver(self.solver, self._gauged.inner) if self._gauged else self.solver
        self.first_carry = initial_carry(solver)
        require(devices == 1 or self.first_carry is None, "A recurrent network runs on one device. Use devices=1.")
        self.sharding = OnOneDevice() if devices == 1 else OnManyDevices(devices, inner.shape, inner)
        self._compiled = self.sharding.stepping(self._block)
        if self.backend == "native" and keeps_layout(self._stepping):
            self._layout = KernelLayout(self._stepping, inner, self._gauged)

    def _block(self, q: State, carry: Carry, *clock: Scalar) -> tuple[State, tuple[Carry, Scalar]]:
        if self._gauged:
            q = advance(self._stepping, self._gauged.difference(q), carry, *clock)[0]
            return self._gauged.whole(q), (carry, None)
        q, carry, guarded = advance(self.solver, q, carry, *clock)
        return q, (carry, guarded if getattr(self.solver, "guard", None) else None)  # fetching a count takes time

    def advance(
        self, q: State, carry: Carry, t: float, dt: float, steps: int, first: int = 0
    ) -> tuple[State, Carry, Scalar]:
        """As `stepping.advance`, on a state that `sharding` has placed."""
        if self._layout:
            held, carry, guarded = self.advance_held(q, carry, t, dt, steps, first)
            return as_state(held), carry, guarded
        q, (carry, guarded) = self._compiled(q, carry, t, dt, steps, first)
        return q, carry, 0 if guarded is None else guarded

    def advance_held(
        self, held: Held, carry: Carry, t: float, dt: float, steps: int, first: int = 0
    ) -> tuple[Held, Carry, Scalar]:
        """As `advance`, but it leaves the state in the kernel's layout where it can."""
        if self._layout is None:
            return self.advance(as_state(held), carry, t, dt, steps, first)
        held, guarded = self._layout.advance(held, t, dt, steps, first)
        return held, carry, 0 if guarded is None else guarded

    def picking(self, function: Callable[..., jax.Array], elements: Elements) -> Callable[..., np.ndarray]:
        """function(the state on these elements, *rest), as a function of a held state."""
        return (self._layout or self.sharding).picking(function, elements)

    @cached_property
    def _least_limit(self) -> Callable[[State, Carry, float], jax.Array]:
        solver = self._bound
        if isinstance(solver, Solver):
            return self.sharding.least(lambda q, carry, t: solver.stability_limits(q))
        return self.sharding.least(lambda q, carry, t: self.interval * solver.stability_limits(q, carry, t))

    def estimate(self, q: Held, carry: Carry = None, t: float = 0.0) -> float:
        """Of its longest stable step. It is zero for a state that has diverged."""
        if self._layout:
            return float(self._layout.least_limit(q))
        return float(collect(self._least_limit(as_state(q), self.first_carry if carry is None else carry, t)))

    def whole(self, q: State) -> Float[np.ndarray, "variable element *node"]:
        """A placed state, on the host and in the mesh's order."""
        return np.concatenate([piece for _, piece in self.sharding.pieces(q)], axis=1)
