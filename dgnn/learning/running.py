"""Running a trainer to its end, with checkpoints and callbacks, and saying what came of it."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from dgnn.learning.history import Epoch, LossFile
from dgnn.learning.identity import Identity
from dgnn.learning.limits import discretisation, ranges_of
from dgnn.learning.model import Model
from dgnn.learning.model_file import BEST_SO_FAR
from dgnn.learning.trained import Trained
from dgnn.learning.trainer import VALIDATION, Trainer
from dgnn.learning.training_folder import write_settings
from dgnn.support import jobs
from dgnn.support.signals import deferred_stop

FIRST_SAVE_SECONDS = 2.0
"""The time between checkpoints doubles from this, so that even a short training has one to resume from."""
Callback = Callable[[Epoch], object]
ToModel = Callable[[Trained], Model]
Say = Callable[[str], None]


class _Saver:
    """Resumes a trainer from its `folder`, and then saves it there."""

    def __init__(
        self, trainer: Trainer, start: PyTree, folder: Path, earlier: Sequence[Path], say: Say, to_model: ToModel | None
    ) -> None:
        from dgnn.learning.checkpoints import Checkpoints  # Orbax takes a second to import
        from dgnn.learning.resuming import Resumption

        self._trainer, self._identity = trainer, Identity.of(trainer, start)
        trainer.state = Resumption(self._identity, trainer).state(folder, earlier, say)
        self._checkpoints, self._wait = Checkpoints(folder / "checkpoints"), FIRST_SAVE_SECONDS
        self._saved_at: float | None = None
        self._to_model, self._model_path, self._epoch_in_model = to_model, folder / BEST_SO_FAR, 0

    def save(self) -> None:
        state = self._trainer.state
        self._checkpoints.save("latest", int(state["done"][0]), state | {"identity": self._identity.packed()})
        self._checkpoints.save("best", self._trainer.best_epoch, {name: state[name] for name in ("best", "scalings")})
        if self._to_model and not self._trainer.has_ended and self._trainer.best_epoch > self._epoch_in_model:
            self._to_model(_result(self._trainer)).save_quietly(self._model_path)
            self._epoch_in_model = self._trainer.best_epoch
        self._saved_at, self._wait = time.monotonic(), 2 * self._wait

    def save_if_due(self) -> None:
        """The clock starts after the first updates, whose time went on compilation."""
        self._saved_at = self._saved_at or time.monotonic()
        if time.monotonic() - self._saved_at >= min(self._wait, self._trainer.recipe.checkpoint_seconds):
            self.save()


def _result(trainer: Trainer) -> Trained:
    state, windows, correction = trainer.state, trainer.windows, trainer.correction
    tests = [(flow, first, windows.longest, 1) for flow, first in windows.test]
    is_tested = trainer.has_ended and tests and windows.unseen(tests, trainer.horizons)
    test_loss = trainer.evaluate(state["best"], tests) if is_tested else None
    steps = [windows.step_of(flow) for flow in range(windows.training_flows)]
    ends = ((flow.own_solver, flow.states[end]) for flow in windows.flows for end in (0, len(flow.states) - 1))
    best, kind = float(state["history"][:, VALIDATION].min()), "validation" if trainer.validated else "training"
    summary = {
        "seconds": float(state["seconds"]),
        "best_epoch": trainer.best_epoch,
        "n_unroll": [int(horizon) for horizon in trainer.horizons],
        "validated": trainer.validated,
        # Scripts read these two under their released names, whether or not the loss is `validated`.
        "validation_loss": best,
        "uncorrected_validation_loss": trainer.uncorrected_loss,
        f"{kind}_loss": best,
        f"uncorrected_{kind}_loss": trainer.uncorrected_loss,
        "test_loss": test_loss,
        "reference_time": sum((flow.snapshots - 1) * (flow.spacing or 0) for flow in windows.flows),
    }
    return Trained(
        trainer.given_correction,
        state["best"],
        state["scalings"],
        state["history"],
        test_loss=test_loss,
        seconds=float(state["seconds"]),
        validated=trainer.validated,
        uncorrected_loss=trainer.uncorrected_loss,
        dt=None if correction.takes_any_step else correction.hold * steps[0],
        ranges={} if correction.fades else ranges_of(ends),
        discretisation=discretisation(trainer.solver),
        solvers=[flow.own_solver for flow in windows.flows[: windows.training_flows]],
        steps=(min(steps), max(steps)),
        validation_solvers=[flow.own_solver for flow in windows.flows[windows.training_flows :]],
        summary=summary,
        log=trainer.report().log,
    )


def _shortfall(trained: Trained, is_fine_tuning: bool) -> str | None:
    """What to say of a training that achieved nothing."""
    losses, plain = trained.history[:, VALIDATION], trained.uncorrected_loss or 0.0
    rate = "the learning rate"
    is_stuck = np.isinf(trained.log["train_loss"][1:]).all()
    if is_stuck and np.isinf(plain):
        return "Even the uncorrected loss is not finite, so the weights never moved. Lower dt, or check the loss."
    if is_stuck:
        return (
            "No rollout gave a finite loss and gradient, so the weights never moved. Look for a root, a logarithm or "
            "a division at zero in the loss and the network, or shorten the step."
        )
    if len(losses) > 1 and not np.any(trained.log["gradient_norm"][1:]):
        return (
            "The gradient was zero in every update, so the loss does not depend on the weights. A window loss sees "
            "n_unroll states and not the start, so one that compares them in time needs n_unroll=2 or more."
        )
    if losses.argmin() == 0 and is_fine_tuning:
        return f"No epoch did better, so this model is the one that it started from. Lower {rate}."
    if np.isinf(losses.min()):
        return f"Every epoch's model diverged, so this model is the untrained one. Lower {rate} or the step."
    if losses.argmin() == 0 and np.isclose(losses[0], plain, rtol=1e-4, atol=0):
        return f"No epoch beat the uncorrected solver, so this model corrects nothing. Lower {rate}."
    if losses.min() >= plain:
        return (
            f"No epoch beat the uncorrected solver, so this model does harm. Train for longer, change {rate}, "
            "or start the network's last layer at zero."
        )
    if losses.argmin() == 0:
        return f"No epoch beat the untrained network, so this model is that one. Lower {rate}."
    return None


def run_to_end(
    trainer: Trainer,
    start: PyTree,
    folder: Path | None,
    earlier: Sequence[Path],
    callbacks: Sequence[Callback],
    say: Say,
    settings: Mapping[str, object] | None = None,
    to_model: ToModel | None = None,
) -> Trained:
    """Trains, from the checkpoint in `folder` if there is one. `start` is the model that `trainer` began with.

    While `folder` has no checkpoint, one of this very training in an `earlier` folder serves. `say` hears why one was
    passed over, or that the training achieved nothing. The folder gets the `settings`, once it is known to be this
    training's. With `to_model`, it also keeps the best model so far, for a training that is never resumed.
    """
    saver = _Saver(trainer, start, folder, earlier, say, to_model) if folder else None
    if folder and settings is not None:
        write_settings(folder, settings)
    if not jobs.is_primary():
        saver = None
    elif folder:
        callbacks = [LossFile(folder / "losses.csv"), *callbacks]
    trainer.prepare()
    reported = -1
    with deferred_stop() as stop:
        while True:
            if reported < trainer.epoch:
                reported = trainer.epoch
                _call(callbacks, trainer.report(), saver)
            if stop.agreed() or trainer.has_ended:
                break
            trainer.work()
            if saver:
                saver.save_if_due()
        if saver:
            saver.save()
    trained = _result(trainer)
    if shortfall := _shortfall(trained, start is not None):
        say(shortfall)
    return trained


def _call(callbacks: Sequence[Callback], now: Epoch, saver: _Saver | None) -> None:
    try:
        for callback in callbacks:
            callback(now)
    except BaseException:  # a user's callback that fails, or stops the training, loses none of it
        if saver:
            saver.save()
        raise
