"""Before and after the passes: a trait as a weighted regression, and each group's null model with its score."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.components import Ancestry
from calgwas.gwas.outcome.folds.bend import ancestry_bend
from calgwas.gwas.outcome.null import Outcome
from calgwas.gwas.outcome.regression import Regression, chances_of_events, regression_of
from calgwas.gwas.outcome.variance import fit_variances, variance_features
from calgwas.gwas.traits import Trait

SCORE_STEPS = 127  # on each side of the middle, so that a score is a byte


@dataclass(frozen=True)
class Response:
    """A trait off the covariates and the components, on the scale where its noise has variance 1 / weight."""

    target: NDArray  # (the fit's samples,) 0 where it is missing, as is the weight
    weight: NDArray
    variance: float  # of the trait, on the same scale


def _regression(trait: Trait, covariates: NDArray, ancestry: Ancestry) -> tuple[Regression, NDArray]:
    measured = trait.measured
    regression = regression_of(trait, covariates.compress(measured, axis=1))
    return regression, ancestry.scores[-1].compress(measured, axis=1)


def working_response(trait: Trait, covariates: NDArray, ancestry: Ancestry) -> Response:
    regression, components = _regression(trait, covariates, ancestry)
    values, expected = regression.values, regression.fit(components)[1]
    if trait.binary:
        weight = chances_of_events(regression, components) if trait.timed else expected * (1 - expected)
        target = (values - expected) / weight
    else:
        features = variance_features(regression.covariates, components)
        weight = 1 / fit_variances(values - expected, *features)[0].astype(np.float64)
        if np.ptp(weight) > 0:
            expected = regression.weighted(weight).fit(components)[1]
        target = values - expected
    weight = weight / weight.mean() if np.ptp(weight) > 0 else np.ones(len(weight))
    unit = float(np.sqrt(np.mean(weight * target**2)))
    variance = np.mean((weight * target) ** 2) / np.mean(weight**2) if trait.binary else np.mean(target**2)
    spread = np.zeros((2, len(trait.values)), np.float32)
    spread[:, trait.measured] = target / unit, weight
    return Response(spread[0], spread[1], float(variance / unit**2))


@dataclass(frozen=True)
class Prediction:
    """One trait's, by the model that left each sample out."""

    shares: NDArray  # (groups, samples), off the whole genome's components
    taken_out: NDArray  # (groups, components, folds) of those
    components: NDArray  # (samples, components), orthonormal, with the intercept
    fold: NDArray

    def scores(self, ancestry: Ancestry) -> Iterator[NDArray]:
        """Without each group, and then with all.

        The whole genome's components know the group's own variants, which would seem to have effects. So a score gets
        back what was taken out of it, but for the part that the group's own components have too.
        """
        total, all_taken = self.shares.sum(axis=0), self.taken_out.sum(axis=0)
        for share, taken, own in zip(self.shares, self.taken_out, ancestry.scores, strict=False):
            known = np.concatenate([np.ones((1, len(total)), np.float32), own], dtype=np.float32)
            removed = self.components @ (all_taken - taken)
            removed -= known.T @ np.linalg.lstsq(known @ known.T, known @ removed, 1e-6)[0]
            yield total - share + removed[np.arange(len(total)), self.fold]
        yield total


def refit(
    trait: Trait, covariates: NDArray, ancestry: Ancestry, held_out: Iterable[NDArray], weighted: bool
) -> tuple[Outcome, float]:
    """The outcome, and the whole score's slope. `held_out` are the scores of the trait's samples, by group."""
    regression, components = _regression(trait, covariates, ancestry)
    measured, values, without = trait.measured, regression.values, regression.fit(components)[1]
    rounded = [_as_bytes(score) for score in held_out]
    scores = np.array([score for score, _ in rounded])

    def fit(group: int) -> tuple[NDArray, NDArray]:
        return regression.fit(np.concatenate([ancestry.scores[group].compress(measured, axis=1), scores[group, None]]))

    (*_, slope), expected = fit(-1)
    slope, unit = slope / rounded[-1][1], 1.0
    accuracy = 1 - np.mean((values - expected) ** 2) / np.mean((values - without) ** 2)
    variances, by_ancestry, spread = np.zeros(0, np.float32), False, 1.0
    if not trait.binary:
        noise, by_ancestry = fit_variances(values - expected, *variance_features(regression.covariates, components))
        spread = max(float(np.sqrt(np.mean((values - expected) ** 2))), 1e-6 * values.std())
        if np.ptp(noise) > 0:
            variances = (1 / np.maximum(noise / noise.mean(), 0.1) if weighted else noise / noise.mean()).astype(
                np.float32
            )
            regression = regression.weighted(variances.astype(np.float64)) if weighted else regression
    places = components * np.sqrt(ancestry.eigenvalues)[:, None]
    weight = regression.weight if trait.binary else 1 / noise
    residual = (values - expected) * (1 if trait.binary else weight)
    if (bend := ancestry_bend(residual, weight, ancestry.cell_of[-1].compress(measured), places)) is not None:
        rounded = [_as_bytes(slope * step * score + bend) for score, step in rounded]
        scores, unit = np.array([score for score, _ in rounded]), slope
    coefficients, scales = np.zeros((len(scores), len(covariates) + len(components) + 2)), np.ones(len(scores))
    for group in range(len(scores)):
        coefficients[group], expected = fit(group)
        if trait.timed:  # an effect reaches the residuals without the score as far as they go with those given it
            scales[group] = (values - expected) @ (values - without) / np.sum((values - without) ** 2)
        elif trait.binary:  # a risk difference is the same with the score or without, and the odds ratio follows
            scales[group] = (expected @ (1 - expected)) / (without @ (1 - without))
    n = 1e12 if trait.binary else len(values)
    outcome = Outcome(
        ratio=n / (n - regression.rank + 1),
        shrink=(1 - len(components) / n) / spread,
        scores=scores,
        coefficients=coefficients,
        odds_scales=scales,
        variances=variances,
        spread=spread,
        by_ancestry=by_ancestry,
        weighted=trait.binary or weighted,
        accuracy=float(accuracy),
    )
    return outcome, float(unit * coefficients[-1, -1] / rounded[-1][1])


def _as_bytes(score: NDArray) -> tuple[NDArray, float]:
    """And the size of a step."""
    step = max(float(np.ptp(score)) / (2 * SCORE_STEPS), 1e-30)
    return np.rint((score - (score.max() + score.min()) / 2) / step).astype(np.int8), step
