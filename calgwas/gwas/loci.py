"""Loci: significant variants, clumped by linkage. A variant's genotypes are kept only as a short sketch."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.kernels.packed import sample_mask
from calgwas.kernels.sketches import ALLELES, UNCALLED, sum_in_lanes

LANES = 256  # a correlation is then known to about 1/16
LEAST_FLANK = 250_000  # bases that a plot shows beyond a locus, in which linkage is measured too


class Sketcher:
    """For some samples' places in a file, which are -1 where it lacks them."""

    def __init__(self, positions: NDArray, n_packed: int) -> None:
        signs, held = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), len(positions)), positions >= 0
        self.lane, self.sign = np.zeros(n_packed, np.uint8), np.zeros(n_packed, np.int8)
        self.lane[positions[held]], self.sign[positions[held]] = np.flatnonzero(held) % LANES, signs[held]
        self.mask = sample_mask(positions[held], n_packed)
        self.everyone = np.append(np.bincount(self.lane, self.sign, LANES), held.sum())

    def sketch(self, packed: NDArray) -> NDArray:
        """(variants, LANES) bytes with about the same correlations as the calls."""
        sums = np.zeros((len(packed), 2, LANES + 1), np.int32)
        sum_in_lanes(packed.view(np.uint64), self.mask, self.lane, self.sign, sums)
        alleles, called = sums[:, ALLELES], self.everyone - sums[:, UNCALLED]
        centred = (alleles - alleles[:, -1:] / np.maximum(called[:, -1:], 1) * called)[:, :LANES]
        return np.rint(127 * centred / np.maximum(np.abs(centred).max(axis=1, keepdims=True), 1e-9)).astype(np.int8)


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
