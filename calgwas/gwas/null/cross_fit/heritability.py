"""How much of a trait's variance the panel explains, from one product with each variant."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.moments import KinshipMoments

STRETCHES = 100  # of the panel, of which a major effect spoils one
LONG_STRETCHES = 20  # whose scatter gives the heritability's error. Linkage between shorter ones would hide some
MAJOR_SHARE = 0.005
CERTAIN_CHI2 = 30.0
LEAST_WEIGHT = 0.1  # so that no effect, however large, lowers the estimate


@dataclass(frozen=True)
class Genetic:
    """The variance that the panel explains."""

    variance: float
    error: float
    small: float  # without the stretches that hold a major effect, whose error would swamp the rest
    small_error: float
    major: float  # the share of the variance that such an effect explains, at least


def variant_features(deviation: NDArray) -> NDArray:
    """(2, variants): what the variance that a variant explains may depend on. `deviation` is its dose's."""
    return np.array([np.ones(len(deviation)), deviation])


def variant_weights(deviation: NDArray, linkage_scores: NDArray, moments: KinshipMoments) -> NDArray:
    """How much each variant's χ² counts. `deviation` is its dose's, and `linkage_scores` are as in `LinkedBlock`.

    Linkage repeats a common variant's effect more often than a rare one's. With equal weights, a trait of common
    variants would seem far more heritable than it is. These weights stay right if the variance that a variant explains
    is linear in its deviation. They amount to a regression on two kinships at once.
    """
    features = variant_features(deviation)
    # Relatives share the whole genome, so their part of the kinship repeats every effect alike.
    related = np.clip(moments.relatedness / max(moments.squares.mean(), 1e-9), 0, 1)
    repeats = (1 - related) * linkage_scores / linkage_scores[0].mean() + related * features.mean(axis=1, keepdims=True)
    slopes = np.linalg.lstsq(repeats @ features.T, features.sum(axis=1), rcond=1e-6)[0]
    weights = np.maximum(slopes @ features, LEAST_WEIGHT)
    return weights / np.mean(weights * repeats[0])


def genetic_variance(
    weight: NDArray, residual: NDArray, information: NDArray, scores: NDArray, moments: KinshipMoments, counted: NDArray
) -> Genetic:
    """By Haseman and Elston's regression.

    It regresses the products of two samples' weighted residuals on their kinship. `scores` are the residual's products
    with the scaled variants, so their squares sum those products. `counted` is from `variant_weights`.
    """
    squares, by_chance = scores.astype(np.float64) ** 2, (residual.astype(np.float64) ** 2) @ moments.own
    excess = counted * (squares - by_chance * information / information.mean())
    # Where the weights favour some ancestries, the variants that those carry count for more.
    uneven = np.mean(information.astype(np.float64) ** 2) / information.mean() ** 2
    expected = (weight @ moments.squares) ** 2 / max(moments.squares.sum(), 1e-9) * uneven
    starts = np.unique(np.arange(STRETCHES) * len(excess) // STRETCHES)
    parts = np.add.reduceat(excess, starts) * len(starts) / len(excess) * moments.own.mean() / max(expected, 1e-9)
    major = max(MAJOR_SHARE, CERTAIN_CHI2 / weight.sum())
    small = parts[np.maximum.reduceat(squares / information, starts) < major * weight.sum()]
    small = small if len(small) > 1 else parts
    long = np.array([some.mean() for some in np.array_split(parts, min(LONG_STRETCHES, len(parts)))])
    errors = [float(some.std(ddof=1) / np.sqrt(len(some))) for some in (long, small)]
    return Genetic(float(parts.mean()), errors[0], float(small.mean()), errors[1], major)
