"""The calibrated effect of any 0/1 treatment, with any scikit-learn classifier."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.method import Method
from calgwas.gwas.paper.weighting import arm_weights, effective_size, error_beside, ridge_for_each_arm
from calgwas.gwas.propensity.calibration import calibration_error, held_out, recalibrate
from calgwas.gwas.propensity.models import cross_predict


@dataclass(frozen=True)
class Effect:
    """An estimate with its diagnostics. For a ratio, the standard error is that of its logarithm."""

    estimate: float
    standard_error: float
    interval: tuple[float, float]
    p_value: float
    calibration_error_before: float  # both on held-out samples, unless there is one fold
    calibration_error_after: float
    effective_n: float
    share_trimmed: float  # of samples whose propensity lies beyond `trim`: they have little or no overlap
    propensity: NDArray  # each sample's, after calibration and before trimming


def estimate_effect(
    covariates: ArrayLike,
    treatment: ArrayLike,
    outcome: ArrayLike,
    classifier: Any = None,
    *,
    scale: str = "difference",
    calibration: str = "isotonic",
    estimator: str = "aipw",
    estimand: str = "ate",
    weights: str = "stabilised",
    trim: float = 0.01,
    folds: int = 5,
    confidence: float = 0.95,
    seed: int = 1,
) -> Effect:
    """Cross-fit the classifier, recalibrate its propensities, and weigh the samples by them.

    covariates: (samples, features). The classifier is cloned, and is logistic regression by default.
    scale: 'difference' or 'ratio', of the mean outcome if all were treated and if none were.
    folds: with 1, nothing is held out: the classifier and its calibration learn from the samples that they weigh.
    """
    method = Method(
        calibration=calibration, estimator=estimator, estimand=estimand, weights=weights, trim=trim, seed=seed
    )
    method.check_combination()
    if scale not in ("difference", "ratio") or not 0 < confidence < 1 or folds < 1:
        raise CalgwasError("give a scale of 'difference' or 'ratio', a confidence between 0 and 1, and folds from 1.")
    x, treated, y = _checked(covariates, treatment, outcome)

    fold = np.empty(len(y), np.int64)
    fold[np.lexsort([method.rng("folds").random(len(y)), treated])] = np.arange(len(y)) % folds
    scores = cross_predict(_with_probabilities(classifier), x, treated.astype(np.int64), fold)
    propensity = recalibrate(calibration, scores, treated, scores)
    *by_arm, population = arm_weights(treated, propensity, estimand, weights == "stabilised", trim)

    features = np.concatenate([x.T, propensity[None]])
    features = features / np.where(features.std(axis=1) > 0, features.std(axis=1), 1)[:, None]
    predicted = ridge_for_each_arm(features, treated.astype(np.int64), y[None])[:, 0]
    corrections = by_arm * (y - predicted)
    augmented = predicted @ population + corrections.sum(axis=1)
    influence = population * (predicted - augmented[:, None]) + corrections
    means = augmented if estimator == "aipw" else np.array(by_arm) @ y
    if scale == "ratio":
        if min(*means, *augmented) <= 0:
            raise CalgwasError("a ratio needs a positive mean outcome in both arms. Use scale='difference'.")
        means, augmented, influence = np.log(means), np.log(augmented), influence / augmented[:, None]
    estimate = float(means[1] - means[0])
    error = float(error_beside(estimate, augmented[1] - augmented[0], np.linalg.norm(influence[1] - influence[0])))

    margin, back = NormalDist().inv_cdf(0.5 + confidence / 2) * error, np.exp if scale == "ratio" else float
    return Effect(
        estimate=float(back(estimate)),
        standard_error=error,
        interval=(float(back(estimate - margin)), float(back(estimate + margin))),
        p_value=2 * NormalDist().cdf(-abs(estimate) / error),
        calibration_error_before=calibration_error(scores, treated),
        calibration_error_after=calibration_error(held_out(calibration, scores, treated, fold), treated),
        effective_n=effective_size(by_arm[1] - by_arm[0]),
        share_trimmed=float(np.mean(np.minimum(propensity, 1 - propensity) < trim)),
        propensity=propensity,
    )


def _checked(covariates: ArrayLike, treatment: ArrayLike, outcome: ArrayLike) -> tuple[NDArray, NDArray, NDArray]:
    arrays = []
    for name, values in (("covariates", covariates), ("treatment", treatment), ("outcome", outcome)):
        try:
            arrays.append(np.asarray(values, np.float64))
        except (TypeError, ValueError) as error:
            raise CalgwasError(f"the {name} must be numbers: {error}.") from error
        if arrays[-1].size == 0 or not np.isfinite(arrays[-1]).all():
            raise CalgwasError(f"some value of the {name} is missing or infinite. Drop those samples.")
    x, treated, y = np.atleast_1d(arrays[0]), arrays[1].ravel(), arrays[2].ravel()
    if not len(x) == len(treated) == len(y):
        raise CalgwasError(f"there are {len(x)} rows of covariates, {len(treated)} treatments and {len(y)} outcomes.")
    if not np.isin(treated, (0, 1)).all() or min(treated.sum(), (1 - treated).sum()) < 2:
        raise CalgwasError("the treatment must be 0 or 1, with at least two samples of each.")
    if np.ptp(y) == 0:
        raise CalgwasError("the outcome is constant.")
    return x.reshape(len(x), -1), treated, y


def _with_probabilities(classifier: Any) -> Any:
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    if classifier is None:
        return make_pipeline(StandardScaler(), LogisticRegression())
    if not any(hasattr(classifier, name) for name in ("predict_proba", "decision_function")):
        raise CalgwasError(f"{classifier!r} gives no scores: it has neither predict_proba nor decision_function.")
    return classifier
