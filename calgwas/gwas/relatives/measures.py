"""How alike two samples are: KING's kinship, and the kinship of their residuals off ancestry.

Each mends the other's faults. KING's is too high between children of two distant populations, and between samples
whose calls were filled in; it fails for inbred lines; and it is the noisier. The residuals' is too high within a
population that the components miss.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import orthonormal
from calgwas.kernels.fit.relatives import count_differences
from calgwas.kernels.lookup import from_batches, sum_over_samples, sum_over_variants, to_batches
from calgwas.kernels.packed import COPIES

FAMILY_EIGENVALUE = 8  # that of fifteen siblings. A weaker component may be a family's, and would hide it.
STANDING_OUT = 1.5  # times the least eigenvalue
INBRED_HETEROZYGOSITY = 0.5  # as a share of an outbred sample's
PAIRS_AT_ONCE = 1 << 16


def ancestry_basis(scores: NDArray, eigenvalues: NDArray) -> NDArray:
    """(samples, directions), orthonormal: the mean, and the strong ones of the (components, samples) scores."""
    directions = np.vstack([np.ones(scores.shape[1]), scores[eigenvalues > FAMILY_EIGENVALUE]])
    return np.ascontiguousarray(orthonormal(directions).T, np.float32)


def weak_kinship(scores: NDArray, eigenvalues: NDArray, pairs: NDArray) -> NDArray:
    """What the residuals' kinship owes to components that stand out, but may be a family's or a small population's."""
    weak = (eigenvalues <= FAMILY_EIGENVALUE) & (eigenvalues > STANDING_OUT * eigenvalues.min(initial=np.inf))
    kinship = np.zeros(pairs.shape[1])
    for score, value in zip(scores[weak].astype(np.float32), eigenvalues[weak], strict=True):
        kinship += score[pairs].prod(axis=0) * value / (2 * len(score))
    return kinship


def loadings_of(packed: NDArray, basis: NDArray) -> NDArray:
    """(variants, directions) each variant's projection on the basis."""
    batches = to_batches(basis.T, 4 * packed.shape[1])
    sums = sum_over_samples(packed, np.arange(len(packed)), COPIES, batches, complete=True)
    return from_batches(sums, basis.shape[1], len(packed)).T


@dataclass(frozen=True)
class SampleSums:
    """Sums over some variants, with which a pair's two counts give both measures."""

    heterozygous: NDArray  # (samples,)
    squares: NDArray  # (samples,) of the copies
    explained: NDArray  # (samples, directions). Ancestry's part of Σ gᵢgⱼ is basisᵢ·explainedⱼ + basisⱼ·explainedᵢ.

    def __add__(self, other: "SampleSums") -> "SampleSums":
        return SampleSums(
            *(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def covariance(self, basis: NDArray, first: NDArray, second: NDArray, counts: NDArray) -> NDArray:
        """The sum of the products of two samples' residuals. `counts` come from `count_differences`."""
        products = (self.squares[first] + self.squares[second] - counts[0] - 4 * counts[1]) / 2
        for start in range(0, len(first), PAIRS_AT_ONCE):
            some = slice(start, start + PAIRS_AT_ONCE)
            for ours, theirs in ((first[some], second[some]), (second[some], first[some])):
                products[some] -= np.einsum("pk,pk->p", basis[ours], self.explained[theirs])
        return products

    def variance(self, basis: NDArray) -> NDArray:
        return np.maximum(self.squares - 2 * np.einsum("ik,ik->i", basis, self.explained), 1)


def sum_samples(packed: NDArray, basis: NDArray, loadings: NDArray, pairs: NDArray) -> tuple[SampleSums, NDArray]:
    """The counts of the (2, pairs) samples come too."""
    n_samples = len(basis)
    counts = count_differences(packed, *np.hstack([[np.arange(n_samples), np.full(n_samples, -1)], pairs]))
    heterozygous, homozygous = counts[:, :n_samples]
    batches = sum_over_variants(packed, np.arange(len(packed)), COPIES, to_batches(loadings.T, len(packed)))
    explained = from_batches(batches, basis.shape[1], n_samples).T - basis @ (loadings.T @ loadings) / 2
    return SampleSums(heterozygous, heterozygous + 4 * homozygous, explained), counts[:, n_samples:]


def measure(sums: SampleSums, basis: NDArray, pairs: NDArray, counts: NDArray) -> tuple[NDArray, NDArray]:
    """KING's kinship, and the residuals'. Where either sample is inbred, the second stands in for the first."""
    (first, second), variance = pairs, sums.variance(basis)
    residual = sums.covariance(basis, first, second, counts) / (2 * np.sqrt(variance[first] * variance[second]))
    fewer = np.minimum(sums.heterozygous[first], sums.heterozygous[second])
    king = 0.5 - (counts[0] + 4 * counts[1]) / (4 * np.maximum(fewer, 1))
    inbred = sums.heterozygous < INBRED_HETEROZYGOSITY * variance
    return np.where(inbred[first] | inbred[second], residual, king), residual
