"""Training data: flows, each on its own solver, with a step that lands on their snapshots."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, PyTree

from dgnn.integrate.steps import training_step
from dgnn.integrate.trajectory import Trajectory
from dgnn.solver import Solver, whole_steps
from dgnn.storage.stored_states import StoredStates
from dgnn.support.errors import require, require_above

State = Float[np.ndarray, "variable element *node"]
States: TypeAlias = np.ndarray | StoredStates
STATES_THAT_SET_THE_STEP = 5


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

    @property
    def snapshots(self) -> int:
        """How many times it has data for, the first included."""
        return len(self.states) if self.targets is None else 1 + len(self.targets)

    @property
    def own_solver(self) -> Solver:
        """`solver`, with this flow's parameters."""
        assert self.solver is not None
        return self.solver if self.parameters is None else self.solver.with_parameters(list(self.parameters))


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
    return Flow(states, float(times[0]), solver=trajectory.solver, spacing=spacing)


def flows_of(data: Data | Sequence[Data] | None, kind: str) -> list[Flow]:
    """A flow for each item of `data`, which may be a single one. `kind` names them in messages."""
    items = [] if data is None else [data] if isinstance(data, Data) else list(data)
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


def _rounded_up(count: int) -> int:
    """To 1, 2, 3, 4, 6, 8, 12, 16 and so on, so that many flows need few programs."""
    power = 2 ** math.floor(math.log2(count))
    return next(rung for rung in (power, 3 * power // 2, 2 * power) if rung >= count)


def _stable_steps(flow: Flow, interval: int) -> tuple[float, int]:
    """Its spacing, and the fewest steps that cross it. A lone state has a spacing of one correction interval."""
    picks = np.unique(np.linspace(0, len(flow.states) - 1, STATES_THAT_SET_THE_STEP).round().astype(int))
    states = [np.asarray(flow.states[int(index)]) for index in picks]
    dt = training_step(flow.own_solver, states, flow.spacing, interval)
    return (flow.spacing, round(flow.spacing / dt)) if flow.spacing else (interval * dt, interval)


def _with_step(flow: Flow, dt: float, interval: int) -> Flow:
    spacing = flow.spacing or interval * dt
    calls = whole_steps(spacing, interval * dt)
    require(
        calls,
        f"Snapshots lie {spacing:.6g} apart, which is no whole number of correction intervals of {interval} x "
        f"dt={dt:.6g}. Try dt={spacing / interval / math.ceil(spacing / interval / dt):.12g}, or leave dt out.",
    )
    assert calls is not None
    return replace(flow, spacing=spacing, steps=calls * interval)


def with_steps(flows: Sequence[Flow], interval: int, dt: float | None, one_step: bool) -> list[Flow]:
    """Each of `flows` with its `steps`: those of `dt`, or else stable ones, in whole correction intervals.

    With `one_step`, all take the same step, as a correction that is bound to its step needs.
    """
    if dt is not None:
        require_above("dt", dt)
    unset = {id(flow): flow for flow in flows if flow.steps is None}
    if unset and dt is None:
        stable = {key: _stable_steps(flow, interval) for key, flow in unset.items()}
        if one_step:
            dt = min(spacing / steps for spacing, steps in stable.values())
        else:
            are_mixed = len({steps for _, steps in stable.values()}) > 2
            for key, (spacing, steps) in stable.items():
                steps = interval * _rounded_up(steps // interval) if are_mixed else steps
                unset[key] = replace(unset[key], spacing=spacing, steps=steps)
    if dt is not None:
        unset = {key: _with_step(flow, dt, interval) for key, flow in unset.items()}
    return [unset.get(id(flow), flow) for flow in flows]
