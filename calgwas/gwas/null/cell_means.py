"""The cells' own means, as a random effect: what a trait has of ancestry that its other terms miss."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import symmetric_eigen

LENGTH_SCALES = (0.01, 0.03, 0.1, 0.3)  # of the cells' typical distance apart
STRENGTHS = np.geomspace(0.01, 100, 41)  # the effect's variance, over that of a typical mean by chance
CHANCE_GAIN = 10.0  # of twice the log likelihood; chance passes it about once in a thousand traits


def likeliest_strength(scores: NDArray, eigenvalues: NDArray) -> tuple[float, float]:
    """Each score has the variance 1 + strength × its eigenvalue. Return that strength, and its gain over none."""
    signals = STRENGTHS[:, None] * np.maximum(eigenvalues, 0)
    gains = (scores**2 * signals / (1 + signals) - np.log1p(signals)).sum(axis=1)
    return float(STRENGTHS[gains.argmax()]), float(gains.max())


def nonlinear_ancestry_effect(residual: NDArray, weight: NDArray, cell_of: NDArray, places: NDArray) -> NDArray:
    """Each sample's share of the cells' mean residuals, smoothed by a Gaussian process, as far as it is beyond chance.

    An admixed group, say, may have a mean of its own. `residual` is times `weight`, which is its variance.
    places: (components, samples).
    """
    sizes = np.bincount(cell_of)
    cell_of, sizes = (np.cumsum(sizes > 0) - 1)[cell_of], sizes[sizes > 0]
    roots = np.sqrt(np.maximum(np.bincount(cell_of, weight), 1e-12))
    scores = np.bincount(cell_of, residual) / np.sqrt(np.maximum(roots**2, np.bincount(cell_of, residual**2) / 4))
    if _highest_gain(float(scores @ scores)) <= CHANCE_GAIN:
        return np.zeros(len(cell_of))
    centres = np.array([np.bincount(cell_of, axis) / sizes for axis in places])
    relative = (roots / np.sqrt(np.mean(roots**2))).astype(np.float32)
    vectors, shares, penalties = _processes(centres.tobytes(), relative.tobytes())
    along = scores @ vectors
    gains = np.vecdot(shares, along[:, None] ** 2) - penalties
    length, strength = np.unravel_index(gains.argmax(), gains.shape)
    if (best := float(gains.max())) <= CHANCE_GAIN:
        return np.zeros(len(cell_of))
    effects = vectors[length] @ (along[length] * shares[length, strength]) / roots
    return (1 - (CHANCE_GAIN / best) ** 2) * effects[cell_of]


@lru_cache(maxsize=4)
def _processes(centres: bytes, roots: bytes) -> tuple[NDArray, NDArray, NDArray]:
    """For each length scale its eigenvectors; and with each strength, their shares of signal and its penalty.

    Traits with the same samples and even noise share them.
    """
    scale = np.frombuffer(roots, np.float32).astype(np.float64)
    places = np.frombuffer(centres).reshape(-1, len(scale))
    distances = np.sqrt(((places[:, :, None] - places[:, None]) ** 2).sum(axis=0))
    lengths = np.array(LENGTH_SCALES) * max(distances.mean(), 1e-12)
    spectra = [symmetric_eigen(np.exp(-distances / length) * np.outer(scale, scale)) for length in lengths]
    values, vectors = map(np.array, zip(*spectra, strict=True))
    signals = STRENGTHS[:, None] * np.maximum(values[:, None], 0)
    return vectors, signals / (1 + signals), np.log1p(signals).sum(axis=2)


def _highest_gain(squares: float) -> float:
    """That any covariance could give to scores with this sum of squares: all of it lies in one direction."""
    return squares - 1 - np.log(squares) if squares > 1 else 0.0
