"""What a run does besides stepping."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, PyTree

from dgnn.integrate.forecast import forecast
from dgnn.integrate.in_layout import Held
from dgnn.integrate.stepper import Stepper
from dgnn.integrate.stepping import Carry, State
from dgnn.solver import Schedule
from dgnn.support import console, jobs

HostState: TypeAlias = Float[np.ndarray, "variable element *node"]
Observer: TypeAlias = Callable[[HostState, float], PyTree[object]]


class Running(Protocol):
    """A run in progress, as a callback may read it."""

    stepper: Stepper
    schedule: Schedule
    held: Held
    """The state, perhaps in the kernel's layout."""
    carry: Carry
    dt: float
    """The latest step. A corrected solver's spans its correction interval."""
    snapshot: int
    """The index of the next snapshot."""
    is_resumed: bool
    unstable_at: float | None

    @property
    def q(self) -> State:
        """On the run's devices."""

    @property
    def time(self) -> float: ...

    def first_step(self) -> float: ...


class Callback:
    """Something that `solve` calls as it runs, with the state as a NumPy array and the time.

    What it returns, unless that is None, becomes a record: `run.records[name]` has the times `t` and the stacked
    `values`. A plain `function(q, t)` is a callback too, and is called at each snapshot.

    To remember something between calls, write a class with `__call__(self, q, t)`, and keep it in `self.state`: as
    numbers, texts and arrays, in dictionaries, lists and tuples. A resumed run restores the state and the records. A
    run that goes back for a shorter step undoes both, and calls again for those times.

    Args:
        function: `function(q, t)`. A subclass has `__call__` in its place.
        every: the time between calls, from the start on. A chosen step lands on those times, and with a fixed one the
            call comes at the first step that reaches each. By default the calls come at the snapshots.
        name: of its record. By default it is the function's or the class's.

    Example:
        ```python
        energy = dgnn.Callback(lambda q, t: (q**2).mean(), every=0.1, name="energy")
        t, values = dgnn.solve(solver, t_end=1, callbacks=[energy]).records["energy"]
        ```
    """

    function: Observer | None = None
    every: float | None = None
    name: str | None = None
    state: PyTree[object] = None
    lands = True
    """If not, no step is shortened for it. It is called at least as often as it asks, and at each snapshot."""
    remembers = True
    """Whether it has a state or a record that a run must keep."""

    def __init__(self, function: Observer | None = None, every: float | None = None, name: str | None = None) -> None:
        self.function = function
        for key, value in (("every", every), ("name", name)):
            if (value := getattr(function, key, None) if value is None else value) is not None:
                setattr(self, key, value)

    def __call__(self, q: HostState, t: float) -> PyTree[object]:
        return self.function(q, t) if self.function else None

    def prepare(self, run: Running) -> None:
        """Called first, before any state is restored or any file is made."""

    def interval(self, run: Running) -> float | None:
        """The time between calls in this run, or None for the snapshots."""
        return self.every

    def observe(self, run: Running) -> PyTree[object]:
        """One call. Override it to read more of the run than the state and the time, or only a part of the state."""
        result = self(run.stepper.whole(run.q), run.time)
        return copy.deepcopy(jax.device_get(result))  # its owner may change it later, or it may be a view of the state

    @contextmanager
    def during(self, run: Running) -> Iterator[None]:
        """A context around all the steps."""
        yield

    def after_block(self, run: Running) -> None:
        """Called before the first block of steps, and after each."""

    def settings(self) -> object:
        """All but the interval that must be the same for a saved state to be this callback's. It is told by `repr`."""
        function = getattr(self.function, "func", self.function or self)
        code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
        constants = [each for each in code.co_consts if isinstance(each, int | float | str)] if code else []
        return code and (code.co_code, code.co_names, constants)


class Progress(Callback):
    """Shows how far a run is: as a bar on a terminal, and elsewhere as a line every ten seconds.

    Before a long run it gives the expected time, and names the elements that set the step.

    Args:
        label: what the run is called.

    Example:
        ```python
        run = dgnn.solve(solver, t_end=1, callbacks=[dgnn.Progress()])
        ```
    """

    remembers = False

    def __init__(self, label: str | None = None) -> None:
        self.label = label

    def observe(self, run: Running) -> None:
        pass

    @contextmanager
    def during(self, run: Running) -> Iterator[None]:
        label = self.label or f"Running to t={run.schedule.end:g}"
        label += f", resumed at t={run.time:.6g}" if run.is_resumed else ""
        with console.progress(label, run.schedule.end - run.schedule.start) as self._update:
            self._update(run.time - run.schedule.start, "")
            self._has_begun = False
            yield

    def after_block(self, run: Running) -> None:
        is_first, self._has_begun = not self._has_begun, True
        if is_first and (dt := run.first_step()) > 0:
            text = forecast(run.stepper, run.q, run.carry, run.time, dt, run.schedule.end)
            if text and jobs.is_primary():
                console.say(text)
        self._update(run.time - run.schedule.start, f"t={run.time:.4g}")
