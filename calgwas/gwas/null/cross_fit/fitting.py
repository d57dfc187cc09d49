"""Before and after the passes: a trait as a weighted regression, and each group's null model with its score."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.components import Ancestry
from calgwas.gwas.cohort import Cohort
from calgwas.gwas.null.cell_means import nonlinear_ancestry_effect
from calgwas.gwas.null.cross_fit.model import CrossFit
from calgwas.gwas.null.model import FixedTerms, Genetics
from calgwas.gwas.null.noise import precision_weights, variances_of
from calgwas.gwas.null.regression import Regression, chances_of_events, regression_of
from calgwas.gwas.relatives.families import pair_covariances, relatedness
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.gwas.traits import Trait

SCORE_STEPS = 127  # on each side of the middle, so that a score is a byte
SLOPE_TOLERANCE = 0.1
JUDGED_Z = 8.0  # under it, chance alone moves the stand-ins' slope by that much


@dataclass(frozen=True)
class Response:
    """A trait off the covariates and the components, on the scale where its noise has variance 1 / weight."""

    target: NDArray  # (the fit's samples,) 0 where it is missing, as is the weight
    weight: NDArray
    variance: float  # of the trait, on the same scale


@lru_cache(maxsize=1)
def _of_all_samples(cohort: Cohort) -> Regression:
    """Molecular traits mostly lack no sample, and there are thousands."""
    return Regression(np.zeros(len(cohort.sex)), False, cohort.covariates)


class _Regressions:
    """One trait's, on the covariates, a group's components and perhaps a score. Arrays cover its samples."""

    def __init__(self, trait: Trait, cohort: Cohort) -> None:
        self.trait = trait
        self.cohort = cohort
        self.measured = trait.measured
        self.values = trait.values[self.measured]
        self.regression = self._regression(None)

    def _regression(self, weight: NDArray | None) -> Regression:
        if weight is None and not self.trait.binary and self.measured.all():
            return _of_all_samples(self.cohort).of_other_values(self.values)
        return regression_of(self.trait, self.cohort.covariates.compress(self.measured, axis=1), weight)

    def weigh(self, weight: NDArray) -> None:
        self.regression = self._regression(weight.astype(np.float64))

    def components(self, group: int = -1) -> NDArray:
        components = self.cohort.ancestry.components(group)
        return components if len(self.values) == len(self.measured) else components.compress(self.measured, axis=1)

    def fit(self, group: int = -1, score: NDArray | None = None) -> tuple[NDArray, NDArray]:
        """The coefficients, and each sample's expected value."""
        if score is None:
            return self.regression.fit(self.components(group), key=group % len(self.cohort.ancestry.scores))
        return self.regression.fit(np.vstack([self.components(group), score]))

    def noise(self, expected: NDArray) -> NDArray:
        return variances_of((self.values - expected) ** 2, self.trait, self.cohort)


def working_response(trait: Trait, cohort: Cohort) -> Response:
    fits = _Regressions(trait, cohort)
    values, expected = fits.values, fits.fit()[1]
    weight = np.ones(len(values))
    if trait.binary:
        weight = chances_of_events(fits.regression, fits.components()) if trait.timed else expected * (1 - expected)
    elif cohort.method.precision_weights:
        fits.weigh(weight := precision_weights(fits.noise(expected)))
        expected = fits.fit()[1]
    target = (values - expected) / (weight if trait.binary else 1)
    weight = weight / weight.mean() if np.ptp(weight) > 0 else np.ones(len(weight))
    unit = float(np.sqrt(np.mean(weight * target**2)))
    variance = np.mean((weight * target) ** 2) / np.mean(weight**2) if trait.binary else np.mean(target**2)
    padded = np.zeros((2, len(trait.values)), np.float32)
    padded[:, trait.measured] = target / unit, weight
    return Response(padded[0], padded[1], float(variance / unit**2))


