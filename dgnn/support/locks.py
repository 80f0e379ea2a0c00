"""Locks between processes, on any file system."""

import errno
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from dgnn.support import console, jobs
from dgnn.support.files import remove_scratch

LEASE_SECONDS = 30.0


def _has_flock(path: Path) -> bool:
    """Lustre without its flock option has none, and neither has NFS without its lock daemon."""
    if sys.platform == "win32":
        return True
    import fcntl

    with open(path, "a+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno in (errno.EAGAIN, errno.EACCES)  # it works, and someone holds it
        fcntl.flock(file, fcntl.LOCK_UN)
    return True


def lock_at(path: Path) -> BaseFileLock:
    """A lock that a dead job does not keep: the system's own, or else a lease that its holder renews."""
    if _has_flock(path):
        return FileLock(path)
    return SoftFileLease(path.with_name(f"{path.name}.lease"), lease_duration=LEASE_SECONDS)


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold the right to make `path`. A job that dies loses it."""
    path = path if path.name not in ("", "..") else path.resolve()
    with ExitStack() as stack:
        if jobs.is_primary():
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = lock_at(path.with_name(f".{path.name}.lock"))
            try:
                stack.enter_context(lock.acquire(timeout=0))
            except Timeout:
                console.say(f"Waiting for another job that is making {path}")
                stack.enter_context(lock)
            remove_scratch(path)
        jobs.barrier()
        yield
        jobs.barrier()


def exists(path: Path) -> bool:
    """The same answer on every process."""
    return bool(jobs.largest(path.exists()))
