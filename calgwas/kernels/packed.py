"""Genotypes at two bits a call, as in a .bed.

A packed array is (variants, bytes), and each row is padded to whole vectors. Seen as uint64 it is called `words`.
A mask has the low bit set for each of its samples.
"""

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.vectors import (
    VECTOR_BYTES,
    aligned_empty,
    aligned_zeros,
    count_bits,
    load_words,
    lowest_bit,
    round_up,
    store,
    transpose_16,
)

TWO_COPIES, MISSING, ONE_COPY, NO_COPY = range(4)
COPIES = np.array([2.0, 0.0, 1.0, 0.0])  # of the effect allele, by code
CALLED, HETEROZYGOUS, HOMOZYGOUS = range(3)  # the counts that kernels keep; homozygous is for the effect allele
TILE = VECTOR_BYTES  # variants in a tile, which is (bytes, TILE): packed rows, transposed
ONE = np.uint64(1)
LOW_BITS = np.uint64(0x5555555555555555)
BYTE_CODES = np.uint64(0x0303030303030303)
_CODES_OF_BYTES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
_COPIES_OF_BYTES = np.array([2, -1, 1, 0], np.int8)[_CODES_OF_BYTES].view(np.int32)[:, 0]


def row_bytes(n_samples: int) -> int:
    return round_up(-(-n_samples // 4), VECTOR_BYTES)


def blank_rows(n_variants: int, n_samples: int) -> Array:
    """Only their padding is set."""
    packed = aligned_empty((n_variants, row_bytes(n_samples)), np.uint8)
    packed[:, -(-n_samples // 4) :] = 0
    return packed


def pack_codes(codes: Array) -> Array:
    """(variants, samples) codes to packed rows."""
    padded = np.zeros((len(codes), 4 * row_bytes(codes.shape[1])), np.uint8)
    padded[:, : codes.shape[1]] = codes
    return padded[:, 0::4] | padded[:, 1::4] << 2 | padded[:, 2::4] << 4 | padded[:, 3::4] << 6


def pack(copies: Array) -> Array:
    """(variants, samples) copies of the effect allele, or -1 for a missing call, to packed rows."""
    return pack_codes(np.array([NO_COPY, ONE_COPY, TWO_COPIES, MISSING], np.uint8).take(copies))


def unpack(packed: Array, n_samples: int) -> Array:
    """The inverse of `pack`, for a few variants."""
    return _COPIES_OF_BYTES.take(packed).view(np.int8)[:, :n_samples]


def sample_mask(positions: Array, n_samples: int) -> Array:
    codes = np.zeros((1, n_samples), np.uint8)
    codes[0, positions] = 1
    return pack_codes(codes).view(np.uint64)[0]


@inlined
def missing_bits(word: np.uint64, mask: np.uint64) -> np.uint64:
    return word & ~(word >> ONE) & mask


@inlined
def lowest_sample(bits: np.uint64) -> int:
    """Which of a word's 32 samples has the lowest set bit."""
    return lowest_bit(bits) >> 1


def count_calls(packed: Array, mask: Array) -> Array:
    """(variants, 3) called, heterozygous and homozygous samples of the mask."""
    counts = np.empty((len(packed), 3), np.int64)
    _count_calls(packed.view(np.uint64), mask, counts)
    return counts


@kernel
def _count_calls(words: Array, mask: Array, counts: Array) -> None:
    for variant in range(len(words)):
        not_homozygous = heterozygous = homozygous = 0
        for w in range(len(mask)):
            low, high = words[variant, w], words[variant, w] >> ONE
            not_homozygous += count_bits(high & mask[w])
            heterozygous += count_bits(high & ~low & mask[w])
            homozygous += count_bits(~(high | low) & mask[w])
        counts[variant, CALLED] = not_homozygous + homozygous
        counts[variant, HETEROZYGOUS] = heterozygous
        counts[variant, HOMOZYGOUS] = homozygous


@kernel
def add_missing_by_sample(words: Array, mask: Array, missing: Array) -> None:
    for variant in range(len(words)):
        for w in range(len(mask)):
            bits = missing_bits(words[variant, w], mask[w])
            while bits:
                missing[32 * w + lowest_sample(bits)] += 1
                bits &= bits - ONE


def drop_heterozygous(packed: Array, mask: Array) -> int:
    """Set the masked samples' heterozygous calls to missing, in place, and count them."""
    words = packed.view(np.uint64)
    heterozygous = words >> ONE & ~words & mask
    words ^= heterozygous | heterozygous << ONE
    return int(np.bitwise_count(heterozygous).sum())


@kernel
def transpose_tile(packed: Array, first: int, tile: Array) -> None:
    """Fill a tile with the variants from `first` on. Past the last variant, that one is repeated."""
    for column in range(0, packed.shape[1], VECTOR_BYTES):
        for lane in range(0, TILE, 16):
            transpose_16(packed, first + lane, column, tile, column * TILE + lane)


@step
def untranspose_tile(tile: Array, rows: Array) -> None:
    """(bytes, TILE) to (TILE, bytes)."""
    for column in range(0, len(tile), 16):
        transpose_16(tile, column, 0, rows, column)


@inlined
def sample_codes(tile: Array, position: int) -> Array:
    """One sample's code for each variant of a tile: a vector with a byte for each."""
    return load_words(tile, (position >> 2) * TILE) >> 2 * (position & 3) & BYTE_CODES


def select_samples(packed: Array, positions: Array) -> Array:
    """Packed rows of these samples alone, in this order."""
    width = row_bytes(len(positions))
    selected = aligned_zeros((round_up(len(packed), TILE), width), np.uint8)
    tile, narrow = aligned_zeros((packed.shape[1], TILE), np.uint8), aligned_zeros((width, TILE), np.uint8)
    for first in range(0, len(packed), TILE):
        transpose_tile(packed, first, tile)
        _select_samples(tile, positions, narrow, selected[first : first + TILE])
    return selected[: len(packed)]


@kernel
def _select_samples(tile: Array, positions: Array, narrow: Array, rows: Array) -> None:
    for first in range(0, len(positions), 4):
        codes = sample_codes(tile, positions[first])
        for phase in range(1, min(4, len(positions) - first)):
            codes = codes | sample_codes(tile, positions[first + phase]) << 2 * phase
        store(narrow, first // 4 * TILE, codes)
    untranspose_tile(narrow, rows)
