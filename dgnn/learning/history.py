"""What a training records of each epoch, for callbacks and for losses.csv."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float, PyTree

from dgnn.support.files import write_text

COLUMNS = ("epoch", "n_unroll", "train_loss", "validation_loss", "dropped_windows")
"""Those of `Trained.history`."""
LOGGED = ("updates", "learning_rate", "gradient_norm")
Log = dict[str, Float[np.ndarray, " epoch"]]
"""The columns of losses.csv, from the untrained epoch 0."""


def log_of(history: np.ndarray, logged: np.ndarray, validated: bool, uncorrected: float) -> Log:
    """The columns keep their released names, so `validated` says whether `validation_loss` is one."""
    constants = {"validated": validated, "uncorrected_loss": uncorrected}
    columns = dict(zip(COLUMNS, history.T)) | {name: np.full(len(history), x, float) for name, x in constants.items()}
    return columns | dict(zip(LOGGED, logged.T))


@dataclass(frozen=True)
class Epoch:
    """What a callback of `fit` is given: before the first update, and after each epoch of updates.

    Attributes:
        epoch: how many epochs have run.
        updates: how many updates have been made.
        n_unroll: the epoch's horizon.
        train_loss: the mean loss of its rollouts.
        validation_loss: the loss that picks the best epoch.
        validated: whether that comes from data that training never saw.
        uncorrected_loss: that loss for the solver alone.
        dropped_windows: the rollouts that were left out, as their loss or gradient was not finite.
        learning_rate: the mean over the epoch's updates. It is NaN for an optimiser that has none.
        gradient_norm: the mean over the epoch's updates, before any clipping.
        params: the weights now.
        log: all of these figures so far, by name, as arrays.

    Example:
        ```python
        dgnn.fit(correction, data, callbacks=[lambda now: print(now.updates, now.validation_loss)])
        ```
    """

    epoch: int
    updates: int
    n_unroll: int
    train_loss: float
    validation_loss: float
    validated: bool
    uncorrected_loss: float
    dropped_windows: int
    learning_rate: float
    gradient_norm: float
    params: PyTree
    log: Log

    @classmethod
    def last_of(cls, log: Log, updates: int, params: PyTree) -> "Epoch":
        """The last row of `log`."""
        kinds = {"epoch": int, "n_unroll": int, "dropped_windows": int, "validated": bool}
        row: dict[str, PyTree] = {name: kinds.get(name, float)(column[-1]) for name, column in log.items()}
        row.update(updates=updates)
        return cls(**row, params=params, log=log)


class LossFile:
    """losses.csv, which gains a row with each epoch. A resumed training first cuts it back to its checkpoint."""

    def __init__(self, path: Path) -> None:
        self._path, self._rows = path, 0

    def __call__(self, now: Epoch) -> None:
        rows = np.transpose([column[max(self._rows, 1) :] for column in now.log.values()])
        text = "".join(",".join(f"{value:.9g}" for value in row) + "\n" for row in rows)
        if self._rows:
            with open(self._path, "a", encoding="utf-8") as file:
                file.write(text)
        else:
            write_text(self._path, ",".join(now.log) + "\n" + text)
        self._rows = now.epoch + 1
