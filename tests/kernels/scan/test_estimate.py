"""The scan's kernel against scikit-learn and a plain NumPy twin."""

from dataclasses import replace
from functools import reduce
from math import comb

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression

from calgwas.gwas.chromosomes import Kind
from calgwas.gwas.null.mixed.model import Mixed
from calgwas.gwas.propensity.calibration import calibration_error, recalibrate
from calgwas.gwas.scan import estimate_variants
from calgwas.gwas.score.inspection import inspect_variants
from calgwas.gwas.score.setting import make_setting
from calgwas.gwas.traits import Trait
from calgwas.kernels.dosages import hard_rows, rows_of_dosages
from calgwas.kernels.packed import pack
from calgwas.kernels.scan import layout
from calgwas.kernels.scan.firth import fit_slope
from calgwas.kernels.scan.tails import log_two_sided
from calgwas.workflows.fit.stored import load_fit
from tests import reference


def soft_rows(copies):
    return rows_of_dosages(np.where(copies < 0, 65535, np.rint(copies * 16384.0)).astype(np.uint16, order="C"))


def as_outcome(residual, n_covariates=0, weight=None, ratio=1.0, attenuation=1.0, risk=None, **further):
    """A null model with these residuals, whichever group is left out."""
    root = np.ones(len(residual)) if weight is None else np.sqrt(weight)
    further |= {} if risk is None else {"risks": risk[None]}
    return Mixed(np.tile(residual, (5, 1)), root, n_covariates, ratio, attenuation, **further)


@pytest.fixture(scope="module")
def calls(cohort, fit):
    """In the fit's order of samples."""
    return cohort.copies[:, [cohort.ids.index(name) for name in load_fit(fit).samples["iid"]]]


@pytest.fixture(scope="module")
def inspect(fit):
    stored, covariates = load_fit(fit).fit, np.random.default_rng(0).standard_normal((8, 603))

    def inspected(copies, n_covariates=0, values=None, outcome=None, hard=False, **method):
        """`values` are residuals. `outcome` is a trait and its null model."""
        changed = replace(stored, method=replace(stored.method, **method), covariates=covariates[:n_covariates])
        if values is not None:
            changed = replace(changed, outcomes=[as_outcome(values)])
        if outcome is not None:
            changed = replace(changed, traits=[outcome[0]], outcomes=[replace(outcome[1], n_covariates=n_covariates)])
        setting = make_setting(changed, [0], np.ones(603, bool), 1, Kind.AUTOSOME, np.arange(603), 603)
        rows = hard_rows(pack(copies[None].astype(np.int8))) if hard else soft_rows(copies[None])
        return setting, inspect_variants(rows, np.zeros(1), setting)

    return inspected


@given(st.integers(0, 10_000), st.integers(2, 300), st.sampled_from([1, 2]))
def test_pooling_matches_scikit_learn(seed, size, alleles):
    rng = np.random.default_rng(seed)
    score = rng.random(size).round(2)
    treated, at = rng.binomial(alleles, score**2) / alleles, rng.random(20)
    expected = IsotonicRegression(out_of_bounds="clip").fit(score, treated).predict(at)
    assert_allclose(recalibrate("isotonic", score, treated, at), expected, atol=1e-12)


@pytest.mark.parametrize("variant", range(0, 200, 40))
def test_strata_give_the_propensities_of_the_twin(inspect, calls, variant):
    setting, seen = inspect(calls[variant])
    doses, components = seen.doses[0].astype(float), setting.terms.components[:, setting.cells.samples]
    stratum = reference.strata_of(doses, setting.design.samples.cell_of.astype(int), components)
    means = np.bincount(stratum, np.nan_to_num(doses)) / np.bincount(stratum, ~np.isnan(doses))
    assert np.abs(seen.means[0] - means[stratum]).mean() < 0.03  # the kernel orders the cells in 129 buckets


def cell_features(setting):
    """Each sample's row of the cells' basis, without the intercept, at unit variance."""
    return setting.cells.basis[1:, setting.design.samples.cell_of].T.astype(float) * np.sqrt(603)


@pytest.mark.parametrize("variant", range(0, 200, 40))
def test_naive_bayes_is_a_regression_that_leaves_the_cell_out(inspect, calls, variant):
    setting, seen = inspect(np.maximum(calls[variant], 0))
    share, cell_of = seen.doses[0] / 2, setting.design.samples.cell_of
    rarer = share if share.mean() <= 0.5 else 1 - share
    design, f = np.column_stack([np.ones(603), cell_features(setting)]), rarer.mean()
    for cell in np.flatnonzero(setting.cells.leverage[: cell_of.max() + 1] < 0.89):
        fitted = design[cell_of == cell][0] @ np.linalg.lstsq(design[cell_of != cell], rarer[cell_of != cell])[0]
        p = 1 / (1 + (1 - f) / f * np.exp(-(max(fitted, 0) - f) / (f * (1 - f))))
        assert_allclose(seen.scores[0, cell_of == cell], p if rarer is share else 1 - p, atol=1e-3)
    assert seen.estimates.miscalibration[0] / 603 == pytest.approx(calibration_error(seen.scores[0], share), abs=1e-4)


