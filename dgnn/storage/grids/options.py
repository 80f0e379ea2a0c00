"""The `input.*` keys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class InputOptions:
    """What a user may say about a file that cannot speak for itself. docs/how-to/input-files.md describes each."""

    sample: int | None = None
    time: int | None = None
    axes: Sequence[str] | None = None
    fields: Mapping[str, str | None] | None = None
    rescale: bool = False
    dt: float | None = None
    samples: int | None = None
