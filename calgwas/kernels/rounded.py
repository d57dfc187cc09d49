"""Products of a matrix with many vectors, taken in 16-bit integers: several times as fast as in floats."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.vectors import (
    FLOATS,
    Vector,
    aligned_empty,
    aligned_zeros,
    floats,
    floats_to_ints,
    ints_to_floats,
    load_floats,
    load_ints,
    round_up,
    store,
    store_half,
)

LARGEST = 32767
LANES = 2 * FLOATS  # a 32-bit integer holds the sums of two vectors
TABLES = 8  # in a pass over the rows
DIGITS = {2: 7, 3: 4}  # in a key, by their base: larger tables cost as much as they save
MOST_DIGITS = max(DIGITS.values())
TABLE = (2**MOST_DIGITS + 5) * FLOATS  # the spare rows keep the common entries out of each other's cache sets
PASSES = 16  # in a stripe: the columns whose sum must fit in 16 bits
TOGETHER = 4  # vectors that share a reading of a dense matrix


class Copies(NamedTuple):
    """A matrix of 0, 1 and 2. A key spells a few entries of a row, and a table will have the sum for each key."""

    keys: Array  # (passes, rows, TABLES), each as the place of its entry in a table
    base: int
    digits: int


class Dense(NamedTuple):
    """A positive definite matrix, kept to about four digits: enough for a preconditioner."""

    panels: Array  # (rows / 16, columns / 2, 16) pairs of entries, scaled to a diagonal of LARGEST
    root: Array  # of the diagonal
    length: float  # by Cauchy and Schwarz, no product with a vector this long overflows


class Work(NamedTuple):
    units: Array
    stripe: Array
    columns: Array
    tables: Array
    sums: Array
    totals: Array
    whole: Array
    products: Array


def spell(copies: Array) -> Copies:
    """copies: (columns, rows)."""
    base = 3 if copies.max() > 1 else 2
    digits = DIGITS[base]
    padded = np.pad(copies.astype(np.uint8, order="C"), ((0, -len(copies) % (TABLES * digits)), (0, 0)))
    spelt = padded.reshape(-1, TABLES, digits, copies.shape[1])
    keys = np.einsum("ptdr,d->prt", spelt, (FLOATS * base ** np.arange(digits)).astype(np.uint16))
    return Copies(np.ascontiguousarray(keys), base, digits)


def round_matrix(matrix: Array) -> Dense:
    root = np.sqrt(matrix.diagonal())
    scaled = np.pad(matrix / root / root[:, None], (0, -len(matrix) % FLOATS))
    pairs = np.rint(scaled * LARGEST).astype(np.int16, order="C").view(np.int32)
    panels = aligned_empty((len(pairs) // FLOATS, pairs.shape[1], FLOATS), np.int32)
    panels[:] = pairs.reshape(-1, FLOATS, pairs.shape[1]).transpose(0, 2, 1)
    return Dense(panels, root, float(LARGEST / np.linalg.norm(scaled, axis=1).max()))


def make_work(n_vectors: int, most_rows: int, dense: Dense) -> Work:
    by_vector = round_up(n_vectors, TOGETHER), FLOATS * len(dense.panels)
    return Work(
        units=np.zeros(max(LANES, n_vectors), np.float32),
        stripe=np.zeros((LANES, PASSES * TABLES * MOST_DIGITS + LANES), np.int16),
        columns=aligned_zeros((TABLES * MOST_DIGITS, FLOATS), np.int32),
        tables=aligned_zeros((TABLES * TABLE,), np.int32),
        sums=aligned_zeros((most_rows, FLOATS), np.int32),
        totals=aligned_zeros((most_rows, LANES), np.float32),
        whole=np.zeros(by_vector, np.int16),
        products=aligned_empty(by_vector, np.int32),
    )


@step
def _round_stripe(values: Array, most: int, whole: Array) -> float:
    """Round in place, to the finest unit in which the sizes add up to no more than `most`. Return that unit."""
    total = np.float32(1e-20)
    for column in range(len(values)):
        total += abs(values[column])
    unit = np.float32(total / (most - len(values)))
    scale = np.float32(1) / unit
    for column in range(len(values)):
        units = np.rint(values[column] * scale)
        whole[column], values[column] = np.int32(units), units * unit
    for column in range(len(values), len(whole)):
        whole[column] = 0
    return float(unit)


@step
def _fill_tables(matrix: Copies, index: int, n_lanes: int, work: Work) -> None:
    """For one pass of the stripe. Odd lanes take the upper 16 bits. Each first entry stays 0."""
    halves, width = work.columns.view(np.int16), TABLES * matrix.digits
    for lane in range(n_lanes):
        whole = work.stripe[lane, index * width :]
        for column in range(width):
            halves[column, lane] = whole[column]
    for table in range(TABLES):
        start, filled = table * TABLE, FLOATS
        for digit in range(matrix.digits):
            pairs = load_ints(work.columns, (table * matrix.digits + digit) * FLOATS)
            pairs = pairs - ((pairs & 32768) << 1)  # a negative lower half borrows from the upper
            for at in range(start, start + (matrix.base - 1) * filled, FLOATS):
                store(work.tables, at + filled, load_ints(work.tables, at) + pairs)
            filled *= matrix.base


@inlined
def _with_entries(keys: Array, row: int, tables: Array, sums: Array) -> Any:
    total = load_ints(sums, row * FLOATS)
    for table in range(TABLES):
        total = total + load_ints(tables, table * TABLE + keys[np.uint64(row), table])
    return total


@inlined
def _add_entries(keys: Array, tables: Array, n_lanes: int, sums: Array) -> None:
    if n_lanes > LANES // 2:
        for row in range(len(keys)):
            store(sums, row * FLOATS, _with_entries(keys, row, tables, sums))
    else:
        for row in range(len(keys)):
            store_half(sums, row * FLOATS, _with_entries(keys, row, tables, sums))


@inlined
def _place(lane: int) -> int:
    """Among floats, the even lanes come first."""
    return (lane >> 1) + (lane & 1) * FLOATS


@inlined
def _look_up(matrix: Copies, vectors: Array, chosen: Array, work: Work) -> None:
    """Add the products of up to LANES vectors to the totals. The sums are 0, before and after."""
    sums, totals, width = work.sums, work.totals, TABLES * matrix.digits
    for first in range(0, len(matrix.keys), PASSES):
        for lane in range(len(chosen)):
            values = vectors[chosen[lane]][first * width : (first + PASSES) * width]
            work.units[_place(lane)] = _round_stripe(values, LARGEST // (matrix.base - 1), work.stripe[lane])
        for index in range(first, min(first + PASSES, len(matrix.keys))):
            _fill_tables(matrix, index - first, len(chosen), work)
            _add_entries(matrix.keys[index], work.tables, len(chosen), sums)
        lower_unit, upper_unit = load_floats(work.units, 0), load_floats(work.units, FLOATS) * (1 / 65536)
        for at in range(0, matrix.keys.shape[1] * FLOATS, FLOATS):
            both = load_ints(sums, at)
            upper = (both + 32768) & -65536
            store(totals, 2 * at, load_floats(totals, 2 * at) + ints_to_floats(both - upper) * lower_unit)
            store(totals, 2 * at + FLOATS, load_floats(totals, 2 * at + FLOATS) + ints_to_floats(upper) * upper_unit)
            store(sums, at, both & 0)


@step
def times_copies(matrix: Copies, vectors: Array, chosen: Array, work: Work, out: Array) -> None:
    """For the chosen rows of vectors and of out. They are rounded in place, by a percent or two; the rest is exact."""
    n_rows = matrix.keys.shape[1]
    for first in range(0, len(chosen), LANES):
        some = chosen[first : first + LANES]
        for at in range(0, TABLES * MOST_DIGITS * FLOATS, FLOATS):
            store(work.columns, at, floats_to_ints(floats(0)))
        for at in range(0, n_rows * LANES, FLOATS):
            store(work.totals, at, floats(0))
        _look_up(matrix, vectors, some, work)
        for start in range(0, n_rows, 128):
            block = work.totals[start : min(start + 128, n_rows)]
            for lane in range(len(some)):
                target = out[some[lane], start:]
                for row in range(len(block)):
                    target[row] = block[row, _place(lane)]


@intrinsic
def _pair_products(typing: Any, left: Any, right: Any) -> Any:
    """Each lane holds two 16-bit integers: the sum of their products with the other vector's."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        narrow, wide = (ir.VectorType(ir.IntType(bits), LANES) for bits in (16, 32))
        products = builder.mul(*(builder.sext(builder.bitcast(pairs, narrow), wide) for pairs in args))
        orders = (args[0].type(list(range(start, LANES, 2))) for start in (0, 1))
        return builder.add(*(builder.shuffle_vector(products, products, order) for order in orders))

    return Vector(types.int32)(left, right), generate


