"""The sections of a Gmsh file, and the numbers in them, whether text or binary."""

import re
from collections.abc import Iterator

import numpy as np

from dgnn.mesh.readers.numbers import floats
from dgnn.mesh.readers.shapes import whole_numbers


def sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    heading, position = re.compile(rb"\$(\w+)[ \t]*\r?\n"), 0
    while found := heading.search(data, position):
        end = data.find(b"$End" + found[1], found.end())
        if end < 0:
            raise ValueError(f"its section ${found[1].decode()} has no end")
        yield found[1].decode(), data[found.end() : end]
        position = end + 4


class Numbers:
    """Takes numbers in turn. No count in the file can make it allocate more than the file holds."""

    def __init__(self, body: bytes, byte_order: str | None = None, size_bytes: int = 8) -> None:
        self._body, self._position = body, 0
        self._types = {"int": f"{byte_order}i4", "size": f"{byte_order}u{size_bytes}", "real": f"{byte_order}f8"}
        self.text: np.ndarray | None = None
        if byte_order is None:
            self.text = floats(body)

    def peek(self, count: int) -> np.ndarray:
        """Up to `count` numbers of a text file."""
        assert self.text is not None
        return self.text[self._position : self._position + count]

    def records(self, count: int, *fields: tuple[str, int]) -> list[np.ndarray]:
        """`count` rows, as one array (row, width) for each (kind, width) of `fields`."""
        widths = [int(width) for _, width in fields]
        sizes = [1 if self.text is not None else np.dtype(self._types[kind]).itemsize for kind, _ in fields]
        row = sum(width * size for width, size in zip(widths, sizes))
        start, self._position = self._position, self._position + int(count) * row
        if min(count, *widths) < 0 or self._position > len(self._body if self.text is None else self.text):
            raise ValueError("a section holds less than its counts say")
        source = np.frombuffer(self._body, np.uint8) if self.text is None else self.text
        parts = np.split(
            source[start : self._position].reshape(count, row), np.cumsum(np.multiply(widths, sizes))[:-1], 1
        )
        if self.text is None:
            parts = [part.copy().view(self._types[kind]) for part, (kind, _) in zip(parts, fields)]
        return [part.astype(float) if kind == "real" else whole_numbers(part) for part, (kind, _) in zip(parts, fields)]

    def take(self, kind: str, count: int) -> np.ndarray:
        return self.records(count, (kind, 1))[0][:, 0]

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def finish(self) -> None:
        if self._body[self._position :].strip() if self.text is None else self._position < len(self.text):
            raise ValueError("a section holds more than its counts say")
