"""Summing a variant's calls in a few lanes, from which linkage can be told."""

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel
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


@inlined
def _r2(sketches: Array, squares: Array, first: int, second: int) -> float:
    product = np.int32(0)
    for lane in range(np.uint64(sketches.shape[1])):
        product = np.int32(product + np.int32(sketches[first, lane]) * np.int32(sketches[second, lane]))
    return float(product) ** 2 / (squares[first] * squares[second])


@kernel
def measure_linkage(sketches: Array, squares: Array, lead: int, others: Array, r2: Array) -> None:
    for index in range(len(others)):
        r2[index] = _r2(sketches, squares, lead, others[index])


@kernel
def take_linked(
    sketches: Array,
    squares: Array,
    leads: Array,
    spans: Array,
    order: Array,
    least_r2: float,
    most: int,
    lead_of: Array,
) -> None:
    """Up to `most` of the leads in turn, if free, take the free variants in their span of `order` that are linked.

    lead_of: each variant's, which is -1 while it is free.
    """
    count = 0
    for index in range(len(leads)):
        lead = leads[index]
        if lead_of[lead] < 0 and count < most:
            lead_of[lead], count = lead, count + 1
            for other in order[spans[index, 0] : spans[index, 1]]:
                if lead_of[other] < 0 and _r2(sketches, squares, lead, other) > least_r2:
                    lead_of[other] = lead
