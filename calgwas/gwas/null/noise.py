"""The noise model: each sample's variance, as a log-linear function of the covariates and ancestry."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.cohort import Cohort
from calgwas.gwas.traits import Trait, normal_scores

ENTERING_Z = (3.0, 5.0)  # a feature counts for nothing up to the first, and in full from the second
MOST_FEATURES = 24
WIDEST_LOG_RATIO = 4.0
PRIOR_LOG_RATIO = 2.0  # what a feature's extreme is expected to do, as a standard deviation: it tames tiny levels
BAND_SHARES = (0.35, 0.2, 0.1, 0.04, 0.015, 0.005, 0.001)  # of the samples, from each end
FEWEST_IN_A_BAND = 15
LOWEST_RATIO = 0.01
MOST_REPEATS = 2  # of a squared residual in a mixed model: at worst, as with twins, two samples' are one
LARGEST_WEIGHT = 10.0  # over that of a sample of average noise


def noise_features(trait: Trait, cohort: Cohort) -> NDArray:
    """(features, the trait's samples). The components come first, and any count of replicates last."""
    features = _shared_features(cohort).compress(trait.measured, axis=1)
    if trait.repeats is None:
        return features
    return np.vstack([features, np.log(trait.repeats[trait.measured])], dtype=np.float32)


@lru_cache(maxsize=1)
def _shared_features(cohort: Cohort) -> NDArray:
    """Components are averaged in cells, where the scan can sum a variance from counts alone.

    An amount enters by its normal scores and their squares, so that no outlier gets an extreme variance.
    """
    components, cell_of = cohort.ancestry.components(), cohort.ancestry.cells()
    sizes = np.maximum(np.bincount(cell_of), 1)
    rows = [(np.bincount(cell_of, component) / sizes)[cell_of] for component in components]
    for row in cohort.covariates:
        is_amount = ((row > row.min()) & (row < row.max())).any()
        rows += [scores := normal_scores(row), scores * scores] if is_amount else [row]
    return np.array(rows, np.float32).reshape(-1, len(cell_of))


def fit_variances(squares: NDArray, features: NDArray, repeats: float = 1.0) -> NDArray:
    """Each sample's expected square, over their mean.

    The features join one at a time, each as far as it is beyond chance, so that even noise gets a constant. Among
    relatives, `repeats` samples may say no more than one.
    """
    return _fit_variances(squares, *_standardised(features), repeats)


def variances_of(squares: NDArray, trait: Trait, cohort: Cohort) -> NDArray:
    """`fit_variances` on the trait's features."""
    if trait.repeats is None and trait.measured.all():
        return _fit_variances(squares, *_of_all_samples(cohort), 1.0)
    return fit_variances(squares, noise_features(trait, cohort))


@lru_cache(maxsize=1)
def _of_all_samples(cohort: Cohort) -> tuple[NDArray, NDArray]:
    return _standardised(_shared_features(cohort))


def _standardised(features: NDArray) -> tuple[NDArray, NDArray]:
    """And their Gram matrix."""
    features = features - features.mean(axis=1, keepdims=True)
    deviation = features.std(axis=1, keepdims=True)
    features /= np.where(deviation > 1e-5, deviation, np.inf)
    return features, (features @ features.T).astype(np.float64)


def _fit_variances(squares: NDArray, features: NDArray, gram: NDArray, repeats: float) -> NDArray:
    squares = (squares / max(squares.mean(), 1e-300)).astype(np.float32)
    fitted, shrunk = np.zeros((2, len(squares)), np.float32)
    chosen, share = list[int](), 1.0
    while len(chosen) < min(len(features), MOST_FEATURES):
        z = _z_of_adding(squares * np.exp(-fitted), features, gram, chosen) / np.sqrt(repeats)
        share = min(share, float(np.interp(z.max(), ENTERING_Z, (0, 1))))
        if share == 0:
            break
        chosen.append(int(z.argmax()))
        before, fitted = fitted, _log_linear(squares, features[chosen], gram[np.ix_(chosen, chosen)])
        shrunk += share * (fitted - before)
    variances = np.exp(_recalibrated(shrunk, squares, repeats) if chosen else shrunk)
    return variances / variances.mean()


def _recalibrated(log_variance: NDArray, squares: NDArray, repeats: float) -> NDArray:
    """Held to the squares in bands of its own values, as far as they differ beyond chance.

    A log-linear fit orders the samples well, but overshoots at its ends, and cannot say that a group has no noise.
    """
    shares = np.array([share for share in BAND_SHARES if share * len(squares) >= FEWEST_IN_A_BAND * repeats])
    edges = np.unique(np.quantile(log_variance, np.r_[0.5, shares, 1 - shares], method="lower"))
    _, band, sizes = np.unique(np.searchsorted(edges, log_variance), return_inverse=True, return_counts=True)
    ratio = squares * np.exp(-log_variance)
    means = np.maximum(np.bincount(band, ratio) / sizes / ratio.mean(), LOWEST_RATIO)
    by_chance = repeats * max(float(np.var(ratio / means[band] / ratio.mean())), 2.0) / sizes
    beyond = max(float(np.mean(np.log(means) ** 2 - by_chance)), 0.0)
    corrections = np.log(means) * beyond / (beyond + by_chance)
    return log_variance + np.interp(log_variance, np.bincount(band, log_variance) / sizes, corrections).astype(
        np.float32
    )


def precision_weights(variances: NDArray) -> NDArray:
    """Bounded, or a group with no noise would take all of the weight."""
    return 1 / np.maximum(variances, np.float32(1 / LARGEST_WEIGHT))


def _z_of_adding(ratio: NDArray, features: NDArray, gram: NDArray, chosen: list[int]) -> NDArray:
    """Each feature's score test, given those that are chosen. `ratio` is of the squares to their fit."""
    ratio = ratio / max(ratio.mean(), 1e-30)
    slopes = np.linalg.lstsq(gram[np.ix_(chosen, chosen)], gram[chosen])[0] if chosen else gram[:0]
    gradient = features @ (ratio - 1)
    left = gram.diagonal() - (gram[chosen] * slopes).sum(axis=0)
    information = np.where(left > 1e-4 * len(ratio), left, np.inf) * max(ratio.var(), 1e-6)
    return np.abs(gradient - gradient[chosen] @ slopes) / np.sqrt(information)


def _log_linear(squares: NDArray, features: NDArray, gram: NDArray) -> NDArray:
    """Fisher's scoring for a gamma model, whose information never changes."""
    penalty = 2 * np.abs(features).max(axis=1) ** 2 / PRIOR_LOG_RATIO**2 + 1e-6
    inverse, slopes = np.linalg.inv(gram + np.diag(penalty)), np.zeros(len(features))
    log_variance = np.zeros(len(squares), np.float32)
    for _ in range(30):
        ratio = squares * np.exp(-log_variance.clip(-WIDEST_LOG_RATIO, WIDEST_LOG_RATIO))
        step = inverse @ (features @ (ratio / ratio.mean() - 1) - penalty * slopes)
        change = step.astype(np.float32) @ features
        largest = float(np.abs(change).max())
        slopes += step / max(1, largest)
        log_variance += change / max(1, largest)
        if largest < 0.02:
            break
    return log_variance.clip(-WIDEST_LOG_RATIO, WIDEST_LOG_RATIO)


def dispersions_in_cells(squares: NDArray, cell_of: NDArray) -> NDArray:
    """Each sample's cell's mean square over that of all, as far as the cells differ beyond chance.

    It stands in for the strata's dispersions where a mixed model gives the score.
    """
    _, cell_of, sizes = np.unique(cell_of, return_inverse=True, return_counts=True)
    squares = squares / squares.mean()
    means = np.bincount(cell_of, squares) / sizes
    by_chance = MOST_REPEATS * max(float(np.var(squares / np.maximum(means[cell_of], 1e-9))), 2.0) / sizes
    beyond = max(float(np.average((means - 1) ** 2 - by_chance, weights=sizes)), 0.0)
    return (1 + (means - 1) * beyond / (beyond + by_chance))[cell_of]
