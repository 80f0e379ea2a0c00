"""What a mesh remembers of the file that it was read from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Declared(NamedTuple):
    """A file's own type for a boundary."""

    word: str
    """As the file has it, such as pressure-outlet."""
    condition: str
    """The nearest of dgnn's types."""
    partner: str | None = None


@dataclass(frozen=True)
class FileNotes:
    declared: Mapping[str, Declared] = field(default_factory=dict)
    """By the boundaries' names."""
    depth: float = 0.0
    """Of its one layer of cells between empty sides, if it became 2D."""
    split_from: Mapping[str, int] = field(default_factory=dict)
    """The file's elements by shape, if they were split. Each new element's first corner is a vertex of the file's."""
    pairs: int = 0
    """Of triangles, which were joined into quadrilaterals first."""
    cut: int = 0
    """The pyramids and their neighbours, which were cut into tetrahedra first."""
    thinning: float = 1.0
    """The thickness of the thinnest element after splitting, over that before."""
    corners: tuple[tuple[float, ...], ...] = ()
    """The places, in the file's units, at which `mesh.curve` left a 2D wall sharp."""
