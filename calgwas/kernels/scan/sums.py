"""A variant's sums of every column, in each stratum. There are two ways to the same sums.

Carriers add their rows. Or, for hard calls whose weights are constant in each cell, the counts give the weights' sums,
and products of the packed calls give the rest, which only overlap weights can use: they are not by stratum.
"""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.packed import (
    CALLED,
    HETEROZYGOUS,
    HOMOZYGOUS,
    ONE,
    ONE_COPY,
    TILE,
    TWO_COPIES,
    lowest_sample,
    missing_bits,
)
from calgwas.kernels.scan.carriers import Carriers
from calgwas.kernels.scan.layout import Columns, Samples, Variant
from calgwas.kernels.vectors import (
    FLOATS,
    add_floats,
    aligned_empty,
    floats,
    load_floats,
    prefetch,
    store,
    store_half,
    sum_lanes,
)

TOTAL, FIRST, SECOND = range(3)  # over the called samples, a column times the dose to the power of 0, 1 and 2
USUAL_STRATA = 24
SLOTS_AHEAD = 3
ROWS_AHEAD = 12


class Batch(NamedTuple):
    """Variants that are stratified together, so that a cell's rows are fetched once for all of them."""

    counts: Array  # (TILE, 3, cells in whole vectors)
    reference: Array  # (TILE,)
    stratum_of: Array  # (TILE, cells)
    first: Array  # (TILE + 1,) each one's first stratum
    sums: Array  # (strata, 3, columns in whole vectors)
    moments: Array  # (3, cells in whole vectors) working space: one variant's sums of each power of the dose
    ends: Array  # (strata + 1,) and
    places: Array  # (2, cells) are working space too
    is_listed: Array  # (1,) on the way by counts: whether the variant's carriers have been listed since


def make_batch(samples: Samples, columns: Columns, most_strata: int) -> Batch:
    return Batch(
        counts=np.zeros((TILE, 3, len(samples.ploidy)), np.float32),
        reference=np.zeros(TILE, np.int64),
        stratum_of=np.zeros((TILE, len(samples.cell_start) - 1), np.uint32),
        first=np.zeros(TILE + 1, np.int64),
        sums=aligned_empty((most_strata + TILE * USUAL_STRATA, 3, columns.rows.shape[1]), np.float32),
        moments=aligned_empty((3, len(samples.ploidy)), np.float32),
        ends=np.zeros(most_strata + 1, np.uint32),
        places=np.zeros((2, len(samples.cell_start)), np.uint32),
        is_listed=np.zeros(1, np.bool_),
    )


@inlined
def _add_row(sums: Array, at: int, factor: float, rows: Array, row: int) -> None:
    start, end = row * rows.shape[1], at + rows.shape[1]
    while at < end:  # a range would be unrolled, which costs more than these few steps
        add_floats(sums, at, load_floats(rows, start) * factor)
        at, start = at + FLOATS, start + FLOATS


@inlined
def _add_panel(
    rows: Array, column: int, vectors: int, squared: bool, carriers: Carriers, span: tuple, sums: Array, at: int
) -> None:
    """As many columns as the registers hold sums for. `vectors` and `squared` are constants where this is inlined."""
    width, sum0, sum1, sum2, sum3 = rows.shape[1], floats(0), floats(0), floats(0), floats(0)
    entry, end = span
    while entry < end:
        dose, start = carriers.dose[entry], np.int64(carriers.sample[entry]) * width + column
        sum0 += load_floats(rows, start) * dose
        if vectors > 1:
            sum1 += load_floats(rows, start + FLOATS) * dose
        if squared:
            sum2 += load_floats(rows, start) * (dose * dose)
        elif vectors > 2:
            sum2 += load_floats(rows, start + 2 * FLOATS) * dose
        if squared and vectors > 1:
            sum3 += load_floats(rows, start + FLOATS) * (dose * dose)
        elif vectors > 3:
            sum3 += load_floats(rows, start + 3 * FLOATS) * dose
        entry += ONE
    first, second = at + FIRST * width + column, at + SECOND * width + column
    add_floats(sums, first, sum0)
    if vectors > 1:
        add_floats(sums, first + FLOATS, sum1)
    if squared or vectors > 2:
        add_floats(sums, second if squared else first + 2 * FLOATS, sum2)
    if vectors > (1 if squared else 3):
        add_floats(sums, second + FLOATS if squared else first + 3 * FLOATS, sum3)


