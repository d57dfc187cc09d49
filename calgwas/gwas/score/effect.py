"""The effects that are too large for the null model to stand still: all of its fixed terms are then fitted again."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.follow_up import RiskSets
from calgwas.gwas.null.mixed.model import Mixed
from calgwas.gwas.null.regression import LOGISTIC_RIDGE, expected_values
from calgwas.gwas.score.inspection import Inspection, inspect_variants
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import Estimates, normal_scores
from calgwas.kernels.bundles import bundled
from calgwas.kernels.dosages import Rows
from calgwas.kernels.scan import layout
from calgwas.kernels.scan.firth import LEAST_INFORMATION
from calgwas.kernels.scan.large import make_refit, measure_noise_left
from calgwas.kernels.scan.layout import BETA, ERROR, EXPLAINED, INFORMATION, LOG_P, SCORE_VARIANCE, STATISTIC
from calgwas.kernels.scan.refine import CERTAIN_Z, EXACT_Z

# Holding the other terms still costs a log odds ratio about z³ / (4 Σ d) of its standard error. Holding the baseline
# hazard costs z³ / Σ d, times the share of samples that an event takes out of the risk set.
LEAST_COST, TOLERATED_COST = 1 / 4, 1 / 16
LARGE_SHARE = (0.05, 0.2)  # of the variance, in the strata that count
TOLERANCE = 0.005  # of a standard error
MOST_STEPS = 60
DOSES_AT_ONCE = 1 << 19
_PLAIN_SLOPES = WeakKeyDictionary[Setting, dict[int, NDArray]]()  # a cache must not keep a setting's arrays alive


@dataclass(frozen=True)
class _Variant:
    """Over the setting's samples."""

    doses: NDArray  # NaN where missing
    stratum: NDArray


def fit_large_effects(rows: Rows, positions: NDArray, setting: Setting, found: Estimates) -> None:
    """Mend their figures in place."""
    large = _are_large(setting, found)
    chosen = np.flatnonzero(large.any(axis=1))
    is_quantity = setting.design.traits.family == layout.QUANTITATIVE
    at_once = 1 + DOSES_AT_ONCE // len(setting.cells.samples)
    for first in range(0, len(chosen), at_once):
        some = chosen[first : first + at_once]
        seen = inspect_variants(rows.take(some), positions[some], setting, test=False)
        if len(pairs := np.argwhere(large[some] & is_quantity)):
            own = some[pairs[:, 0]], pairs[:, 1]
            found.effects[own] = _mend_errors(seen, pairs, setting, found.scores[own], found.effects[own])
        for at, trait in np.argwhere(large[some] & ~is_quantity):
            variant = _Variant(seen.doses[at], seen.strata[at])
            _mend_ratio(variant, trait, setting, found.scores[some[at], trait], found.effects[some[at], trait])


def _are_large(setting: Setting, found: Estimates) -> NDArray:
    """(variants, traits). The ATE's odds ratio is no regression's, and stays as it is."""
    large, traits = found.effects[..., LOG_P] < -(EXACT_Z**2) / 2, setting.design.traits
    rows, trait = np.nonzero(large)
    z = np.abs(found.effects[rows, trait, BETA] / found.effects[rows, trait, ERROR])
    information, size = (
        setting.totals[traits.column[trait, layout.WEIGHT]],
        setting.totals[traits.column[trait, layout.MARK]],
    )
    cost = z**3 / information * np.maximum(LEAST_COST, information / size)
    large[rows, trait] = np.where(
        traits.family[trait] == layout.QUANTITATIVE,
        (z > CERTAIN_Z[0]) & (found.scores[rows, trait, EXPLAINED] > LARGE_SHARE[0] / 2),
        (z > EXACT_Z) & (cost > TOLERATED_COST) & setting.fit.method.is_regression,
    )
    return large


def _mend_errors(seen: Inspection, pairs: NDArray, setting: Setting, scores: NDArray, effects: NDArray) -> NDArray:
    """Once the null is beyond doubt, the error should be that of least squares. There is a row for each pair."""
    from scipy.special import log_ndtr

    work, doses, measured = bundled(make_refit(setting.design)), np.ascontiguousarray(seen.doses), np.empty(pairs.shape)
    measure_noise_left(doses, seen.by_cell, pairs.copy(), setting.bundles[True], work, measured)
    freedom = np.maximum(measured[:, 1] - setting.design.terms.size, 2)
    chi2, z = scores[:, STATISTIC] ** 2 / scores[:, SCORE_VARIANCE], np.abs(normal_scores(effects))
    is_mixed = (setting.fit.dense is not None) & (pairs[:, 1] < len(setting.traits))
    left = np.maximum(np.where(is_mixed, 1 - chi2 / freedom, measured[:, 0]), 1e-12)
    t_squared = chi2 / left * (freedom - 1) / freedom
    z, share = towards_least_squares(z, t_squared, left, freedom)
    effects[:, ERROR] *= (np.abs(effects[:, BETA]) / np.sqrt(t_squared) / effects[:, ERROR]) ** share
    effects[:, LOG_P] = np.log(2) + log_ndtr(-z)
    return effects


def towards_least_squares(z: Any, t_squared: Any, left: Any, freedom: Any) -> tuple[Any, Any]:
    """The size of z, and how far it moved towards that of t. `left` is the share of noise that the effect leaves."""
    share = np.interp(z, CERTAIN_Z, (0, 1)) * np.interp(1 - left, LARGE_SHARE, (0, 1))
    return z + share * (np.sqrt((freedom - 1.5) * np.log1p(t_squared / (freedom - 1))) - z), share


