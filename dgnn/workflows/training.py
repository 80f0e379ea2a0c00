"""Fitting a case's correction, or carrying on fitting it."""

import copy
import dataclasses
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from dgnn.config.artifacts import Settings, digest, exclusive, exists, slug, tell
from dgnn.config.case import Case
from dgnn.config.schema import Config, Flows
from dgnn.correction import build_correction
from dgnn.learning.copies import require_copiable, require_weight, with_coarse_copies
from dgnn.learning.data import Flow, flows_of
from dgnn.learning.flow_steps import with_steps
from dgnn.learning.model import Model, load_model
from dgnn.learning.objective import objective_of
from dgnn.learning.optimizers import Optimizer
from dgnn.learning.progress import Progress, Scalars, verdict
from dgnn.learning.recipe import Recipe
from dgnn.learning.requirements import require_trainable
from dgnn.learning.running import Callback, run_to_end
from dgnn.learning.scores import Scores
from dgnn.learning.setting_up import Setup
from dgnn.learning.timetable import Timetable
from dgnn.learning.trained import Trained, model_of
from dgnn.learning.trainer import losses_of
from dgnn.learning.training_folder import write_result
from dgnn.learning.windows import Windows
from dgnn.storage import Store
from dgnn.support import console, jobs, targets
from dgnn.support.errors import require, require_count
from dgnn.workflows.training_data import Filtered, training_set

FREE_OF_REFERENCES = ("flows", "first", "validation", "noise", "box_weight", "hard_weight")
"""The keys of dgnn's own `training.data` that change none of its references, which are a file for each seed."""
OPEN_STORES = 200
COMPARED_WINDOWS = 16
LIBRARIES = ("dgnn.", "optax.")
LATER_KEYS = ("loss", "rerun", "lost", "clip_each")
"""At their defaults these are no part of a folder's name, so that the releases' trainings are found again."""


@dataclass(frozen=True)
class Plan:
    """What to train, and how."""

    network: Settings
    horizons: list[int]
    recipe: Recipe
    flows: Flows
    duration: float | None
    precision: str | None
    tensorboard: bool
    devices: int
    start: Model | None = None
    """A model to carry on from."""
    data: Settings | None = None
    """A `_target_` that gives the flows, in place of the case."""
    coarse_copies: int = 0
    coarse_weight: float = 1.0

    @classmethod
    def of(cls, config: Config) -> "Plan":
        training = config.training
        recipe = Recipe(**{field.name: getattr(training, field.name) for field in dataclasses.fields(Recipe)})
        return cls(
            network=config.network,
            horizons=config.horizons(),
            recipe=recipe,
            flows=training.flows,
            duration=training.duration,
            precision=training.precision,
            tensorboard=training.tensorboard,
            devices=config.devices,
            start=load_model(config.model, trust=config.trust_model) if config.model else None,
            data=training.data,
            coarse_copies=0 if training.data else training.coarse_copies,
            coarse_weight=training.coarse_weight,
        )


class _ClosedStore:
    """A store that is opened for each read. A public data set has more samples than a process may open files."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with Store(path) as store:
            self.times = store.times

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int | slice) -> np.ndarray:
        with Store(self._path) as store:
            return store[index]


def _users_code(spec: object) -> dict[str, str]:
    """An upgrade of dgnn or of Optax must not rename a training's folder."""
    return {name: code for name, code in targets.code_digests(spec).items() if not name.startswith(LIBRARIES)}


