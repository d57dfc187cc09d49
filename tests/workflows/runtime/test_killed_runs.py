"""Runs that are killed, that run out of disk, or that meet another."""

import os
import resource
import signal
import subprocess
import time

import pytest

from calgwas.io.atomic import locked
from calgwas.workflows.fit import cross_fit
from calgwas.workflows.runtime.resources import available_memory, available_threads
from tests.support import COMMAND, assert_same_table, assoc, read_table, refusal, run


def stop_when(ready, number, *arguments):
    """Signal a command as soon as a condition holds, and return its exit status."""
    with subprocess.Popen([*COMMAND, *map(str, arguments), "--quiet"]) as process:
        while process.poll() is None and not ready():
            time.sleep(0.001)
        process.send_signal(number)
        return process.wait()


def chunks_done(out):
    ledger = out.with_name(".run.work") / "ledger.jsonl"
    return ledger.read_bytes().count(b"\n") - 1 if ledger.exists() else 0


@pytest.fixture(scope="module")
def store(bfile):
    """Its many chunks give a scan many moments at which to be killed."""
    run("convert", "--bfile", bfile, "--out", bfile.with_name("small.zarr"), "--chunk-size", 4)
    return bfile.with_name("small.zarr")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_stopped_run_leaves_no_table_and_resumes(store, expected, out, number):
    command = ["assoc", "--zarr", store, "--out", out, "--no-report"]
    assert stop_when(lambda: chunks_done(out) > 20, number, *command) in (-signal.SIGKILL, 128 + number)
    assert not list(out.parent.glob("run.*.tsv"))
    with (out.with_name(".run.work") / "0.tsv").open("ab") as table:
        table.write(b"half a row")
    assert run(*command).count("Resuming") == 2
    assert_same_table(read_table(out), expected)
    assert not list(out.parent.glob(".*"))


def test_nothing_stale_is_reused(store, cohort, out, tmp_path):
    traits = cohort.table(tmp_path / "traits", PHENO1=-cohort.trait)
    stop_when(lambda: chunks_done(out) > 20, signal.SIGKILL, "assoc", "--zarr", store, "--pheno", traits, "--out", out)
    cohort.table(traits, PHENO1=cohort.trait)
    assert "Resuming" not in run("assoc", "--zarr", store, "--pheno", traits, "--out", out, "--no-report")
    assert read_table(out)["beta"][0] > 0


@pytest.mark.parametrize("n_pairs", [1, 9])
def test_a_fits_passes_are_resumed_only_with_the_same_relatives(bfile, out, tmp_path, monkeypatch, n_pairs):
    def listing(count):
        pairs = "".join(f"s{2 * pair} s{2 * pair + 1} 0.125\n" for pair in range(count))
        (path := tmp_path / "pairs").write_text(f"ID1 ID2 Kinship\n{pairs}")
        return ["fit", "--bfile", bfile, "--kinship", path, "--out", out]

    with monkeypatch.context() as patch:
        patch.setattr(cross_fit, "remove", lambda folder: None)  # as if it were killed after its last pass
        run(*listing(1))
    assert ("Resuming" in run(*listing(n_pairs))) == (n_pairs == 1)


def test_a_killed_convert_is_not_a_store(bfile, fit, expected, tmp_path, out):
    command = ["convert", "--bfile", bfile, "--out", tmp_path / "store", "--chunk-size", 4]
    assert stop_when((tmp_path / ".store.tmp/calls/c/9").exists, signal.SIGKILL, *command) == -signal.SIGKILL
    assert "does not exist" in refusal("scan", "--zarr", tmp_path / "store", "--fit", fit, "--out", out)
    run(*command)
    run("scan", "--zarr", tmp_path / "store", "--fit", fit, "--out", out)
    assert_same_table(read_table(out), expected)


def test_an_earlier_result_survives_a_full_disk(bfile, fit, out):
    command = ["scan", "--bfile", bfile, "--fit", fit, "--out", out]
    run(*command, "--chr", 1)
    earlier = read_table(out)

    def fill_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    done = subprocess.run([*COMMAND, *map(str, command)], preexec_fn=fill_disk, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("Error: cannot write")
    assert read_table(out).equals(earlier)


def test_two_runs_cannot_share_an_output(bfile, out):
    with locked(out):
        assert "another run is writing" in refusal("assoc", "--bfile", bfile, "--out", out)
    assert len(assoc(bfile, out)) == 800


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/cpu.max": "50000 100000",
            "sys/fs/cgroup/job/memory.max": "104857600",
            "sys/fs/cgroup/job/step/memory.max": "max",
        },
        {
            "proc/self/cgroup": "2:cpu,cpuacct:/\n1:memory:/",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "100000",
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "104857600",
        },
    ],
)
def test_defaults_come_from_the_cgroup(tmp_path, files):
    assert available_threads(tmp_path) == (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    )
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (available_threads(tmp_path), available_memory(tmp_path)) == (1, 100)
