"""What training and inference ask of a correction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from dgnn.correction.guard import Guard
from dgnn.physics import Scalar
from dgnn.solver import PolynomialForcing, Solver
from dgnn.solver.solver import PRECISIONS
from dgnn.support.errors import choose, require, require_above, require_count

HEADERS = Path(__file__).parent / "cpp"
"""The networks' own C++."""
Scalings = dict[str, Any]
"""Arrays by name. A trained model's also hold its `statistics`, if it has any, as a nested dictionary."""
Sample = tuple[np.ndarray, float, np.ndarray]
"""A state, its time, and the forcing that would have kept one step on the reference."""
State = Float[jax.Array, "variable element *node"]
FusedSteps = Callable[[State, Scalar, Scalar, Scalar, Scalar], tuple[State, Scalar]]
"""steps(q, t, dt, steps, first) gives the state, and the number of solver steps on which the guard acted."""
WallShares = Callable[[State, Scalar], dict[str, Float[jax.Array, " dim"]]]
"""shares(q on `solver.walls.elements`, dt) gives the correction's part of the force on each wall."""
FadedShare = Callable[[Sequence[ArrayLike], float], float]
"""share(states, dt) gives the fraction of the elements in which less than half of the correction acts."""


class Samples(NamedTuple):
    """Training data of one solver, to which scalings are fitted."""

    solver: Solver
    dt: float | None
    """One solver step, if it is known."""
    samples: Sequence[Sample]


class Memory(NamedTuple):
    """What a corrected step hands to the next, besides the state."""

    carry: PyTree = None
    """A recurrent network's state, with the elements on the first axis of each array."""
    statistics: PyTree = None
    """Batch statistics and other variables that no gradient trains. None stands for the model's own."""
    key: jax.Array | None = None
    """For dropout and its like. With a key the network is in training mode."""


class Outputs(NamedTuple):
    """What a correction hands to the solver, for one correction interval."""

    forcing: State | PolynomialForcing | None = None
    """Only a correction that acts inside the stages may give a polynomial."""
    viscosity: Float[jax.Array, " element *node"] | None = None


def check_options(floor: float, precision: str, hold: int) -> None:
    choose("network.precision", precision, PRECISIONS)
    require_above("network.floor", floor)
    require_count("network.hold", hold)