class _Likelihood:
    """A logistic or Cox regression of one trait, in some of a setting's samples, with no polygenic score."""

    def __init__(self, setting: Setting, trait: int, used: NDArray) -> None:
        own, terms = setting.fit.traits[setting.traits[trait]].take(setting.cells.samples[used]), setting.design.terms
        self.outcome = own.values.astype(np.float32)
        self.risk_sets = own.follow_up and RiskSets(own.follow_up, own.values == 1)
        self.design = np.zeros((used.sum(), terms.size + 2), np.float32)  # the intercept is first, and the dose last
        self.design[:, 0] = 1
        self.design[:, 1:-1] = terms.rows.compress(used, axis=0)[:, : terms.size] * np.float32(len(used) ** 0.5)
        self.ridge = np.r_[1e-6, np.full(terms.size, LOGISTIC_RIDGE), 1e-9]

    def expected(self, slopes: NDArray) -> tuple[NDArray, NDArray]:
        """Each sample's mean, and its weight."""
        predictor = self.design @ slopes.astype(np.float32)
        mean = self.risk_sets.expected(predictor) if self.risk_sets else expected_values(predictor, True)
        mean = mean.astype(np.float32)
        return mean, mean if self.risk_sets else mean * (1 - mean)

    def covariance(self, slopes: NDArray, weight: NDArray) -> NDArray:
        scaled = self.design * np.sqrt(weight)[:, None]
        information = scaled.T @ scaled + np.diag(self.ridge)
        if self.risk_sets:  # the baseline takes up what the dose's mean does over time
            means = self.risk_sets.means(self.design @ slopes.astype(np.float32), self.design[:, -1:].T)
            known = 1 / np.linalg.inv(information)[-1, -1]
            information[-1, -1] -= min(means.var() * means.size, 0.9 * known)
        return np.linalg.inv(information)

    @np.errstate(invalid="ignore")  # OpenBLAS may raise that flag in a narrow product of finite floats
    def maximise(self, slopes: NDArray, firth: bool) -> tuple[NDArray, NDArray]:
        """From these slopes. Their covariance comes too. It is found again only after a long step."""
        largest, half_leverage = np.inf, np.float32(0)
        for _ in range(MOST_STEPS):
            mean, weight = self.expected(slopes)
            if largest > 0.1:
                covariance = self.covariance(slopes, weight)
                if firth:
                    half_leverage = np.vecdot(self.design @ covariance.astype(np.float32), self.design) / 2
            errors = self.outcome - mean + half_leverage * weight * (1 - 2 * mean)
            step = covariance @ (errors @ self.design - self.ridge * slopes)
            largest = float(np.abs(self.design @ step.astype(np.float32)).max())
            slopes = slopes + step / max(1, largest / 2) / (1 + float(np.max(half_leverage * weight)))
            if (step**2 < TOLERANCE**2 * covariance.diagonal()).all():
                break
        return slopes, covariance


def _plain_slopes(setting: Setting, trait: int) -> NDArray:
    known = _PLAIN_SLOPES.setdefault(setting, {})
    if trait not in known:
        likelihood = _Likelihood(setting, trait, setting.column(trait, layout.MARK) > 0)
        known[trait] = likelihood.maximise(np.zeros(likelihood.design.shape[1]), firth=False)[0]
    return known[trait]


def _mend_ratio(variant: _Variant, trait: int, setting: Setting, score: NDArray, effect: NDArray) -> None:
    """Firth's regression or Cox's, on the dose less its stratum's mean, the covariates and the components."""
    used = ~np.isnan(variant.doses) & (setting.column(trait, layout.MARK) > 0)
    likelihood, slopes = _Likelihood(setting, trait, used), _plain_slopes(setting, trait).copy()
    doses, stratum, d = variant.doses[used], variant.stratum[used], setting.column(trait, layout.WEIGHT)[used]
    likelihood.design[:, -1] = doses - (np.bincount(stratum, d * doses) / np.bincount(stratum, d).clip(1e-30))[stratum]
    if isinstance(setting.fit.outcomes[setting.traits[trait]], Mixed):
        _move_outcomes(likelihood, slopes, score[STATISTIC] / score[INFORMATION])
    slopes[-1] = effect[BETA]
    slopes, covariance = likelihood.maximise(slopes, firth=not likelihood.risk_sets)
    has_peak = 0 < covariance[-1, -1] < (1 if likelihood.risk_sets else 2) / LEAST_INFORMATION
    if has_peak and slopes[-1] * effect[BETA] > 0:
        effect[[BETA, ERROR]] *= slopes[-1] / effect[BETA]


def _move_outcomes(likelihood: _Likelihood, slopes: NDArray, one_step: float) -> None:
    """The regression knows no relatives. So move its outcomes, until its first step is the mixed model's."""
    mean, weight = likelihood.expected(slopes)
    row = likelihood.covariance(slopes, weight)[-1]
    alpha = likelihood.design @ (row / row[-1])
    gap = one_step - alpha @ (likelihood.outcome - mean) / (alpha**2 @ weight)
    likelihood.outcome = (likelihood.outcome + gap * alpha * weight).astype(np.float32)
