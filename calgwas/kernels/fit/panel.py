"""Preparing the common variants that the kinship is made of."""

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel
from calgwas.kernels.packed import (
    LOW_BITS,
    MISSING,
    NO_COPY,
    ONE,
    ONE_COPY,
    lowest_sample,
    missing_bits,
)
from calgwas.kernels.vectors import count_bits


@kernel
def count_minor_allele(words: Array, mask: Array, excess: Array, swapped: Array) -> None:
    """Recode each row, in place, to count its minor allele. excess: (variants,) copies beyond half the alleles.

    The fit is then the same whichever allele a file calls A1. At a tie, the first homozygote has no copy.
    """
    for variant in range(len(words)):
        row = words[variant]
        swap = excess[variant] > 0
        if excess[variant] == 0:
            for w in range(len(row)):
                homozygous = ~(row[w] ^ row[w] >> ONE) & mask[w]
                if homozygous:
                    swap = (row[w] >> np.uint64(2 * lowest_sample(homozygous)) & ONE) == 0
                    break
        swapped[variant] = swap
        if swap:
            for w in range(len(row)):
                homozygous = ~(row[w] ^ row[w] >> ONE) & LOW_BITS
                row[w] ^= homozygous | homozygous << ONE


@inlined
def _uniform(key: int) -> float:
    """A number in [0, 1) that depends on the key alone (the SplitMix64 hash)."""
    x = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return float(x >> np.uint64(40)) / 2.0**24


@kernel
def fill_missing(words: Array, mask: Array, mean: Array, first_key: int) -> None:
    """Give each missing call no copy or one, at random, so that it expects the variant's mean (at most 1)."""
    for variant in range(len(words)):
        for w in range(len(mask)):
            bits = missing_bits(words[variant, w], mask[w])
            while bits:
                sample = lowest_sample(bits)
                key = ((first_key + variant) * len(mask) + w) * 32 + sample
                code = ONE_COPY if _uniform(key) < mean[variant] else NO_COPY
                words[variant, w] ^= np.uint64(code ^ MISSING) << np.uint64(2 * sample)
                bits &= bits - ONE


def prune(packed: Array, n_samples: int, window: int, highest_r2: float) -> Array:
    """Rows that remain when each is dropped that is linked to one of the last `window` kept. No call is missing."""
    in_use = np.packbits(np.arange(8 * packed.shape[1]) < 2 * n_samples, bitorder="little")
    copies = (~packed & in_use).view(np.uint64)  # a call has as many copies as its code has clear bits
    kept = np.empty(len(packed), np.int64)
    return kept[: _prune(copies, n_samples, window, highest_r2, np.empty((len(packed), 2)), kept)]


@inlined
def _dot(first: Array, second: Array) -> int:
    """Σ copies × copies, where the copies of a call are its set bits."""
    total = 0
    for w in range(len(first)):
        swapped = (second[w] & LOW_BITS) << ONE | second[w] >> ONE & LOW_BITS
        total += count_bits(first[w] & second[w]) + count_bits(first[w] & swapped)
    return total


@kernel
def _prune(copies: Array, n_samples: int, window: int, highest_r2: float, moments: Array, kept: Array) -> int:
    n_kept = 0
    for variant in range(len(copies)):
        total = 0
        for word in copies[variant]:
            total += count_bits(word)
        spread = _dot(copies[variant], copies[variant]) - total * total / n_samples
        for k in range(n_kept - 1, max(n_kept - window, 0) - 1, -1):
            covariance = _dot(copies[variant], copies[kept[k]]) - total * moments[k, 0] / n_samples
            if covariance**2 > highest_r2 * spread * moments[k, 1]:
                break
        else:
            kept[n_kept], moments[n_kept, 0], moments[n_kept, 1] = variant, total, spread
            n_kept += 1
    return n_kept
