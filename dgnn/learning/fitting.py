"""`fit`, the one trainer."""

import inspect
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dgnn.correction import Correction, as_correction
from dgnn.learning.data import Data, Flow, flows_of, sound_states
from dgnn.learning.flow_steps import with_steps
from dgnn.learning.history import COLUMNS, Epoch
from dgnn.learning.identity import Identity
from dgnn.learning.model import Model, load_model, network_of
from dgnn.learning.model_file import UNNAMED, WITH_CORRECTION
from dgnn.learning.objective import LossFunction, objective_of
from dgnn.learning.optimizers import DIRECTIONS, Optimizer, OptimizerLike
from dgnn.learning.progress import Progress, verdict
from dgnn.learning.recipe import Recipe
from dgnn.learning.requirements import require_fitting, require_same_network
from dgnn.learning.running import Callback, run_to_end
from dgnn.learning.setting_up import Setup
from dgnn.learning.state_loss import acoustic_weights
from dgnn.learning.timetable import Horizons, Timetable, UpdateTimetable, listed
from dgnn.learning.trained import Trained, model_of
from dgnn.learning.trainer import Start
from dgnn.learning.training_folder import claimed, write_result
from dgnn.solver import Solver
from dgnn.support import console
from dgnn.support.errors import DgnnError, require, require_above, require_count

log = logging.getLogger(__name__)
DEFAULT_UPDATES = 1000
DEFAULT_REPLAY = 16
"""From the reference's own states, a network learns to cancel the scheme's dissipation, and then drifts in a run."""


def _start_of(
    start: Model | Trained | Start | str | Path | None, correction: Correction, solvers: list[Solver]
) -> Start | None:
    if start is None or isinstance(start, tuple):
        return start
    model = load_model(start, correction=correction) if isinstance(start, str | Path) else start
    require(
        isinstance(model, Model | Trained),
        f"start is a {type(start).__name__}. Give a model, as fit and load_model return.",
    )
    require_same_network(as_correction(correction), solvers[0], model.params, model.scalings)
    for key in ("inputs", "output", "coupling"):
        theirs, ours = (getattr(each, key, None) for each in (model.correction, correction))
        require(
            theirs == ours or inspect.ismethod(ours),  # a general correction's `inputs` is no setting
            f"The starting model has {key}={theirs}, and this correction {ours}. Make them equal.",
        )
    model.corrected(solvers[0], check=False)  # refuses another order, equation or scheme
    return model.params_for(solvers) if isinstance(model, Model) else model.params, model.scalings


def _usual_recipe(flow: Flow, has_own_rule: bool, batch_size: int, replays: bool) -> Recipe:
    """For training on this `flow` and its like. A user's own Optax rule is all that acts on the gradient."""
    require_count("batch_size", batch_size)
    return Recipe(
        optimizer="soap",
        learning_rate=3e-3,
        decay="cosine",
        clip=None if has_own_rule else 1.0,
        weights=acoustic_weights(flow.own_solver, next(sound_states(flow, "training flow 0"))),
        pool=max(DEFAULT_REPLAY, 2 * batch_size) if replays else 0,
    )


def _overridden(recipe: Recipe, **given: int | None) -> Recipe:
    settings = {name: value for name, value in given.items() if value is not None}
    made = replace(recipe, **settings)  # type: ignore[arg-type]
    require_count("batch_size", made.batch_size)
    require_count("replay", made.pool, made.batch_size if made.pool else 0)
    return made


def _timetable_of(recipe: Recipe, n_unroll: Horizons, updates: int | None) -> tuple[Recipe, Timetable]:
    """By `updates`, with a recipe whose epochs span them; or else by the recipe's own epochs."""
    if updates is not None:
        timetable = UpdateTimetable.of(n_unroll, updates, recipe.updates_per_epoch)
        return replace(recipe, epochs=timetable.epochs, updates_per_epoch=timetable.per_epoch), timetable
    if callable(n_unroll) or isinstance(n_unroll, Mapping):
        raise DgnnError("This schedule for n_unroll counts updates, and the recipe counts epochs. Give updates.")
    return recipe, Timetable(listed(n_unroll), recipe.epochs)


