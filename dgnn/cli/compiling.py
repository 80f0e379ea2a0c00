"""Saying what is being compiled, where that takes long enough for a user to wonder."""

import logging
import threading

import jax

from dgnn.support.compiling import NOTICE, label_of

log = logging.getLogger(__name__)
PATIENCE_SECONDS = 2.0
_waiting: dict[int, threading.Timer] = {}
"""By the thread that compiles."""


def _compiled(event: str, *_: object, **__: object) -> None:
    if event == "/jax/core/compile/backend_compile_duration" and threading.get_ident() in _waiting:
        _waiting.pop(threading.get_ident()).cancel()


def listen_for_compiles() -> None:
    """Call it once in a process, before `expect_compile`."""
    jax.monitoring.register_event_duration_secs_listener(_compiled)


def expect_compile(cache_key: str) -> None:
    """XLA is about to compile the program that its cache lacks under this key."""
    timer = _waiting[threading.get_ident()] = threading.Timer(PATIENCE_SECONDS, log.info, [NOTICE, label_of(cache_key)])
    timer.daemon = True
    timer.start()
