"""Starting dask's workers as Slurm jobs, and noticing when they have all ended."""

import os
import subprocess
from typing import Any

import dask

from calgwas.errors import CalgwasError
from calgwas.io.files import import_extra

SQUEUE_SECONDS = 60
ENDED = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
}


def asks_for_jobs(scheduler: str) -> bool:
    """Whether it is slurm:N, and not the address of a host such as slurm-head."""
    return scheduler.partition(":")[0] == "slurm"


def start_jobs(scheduler: str) -> Any:
    jobqueue = import_extra("dask_jobqueue", "cluster", "--scheduler slurm")
    jobs = scheduler.removeprefix("slurm:")
    if not jobs.isdecimal() or int(jobs) == 0:
        raise CalgwasError(f"--scheduler {scheduler}: give the number of jobs, as in slurm:10.")
    options = {"dashboard": False, "dashboard_address": None, **dask.config.get("jobqueue.slurm.scheduler-options", {})}
    try:
        cluster = jobqueue.SLURMCluster(scheduler_options=options)
    except ValueError as error:
        raise CalgwasError(f"set up jobqueue.slurm in dask's configuration (docs/clusters.md): {error}") from error

    async def submit() -> None:
        cluster.scale(jobs=int(jobs))
        await cluster

    try:
        cluster.sync(submit)
    except (RuntimeError, OSError) as error:  # the run would otherwise wait for workers that never come
        cluster.close()
        raise CalgwasError(f"Slurm did not take the jobs: {str(error).strip().splitlines()[-1]}") from error
    return cluster


class JobWatch:
    """dask-jobqueue does not watch its jobs, so a run would wait for ever on those that have failed or timed out."""

    def __init__(self, cluster: Any) -> None:
        self.jobs = ",".join(str(job.job_id) for job in list(cluster.workers.values()))

    def __call__(self) -> None:
        command = ["squeue", "--noheader", "--all", "--format=%T", f"--jobs={self.jobs}"]
        # A user's default filters, such as SQUEUE_STATES or SQUEUE_PARTITION, would hide jobs that are alive.
        unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=SQUEUE_SECONDS, env=unfiltered)
        except (OSError, subprocess.TimeoutExpired):
            return
        # A busy controller says nothing about the jobs. One that has forgotten them calls their numbers invalid.
        if set(done.stdout.split()) <= ENDED and (done.returncode == 0 or "Invalid job id" in done.stderr):
            raise CalgwasError(
                f"no worker is left, and Slurm's jobs ({self.jobs}) have ended. Their logs, or sacct, say why. "
                "Run the command again to resume."
            )
