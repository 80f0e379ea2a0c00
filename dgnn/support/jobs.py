"""Agreement between the processes of a distributed run.

It goes through the key-value store of JAX's coordinator, where a process may wait for as long as another takes
to compile or to make a reference. JAX's own barriers give up after 300 s, and Gloo's connections after 30 s.
"""

import itertools
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

from dgnn.support.errors import DgnnError

POLL_MILLISECONDS = 1000
_FAILURES = "dgnn/failed/"
_rounds = itertools.count()
_alone = False


class _Coordinator(Protocol):
    def key_value_set(self, key: str, value: str) -> None: ...
    def key_value_delete(self, key: str) -> None: ...
    def key_value_dir_get(self, key: str) -> list[tuple[str, str]]: ...
    def blocking_key_value_get(self, key: str, timeout_in_ms: int) -> str: ...


def _coordinator() -> _Coordinator | None:
    # JAX has no public name for its client; Orbax reads this one too.
    distributed = sys.modules.get("jax._src.distributed")
    return None if distributed is None else distributed.global_state.client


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


def _wait_for(coordinator: _Coordinator, key: str) -> int:
    while True:
        try:
            return int(coordinator.blocking_key_value_get(key, POLL_MILLISECONDS))
        except RuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
        for _, reason in coordinator.key_value_dir_get(_FAILURES):
            raise DgnnError(f"Another process of this run stopped: {reason}")


def largest(value: int) -> int:
    """The maximum over all processes. It is also a barrier."""
    if not together():
        return value
    import jax

    coordinator, round_number = _coordinator(), next(_rounds)
    assert coordinator is not None
    folder = f"dgnn/round/{round_number}"
    if jax.process_index() > 0:
        coordinator.key_value_set(f"{folder}/{jax.process_index()}", str(int(value)))
        return _wait_for(coordinator, f"{folder}/largest")
    values = [_wait_for(coordinator, f"{folder}/{index}") for index in range(1, jax.process_count())]
    result = max(int(value), *values)
    coordinator.key_value_set(f"{folder}/largest", str(result))
    # All have entered this round, so none still reads the one before.
    coordinator.key_value_delete(f"dgnn/round/{round_number - 1}")
    return result


def barrier() -> None:
    largest(0)


def announce_failure(reason: str) -> None:
    """Let processes that wait for this one stop too."""
    if coordinator := _coordinator():
        with suppress(RuntimeError):  # another process was first, or the coordinator has gone
            coordinator.key_value_set(f"{_FAILURES}first", reason)
