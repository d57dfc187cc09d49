"""Loci: significant variants, clumped by linkage. A variant's genotypes are kept only as a short sketch."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from calgwas.kernels.packed import sample_mask
from calgwas.kernels.sketches import ALLELES, UNCALLED, measure_linkage, sum_in_lanes, take_linked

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


class Linkage:
    """Among some variants, from their places and their sketches."""

    def __init__(self, place: NDArray, sketches: NDArray, bases: int) -> None:
        self.place, self.sketches, self.bases, self.order = place, sketches, bases, np.argsort(place, kind="stable")
        self.squares = np.einsum("ij,ij->i", sketches, sketches, dtype=np.int32).clip(1).astype(float)

    def _spans(self, variants: NDArray, reach: int) -> NDArray:
        return np.searchsorted(self.place[self.order], self.place[variants, None] + [-reach, reach + 1])

    def clump(self, score: NDArray, lead_score: float, least_r2: float, most: int) -> tuple[NDArray, NDArray]:
        """The leads, the strongest first, and each variant's lead or -1.

        Each lead takes the free variants that are near it and linked to it, as in PLINK.
        """
        leads, lead_of = np.argsort(-score, kind="stable")[: np.sum(score >= lead_score)], np.full(len(score), -1)
        spans = self._spans(leads, self.bases)
        take_linked(self.sketches, self.squares, leads, spans, self.order, float(least_r2), most, lead_of)
        return leads[lead_of[leads] == leads], lead_of

    def around(self, leads: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """The variants that each one's plot shows, whichever locus has them, and their r² with it."""
        for lead, (start, end) in zip(
            leads.tolist(), self._spans(leads, self.bases + LEAST_FLANK).tolist(), strict=True
        ):
            measure_linkage(
                self.sketches, self.squares, lead, near := self.order[start:end], r2 := np.empty(end - start)
            )
            yield near, r2


def clump_by_distance(
    place: NDArray, score: NDArray, lead_score: float, bases: int, most: int
) -> tuple[NDArray, NDArray]:
    """As `Linkage.clump`, where linkage is not known: each lead takes all free variants near it. Places rise."""
    leads, lead_of = list[int](), np.full(len(score), -1)
    for lead in np.argsort(-score, kind="stable")[: np.sum(score >= lead_score)].tolist():
        if lead_of[lead] < 0 and len(leads) < most:
            near = lead_of[slice(*np.searchsorted(place, [place[lead] - bases, place[lead] + bases + 1]))]
            near[near < 0] = lead
            leads.append(lead)
    return np.array(leads, np.int64), lead_of
