"""The record of a sweep: one job.json per job, from which its report can be made later and elsewhere."""

import dataclasses
import json
import os
import re
from pathlib import Path

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dgnn.config.schema import Config
from dgnn.config.settings import typed
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require
from dgnn.support.files import write_text
from dgnn.support.text import read_text

COMMAND_FILE = "command.txt"


def as_plain_text(value: object) -> object:
    """OmegaConf would resolve any ${...} in a string, and could so read the environment or make a `_target_`."""
    if isinstance(value, dict):
        return {key: as_plain_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [as_plain_text(item) for item in value]
    if isinstance(value, str):
        return re.sub(r"(\\*)\$\{", lambda found: found[1] * 2 + r"\${", value)
    return value


def write_job(folder: Path, config: Config, overrides: list[str], store: Path | None = None) -> None:
    """`store` is the job's result, for a command whose report cannot make that again from the config."""
    output = os.path.relpath(Path(config.output_dir).expanduser().resolve(), folder.resolve())
    entry = {"overrides": overrides, "output_dir": output, "config": dataclasses.asdict(config)}
    if store:
        entry["store"] = os.path.relpath(store.resolve(), folder.resolve())
    write_text(folder / "job.json", json.dumps(entry, indent=2))


def write_command(folder: Path, command: str) -> None:
    """Notes in the sweep's `folder` which `command` its jobs run, such as "simulate"."""
    write_text(folder / COMMAND_FILE, f"{command}\n")


def _command_of(job: Path) -> str | None:
    note = job.parent.parent / COMMAND_FILE
    return read_text(note).strip() if note.is_file() else None


def _read_job(file: Path) -> tuple[Config, list[str]]:
    try:
        record = json.loads(read_text(file))
        saved, orders = record["config"], record["config"]["poly_order"]
        orders["steps"] = {int(order): step for order, step in orders["steps"].items()}  # JSON keys are text
        if "input" not in saved and not saved.get("t_start"):  # version 0.1 wrote 0 for a t_start that was not set
            saved["t_start"] = None
        config = typed(OmegaConf.merge(OmegaConf.structured(Config), as_plain_text(saved)))  # type: ignore[arg-type]
        config.output_dir = str((file.parent / record["output_dir"]).resolve())
        if "store" in record:
            config.store = str((file.parent / record["store"]).resolve())
        if _command_of(file) == "simulate":  # it ran plain even with no `order`, so its report must train nothing
            config.order = config.order or config.poly_order.low
        return config, [str(override) for override in record["overrides"]]
    except (ValueError, KeyError, TypeError, AttributeError, OmegaConfBaseException) as error:
        raise DgnnError(f"{file} is damaged ({error}). Rerun the sweep; it reuses its results.") from None


def read_sweep(folder: Path, trust: bool = False, own: bool = False) -> list[tuple[Config, list[str]]]:
    """The config and the overrides of each job, with its artifacts looked for beside the sweep.

    A record's word on what to trust counts only if it is our `own`, written by this very command.
    """
    files = sorted(folder.glob("**/job.json"), key=lambda path: (len(str(path)), path))
    require(files, f"sweep={folder} holds no jobs. Give a folder that `dgnn COMMAND -m` wrote under sweeps/.")
    jobs = [_read_job(file) for file in files]
    for file, (config, _) in zip(files, jobs):
        require(
            config.store or _command_of(file) != "steady",
            f"The job in {file.parent} has not finished. Rerun the sweep; it reuses its results.",
        )
        if not own:
            targets.require_trusted(dataclasses.asdict(config), trust, file)
            config.trust_model = trust
    return jobs
