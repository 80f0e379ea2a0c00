"""Console output: progress bars on a terminal, plain lines elsewhere. Users' text is never read as markup."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # Rich is slow to import, and many runs have no need of it
    from rich.console import Console

LINE_SECONDS = 10.0


def _console() -> "Console":
    from rich.console import Console

    return Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200)


def say(text: str) -> None:
    print(text, flush=True)


def cell(value: Any, digits: int = 3) -> str:
    return "" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@")) else value


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from rich.table import Table

    grid = Table(*columns)
    for row in rows:
        grid.add_row(*map(cell, row))
    say(title)
    _console().print(grid)


def aligned(rows: Iterable[Sequence[Any]]) -> list[str]:
    """A table as plain lines, in which no cell is wrapped or cut short."""
    cells = [
        ["".join(letter if letter.isprintable() else "?" for letter in cell(value)) for value in row] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


class _Estimate:
    """The time left, from the pace since the first work was reported. Up to then, time went on compilation."""

    def __init__(self, total: float) -> None:
        self._total = total
        self._resumed_at: float | None = None
        self._first: tuple[float, float] | None = None

    def left(self, done: float) -> timedelta | None:
        now = time.monotonic()
        if self._resumed_at is None:
            self._resumed_at = done
        if self._first is None and done > self._resumed_at:
            self._first = (now, done)
        if self._first is None or done <= self._first[1]:
            return None
        seconds_per_unit = (now - self._first[0]) / (done - self._first[1])
        return timedelta(seconds=round((self._total - done) * seconds_per_unit))


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float, str], None]]:
    """Yields update(done, note). Work that was done before the first update does not count as speed."""
    estimate = _Estimate(total)
    if sys.stdout.isatty():
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        name, status = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[status]}"))
        with Progress(name, BarColumn(), TaskProgressColumn(), status, console=_console()) as bar:
            task = bar.add_task(label, total=total, status="")

            def move(done: float, note: str) -> None:
                left = estimate.left(done)
                bar.update(task, completed=done, status=note if left is None else f"{left} left  {note}")

            yield move
        return

    say(label)
    printed = time.monotonic()

    def line(done: float, note: str) -> None:
        nonlocal printed
        left = estimate.left(done)
        if left is not None and time.monotonic() - printed >= LINE_SECONDS:
            say(f"  {done / total:4.0%}  {note}  {left} left")
            printed = time.monotonic()

    yield line
