"""Matching the rows of several cohorts by position and alleles, and counting how well the cohorts agree."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.kernels.meta.matching import FLIPPED, REPEATED, SWAPPED, UNTOLD, A, C, G, Matches, T, match_rows
from calgwas.kernels.meta.names import EFFECT, ID, OTHER, Names

FAR = 0.3  # a gap between frequencies that few ancestries give
MIRRORED = 0.1  # how near to 1 two frequencies must add up, to look like those of the two alleles
MOST_FLIPPED = 0.01  # of a cohort's variants. Past it, as many of its A/T and C/G variants would be wrong.
SPREAD = 0x1E3779B97F4A7C15
_COMPLEMENT = np.zeros(256, np.int64)
_COMPLEMENT[[A, C, G, T]] = T, G, C, A


class Tally(NamedTuple):
    """For each cohort. Those of several stretches add up."""

    shared: NDArray  # (cohorts, cohorts) variants. A cohort's own are on the diagonal.
    matched: NDArray  # variants that another cohort has too
    swapped: NDArray
    flipped: NDArray  # those on another strand than most cohorts have
    stranded: NDArray  # those matched whose alleles show their strand
    untold: NDArray
    repeated: NDArray
    frequencies: NDArray  # (2, 3, cohorts) of the others, and of A/T and C/G variants: compared, far and mirrored

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*map(np.add, self, other))

    @property
    def in_doubt(self) -> NDArray:
        """Whether each cohort's strand is."""
        return self.flipped > MOST_FLIPPED * self.stranded


class Matched:
    """Rows are in order of cohort. Variants are in order of place, and have the alleles of their first row."""

    def __init__(self, place: NDArray, cohort: NDArray, names: Names, in_doubt: NDArray) -> None:
        self.place, self.cohort, self.codes = place, cohort, names.codes()
        order = np.argsort(2 * place + in_doubt[cohort], kind="stable")
        out = Matches(*(np.empty(len(place), kind) for kind in (np.int64, np.uint8, np.int64, np.int64)))
        count = match_rows(order, place, cohort, self.codes, in_doubt, out)
        self.variant, self.relation, self.first = out.variant, out.relation, out.first[:count]
        rows = np.full((len(in_doubt), count + 1), -1)
        rows[cohort, self.variant] = np.arange(len(place))
        self.rows = np.ascontiguousarray(rows[:, :count])  # (cohorts, variants) or -1
        self.has = self.rows >= 0

    @cached_property
    def relations(self) -> NDArray:
        return self.relation.take(self.rows) * self.has

    @cached_property
    def sign(self) -> NDArray:
        """(cohorts, variants) -1 where the cohort counts the other allele, and 0 where it lacks the variant."""
        return self.has - 2 * (self.relations & SWAPPED).view(np.int8)

    def spread(self, values: NDArray, absent: float = np.nan) -> NDArray:
        """(cohorts, variants), from a value for each row."""
        return np.append(values, values.dtype.type(absent)).take(self.rows)

    def frequencies(self, frequency: NDArray) -> NDArray:
        """Of the variants' effect alleles."""
        return self.spread(frequency) * self.sign + (self.sign < 0)

    def tally(self, frequencies: NDArray) -> Tally:
        has, n_cohorts, alleles = self.has, len(self.has), self.codes[self.first, :ID].clip(0, 255)
        count, complement = has.sum(axis=0), _COMPLEMENT[alleles]
        is_palindrome = complement[:, EFFECT] == alleles[:, OTHER]
        matched, flipped = has & (count > 1), self.relations & FLIPPED > 0
        flipped = has & (flipped != (2 * flipped.sum(axis=0) > count))
        flags = matched, self.sign < 0, flipped, matched & complement.all(axis=1) & ~is_palindrome
        lost = (np.bincount(self.cohort[self.relation == one], minlength=n_cohorts) for one in (UNTOLD, REPEATED))
        compared = _compare(frequencies)
        by_kind = [[_count(one & own) for one in compared] for own in (~is_palindrome, is_palindrome)]
        weights = has.astype(np.float32)
        return Tally((weights @ weights.T).astype(np.int64), *map(_count, flags), *lost, np.array(by_kind))  # type: ignore[call-arg]

    def sample_ids(self, share: float) -> NDArray:
        """(3, some rows) the ID's code, the cohort and the place. Every cohort's sample takes the same IDs."""
        codes = self.codes[:, ID]
        rows = np.flatnonzero((codes != 0) & ((codes * SPREAD >> 33 & (1 << 30) - 1) < share * (1 << 30)))
        return np.array([codes[rows], self.cohort[rows], self.place[rows]])


def _count(flags: NDArray) -> NDArray:
    return np.array([np.count_nonzero(row) for row in flags])


def _compare(frequencies: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Each cohort with the mean of the others."""
    known = ~np.isnan(frequencies)
    values, count = np.where(known, frequencies, np.float32(0)), known.sum(axis=0, dtype=np.float32)
    others = (values.sum(axis=0) - frequencies) / np.where(count > 1, count - 1, np.nan)
    far = np.abs(frequencies - others) > FAR
    return known & (count > 1), far, far & (np.abs(frequencies + others - 1) < MIRRORED)


def moved_ids(samples: NDArray, n_cohorts: int) -> NDArray:
    """(2, cohorts, cohorts) how many sampled IDs each pair has, and how many of those at other places."""
    codes, column = np.unique(samples[0], return_inverse=True)
    places = np.full((n_cohorts, len(codes)), -1)
    places[samples[1], column] = samples[2]
    counts = np.empty((2, n_cohorts, n_cohorts), np.int64)
    for cohort, own in enumerate(places):
        others = places[:, own >= 0]
        counts[:, cohort] = _count(others >= 0), _count((others >= 0) & (others != own[own >= 0]))
    return counts
