"""The paper's models, estimators, baselines and simulations."""

import json
import shutil

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.support import assert_same_table, assoc, make_cohort, read_table, refusal, run, z_scores


@pytest.mark.parametrize(
    "flags",
    [
        "--features snps",
        "--features snps --propensity logistic --folds 3 --estimator iptw",
        "--features snps --calibration none --estimand ate --weights ht --estimator iptw",
        "--features snps --calibration sigmoid --estimand ate --trim 0.05",
        "--calibration none",
        "--calibration sigmoid --estimator iptw --coding dominant",
        "--estimand ate --weights ht",
        "--estimand ate --outcome-model arms",
    ],
)
def test_each_methods_errors_are_right_and_a_stored_fit_repeats_it(cohort, bfile, out, tmp_path, flags):
    table = assoc(bfile, out, *flags.split())
    causal = cohort.effects != 0
    assert 0.8 < np.nanmean(z_scores(table)[~causal] ** 2) < 1.2
    if "dominant" not in flags:
        assert (np.abs(table["beta"] - cohort.effects) < 3.5 * table["standard_error"]).filter(causal).all()
    run("scan", "--bfile", bfile, "--fit", f"{out}.fit", "--out", tmp_path / "again", "--part", "1/7")
    lines = (tmp_path / "again.parts/1-of-7/0.tsv").read_bytes()
    (tmp_path / "again.PHENO1.tsv").write_bytes(lines)
    assert_same_table(read_table(tmp_path / "again"), table[:114], 0.1 if "logistic" in flags else 1e-3)


@pytest.mark.parametrize(("model", "features"), [("mlp", "pcs"), ("forest", "snps"), ("adaboost", "pcs")])
def test_scikit_learn_models_find_the_effect_and_say_how_long_they_take(tmp_path, out, model, features):
    cohort = make_cohort(200, 60, seed=1)
    (tmp_path / "one").write_text("rs0\n")
    flags = ["--propensity", model, "--features", features, "--folds", 2, "--extract", tmp_path / "one"]
    output = run("assoc", "--bfile", cohort.write(tmp_path / "data"), "--out", out, "--no-report", *flags)
    assert "will take about" in output.split("Samples:")[0]
    row = read_table(out).row(0, named=True)
    assert abs(row["beta"] - 0.6) < 3 * row["standard_error"] < 0.6


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--weights ht", "Add --estimand ate"),
        ("--trim 0.1", "need no bound"),
        ("--folds 3", "have no --folds"),
        ("--outcome-model arms --estimator iptw", "no outcome model"),
        ("--baseline pca --estimator iptw", "--estimator does not apply"),
    ],
)
def test_a_flag_that_could_not_do_what_it_says_is_refused(bfile, out, flags, reason):
    assert reason in refusal("assoc", "--bfile", bfile, "--out", out, *flags.split())


