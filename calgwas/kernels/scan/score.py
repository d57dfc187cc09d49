"""The score test of one variant and one trait, from the strata's sums alone."""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined
from calgwas.kernels.scan.figures import Strata
from calgwas.kernels.scan.layout import (
    BETA,
    DIFFERENCE,
    ERROR,
    EVERYONE,
    INFORMATION,
    MARK,
    PRECISION,
    RESIDUAL,
    SQUARES,
    VARIANCE,
    Columns,
    Variant,
)
from calgwas.kernels.scan.sums import FIRST, TOTAL

# In a small stratum the residuals may hardly vary, and what is left of them is ancestry, not noise.
LOWEST_DISPERSION = 0.05
PRIOR_CASES = 20.0  # a stratum with as many has its dispersion shrunk halfway to 1


class Score(NamedTuple):
    statistic: float  # Σ αr
    variance: float  # of that, among unrelated samples
    denominator: float  # Σ αdg
    unweighted: float  # Σ αg
    information: float  # the same, weighted by a disease's μ(1 − μ)


@inlined
def left_by_covariates(variant: Variant, columns: Columns, sums: Array, strata: Strata) -> tuple[float, float]:
    """The shares of Σ α² and of Σ αg that are left off the covariates, over all samples and unweighted."""
    if columns.n_covariates == 0:
        return 1.0, 1.0
    squares = denominator = explained = reached = 0.0
    for s in range(variant.n_strata):
        denominator += strata.weight[s] * strata.spread[s, EVERYONE]
        squares += strata.weight[s] ** 2 * strata.spread[s, EVERYONE]
    for column in range(columns.first_covariate, columns.first_covariate + columns.n_covariates):
        with_alpha = with_dose = 0.0
        for s in range(variant.n_strata):
            row, at = np.uint64(variant.first + s), np.uint64(column)
            first, total = np.float64(sums[row, FIRST, at]), np.float64(sums[row, TOTAL, at])
            with_alpha = with_alpha + strata.weight[s] * (first - strata.mean[s, EVERYONE] * total)
            with_dose = with_dose + first
        explained, reached = explained + with_alpha * with_alpha, reached + with_alpha * with_dose
    return 1 - explained / squares, 1 - reached / denominator


@inlined
def score_trait(variant: Variant, own: Array, binary: bool, bernoulli: bool, sums: Array, strata: Strata) -> Score:
    """With the covariates left in α. `own` are the trait's columns. Fill in the strata's dispersions and squares."""
    mark, d, v, r = own[MARK], own[PRECISION], own[VARIANCE], own[RESIDUAL]
    statistic = variance = denominator = unweighted = information = 0.0
    for s in range(variant.n_strata):
        row, weight, mean = np.uint64(variant.first + s), strata.weight[s], np.float64(strata.mean[s, d])
        size = sums[row, TOTAL, mark]
        residuals = np.float64(sums[row, TOTAL, r])
        variances = np.float64(sums[row, TOTAL, v])
        statistic += weight * (sums[row, FIRST, r] - mean * residuals)
        squares = dispersion = 0.0
        if size > 1 and variances > 0:
            squares = weight * weight * (strata.spread[s, v] + variances * (mean - strata.mean[s, v]) ** 2)
            if bernoulli:
                observed = sums[row, TOTAL, own[SQUARES]] - residuals * residuals / size
                dispersion = (observed + PRIOR_CASES) / (variances * (1 - 1 / size) + PRIOR_CASES)
            else:
                observed = sums[row, TOTAL, own[SQUARES]] * variances - residuals * residuals
                dispersion = max(observed / (variances * (size - 1)), LOWEST_DISPERSION)
            variance, denominator = variance + dispersion * squares, denominator + weight * strata.spread[s, d]
            if binary:
                unweighted += weight * strata.spread[s, mark]
                information += weight * strata.spread[s, d] * sums[row, TOTAL, own[INFORMATION]] / sums[row, TOTAL, d]
        strata.squares[s], strata.dispersion[s] = squares, dispersion
    return Score(statistic, variance, denominator, unweighted, information)


@inlined
def estimate(
    score: Score,
    left: float,
    kept: float,
    binary: bool,
    ratio: float,
    shrink: float,
    freedom: float,
    exactly: bool,
    effect: Array,
) -> float:
    """Fill in the effect and its error, and return z.

    The covariates leave these shares of the variance and of Σ αg. The relatives are known `exactly` if the ratio is
    this variant's own, from the kinship.
    """
    error = math.sqrt(ratio * left * score.variance)
    z, scale = score.statistic / error, 1 / (shrink * kept * (score.information if binary else score.denominator))
    effect[BETA], effect[ERROR] = score.statistic * scale, error * scale
    if binary:
        effect[DIFFERENCE] = score.statistic / (shrink * kept * score.unweighted)
        return z
    # The residuals' variance includes the variant's own effect. Take that out, as least squares does, and return the
    # z with the tail of the resulting t (Wallace's approximation).
    explained = min(max(z * z * (1.0 if exactly else min(ratio, 1.0)) / freedom, 1e-12), 1 - 1e-9)
    effect[ERROR] *= math.sqrt((1 - explained) * freedom / (freedom - 1))
    return z * math.sqrt(-math.log1p(-explained) / explained * (1 - 1.5 / freedom))
