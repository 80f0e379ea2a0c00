"""The cores and the memory that this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from dgnn.support.errors import require

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))
CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def pin(cores: list[int]) -> None:
    """XLA sizes its thread pool by the cores that the process may use."""
    if hasattr(os, "sched_setaffinity"):
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _enclosing_cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup and all above it. Slurm sets its limits on the job, some levels above the task."""
    yield CGROUPS
    for line in _words(MEMBERSHIP):
        controllers, _, group = line.partition(":")[2].partition(":")
        # Version 2 has one tree, with no controller named. Version 1 has a tree for each.
        if group and (not controllers or controller in controllers.split(",")):
            leaf = Path(group.lstrip("/"))
            for folder in (leaf, *leaf.parents):
                yield CGROUPS / controllers / folder


def core_quota() -> int | None:
    """The cores' worth of time that the cgroups allow, if they set a limit. More threads would stall each other."""
    quotas = []
    for folder in _enclosing_cgroups("cpu"):
        limit = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(limit) == 2 and limit[0].isdigit():
            quotas.append(max(1, int(limit[0]) // int(limit[1])))
    return min(quotas, default=None)


def usable_cores() -> int:
    return min(len(CORES), core_quota() or len(CORES))


def free_memory() -> float:
    """In bytes."""
    limits = [
        int(word)
        for folder in _enclosing_cgroups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for word in _words(folder / name)
        if word.isdigit()
    ]
    return min(psutil.virtual_memory().available, min(limits, default=math.inf))


def peak_memory() -> float:
    """The most bytes that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def require_memory(size: float, job: str, remedy: str) -> None:
    free = free_memory()
    require(size < free, f"{job} needs about {size / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free. {remedy}")
