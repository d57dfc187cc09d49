"""The whole product against its dense twin, and against plain regressions, where the screen takes its shortcuts."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calgwas
from calgwas.gwas.chromosomes import Kind
from calgwas.gwas.score.block import score_block
from calgwas.gwas.score.setting import make_setting
from calgwas.gwas.score.statistic import normal_scores
from calgwas.kernels.dosages import hard_rows
from calgwas.kernels.packed import pack
from calgwas.kernels.scan import layout
from calgwas.workflows.fit.stored import load_fit
from tests import reference
from tests.support import make_cohort

N = 8000
FAMILIES = ("normal", "skewed", "disease", "time")


def draw_traits(liability, rng, events=0.3):
    """Columns of each family, with a tenth of the values missing."""
    size = len(liability)
    wait = rng.exponential(size=size) / np.exp(liability)
    columns = {
        "normal": liability + rng.standard_normal(size),
        "skewed": liability + np.exp(rng.standard_normal(size)),
        "disease": 1.0 * (liability + rng.logistic(size=size) > np.quantile(liability, 0.5) + 2.5),
        "time": np.minimum(wait, np.quantile(wait, events) * rng.uniform(1, 1.001, size)),
    }
    event = 1 * (columns["time"] == wait)
    return {name: np.where(rng.random(size) < 0.1, np.nan, values) for name, values in columns.items()}, event


def fit_family(family, panel, columns, event, covariates, **options):
    options |= {"events": "event"} if family == "time" else {}
    traits = pl.DataFrame({family: columns[family], "event": event}, nan_to_null=True)
    variants = pl.DataFrame({"chromosome": panel.chromosomes})
    return calgwas.fit(panel.copies.T, traits, covariates.T, variants=variants, pheno_name=family, **options)


@pytest.fixture(scope="module")
def study():
    """Rare and common variants with modest effects. Every fourth goes with a covariate, and all lack 2% of calls."""
    panel, rng = make_cohort(N, 400, seed=5), np.random.default_rng(5)
    covariates = rng.standard_normal((6, N))
    frequency = np.geomspace(0.002, 0.3, 24)[:, None] * rng.uniform(0.5, 1.5, (24, 3))[:, panel.population]
    frequency[::4] *= np.where(covariates[0] > 0, 1.7, 0.3)
    copies = rng.binomial(2, frequency).astype(np.int8)
    liability = (
        0.4 * covariates[0] + 0.3 * panel.population + rng.choice([-0.08, 0.1], 24) / copies.std(axis=1) @ copies
    )
    copies[rng.random(copies.shape) < 0.02] = -1
    return panel, covariates, copies, *draw_traits(liability, rng)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_kernels_agree_with_the_twin(study, family, tmp_path):
    panel, covariates, copies, columns, event = study
    fit_family(family, panel, columns, event, covariates, outcome_model="none").save(tmp_path / "fit")
    stored = load_fit(tmp_path / "fit")
    fit, places = stored.fit, stored.samples.filter("analysed")["iid"].cast(int).to_numpy()
    places = np.searchsorted(np.sort(places), places)
    copies = copies[:, ~np.isnan(columns[family])]
    setting = make_setting(fit, [0], places >= 0, 0, Kind.AUTOSOME, places, len(places))
    out = score_block(hard_rows(pack(copies)), np.zeros(len(copies)), setting, trace=True)
    trait = fit.traits[0].take(order := setting.cells.samples)
    terms = np.vstack([fit.covariates, setting.terms.components])[:, order]
    null = reference.fit_null(trait.values, terms, trait.binary, trait.follow_up and trait.follow_up.exit)
    n_exact = 0
    for row in range(len(copies)):
        doses = np.where(copies[row] < 0, np.nan, copies[row])[places[order]]
        stratum = out.propensities[row, layout.STRATUM, setting.design.samples.cell_of]
        rare_enough = family != "normal" and (family != "skewed" or row == 1)  # the twin's draws are slow
        twin = reference.score_test(doses, stratum, null, refine=rare_enough)
        (statistic, variance, *_), effect = out.scores[row, 0], out.effects[row, 0]
        exact = abs(statistic) > 3.1 * np.sqrt(variance)
        n_exact += exact
        assert statistic / np.sqrt(variance) == pytest.approx(
            twin.statistic / np.sqrt(twin.variance), abs=0.01 if exact else 0.1
        )
        if rare_enough or (family == "normal" and row > 8):
            assert normal_scores(effect) == pytest.approx(twin.z, rel=0.03, abs=0.1)
        assert effect[layout.BETA] == pytest.approx(twin.beta, abs=(0.1 if exact else 0.25) * effect[layout.ERROR])
    assert 3 < n_exact < 23 or family == "normal"


def plain_slopes(family, values, event, doses, terms):
    """And their errors."""
    for dose in doses:
        used = ~np.isnan(values) & (dose >= 0)
        design = np.vstack([np.ones(len(dose)), terms, dose])[:, used]
        if family == "normal":
            yield np.linalg.lstsq(design.T, values[used])[0][-1]
        elif family == "disease":
            yield reference.regress(values[used], design, None, firth=True)[-1]
        else:
            yield reference.regress(event[used], design, values[used], firth=False)[-1]


@pytest.mark.parametrize(("family", "events"), [("normal", 1), ("disease", 1), ("time", 0.2), ("time", 1)])
@pytest.mark.parametrize("size", [600, 5000])
def test_with_no_score_and_no_component_a_notable_effect_is_a_plain_regressions(family, events, size):
    """For effects from small to huge. The last four variants are on X, and sex is no covariate."""
    panel, rng = make_cohort(size, 200, seed=6), np.random.default_rng(size)
    covariates, male = rng.standard_normal((3, size)), panel.sex == 1
    copies = rng.binomial(2, np.resize([0.3, 0.02, 0.1, 0.4], 12)[:, None] * (1 + 0.5 * np.tanh(covariates[0])))
    copies[8:] = np.where(male, 2 * (copies[8:] > 0), copies[8:])
    effects = np.resize([1.2, 2, -0.5, 0.3, 0.6], 12) * (0.6 if size > 1000 else 1)
    columns, event = draw_traits(effects @ copies + 0.7 * covariates[0] + male, rng, events)
    copies[rng.random(copies.shape) < 0.02] = -1
    samples = pl.DataFrame({"iid": panel.ids, "sex": panel.sex})
    traits = pl.DataFrame({"IID": panel.ids, "y": columns[family], "event": event}, nan_to_null=True)
    options = {"pheno_name": "y", "pcs": 0, "outcome_model": "none"} | ({"events": "event"} if family == "time" else {})
    given = pl.DataFrame(covariates.T).with_columns(IID=pl.Series(panel.ids))
    variants = pl.DataFrame({"chromosome": panel.chromosomes})
    fit = calgwas.fit(panel.copies.T, traits, given, samples=samples, variants=variants, **options)
    variants = pl.DataFrame({"chromosome": ["1"] * 8 + ["X"] * 4})
    table = calgwas.scan(copies.T.astype(np.int8), fit, samples=samples, variants=variants).table
    plain = [*plain_slopes(family, columns[family], event, copies[:8], covariates)]
    plain += plain_slopes(family, columns[family], event, copies[8:], np.vstack([covariates, male]))
    gaps = ((table["beta"] - np.array(plain)) / table["standard_error"]).filter(table["p_value"] < 1e-3)
    assert len(gaps) > 2
    assert_allclose(gaps, 0, atol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_no_p_value_is_far_under_the_chance_of_the_carriers_own_outcomes(seed):
    """The tested samples have fewer cases than the fit's, and calls are missing mostly in cases."""
    panel, rng = make_cohort(2000, 400, seed=seed), np.random.default_rng(seed)
    tested = rng.random(2000) < 0.6
    ill = rng.random(2000) < np.where(tested, 0.1, 0.4)
    samples, variants = pl.DataFrame({"iid": panel.ids}), pl.DataFrame({"chromosome": panel.chromosomes})
    fit = calgwas.fit(
        panel.copies.T, pl.DataFrame({"IID": panel.ids, "ill": 1 * ill}), samples=samples, variants=variants
    )
    ill = ill[tested]
    copies = (rng.random((1500, len(ill))) < np.where(ill, rng.uniform(0, 0.02, (1500, 1)), 0.0005)).astype(np.int8)
    copies[rng.random(copies.shape) < np.where(ill, 0.3, 0.02)] = -1
    variants = pl.DataFrame({"chromosome": ["2"] * 1500})
    p = calgwas.scan(copies.T, fit, samples=samples.filter(tested), variants=variants).table["p_value"].to_numpy()
    share = (ill & (copies >= 0)).sum(axis=1) / (copies >= 0).sum(axis=1)
    chance = stats.bernoulli.pmf(ill, share[:, None]).prod(axis=1, where=copies > 0)
    assert np.nanmin(p / chance) > 0.1 and np.nanmin(p) < 1e-3