class Correction:
    """A learned term, and how it joins the solver's step.

    A subclass gives `hold`, `init`, `weights`, one of `scalings_for` and `fit_scalings`, and one of `outputs` and
    `forcing`. All else has a default.
    """

    hold: int = 1
    """The correction interval: solver steps per network call."""
    coupling: str = "after_step"
    """`stages` acts inside the Runge-Kutta stages, `after_step` after each step, and `blend` changes the scheme."""
    conserves: bool = False
    """Whether, for any weights, the totals change only by what passes the boundaries."""
    takes_any_step: bool = False
    takes_any_mesh: bool = False
    fades: bool = False
    """Whether it stands aside by itself, at shocks and outside its range."""
    takes_gauge_pressure: bool = False
    """Whether it acts alike on a state that lacks the ambient pressure, as float32 runs prefer."""
    takes_kernel_layout: bool = False
    """Whether its `fused` steps only hand the state to the native kernel, and so take it in the kernel's own layout."""
    gives_viscosity: bool = False
    """Whether its outputs hold an eddy viscosity, which shortens the stable step."""

    def check(self, solver: Solver) -> None:
        """Refuses a solver that the correction does not suit."""

    def scalings_for(self, groups: Sequence[Samples]) -> Scalings:
        """The scalings of inputs and outputs, over the data of all these solvers."""
        return self.fit_scalings(groups[0].solver, samples_on_one_mesh(groups))

    def fit_scalings(self, solver: Solver, samples: Sequence[Sample]) -> Scalings:
        """`scalings_for` the data of one solver."""
        return self.scalings_for([Samples(solver, None, samples)])

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> PyTree:
        """Trainable parameters."""
        raise NotImplementedError

    def initial_statistics(self, key: jax.Array, solver: Solver, scalings: Scalings) -> dict[str, PyTree]:
        """Batch statistics and other variables that no gradient trains. `weights` reads `scalings["statistics"]`."""
        return {}

    def initial_carry(self, weights: PyTree, solver: Solver, context: PyTree = None) -> PyTree:
        """A recurrent network's first state, or None."""
        return None

    def weights(self, params: PyTree, scalings: Scalings, solver: Solver) -> PyTree:
        """What `outputs` reads. It is formed once per rollout."""
        raise NotImplementedError

    def context(self, solver: Solver, size: int | None = None) -> PyTree:
        """All that a corrected step reads of the mesh, as arrays padded to `size` elements.

        It is None if the correction cannot run on a padded stand-in for `solver`, or would give another result there.
        """
        return None

    def forcing(self, weights: PyTree, solver: Solver, q: State, t: Scalar) -> State:
        """N(q), shaped and typed as q."""
        raise NotImplementedError

    def outputs(
        self, weights: PyTree, solver: Solver, q: State, t: Scalar, dt: Scalar, memory: Memory, context: PyTree
    ) -> tuple[Outputs, Memory]:
        """For a corrected step of `dt` from `q`. With a `context` other than None, it reads no more of the mesh."""
        return Outputs(self.forcing(weights, solver, q, t)), memory

    def own_step(self, weights: PyTree, solver: Solver, q: State, t: Scalar, dt: Scalar) -> State | None:
        """The state after a corrected step, if that takes more than one call of `outputs`. Else None."""
        return None

    def changed_solver(self, weights: PyTree, solver: Solver) -> Solver:
        """The solver that takes the steps. It is another one only where the correction is part of the scheme."""
        return solver

    def fused(self, weights: PyTree, solver: Solver, context: PyTree, guard: Guard | None) -> FusedSteps | None:
        """Many corrected steps in one call of the native kernel, if the correction has such a kernel for `solver`."""
        return None

    def wall_shares(self, weights: PyTree, solver: Solver) -> WallShares | None:
        """None unless the correction hands momentum to walls."""
        return None

    def faded_share(self, weights: PyTree, solver: Solver) -> FadedShare | None:
        """None unless the correction `fades`."""
        return None


def samples_on_one_mesh(groups: Sequence[Samples]) -> list[Sample]:
    """All the samples, for a correction that belongs to one mesh."""
    first = groups[0].solver.geometry.x
    for group in groups[1:]:
        x = group.solver.geometry.x
        require(
            x.shape == first.shape and np.allclose(x, first),
            "This correction belongs to one mesh, and the data lie on several. Use a NeuralCorrection, or one mesh.",
        )
    return [sample for group in groups for sample in group.samples]


@dataclass(frozen=True)
class _Completed(Correction):
    """An object with only `hold`, `fit_scalings`, `init`, `weights` and `forcing`, and the defaults for the rest."""

    inner: Correction

    @property
    def hold(self) -> int:  # type: ignore[override]
        return self.inner.hold

    def fit_scalings(self, solver: Solver, samples: Sequence[Sample]) -> Scalings:
        return self.inner.fit_scalings(solver, samples)

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> PyTree:
        return self.inner.init(key, solver, scalings)

    def weights(self, params: PyTree, scalings: Scalings, solver: Solver) -> PyTree:
        return self.inner.weights(params, scalings, solver)

    def forcing(self, weights: PyTree, solver: Solver, q: State, t: Scalar) -> State:
        return self.inner.forcing(weights, solver, q, t)


def as_correction(correction: Correction) -> Correction:
    """`correction` with the whole interface, if it is a user's object that gives only a `forcing`."""
    if hasattr(correction, "changed_solver"):
        return correction
    require(
        hasattr(correction, "forcing") and hasattr(correction, "hold"),
        f"{type(correction).__name__} is not a correction. Give a Flax module as dgnn.NeuralCorrection(module).",
    )
    return _Completed(correction)
