"""One gene's pooled tests. They are a cohort's, but a burden is the sum of its variants' doses, and not the largest."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.genes.gene import COLLAPSED_COPIES, Results, all_tests
from calgwas.gwas.genes.p_values import skat
from calgwas.gwas.genes.treatments import weight_of
from calgwas.gwas.meta.scores import PooledScores, Share
from calgwas.gwas.score.covariance import as_correlations
from calgwas.kernels.scan.layout import LOG_P


def pool_gene(
    shares: Sequence[Share],
    copies: NDArray,
    alleles: NDArray,
    measured: NDArray,
    sets: Sequence[tuple[int, ...]],
    family: str,
) -> Results:
    """The counts are each variant's, in all cohorts. `measured` are the copies in the samples that have the trait."""
    burdens = np.zeros((len(sets), len(copies)), bool)
    for row, own in zip(burdens, sets, strict=True):
        row[list(own)] = True
    minor = np.minimum(copies, alleles - copies)
    treatments, members = _treatments(burdens, minor <= COLLAPSED_COPIES)
    frequency = np.minimum(treatments @ (minor / np.maximum(alleles, 1)), 0.5)
    treatments = treatments * np.where(minor < copies, -1.0, 1.0)
    weighted = members * weight_of(frequency) @ treatments
    pooled, count = PooledScores(shares, np.vstack([treatments, weighted, burdens]), family), len(treatments)
    effects, z = pooled.test()

    def add_overlap(_: int, scale: NDArray, covariance: NDArray) -> None:
        covariance += pooled.overlap[:count, :count] * scale * scale[:, None]

    def quadratic(weights: NDArray) -> NDArray:
        own = pooled.statistic[None, :count], pooled.overlap.diagonal()[None, :count], z[None, :count]
        correlation, deviations = as_correlations(pooled.covariance[None, :count, :count].copy(), *own, add_overlap)
        sums, scores = z[count : count + len(sets)][members.sum(axis=1) > 1], np.nan_to_num(z[None, :count])
        return np.array(
            [
                skat(correlation, one * deviations, scores, total)
                for one, total in zip(weights, sums[:, None], strict=True)
            ]
        )

    log_p = all_tests(effects[-len(sets) :, None, LOG_P], effects[None, :count, LOG_P], members, frequency, quadratic)
    return Results((burdens @ measured)[:, None], effects[-len(sets) :, None], log_p)


def _treatments(burdens: NDArray, is_collapsed: NDArray) -> tuple[NDArray, NDArray]:
    """(treatments, variants) what SKAT and ACAT-V take; and (sets, treatments) the sets that each is in."""
    alone = np.flatnonzero(burdens.any(axis=0) & ~is_collapsed)
    rarest = burdens & is_collapsed
    distinct = np.array(list({row.tobytes(): row for row in rarest if row.any()}.values()), bool).reshape(
        -1, len(is_collapsed)
    )
    members = np.hstack([burdens[:, alone], (rarest[:, None] == distinct).all(axis=2)])
    return np.vstack([alone[:, None] == np.arange(len(is_collapsed)), distinct]), members
