"""Standard output and error that never stop a run."""

import errno
import io
import os
import sys


class _Pipe(io.FileIO):
    """Once its reader has gone, as `head` does, all that is written is dropped."""

    def write(self, data: memoryview) -> int:  # type: ignore[override]
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives the second
                raise
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self.fileno())  # for libraries and child processes too
        return len(data)


def make_streams_safe() -> None:
    """After this, printing survives a closed pipe, as in `dgnn simulate | head -3`, and a narrow code page."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # the shell closed it
            stream = open(os.devnull, "w")  # noqa: SIM115
        elif stream is getattr(sys, f"__{name}__") and not stream.isatty():
            stream.flush()
            pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))  # type: ignore[type-var]
            stream = io.TextIOWrapper(pipe, stream.encoding, line_buffering=True)
        if isinstance(stream, io.TextIOWrapper):  # some consoles have no ² or ×
            stream.reconfigure(errors="backslashreplace")
        setattr(sys, name, stream)
