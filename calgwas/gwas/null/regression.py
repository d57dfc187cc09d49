"""A trait's small null model: least squares, logistic or Cox's, on the covariates and terms that vary by group."""

from copy import copy
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.traits import Trait

LOGIT_BOUND = 15.0
LOGISTIC_RIDGE = 0.05  # on each standardised term: it keeps the fit finite where a group has no case
TOLERANCE = 1e-3  # of any sample's log odds
MOST_STEPS = 60


def expected_values(predictor: NDArray, binary: bool) -> NDArray:
    return 1 / (1 + np.exp(-np.clip(predictor, -LOGIT_BOUND, LOGIT_BOUND))) if binary else predictor


class Regression:
    """Arrays cover the trait's samples. Each fit starts from the one before, and keeps the covariates' products."""

    def __init__(self, values: NDArray, binary: bool, covariates: NDArray, weight: NDArray | None = None) -> None:
        self.values = values
        self.binary = binary
        self.covariates = covariates
        self.inverses: dict[int, NDArray] = {}
        self.offset: NDArray | float = 0.0  # a part of the predictor that is not fitted
        self.known = np.concatenate([np.ones((1, len(values))), covariates])
        self.predictor = np.full(len(values), self._start())
        self._weigh(self._slope() if binary else np.ones(len(values)) if weight is None else weight)

    @cached_property
    def rank(self) -> int:
        return int(np.linalg.matrix_rank(self.gram, rtol=1e-10, hermitian=True))

    def of_other_values(self, values: NDArray) -> "Regression":
        """Least squares with the same samples and weights. The two share their inverses."""
        other = copy(self)
        other.values, other.rank = values, self.rank
        return other

    def _start(self) -> float:
        mean = self.values.mean()
        return np.log(mean / (1 - mean)) if self.binary else mean

    def _expected(self) -> NDArray:
        return expected_values(self.predictor + self.offset, self.binary)

    def _slope(self) -> NDArray:
        risk = self._expected()
        return risk * (1 - risk)

    def _weigh(self, weight: NDArray) -> None:
        scaled = self.known * np.sqrt(weight)
        self.weight, self.gram = weight, scaled @ scaled.T

    def _penalty(self, terms: NDArray, ridge: NDArray) -> NDArray:
        """What Newton's steps add to the terms' weighted products."""
        return np.diag(ridge)

    def _inverse(self, terms: NDArray, added: NDArray) -> NDArray:
        weighted = terms * self.weight
        across = np.dot(weighted, self.known.T)
        among = np.dot(weighted, terms.T)
        return np.linalg.pinv(np.block([[self.gram, across.T], [across, among]]) + added, 1e-11, True)

    def fit(self, terms: NDArray, key: int | None = None) -> tuple[NDArray, NDArray]:
        """The coefficients of the intercept, the covariates and the terms; and each sample's expected value.

        Fits with the same `key` have the same terms.
        """
        terms, n_known = terms.astype(np.float32).astype(np.float64), len(self.known)
        middle, scale = terms.mean(axis=1), np.maximum(terms.std(axis=1), 1e-9)
        terms -= middle[:, None]
        terms /= scale[:, None]
        ridge = LOGISTIC_RIDGE * self.binary * (np.arange(n_known + len(terms)) > 0)

        def products(vector: NDArray) -> NDArray:
            return np.concatenate([np.dot(self.known, vector), np.dot(terms, vector)])

        def predict(coefficients: NDArray) -> NDArray:
            return coefficients[:n_known] @ self.known + coefficients[n_known:] @ terms

        inverses, last = {} if key is None or self.binary else self.inverses, np.inf
        if (inverse := inverses.get(key or 0)) is None:
            inverse = inverses[key or 0] = self._inverse(terms, np.diag(ridge))
        start = self.predictor if self.binary else self.values - self.offset
        coefficients = inverse @ products(self.weight * (start - start.mean()))
        coefficients[0] += start.mean()
        self.predictor = predict(coefficients)
        for _ in range(MOST_STEPS * self.binary):
            step = inverse @ (products(self.values - self._expected()) - ridge * coefficients)
            largest = float(np.abs(change := predict(step)).max())
            coefficients = coefficients + step / max(1, largest / 2)
            self.predictor = self.predictor + change / max(1, largest / 2)
            if largest < TOLERANCE:
                break
            if largest > min(last / 3, 1):  # the weights of an earlier step serve only while they converge quickly
                self._weigh(self._slope())
                inverse = self._inverse(terms, self._penalty(terms, ridge))
            last = largest
        coefficients[n_known:] /= scale
        coefficients[0] -= coefficients[n_known:] @ middle
        return coefficients, self._expected()


class CoxRegression(Regression):
    """It is a Poisson regression whose exposures, the baseline hazard, follow each step. The intercept is idle."""

    def __init__(self, trait: Trait, covariates: NDArray) -> None:
        self.risk_sets = trait.risk_sets
        super().__init__(trait.values[trait.measured], True, covariates)

    def _start(self) -> float:
        return 0.0

    def _expected(self) -> NDArray:
        return self.risk_sets.expected(self.predictor + self.offset)

    def _slope(self) -> NDArray:
        return self._expected()

    def _penalty(self, terms: NDArray, ridge: NDArray) -> NDArray:
        """The baseline takes up whatever a term's mean does over time."""
        means = self.risk_sets.means(self.predictor + self.offset, np.concatenate([self.known, terms]))
        means -= means.mean(axis=1, keepdims=True)
        return np.diag(ridge) - means @ means.T


def regression_of(trait: Trait, covariates: NDArray, weight: NDArray | None = None) -> Regression:
    """The covariates cover its samples, as do a quantitative trait's weights."""
    if trait.timed:
        return CoxRegression(trait, covariates)
    return Regression(trait.values[trait.measured], trait.binary, covariates, weight)


def chances_of_events(regression: Regression, terms: NDArray) -> NDArray:
    """The variance of a martingale residual, as it is known before the follow-up.

    The expected events hang on a sample's own time, and are near 0 for an early event. So they make poor weights.
    """
    if regression.values.all():
        return np.ones(len(regression.values))
    return Regression(regression.values, True, regression.covariates).fit(terms)[1]
