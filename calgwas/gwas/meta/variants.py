"""Pooling each variant's effects: fixed, random, and their heterogeneity. Arrays are (cohorts, variants)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

RARE = 0.05  # of the minor allele
ENOUGH_INFORMATION = 100  # about the copies that a cohort's cases are expected to have
COMMONEST = 0.25  # the share of a cohort's variants that tells its precision


class Reported(NamedTuple):
    """NaN where a cohort lacks the variant, or does not give the figure. Only `beta` and `error` are needed."""

    beta: NDArray
    error: NDArray
    log_p: NDArray
    frequency: NDArray
    n: NDArray
    info: NDArray


class Pooled(NamedTuple):
    """(variants,)"""

    beta: NDArray
    error: NDArray
    log_p: NDArray
    frequency: NDArray
    n: NDArray  # NaN unless every cohort gives its own
    n_studies: NDArray
    p_heterogeneity: NDArray
    i_squared: NDArray
    beta_random: NDArray
    error_random: NDArray
    log_p_random: NDArray


def log_p_of(z: NDArray) -> NDArray:
    from scipy.special import log_ndtr

    return np.log(2) + log_ndtr(-np.abs(z))


def z_of(log_p: NDArray, beta: NDArray, error: NDArray) -> NDArray:
    """That of the p-value, which may be corrected where the error is not; or with none, beta over its error."""
    from scipy.special import ndtri_exp

    z = np.sign(beta) * -ndtri_exp(np.minimum(log_p, 0) - np.log(2))
    return np.where(np.isfinite(z), z, beta / error)


def unit_information(sample: Reported) -> float:
    """One cohort's 1 / error² for each sample and each unit of the dose's variance, from some of its rows.

    It is 1 over a quantitative trait's variance, and about the share of cases times that of controls.
    """
    per_sample = sample.error.astype(float) ** -2 / _or_one(sample.n) / _or_one(sample.info)
    if not (known := np.flatnonzero(_variance_of(sample.frequency) > 0)).size:
        return 2 * float(np.quantile(per_sample, 1 - COMMONEST / 2))  # the commonest dose has a variance of a half
    variance = _variance_of(sample.frequency[known])
    return float(np.median((per_sample[known] / variance)[variance >= np.quantile(variance, 1 - COMMONEST)]))


def pool_variants(reported: Reported, units: NDArray | None) -> Pooled:
    """`units` are each cohort's `unit_information`, unless the trait is known to be quantitative."""
    has = ~np.isnan(reported.beta)
    beta, weight = np.where(has, reported.beta, np.float64(0)), np.where(has, reported.error, np.float64(np.inf)) ** -2
    frequency = _pooled_frequency(reported, weight)
    if units is not None:
        _weigh_rare_by_the_null(reported, frequency, units, beta, weight)
    n_studies, total = has.sum(axis=0), weight.sum(axis=0)
    mean, error = _dot(weight, beta) / total, total**-0.5
    q, freedom = _dot(weight, (beta - mean) ** 2), np.where(n_studies > 1, n_studies - 1, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = np.nan_to_num(np.maximum(q - freedom, 0) / (total - _dot(weight, weight) / total), posinf=0)
        i_squared = np.maximum(1 - freedom / q, 0)
    weight /= 1 + weight * between  # DerSimonian and Laird's
    random, error_random = _dot(weight, beta) / (total := weight.sum(axis=0)), total**-0.5
    from scipy.special import chdtrc

    fixed = mean, error, log_p_of(mean / error), frequency, np.where(has, reported.n, 0).sum(axis=0, dtype=float)
    return Pooled(
        *fixed, n_studies, chdtrc(freedom, q), i_squared, random, error_random, log_p_of(random / error_random)
    )


def _weigh_rare_by_the_null(
    reported: Reported, frequency: NDArray, units: NDArray, beta: NDArray, weight: NDArray
) -> None:
    """With few cases, an error shrinks as its beta grows, and weights from errors would favour chance.

    So each cohort gets its share of the information under the null, and the effect that gives its own z.
    """
    some = np.flatnonzero(~(np.minimum(frequency, 1 - frequency) >= RARE))
    has, total = weight[:, some] > 0, weight[:, some].sum(axis=0)
    size = has * units[:, None] * _or_one(reported.n[:, some]) * _or_one(reported.info[:, some])
    usual = np.where(np.isnan(frequency[some]), total / size.sum(axis=0), _variance_of(frequency[some]))
    own = _variance_of(reported.frequency[:, some])
    information = size * np.where(own > 0, own, np.maximum(usual, 1e-12))
    is_rare = (usual < _variance_of(np.array(RARE))) & (has & (information < ENOUGH_INFORMATION)).any(axis=0)
    some, has, information = some[is_rare], has[:, is_rare], information[:, is_rare]
    weight[:, some] = shares = information * (total[is_rare] / information.sum(axis=0))
    z = z_of(*(values[:, some].astype(float) for values in (reported.log_p, reported.beta, reported.error)))
    beta[:, some] = np.divide(z, np.sqrt(shares), np.zeros(z.shape), where=has)


def _pooled_frequency(reported: Reported, weight: NDArray) -> NDArray:
    """By samples; or if a cohort does not give those, by what its error says of them."""
    known = ~np.isnan(reported.frequency)
    size, frequency = np.where(known, reported.n, 0), np.where(known, reported.frequency, 0)
    if len(some := np.flatnonzero(np.isnan(size.sum(axis=0)))):
        guessed = known[:, some] * weight[:, some] / np.maximum(_variance_of(frequency[:, some]), 1e-9)
        size[:, some] = guessed / guessed.max(axis=0)
    with np.errstate(invalid="ignore"):
        return _dot(size, frequency) / size.sum(axis=0, dtype=float)


def _dot(first: NDArray, second: NDArray) -> NDArray:
    return np.einsum("ij,ij->j", first, second, dtype=float)


def _variance_of(frequency: NDArray) -> NDArray:
    return 2 * frequency * (1 - frequency)


def _or_one(values: NDArray) -> NDArray:
    return np.where(values > 0, values, 1)
