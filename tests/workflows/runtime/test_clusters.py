import os
import signal
import subprocess
import time

import fsspec
import polars as pl
import psutil
import pytest
from distributed import Client, LocalCluster
from moto.server import ThreadedMotoServer

import calgwas
from tests.support import COMMAND, assert_same_table, assoc, read_table, refusal, run


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


def test_a_cluster_fits_and_scans_to_the_same_table(cluster, bfile, expected, out):
    assert_same_table(assoc(bfile, out, "--scheduler", cluster.scheduler_address), expected)
    assert {"block_product", "scan_task"} <= set(cluster.scheduler.task_prefixes)


@pytest.mark.parametrize("flags", ["--interaction age", "--eventColList event"])
def test_a_cluster_conditions_further_analyses(cluster, cohort, bfile, tmp_path, flags):
    path = cohort.table(tmp_path / "traits", y=cohort.trait + 10, event=cohort.sex - 1, age=cohort.copies[9] + 2)
    given = ["--pheno", path, "--pheno-name", "y", "--condition", "rs0", *flags.split()]
    found = assoc(bfile, tmp_path / "there", *given, "--scheduler", cluster.scheduler_address, trait="y")
    assert_same_table(found, here := assoc(bfile, tmp_path / "here", *given, trait="y"))
    assert found.columns == here.columns


def test_a_cluster_maps_molecular_traits(cluster, cohort, bfile, tmp_path):
    places = pl.DataFrame({"#chr": [1, 2], "start": [0, 11_000_000], "end": [1, 11_000_001], "id": ["a", "b"]})
    traits = places.hstack(pl.DataFrame([cohort.trait.tolist()] * 2, cohort.ids, orient="row"))
    there, here = (calgwas.qtl(bfile, traits, scheduler=address) for address in (cluster.scheduler_address, None))
    assert there.pairs.equals(here.pairs) and "qtl_task" in cluster.scheduler.task_prefixes


def test_a_lost_worker_costs_only_its_tasks(cluster, bfile, expected, out):
    def products_done():
        prefix = cluster.scheduler.task_prefixes.get("block_product")
        return prefix.state_counts["memory"] if prefix else 0

    with Client(cluster, set_as_default=False) as client:
        worker, before = next(iter(client.run(os.getpid).values())), products_done()
    flags = ["--bfile", bfile, "--out", out, "--no-report", "--scheduler", cluster.scheduler_address]
    with subprocess.Popen([*COMMAND, "assoc", *map(str, flags)]) as process:
        while process.poll() is None and products_done() < before + 10:
            time.sleep(0.005)
        assert process.poll() is None
        os.kill(worker, signal.SIGKILL)
    assert process.returncode == 0
    assert_same_table(read_table(out), expected)


def test_without_a_scheduler_nothing_listens(bfile, out):
    listening = []
    with psutil.Popen([*COMMAND, "assoc", "--bfile", str(bfile), "--out", str(out), "--no-report"]) as process:
        while not out.with_suffix(".json").exists() and process.poll() is None:
            listening += process.net_connections("inet")
            time.sleep(0.01)
    assert process.returncode == 0 and listening == []


def test_a_store_on_s3_gives_the_same_table(bfile, expected, out, monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        settings = {
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "key": "test",
            "secret": "test",
        }
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        monkeypatch.setitem(fsspec.config.conf, "s3", settings)
        files = fsspec.filesystem("s3")
        files.mkdir("cohort")
        run("convert", "--bfile", bfile, "--out", "s3://cohort/data.zarr", "--chunk-size", 300)
        assert_same_table(assoc("s3://cohort/data.zarr", out, source="--zarr"), expected)
        files.rm("cohort/data.zarr/calls/c/1/0")
        assert "is missing" in refusal("assoc", "--zarr", "s3://cohort/data.zarr", "--out", out)
    finally:
        server.stop()
