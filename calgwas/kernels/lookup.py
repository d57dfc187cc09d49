"""Products of packed genotypes with vectors, sixteen at a time, by table look-ups.

A byte holds four calls. A table has the weighted sum of four rows for each value of the byte, so four calls cost
one addition of sixteen floats.
"""

import numpy as np

from calgwas.kernels.compile import Array, kernel, step
from calgwas.kernels.packed import BYTE_CODES, COPIES, MISSING, ONE_COPY, TILE, TWO_COPIES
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
    round_up,
    store,
)

TABLE = (256 + 5) * FLOATS  # the spare rows keep the eight tables' common entries out of each other's cache sets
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


class Stripe:
    """Products over some samples alone: those in a range of whole vectors of a row's bytes. One thread may use it."""

    def __init__(self, first: int, last: int, dose: Array = COPIES, complete: bool = True) -> None:
        """`dose` is the value of each code. `complete` promises that no call is missing, and the tables are smaller."""
        self.first, self.last, self.dose, self.samples = first, last, dose, (4 * first, 4 * last)
        self.codes = np.array([code for code in range(4) if not (complete and code == MISSING)])
        self.tables = aligned_zeros((8 * TABLE,), np.float32)
        self.regrouped = aligned_zeros((32 * VECTOR_BYTES,), np.uint8)

    def sum_over_samples(self, packed: Array, batch: Array, rows: Array | None = None) -> Array:
        """Σ dose × vector for each row: (4 × bytes, 16) to (rows, 16)."""
        rows = np.arange(len(packed)) if rows is None else rows
        sums, partial = np.zeros((len(rows), FLOATS)), aligned_zeros((len(rows), FLOATS), np.float32)
        keys, span = np.empty((8, len(rows) | 8), np.uint64), (self.first // 8, self.last // 8)
        _sum_over_samples(
            packed.view(np.uint64), rows, span, self.codes, self.dose, batch, self.tables, keys, partial, sums
        )
        return sums

    def sum_over_variants(self, packed: Array, weights: Array, out: Array, rows: Array | None = None) -> None:
        """Σ dose × weight for each sample: (rows, 16) to its row of (4 × bytes, 16)."""
        padded = aligned_zeros((round_up(len(weights), 32), FLOATS), np.float32)
        padded_rows = np.zeros(round_up(len(weights), 32), np.int64)
        padded[: len(weights)], padded_rows[: len(weights)] = weights, np.arange(len(weights)) if rows is None else rows
        out[slice(*self.samples)] = 0
        _sum_over_variants(
            packed,
            padded_rows,
            (self.first, self.last),
            self.codes,
            self.dose,
            padded,
            self.tables,
            self.regrouped,
            out,
        )


def sum_over_samples(packed: Array, rows: Array, dose: Array, batches: Array, complete: bool = False) -> Array:
    """For these rows: (batches, 4 × bytes, 16) to (batches, rows, 16)."""
    whole = Stripe(0, packed.shape[1], dose, complete)
    return np.array([whole.sum_over_samples(packed, batch, rows) for batch in batches])


def sum_over_variants(packed: Array, rows: Array, dose: Array, weights: Array) -> Array:
    """Where no call is missing: (batches, rows, 16) to (batches, 4 × bytes, 16)."""
    whole = Stripe(0, packed.shape[1], dose)
    sums = aligned_empty((len(weights), 4 * packed.shape[1], FLOATS), np.float32)
    for batch, out in zip(weights, sums, strict=True):
        whole.sum_over_variants(packed, batch, out, rows)
    return sums


@kernel
def tile_products(tile: Array, dose: Array, vectors: Array, lanes: Array, out: Array) -> None:
    """Σ dose × vector for a tile's variants, a vector at a time: quicker than the tables when there are few.

    vectors: (vectors, 4 × bytes). lanes: (4, 16) is working space. out: (TILE, at least as many columns) is added to.
    """
    # Doses are 0, 1 or 2, so each takes the place of its code.
    twice, once, heterozygous = -(dose[TWO_COPIES] == 2), -(dose[TWO_COPIES] == 1), -(dose[ONE_COPY] == 1)
    for column in range(len(vectors)):
        vector = vectors[column]
        for start in range(0, len(tile), BYTES_OF_SAMPLES_AT_ONCE):
            sum0 = sum1 = sum2 = sum3 = floats(0)
            for byte in range(start, min(start + BYTES_OF_SAMPLES_AT_ONCE, len(tile))):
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


@step
def _fill_tables(values: Array, first: int, codes: Array, dose: Array, tables: Array) -> None:
    """Eight tables, for the 32 rows of `values` from `first` on."""
    for table in range(8):
        at = (first + 4 * table) * FLOATS
        row0, row1 = load_floats(values, at), load_floats(values, at + FLOATS)
        row2, row3 = load_floats(values, at + 2 * FLOATS), load_floats(values, at + 3 * FLOATS)
        for code3 in codes:
            for code2 in codes:
                upper = row3 * dose[code3] + row2 * dose[code2]
                for code1 in codes:
                    three = upper + row1 * dose[code1]
                    entry = table * TABLE + (64 * code3 + 16 * code2 + 4 * code1) * FLOATS
                    store(tables, entry, three + row0 * dose[0])
                    store(tables, entry + 2 * FLOATS, three + row0 * dose[2])
                    store(tables, entry + 3 * FLOATS, three + row0 * dose[3])
                    if len(codes) == 4:
                        store(tables, entry + FLOATS, three + row0 * dose[MISSING])


@step
def _add_entries(tables: Array, keys: Array, first: int, stride: int, sums: Array, row: int) -> None:
    """Add one entry of each table to a row of sums."""
    total = load_floats(tables, keys[np.uint64(first)] * FLOATS)
    for table in range(1, 8):
        total = total + load_floats(tables, table * TABLE + keys[np.uint64(first + table * stride)] * FLOATS)
    store(sums, row * FLOATS, total + load_floats(sums, row * FLOATS))


@kernel
def _sum_over_samples(
    words: Array,
    rows: Array,
    span: tuple[int, int],
    codes: Array,
    dose: Array,
    batch: Array,
    tables: Array,
    stripe: Array,
    partial: Array,
    out: Array,
) -> None:
    stripe_bytes = stripe.view(np.uint8)
    for first in range(span[0], span[1], 8):
        for j in range(len(rows)):  # one cache line of each row, laid out to be read in order
            row = words[rows[j]]
            for w in range(8):
                stripe[w, j] = row[np.uint64(first + w)]
        for w in range(8):
            _fill_tables(batch, 32 * (first + w), codes, dose, tables)
            keys = stripe_bytes[w]
            for j in range(len(rows)):
                _add_entries(tables, keys, 8 * j, 1, partial, j)
        if (first // 8 + 1) % STRIPES_IN_SINGLE_PRECISION == 0 or first + 8 == span[1]:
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


@kernel
def _sum_over_variants(
    packed: Array,
    rows: Array,
    span: tuple[int, int],
    codes: Array,
    dose: Array,
    weights: Array,
    tables: Array,
    regrouped: Array,
    out: Array,
) -> None:
    for start in range(span[0], span[1], BYTES_OF_SAMPLES_AT_ONCE):
        for first in range(0, len(rows), 32):
            _fill_tables(weights, first, codes, dose, tables)
            for column in range(start, min(start + BYTES_OF_SAMPLES_AT_ONCE, span[1]), VECTOR_BYTES):
                _regroup(packed, rows, first, column, regrouped)
                for byte in range(VECTOR_BYTES):
                    for phase in range(4):
                        sample = 4 * (column + byte) + phase
                        _add_entries(tables, regrouped, phase * VECTOR_BYTES + byte, 4 * VECTOR_BYTES, out, sample)