@inlined
def _fetch_ahead(cell: int, slot: int, n_variants: int, carriers: Carriers, batch: Batch) -> None:
    """The list and the sums of a variant that soon follows. The processor could not guess where they lie."""
    ahead, width = slot + SLOTS_AHEAD, batch.sums.shape[2]
    if ahead >= n_variants:
        cell, ahead = min(cell + 1, batch.stratum_of.shape[1] - 1), min(ahead - n_variants, n_variants - 1)
    begin, end = np.int64(carriers.start[ahead, 2 * cell]), np.int64(carriers.start[ahead, 2 * cell + 2])
    while begin < end + FLOATS - 1:
        prefetch(carriers.sample, begin)
        prefetch(carriers.dose, begin)
        begin += FLOATS
    prefetch(batch.sums, (batch.first[ahead] + batch.stratum_of[ahead, cell]) * 3 * width)


@step
def _add_cell(cell: int, slot: int, columns: Columns, carriers: Carriers, batch: Batch) -> None:
    """One variant's carriers there, less its missing calls."""
    rows, sums, start, column = columns.rows, batch.sums, carriers.start[slot], 0
    at = (batch.first[slot] + batch.stratum_of[slot, cell]) * 3 * rows.shape[1]
    span = np.uint64(start[2 * cell]), np.uint64(start[2 * cell + 1])
    for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
        _add_row(sums, at, -1.0, rows, carriers.sample[entry])
    while span[0] < span[1] and column < columns.first_covariate + columns.n_covariates:
        left = -(-(columns.first_covariate + columns.n_covariates - column) // FLOATS)
        if column < columns.n_weights:
            left = min(left, 2)
            if left == 2:
                _add_panel(rows, column, 2, True, carriers, span, sums, at)
            else:
                _add_panel(rows, column, 1, True, carriers, span, sums, at)
        elif left > 3:
            _add_panel(rows, column, 4, False, carriers, span, sums, at)
        elif left == 3:
            _add_panel(rows, column, 3, False, carriers, span, sums, at)
        elif left == 2:
            _add_panel(rows, column, 2, False, carriers, span, sums, at)
        else:
            _add_panel(rows, column, 1, False, carriers, span, sums, at)
        column += min(left, 4) * FLOATS


@inlined
def _fetch_row(row: int, columns: Columns) -> None:
    column = 0
    while column < columns.first_covariate + columns.n_covariates:
        prefetch(columns.rows, row * columns.rows.shape[1] + column)
        column += FLOATS


@step
def _sum_totals(slot: int, cell_totals: Array, batch: Batch) -> None:
    """Of all samples, called or not. The cells are first sorted by stratum, so that the sums stay in registers."""
    stratum_of, first, width = batch.stratum_of[slot], batch.first[slot], cell_totals.shape[1]
    ends, places = batch.ends[: batch.first[slot + 1] - first + 1], batch.places
    ends[:] = 0
    for cell in range(len(stratum_of)):
        places[1, cell] = ends[stratum_of[cell] + ONE]
        ends[stratum_of[cell] + ONE] += 1
    for s in range(1, len(ends)):
        ends[s] += ends[s - 1]
    for cell in range(len(stratum_of)):
        places[0, ends[stratum_of[cell]] + places[1, cell]] = cell * width
    for s in range(len(ends) - 1):
        at, own = (first + s) * 3 * width, places[0, ends[s] : ends[s + 1]]
        for column in range(0, width, 4 * FLOATS):  # past the last columns, those are summed again
            last = width - FLOATS
            second, third, fourth = (
                min(column + FLOATS, last),
                min(column + 2 * FLOATS, last),
                min(column + 3 * FLOATS, last),
            )
            sum0 = sum1 = sum2 = sum3 = floats(0)
            for index in range(len(own)):
                row = np.int64(own[index])
                sum0 += load_floats(cell_totals, row + column)
                sum1 += load_floats(cell_totals, row + second)
                sum2 += load_floats(cell_totals, row + third)
                sum3 += load_floats(cell_totals, row + fourth)
            store(batch.sums, at + column, sum0)
            store(batch.sums, at + second, sum1)
            store(batch.sums, at + third, sum2)
            store(batch.sums, at + fourth, sum3)
        for column in range(FIRST * width, 3 * width, FLOATS):
            store(batch.sums, at + column, floats(0))


@step
def sum_carriers(n_variants: int, cell_start: Array, columns: Columns, carriers: Carriers, batch: Batch) -> None:
    """Fill in the sums of the whole batch."""
    n_cells, n_listed = batch.stratum_of.shape[1], np.int64(carriers.start[n_variants - 1, -1])
    for slot in range(n_variants):
        _sum_totals(slot, columns.cell_totals, batch)
    if n_listed > cell_start[-1]:  # most rows will be needed, so each cell's are fetched once, while the last is summed
        for cell in range(n_cells):
            fetched, last = cell_start[cell + 1], cell_start[min(cell + 2, n_cells)]
            each = -(-(last - fetched) // n_variants)
            for slot in range(n_variants):
                _fetch_ahead(cell, slot, n_variants, carriers, batch)
                for row in range(fetched + slot * each, min(fetched + (slot + 1) * each, last)):
                    _fetch_row(row, columns)
                _add_cell(cell, slot, columns, carriers, batch)
        return
    fetched = 0
    for slot in range(n_variants):
        for cell in carriers.cells[slot, : carriers.n_cells[slot]]:
            while fetched < min(carriers.start[slot, 2 * cell + 2] + ROWS_AHEAD, n_listed):
                _fetch_row(int(np.int64(carriers.sample[fetched])), columns)
                fetched += 1
            _add_cell(int(np.int64(cell)), slot, columns, carriers, batch)


@inlined
def _sum_doses(counts: Array, dose: Array, usual: float, moments: Array) -> float:
    """Fill in each cell's sums of the dose less `usual`, and of its square. Return the number of calls."""
    width, one, two, calls = counts.shape[1], dose[ONE_COPY] - usual, dose[TWO_COPIES] - usual, floats(0)
    for at in range(0, width, FLOATS):
        called = load_floats(counts, CALLED * width + at)
        ones, twos = load_floats(counts, HETEROZYGOUS * width + at), load_floats(counts, HOMOZYGOUS * width + at)
        nones, calls = called - ones - twos, calls + called
        store(moments, FIRST * width + at, ones * one + twos * two - nones * usual)
        store(moments, SECOND * width + at, ones * one**2 + twos * two**2 + nones * usual**2)
    return sum_lanes(calls)


@step
def sum_counts(
    variant: Variant, words: Array, products: Array, dose: Array, samples: Samples, columns: Columns, batch: Batch
) -> None:
    """Fill in one variant's sums. products: of its doses with the residuals and the covariates."""
    stratum_of, sums, moments = batch.stratum_of[variant.slot], batch.sums, batch.moments
    width, usual = sums.shape[2], dose[TWO_COPIES] * variant.reference / 2
    batch.is_listed[0] = False
    called = _sum_doses(batch.counts[variant.slot], dose, usual, moments)
    for at in range(0, variant.n_strata * 3 * width, FLOATS):
        store(sums, at, floats(0))
    if width == FLOATS and columns.n_weights <= FLOATS // 2:  # one trait's: the loops would cost more than the sums
        for cell in range(len(stratum_of)):
            at, weights = int(np.int64(stratum_of[cell])) * 3 * FLOATS, load_floats(columns.cell_weights, cell * FLOATS)
            add_floats(sums, at, load_floats(columns.cell_totals, cell * FLOATS))
            for power in (FIRST, SECOND):
                own = at + power * FLOATS
                store_half(sums, own, load_floats(sums, own) + weights * moments[power, cell])
    else:
        for cell in range(len(stratum_of)):
            at = int(np.int64(stratum_of[cell])) * 3 * width
            _add_row(sums, at, 1.0, columns.cell_totals, cell)
            _add_row(sums, at + FIRST * width, moments[FIRST, cell], columns.cell_weights, cell)
            _add_row(sums, at + SECOND * width, moments[SECOND, cell], columns.cell_weights, cell)
    if called < len(samples.position):
        for w in range(len(samples.mask)):
            bits = missing_bits(words[w], samples.mask[w])
            while bits:
                place = np.int64(samples.place[32 * w + lowest_sample(bits)])
                cell = int(place >> samples.shift)
                sample = samples.cell_start[cell] + place - (cell << samples.shift)
                _add_row(sums, np.int64(stratum_of[cell]) * 3 * width, -1.0, columns.rows, sample)
                bits &= bits - ONE
    for column in range(columns.n_weights, columns.first_covariate + columns.n_covariates):
        product = products[column - columns.n_weights]
        for stratum in range(variant.n_strata * (variant.reference > 0)):
            product -= usual * sums[stratum, TOTAL, column]
        sums[0, FIRST, column] = product
