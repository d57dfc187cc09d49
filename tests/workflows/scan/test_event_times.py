"""Times to events, against R's coxph, a plain partial likelihood, and nulls whose follow-up differs by ancestry."""

import json
import subprocess
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import calgwas
from calgwas.gwas.follow_up import FollowUp
from calgwas.gwas.null.regression import regression_of
from calgwas.gwas.traits import Trait
from tests.support import assert_same_table, assoc, make_cohort, read_table, refusal, run, tool, z_scores

FLAGS = ["--pheno-name", "time", "--eventColList", "event"]


def follow(log_hazard, rng, longest=1.0):
    """With late entry, and whole times, so that many are tied."""
    entry = rng.integers(0, 10, len(log_hazard))
    wait, limit = 30 * rng.exponential(np.exp(-log_hazard)), rng.uniform(5, 20, len(entry)) * longest
    return {"entry": entry, "time": entry + np.ceil(np.minimum(wait, limit)), "event": 1 * (wait < limit)}


def test_the_null_model_has_the_highest_partial_likelihood():
    rng = np.random.default_rng(0)
    terms = rng.standard_normal((3, 400))
    entry, time, event = follow([0.8, -0.5, 0] @ terms, rng).values()
    terms[2] += entry  # a term that goes with time, which Poisson's steps alone would be slow to fit

    def loss(slopes):
        hazards, total = np.exp(slopes @ terms), -(slopes @ terms) @ event
        for now in np.unique(time[event == 1]):
            tied = hazards[(time == now) & (event == 1)]
            total += np.log(hazards[(entry < now) & (time >= now)].sum() - np.arange(len(tied)) * tied.mean()).sum()
        return total

    trait = Trait("time", 1.0 * event, True, "", FollowUp(entry, time))
    coefficients, expected = regression_of(trait, terms[:2]).fit(terms[2:])
    assert_allclose(coefficients[1:], minimize(loss, np.zeros(3)).x, atol=2e-3)
    assert expected.sum() == pytest.approx(event.sum())


def test_hazard_ratios_agree_with_coxph(tmp_path, out):
    if subprocess.run("Rscript -e 'library(survival)'", shell=True, capture_output=True).returncode:
        pytest.skip("R's survival is not installed")
    cohort, rng = make_cohort(3000, 400), np.random.default_rng(1)
    age, tested = rng.standard_normal(3000), range(0, 100, 5)
    columns = follow(0.5 * cohort.effects @ cohort.copies + 0.4 * cohort.population + 0.5 * age - 0.7, rng)
    doses = {f"g{index}": cohort.copies[index] for index in tested}
    path = cohort.table(tmp_path / "traits", **columns, age=age, population=cohort.population, **doses)
    script = """library(survival); d <- read.delim(commandArgs(TRUE)); for (g in d[grep("^g", names(d))])
        cat(coef(summary(coxph(Surv(entry, time, event) ~ g + age + factor(population), d)))[1, c(1, 3)], "")"""
    beta, error = np.array(tool("Rscript", "-e", script, path).split(), float).reshape(-1, 2).T
    flags = ["--pheno", path, *FLAGS, "--entryColList", "entry", "--covar-name", "age", "--pcs", 2]
    found = assoc(cohort.write(tmp_path / "data"), out, *flags, trait="time")[list(tested)]
    assert np.abs((found["beta"].to_numpy() - beta) / error).mean() < 0.25
    assert found["beta"].to_numpy() @ beta / (beta @ beta) == pytest.approx(1, abs=0.05)
    assert_allclose(found["standard_error"], error, rtol=0.12)


def test_rare_alleles_hold_their_tails_and_keep_finite_effects():
    cohort, rng, traits = make_cohort(3000, 400), np.random.default_rng(2), {}
    for index, base in enumerate([-3.5, -2.5, -1.5, -0.5, 2]):
        columns = follow(base + 0.6 * cohort.population, rng, 1 + cohort.population)
        traits |= {f"{name}{index}": values for name, values in columns.items()}
    names = {"pheno_name": "time{0:4}", "events": "event{0:4}", "entries": "entry{0:4}"}
    variants = pl.DataFrame({"chromosome": cohort.chromosomes})
    fit = calgwas.fit(cohort.copies.T, pl.DataFrame(traits), variants=variants, pcs=2, **names)
    frequency = np.exp(rng.uniform(-7.5, -4, (4000, 1))) * np.array([0.2, 1, 2])[cohort.population]
    nulls = (rng.random(frequency.shape) < 2 * frequency).astype(np.int8)
    table = calgwas.scan(nulls.T, fit, variants=pl.DataFrame({"chromosome": ["2"] * 4000})).table.filter(status="ok")
    assert 0.005 < (table["p_value"] < 0.01).mean() < 0.012 and (table["p_value"] < 0.001).mean() < 0.0015
    assert table["beta"].abs().max() < 12 and table["standard_error"].is_finite().all()


