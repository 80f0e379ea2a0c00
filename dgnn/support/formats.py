"""Format versions. Raise one only together with a migration, and a fixture of the old version."""

from pathlib import Path
from typing import Any

from dgnn.support.errors import require

VERSIONS = {"store": 2, "checkpoint": 2, "model": 4}
"""The newest. A file is written in the oldest version that can hold it, so that earlier releases open it too."""
NUMERICS_REVISION = 3
"""Part of every artifact's key. Raise it with any change of results, so that older ones are not reused."""


def check_version(kind: str, found: Any, path: Path) -> None:
    require(
        str(found).isdigit() and 1 <= int(found) <= VERSIONS[kind],
        f"{path} is in {kind} format version {found}, and this dgnn reads up to version {VERSIONS[kind]}. "
        "Upgrade dgnn.",
    )
