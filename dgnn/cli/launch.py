"""Handing a command to Hydra, and running each job that Hydra composes."""

import os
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
from dgnn.cli.quoting import quote, quote_formulas, quote_paths
from dgnn.experiment import user_file
from dgnn.experiment.artifacts import forget
from dgnn.experiment.config import CONFIGS, Config
from dgnn.experiment.inherited import case_in_store
from dgnn.experiment.settings import equation_of_model, resolve
from dgnn.support import console, jobs
from dgnn.support.errors import Diverged

# On import, since a launcher's workers compose their configs before they run any of our code.
ConfigStore.instance().store(name="schema", node=Config)
# Hydra takes a byte-order mark for the end of the header, and then silently ignores `# @package`.
_read_header = ConfigSource._get_header_dict
ConfigSource._get_header_dict = staticmethod(lambda text: _read_header(text.lstrip("\ufeff")))  # type: ignore[assignment]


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
        names.append(quote(item) if not item.isascii() else item)
    return f"experiment={','.join(names)}" if files else argument


def _implied_equation(arguments: list[str], sweeping: bool, files: list[user_file.Experiment]) -> str | None:
    """Where none is chosen: that of a model or a store, or the general gas for a mesh file. It brings its keys."""
    chosen = {key: text for file in files for key, text in file.paths.items()}
    for key, _, value in (argument.partition("=") for argument in arguments):
        chosen[key] = (value.split(",")[0] if sweeping else value).strip("'\"")
    keys = {key for file in files for key in file.keys} | set(chosen) - ({"experiment"} if files else set())
    if {"equation", "experiment", "equation._target_"} & keys:
        return None
    name = "flow" if "mesh.file" in keys or any(key.startswith("boundaries.") for key in keys) else None
    if saved := case_in_store(chosen.get("initial_state", "")):
        name = saved["equation"].get("name")
    if chosen.get("model", "null") != "null":
        name = equation_of_model(chosen["model"], name)
    return name if name in [path.stem for path in (CONFIGS / "equation").iterdir()] else None


def launch(command: str, arguments: list[str]) -> None:
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    files: list[user_file.Experiment] = []
    arguments = [_with_files_registered(argument, sweeping, files) for argument in arguments]
    quoted = [quote_formulas(quote_paths(argument, sweeping)) for argument in arguments]
    if equation := _implied_equation(arguments, sweeping, files):
        quoted.append(f"equation={equation}")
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
