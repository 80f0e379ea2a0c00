"""Console output: progress bars on a terminal, plain lines elsewhere. Users' text is never read as markup."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

LINE_SECONDS = 10.0


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200)


def say(text: str) -> None:
    print(text, flush=True)


def cell(value: Any) -> str:
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    grid = Table(*columns)
    for row in rows:
        grid.add_row(*map(cell, row))
    say(title)
    _console().print(grid)


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float, str], None]]:
    """Yields update(done, note). Work that was done before the first update does not count as speed."""
    if sys.stdout.isatty():
        text = [TextColumn(template, markup=False) for template in ("{task.description}", "left  {task.fields[note]}")]
        with Progress(
            text[0], BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), text[1], console=_console()
        ) as bar:
            tasks: list[TaskID] = []

            def move(done: float, note: str) -> None:
                if not tasks:
                    tasks.append(bar.add_task(label, total=total, completed=done, note=note))  # type: ignore[arg-type]
                bar.update(tasks[0], completed=done, note=note)

            yield move
        return

    say(label)
    first: list[float] = []
    printed = time.monotonic()

    def line(done: float, note: str) -> None:
        nonlocal printed
        now = time.monotonic()
        first[:] = first or (now, done)
        if now - printed >= LINE_SECONDS and done > first[1]:
            left = timedelta(seconds=round((total - done) * (now - first[0]) / (done - first[1])))
            say(f"  {done / total:4.0%}  {note}  {left} left")
            printed = now

    yield line
