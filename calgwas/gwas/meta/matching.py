"""Matching the rows of several cohorts by position and alleles, and counting how well the cohorts agree."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.kernels.meta.matching import (
    COMPARED,
    N_COUNTS,
    REPEATED,
    SWAPPED,
    UNTOLD,
    Matches,
    count_agreement,
    match_rows,
)
from calgwas.kernels.meta.names import ID, LONG, Names

MOST_FLIPPED = 0.01  # of a cohort's variants. Past it, as many of its A/T and C/G variants would be wrong.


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

    def __init__(self, place: NDArray, cohort: NDArray, names: Names, frequency: NDArray, in_doubt: NDArray) -> None:
        self.place, self.cohort, self.codes = place, cohort, names.codes()
        self.frequency = np.ascontiguousarray(frequency, np.float32)
        order = np.argsort(2 * place + in_doubt[cohort] if in_doubt.any() else place, kind="stable")
        self.found = Matches(*(np.empty(len(place), kind) for kind in (np.int64, np.uint8, np.uint64, np.int64)))
        count = match_rows(order.view(np.uint64), place, cohort, self.codes, self.frequency, in_doubt, self.found)
        self.variant, self.relation, self.first = (
            self.found.variant,
            self.found.relation,
            self.found.first[:count].view(np.int64),
        )
        rows = np.full((count + 1) * len(in_doubt), -1, np.int32)
        rows[self.variant * len(in_doubt) + cohort] = np.arange(len(place), dtype=np.int32)
        self.rows = rows.reshape(-1, len(in_doubt))[:count]  # (variants, cohorts) or -1

    def sign(self, rows: NDArray) -> NDArray:
        """-1 for those that count their variant's other allele."""
        return np.where(self.relation[rows] & SWAPPED, -1, 1)

    def tally(self) -> Tally:
        has, counts = (self.rows >= 0).astype(np.float32), np.zeros((self.rows.shape[1], N_COUNTS), np.int64)
        count_agreement(self.rows, self.found, self.codes, self.frequency, counts)
        lost = [np.bincount(self.cohort[self.relation == one], minlength=len(counts)) for one in (UNTOLD, REPEATED)]
        figures = [(has.T @ has).astype(np.int64), *counts.T[:COMPARED], *lost, counts.T[COMPARED:].reshape(2, 3, -1)]
        return Tally(*figures)

    def sample_ids(self, share: float) -> NDArray:
        """(3, some rows) the ID's code, the cohort and the place. Every cohort's sample takes the same IDs."""
        codes = self.codes[:, ID]
        rows = np.flatnonzero(codes < int(LONG * (1 + min(share, 0.999))))
        rows = rows[codes[rows] != 0]
        return np.array([codes[rows], self.cohort[rows], self.place[rows]])


def _count(flags: NDArray) -> NDArray:
    return np.count_nonzero(flags, axis=1)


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
