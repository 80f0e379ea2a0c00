"""What a multirun adds: checking all jobs first, a record of each, and one report at the end."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.conf import HydraConf
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, ListConfig, OmegaConf

from dgnn.cli import runtime
from dgnn.cli.failures import explain
from dgnn.config.schema import Config
from dgnn.config.settings import settle
from dgnn.config.sweep_record import read_sweep, write_command, write_job
from dgnn.config.user_file import Experiment, spelled_out
from dgnn.support import console
from dgnn.support.errors import require
from dgnn.support.machine import usable_cores


def _as_typed(overrides: ListConfig) -> list[str]:
    """Reading them one by one would fill in each ${key}, and with the same value for every job."""
    return [str(text) for text in OmegaConf.to_container(overrides, resolve=False) or ()]


def _require_own_outputs(jobs: list[Config]) -> None:
    counts = Counter(Path(job.out).expanduser().resolve() for job in jobs if job.out)
    for out, count in counts.items():
        require(
            count == 1,
            f"{count} jobs of this sweep would write the same out={out}, and only one result could stay. Drop out, so "
            "that each gets its own store under output_dir, or put the swept key in it, as in 'out=run-${seed}.h5'.",
        )


def _rehearse(command: str, jobs: list[Config]) -> None:
    from dgnn.config.case import Case

    for job in jobs:
        case = Case(job)
        if command in ("train", "infer", "report", "run") and not (job.model or (job.order and command != "infer")):
            from dgnn.workflows.training import Plan, Training  # Flax is slow to import

            Training(case, Plan.of(job))


class SweepCallback(Callback):
    command = ""
    files: Sequence[Experiment] = ()
    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepCallback.folder = Path(config.hydra.sweep.dir)
        if parallel_jobs(config.hydra) > 1:
            runtime.share_accelerators()
        if "BasicSweeper" in config.hydra.sweeper._target_:
            self._check_jobs(config)
        write_command(SweepCallback.folder, self.command)

    def _check_jobs(self, config: DictConfig) -> None:
        try:
            parsed = OverridesParser.create().parse_overrides(_as_typed(config.hydra.overrides.task))
            batch = [list(overrides) for overrides in BasicSweeper.split_arguments(parsed, None)[0]]
            settled = [
                settle(hydra.compose("config", overrides), self.command, spelled_out(overrides, self.files))
                for overrides in batch
            ]
            jobs = [keys.config for keys in settled]
            _require_own_outputs(jobs)
            runtime.Wanted.devices = max(job.devices for job in jobs)
            # The deeper checks start JAX, which only the process that runs the jobs may do.
            if "BasicLauncher" in config.hydra.launcher._target_:
                runtime.set_up(jobs[0], 1)
                _rehearse(self.command, jobs)
                while settled:  # a ledger holds its case, so each is let go in turn
                    settled.pop(0).warn()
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
    return int(wanted if wanted > 0 else max(1, usable_cores() + 1 + wanted))


def record(job: Any, config: Config) -> None:
    overrides = _as_typed(job.overrides.task)
    console.say(f"Job {job.job.num}: {' '.join(overrides)}")
    write_job(Path(job.runtime.output_dir), config, overrides)


def record_store(job: HydraConf, config: Config, store: Path) -> None:
    write_job(Path(job.runtime.output_dir), config, _as_typed(job.overrides.task), store)  # type: ignore[arg-type]


def report(folder: Path) -> None:
    jobs = read_sweep(folder, own=True)
    runtime.set_up(jobs[0][0], 1)
    from dgnn.report.sweep import write_report

    write_report(jobs)
