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
    MARK,
    RESIDUAL,
    SQUARES,
    VARIANCE,
    WEIGHT,
    Columns,
    Variant,
)
from calgwas.kernels.scan.sums import FIRST, TOTAL

# A stratum's residuals may hardly vary, as when it has no case. What is left of them is then misfit, not noise.
LOWEST_DISPERSION = 0.05
SMALLEST_SHARE = 1e-3


class Score(NamedTuple):
    statistic: float  # U = Σ αr
    squares: float  # Σ α²v
    dispersion: float  # c: among unrelated samples, Var(U) is this times the squares
    information: float  # Σ αdg
    unweighted: float  # Σ αg
    centring: float  # the factor on the information, once a disease's risks are centred in the strata


class Related(NamedTuple):
    """What relatives do to one test."""

    variance_ratio: float
    attenuation: float


@inlined
def left_by_covariates(variant: Variant, columns: Columns, sums: Array, strata: Strata) -> tuple[float, float]:
    """The shares of Σ α² and of Σ αg that are left off the covariates, over all samples and unweighted."""
    if columns.n_covariates == 0:
        return 1.0, 1.0
    squares = denominator = explained = reached = 0.0
    for s in range(variant.n_strata):
        denominator += strata.weight[s] * strata.variation[s, EVERYONE]
        squares += strata.weight[s] ** 2 * strata.variation[s, EVERYONE]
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
def dispersion(size: float, variances: float, residuals: float, squares: float) -> float:
    """A stratum's squared residuals, over what v expects of them. It is a sandwich variance, pooled in the stratum."""
    if not (size > 1.5 and variances > 0):
        return 0.0
    return max((squares * size - residuals * residuals) / (variances * (size - 1)), LOWEST_DISPERSION)


@inlined
def score_trait(variant: Variant, own: Array, binary: bool, sums: Array, strata: Strata) -> Score:
    """With the fixed terms left in α. `own` are the trait's columns. Fill in the strata's squares."""
    mark, d, v, r = own[MARK], own[WEIGHT], own[VARIANCE], own[RESIDUAL]
    statistic = squares = variance = information = unweighted = 0.0
    for s in range(variant.n_strata):
        row, weight, mean = np.uint64(variant.first + s), strata.weight[s], np.float64(strata.mean[s, d])
        residuals = np.float64(sums[row, TOTAL, r])
        variances = np.float64(sums[row, TOTAL, v])
        factor = dispersion(np.float64(sums[row, TOTAL, mark]), variances, residuals, sums[row, TOTAL, own[SQUARES]])
        statistic += weight * (sums[row, FIRST, r] - mean * residuals)
        strata.squares[s] = 0.0
        if factor > 0:
            strata.squares[s] = weight**2 * (strata.variation[s, v] + variances * (mean - strata.mean[s, v]) ** 2)
            squares += strata.squares[s]
            variance += factor * strata.squares[s]
            information += weight * strata.variation[s, d]
            unweighted += weight * strata.variation[s, mark]
    return Score(statistic, squares, variance / squares, information, unweighted, variance / squares if binary else 1.0)


@inlined
def shrunk(score: Score, left: float, kept: float) -> Score:
    """The fixed terms leave these shares of the squares and of the information."""
    left, kept = max(left, SMALLEST_SHARE), max(kept, SMALLEST_SHARE)
    information, unweighted = kept * score.information, kept * score.unweighted
    return Score(score.statistic, left * score.squares, score.dispersion, information, unweighted, score.centring)


@inlined
def estimate(score: Score, related: Related, binary: bool, freedom: float, is_mixed: bool, effect: Array) -> float:
    """Fill in the effect, as one Newton step from the null, and its error. Return z."""
    error = math.sqrt(related.variance_ratio * score.dispersion * score.squares)
    scale = 1 / (related.attenuation * score.information * score.centring)
    effect[BETA] = score.statistic * scale
    effect[ERROR] = error * scale
    z = score.statistic / error
    if binary:
        effect[DIFFERENCE] = score.statistic / (related.attenuation * score.unweighted)
        return z
    # The residuals' variance includes the variant's own effect. Take that out, as least squares does, and return the
    # z with the tail of the resulting t (Wallace's approximation).
    explained = z * z * (1.0 if is_mixed else min(related.variance_ratio, 1.0)) / freedom
    explained = min(max(explained, 1e-12), 1 - 1e-9)
    effect[ERROR] *= math.sqrt((1 - explained) * freedom / (freedom - 1))
    return z * math.sqrt(-math.log1p(-explained) / explained * (1 - 1.5 / freedom))
