"""One p-value from many, whatever their dependence."""

import numpy as np
from numpy.typing import NDArray

LARGEST_P = 0.999  # one p-value of 1 would make any Cauchy combination 1
TINY_LOG_P = -30.0


def cauchy(log_p: NDArray, weights: NDArray | float = 1.0) -> NDArray:
    """The Cauchy combination along the last axis, in logs. A NaN is left out."""
    weights = np.where(np.isnan(log_p), 0.0, weights)
    log_p = np.fmin(log_p, np.log(LARGEST_P))
    # A tiny p has the quantile 1 / (πp). The quantiles are summed as shares of that of the smallest.
    shift = np.minimum(np.where(weights > 0, log_p, 0).min(axis=-1, keepdims=True, initial=0) - TINY_LOG_P, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        quantiles = 1 / np.tan(np.pi * np.exp(np.maximum(log_p, TINY_LOG_P)))
        quantiles = quantiles * np.exp(np.minimum(shift - np.minimum(log_p - TINY_LOG_P, 0), 0))
        mean = (weights * quantiles).sum(axis=-1) / weights.sum(axis=-1)
        return np.log(np.arctan2(1, mean) / np.pi) + shift[..., 0]