def test_a_lone_carriers_p_value_is_the_chance_of_so_early_an_event():
    cohort, time = make_cohort(3000, 400), np.arange(1.0, 3001)
    traits, variants = {"time": time.clip(max=600), "event": 1 * (time < 600)}, {"chromosome": cohort.chromosomes}
    options = {"variants": pl.DataFrame(variants), "pcs": 2, "pheno_name": "time", "events": "event"}
    fit, lone = calgwas.fit(cohort.copies.T, pl.DataFrame(traits), **options), np.eye(3000, 30, dtype=np.int8)
    table = calgwas.scan(lone, fit, variants=pl.DataFrame({"chromosome": ["2"] * 30})).table
    # The hazard is that of the carrier's stratum, which its own event has raised.
    assert 0.9 < (table["p_value"] / (time[:30] / 3000)).median() < 1.5


def test_each_outcome_model_finds_an_effect_and_conditions_on_it(related, tmp_path, out):
    (way, cohort, family), rng = related, np.random.default_rng(3)
    shared = rng.normal(0, 0.03, 1500) @ cohort.copies[500:] + rng.normal(0, 0.3, 1200)[family]
    path = cohort.table(tmp_path / "traits", **follow(0.6 * cohort.copies[0] + shared - shared.mean() - 0.5, rng))
    given = ["--bfile", cohort.write(tmp_path / "data"), "--out", out]
    assert way in run("assoc", *given, "--pheno", path, *FLAGS, "--entryColList", "entry", "--no-report")
    table = read_table(out, "time")
    assert table["beta"][0] == pytest.approx(0.5, abs=0.17) and 0.82 < np.mean(z_scores(table)[1:500] ** 2) < 1.18
    run("scan", *given, "--fit", f"{out}.fit", "--condition", "rs0")
    table = read_table(out, "time")
    assert table["status"][0] == "collinear" and 0.82 < np.mean(z_scores(table)[1:500] ** 2) < 1.18


def test_parts_and_the_report_know_an_event_time(cohort, bfile, tmp_path, out):
    columns = follow(cohort.effects @ cohort.copies.clip(0), np.random.default_rng(4))
    time = np.where(np.arange(603) % 9, columns["time"], np.nan)
    path = cohort.table(tmp_path / "traits", time=time, event=columns["event"], age=cohort.trait)
    output = run("assoc", "--bfile", bfile, "--pheno", path, "--covar", path, *FLAGS, "--out", out)
    assert f"536 samples (0 missing), {columns['event'][~np.isnan(time)].sum()} events" in output
    assert "Hazard ratio" in Path(f"{out}.html").read_text() and "risk_difference" not in read_table(out, "time")
    assert json.loads(Path(f"{out}.json").read_text())["fit"]["covariates"] == ["age"]
    for part in ("1/2", "2/2"):
        run("scan", "--bfile", bfile, "--fit", f"{out}.fit", "--part", part, "--out", tmp_path / "split")
    run("merge", "--out", tmp_path / "split")
    assert_same_table(read_table(tmp_path / "split", "time"), read_table(out, "time"))


@pytest.mark.parametrize(
    ("column", "value", "problem"),
    [("time", -2, "cannot be negative"), ("event", 2, "an event is 1"), ("entry", 99, "after its exit")],
)
def test_a_bad_value_is_named_by_its_line(cohort, bfile, tmp_path, out, column, value, problem):
    columns = follow(np.zeros(603), np.random.default_rng(5))
    columns[column][40] = value
    flags = ["--pheno", cohort.table(tmp_path / "traits", **columns), *FLAGS, "--entryColList", "entry"]
    message = refusal("assoc", "--bfile", bfile, *flags, "--out", out)
    assert f"traits, line 42: '{column}'" in message and problem in message


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ("--eventColList event", "needs --pheno-name"),
        ("--pheno-name time --entryColList entry", "Name the events"),
        ("--pheno-name time,entry --eventColList event", "one for each time"),
        ("--pheno-name event --eventColList event", "as a time and an event"),
        ("--pheno-name time --eventColList event --baseline pca", "not defined for a censored trait"),
        ("--pheno-name time --eventColList event --apply-rint", "do not apply"),
    ],
)
def test_flags_that_do_not_fit_are_refused(cohort, bfile, tmp_path, out, flags, problem):
    path = cohort.table(tmp_path / "traits", **follow(np.zeros(603), np.random.default_rng(5)))
    assert problem in refusal("assoc", "--bfile", bfile, "--pheno", path, *flags.split(), "--out", out)
