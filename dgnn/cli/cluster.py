"""Joining the other processes of a distributed run."""

import os
from contextlib import suppress

from dgnn.config.schema import Distributed
from dgnn.support.errors import DgnnError, require
from dgnn.support.signals import immediate_stop

# What `srun` gives each task, and JAX reads. `sbatch` and `salloc` alone set only some.
_SRUN = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")


def _let_threads_finish() -> None:
    """Gloo's thread would interrupt the one that holds its lock, and then spin on that lock for a whole time slice."""
    with suppress(AttributeError, OSError):  # only Linux has this policy, which later threads inherit
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def join_processes(settings: Distributed, local_devices: int) -> None:
    import jax

    under_srun = all(name in os.environ for name in _SRUN)
    by_hand = settings.coordinator and settings.process_id in range(settings.processes)
    require(
        by_hand or under_srun,
        "distributed.processes needs `srun dgnn ...` under Slurm, or else distributed.coordinator=HOST:PORT and a "
        "distributed.process_id from 0 up.",
    )
    require(
        by_hand or os.environ["SLURM_NTASKS"] == str(settings.processes),
        f"distributed.processes={settings.processes}, and srun started {os.environ.get('SLURM_NTASKS')}. "
        "Make them equal.",
    )
    require(
        not settings.coordinator or settings.coordinator.rpartition(":")[2].isdigit(),
        f"distributed.coordinator={settings.coordinator} needs a port. Give it as HOST:PORT.",
    )
    device_ids = None
    if under_srun and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        # Left to itself, JAX gives each of a node's tasks one device. A task that Slurm bound sees only its own.
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        bound = visible is not None and len(visible.split(",")) == local_devices
        first = 0 if bound else int(os.environ["SLURM_LOCALID"]) * local_devices
        device_ids = list(range(first, first + local_devices))
    # That service takes SIGTERM for itself, and only notes it.
    jax.config.update("jax_enable_preemption_service", False)
    _let_threads_finish()
    with immediate_stop():
        try:
            jax.distributed.initialize(settings.coordinator, settings.processes, settings.process_id, device_ids)
        except (RuntimeError, ValueError) as error:
            raise DgnnError(
                f"The processes could not join ({str(error).splitlines()[0]}). Check distributed.coordinator."
            ) from None
        jax.devices()  # they exchange their devices now, before any can fall behind
