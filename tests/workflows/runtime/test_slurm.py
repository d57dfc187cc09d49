import os

import dask
import pytest

from calgwas.errors import CalgwasError
from calgwas.workflows.runtime import scheduler
from calgwas.workflows.runtime.resources import available_memory, available_threads
from calgwas.workflows.runtime.slurm import asks_for_jobs

# It is busy, then has the job in its queue, and then gives the last answer.
SQUEUE = """
echo >> "$0.calls"
[ -z "$SQUEUE_PARTITION" ] || exit 0
case $(($(wc -l < "$0.calls"))) in
    1) echo "slurm_load_jobs error: Socket timed out" >&2; exit 1;;
    2) echo PENDING;;
    *) {};;
esac
"""


@pytest.mark.parametrize("last", ["true", "echo TIMEOUT", "echo 'error: Invalid job id specified' >&2; exit 1"])
def test_a_run_waits_for_queued_jobs_and_stops_when_they_have_ended(tmp_path, monkeypatch, last):
    for name, text in {"sbatch": "echo Submitted batch job 71", "scancel": "", "squeue": SQUEUE.format(last)}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    monkeypatch.setattr(scheduler, "FIRST_WAIT_SECONDS", 0.02)
    pytest.importorskip("dask_jobqueue")  # its defaults must be read before ours are set
    addresses = {"host": "127.0.0.1:0", "dashboard_address": "127.0.0.1:0"}
    settings = {"cores": 1, "memory": "1GB", "scheduler-options": addresses}
    with (
        dask.config.set({f"jobqueue.slurm.{name}": value for name, value in settings.items()}),
        pytest.raises(CalgwasError, match=r"jobs \(71\) have ended"),
        scheduler.start_runner("slurm:1", 1) as runner,
    ):
        list(runner.map(abs, [(-1,)]))
    assert (tmp_path / "squeue.calls").read_text() == "\n" * 3


def test_a_host_may_be_named_for_slurm():
    assert asks_for_jobs("slurm:20") and asks_for_jobs("slurm")
    assert not any(map(asks_for_jobs, ["slurm-head:8786", "slurm01:8786", "tcp://slurm:8786"]))


@pytest.mark.parametrize(
    ("variables", "memory"),
    [
        ({"MEM_PER_NODE": "700", "MEM_PER_CPU": "100"}, 700),
        ({"MEM_PER_NODE": "1G"}, 1024),
        ({"MEM_PER_CPU": "200", "CPUS_PER_TASK": "3"}, 600),
        ({"MEM_PER_CPU": "200", "CPUS_ON_NODE": "4"}, 800),
        ({"MEM_PER_NODE": "0"}, None),
        ({"MEM_PER_NODE": "plenty", "CPUS_PER_TASK": ""}, None),
    ],
)
def test_defaults_come_from_slurm(tmp_path, monkeypatch, variables, memory):
    installed = available_memory(tmp_path)
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert available_memory(tmp_path) == (memory or installed)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert available_threads(tmp_path) == 1
