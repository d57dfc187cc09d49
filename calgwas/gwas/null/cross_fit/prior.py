"""What effects to expect of a trait: a mixture of many small effects and a few large ones."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.null.cross_fit.heritability import Genetic

LARGE_CHI2 = np.array([3.0, 15.0, 80.0, 600.0, 20_000.0])  # what each kind of large effect expects beyond chance
RAREST_KIND = 0.02  # variants
LEAST_BACKGROUND = 0.1  # of the heritability
LOWEST_HERITABILITY = 0.01
EVIDENCE_BINS = 200
STEPS = 60


@dataclass(frozen=True)
class Mixture:
    variances: NDArray  # of a scaled variant's effect
    shares: NDArray


def fit_mixture(chi2: NDArray, information: float, noise: float, genetic: Genetic, marginal: bool) -> Mixture:
    """From each variant's χ², given the others or else `marginal`. `information` is a typical one's, over the noise."""
    edges = np.r_[0, np.geomspace(0.05, max(chi2.max(), 1) * 1.01, EVIDENCE_BINS)]
    counts = np.bincount(np.searchsorted(edges, chi2, "right") - 1, minlength=EVIDENCE_BINS)
    # The estimate was made amid all of the trait's variance, so its error looms larger where little is noise.
    small = max(genetic.small - max(1 - noise, 0) * genetic.small_error, LOWEST_HERITABILITY * noise)
    middles, total = (edges[1:] + edges[:-1]) / 2, small * information
    usual = max(float(np.quantile(chi2, 0.8)) / 1.642, 1e-3)
    expected = np.r_[usual, usual + LARGE_CHI2][:, None]
    log_density = -middles / (2 * expected) - np.log(expected) / 2
    density = np.exp(log_density - log_density.max(axis=0))
    shares = np.r_[1, np.minimum(0.15 * total / len(chi2) / LARGE_CHI2, 0.1)]
    for _ in range(STEPS):
        shares = shares * (density @ (counts / (shares @ density))) / len(chi2)
        shares = np.maximum(shares, RAREST_KIND / len(chi2))
    minor = LARGE_CHI2 * (genetic.major * information > LARGE_CHI2)
    large = (shares[1:] * len(chi2) - RAREST_KIND) @ minor
    if marginal and large > total:  # linkage repeats each effect
        shares[1:] *= total / large
    background = max(total - large, LEAST_BACKGROUND * total) / len(chi2)
    return Mixture(
        np.r_[background, background + LARGE_CHI2] / information, np.r_[1 - min(shares[1:].sum(), 0.9), shares[1:]]
    )