class Training:
    """Making one checks every setting, and does no work."""

    def __init__(self, case: Case, plan: Plan) -> None:
        self.case, self.plan, self.recipe, self.horizons = case, plan, plan.recipe, plan.horizons
        self.solver = case.solvers.at(case.steps.orders.low, precision=plan.precision)
        if plan.start:
            plan.start.corrected(self.solver, check=False)  # checks that it fits
        self.correction = build_correction(plan.network, self.solver)
        self.recipe.check()
        self.objective, self.optimizer = objective_of(self.recipe), Optimizer.of(self.recipe)
        self.stores, self.validation = ([], []) if plan.data else training_set(case, plan.flows, plan.duration)
        self.substeps = self.stores[0].substeps if self.stores else 1
        if plan.data:
            targets.locate("training.data", plan.data)
        else:
            self._check_against_stores()
        require(
            not plan.tensorboard or find_spec("tensorboardX"),
            'training.tensorboard needs an extra. In the checkout, run: pip install ".[tensorboard]"',
        )

    def _check_against_stores(self) -> None:
        snapshots, longest = min(store.snapshots for store in self.stores), max(self.horizons, default=1)
        needs_targets = self.objective is None or self.objective.loss is not None or snapshots > longest
        counted = snapshots if needs_targets else longest + 1
        require_trainable(self.solver, self.recipe, self.horizons, counted, self.substeps)
        require_count("training.coarse_copies", self.plan.coarse_copies, 0)
        if self.plan.coarse_copies:
            require_copiable(self.solver, snapshots, longest)
            require_weight(self.plan.coarse_weight)
        if self.objective:
            self.objective.check(Flow([], solver=self.solver), longest, needs_targets)

    def _folder(self, revision: int | None) -> Path:
        """Its name under a `revision` of the numerics. The first release had none."""

        def under_revision(settings: Settings) -> Settings:
            others = {key: value for key, value in settings.items() if key != "numerics"}
            return others if revision is None else others | {"numerics": revision}

        unset = [key for key in LATER_KEYS if getattr(self.recipe, key) == getattr(Recipe, key)]
        free = ("epochs", "remat", "checkpoint_seconds", *unset)
        data = [[under_revision(store.settings) for store in stores] for stores in (self.stores, self.validation)]
        settings = {
            "data": data,
            "recipe": {key: value for key, value in dataclasses.asdict(self.recipe).items() if key not in free},
            "network": [self.plan.network, targets.code_digests(self.plan.network)],
            "steps": [self.horizons, self.case.steps.low, self.solver.dtype.name],
        }
        if self.plan.data:
            settings["data"] = [self.plan.data, under_revision(self.case.settings)]
        if code := _users_code([self.recipe.loss, self.recipe.optimizer, self.plan.data]):
            settings["code"] = code
        if self.plan.coarse_copies:
            settings["coarse_copies"] = [self.plan.coarse_copies, self.plan.coarse_weight]
        if self.plan.start:
            settings["start"] = self.plan.start.digest
        label = slug("u" + "-".join(map(str, self.horizons)))
        return self.case.artifacts.path("training", label, settings, f"-e{self.recipe.epochs}")

    @cached_property
    def folder(self) -> Path:
        return self._folder(self.case.settings["numerics"])

    def model(self) -> Model:
        path = self.folder / "model.npz"
        with exclusive(self.folder):
            if exists(path):
                tell("Reused", path)
            else:
                self._fit()
        # The folder may be a stranger's, so its model may import only what this case names itself.
        return load_model(path, trust=set(targets.foreign_targets(self.case.record)))

    def _shorter_runs(self, folder: Path) -> list[Path]:
        """The finished runs that differ from `folder` only by having fewer epochs, the longest first."""
        stem = folder.name.rpartition("-e")[0]
        lengths = [path.parent.name.rpartition("-e")[2] for path in folder.parent.glob(f"{stem}-e*/model.npz")]
        shorter = [int(length) for length in lengths if length.isdigit() and int(length) < self.recipe.epochs]
        return [folder.with_name(f"{stem}-e{length}") for length in sorted(shorter, reverse=True)]

    def _earlier_runs(self) -> list[Path]:
        """Where this training may have begun: before an upgrade, or with fewer epochs. The trainer checks each."""
        folders = [self._folder(revision) for revision in (*range(self.case.settings["numerics"], 1, -1), None)]
        shorter = [run for folder in folders for run in self._shorter_runs(folder)[:1]]
        begun = [folder for folder in folders if (folder / "checkpoints").exists()]
        if self.recipe.can_be_extended(self.horizons) or (not self.optimizer.schedule and len(set(self.horizons)) == 1):
            return begun + shorter
        if shorter and not begun:
            self._explain_fresh_start(shorter[0])
        return begun

    def _explain_fresh_start(self, shorter: Path) -> None:
        is_decay = self.recipe.decay != "exponential" and self.optimizer.schedule
        cause = f"{self.recipe.decay} decay spreads" if is_decay else "several horizons are spread"
        console.say(
            f"This training starts afresh, and does not carry on {shorter}: {cause} over all of training.epochs, so "
            "that run is not the start of this one. With training.decay=exponential and one n_unroll, raising "
            f"training.epochs carries on. To go on from that run's weights, add model={shorter}."
        )

    def _given_flows(self, spec: Settings) -> tuple[list[Flow], list[Flow]]:
        """Those of `training.data`, which may keep what it makes in a folder of its own."""
        free = () if _users_code(spec) else FREE_OF_REFERENCES
        settings = {name: value for name, value in spec.items() if name not in free}
        key = [settings, _users_code(spec), self.case.settings["numerics"]]
        folder = self.case.artifacts.output / "data" / f"{slug(spec['_target_'].rpartition('.')[2])}-{digest(key)}"
        given = targets.build("training.data", spec, folder=folder, interval=self.correction.hold)
        require(
            isinstance(given, tuple) and len(given) == 2,
            f"training.data._target_={spec['_target_']} must return a pair: the training and the validation "
            "trajectories. End it in `return training, validation`.",
        )
        flows, held_out = flows_of(given[0], "training"), flows_of(given[1], "validation")
        require(flows, f"training.data._target_={spec['_target_']} gave no trajectory to train on. Make it give some.")
        ours, theirs = (solver.basis.degree for solver in (self.solver, flows[0].own_solver))
        require(ours == theirs, f"training.data is at order {theirs}. Set poly_order.low={theirs}.")
        one_step = not self.correction.takes_any_step
        return with_steps(flows, held_out, self.correction.hold, None, one_step)

    def _flows(self, stack: ExitStack) -> tuple[list[Flow], list[Flow]]:
        """The training and the validation data, made if need be. They stay open as long as `stack`."""
        if self.plan.data:
            return self._given_flows(self.plan.data)
        many = len(self.stores) + len(self.validation) > OPEN_STORES
        stepping = self.solver, self.spacing, self.correction.hold * self.substeps

        def flow(filtered: Filtered) -> Flow:
            store = _ClosedStore(filtered.make()) if many else stack.enter_context(Store(filtered.make()))
            solver = filtered.case.solvers.at(self.solver.basis.degree)
            return Flow(store, float(store.times[0]), solver.problem.parameters, *stepping)

        return [flow(store) for store in self.stores], [flow(store) for store in self.validation]

    @property
    def spacing(self) -> float:
        """The time from one snapshot of the data to the next."""
        return self.substeps * self.case.steps.corrected

    def losses_over(self, model: Model, duration: float) -> tuple[float, float]:
        """The loss of `model`, and of the uncorrected solver, on windows of the training data that last `duration`.

        Models that were trained at different horizons can be compared by it.
        """
        horizon, steps = max(1, round(duration / self.spacing)), self.correction.hold * self.substeps
        with ExitStack() as stack:
            flows = self._flows(stack)[0]
            windows = Windows(self.solver, self.spacing, steps, flows, [], self.recipe, horizon, self.correction)
            scores = Scores(losses_of(self.correction, windows, model.scalings, self.objective), windows)
            names = windows.spread(horizon, COMPARED_WINDOWS)
            return scores.corrected(model.params, model.scalings, names), scores.uncorrected(names)

    def _fit(self) -> None:
        plan, timetable = self.plan, Timetable(self.horizons, self.recipe.epochs)
        with ExitStack() as stack:
            flows, validation = self._flows(stack)
            if plan.coarse_copies:
                flows = with_coarse_copies(flows, plan.coarse_copies, plan.coarse_weight, self.recipe.seed)
            solvers = [flow.solver or self.solver for flow in flows]
            start = (plan.start.params_for(solvers), plan.start.scalings) if plan.start else None
            settings = self.recipe, timetable, self.objective, self.optimizer, start, plan.devices
            setup, earlier = Setup(self.correction, flows, validation, *settings), self._earlier_runs()
            label = f"Training {self.case.name}, n_unroll={self.case.record['n_unroll']} ({self.solver.backend})"
            show = stack.enter_context(console.progress(label, self.recipe.epochs))
            callbacks: list[Callback] = [Progress(show, timetable)]
            if plan.tensorboard and jobs.is_primary():
                from tensorboardX import SummaryWriter

                board = stack.enter_context(SummaryWriter(str(self.folder / "tensorboard"), purge_step=0))
                callbacks.append(Scalars(board.add_scalar))
            kept = self.case.record, self._model_of
            trained = run_to_end(setup.trainer(), start, self.folder, earlier, callbacks, console.say, *kept)
        if jobs.is_primary():
            self._save(trained)

    def _seeds(self) -> list[int]:
        """Those that the model has seen, in this training or in the one that it carries on."""
        own = [store.case.record["seed"] for store in (*self.stores, *self.validation) if store.case.seeded]
        return sorted({*own, *(self.plan.start.settings["training"].get("seeds", ()) if self.plan.start else ())})

    def _model_of(self, trained: Trained) -> Model:
        config = copy.deepcopy(self.case.record)
        sections = self.case.flow_record | {key: config[key] for key in ("poly_order", "network")}
        trained = dataclasses.replace(trained, summary={**trained.summary, "seeds": self._seeds()})
        model = model_of(trained, sections)
        if not self.plan.data:
            model.settings["poly_order"]["dt_low"] = self.case.steps.low  # to its last digit
        elif self.correction.fades:
            model.settings["poly_order"]["dt_low"] = None
        return model

    def _save(self, trained: Trained) -> None:
        write_result(self.folder, self._model_of(trained), self.case.record)
        console.say(verdict(trained, self.plan.start is not None))
        for name in ("checkpoints", "losses.csv", "model.npz"):
            tell("Wrote", self.folder / name)