def _model_of(trained: Trained, reference_order: int) -> Model:
    model = model_of(trained)
    if reference_order > model.order:  # the commands compare with it, and fine-tune towards it
        model.settings["poly_order"]["high"] = reference_order
    return model


def fit(
    correction: Correction,
    data: Data | Sequence[Data],
    *,
    validation: Data | Sequence[Data] | None = None,
    loss: LossFunction | None = None,
    window_loss: LossFunction | None = None,
    optimizer: OptimizerLike | None = None,
    n_unroll: Horizons = 4,
    updates: int | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    start: Model | Trained | Start | str | Path | None = None,
    replay: int | None = None,
    devices: int = 1,
    folder: str | Path | None = None,
    callbacks: Callback | Sequence[Callback] = (),
    dt: float | None = None,
    recipe: Recipe | None = None,
) -> Model:
    """Trains a correction through the solver, so that corrected rollouts follow the data.

    Args:
        correction: the network, and how it joins the step: a `NeuralCorrection`, say.
        data: trajectories with evenly spaced snapshots, on any mix of meshes and parameters.
        validation: trajectories that training never sees. The model keeps the weights that do best on them.
        loss: `loss(q, target, solver)` gives a scalar, which is averaged over a rollout. By default it is
            `StateLoss`, with weights that give each variable of a gas the units of its momentum.
        window_loss: `window_loss(qs, targets, solver)` sees a whole rollout but its start. Given with `loss`, the two
            are added. Given alone, it needs no targets: where the data are shorter than a rollout, it gets None.
        optimizer: any of Optax's. By default it is SOAP, with a rate that falls from 0.003 along a cosine.
        n_unroll: the snapshots that a rollout spans. A schedule is a list, whose entries share the updates evenly;
            a dictionary from an update to the horizon that begins there; or a function of the update's number.
        updates: how many steps the optimiser takes. By default 1000, or the epochs of a `recipe`.
        batch_size: the rollouts in an update. By default one.
        seed: fixes the first weights, the order of the rollouts, and dropout. By default 0.
        start: a model of this correction to carry on from, or its file or folder.
        replay: the slots of a replay buffer, from which rollouts start where the model left earlier ones. By default
            there are 16, or twice the batch; and none for a `window_loss` alone. With 0, all start from the data.
        devices: how many devices share each batch.
        folder: gets checkpoints, losses.csv and the model. The same call resumes from it, and any other is refused.
        callbacks: functions that are given an `Epoch`, at the start and after every epoch of up to 100 updates.
        dt: one solver step. By default each trajectory gets a stable one that divides its spacing.
        recipe: further settings, such as noise. Its own defaults, which are the paper's, then replace those above.

    Returns:
        The model of the best epoch.

    Example:
        ```python
        data = [dgnn.reference(solver, order=7, t_end=4, save_every=0.02) for solver in solvers]
        correction = dgnn.NeuralCorrection(MyNetwork(), inputs="graph")
        model = dgnn.fit(correction, data[:-1], validation=data[-1:], optimizer=optax.adam(1e-3), n_unroll=8)
        ```
    """
    require(
        hasattr(correction, "hold") and hasattr(correction, "weights"),
        f"A {type(correction).__name__} is no correction. Wrap a Flax module in dgnn.NeuralCorrection(module).",
    )
    require(
        not isinstance(optimizer, str) or optimizer in DIRECTIONS,
        f"optimizer={optimizer!r} is not {' or '.join(DIRECTIONS)}. Give one of Optax's, such as optax.adamw(1e-3).",
    )
    callbacks = [callbacks] if callable(callbacks) else list(callbacks)
    require(all(map(callable, callbacks)), "Each of fit's callbacks must be a function of one argument, an Epoch.")
    flows, held_out = flows_of(data, "training"), flows_of(validation, "validation")
    require(flows, "There is no trajectory to train on. Give one or more, as dgnn.reference makes them.")
    require_fitting(flows, "training", flows[0].own_solver, 1)

    if recipe is None:
        has_own_rule = optimizer is not None and not isinstance(optimizer, str)
        replays = loss is not None or window_loss is None
        recipe = _usual_recipe(flows[0], has_own_rule, 1 if batch_size is None else batch_size, replays)
        updates = DEFAULT_UPDATES if updates is None else updates
    recipe = _overridden(recipe, batch_size=batch_size, seed=seed, pool=replay)
    recipe, timetable = _timetable_of(recipe, n_unroll, updates)
    objective, rule = objective_of(recipe, loss, window_loss), Optimizer.of(recipe, optimizer)

    one_step = not as_correction(correction).takes_any_step
    flows, held_out = with_steps(flows, held_out, correction.hold, dt, one_step)
    weights = _start_of(start, correction, [flow.own_solver for flow in flows])
    setup = Setup(correction, flows, held_out, recipe, timetable, objective, rule, weights, devices)

    trainer, path = setup.trainer(), None if folder is None else Path(folder).expanduser()
    settings = Identity.of(trainer, weights).readable() | {timetable.unit: timetable.length} if path else {}
    if reason := network_of(correction).get(UNNAMED):
        log.warning("Once saved, this model will load only by %s: %s", WITH_CORRECTION, reason)
    label = f"Training on {len(flows)} flow(s) ({trainer.solver.backend})"
    with claimed(path) if path else nullcontext(), console.progress(label, timetable.length) as show:
        callbacks = [Progress(show, timetable), *callbacks]
        to_model = partial(_model_of, reference_order=max(flow.reference_order or 0 for flow in flows))
        trained = run_to_end(trainer, weights, path, (), callbacks, log.warning, settings, to_model)
        console.say(verdict(trained, start is not None))
        model = to_model(trained)
        if path:
            write_result(path, model, settings)
    return model