@dataclass(frozen=True)
class Prediction:
    """One trait's, by the model that left each sample out."""

    shares: NDArray  # (groups, samples), off the whole genome's components
    taken_out: NDArray  # (groups, components, folds) of those
    components: NDArray  # (samples, components), orthonormal, with the intercept
    fold: NDArray

    def scores(self, ancestry: Ancestry) -> Iterator[NDArray]:
        """Without each group, and then with all."""
        total = self.shares.sum(axis=0)
        for group, share in enumerate(self.shares):
            yield total - share + (self._given_back(group, ancestry) if ancestry.leaves_groups_out else 0)
        yield total

    def _given_back(self, group: int, ancestry: Ancestry) -> NDArray:
        """What was taken out of a score, but for the part that the group's own components have too.

        The whole genome's components know the group's variants, which would otherwise seem to have effects.
        """
        known = np.vstack([np.ones(len(self.fold)), ancestry.components(group)], dtype=np.float32)
        removed = self.components @ (self.taken_out.sum(axis=0) - self.taken_out[group])
        removed -= known.T @ np.linalg.lstsq(known @ known.T, known @ removed, 1e-6)[0]
        return removed[np.arange(len(self.fold)), self.fold]


def fit_null(trait: Trait, cohort: Cohort, held_out: list[NDArray]) -> tuple[CrossFit, float]:
    """And the whole score's slope. `held_out` are the scores of the trait's samples by group, or none."""
    fits = _Regressions(trait, cohort)
    values, (plain, without) = fits.values, fits.fit()
    expected, slope, genetics = without, 0.0, Genetics()
    if held_out:
        (*_, slope), expected = fits.fit(score=held_out[-1])
        genetics = Genetics(accuracy=float(1 - np.mean((values - expected) ** 2) / np.mean((values - without) ** 2)))
    model = _with_noise(fits, expected, CrossFit(np.zeros(0), rank=fits.regression.rank, genetics=genetics))
    fits.regression.offset = offset = _nonlinear_effect(fits, expected, model)
    model = replace(model, offset=offset.astype(np.float32)[: None if offset.any() else 0])
    if held_out:
        scored, earns_its_place = _with_scores(fits, held_out, model)
        if earns_its_place:
            return scored, float(slope)
    rows = range(len(cohort.ancestry.scores))
    is_unchanged = len(rows) == 1 and not (len(model.offset) or len(model.sample_weights))
    coefficients = np.array([plain] if is_unchanged else [fits.fit(group)[0] for group in rows])
    genetics = replace(genetics, score_kept=False)
    return replace(model, coefficients=coefficients, genetics=genetics), float(slope)


def _with_noise(fits: _Regressions, expected: NDArray, model: CrossFit) -> CrossFit:
    if fits.trait.binary:
        return model
    deviation = max(float(np.sqrt(np.mean((fits.values - expected) ** 2))), 1e-6 * fits.values.std())
    variances = fits.noise(expected)
    if np.ptp(variances) == 0:
        return replace(model, deviation=deviation, variances=variances[:0], sample_weights=variances[:0])
    weights = variances[:0]
    if fits.cohort.method.precision_weights:
        fits.weigh(weights := precision_weights(variances))
    return replace(model, deviation=deviation, variances=variances, sample_weights=weights)


def _nonlinear_effect(fits: _Regressions, expected: NDArray, model: CrossFit) -> NDArray:
    ancestry, errors = fits.cohort.ancestry, fits.values - expected
    if fits.trait.binary:
        weight, residual = fits.trait.variances(expected), errors
    else:
        weight = 1 / model.deviation**2 / (model.variances if len(model.variances) else np.ones(len(errors)))
        residual = weight * errors
    places = fits.components() * np.sqrt(ancestry.eigenvalues)[:, None]
    return nonlinear_ancestry_effect(residual, weight, ancestry.cells().compress(fits.measured), places)


