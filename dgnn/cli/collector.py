"""Python's garbage collector, held back while a command starts.

Imports make a million objects that last as long as the process, and the collector would go over them again and again.
"""

import gc

_has_started = False


def hold_back() -> None:
    if not _has_started:
        gc.disable()


def release() -> None:
    """From here on it runs as usual, but passes over all that exists now."""
    global _has_started
    if not _has_started:
        _has_started = True
        gc.freeze()
        gc.enable()