def test_linked_variants_get_a_window_and_a_warning(cohort, tmp_path, out):
    doubled = cohort.with_copies(cohort.copies[np.arange(800) // 2 * 2]).write(tmp_path / "data")
    assert "known to fail" in run("assoc", "--bfile", doubled, "--out", out, "--features", "snps", "--no-report")
    assert np.abs(z_scores(read_table(out))[cohort.effects != 0]).min() > 4


def test_naive_baseline_is_least_squares(tmp_path, out):
    cohort = make_cohort(300, 100)
    table = assoc(cohort.write(tmp_path / "data"), out, "--baseline", "naive")
    fits = [stats.linregress(copies, cohort.trait) for copies in cohort.copies]
    assert_allclose(
        table.select("beta", "standard_error", "p_value"), [(f.slope, f.stderr, f.pvalue) for f in fits], 1e-3, 1e-6
    )


@pytest.mark.parametrize("baseline", ["pca", "fa"])
def test_components_and_factors_remove_the_confounding(cohort, bfile, out, baseline):
    assert 0.8 < np.mean(z_scores(assoc(bfile, out, "--baseline", baseline))[cohort.effects == 0] ** 2) < 1.2


def test_mixed_model_is_generalised_least_squares_at_each_variants_reml(tmp_path, out):
    cohort = make_cohort(150, 200)
    table = assoc(cohort.write(tmp_path / "data"), out, "--baseline", "lmm")
    minor = np.minimum(cohort.copies.sum(axis=1), 300 - cohort.copies.sum(axis=1))
    centred = (cohort.copies - cohort.copies.mean(axis=1, keepdims=True))[minor >= 5]

    def solved(log_ratio, variant):
        covariance = np.exp(log_ratio) * centred.T @ centred + np.eye(150)
        x = np.c_[cohort.copies[variant], np.ones(150)]
        information = x.T @ np.linalg.solve(covariance, x)
        beta = np.linalg.solve(information, x.T @ np.linalg.solve(covariance, cohort.trait))
        squares = (cohort.trait - x @ beta) @ np.linalg.solve(covariance, cohort.trait)
        deviance = 148 * np.log(squares) + np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
        return deviance, beta[0], np.sqrt(squares / 148 * np.linalg.inv(information)[0, 0])

    for variant in (0, 10, 77):
        best = optimize.minimize_scalar(lambda at, variant=variant: solved(at, variant)[0], bounds=(-12, 2)).x
        assert_allclose(table.select("beta", "standard_error").row(variant), solved(best, variant)[1:], atol=3e-3)


@pytest.mark.parametrize(
    "generator", ["spatial", "balding-nichols", "balding-nichols --bfile", "tgp --bfile", "hgdp --bfile"]
)
def test_generators_write_the_papers_shares_of_variance(bfile, tmp_path, out, generator):
    prefix = tmp_path / "simulated"
    run("simulate", *generator.split(), *[bfile] * ("bfile" in generator), "--samples", 1500, "--out", prefix)
    effects, samples = (pl.read_csv(f"{prefix}.{name}", separator="\t") for name in ("effects", "samples"))
    covariates = tmp_path / "covariates"
    samples.select("IID", "cluster").write_csv(covariates)
    table, causal = assoc(prefix, out, "--covar", covariates, "--baseline", "naive"), effects["beta"].abs().arg_max()
    row, beta = table.row(causal, named=True), effects["beta"][causal]
    assert (effects["beta"] != 0).sum() == 1 and abs(row["beta"] - beta) < 3 * row["standard_error"]
    carriers = 2 * row["effect_allele_frequency"]
    assert beta**2 * carriers * (1 - carriers) == pytest.approx(100, rel=1e-3)


def test_calibration_cuts_the_error_of_naive_bayes(tmp_path, out):
    run("simulate", "spatial", "--out", tmp_path / "data")
    truth = pl.read_csv(tmp_path / "data.effects", separator="\t")["beta"]
    flags = "--features snps --estimator iptw --estimand ate --weights ht"
    plain, calibrated = (
        np.linalg.norm(assoc(tmp_path / "data", out, *flags.split(), "--calibration", kind)["beta"] - truth)
        for kind in ("none", "isotonic")
    )
    before, after = json.loads(out.with_suffix(".json").read_text())["fit"]["propensity"]["calibration_error"]
    assert calibrated < plain / 5 and after < before / 3


def test_the_cohort_has_its_true_effects_on_odd_chromosomes(tmp_path, out):
    prefix = tmp_path / "cohort"
    run("simulate", "cohort", "--samples", 800, "--variants", 1200, "--chromosomes", 4, "--causal", 4, "--out", prefix)
    effects = pl.read_csv(f"{prefix}.effects", separator="\t")
    table, causal = assoc(prefix, out, "--pheno", f"{prefix}.pheno", trait="mean"), effects["beta"] != 0
    assert set(effects.filter(causal)["chromosome"]) <= {1, 3} and causal.sum() == 4
    assert ((table["beta"] - effects["beta"]).abs() < 4 * table["standard_error"]).filter(causal).all()
    assert json.loads(out.with_suffix(".json").read_text())["traits"]["disease"]["cases"] == 32


def test_bench_times_whole_processes(bfile, out):
    output = run("bench", "--bfile", bfile, "--work", "missing", "--scan-variants", 1600, "--repeats", 1, "--out", out)
    rows = json.loads(out.with_suffix(".json").read_text())["results"]
    assert [row["program"] for row in rows] == ["calgwas", "plink2"][: 1 + bool(shutil.which("plink2"))]
    assert [row["variants"] for row in rows] == [1600, 800][: len(rows)] and "SNPs a second" in output
    assert out.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
