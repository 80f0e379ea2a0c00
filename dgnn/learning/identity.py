"""What makes a training the one that it is. A checkpoint carries this record, and resumes no other training."""

import dataclasses
import hashlib
import inspect
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree, UInt8

from dgnn.learning.fingerprints import Fingerprint, Sketch, alike
from dgnn.learning.limits import discretisation
from dgnn.learning.objective import name_of
from dgnn.learning.trainer import Trainer
from dgnn.support.sources import is_users, source_digest

READABLE = {"the loss": "loss", "the steps": "dt", "the flows' parameters": "parameters", "the starting model": "start"}
LOSS_ROUND_OFF = {"float32": 1e-3, "float64": 1e-6}
"""A loss is a small difference of large numbers."""


@dataclass(frozen=True)
class Identity:
    """`settings` must agree as text, and `data` to round-off.

    For example, `ours.differences(theirs)` gives ["learning_rate was 0.01, and is now 0.02"].
    """

    settings: dict[str, str]
    data: dict[str, list[Sketch]]

    @classmethod
    def of(cls, trainer: Trainer, start: PyTree) -> "Identity":
        """Of a training that begins with the weights `start`, or None."""
        windows, solver = trainer.windows, trainer.solver
        settings = _recipe(trainer) | trainer.timetable.settings | discretisation(solver)
        settings |= {"precision": solver.dtype.name, "the state's shape": solver.shape}
        settings["the starting model"] = _digest(jax.tree.leaves(start)) if start else None
        settings["the steps"] = sorted({windows.step_of(flow) for flow in range(len(windows.flows))})
        firsts = [windows.read(flow, 0, 1) for flow in range(len(windows.flows))]
        settings["the flows' start times"] = [window.time for window in firsts]
        settings["the flows' parameters"] = [window.parameters for window in firsts]
        texts = {name: _text(value) for name, value in settings.items()}
        texts |= dict(_fields("correction", trainer.given_correction))

        # A step shows what no setting names: the nodes, the boundaries' formulas, a user's own flux.
        one_for_each_mesh = {(group, mesh): flow for group in windows.groups for flow, mesh in group.mesh_of.items()}
        flows = [0] if len(one_for_each_mesh) == 1 else one_for_each_mesh.values()
        steps = [windows.uncorrected_step(flow, firsts[flow], firsts[flow].start, firsts[flow].time) for flow in flows]
        sketches, count = [flow.sketch for flow in windows.fingerprints], windows.training_flows
        targets = [np.reshape(flow.targets, (1, -1)) for flow in windows.flows if flow.targets is not None]
        data = {
            "the training data": sketches[:count],
            "the validation data": sketches[count:],
            "the targets": [Fingerprint.of([values], solver.dtype).sketch for values in targets],
            "the results of an uncorrected step": [Fingerprint.of([np.asarray(q)], solver.dtype).sketch for q in steps],
        }
        if trainer.objective and np.isfinite(loss := trainer.uncorrected_loss):  # its value shows any change in it
            data["the loss"] = [[[loss, LOSS_ROUND_OFF[solver.dtype.name] * abs(loss)]]]
        return cls(texts, data)

    def differences(self, stored: "Identity") -> list[str]:
        """A clause for each. A setting that only one of the two knows is left out, as a later dgnn may add some."""
        found = []
        for name, now in self.settings.items():
            if (before := stored.settings.get(name, now)) != now:
                is_short = max(len(before), len(now)) < 60
                found.append(f"{name} was {before}, and is now {now}" if is_short else f"{name} changed")
        changed = [name for name, now in self.data.items() if not alike(now, stored.data.get(name, now))]
        return list(dict.fromkeys(found + [f"{name} changed" for name in changed]))

    def readable(self) -> dict[str, str]:
        """The settings that are short enough for a table, under one word each."""
        named = {READABLE.get(name, name): text for name, text in self.settings.items()}
        return {name: text for name, text in named.items() if len(text) < 80 and not name.startswith("the ")}

    def packed(self) -> UInt8[np.ndarray, " byte"]:
        """As a checkpoint holds it."""
        return np.frombuffer(json.dumps(dataclasses.asdict(self)).encode(), np.uint8)

    @classmethod
    def unpacked(cls, packed: UInt8[np.ndarray, " byte"]) -> "Identity":
        """The inverse of `packed`."""
        return cls(**json.loads(packed.tobytes()))


def _recipe(trainer: Trainer) -> dict[str, object]:
    """Less what may change when a training resumes. A longer one begins alike if no schedule spans its length."""
    timetable, optimizer, objective = trainer.timetable, trainer.optimizer, trainer.objective
    settings = dataclasses.asdict(trainer.recipe) | {"optimizer": optimizer.description}
    losses = (objective.loss, objective.window_loss) if objective else ()
    settings["the loss"] = "+".join(name_of(loss) for loss in losses if loss) or "state"
    free = ["remat", "checkpoint_seconds", "epochs", "loss"]
    if timetable.unit == "updates":
        free.append("updates_per_epoch")
    is_open_ended = optimizer.schedule is None or (trainer.recipe.decay, timetable.unit) == ("exponential", "epochs")
    length = {} if is_open_ended and timetable.can_be_extended else {timetable.unit: timetable.length}
    return {name: value for name, value in settings.items() if name not in free} | length


def _digest(arrays: Sequence[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()[:12]


def _text(value: object) -> str:
    """The same in every process, so with no address in it."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _text(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, partial):
        return _text([value.func, *value.args, *sorted(value.keywords.items())])
    return getattr(value, "__name__", None) or re.sub(r" at 0x\w+", "", str(value))


def _fields(name: str, value: object) -> Iterator[tuple[str, str]]:
    """A correction or a Flax module: its class, its fields and, if it is a user's, its code."""
    if is_users(code := value if isinstance(value, type) or inspect.isfunction(value) else type(value)):
        yield f"the code of {name}", source_digest(code)
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        yield name, _text(value)
        return
    yield name, type(value).__name__
    for field in dataclasses.fields(value):
        if field.init and field.name not in ("parent", "name"):  # Flax's own
            yield from _fields(f"{name}.{field.name}", getattr(value, field.name))
