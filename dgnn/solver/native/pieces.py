"""The order and the grouping of a long printed function's statements, in which values are named v0, v1, ..."""

import re
from collections.abc import Sequence

NAME = re.compile(r"\bv\d+\b")
PIECE = 600
"""Statements. A compiler's time grows much faster than a function's length."""


def as_needed(statements: Sequence[str], definitions: dict[str, str]) -> list[str]:
    """Each definition just before its first use, so that few values are alive at once. It empties `definitions`."""
    lines = []
    # A stack, as a long sum is a chain of more definitions than Python has levels of recursion.
    waiting = [(statement, iter(NAME.findall(statement))) for statement in reversed(statements)]
    while waiting:
        statement, names = waiting[-1]
        if needed := next((definitions.pop(name) for name in names if name in definitions), None):
            waiting.append((needed, iter(NAME.findall(needed))))
        else:
            lines.append(statement)
            waiting.pop()
    return lines


def in_pieces(statements: Sequence[str]) -> list[str]:
    """The same work as short functions. A value that outlives its piece waits in the array `kept`."""
    pieces = [statements[first : first + PIECE] for first in range(0, len(statements), PIECE)]
    names = [list(dict.fromkeys(NAME.findall(" ".join(piece)))) for piece in pieces]
    last_piece = {name: number for number, own in enumerate(names) for name in own}
    slots: dict[str, int] = {}
    free: list[int] = []
    lines = []
    for number, (piece, own) in enumerate(zip(pieces, names)):
        lines.append("[=, &kept]() __attribute__((noinline)) {")
        lines += [NAME.sub(lambda m: f"kept[{slots[m[0]]}]" if m[0] in slots else m[0], line) for line in piece]
        free += [slots.pop(name) for name in own if name in slots and last_piece[name] == number]
        for name in own:
            if name not in slots and last_piece[name] > number:
                slots[name] = free.pop() if free else len(slots)
                lines.append(f"kept[{slots[name]}] = {name};")
        lines.append("}();")
    return [f"Vec kept[{len(free) + 1}];", *lines]
