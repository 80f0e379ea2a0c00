"""Locks between processes, on any file system."""

import errno
import sys
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease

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
