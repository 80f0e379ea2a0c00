"""`dgnn list`: the trainings on disk, with their losses and the settings that differ. It needs no JAX and no Hydra."""

import json
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from dgnn.learning.folders import TrainingFolder, trainings_under
from dgnn.support import console
from dgnn.support.errors import require

USAGE = """Usage: dgnn list [FOLDER ...] [output_dir=FOLDER]

Shows the trainings under those folders. With none, it looks in outputs and in the current folder's own folders."""
COLUMNS = ("folder", "status", "epochs", "loss", "uncorrected", "loss is of", "settings that differ")
DEPTH = 5
LONGEST_VALUE = 120
_NO_PART_OF_TRAINING = {
    *("t_end", "save_every", "order", "dt", "fixed_dt", "compare", "check", "held_out", "guard", "trust_model"),
    *("output_dir", "out", "overwrite", "sweep", "store", "quick", "report", "pareto", "bench", "verify"),
    "written_by",
}
_WHOLE = {
    *("training.loss", "training.optimizer", "training.data", "training.flows.vary", "boundaries"),
    *("mesh.mapping", "mesh.generator", "scheme.surface_flux", "scheme.volume_flux"),
}
"""Each is one setting, though it may have keys of the user's own choice."""


def _flat(settings: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict) and f"{prefix}{key}" not in _WHOLE:
            yield from _flat(value, f"{prefix}{key}.")
        elif f"{prefix}{key}".partition(".")[0] not in _NO_PART_OF_TRAINING:
            whole = int(value) if isinstance(value, float) and value.is_integer() else value  # 1 and 1.0 are alike
            text = whole if isinstance(whole, str) else json.dumps(whole, separators=(",", ":"))
            if len(text) > LONGEST_VALUE:  # as the layers of an nnx module are
                text = f"{text[:30]}...#{zlib.crc32(text.encode(errors='replace')):08x}"
            yield f"{prefix}{key}", text


def _differences(folders: Sequence[TrainingFolder]) -> list[str]:
    """For each, its values of the keys that have several. A key that only some releases or networks have is none."""
    each = [dict(_flat(folder.settings)) for folder in folders]
    values = defaultdict(set)
    for settings in each:
        for key, value in settings.items():
            values[key].add(value)
    if all(settings.get("training.seed") == settings.get("seed") for settings in each):
        values["training.seed"].clear()  # it only follows the seed
    return [
        " ".join(f"{key}={value}" for key, value in settings.items() if len(values[key]) > 1)
        if settings
        else "(not recorded)"
        for settings in each
    ]


def _equation(folder: TrainingFolder) -> str:
    equation = folder.settings.get("equation")
    if isinstance(equation, dict) and "name" in equation:
        return str(equation["name"])
    return folder.path.name.rpartition("-u")[0] if folder.path.parent.name == "training" else ""


def _print_table(title: str, folders: Sequence[TrainingFolder]) -> None:
    data = {True: "validation", False: "training", None: ""}
    rows: list[Sequence[object]] = [COLUMNS]
    for folder, differences in zip(folders, _differences(folders)):
        losses = folder.loss, folder.uncorrected_loss, data[folder.validated]
        rows.append([folder.path, folder.status, folder.epochs, *losses, differences])
    console.say("\n  ".join([*console.aligned([[title]]), *console.aligned(rows)]))
    if len({f"{folder.uncorrected_loss:.3g}" for folder in folders if folder.uncorrected_loss}) > 1:
        console.say("  These losses are on different scales. Compare each with its own uncorrected one.")


def _root(argument: str) -> Path:
    path = Path(argument.removeprefix("output_dir=")).expanduser()
    is_setting = "=" in argument and not argument.startswith("output_dir=")
    require(path.is_dir() or not is_setting, f"{argument} has no meaning for `dgnn list`. Give it folders alone.")
    require(path.is_dir(), f"{path} is not a folder. Give the output_dir of your runs, or a training's folder.")
    return path


def main(arguments: Sequence[str]) -> None:
    if {"-h", "--help"} & set(arguments):
        console.say(USAGE)
        return
    roots = [(_root(argument), DEPTH) for argument in arguments] or [(Path("outputs"), DEPTH), (Path(), 2)]
    found = {folder.path.resolve(): folder for root, depth in roots for folder in trainings_under(root, depth)}
    if not found:
        places = ", ".join(str(root) for root, _ in roots) if arguments else "outputs or the current folder"
        console.say(f"There is no training under {places}. `dgnn train` makes one.")
        return
    by_equation = defaultdict(list)
    for folder in found.values():
        by_equation[_equation(folder)].append(folder)
    for equation, folders in sorted(by_equation.items()):
        _print_table(f"equation={equation}" if equation else "Other trainings", folders)
    console.say("Run a finished one by `dgnn infer model=FOLDER`, or carry it on by `dgnn train model=FOLDER`.")
