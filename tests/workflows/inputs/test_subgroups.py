"""Studies of some of the samples: those that are asked for, and those that missing values would make."""

import json

import numpy as np
import pytest

from tests.support import assert_same_table, assoc, least_squares, read_table, refusal, run


@pytest.mark.parametrize(("flag", "sex"), [("--keep-males", 1), ("--keep-females", 2)])
def test_keeping_a_sex_is_keeping_its_list(cohort, bfile, tmp_path, out, flag, sex):
    (listed := tmp_path / "listed").write_text("\n".join(np.array(cohort.ids)[cohort.sex == sex]))
    assert_same_table(assoc(bfile, out, flag), assoc(bfile, out, "--keep", listed))


def test_each_level_is_a_trait_of_its_own(cohort, bfile, tmp_path, out):
    trait = cohort.trait + (cohort.sex == 2) * cohort.copies[500].clip(0)
    traits = cohort.table(tmp_path / "traits", y=trait, sex=cohort.sex)
    assert "Warning" not in run("assoc", "--bfile", bfile, "--pheno", traits, "--loop-cats", "sex", "--out", out)
    assert list(json.loads(out.with_suffix(".json").read_text())["traits"]) == ["y.1", "y.2"]
    for sex in (1, 2):
        slopes, errors = least_squares(cohort, np.where(cohort.sex == sex, trait, np.nan))
        table = read_table(out, f"y.{sex}")
        assert table["n"].max() == (cohort.sex == sex).sum() and abs(table["beta"][500] - slopes[500]) < errors[500]
    assert "within each level of sex" in out.with_suffix(".html").read_text()


@pytest.fixture
def timed(cohort, bfile, tmp_path, out):
    """The flags of a study of times, with some columns blanked in the censored samples."""
    wait = np.random.default_rng(0).exponential(size=len(cohort.ids))
    whole = {"time": 1 + np.minimum(wait, 0.5), "event": 1.0 * (wait < 0.5), "age": cohort.trait}

    def flags(column, value, share=1):
        changed = (wait >= 0.5) & (np.arange(len(wait)) < share * len(wait))
        table = cohort.table(tmp_path / "traits", **whole | {column: np.where(changed, value, whole[column])})
        named = ["--pheno-name", "time", "--eventColList", "event", "--covar-name", "age"]
        return ["fit", "--bfile", bfile, "--pheno", table, *named, "--out", out]

    return flags


@pytest.mark.parametrize(("column", "value"), [("time", np.nan), ("time", 0), ("age", np.nan)])
def test_a_study_that_would_lose_every_censored_sample_is_refused(timed, column, value):
    assert "of its censored samples lack" in refusal(*timed(column, value))


def test_uneven_and_large_losses_are_warned_of(timed, cohort, bfile, tmp_path, out):
    assert "Warning" not in run(*timed("time", np.nan, 0.02))
    assert "and 0% of its samples with the event" in run(*timed("time", np.nan, 0.5))
    assert "only in those with the event" in run(*timed("event", np.nan))
    covariates = cohort.table(tmp_path / "covariates", births=np.where(cohort.sex == 2, cohort.population, np.nan))
    assert "for lack of the covariate 'births'" in run("fit", "--bfile", bfile, "--covar", covariates, "--out", out)
