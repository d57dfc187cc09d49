"""A regression of a trait on the fixed terms and a held-out polygenic score, and the null model that it gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.null.model import ByGroup, FixedTerms, Genetics, NullModel, absent, of_group, tested_part
from calgwas.gwas.null.regression import expected_values, regression_of
from calgwas.gwas.traits import Trait


@dataclass(frozen=True)
class CrossFit:
    """Arrays cover the trait's samples, and are empty where they do not apply."""

    coefficients: NDArray  # (groups + 1 or 1, terms): the intercept, the covariates, the components and any score
    scores: ByGroup = absent()  # as bytes
    offset: NDArray = absent()  # the nonlinear effect of ancestry
    effect_scales: NDArray = absent()  # (groups + 1,)
    variances: NDArray = absent()  # of a quantitative trait's noise, over their mean
    sample_weights: NDArray = absent()
    deviation: float = 1.0  # of that noise
    rank: int = 1  # of the intercept and the covariates
    pair_covariance: NDArray = absent()
    genetics: Genetics = Genetics()

    def null_model(
        self, trait: Trait, terms: FixedTerms, group: int, by_covariates: NDArray | None = None
    ) -> NullModel:
        """The regression is fitted again if the scan has other samples or covariates than the fit had.

        `by_covariates` is what `covariate_slopes` give in all samples, if that is at hand.
        """
        rows, score = np.flatnonzero(trait.measured), [of_group(self.scores, group)] if len(self.scores) else []
        coefficients, rank = of_group(self.coefficients, group), self.rank
        n_known, n_further = 1 + len(terms.covariates), len(terms.components) + len(score)
        own, kept = tested_part(trait, terms)
        if not kept.all() or len(coefficients) != n_known + n_further:
            further = np.vstack([terms.components.take(rows, axis=1), *score], dtype=np.float32)
            (coefficients, rank), by_covariates = self._refit(own, kept, terms.covariates, further), None
        if by_covariates is None:
            by_covariates = coefficients[1:n_known] @ terms.covariates
        slopes = coefficients[n_known:].astype(np.float32)
        by_components = slopes[: len(terms.components)] @ terms.components.astype(np.float32, copy=False)
        predictor = (by_covariates + by_components).take(rows) + coefficients[0]
        predictor += slopes[-1] * score[0].astype(np.float32) if score else 0
        predictor += self.offset if len(self.offset) else 0
        expected = expected_values(predictor, trait.binary)
        if trait.timed:
            expected[kept] = own.risk_sets.expected(predictor[kept])
        errors = trait.values.take(rows) - expected
        if trait.binary:
            variance = trait.variances(expected)
            effect_scale = float(self.effect_scales[group]) if len(self.effect_scales) else 1.0
            ratio = lost_to_terms(variance * kept, rank + n_further)
            return NullModel(errors, variance, variance, expected, ratio, 1.0, effect_scale, self.pair_covariance)
        residual, noise, weight = self._weighted(errors / self.deviation)
        ratio = lost_to_terms((1.0 if weight is None else weight) * kept, rank + n_further)
        return NullModel(residual, noise, weight, None, ratio, 1 / self.deviation, 1.0, self.pair_covariance)

    def covariate_slopes(self, group: int, count: int) -> NDArray:
        slopes = of_group(self.coefficients, group)[1 : 1 + count]
        return np.concatenate([slopes, np.zeros(count - len(slopes))])

    def _refit(self, own: Trait, kept: NDArray, covariates: NDArray, further: NDArray) -> tuple[NDArray, int]:
        weight = self.sample_weights[kept].astype(np.float64) if len(self.sample_weights) else None
        regression = regression_of(own, covariates.compress(own.measured, axis=1), weight)
        regression.offset = self.offset[kept] if len(self.offset) else 0.0
        return regression.fit(further.compress(kept, axis=1))[0], regression.rank

    def _weighted(self, errors: NDArray) -> tuple[NDArray, NDArray | None, NDArray | None]:
        """A quantitative trait's r, v and d."""
        if not len(self.sample_weights):
            return errors, self.variances if len(self.variances) else None, None
        weight = self.sample_weights
        variance = weight * weight * self.variances
        return weight * errors, weight if np.allclose(variance, weight, 1e-4) else variance, weight


def lost_to_terms(weight: NDArray, n_terms: int) -> float:
    """The noise's variance over the residuals', in samples of these weights. The strata allow for the intercept."""
    effective_size = float(weight.sum()) ** 2 / max(float(np.dot(weight, weight)), 1e-30)
    return max(effective_size / max(effective_size - n_terms + 1, 1), 1)


def plain_null_model(trait: Trait, covariates: NDArray) -> NullModel:
    """The trait less its covariates alone, for the estimators that have no outcome model."""
    values, measured = trait.values[trait.measured], trait.measured
    expected = regression_of(trait, covariates.compress(measured, axis=1)).fit(np.zeros((0, len(values))))[1]
    if trait.binary:
        variance = trait.variances(expected)
        return NullModel(values - expected, variance, variance, expected)
    deviation = float((values - expected).std())
    return NullModel((values - expected) / deviation, None, None, None, attenuation=1 / deviation)