def _with_scores(fits: _Regressions, held_out: list[NDArray], model: CrossFit) -> tuple[CrossFit, bool]:
    """And whether the score earns its place. A quantitative trait's always does.

    Where cases are oversampled, a causal variant goes with the score. A disease's score then costs power, and shrinks
    the odds ratio. Each group's own share of the score stands in for such a variant, to see whether that happens.
    """
    trait, without = fits.trait, fits.fit()[1]
    scores = np.array([_as_bytes(score) for score in held_out])
    coefficients, scales = [], []
    with_score, with_none = np.zeros((2, 3))  # of the stand-ins: U, V, and the information on the table's scale
    for group, score in enumerate(scores):
        found, expected = fits.fit(group, score)
        coefficients.append(found)
        if trait.binary:
            scales.append(_effect_scale(trait, fits.values, expected, without))
            with_score += _test_stand_in(held_out[-1] - held_out[group], fits, expected, scales[-1])
            with_none += _test_stand_in(held_out[-1] - held_out[group], fits, without, 1.0)
    scored = replace(model, coefficients=np.array(coefficients), scores=scores, effect_scales=np.array(scales))
    if not (trait.binary and with_none[1] > 0):
        return scored, not trait.binary
    z, plain_z = (statistic / np.sqrt(variance) for statistic, variance, _ in (with_score, with_none))
    keeps_slope = (
        plain_z < JUDGED_Z or abs(with_score[0] / with_score[2] * with_none[2] / with_none[0] - 1) < SLOPE_TOLERANCE
    )
    return scored, bool(z > max(plain_z, 0) and keeps_slope)


def _effect_scale(trait: Trait, values: NDArray, expected: NDArray, without: NDArray) -> float:
    if trait.timed:  # an effect reaches the residuals without the score as far as they go with those given it
        return float((values - expected) @ (values - without) / np.sum((values - without) ** 2))
    # A risk difference is the same with the score or without, and the odds ratio follows.
    return float((expected @ (1 - expected)) / (without @ (1 - without)))


def _test_stand_in(dose: NDArray, fits: _Regressions, expected: NDArray, scale: float) -> NDArray:
    weight = fits.trait.variances(expected)
    contrast = dose - dose @ weight / weight.sum()
    variance = contrast**2 @ weight
    return np.array([contrast @ (fits.values - expected), variance, variance / scale])


def _as_bytes(score: NDArray) -> NDArray:
    step = max(float(np.ptp(score)) / (2 * SCORE_STEPS), 1e-30)
    return np.rint((score - (score.max() + score.min()) / 2) / step).astype(np.int8)


def with_pairs(model: CrossFit, trait: Trait, cohort: Cohort, links: Pairs) -> CrossFit:
    """With the covariance of the relatives' residuals."""
    if not len(links):
        return model
    everyone = np.ones(len(cohort.sex), bool)
    null = model.null_model(trait, FixedTerms(cohort.covariates, cohort.ancestry.components(), everyone), -1)
    standardised = np.full(len(cohort.sex), np.nan)
    standardised[trait.measured] = null.residual / (1 if null.variance is None else np.sqrt(null.variance))
    genetics = model.genetics
    expected = max((genetics.heritability or 0) - (genetics.accuracy or 0) * genetics.score_kept, 0) * relatedness(
        links
    )
    variances = np.zeros(len(cohort.sex))
    variances[trait.measured] = 1 if null.variance is None else null.variance
    covariances = pair_covariances(links, standardised, variances, expected, cohort.ancestry.region_of)
    return replace(model, pair_covariance=covariances)


def with_new_noise(model: CrossFit, trait: Trait, cohort: Cohort) -> CrossFit:
    """Once variants have joined the covariates. A lead may widen its carriers' noise."""
    fits = _Regressions(trait, cohort)
    fits.regression.offset = model.offset if len(model.offset) else 0.0
    return _with_noise(fits, fits.fit(score=model.scores[-1] if len(model.scores) else None)[1], model)
