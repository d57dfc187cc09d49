"""What a release stored must open in every later one. The examples in stored/ are never made again."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from calgwas.gwas.finemap.susie import Evidence, map_signals
from calgwas.io.results.covariance import from_triangle, read_covariance
from tests.support import assert_same_table, read_table, refusal, run, z_scores


def assert_as_before(found, expected, fit):
    """But for corrected results. These cohorts have about a hundred samples for ten components, so it shows that
    the variance now allows for the components, and that a notable row is taken off them."""
    if fit == "lmm":
        assert_same_table(found, expected, 0.01)
    exact = ["rsid", "effect_allele", "other_allele", "base_pair_location", "n", "status"]
    z, before = (z_scores(table.drop_nulls("beta")) for table in (found, expected))
    assert found.select(exact).equals(expected.select(exact))
    assert np.corrcoef(z, before)[0, 1] > 0.999 and np.abs(z - before)[np.abs(before) < 2].max() < 0.13
    gap = ((found["beta"] - expected["beta"]) / expected["standard_error"]).abs().median()
    assert gap < (0.16 if fit == "events" else 0.07)  # a time's ten components are fitted on only 58 events


@pytest.fixture
def stored(request, tmp_path, monkeypatch):
    version = getattr(request, "param", "1")
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("stored") / version, tmp_path / "stored"))


@pytest.mark.parametrize(
    ("store", "fit"), [("calls", "default"), ("dosages", "default"), ("calls", "snps"), ("calls", "lmm")]
)
def test_stores_and_fits_give_the_tables_that_they_gave(stored, store, fit):
    run("scan", "--zarr", f"{store}.zarr", "--fit", f"{fit}.fit", "--out", "new")
    for trait in ("height", "ill"):
        assert_as_before(read_table("new", trait), read_table(f"{store}-{fit}", trait), fit)


def test_parts_merge_and_a_summary_is_drawn(stored):
    run("merge", "--out", "split")
    assert_same_table(read_table("split", "ill"), read_table("calls-default", "ill"))
    run("report", "--out", "calls-default")
    assert "80 samples, 24 variants" in Path("calls-default.html").read_text()


def test_a_newer_version_is_refused_by_name(stored):
    for path in (Path("calls.zarr/zarr.json"), Path("split.parts/1-of-2/part.json")):
        path.write_text(path.read_text().replace('"version": 1,', '"version": 99,'))
    with Path("newer.fit").open("wb") as file:
        np.savez(file, metadata=np.frombuffer(json.dumps({"format": "calgwas.fit", "version": 99}).encode(), np.uint8))
    for command in (
        "merge --out split",
        "scan --zarr calls.zarr --fit lmm.fit --out new",
        "scan --zarr dosages.zarr --fit newer.fit --out new",
    ):
        assert "format version 99" in refusal(*command.split())


@pytest.mark.parametrize("stored", ["2"], indirect=True)
@pytest.mark.parametrize(
    ("bfile", "fit", "traits"),
    [
        ("strangers", "folds", ("height", "ill")),
        ("lines", "ridge", ("height", "ill")),
        ("strangers", "events", ("time",)),
        ("strangers", "interaction", ("height",)),
    ],
)
def test_fits_of_version_2_give_the_tables_that_they_gave(stored, bfile, fit, traits):
    run("scan", "--bfile", bfile, "--fit", f"{fit}.fit", "--chr", 1, "--out", "new")
    for trait in traits:
        assert_as_before(read_table("new", trait), read_table(fit, trait), fit)


@pytest.mark.parametrize("stored", ["2"], indirect=True)
def test_parts_of_version_2_merge(stored):
    run("merge", "--out", "split")
    assert_same_table(read_table("split", "ill"), read_table("folds", "ill"))


@pytest.mark.parametrize("stored", ["3"], indirect=True)
@pytest.mark.parametrize(("bfile", "fit", "trait"), [("strangers", "folds", "height"), ("lines", "ridge", "ill")])
def test_fits_of_version_3_give_the_tables_that_they_gave(stored, bfile, fit, trait):
    run(
        "scan",
        "--bfile",
        Path(__file__).with_name("stored") / "2" / bfile,
        "--fit",
        f"{fit}.fit",
        "--chr",
        1,
        "--out",
        "new",
    )
    assert_same_table(read_table("new", trait), read_table(fit, trait), 0.01)


def test_a_covariance_of_genes_of_version_1_pools_to_what_it_gave(stored):
    run("meta", "strangers.ill.genes.cov", "--out", "new")
    found, expected = read_table("new", "meta.genes"), read_table("strangers", "meta.genes")
    assert found[:, :7].equals(expected[:, :7]) and expected["p_value"].count() == 3
    assert found[:, 7:16].to_numpy() == pytest.approx(expected[:, 7:16].to_numpy(), rel=1e-3, nan_ok=True)


def test_a_covariance_of_version_1_gives_the_probabilities_that_it_gave(stored):
    _, (record,) = read_covariance(Path("strangers.height.finemap.cov"))
    variants, arrays = record.load()
    linkage = partial(from_triangle, arrays["correlation"], columns=np.arange(len(variants)))
    mapping, expected = (
        map_signals(Evidence(arrays["score"], arrays["information"], linkage), 10),
        read_table("strangers", "height.finemap"),
    )
    assert variants["id"].to_list() == expected["rsid"].to_list() and expected["pip"].max() > 0.1
    assert mapping.inclusion == pytest.approx(expected["pip"].to_numpy(), abs=1e-3, nan_ok=True)
