"""Each sample's variance of a quantitative residual: a log-linear fit of its square on the covariates and ancestry."""

import numpy as np
from numpy.typing import NDArray

CLEAR_CHI2 = 9.0  # a feature that passes this is fitted unshrunk
MOST_CLEAR_FEATURES = 24
WIDEST_LOG_RATIO = 4.0
PRIOR_LOG_RATIO = 2.0  # the spread that a feature's extreme is expected to have: it tames levels of a few samples


def variance_features(covariates: NDArray, components: NDArray) -> tuple[NDArray, int]:
    """Standardised components, covariates, and the squares of those that are amounts. And how many are components."""
    amounts = [row * row for row in covariates if ((row > row.min()) & (row < row.max())).any()]
    features = np.array([*components, *covariates, *amounts], np.float32)
    features -= features.mean(axis=1, keepdims=True)
    spread = features.std(axis=1, keepdims=True)
    return features / np.where(spread > 1e-6, spread, np.inf), len(components)


def fit_variances(
    residual: NDArray, features: NDArray, n_components: int, repeats: float = 1.0
) -> tuple[NDArray, bool]:
    """The variances, with the residuals' mean square, and whether ancestry alone sets them.

    A feature counts whole if it clearly matters. The rest count together, as far as they are beyond chance, so that a
    small cohort gets a constant. Among relatives, `repeats` samples may say no more than one.
    """
    scale, n = float(np.mean(residual * residual)), len(residual)
    squares, gram = (residual * residual / scale).astype(np.float32), (features @ features.T).astype(np.float64)
    log_variance, chosen = np.zeros(n, np.float32), list[int]()
    while True:
        ratio = squares * np.exp(-log_variance)
        ratio /= ratio.mean()
        slopes = np.linalg.lstsq(gram[np.ix_(chosen, chosen)], gram[chosen])[0]
        gradient, left = features @ (ratio - 1), gram - gram[:, chosen] @ slopes
        gradient = (gradient - gradient[chosen] @ slopes) / np.sqrt(max(ratio.var(), 1e-6) * repeats)
        chi2 = gradient**2 / np.where(left.diagonal() > 1e-4 * n, left.diagonal(), np.inf)
        if chi2.max() < CLEAR_CHI2 or len(chosen) == MOST_CLEAR_FEATURES:
            break
        chosen.append(int(chi2.argmax()))
        log_variance = _log_linear(squares, features[chosen], gram[np.ix_(chosen, chosen)])
    values, vectors = np.linalg.eigh(left)
    kept = values > 1e-4 * n
    explained = np.sum((gradient @ vectors[:, kept]) ** 2 / values[kept])
    by_chance = kept.sum() + 3 * np.sqrt(2 * kept.sum())
    if explained > by_chance:
        log_variance += (1 - (by_chance / explained) ** 2) * (_log_linear(squares, features, gram) - log_variance)
        chosen = list(range(len(features)))
    variances = np.exp(log_variance)
    return (variances * (scale / variances.mean())).astype(np.float32), max(chosen, default=0) < n_components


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
        slopes, log_variance = slopes + step / max(1, largest), log_variance + change / max(1, largest)
        if largest < 0.02:
            break
    return log_variance.clip(-WIDEST_LOG_RATIO, WIDEST_LOG_RATIO)
