"""Traits and samplings on which a weight or a score would do harm, each beside a plain regression."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import calgwas
from calgwas.gwas.null.cross_fit import fitting
from tests.support import (
    assert_same_table,
    assoc,
    least_squares,
    make_cohort,
    read_table,
    run,
    use_the_kinship,
    z_scores,
)

N = 2400
CAUSAL = np.arange(0, 400, 40)


@pytest.fixture(scope="module")
def cohort():
    return make_cohort(N, 800, seed=7)


@pytest.mark.parametrize("kind", ["zero unless a smoker", "three times as large in smokers"])
def test_beta_is_a_plain_regressions_whatever_the_noise(cohort, tmp_path, out, kind):
    rng = np.random.default_rng(0)
    smoker, trait = 1.0 * (rng.random(N) < 0.5), 0.3 * cohort.copies[CAUSAL].sum(axis=0) + rng.standard_normal(N)
    trait *= smoker if kind == "zero unless a smoker" else 1 + 2 * smoker
    prefix = replace(cohort, trait=trait).write(tmp_path / "data")
    table = assoc(prefix, out, "--covar", cohort.table(tmp_path / "covariates", smoker=smoker))
    beta, error = least_squares(cohort.with_copies(cohort.copies[CAUSAL]), trait, covariates=[smoker])
    assert table["beta"][CAUSAL].mean() == pytest.approx(beta.mean(), rel=0.07)
    assert np.mean(z_scores(table)[CAUSAL] ** 2) > 0.93 * np.mean((beta / error) ** 2)
    assert np.mean(z_scores(table)[400:] ** 2) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("model", ["folds", "ridge", "kinship", "none"])
def test_precision_weights_give_weighted_least_squares(cohort, tmp_path, out, monkeypatch, model):
    if model == "kinship":
        use_the_kinship(monkeypatch)
    rng, some = np.random.default_rng(1), slice(1000)
    deviation = np.where(noisy := rng.random(N) < 0.5, 3, 1)
    trait = cohort.copies[0] * noisy + deviation * rng.standard_normal(N)
    flags = ["--covar", cohort.table(tmp_path / "covariates", noisy=1 * noisy), "--precision-weights", "--out", out]
    flags += ["--outcome-model", model.replace("kinship", "ridge"), "--no-report"]
    output = run("assoc", "--bfile", replace(cohort, trait=trait).write(tmp_path / "data", samples=some), *flags)
    design = (np.c_[cohort.copies[0], noisy, np.eye(3)[cohort.population]] / deviation[:, None])[some]
    beta, error = (
        np.linalg.lstsq(design, (trait / deviation)[some])[0][0],
        np.linalg.inv(design.T @ design)[0, 0] ** 0.5,
    )
    row = read_table(out).row(0, named=True)
    assert row["beta"] == pytest.approx(beta, abs=0.7 * error) and row["standard_error"] == pytest.approx(
        error, rel=0.12
    )
    assert 550 < int(output.split("effective sample size is ")[1].split(".")[0]) < 700


@pytest.mark.parametrize("oversampled", [True, False])
def test_a_diseases_score_is_kept_only_where_it_helps(oversampled):
    rng, causal = np.random.default_rng(2), np.arange(0, 1000, 25)
    frequency, ill = np.full((1000, N), 0.3), np.arange(N) < N // 2
    frequency[np.ix_(causal, ill)] = 0.39 if oversampled else 0.3  # an odds ratio of 1.5
    copies = rng.binomial(2, frequency).astype(np.int8)
    if not oversampled:
        liability = 0.5 * copies[causal].sum(axis=0) + rng.logistic(size=N)
        ill = liability > np.median(liability)
    found = calgwas.assoc(
        copies.T, 1 * ill, variants=pl.DataFrame({"chromosome": (1 + np.arange(1000) // 100).astype(str)})
    )
    plain = np.mean([N * np.corrcoef(copies[row], ill)[0, 1] ** 2 for row in causal])
    assert found.record["traits"]["PHENO1"]["score_kept"] != oversampled
    assert np.mean(z_scores(found.table)[causal] ** 2) > (0.98 if oversampled else 1.1) * plain
    slopes = [
        np.log(copies[row][ill].mean() / (2 - copies[row][ill].mean()) * (2 / copies[row][~ill].mean() - 1))
        for row in causal
    ]
    assert found.table["beta"][causal].mean() == pytest.approx(np.mean(slopes), rel=0.06)


def test_nulls_hold_where_the_cases_are_pairs_of_siblings():
    rng, family = np.random.default_rng(3), np.r_[np.arange(240) // 2, 120 + np.arange(1260)]
    parents = rng.random((5000, family[-1] + 1, 2, 2)) < rng.uniform(0.1, 0.5, (5000, 1, 1, 1))
    copies = np.where(rng.random((5000, 1500, 2)) < 0.5, *np.moveaxis(parents[:, family], 3, 0)).sum(
        axis=2, dtype=np.int8
    )
    variants = pl.DataFrame({"chromosome": (1 + np.arange(5000) // 500).astype(str)})
    table = calgwas.assoc(copies.T, 1 * (family < 120), variants=variants).table
    assert np.mean(z_scores(table) ** 2) == pytest.approx(1, abs=0.06)


def test_a_trait_that_cannot_be_fitted_costs_the_others_nothing(cohort, tmp_path, out, monkeypatch):
    def fail_if_few(residual, *further):
        if len(residual) < N:
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
        return found(residual, *further)

    found, prefix = fitting.nonlinear_ancestry_effect, cohort.write(tmp_path / "data")
    traits = cohort.table(tmp_path / "traits", a=np.where(np.arange(N) % 2, np.nan, cohort.trait), b=cohort.trait)
    expected = assoc(prefix, tmp_path / "whole", "--pheno", traits, trait="b")
    monkeypatch.setattr(fitting, "nonlinear_ancestry_effect", fail_if_few)
    output = run("assoc", "--bfile", prefix, "--pheno", traits, "--out", out, "--no-report", status=3)
    assert "trait 'a' is skipped: its model could not be fitted" in output
    assert_same_table(read_table(out, "b"), expected)


def test_repeats_are_averaged_and_a_lone_row_is_noisier(cohort, tmp_path, out):
    rng, prefix = np.random.default_rng(4), cohort.write(tmp_path / "data")
    owners = rng.permutation(np.repeat(np.arange(N), np.where(lone := np.arange(N) < N // 4, 1, 6)))
    values = np.where(rng.random(len(owners)) < 0.02, np.nan, cohort.trait[owners] + rng.normal(0, 5, len(owners)))
    rows = pl.DataFrame({"IID": np.array(cohort.ids)[owners], "y": values}, nan_to_null=True)
    rows.write_csv(tmp_path / "rows", separator="\t", null_value="NA")
    rows.group_by("IID").mean().write_csv(tmp_path / "means", separator="\t", null_value="NA")
    assert "--average-repeats" in run("assoc", "--bfile", prefix, "--pheno", tmp_path / "rows", "--out", out, status=1)
    expected = assoc(prefix, tmp_path / "plain", "--pheno", tmp_path / "means", trait="y")
    found = assoc(prefix, out, "--pheno", tmp_path / "rows", "--average-repeats", trait="y")
    assert ((found["beta"] - expected["beta"]) / expected["standard_error"]).abs().max() < 0.2
    of_the_lone = cohort.with_copies((rng.random((800, N)) < 0.05) & lone).write(tmp_path / "lone")
    run("scan", "--bfile", of_the_lone, "--fit", f"{out}.fit", "--out", out)
    assert np.mean(z_scores(read_table(out, "y")) ** 2) < 1.2
