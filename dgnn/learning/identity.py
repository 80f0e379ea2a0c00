"""What makes a training the one that it is. A checkpoint carries this record, and resumes no other training."""

import dataclasses
import hashlib
import inspect
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree, UInt8

from dgnn.correction import Correction
from dgnn.learning.fingerprints import Fingerprint, Sketch, alike
from dgnn.learning.limits import discretisation
from dgnn.learning.windows import Windows


@dataclass(frozen=True)
class Identity:
    """`settings` must agree as text, and `data` to round-off.

    For example, `ours.differences(theirs)` gives ["learning_rate was 0.01, and is now 0.02"].
    """

    settings: dict[str, str]
    data: dict[str, list[Sketch]]

    @classmethod
    def of(
        cls, correction: Correction, windows: Windows, horizons: Sequence[int], substeps: int, start: PyTree
    ) -> "Identity":
        """The arguments are those of a `Trainer`."""
        solver, recipe = windows.solver, windows.recipe
        settings = dataclasses.asdict(recipe) | discretisation(solver)
        settings |= {"n_unroll": horizons, "dt": windows.dt / substeps, "substeps": substeps}
        settings |= {"precision": solver.dtype.name, "the state's shape": solver.shape}
        settings["the starting model"] = _digest(jax.tree.leaves(start)) if start else None
        for free in ("remat", "checkpoint_seconds", *["epochs"] * recipe.can_be_extended(horizons)):
            del settings[free]
        texts = {name: _text(value) for name, value in settings.items()} | dict(_fields("correction", correction))

        firsts = [windows.read(flow, 0, 1) for flow in range(len(windows.flows))]
        texts["the flows' start times"] = _text([window.time for window in firsts])
        texts["the flows' parameters"] = _text([window.parameters for window in firsts])
        # A step shows what no setting names: the nodes, the boundaries' formulas, a user's own flux.
        step = windows.uncorrected_step(firsts[0].start, firsts[0].time, firsts[0].parameters)
        sketches, count = [flow.sketch for flow in windows.fingerprints], windows.training_flows
        data = {
            "the training data": sketches[:count],
            "the validation data": sketches[count:],
            "the results of an uncorrected step": [Fingerprint.of([np.asarray(step)], solver.dtype).sketch],
        }
        return cls(texts, data)

    def differences(self, stored: "Identity") -> list[str]:
        """A clause for each. A setting that only one of the two knows is left out, as a later dgnn may add some."""
        found = []
        for name, now in self.settings.items():
            if (before := stored.settings.get(name, now)) != now:
                is_short = max(len(before), len(now)) < 60
                found.append(f"{name} was {before}, and is now {now}" if is_short else f"{name} changed")
        return found + [f"{name} changed" for name, now in self.data.items() if not alike(now, stored.data[name])]

    def packed(self) -> UInt8[np.ndarray, " byte"]:
        """As a checkpoint holds it."""
        return np.frombuffer(json.dumps(dataclasses.asdict(self)).encode(), np.uint8)

    @classmethod
    def unpacked(cls, packed: UInt8[np.ndarray, " byte"]) -> "Identity":
        """The inverse of `packed`."""
        return cls(**json.loads(packed.tobytes()))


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
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        yield name, _text(value)
        return
    yield name, type(value).__name__
    if not type(value).__module__.startswith(("dgnn.", "flax.")):
        with suppress(OSError, TypeError):  # a class that was typed at a prompt has no source
            yield f"the code of {name}", hashlib.sha256(inspect.getsource(type(value)).encode()).hexdigest()
    for field in dataclasses.fields(value):
        if field.init and field.name not in ("parent", "name"):  # Flax's own
            yield from _fields(f"{name}.{field.name}", getattr(value, field.name))
