"""The cross-fitted score: what it gains, what it says of itself, and that nothing but the data changes it."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import calgwas
from calgwas.workflows.fit import cross_fit
from tests.support import assoc, least_squares, make_cohort, read_table, refusal, run, tool, z_scores

FITTED, FRESH = slice(3000), slice(3000, None)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """4,500 samples, of which 3,000 are fitted. Forty variants of chromosomes 1 and 2 explain 60% of the trait."""
    cohort, rng, folder = make_cohort(4500, 1200, seed=3), np.random.default_rng(3), tmp_path_factory.mktemp("study")
    effects = np.zeros(1200)
    effects[rng.choice(600, 40, replace=False)] = rng.standard_normal(40)
    within = np.eye(3)[cohort.population]
    effects *= (
        np.sqrt(0.6) / (effects @ cohort.copies - within @ np.linalg.lstsq(within, effects @ cohort.copies)[0]).std()
    )
    trait = effects @ cohort.copies + cohort.population + rng.normal(0, np.sqrt(0.4), 4500)
    cohort = replace(cohort, effects=effects, trait=trait)
    assoc(cohort.write(folder / "data", samples=FITTED), folder / "run")
    return cohort, folder


def test_it_gains_most_of_what_the_true_score_would_and_keeps_the_nulls(study):
    cohort, folder = study
    table, causal = read_table(folder / "run"), cohort.effects != 0
    fitted = replace(cohort, copies=cohort.copies[600:, FITTED], population=cohort.population[FITTED])
    beta, best = least_squares(fitted, (cohort.trait - cohort.effects @ cohort.copies)[FITTED])
    assert np.median(table["standard_error"][600:] / best) < 1.06
    assert np.mean(z_scores(table)[600:] ** 2) == pytest.approx(np.mean((beta / best) ** 2), abs=0.06)
    assert table["beta"].filter(causal) @ cohort.effects[causal] / (cohort.effects @ cohort.effects) == pytest.approx(
        1, abs=0.05
    )


def test_exported_weights_predict_fresh_samples_as_the_log_says(study):
    cohort, folder = study
    record = json.loads((folder / "run.json").read_text())["traits"]["PHENO1"]
    assert abs(record["heritability"] - 0.6) < 2 * record["heritability_error"] < 0.5
    run("export", "--out", folder / "run", "--scores")
    weights = pl.read_csv(folder / "run.PHENO1.scores.tsv", separator="\t")
    score = weights["weight"].to_numpy() @ cohort.copies[[int(name[2:]) for name in weights["rsid"]], FRESH]
    within = np.eye(3)[cohort.population[FRESH]]
    left = [values - within @ np.linalg.lstsq(within, values)[0] for values in (cohort.trait[FRESH], score)]
    assert 1 - np.var(left[0] - left[1]) / np.var(left[0]) == pytest.approx(record["accuracy"], abs=0.04)
    fresh = cohort.write(folder / "fresh", samples=FRESH)
    tool(
        "plink2",
        "--bfile",
        fresh,
        "--score",
        folder / "run.PHENO1.scores.tsv",
        "header",
        "cols=scoresums",
        "--out",
        fresh,
    )
    assert_allclose(pl.read_csv(f"{fresh}.sscore", separator="\t")["SCORE1_SUM"], score, atol=1e-4)


def test_heritability_holds_whether_common_variants_carry_it_or_rare_ones(tmp_path, out):
    """Each common variant has four copies in the panel, and no rare one has any."""
    rng, n_samples = np.random.default_rng(8), 2000
    kinds = {"common": rng.uniform(0.2, 0.5, (200, 1)), "rare": rng.uniform(0.02, 0.04, (200, 1))}
    kinds = {name: rng.binomial(2, frequency, (200, n_samples)).astype(np.int8) for name, frequency in kinds.items()}
    copies = np.stack([kinds["common"]] * 4 + [kinds["rare"]], axis=1).reshape(1000, n_samples)
    cohort, traits = make_cohort(n_samples, 1000).with_copies(copies), {}
    for name, causal in kinds.items():
        genetic = rng.standard_normal(200) @ causal
        traits[name] = genetic / genetic.std() + rng.standard_normal(n_samples)
    pheno = cohort.table(tmp_path / "traits", **traits)
    run("fit", "--bfile", cohort.write(tmp_path / "data"), "--pheno", pheno, "--out", out)
    found = json.loads(out.with_suffix(".json").read_text())["traits"]
    assert [found[name]["heritability"] for name in kinds] == pytest.approx([0.5, 0.5], abs=0.1)


def test_a_baseline_has_no_weights_to_export(bfile, out):
    assoc(bfile, out, "--baseline", "naive")
    assert "no polygenic weights" in refusal("export", "--out", out, "--scores")


def test_a_panel_on_disk_gives_the_same_table_as_one_in_memory(study, out):
    _, folder = study
    fit = ["fit", "--bfile", folder / "data", "--out", out, "--threads", 1]
    run(*fit)
    needed = json.loads(out.with_suffix(".json").read_text())["memory_needed_mib"]
    assert "read for each pass" in run(*fit, "--memory", needed)
    run("scan", "--bfile", folder / "data", "--fit", f"{out}.fit", "--out", out)
    assert read_table(out).equals(read_table(folder / "run")) and not list(out.parent.glob(".*"))


def test_an_interrupted_fit_resumes_from_its_last_pass(study, out, monkeypatch):
    _, folder = study
    written, write = [], cross_fit.write_archive

    def write_and_stop(*arguments):
        written.append(write(*arguments))
        if len(written) == 2:
            raise SystemExit(143)

    command = ["assoc", "--bfile", folder / "data", "--out", out, "--no-report"]
    monkeypatch.setattr(cross_fit, "write_archive", write_and_stop)
    run(*command, status=143)
    assert "Resuming: 2 of" in run(*command) and len(written) == cross_fit.PASSES
    assert read_table(out).equals(read_table(folder / "run"))


def test_quiet_samples_count_for_more_only_with_precision_weights(study, out, tmp_path):
    """The effect is 1 in a quiet population, and 0 in the two noisy ones."""
    cohort, folder = study
    quiet, rng = cohort.population == 0, np.random.default_rng(0)
    trait = quiet * cohort.copies[0] + rng.standard_normal(4500) * np.where(quiet, 0.5, 2.5)
    flags = ["--pheno", cohort.table(tmp_path / "traits", PHENO1=trait), "--chr", 1]
    assert assoc(folder / "data", out, *flags, "--precision-weights")["beta"][0] > 0.8
    assert assoc(folder / "data", out, *flags)["beta"][0] == pytest.approx(1 / 3, abs=0.15)
    assert assoc(folder / "data", out, *flags, "--estimand", "ate")["beta"][0] == pytest.approx(1 / 3, abs=0.15)


def test_another_seed_hardly_moves_a_small_cohort(bfile, expected, out):
    assert np.median(np.abs(z_scores(assoc(bfile, out, "--seed", 2)) - z_scores(expected))) < 0.05


def test_nulls_hold_where_an_admixed_group_has_a_mean_of_its_own():
    """It lies halfway between two populations, so no line through the components fits it."""
    rng = np.random.default_rng(0)
    group = np.arange(3000) % 3
    ends = rng.uniform(0.1, 0.9, (2, 600, 1))
    copies = rng.binomial(2, ends[0] + (ends[1] - ends[0]) * group / 2).astype(np.int8)
    private = ((rng.random((150, 3000)) < 0.1) & (group == 1)).astype(np.int8)
    variants = pl.DataFrame({"chromosome": (1 + np.arange(600) // 150).astype(str)})
    fit = calgwas.fit(copies.T, rng.standard_normal((3000, 4)) + (group == 1)[:, None], variants=variants, pcs=2)
    assert np.mean(z_scores(calgwas.scan(private.T, fit, variants=variants[:150]).table) ** 2) < 1.15