@step
def _multiply_pairs(panels: Array, vectors: Array, out: Array) -> None:
    zero, width = floats_to_ints(floats(0)), out.shape[1]
    for index in range(len(panels)):
        panel = panels[index]
        for first in range(0, len(vectors), TOGETHER):
            row0, row1, row2, row3 = vectors[first], vectors[first + 1], vectors[first + 2], vectors[first + 3]
            sum0 = sum1 = sum2 = sum3 = zero
            for pair in range(len(panel)):
                entries = load_ints(panel, pair * FLOATS)
                sum0 += _pair_products(entries, zero + row0[pair])
                sum1 += _pair_products(entries, zero + row1[pair])
                sum2 += _pair_products(entries, zero + row2[pair])
                sum3 += _pair_products(entries, zero + row3[pair])
            at = first * width + index * FLOATS
            store(out, at, sum0)
            store(out, at + width, sum1)
            store(out, at + 2 * width, sum2)
            store(out, at + 3 * width, sum3)


@step
def times_dense(matrix: Dense, vectors: Array, chosen: Array, work: Work, out: Array) -> None:
    """For the chosen rows of vectors and of out."""
    root = matrix.root
    for index in range(len(chosen)):
        vector, whole, squares = vectors[chosen[index]], work.whole[index], np.float32(1e-30)
        for column in range(len(root)):
            squares += (vector[column] * root[column]) ** 2
        scale = np.float32(matrix.length / np.sqrt(squares))
        for column in range(len(root)):
            whole[column] = np.int32(np.rint(vector[column] * root[column] * scale))
        work.units[index] = 1 / (scale * LARGEST)
    _multiply_pairs(matrix.panels, work.whole[: -(-len(chosen) // TOGETHER) * TOGETHER].view(np.int32), work.products)
    for index in range(len(chosen)):
        target, products, unit = out[chosen[index]], work.products[index], work.units[index]
        for row in range(len(root)):
            target[row] = np.float32(products[row]) * unit * root[row]
