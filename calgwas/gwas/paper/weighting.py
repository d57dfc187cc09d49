"""Estimators that weigh each sample by its propensity, for any treatment between 0 and 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

ARM_RIDGE = 1.0
SMALLEST_TRIM = 1e-12


def arm_weights(treated: NDArray, propensity: NDArray, estimand: str, stabilised: bool, trim: float) -> NDArray:
    """(3, samples): weights for the untreated mean, for the treated mean, and of the population that they describe."""
    tilt = np.ones(len(treated))
    e = np.clip(propensity, SMALLEST_TRIM, 1 - SMALLEST_TRIM)
    if estimand == "ate":
        e = np.clip(e, trim, 1 - trim)
    else:
        tilt = e * (1 - e)
    weights = np.stack([(1 - treated) * tilt / (1 - e), treated * tilt / e, tilt])
    return weights / (weights.sum(axis=1, keepdims=True) if stabilised else len(treated))


def effective_size(contrast: NDArray) -> float:
    return float(np.abs(contrast).sum() ** 2 / (contrast**2).sum())


def ridge_for_each_arm(features: NDArray, arm: NDArray, outcomes: NDArray) -> NDArray:
    """(arms, outcomes, samples) predictions, none made from the sample itself. features: (features, samples).

    An arm's intercept is shrunk towards the whole mean, as by one more sample, so that an arm of one has a prediction.
    """
    from scipy.linalg import solve_triangular

    design = np.concatenate([np.ones((1, len(arm))), features - features.mean(axis=1, keepdims=True)])
    mean, predictions = outcomes.mean(axis=1, keepdims=True), []
    for index in range(arm.max() + 1):
        own, target = design[:, arm == index], (outcomes - mean)[:, arm == index]
        lower = np.linalg.cholesky(own @ own.T + ARM_RIDGE * np.eye(len(own)))
        white = solve_triangular(lower, own, lower=True, check_finite=False)
        fit = solve_triangular(lower.T, white @ target.T, check_finite=False).T @ design
        fit[:, arm == index] = target - (target - fit[:, arm == index]) / (1 - (white**2).sum(axis=0))
        predictions.append(fit + mean)
    return np.array(predictions)


def error_beside(estimate: Any, reference: Any, reference_error: Any) -> NDArray:
    """The error of an estimate that may keep some confounding: that of one which does not, and the gap to it."""
    return np.hypot(reference_error, estimate - reference)