@pytest.mark.parametrize("variant", range(0, 200, 40))
def test_logistic_is_near_scikit_learns_with_the_cell_left_out(inspect, calls, variant):
    setting, seen = inspect(np.maximum(calls[variant], 0), propensity="logistic")
    cell_of, features = np.tile(setting.design.samples.cell_of, 2), np.tile(cell_features(setting), (2, 1))
    alleles, gaps = np.r_[seen.doses[0] > 0, seen.doses[0] > 1], []
    for cell in np.flatnonzero(setting.cells.leverage[: cell_of.max() + 1] < 0.8):
        model = LogisticRegression(tol=1e-8).fit(features[cell_of != cell], alleles[cell_of != cell])
        gaps.append(model.predict_proba(features[cell_of == cell][:1])[0, 1] - seen.scores[0, cell_of[:603] == cell][0])
    assert np.abs(gaps).max() < 0.015 and len(gaps) > 10


def draw_null_model(kind, covariates, rng):
    """A trait that a fifth of the samples lack, unless it is plain. Also each sample's r, v and d."""
    measured = (rng.random(603) < 0.8) | (kind == "plain")
    v = np.exp(rng.normal(0, 0.7 * (kind != "plain"), 603))
    risk = v / (v + 4)
    values = 1.0 * (rng.random(603) < risk) if kind == "disease" else np.sqrt(v) * rng.standard_normal(603)
    r, v = (values - risk, risk * (1 - risk)) if kind == "disease" else (values, v)
    d = v if kind in ("weighted", "disease") else np.ones(603)
    r = d * reference.off(r / d, np.vstack([np.ones(603), covariates]), d * measured)
    further = {"risk": risk[measured]} if kind == "disease" else {"variances": v[measured & (kind != "plain")]}
    outcome = as_outcome(r[measured], weight=d[measured], ratio=1.1, attenuation=0.9, **further)
    trait = Trait("y", np.where(measured, values, np.nan), kind == "disease", "")
    return (trait, outcome), measured * np.array([r, v, d, risk])


@pytest.mark.parametrize("estimand", ["overlap", "ate"])
@pytest.mark.parametrize("kind", ["plain", "uneven", "weighted", "disease"])
@pytest.mark.parametrize("covariates", ["none", "unrelated", "predicting"])
@pytest.mark.parametrize("form", ["calls", "swapped calls", "dosages"])
def test_effect_and_error_match_a_plain_twin(inspect, calls, fit, estimand, kind, covariates, form):
    rng, copies = np.random.default_rng(3), calls[7].astype(float)
    if covariates == "predicting":
        known = np.random.default_rng(0).standard_normal(603)  # the first covariate
        copies = np.where((copies >= 0) & (rng.random(603) < 0.6), np.digitize(known, [0.2, 1]), copies)
    if form != "calls":
        copies = np.where(copies < 0, -1, 0.7 * copies + rng.uniform(0, 0.6, 603) if form == "dosages" else 2 - copies)
    n_covariates = {"none": 0, "unrelated": 2, "predicting": 8}[covariates]
    outcome, by_sample = draw_null_model(kind, np.random.default_rng(0).standard_normal((8, 603))[:n_covariates], rng)
    setting, seen = inspect(copies, n_covariates, outcome=outcome, hard=form != "dosages", estimand=estimand)
    order, g, effect = setting.cells.samples, seen.doses[0].astype(float), seen.estimates.effects[0, 0]
    means = [np.nanmean(g[seen.strata[0] == s]) for s in np.unique(seen.strata[0])]
    assert (np.diff(means) > 0).all() and len(means) > 1
    terms = setting.fit.covariates[:, order]
    r, v, d, risk = by_sample[:, order]
    null = reference.Null(r, v, d, terms, risk if kind == "disease" else None, variance_ratio=1.1, attenuation=0.9)
    weight = np.array([1 / np.nanvar(g[seen.strata[0] == s]) for s in seen.strata[0]]) if estimand == "ate" else 1.0
    twin = reference.score_test(np.where(d > 0, g, np.nan), seen.strata[0], null, weight, refine=False)
    # The screen allows for terms that explain little by a shortcut, and is held to less.
    tolerance = 0.03 if covariates == "unrelated" else 0.01
    assert abs(twin.z) < 2, "the tails are held to the twin in tests/test_reference.py"
    assert effect[layout.BETA] / effect[layout.ERROR] == pytest.approx(twin.z, abs=2 * tolerance)
    assert effect[layout.ERROR] == pytest.approx(twin.beta / twin.z, rel=tolerance)


