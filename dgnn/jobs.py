"""A job's surroundings: its cores, stop signals, and agreement between the processes of a distributed run."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


def pin(cores: list[int]) -> None:
    """XLA sizes its thread pool by the cores that the process may use."""
    if hasattr(os, "sched_setaffinity"):
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int = signal.SIGINT) -> None:
        super().__init__(number)
        self.number = number


def _interrupt(number: int, frame: Any) -> None:
    raise Interrupted(number)


def interrupt_on_sigterm() -> None:
    signal.signal(signal.SIGTERM, _interrupt)


class StopRequest:
    number = 0

    def agreed(self) -> bool:
        """Whether any process has been asked to stop. All of them must call this together."""
        self.number = largest(self.number)
        return bool(self.number)


@contextmanager
def deferred_stop() -> Iterator[StopRequest]:
    """Hold Ctrl-C and SIGTERM back until the block has saved its work. A second signal acts at once.

    Handlers that someone else installed stay: submitit needs its own to requeue a job.
    """
    request = StopRequest()

    def note(number: int, frame: Any) -> None:
        if request.number:
            raise Interrupted(number)
        request.number = number

    ours = (signal.SIG_DFL, signal.default_int_handler, _interrupt)
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in numbers if signal.getsignal(number) in ours}
    try:
        yield request
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if request.number:
        raise Interrupted(request.number)


_alone = False


@contextmanager
def alone(condition: bool = True) -> Iterator[None]:
    """Inside, this process acts as if it were the only one. File locks then share out the work."""
    global _alone
    before, _alone = _alone, _alone or condition
    try:
        yield
    finally:
        _alone = before


def together() -> bool:
    import jax

    return not _alone and jax.process_count() > 1


def is_primary() -> bool:
    """Only the primary process writes files."""
    import jax

    return not together() or jax.process_index() == 0


def largest(value: int) -> int:
    """The maximum over all processes. It is also a barrier."""
    if not together():
        return value
    from jax.experimental import multihost_utils

    return int(multihost_utils.process_allgather(np.int32(value)).max())
