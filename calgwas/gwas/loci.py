"""Loci: significant variants, clumped by linkage. A variant's genotypes are kept only as a short sketch."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

LANES = 256  # a correlation is then known to about 1/16
CLUMP_R2 = 0.1
CLUMP_BASES = 1_000_000


@lru_cache(maxsize=1)
def _signs(count: int) -> NDArray:
    return np.random.default_rng(0).choice(np.array([-1, 1], np.int8), count)


def sketch(copies: NDArray) -> NDArray:
    """(variants, LANES) bytes with about the same correlations as the copies, which are -1 where missing."""
    n_samples = copies.shape[1]
    signs = _signs(n_samples)

    def lanes(values: NDArray) -> NDArray:
        padded = np.zeros((len(values), -(-n_samples // LANES) * LANES), np.int8)
        np.multiply(values, signs, out=padded[:, :n_samples])
        return padded.reshape(len(values), padded.shape[1] // LANES, LANES).sum(axis=1, dtype=np.int16)

    present = copies >= 0
    alleles, called = copies * present, present.view(np.int8)[: len(copies) if not present.all() else 1]
    mean = alleles.sum(axis=1, dtype=np.int32) / np.maximum(called.sum(axis=1, dtype=np.int32), 1)
    sums = lanes(alleles) - mean[:, None] * lanes(called)
    return np.rint(127 * sums / np.maximum(np.abs(sums).max(axis=1, keepdims=True), 1e-9)).astype(np.int8)


def clump(score: NDArray, chromosome: NDArray, position: NDArray, sketches: NDArray, most: int) -> list[NDArray]:
    """The variants of each locus, its lead first. Each lead takes those near it and linked to it, as in PLINK."""
    place = (chromosome.astype(np.int64) << 40) + position
    order, free, loci = np.argsort(place, kind="stable"), np.ones(len(score), bool), list[NDArray]()
    ordered = place[order]
    for lead in np.argsort(-score, kind="stable"):
        if len(loci) == most:
            break
        if free[lead]:
            free[lead] = False
            near = order[slice(*np.searchsorted(ordered, place[lead] + np.array([-CLUMP_BASES, CLUMP_BASES + 1])))]
            near = near[free[near]]
            own, others = sketches[lead].astype(np.float32), sketches[near].astype(np.float32)
            linked = near[(others @ own) ** 2 > CLUMP_R2 * (own @ own) * (others * others).sum(axis=1)]
            free[linked] = False
            loci.append(np.r_[lead, linked])
    return loci
