"""Training data: flows, each on its own solver."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, PyTree

from dgnn.integrate.trajectory import Trajectory
from dgnn.solver import Solver
from dgnn.storage.stored_states import StoredStates
from dgnn.support.errors import require

State = Float[np.ndarray, "variable element *node"]
States: TypeAlias = np.ndarray | StoredStates


@dataclass(frozen=True)
class Flow:
    """Evenly spaced snapshots to train on. `fit` makes one of each `Trajectory`, and takes these as they are.

    Args:
        states: an array or a `Store`, filtered to the solver's order.
        start: the time of the first snapshot.
        parameters: values for `problem.parameters`, or the equation's alone, where they differ from the solver's.
        solver: the uncorrected solver of this flow. `train` fills it in, with `spacing` and `steps`.
        spacing: the time from one snapshot to the next.
        steps: the solver steps in that time. `fit` chooses them unless they are given.
        targets: what the loss is given at each snapshot after the first, if not the states: measurements, say.
        context: arrays that the loss gets as a fourth argument, in place of anything that it would read of the mesh.
        noise: noise(generator) is added to the first state of each rollout.
        reference_order: that of the run which the states were filtered from, if it is known. The model records it.

    Example:
        ```python
        flow = dgnn.Flow([q0], solver=solver, spacing=0.1, targets=measured_drag)
        ```
    """

    states: Any
    start: float = 0.0
    parameters: Sequence[float] | None = None
    solver: Solver | None = None
    spacing: float | None = None
    steps: int | None = None
    targets: Float[np.ndarray, " snapshot *value"] | None = None
    context: PyTree = None
    noise: Callable[[np.random.Generator], State] | None = None
    reference_order: int | None = None

    @property
    def snapshots(self) -> int:
        """How many times it has data for, the first included."""
        return len(self.states) if self.targets is None else 1 + len(self.targets)

    @property
    def own_solver(self) -> Solver:
        """`solver`, with this flow's parameters."""
        assert self.solver is not None
        return self.solver if self.parameters is None else self.solver.with_parameters(list(self.parameters))


def sound_states(flow: Flow, name: str, picks: Iterable[int] | None = None) -> Iterator[State]:
    """Reads the states of the `flow` of this `name` one by one, and refuses any that is not finite or not physical.

    `picks` are the snapshots to read, if not all.
    """
    equation = flow.own_solver.equation
    require(
        flow.targets is None or np.isfinite(flow.targets).all(),
        f"The targets of {name} hold non-finite values (NaN or inf). Repair them, or leave that flow out.",
    )
    for index in range(len(flow.states)) if picks is None else picks:
        state = np.asarray(flow.states[index])
        require(
            np.isfinite(state).all(),
            f"Snapshot {index} of {name} holds non-finite values (NaN or inf). Repair it, or leave that flow out.",
        )
        with np.errstate(all="ignore"):
            for quantity, values in equation.positive(tuple(state)).items():
                require(
                    np.all(values > 0),
                    f"Snapshot {index} of {name} is not physical: its {quantity} is not positive everywhere. "
                    f"A state holds the conserved variables {', '.join(equation.variables)}.",
                )
        yield state


Data = Trajectory | Flow | str | Path


class _Leading:
    """The first `count` of some states, which may be on disk."""

    def __init__(self, states: States, count: int) -> None:
        self._states, self._count = states, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int | slice) -> np.ndarray:
        own = range(self._count)[index]
        return np.asarray(self._states[own if isinstance(own, int) else slice(own.start, own.stop, own.step)])


def _flow_of(trajectory: Trajectory, name: str) -> Flow:
    times = np.asarray(trajectory.t, float)
    gaps = np.diff(times)
    states: States | _Leading = trajectory.q
    if len(gaps) > 1 and gaps[-1] < 0.999 * gaps[0]:  # the run's end fell between two snapshots
        gaps, states = gaps[:-1], _Leading(trajectory.q, len(gaps))
    require(
        not len(gaps) or np.allclose(gaps, gaps.mean(), rtol=1e-3, atol=0),
        f"The snapshots of the {name} lie from {gaps.min(initial=np.inf):.6g} to {gaps.max(initial=0):.6g} apart. "
        "Give evenly spaced ones, as save_every does, or split the trajectory into even parts.",
    )
    spacing = float(f"{gaps.mean():.12g}") if len(gaps) else None
    order = int(trajectory.attributes.get("reference_order", 0)) or None
    return Flow(states, float(times[0]), solver=trajectory.solver, spacing=spacing, reference_order=order)


def flows_of(data: Data | Sequence[Data] | None, kind: str) -> list[Flow]:
    """A flow for each item of `data`, which may be a single one. `kind` names them in messages."""
    items = [] if data is None else list(data) if isinstance(data, Iterable) and not isinstance(data, Data) else [data]
    flows: dict[int, Flow] = {}  # an item that is listed twice stays one object, and counts twice on purpose
    for number, item in enumerate(items):
        name = f"{kind} flow {number}"
        require(
            isinstance(item, Data),
            f"The {name} is a {type(item).__name__}. Give a Trajectory, as dgnn.reference and dgnn.solve return, "
            "or make one of your own states: dgnn.Trajectory(t, q, solver).",
        )
        given = Trajectory.open(item) if isinstance(item, str | Path) else item
        flow = flows.setdefault(id(item), given if isinstance(given, Flow) else _flow_of(given, name))
        require(
            isinstance(flow.solver, Solver),
            f"The {name} has no uncorrected solver. Give it one: dgnn.Trajectory(t, q, solver).",
        )
        require(flow.spacing or flow.snapshots == 1, f"The {name} needs a spacing: the time between its snapshots.")
    return [flows[id(item)] for item in items]
