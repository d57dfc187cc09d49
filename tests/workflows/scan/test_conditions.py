"""--condition, against the same variants as covariates, against PLINK 2, and on linked nulls."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import calgwas
from tests.support import assert_same_table, assoc, make_cohort, read_table, refusal, run, tool, z_scores


def linked(cohort, rng, count=200):
    """Variant 0 is a lead, and the next ones copy it in some samples."""
    copies = cohort.copies.copy()
    copied = rng.random((count, copies.shape[1])) < rng.uniform(0.2, 0.9, (count, 1))
    copies[1 : count + 1] = np.where(copied, copies[0], copies[1 : count + 1])
    return cohort.with_copies(copies)


def test_it_agrees_with_the_variants_as_covariates(related, tmp_path):
    (way, cohort, _), rng = related, np.random.default_rng(1)
    cohort = linked(cohort, rng, 40)
    liability = 1.2 * cohort.copies[0] + 0.5 * cohort.copies[1500] + rng.normal(0, 0.03, 1500) @ cohort.copies[500:]
    traits = {"q": liability + rng.standard_normal(1200), "d": 1 * (liability + rng.logistic(size=1200) > 3)}
    traits["q"][::7] = np.nan
    given = ["--bfile", cohort.write(tmp_path / "data"), "--pheno", cohort.table(tmp_path / "traits", **traits)]
    covariates = cohort.table(tmp_path / "covariates", a=cohort.copies[0], b=cohort.copies[1500])
    assert way in run("assoc", *given, "--condition", "rs0,rs1500", "--out", tmp_path / "scan", "--no-report")
    run("assoc", *given, "--covar", covariates, "--out", tmp_path / "fit", "--no-report")
    for trait in traits:
        found, expected = (read_table(tmp_path / name, trait) for name in ("scan", "fit"))
        assert found["status"].gather([0, 1500]).to_list() == ["collinear"] * 2
        gap = z_scores(found) - z_scores(expected)
        # The two fits differ too: the first has the variants in its polygenic part, and so another heritability.
        assert np.nanstd(gap) < 0.3 and abs(gap[1:41].mean()) < 0.15 and gap[1:41].std() < 0.4
        assert (found["standard_error"] / expected["standard_error"]).median() == pytest.approx(1, abs=0.06)


def test_it_agrees_with_plink(tmp_path, out):
    cohort = linked(make_cohort(1500, 400), np.random.default_rng(0), 19)
    cohort = replace(cohort, trait=cohort.copies[0] + np.random.default_rng(1).standard_normal(1500))
    given = ["--bfile", cohort.write(tmp_path / "data"), "--condition", "rs0"]
    given += ["--covar", cohort.table(tmp_path / "covariates", a=cohort.population % 2, b=cohort.population // 2)]
    tool("plink2", *given, "--glm", "hide-covar", "omit-ref", "--out", out)
    peer = pl.read_csv(f"{out}.PHENO1.glm.linear", separator="\t", null_values="NA")[1:]
    found = assoc(given[1], out, *given[2:], "--pcs", 2)[1:]
    assert ((found["beta"] - peer["BETA"]) / peer["SE"]).abs().mean() < 0.15
    assert (found["standard_error"] / peer["SE"]).to_numpy() == pytest.approx(1, abs=0.1)


def test_nulls_on_a_strong_leads_haplotype_hold():
    cohort, rng = make_cohort(3000, 400), np.random.default_rng(2)
    haplotypes = rng.random((2, 3000)) < 0.08
    nulls = (haplotypes & (rng.random((2000, 2, 3000)) < rng.uniform(0.05, 0.8, (2000, 1, 1)))).sum(axis=1)
    lead = haplotypes.sum(axis=0)
    ill = 1.0 * (rng.logistic(size=(3000, 5)) < np.log(4) * lead[:, None] - 3)
    fit = calgwas.fit(cohort.copies.T, ill, variants=pl.DataFrame({"chromosome": cohort.chromosomes}), pcs=2)
    variants = pl.DataFrame({"chromosome": "2", "id": [f"v{at}" for at in range(2001)]})
    p = calgwas.scan(1.0 * np.c_[lead, nulls.T], fit, variants=variants, condition="v0").table["p_value"].drop_nulls()
    assert len(p) == 10_000 and 0.005 < (p < 0.01).mean() < 0.014


def test_ids_are_found_in_any_fileset_before_filters_and_parts(cohort, bfile, fit, tmp_path, out):
    (listed := tmp_path / "list").write_text("rs0\n\nrs40 rs0\n")
    run("scan", "--bfile", bfile, "--fit", fit, "--condition", "rs0", "rs40", "--out", tmp_path / "whole")
    halves = cohort.write(tmp_path / "a", slice(400)), cohort.write(tmp_path / "b", slice(400, None))
    scan = ["scan", "--bfile", *halves, "--fit", fit, "--chr", "3", "--out", out]
    run(*scan, "--part", "2/2", "--condition-list", listed)
    assert f"--condition-list {listed}" in refusal("merge", "--out", out)  # in the command for the missing part
    run(*scan, "--part", "1/2")
    assert "another choice of conditions" in refusal("merge", "--out", out)
    run(*scan, "--part", "1/2", "--condition-list", listed)
    run("merge", "--out", out)
    assert_same_table(read_table(out), read_table(tmp_path / "whole")[400:600])
    assert json.loads(Path(f"{out}.json").read_text())["fit"]["covariates"] == ["variant rs0", "variant rs40"]


def test_an_absent_or_repeated_id_is_named(cohort, bfile, fit, tmp_path, out):
    (listed := tmp_path / "list").write_text("rs1\nrs9999\n")
    scan = ["scan", "--fit", fit, "--out", out, "--bfile", bfile]
    assert f"{listed}, line 2" in (message := refusal(*scan, "--condition-list", listed)) and "'rs9999'" in message
    again = cohort.write(tmp_path / "again", slice(3))
    assert "have the ID 'rs1'" in refusal(*scan, again, "--condition", "rs1")
    assert "no variant 'x'" in refusal("assoc", "--bfile", bfile, "--condition", "x", "--out", out)
    assert not Path(f"{out}.fit").exists()


@pytest.mark.parametrize("flags", ["--baseline lmm", "--estimator iptw", "--calibration sigmoid", "--coding dominant"])
def test_other_methods_lose_a_linked_signal(tmp_path, out, flags):
    cohort = linked(make_cohort(400, 200), np.random.default_rng(0), 8)
    prefix = replace(cohort, trait=cohort.copies[0] + np.random.default_rng(1).normal(0, 0.5, 400)).write(out)
    before = z_scores(assoc(prefix, out, *flags.split()))[1:9]
    run("scan", "--bfile", prefix, "--fit", f"{out}.fit", "--condition", "rs0", "--out", out)
    after = read_table(out)
    assert after["status"][0] == "collinear" and np.mean(z_scores(after)[1:9] ** 2) < 2.5 < np.mean(before**2) / 4


@pytest.mark.parametrize("trait", ["height", "ill"])
def test_a_fit_of_version_1_is_conditioned(tmp_path, monkeypatch, trait):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[2] / "io" / "stored" / "1", tmp_path / "stored"))
    before = read_table("calls-default", trait)
    scan = ["scan", "--zarr", "calls.zarr", "--fit", "default.fit", "--condition", before["rsid"][1], "--out", "new"]
    run(*scan)
    after = read_table("new", trait)
    assert after["status"][1] == "collinear" and np.nanmedian(np.abs(z_scores(after) - z_scores(before))) < 0.3
