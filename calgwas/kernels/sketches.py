"""Summing a variant's calls in a few lanes, from which linkage can be told."""

import numpy as np

from calgwas.kernels.compile import Array, kernel
from calgwas.kernels.packed import MISSING, ONE, TWO_COPIES, lowest_sample

ALLELES, UNCALLED = range(2)


@kernel
def sum_in_lanes(words: Array, mask: Array, lane: Array, sign: Array, sums: Array) -> None:
    """sums: (variants, 2, lanes + 1) zeros. Each sample has a lane and a sign. The last lane sums all, unsigned."""
    for variant in range(len(words)):
        own, alleles, uncalled = sums[variant], 0, 0
        for w in range(len(mask)):
            word = words[variant, w]
            bits = ~(word & word >> ONE) & mask[w]
            while bits:
                at = lowest_sample(bits)
                code, sample = np.int64(word >> np.uint64(2 * at)) & 3, np.uint64(32 * w + at)
                is_missing, count = code == MISSING, 2 if code == TWO_COPIES else 1
                own[np.uint64(is_missing), lane[sample]] += count * sign[sample]
                alleles, uncalled = alleles + count * (not is_missing), uncalled + is_missing
                bits &= bits - ONE
        own[ALLELES, -1], own[UNCALLED, -1] = alleles, uncalled
