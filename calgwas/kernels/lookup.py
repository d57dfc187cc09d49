"""Products of packed genotypes with vectors, sixteen at a time, by table look-ups.

A byte holds four calls. A table has the weighted sum of four rows for each value of the byte, so four calls cost
one addition of sixteen floats. A narrow product has at most eight vectors, and takes about half as long.
"""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.packed import BYTE_CODES, COPIES, MISSING, NO_COPY, ONE_COPY, TILE, TWO_COPIES
from calgwas.kernels.vectors import (
    FLOATS,
    VECTOR_BYTES,
    aligned_empty,
    aligned_zeros,
    floats,
    ints_to_floats,
    load_floats,
    load_ints,
    load_words,
    prefetch,
    round_up,
    store,
    store_lanes,
)

TABLE_ROWS = 256 + 5  # the spare rows keep the eight tables' common entries out of each other's cache sets
STRIPES_IN_SINGLE_PRECISION = 8
BYTES_OF_SAMPLES_AT_ONCE = 1024


def to_batches(vectors: Array, length: int) -> Array:
    """(vectors, entries) to the kernels' (batches, length, 16), padded with zeros."""
    batches = aligned_zeros((round_up(len(vectors), FLOATS) // FLOATS, length, FLOATS), np.float32)
    for index, batch in enumerate(batches):
        part = vectors[index * FLOATS : (index + 1) * FLOATS]
        batch[: part.shape[1], : len(part)] = part.T
    return batches


def from_batches(batches: Array, n_vectors: int, length: int) -> Array:
    """The inverse of `to_batches`."""
    return batches[:, :length].transpose(0, 2, 1).reshape(-1, length)[:n_vectors]


class Tables(NamedTuple):
    """What the products over a stripe share. A stripe is the samples in some whole vectors of a row's bytes."""

    first: int  # byte of a row
    last: int
    dose: Array  # (4,) the value of each code
    codes: Array  # those that occur
    narrow: bool
    entries: Array  # working space, as is the next
    regrouped: Array


def make_tables(n_bytes: int, narrow: bool, dose: Array = COPIES, complete: bool = True) -> Tables:
    """For whole rows, and one thread. `complete` promises that no call is missing, and the tables are smaller."""
    codes = np.array([code for code in range(4) if not (complete and code == MISSING)])
    entries = aligned_zeros((8 * TABLE_ROWS * FLOATS,), np.float32)
    return Tables(0, n_bytes, dose, codes, narrow, entries, aligned_zeros((32 * VECTOR_BYTES,), np.uint8))


def room_for_rows(count: int) -> tuple[Array, Array]:
    """The working space of `stripe_over_samples`, for up to so many."""
    return np.empty((8, count | 8), np.uint64), aligned_empty((count, FLOATS), np.float32)


def in_whole_steps(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Padded with rows of no weight."""
    size = round_up(len(rows), 32)
    padded_rows, padded = np.zeros(size, np.int64), aligned_zeros((size, FLOATS), np.float32)
    padded_rows[: len(rows)], padded[: len(rows)] = rows, weights
    return padded_rows, padded


def _is_narrow(batch: Array) -> bool:
    return not (batch[:1, FLOATS // 2 :].any() or batch[:, FLOATS // 2 :].any())


def sum_over_samples(packed: Array, rows: Array, dose: Array, batches: Array, complete: bool = False) -> Array:
    """For these rows: (batches, 4 × bytes, 16) to (batches, rows, 16)."""
    sums = np.empty((len(batches), len(rows), FLOATS))
    for batch, out in zip(batches, sums, strict=True):
        tables = make_tables(packed.shape[1], _is_narrow(batch), dose, complete)
        stripe_over_samples(packed.view(np.uint64), rows, batch, tables, *room_for_rows(len(rows)), out)
    return sums


def sum_over_variants(packed: Array, rows: Array, dose: Array, weights: Array) -> Array:
    """Where no call is missing: (batches, rows, 16) to (batches, 4 × bytes, 16)."""
    sums = aligned_empty((len(weights), 4 * packed.shape[1], FLOATS), np.float32)
    for batch, out in zip(weights, sums, strict=True):
        tables = make_tables(packed.shape[1], _is_narrow(batch), dose)
        stripe_over_variants(packed, *in_whole_steps(rows, batch), tables, out)
    return sums


@kernel
def tile_products(tile: Array, following: Array, dose: Array, vectors: Array, lanes: Array, out: Array) -> None:
    """Σ dose × vector for a tile's variants, a vector at a time: quicker than the tables when there are few.

    vectors: (vectors, 4 × bytes). lanes: (4, 16) is working space. out: (TILE, at least as many columns) is added to.
    The rows of the `following` tile are fetched meanwhile, since these sums leave the memory idle.
    """
    # Doses are 0, 1 or 2, so each takes the place of its code.
    twice, once, heterozygous = -(dose[TWO_COPIES] == 2), -(dose[TWO_COPIES] == 1), -(dose[ONE_COPY] == 1)
    for column in range(len(vectors)):
        vector = vectors[column]
        for start in range(0, len(tile), BYTES_OF_SAMPLES_AT_ONCE):
            sum0 = sum1 = sum2 = sum3 = floats(0)
            for byte in range(start, min(start + BYTES_OF_SAMPLES_AT_ONCE, len(tile))):
                prefetch(following, byte * TILE)
                codes = load_ints(tile, byte * TILE)  # each lane has the bytes of four variants
                clear_low, high = (codes ^ -1) & 0x55555555, codes >> 1
                two = clear_low & (high ^ -1)
                lower = (two << 1 & twice) | (two & once) | (clear_low & high & heterozygous)
                upper = lower >> 16
                for phase in range(4):
                    value, field = vector[np.uint64(4 * byte + phase)] * np.float32(0.25**phase), 3 << 2 * phase
                    sum0 += ints_to_floats(lower & field) * value
                    sum1 += ints_to_floats(lower & field << 8) * value
                    sum2 += ints_to_floats(upper & field) * value
                    sum3 += ints_to_floats(upper & field << 8) * value
            store(lanes, 0, sum0)
            store(lanes, FLOATS, sum1 * (1 / 256))
            store(lanes, 2 * FLOATS, sum2)
            store(lanes, 3 * FLOATS, sum3 * (1 / 256))
            for variant in range(TILE):
                out[variant, column] += lanes[variant & 3, variant >> 2]


@inlined
def _fill_tables(values: Array, first: int, tables: Tables, narrow: bool) -> None:
    """Eight tables, for the 32 rows of `values` from `first` on."""
    codes, dose, entries, width = tables.codes, tables.dose, tables.entries, FLOATS >> narrow
    two, missing, one, none = np.float32(dose[0]), np.float32(dose[1]), np.float32(dose[2]), np.float32(dose[3])
    for table in range(8):
        at = (first + 4 * table) * FLOATS
        row0, row1 = load_floats(values, at), load_floats(values, at + FLOATS)
        row2, row3 = load_floats(values, at + 2 * FLOATS), load_floats(values, at + 3 * FLOATS)
        for code3 in codes:
            for code2 in codes:
                upper = row3 * dose[code3] + row2 * dose[code2]
                for code1 in codes:
                    three = upper + row1 * dose[code1]
                    entry = (table * TABLE_ROWS + 64 * code3 + 16 * code2 + 4 * code1) * width
                    store_lanes(entries, entry + TWO_COPIES * width, three + row0 * two, narrow)
                    store_lanes(entries, entry + ONE_COPY * width, three + row0 * one, narrow)
                    store_lanes(entries, entry + NO_COPY * width, three + row0 * none, narrow)
                    if len(codes) == 4:
                        store_lanes(entries, entry + MISSING * width, three + row0 * missing, narrow)


@inlined
def _add_entries(entries: Array, keys: Array, first: int, stride: int, sums: Array, row: int, narrow: bool) -> None:
    """Add one entry of each table to a row of sums."""
    width = FLOATS >> narrow
    total = load_floats(entries, keys[np.uint64(first)] * width)
    for table in range(1, 8):
        total = total + load_floats(entries, (table * TABLE_ROWS + keys[np.uint64(first + table * stride)]) * width)
    store_lanes(sums, row * FLOATS, total + load_floats(sums, row * FLOATS), narrow)


@inlined
def _add_samples(batch: Array, first: int, tables: Tables, keys: Array, partial: Array, narrow: bool) -> None:
    """Of 32 samples. `narrow` is a constant where this is inlined."""
    _fill_tables(batch, first, tables, narrow)
    for j in range(len(partial)):
        _add_entries(tables.entries, keys, 8 * j, 1, partial, j, narrow)


@kernel
def stripe_over_samples(
    words: Array, rows: Array, batch: Array, tables: Tables, keys: Array, partial: Array, out: Array
) -> None:
    """Σ dose × vector for each row: (4 × bytes, 16) to (rows, 16)."""
    key_bytes, last = keys.view(np.uint8), tables.last // 8
    for j in range(len(rows)):
        for lane in range(FLOATS):
            out[j, lane] = partial[j, lane] = 0
    for first in range(tables.first // 8, last, 8):
        for j in range(len(rows)):  # one cache line of each row, laid out to be read in order
            row = words[rows[j]]
            prefetch(row, first + 8)
            for w in range(8):
                keys[w, j] = row[np.uint64(first + w)]
        for w in range(8):
            if tables.narrow:
                _add_samples(batch, 32 * (first + w), tables, key_bytes[w], partial, True)
            else:
                _add_samples(batch, 32 * (first + w), tables, key_bytes[w], partial, False)
        if (first // 8 + 1) % STRIPES_IN_SINGLE_PRECISION == 0 or first + 8 == last:
            for j in range(len(rows)):
                for lane in range(FLOATS):
                    out[j, lane] += partial[j, lane]
                    partial[j, lane] = 0


@step
def _regroup(packed: Array, rows: Array, first: int, column: int, regrouped: Array) -> None:
    """Turn bytes of four samples into bytes of four variants, for 32 variants and 256 samples."""
    width = packed.shape[1]
    for table in range(8):
        j = first + 4 * table
        row0, row1 = load_words(packed, rows[j] * width + column), load_words(packed, rows[j + 1] * width + column)
        row2, row3 = load_words(packed, rows[j + 2] * width + column), load_words(packed, rows[j + 3] * width + column)
        for phase in range(4):
            shift = 2 * phase
            keys = (row0 >> shift & BYTE_CODES) | (row1 >> shift & BYTE_CODES) << 2
            keys = keys | (row2 >> shift & BYTE_CODES) << 4 | (row3 >> shift & BYTE_CODES) << 6
            store(regrouped, (4 * table + phase) * VECTOR_BYTES, keys)


@inlined
def _add_variants(
    packed: Array, rows: Array, weights: Array, start: int, tables: Tables, out: Array, narrow: bool
) -> None:
    """For the samples of some bytes from `start` on."""
    for first in range(0, len(rows), 32):
        _fill_tables(weights, first, tables, narrow)
        for column in range(start, min(start + BYTES_OF_SAMPLES_AT_ONCE, tables.last), VECTOR_BYTES):
            _regroup(packed, rows, first, column, tables.regrouped)
            for byte in range(VECTOR_BYTES):
                for phase in range(4):
                    key, sample = phase * VECTOR_BYTES + byte, 4 * (column + byte) + phase
                    _add_entries(tables.entries, tables.regrouped, key, 4 * VECTOR_BYTES, out, sample, narrow)


@kernel
def stripe_over_variants(packed: Array, rows: Array, weights: Array, tables: Tables, out: Array) -> None:
    """Σ dose × weight for each sample: (rows, 16) to its row of (4 × bytes, 16). Pad with `in_whole_steps`."""
    for start in range(tables.first, tables.last, BYTES_OF_SAMPLES_AT_ONCE):
        for sample in range(4 * start, 4 * min(start + BYTES_OF_SAMPLES_AT_ONCE, tables.last)):
            store(out, sample * FLOATS, floats(0))
        if tables.narrow:
            _add_variants(packed, rows, weights, start, tables, out, True)
        else:
            _add_variants(packed, rows, weights, start, tables, out, False)
