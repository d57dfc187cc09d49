"""Pairs of related samples, down to the third degree."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

DUPLICATE, PARENT_CHILD, SIBLINGS, SECOND_DEGREE, THIRD_DEGREE = range(5)
KINDS = ("duplicate or twin", "parent and child", "siblings", "second degree", "third degree")
EXPECTED_KINSHIP = (1 / 2, 1 / 4, 1 / 4, 1 / 8, 1 / 16)  # by kind
LEAST_KINSHIP = 2**-4.5  # of the third degree. Each nearer one starts at twice the last, as in KING.
PARENT_IBS0 = 0.025  # as a share of HETHET. Siblings have about 0.07, and a parent and child only errors.
PAIRS_PER_SAMPLE = 10  # at which a cohort is crowded


@dataclass(frozen=True, eq=False)
class Pairs:
    """Sorted by `first` and then by `second`, which index the fit's analysed samples."""

    first: NDArray  # (pairs,) below `second`
    second: NDArray
    kinship: NDArray  # as measured: a half for twins, a quarter for siblings
    kind: NDArray  # index into KINDS
    crowded: bool = False  # so many samples are related that these are only some of the pairs
    # (3, pairs) the variants compared; the share at which both are heterozygous (HETHET); and the share at which they
    # have no allele in common (IBS0). NaN where a list does not say.
    evidence: NDArray = field(default_factory=lambda: np.zeros((3, 0), np.float32))

    def __len__(self) -> int:
        return len(self.first)

    @staticmethod
    def none() -> "Pairs":
        return Pairs(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32), np.zeros(0, np.int8))


def make_pairs(samples: NDArray, kinship: NDArray, evidence: NDArray, n_samples: int, crowded: bool = False) -> Pairs:
    """Those of the (2, pairs) samples that are related, once each. A crowded cohort keeps its closest."""
    (first, second), kinship = np.sort(samples, axis=0).astype(np.int32), kinship.astype(np.float32)
    related = np.flatnonzero((kinship >= LEAST_KINSHIP) & (first != second))
    keys = first.astype(np.int64) * n_samples + second
    closest = related[np.lexsort([keys[related], -kinship[related]])]
    kept = closest[np.sort(np.unique(keys[closest], return_index=True)[1])][: PAIRS_PER_SAMPLE * n_samples]
    kept = kept[np.argsort(keys[kept])]
    kinship, evidence = kinship[kept], evidence[:, kept].astype(np.float32)
    degrees = np.array([THIRD_DEGREE, SECOND_DEGREE, SIBLINGS, DUPLICATE], np.int8)
    kind = degrees[np.digitize(kinship, LEAST_KINSHIP * np.array([2, 4, 8]))]
    kind[(kind == SIBLINGS) & (evidence[2] < PARENT_IBS0 * evidence[1])] = PARENT_CHILD
    return Pairs(
        first[kept], second[kept], kinship, kind, crowded or len(kept) == PAIRS_PER_SAMPLE * n_samples, evidence
    )
