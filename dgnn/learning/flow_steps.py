"""The step of each training flow: a stable one, which lands on its snapshots."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgnn.integrate.steps import training_step
from dgnn.learning.data import Flow, sound_states
from dgnn.solver import whole_steps
from dgnn.support.errors import require, require_above

STATES_THAT_SET_THE_STEP = 5


def _rounded_up(count: int) -> int:
    """To 1, 2, 3, 4, 6, 8, 12, 16 and so on, so that many flows need few programs."""
    power = 2 ** math.floor(math.log2(count))
    return next(rung for rung in (power, 3 * power // 2, 2 * power) if rung >= count)


def _stable_steps(flow: Flow, name: str, interval: int) -> tuple[float, int]:
    """Its spacing, and the fewest steps that cross it. A lone state has a spacing of one correction interval."""
    picks = np.unique(np.linspace(0, len(flow.states) - 1, STATES_THAT_SET_THE_STEP).round().astype(int))
    states = list(sound_states(flow, name, picks.tolist()))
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


def with_steps(
    training: Sequence[Flow], validation: Sequence[Flow], interval: int, dt: float | None, one_step: bool
) -> tuple[list[Flow], list[Flow]]:
    """Each of the flows with its `steps`: those of `dt`, or else stable ones, in whole correction intervals.

    With `one_step`, all take the same step, as a correction that is bound to its step needs.
    """
    if dt is not None:
        require_above("dt", dt)
    kinds = {"training": training, "validation": validation}
    names = {id(flow): f"{kind} flow {number}" for kind, own in kinds.items() for number, flow in enumerate(own)}
    unset = {id(flow): flow for flow in (*training, *validation) if flow.steps is None}
    if unset and dt is None:
        stable = {key: _stable_steps(flow, names[key], interval) for key, flow in unset.items()}
        if one_step:
            dt = min(spacing / steps for spacing, steps in stable.values())
        else:
            are_mixed = len({steps for _, steps in stable.values()}) > 2
            for key, (spacing, steps) in stable.items():
                steps = interval * _rounded_up(steps // interval) if are_mixed else steps
                unset[key] = replace(unset[key], spacing=spacing, steps=steps)
    if dt is not None:
        unset = {key: _with_step(flow, dt, interval) for key, flow in unset.items()}
    return [unset.get(id(flow), flow) for flow in training], [unset.get(id(flow), flow) for flow in validation]
