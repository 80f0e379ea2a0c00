"""Setting a process up before JAX starts: cores, devices, the compilation cache and logging."""

import logging
import os
import sys
from contextlib import suppress

from filelock import BaseFileLock, Timeout

from dgnn.cli.cluster import join_processes
from dgnn.cli.streams import make_streams_safe
from dgnn.config.schema import Config
from dgnn.support.files import cache_folder
from dgnn.support.locks import lock_at
from dgnn.support.machine import CORES, pin


class Wanted:
    """JAX fixes its devices once per process, so a sweep asks for the most that any job needs."""

    devices = 1
    applied = False
    core_lock: BaseFileLock | None = None


class _Once(logging.Filter):
    def __init__(self) -> None:
        self._seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        new = record.getMessage() not in self._seen
        self._seen.add(record.getMessage())
        return new


class _Marked(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.levelno > logging.INFO) + super().format(record)


def share_accelerators() -> None:
    """For jobs that run side by side, and inherit this. JAX would give the first one 75% of a GPU's memory."""
    chosen = ("XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
    if not any(name in os.environ for name in chosen):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def _take_share_of_cores(shares: int) -> None:
    """Workers of one launcher each lock a share for as long as they live."""
    for share in range(shares):
        lock = lock_at(cache_folder("cores") / f"{os.getppid()}-{share}.lock")
        with suppress(Timeout):
            lock.acquire(timeout=0)
            Wanted.core_lock = lock
            first = len(CORES) * share // shares
            return pin(CORES[first : max(first + 1, len(CORES) * (share + 1) // shares)])
    return None


def set_up(config: Config, parallel_jobs: int) -> None:
    if Wanted.applied:
        return
    Wanted.applied = True
    make_streams_safe()  # a launcher's worker has not been through `main`
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Marked())
    handler.addFilter(_Once())
    logging.getLogger("dgnn").addHandler(handler)
    logging.getLogger("dgnn").setLevel(logging.INFO)
    logging.getLogger("dgnn").propagate = False
    if parallel_jobs > 1:
        _take_share_of_cores(parallel_jobs)

    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        from dgnn.cli.xla_cache import use_xla_cache
        from dgnn.solver.native.compiler import machine_tag

        # XLA compiles for this very processor, and a cluster's nodes may share one home folder.
        use_xla_cache(cache_folder(f"xla-{machine_tag()}"))
    processes = config.distributed
    local = max(Wanted.devices, config.devices) // processes.processes
    if local > 1 and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with suppress(RuntimeError):  # JAX has started already; a shortfall is reported where devices are used
            jax.config.update("jax_num_cpu_devices", max(local, jax.config.values["jax_num_cpu_devices"]))
    if processes.processes > 1:
        join_processes(processes, local)
