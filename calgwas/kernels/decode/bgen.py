"""A BGEN variant's probabilities, once they are inflated."""

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY

MISSING_BIT = 0x80
PLOIDY_BITS = 0x3F


@kernel
def decode_pairs(ploidy: Array, pairs: Array, phased: bool, allele: int, out: Array) -> None:
    """The usual layout: two alleles, diploid samples, and two probabilities for each that fill uint8 or uint16."""
    certain = np.int32((1 << 8 * pairs.itemsize) - 1)
    weight, scale = np.int32(1 if phased else 2), np.float32(PER_COPY / certain)
    both, sign = np.int32(2 * certain), np.int32(-1 if allele else 1)
    base = both if allele else np.int32(0)
    for i in range(len(out)):
        first = min(np.int32(weight * pairs[2 * i] + pairs[2 * i + 1]), both)
        dosage = np.int32(np.float32(np.int32(base + sign * first)) * scale + np.float32(0.5))
        out[i] = np.int32(NO_DOSAGE) if ploidy[i] & MISSING_BIT else dosage


@inlined
def _probability(data: Array, index: int, bits: int) -> int:
    start, value = index * bits, 0
    for byte in range((start + bits - 1) >> 3, (start >> 3) - 1, -1):
        value = value << 8 | int(np.int64(data[byte]))
    return value >> (start & 7) & (1 << bits) - 1


@inlined
def _copies_in(genotype: int, allele: int) -> int:
    """Diploid genotypes are in the order 00, 01, 11, 02, 12, 22 and so on."""
    second = 0
    while genotype > second:
        genotype, second = genotype - second - 1, second + 1
    return int(genotype == allele) + int(second == allele)


@kernel
def decode_any(ploidy: Array, data: Array, bits: int, phased: bool, n_alleles: int, allele: int, out: Array) -> bool:
    """Any depth of bits and any alleles, for ploidies up to 2. Says whether the data had just the right length.

    Each haplotype or genotype stores all its probabilities but the last. A haploid sample counts twice.
    """
    certain, index = (1 << bits) - 1, 0
    for i in range(len(out)):
        copies, total = int(np.int64(ploidy[i] & PLOIDY_BITS)), 0
        whole = copies == 2 and not phased
        outcomes = n_alleles * (n_alleles + 1) // 2 if whole else n_alleles
        for _ in range(1 if whole else copies):
            if (index + outcomes - 1) * bits > 8 * len(data):
                return False
            rest = certain
            for outcome in range(outcomes):
                chance = _probability(data, index + outcome, bits) if outcome < outcomes - 1 else max(rest, 0)
                rest -= chance
                total += chance * (_copies_in(outcome, allele) if whole else int(outcome == allele))
            index += outcomes - 1
        if copies == 0 or ploidy[i] & MISSING_BIT:
            out[i] = NO_DOSAGE
        else:
            out[i] = int(min(total * 2 / (copies * certain), 2.0) * PER_COPY + 0.5)
    return (index * bits + 7) // 8 == len(data)
