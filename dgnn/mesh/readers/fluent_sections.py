"""The sections of a Fluent file, and the numbers in them, whether text or binary.

A section is (index (header) (body)). The index 2010 or 3010 is the binary form of 10, in single or double precision.
"""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dgnn.mesh.readers.numbers import Indices, floats

BINARY_END = b"End of Binary Section"
_START = re.compile(rb"\(\s*(\d+)")
_HEADER = re.compile(rb"\s*\(([^()]*)\)\s*(\(?)")
_COMMENTS, _LISTS = (0, 1), (10, 12, 13, 18, 58, 59, 61)
# A comment may end in the backslash of a Windows path. Elsewhere one escapes a quote, or makes a bracket a letter.
_COMMENT_TOKENS, _TOKENS = re.compile(rb'"[^"]*"|[()]'), re.compile(rb'"(?:[^"\\]|\\.)*"|#\\.|[()]', re.DOTALL)


class Section(NamedTuple):
    kind: int
    """Its index, as in a text file."""
    header: list[bytes]
    body: bytes
    real_size: int = 0
    """In bytes, if it is binary."""
    byte_order: str = "<"

    @property
    def numbers(self) -> list[int]:
        """The header's, which are hexadecimal."""
        return [int(word, 16) for word in self.header]

    def _binary(self, code: str) -> np.ndarray:
        """Writers differ on whether a line ends before the bytes, and after them."""
        for before, after in ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (2, 2)):
            end = len(self.body) - after
            if (end - before) % int(code[1]) == 0 and not (self.body[:before] + self.body[end:]).strip():
                return np.frombuffer(self.body[before:end], self.byte_order + code)
        raise ValueError("a binary section holds no whole count of numbers")

    def reals(self) -> np.ndarray:
        return self._binary(f"f{self.real_size}").astype(float) if self.real_size else floats(self.body)

    def integers(self) -> Indices:
        if self.real_size:
            return self._binary("i4").astype(int)
        try:
            return np.fromiter(map(partial(int, base=16), self.body.split()), int)
        except ValueError:
            raise ValueError("a section holds text where numbers belong") from None


def _end_of(data: bytes, position: int, kind: int) -> int:
    """Just after the bracket that closes the section in which `position` lies."""
    depth = 1
    for token in (_COMMENT_TOKENS if kind in _COMMENTS else _TOKENS).finditer(data, position):
        depth += {b"(": 1, b")": -1}.get(token[0], 0)
        if not depth:
            return token.end()
    raise ValueError(f"its section {kind} has no end")


def sections(data: bytes) -> Iterator[Section]:
    position, byte_order = 0, "<"
    while start := _START.search(data, position):
        index, header = int(start[1]), _HEADER.match(data, start.end())
        kind, words, inside = index % 1000, header[1].split() if header else [], header.end() if header else start.end()
        has_body = bool(header and header[2])
        if index >= 2000 and has_body:
            position = data.find(BINARY_END, inside)
            if position < 0:
                raise ValueError(f"its section {index} has no end")
            body = data[inside : max(inside, data.rfind(b")", inside, position))]
            yield Section(kind, words, body, 4 if index < 3000 else 8, byte_order)
        elif kind in _LISTS and has_body:
            end = data.find(b")", inside)
            position = _end_of(data, end + 1 if end >= 0 else len(data), kind)
            yield Section(kind, words, data[inside:end])
        else:
            position = _end_of(data, start.end(), kind)
            yield Section(kind, words or data[start.end() : position - 1].split()[:1], b"")
        if kind == 4 and words:  # the machine that wrote it
            byte_order = "<" if words[0] == b"60" else ">"
