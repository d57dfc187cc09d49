"""Loci: significant variants, clumped by linkage. A variant's genotypes are kept only as a short sketch."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

LANES = 256  # a correlation is then known to about 1/16
LEAST_FLANK = 250_000  # bases that a plot shows beyond a locus, in which linkage is measured too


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


def places(chromosome: NDArray, position: NDArray) -> NDArray:
    """One number that orders variants along the genome."""
    return (chromosome.astype(np.int64) << 40) + position


class Locus(NamedTuple):
    members: NDArray  # its lead first
    near: NDArray  # the variants within reach of the lead, whichever locus has them
    r2: NDArray  # of each with the lead


def clump(
    score: NDArray, place: NDArray, sketches: NDArray, lead_score: float, bases: int, least_r2: float
) -> Iterator[Locus]:
    """The strongest first. Each lead takes the free variants that are near it and linked to it, as in PLINK."""
    reach = np.array([-bases - LEAST_FLANK, bases + LEAST_FLANK + 1])
    order, free = np.argsort(place, kind="stable"), np.ones(len(score), bool)
    ordered, squares = place[order], np.einsum("ij,ij->i", sketches, sketches, dtype=np.int32).clip(1).astype(float)
    for lead in np.argsort(-score, kind="stable"):
        if free[lead] and score[lead] >= lead_score:
            free[lead] = False
            near = order[slice(*np.searchsorted(ordered, place[lead] + reach))]
            products = sketches[near].astype(np.float32) @ sketches[lead].astype(np.float32)  # whole, and so exact
            r2 = products.astype(float) ** 2 / (squares[near] * squares[lead])
            linked = near[free[near] & (r2 > least_r2) & (np.abs(place[near] - place[lead]) <= bases)]
            free[linked] = False
            yield Locus(np.concatenate([[lead], linked]), near, r2)
