"""Ctrl-C and SIGTERM: they stop a command at once, or as soon as its work is saved."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from dgnn.support import jobs

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
REPEAT_SECONDS = 2.0


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int = signal.SIGINT) -> None:
        super().__init__(number)
        self.number = number


class _Pending:
    """A signal that was raised as an exception, and has not ended the command yet."""

    number = 0
    reminder: threading.Timer | None = None


def _interrupt(number: int, frame: FrameType | None) -> None:
    # Python drops an exception that is raised in a destructor or a garbage collector's callback, as happens
    # while JAX is imported. So the signal comes again until it is acknowledged.
    acknowledge()
    _Pending.number = number
    _Pending.reminder = threading.Timer(REPEAT_SECONDS, signal.raise_signal, [number])
    _Pending.reminder.daemon = True
    _Pending.reminder.start()
    raise Interrupted(number)


def acknowledge() -> int:
    """The number of the signal that is stopping this command, or 0. It will not come again."""
    if _Pending.reminder is not None:
        _Pending.reminder.cancel()
    number, _Pending.number, _Pending.reminder = _Pending.number, 0, None
    return number


def interrupt_on_sigterm() -> None:
    signal.signal(signal.SIGTERM, _interrupt)


@contextmanager
def _handled_by(handler: signal.Handlers | Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Handlers that someone else installed stay: submitit needs its own to requeue a job."""
    ours = (signal.SIG_DFL, signal.default_int_handler, _interrupt)
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handler) for number in numbers if signal.getsignal(number) in ours}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def immediate_stop() -> Iterator[None]:
    """For a long wait inside a library, where Python's handlers cannot run: a signal ends the process outright."""
    if number := acknowledge():
        raise Interrupted(number)
    with _handled_by(signal.SIG_DFL):
        yield


class StopRequest:
    number = 0

    def agreed(self) -> bool:
        """Whether any process has been asked to stop. All of them must call this together."""
        self.number = jobs.largest(self.number)
        return bool(self.number)


@contextmanager
def deferred_stop() -> Iterator[StopRequest]:
    """Hold Ctrl-C and SIGTERM back until the block has saved its work. A second signal acts at once."""
    request = StopRequest()
    request.number = acknowledge()

    def note(number: int, frame: FrameType | None) -> None:
        if request.number:
            raise Interrupted(number)
        request.number = number

    with _handled_by(note):
        yield request
    if request.number:
        raise Interrupted(request.number)