@pytest.mark.parametrize("n_traits", [1, 7, 40])
def test_both_ways_to_the_sums_agree_for_any_number_of_columns(fit, calls, n_traits):
    stored, rng = load_fit(fit).fit, np.random.default_rng(0)
    outcomes = [as_outcome(rng.exponential(size=603) - 1, 9) for _ in range(n_traits)]
    many = replace(stored, traits=stored.traits * n_traits, outcomes=outcomes, covariates=rng.normal(size=(9, 603)))
    setting = make_setting(many, list(range(n_traits)), np.ones(603, bool), 1, Kind.AUTOSOME, np.arange(603), 603)
    by_counts, by_carriers = (
        estimate_variants(rows, np.zeros(150), setting)
        for rows in (hard_rows(pack(calls[:150])), soft_rows(calls[:150]))
    )
    assert len(setting.design.columns.cell_weights)
    assert_allclose(by_counts.figures, by_carriers.figures, rtol=1e-5)
    assert_allclose(by_counts.effects, by_carriers.effects, rtol=1e-3, atol=1e-4)


def test_a_diseases_tail_is_near_that_of_its_carriers_own_risks(inspect):
    """Eight carriers, at high and low risk. The exact tail is that of their cases, given each stratum's."""
    rng, risk = np.random.default_rng(0), np.full(603, 0.02)
    setting, _ = inspect(np.zeros(603))
    carriers = setting.cells.samples[setting.cells.start[:-1:2][:8]]
    risk[carriers[4:]] = 0.2
    case = (rng.random(603) < risk) & ~np.isin(np.arange(603), carriers) | np.isin(np.arange(603), carriers[2:7])
    outcome = as_outcome(case - risk, risk=risk)
    _, seen = inspect(np.isin(np.arange(603), carriers) * 1.0, outcome=(Trait("y", 1.0 * case, True, ""), outcome))
    chances = np.ones(1)
    for mean in np.unique(seen.means[0]):
        members = setting.cells.samples[seen.means[0] == mean]
        own = reduce(np.convolve, [[1 - one, one] for one in risk[np.intersect1d(members, carriers)]], np.ones(1))
        own *= stats.binom.pmf(case[members].sum() - np.arange(len(own)), len(members) + 1 - len(own), 0.02)
        chances = np.convolve(chances, own / own.sum())
    mid_p, found = chances[5:].sum() - chances[5] / 2, np.exp(seen.estimates.effects[0, 0, layout.LOG_P])
    normal = 2 * stats.norm.sf((5 - risk[carriers].sum()) / np.sqrt((risk * (1 - risk))[carriers].sum()))
    assert mid_p / 2 < found < 2 * mid_p and normal < mid_p / 50


def test_saddlepoint_is_near_the_exact_tail_where_the_normal_is_not(inspect):
    """A residual of two values, and carriers spread evenly over one stratum: the exact test is Fisher's."""
    cell_of = np.empty(603, np.int64)
    setting, _ = inspect(np.zeros(603))
    cell_of[setting.cells.samples] = setting.design.samples.cell_of
    carriers = np.array([np.flatnonzero(cell_of == cell)[0] for cell in range(cell_of.max() + 1)])
    high = np.zeros(603)
    high[np.r_[carriers[:6], np.setdiff1d(np.arange(603), carriers)[::32]]] = 1
    _, seen = inspect(np.isin(np.arange(603), carriers).astype(float), values=(high - high.mean()) / high.std())
    n, k = len(carriers), int(high.sum())
    exact = [comb(k, hits) * comb(603 - k, n - hits) / comb(603, n) for hits in range(6, n + 1)]
    mid_p, found = sum(exact) - exact[0] / 2, np.exp(seen.estimates.effects[0, 0, layout.LOG_P])
    normal = 2 * stats.norm.sf(np.corrcoef(high, np.isin(np.arange(603), carriers))[0, 1] * np.sqrt(602))
    assert mid_p / 4 < found < 4 * mid_p and normal < mid_p / 100


def test_firth_maximises_the_penalised_likelihood():
    table = np.array([[900, 40, -0.01, -3], [90, 12, -0.01, -2], [4, 4, 0.99, -2.5]])
    size, cases, x, offset = table.T

    def loss(weights):
        p, design = 1 / (1 + np.exp(-offset - weights[0] - weights[1] * x)), np.stack([np.ones(3), x])
        information = design * size * p * (1 - p) @ design.T
        return -(cases @ np.log(p) + (size - cases) @ np.log(1 - p) + np.linalg.slogdet(information)[1] / 2)

    expected = optimize.minimize(loss, [0, 0], method="Nelder-Mead", tol=1e-9).x[1]
    assert numba.njit(lambda table: fit_slope(table, False))(table) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("z", [0, -2.5, 34.9, 35.1, 200])
def test_normal_tail_matches_scipy(z):
    assert log_two_sided.py_func(z) == pytest.approx(np.log(2) + stats.norm.logsf(abs(z)), abs=1e-6)
