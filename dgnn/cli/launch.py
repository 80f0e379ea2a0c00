"""Handing a command to Hydra, and running each job that Hydra composes."""

import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.plugins.config_source import ConfigSource
from hydra.types import RunMode
from omegaconf import DictConfig

from dgnn.cli import runtime, sweeps
from dgnn.experiment import user_file
from dgnn.experiment.artifacts import forget
from dgnn.experiment.config import CONFIGS, PATH_KEYS, PATH_LIST_KEYS, Config
from dgnn.experiment.settings import equation_of_model, resolve
from dgnn.support import console, jobs
from dgnn.support.errors import Diverged

# On import, since a launcher's workers compose their configs before they run any of our code.
ConfigStore.instance().store(name="schema", node=Config)
# Hydra takes a byte-order mark for the end of the header, and then silently ignores `# @package`.
_read_header = ConfigSource._get_header_dict
ConfigSource._get_header_dict = staticmethod(lambda text: _read_header(text.lstrip("\ufeff")))  # type: ignore[assignment]


def _quote(text: str) -> str:
    text = text.strip()
    if text == "null" or (len(text) > 1 and text[0] == text[-1] and text[0] in "'\""):
        return text
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def quote_paths(argument: str, sweeping: bool) -> str:
    """Hydra's grammar refuses brackets and non-ASCII letters in bare values, and paths have them."""
    key, _, value = argument.partition("=")
    if key in PATH_LIST_KEYS and not re.search("['\"]", value):
        items = value[1:-1] if value[:1] + value[-1:] == "[]" else value
        return f"{key}=[{','.join(_quote(item) for item in items.split(',') if item)}]"
    if key in PATH_KEYS and value and value[0] not in "'\"":
        return f"{key}={','.join(map(_quote, value.split(',') if sweeping else [value]))}"
    return argument


def _search_folders(arguments: list[str]) -> list[str]:
    """Where a user's `_target_` modules may lie: the current folder, and --config-dir."""
    spelled = [
        part for argument in arguments for part in (argument.split("=", 1) if argument[:1] == "-" else [argument])
    ]
    named = [folder for flag, folder in zip(spelled, spelled[1:]) if flag in ("--config-dir", "-cd")]
    return [os.path.abspath(folder) for folder in (*named, ".")]


def run_job(command: str, folders: list[str], raw: DictConfig, files: Sequence[user_file.Experiment] = ()) -> None:
    """It may run in a launcher's worker process, so it sets up all that it needs."""
    sys.path.extend(folder for folder in folders if folder not in sys.path)
    job = HydraConfig.get()
    config, in_sweep = (
        resolve(raw, command, user_file.spelled_out(job.overrides.task, files)),
        job.mode == RunMode.MULTIRUN,
    )
    runtime.set_up(config, sweeps.parallel_jobs(job))
    stage = import_module(f"dgnn.stages.{command.replace('-', '_')}")
    forget()
    if in_sweep:
        sweeps.record(job, config)
    try:
        stage.main(config, in_sweep) if command in ("report", "run") else stage.main(config)
    except Diverged as failure:
        if not in_sweep:
            raise
        console.say(str(failure))
    jobs.barrier()  # JAX's own barrier, at exit, would give up on a process that still has work


def _with_files_registered(argument: str, sweeping: bool, files: list[user_file.Experiment]) -> str:
    """`experiment=PATH` becomes the name under which Hydra finds that file. `files` gathers them."""
    key, _, value = argument.partition("=")
    if key.lstrip("+") != "experiment":
        return argument
    names = []
    for item in (item.strip("'\"") for item in (value.split(",") if sweeping else [value])):
        if user_file.names_a_file(item):
            files.append(user_file.register(Path(item)))
            item = files[-1].name
        names.append(_quote(item) if not item.isascii() else item)
    return f"experiment={','.join(names)}" if files else argument


def launch(command: str, arguments: list[str]) -> None:
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    files: list[user_file.Experiment] = []
    arguments = [_with_files_registered(argument, sweeping, files) for argument in arguments]
    quoted = [quote_paths(argument, sweeping) for argument in arguments]
    chosen = dict(argument.split("=", 1) for argument in arguments if "=" in argument)
    model = chosen.get("model", files[0].model or "null" if files else "null").strip("'\"")
    chooses_flow = {"equation", "experiment"} & {key for file in files for key in file.keys}
    chooses_flow |= ({"equation"} if files else {"equation", "experiment"}) & set(chosen)
    if model != "null" and not chooses_flow:
        # The model's equation brings the keys that other overrides may name.
        name = equation_of_model(model.split(",")[0] if sweeping else model)
        if name in [path.stem for path in (CONFIGS / "equation").iterdir()]:
            quoted.append(f"equation={name}")
    # Hydra's parser wants the overrides in one unbroken row.
    is_override = [("=" in text and text[0] != "-") or text[:1] == "~" for text in quoted]
    rows = [[text for text, kind in zip(quoted, is_override) if kind == wanted] for wanted in (True, False)]
    sys.argv = ["dgnn", *rows[0], *rows[1]]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach `main`, which words them
    sweeps.SweepCallback.command, sweeps.SweepCallback.files = command, files
    folders = [*(str(file.folder) for file in files), *_search_folders(arguments)]
    sys.path.extend(folder for folder in folders if folder not in sys.path)
    failures: list[Exception] = []

    @hydra.main(config_path=str(CONFIGS), config_name="config", version_base="1.3")
    def job(raw: DictConfig) -> None:
        try:
            run_job(command, folders, raw, files)
        except Exception as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            failures.append(error)  # Hydra would print a line of its own above the message

    job()
    if failures:
        raise failures[0]
    if sweeps.SweepCallback.folder and command in ("report", "run"):
        sweeps.report(sweeps.SweepCallback.folder)
