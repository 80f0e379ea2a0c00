"""What a multirun adds: checking all jobs first, a record of each, and one report at the end."""

import dataclasses
import json
import os
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from dgnn import console
from dgnn.cli import runtime
from dgnn.cli.failures import explain
from dgnn.files import write_text
from dgnn.stages.config import Config
from dgnn.stages.settings import read_sweep, resolve


def _rehearse(command: str, jobs: list[Config]) -> None:
    from dgnn.stages.case import Case

    for job in jobs:
        case = Case(job)
        if command in ("train", "infer", "report", "run") and not job.model:
            import_module("dgnn.stages.train").Training(case)


class SweepCallback(Callback):
    command = ""
    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepCallback.folder = Path(config.hydra.sweep.dir)
        if "BasicSweeper" not in config.hydra.sweeper._target_:
            return
        try:
            parsed = OverridesParser.create().parse_overrides(list(config.hydra.overrides.task))
            batch = [list(overrides) for overrides in BasicSweeper.split_arguments(parsed, None)[0]]
            jobs = [resolve(hydra.compose("config", overrides), self.command, overrides) for overrides in batch]
            runtime.Wanted.devices = max(job.devices for job in jobs)
            # The deeper checks start JAX, which only the process that runs the jobs may do.
            if "BasicLauncher" in config.hydra.launcher._target_:
                runtime.set_up(jobs[0], 1)
                _rehearse(self.command, jobs)
        except Exception as error:
            if message := explain(error):  # Hydra would turn any Exception here into a warning
                raise SystemExit(f"error: {message}") from None

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        console.say(f"Wrote {self.folder}, the record of this sweep for `dgnn report sweep=FOLDER`")


def parallel_jobs(job: Any) -> int:
    """How many jobs the launcher runs side by side on this machine."""
    if "joblib" not in job.launcher._target_.lower():
        return 1
    wanted = job.launcher.n_jobs
    return int(wanted if wanted > 0 else max(1, len(runtime.CORES) + 1 + wanted))


def record(job: Any, config: Config) -> None:
    folder, overrides = Path(job.runtime.output_dir), list(job.overrides.task)
    console.say(f"Job {job.job.num}: {' '.join(overrides)}")
    output = os.path.relpath(Path(config.output_dir).expanduser().resolve(), folder.resolve())
    entry = {"overrides": overrides, "output_dir": output, "config": dataclasses.asdict(config)}
    write_text(folder / "job.json", json.dumps(entry, indent=2))


def report(folder: Path) -> None:
    jobs = read_sweep(folder)
    runtime.set_up(jobs[0][0], 1)
    from dgnn.stages.report import write_report

    write_report(jobs)
