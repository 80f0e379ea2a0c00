"""Callbacks that show how a training goes."""

from collections.abc import Callable

from dgnn.learning.history import Epoch
from dgnn.learning.timetable import Timetable
from dgnn.learning.trained import Trained
from dgnn.support import console


class Progress:
    """Hands each epoch's losses to `show`, as `console.progress` gives it."""

    def __init__(self, show: Callable[[float, str], None], timetable: Timetable) -> None:
        self._show, self._timetable, self._has_begun = show, timetable, False

    def __call__(self, now: Epoch) -> None:
        position = self._timetable.position(now.epoch, now.updates)
        place = f"{self._timetable.unit.removesuffix('s')} {position}"
        if position and not self._has_begun:
            console.say(f"Resumed after {place}")
        self._has_begun, score = True, "validation" if now.validated else "after it"
        losses = f"loss {now.train_loss:.3e}, {score} {now.validation_loss:.3e}"
        self._show(position, f"{place}, {losses}, uncorrected {now.uncorrected_loss:.3e}")


def verdict(trained: Trained, is_fine_tuning: bool) -> str:
    """The best loss, beside those that it has to beat."""
    losses, kind = trained.log["validation_loss"], "validation" if trained.validated else "training"
    before = f"before fine-tuning {losses[0]:.3e} and " if is_fine_tuning else ""
    text = (
        f"Best {kind} loss {losses.min():.3e} at epoch {losses.argmin()}; "
        f"{before}with no correction {trained.uncorrected_loss:.3e}"
    )
    caveat = "\nTraining saw the steps that this loss is measured on, so it says nothing of other flows."
    return text if trained.validated else text + caveat


class Scalars:
    """Hands every figure of every epoch to `add_scalar(name, value, epoch)`, as TensorBoard's writer has it."""

    def __init__(self, add_scalar: Callable[[str, float, int], None]) -> None:
        self._add_scalar, self._next = add_scalar, 1

    def __call__(self, now: Epoch) -> None:
        for name in now.log.keys() - {"epoch", "validated"}:
            label = name if now.validated else name.replace("validation", "after_epoch_train")
            for epoch in range(self._next, now.epoch + 1):
                self._add_scalar(label, now.log[name][epoch], epoch)
        self._next = now.epoch + 1