def train(
    solver: Solver,
    correction: Correction,
    flows: Sequence[Flow],
    *,
    dt: float,
    n_unroll: int | Sequence[int],
    recipe: Recipe | None = None,
    validation: Sequence[Flow] = (),
    folder: str | Path | None = None,
    devices: int = 1,
    on_epoch: Callable[[np.ndarray], None] | None = None,
    substeps: int = 1,
    start: Start | None = None,
) -> Trained:
    """`fit` for flows on one solver, by a recipe's epochs.

    Args:
        solver: the uncorrected solver of all the flows.
        correction: as for `fit`, as are `validation`, `folder` and `devices`.
        flows: their snapshots lie `substeps` corrected steps apart.
        dt: one corrected step, which spans the correction interval.
        n_unroll: the snapshots that a rollout spans. Several horizons share the epochs evenly.
        recipe: the training config.
        on_epoch: is given the history so far.
        start: the parameters and the scalings of a model to carry on from.

    Example:
        ```python
        recipe = dgnn.Recipe(epochs=50)
        trained = dgnn.train(solver, correction, [dgnn.Flow(states)], dt=0.01, n_unroll=4, recipe=recipe)
        ```
    """
    recipe = recipe or Recipe()
    require_above("dt", dt)
    require_count("substeps", substeps)
    require(len(flows), "There is no flow to train on. Give a list of `Flow`s.")
    timetable = Timetable(listed(n_unroll), recipe.epochs)
    own, held_out = (
        [replace(flow, solver=solver, spacing=dt * substeps, steps=correction.hold * substeps) for flow in given]
        for given in (flows, validation)
    )
    recipe.check()
    settings = recipe, timetable, objective_of(recipe), Optimizer.of(recipe), start, devices

    def report(now: Epoch) -> None:
        if on_epoch:
            on_epoch(np.transpose([now.log[name] for name in COLUMNS]))

    trainer = Setup(correction, own, held_out, *settings).trainer()
    return run_to_end(trainer, start, None if folder is None else Path(folder), (), [report], log.warning)
