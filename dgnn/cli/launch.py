"""Handing a command to Hydra, and running each job that Hydra composes."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from dgnn.cli import collector, runtime, sweeps
from dgnn.cli.hydra_fixes import repair_hydra
from dgnn.cli.quoting import quote, quote_formulas, quote_paths
from dgnn.config import user_file
from dgnn.config.artifacts import forget
from dgnn.config.inherited import case_in_store
from dgnn.config.keys.given import given_keys
from dgnn.config.review import review
from dgnn.config.schema import CONFIGS, Config
from dgnn.config.settings import equation_of_model, settle
from dgnn.support import console, jobs, targets
from dgnn.support.errors import Diverged

REPORTING = ("report", "run", "steady")
"""The commands whose sweeps end with a report."""

# On import, since a launcher's workers compose their configs before they run any of our code.
ConfigStore.instance().store(name="schema", node=Config)
repair_hydra()


def _search_folders(arguments: list[str]) -> list[str]:
    """Where a user's `_target_` modules may lie: the current folder, and --config-dir."""
    spelled = [
        part for argument in arguments for part in (argument.split("=", 1) if argument[:1] == "-" else [argument])
    ]
    named = [folder for flag, folder in zip(spelled, spelled[1:]) if flag in ("--config-dir", "-cd")]
    return [os.path.abspath(folder) for folder in (*named, ".")]


@contextmanager
def _workers_kept_out_of_the_current_folder() -> Iterator[None]:
    """A launcher starts them by `python -m`, which would look for every module there first."""
    needed = "PYTHONSAFEPATH" not in os.environ and Path.cwd() != Path(__file__).parents[2]
    if needed:
        os.environ["PYTHONSAFEPATH"] = "1"
    try:
        yield
    finally:
        if needed:
            del os.environ["PYTHONSAFEPATH"]


def run_job(command: str, folders: list[str], raw: DictConfig, files: Sequence[user_file.Experiment] = ()) -> None:
    """It may run in a launcher's worker process, so it sets up all that it needs."""
    targets.search_in(folders)
    job = HydraConfig.get()
    overrides = user_file.spelled_out(job.overrides.task, files)
    keys = settle(raw, command, overrides, user_file.keys_in_config_dir(overrides, folders[:-1]))
    config, in_sweep = keys.config, job.mode == RunMode.MULTIRUN
    runtime.set_up(config, sweeps.parallel_jobs(job))
    stage = import_module(f"dgnn.stages.{command.replace('-', '_')}")
    collector.release()
    forget()
    if in_sweep:
        sweeps.record(job, config)
    review(keys)
    try:
        store = stage.main(config, in_sweep) if command in REPORTING else stage.main(config)
        if in_sweep and store:
            sweeps.record_store(job, config, store)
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


def _implied_equation(arguments: list[str], sweeping: bool, files: list[user_file.Experiment]) -> list[str]:
    """Where none is chosen: that of a model or a store, or the general gas for a mesh file. It brings its keys."""
    chosen = {key: text for file in files for key, text in file.paths.items()}
    for key, _, value in (argument.partition("=") for argument in arguments):
        chosen[key] = (value.split(",")[0] if sweeping else value).strip("'\"")
    keys = {key for file in files for key in given_keys(file.keys)}
    keys |= set(chosen) - ({"experiment"} if files else set())
    if {"equation", "experiment", "equation._target_"} & keys:
        return []
    presets = [path.stem for path in (CONFIGS / "equation").iterdir()]
    name = "flow" if "mesh.file" in keys or any(key.startswith("boundaries.") for key in keys) else None
    own_name = []
    if saved := case_in_store(chosen.get("initial_state", "")):
        name = str(saved["equation"].get("name"))
        is_general_gas = saved["equation"]["_target_"] == "dgnn.physics.problems.flow"
        if is_general_gas and name not in presets and re.fullmatch(r"[\w .-]+", name):
            name, own_name = "flow", [f"equation.name={quote(name)}"] * ("equation.name" not in keys)
    if chosen.get("model", "null") != "null":
        name = equation_of_model(chosen["model"], name, by_store=bool(saved))
    return [f"equation={name}", *(own_name if name == "flow" else [])] if name in presets else []


def launch(command: str, arguments: list[str]) -> None:
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    if sweeping:  # checking its jobs makes much garbage
        collector.release()
    files: list[user_file.Experiment] = []
    arguments = [_with_files_registered(argument, sweeping, files) for argument in arguments]
    quoted = [quote_formulas(quote_paths(argument, sweeping)) for argument in arguments]
    quoted += _implied_equation(arguments, sweeping, files)
    # Hydra's parser wants the overrides in one unbroken row.
    is_override = [("=" in text and text[0] != "-") or text[:1] == "~" for text in quoted]
    rows = [[text for text, kind in zip(quoted, is_override) if kind == wanted] for wanted in (True, False)]
    sys.argv = ["dgnn", *rows[0], *rows[1]]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach `main`, which words them
    sweeps.SweepCallback.command, sweeps.SweepCallback.files = command, files
    folders = [*(str(file.folder) for file in files), *_search_folders(arguments)]
    targets.search_in(folders)
    if "trust_model=true" in map(str.lower, arguments):  # which covers the Hydra plugins in those folders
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

    with _workers_kept_out_of_the_current_folder():
        job()
    if failures:
        raise failures[0]
    if sweeps.SweepCallback.folder and command in REPORTING:
        sweeps.report(sweeps.SweepCallback.folder)
