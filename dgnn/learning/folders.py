"""What a training's folder holds, whichever release or function wrote it. Reading it needs no JAX, and runs no code."""

import csv
import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from dgnn.learning.model_file import read_model
from dgnn.support.errors import DgnnError

Record = dict[str, Any]


def _number(value: object) -> float | None:
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return None if math.isnan(number) else number


@dataclass(frozen=True)
class TrainingFolder:
    """Any of its files may be missing or damaged, which `status` tells.

    Example:
        ```python
        folder = TrainingFolder(Path("outputs/training/burgers1d-u5-0123456789ab-e300"))
        folder.status, folder.config["n_unroll"], folder.loss
        ```
    """

    path: Path

    def _json(self, name: str) -> Record | None:
        """Empty if the file is missing, and None if it is damaged."""
        try:
            found = json.loads((self.path / name).read_bytes())
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, RecursionError):
            return None
        return found if isinstance(found, dict) else None

    @cached_property
    def _records(self) -> dict[str, Record | None]:
        return {name: self._json(name) for name in ("config.json", "summary.json")}

    @cached_property
    def _model(self) -> Record | None:
        """The settings in model.npz, as `_json` gives them."""
        if not os.path.exists(self.path / "model.npz"):
            return {}
        try:
            return read_model(self.path / "model.npz")[1]
        except DgnnError:
            return None

    @cached_property
    def _epochs(self) -> list[Record] | None:
        """The rows of losses.csv, as `_json` gives them."""
        try:
            with open(self.path / "losses.csv", encoding="utf-8-sig", newline="") as file:
                rows = list(csv.DictReader(file))
        except FileNotFoundError:
            return []
        except (OSError, ValueError, csv.Error):
            return None
        whole = [row for row in rows if _number(row.get("epoch")) is not None and None not in row.values()]
        return whole if len(whole) >= len(rows) - 1 else None  # a running job may be writing the last

    @property
    def status(self) -> str:
        """Whether it is finished, or which of its files are damaged."""
        files = self._records | {"model.npz": self._model, "losses.csv": self._epochs}
        if damaged := [name for name, contents in files.items() if contents is None]:
            return f"damaged {', '.join(damaged)}"
        return "finished" if self._model else "unfinished"

    @property
    def config(self) -> Record:
        """Its settings. Earlier releases wrote them only at the end, so they may be unknown."""
        at_end = (self._records["summary.json"] or {}).get("config")
        return self._records["config.json"] or (at_end if isinstance(at_end, dict) else {})

    @property
    def settings(self) -> Record:
        """`config`, or else what the model itself records of it."""
        left_out = ("training", "ranges", "discretisation")
        return self.config or {key: part for key, part in (self._model or {}).items() if key not in left_out}

    @property
    def _summary(self) -> Record:
        return self._records["summary.json"] or (self._model or {}).get("training", {})

    def _column(self, name: str) -> list[float]:
        return [value for row in self._epochs or () if (value := _number(row.get(name))) is not None]

    @property
    def epochs(self) -> int | None:
        """Those that have ended."""
        epochs = [epoch for epoch in self._column("epoch") if math.isfinite(epoch)]
        return int(epochs[-1]) if epochs else None

    @property
    def loss(self) -> float | None:
        """That of the best epoch so far."""
        final = _number(self._summary.get("validation_loss"))
        return min(self._column("validation_loss"), default=None) if final is None else final

    @property
    def uncorrected_loss(self) -> float | None:
        """The same loss with no correction."""
        final = _number(self._summary.get("uncorrected_validation_loss"))
        return next(reversed(self._column("uncorrected_loss")), None) if final is None else final

    @property
    def validated(self) -> bool | None:
        """Whether `loss` is of data that training never saw. None where a release did not record that."""
        flag = self._summary.get("validated", next(reversed(self._column("validated")), None))
        return None if flag is None else bool(flag)


def _is_training(path: Path) -> bool:
    def has(name: str) -> bool:
        return os.path.exists(path / name)

    if has("checkpoints/latest") or has("checkpoints/best"):
        return True
    if has("model.npz"):
        return has("summary.json") or has("losses.csv") or has("config.json") or path.parent.name == "training"
    # Other programs write files of these names too.
    if has("config.json") and {"n_unroll", "written_by"} & TrainingFolder(path).config.keys():
        return True
    return path.parent.name == "training" and (has("config.json") or has("summary.json") or has("losses.csv"))


def trainings_under(root: Path, depth: int) -> Iterator[TrainingFolder]:
    """The training that `root` is, or those that lie up to `depth` folders below it."""
    if _is_training(root):
        yield TrainingFolder(root)
        return
    try:
        inner = sorted(path for path in root.iterdir() if not path.name.startswith(".") and os.path.isdir(path))
    except OSError:
        return
    for path in inner if depth else ():
        yield from trainings_under(path, depth - 1)
