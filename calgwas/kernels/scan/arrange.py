"""Laying a design's columns out for the scan. It is done again for each chromosome, so NumPy would be felt."""

import math

import numpy as np

from calgwas.kernels.compile import Array, kernel
from calgwas.kernels.scan.layout import CASES, COUNT, RESIDUAL_BINS, RISKS, SQUARED_RISKS, VALUE

SAMPLES_AT_ONCE = 64


@kernel
def order_by_cell(values: Array, present: Array, samples: Array, spread: Array, out: Array) -> None:
    """From the values of the present samples, to one for each of `samples`. `spread` is working space."""
    at, last = np.uint64(0), np.uint64(len(values) - 1)
    for i in range(len(present)):
        value = values[min(at, last)]
        spread[i], at = value if present[i] else np.float32(0), at + np.uint64(present[i])
    for i in range(len(samples)):
        out[i] = spread[np.uint64(samples[i])]


@kernel
def fill_rows(by_column: Array, cell_start: Array, rows: Array, cell_totals: Array) -> None:
    n_columns, n_samples = by_column.shape
    for first in range(0, n_samples, SAMPLES_AT_ONCE):
        block = rows[first : first + SAMPLES_AT_ONCE]
        block[:] = 0
        for column in range(np.uint64(n_columns)):
            values = by_column[column, first:]
            for i in range(np.uint64(len(block))):
                block[i, column] = values[i]
    for column in range(np.uint64(n_columns)):
        for cell in range(len(cell_start) - 1):
            values, total = by_column[column, cell_start[cell] : cell_start[cell + 1]], 0.0
            for i in range(len(values)):
                total += values[i]
            cell_totals[cell, column] = total


@kernel
def weigh_terms(rows: Array, weight: Array, cell_of: Array, weighted: Array, cell_totals: Array) -> None:
    """Of some samples. rows, weighted: (samples, terms). cell_totals: (cells, terms) is added to."""
    for i in range(len(weight)):
        totals = cell_totals[cell_of[i]]
        for term in range(rows.shape[1]):
            weighted[i, term] = weight[i] * rows[i, term]
            totals[term] += weighted[i, term]


@kernel
def describe_residuals(
    residual: Array, variance: Array, cell_start: Array, scaled: Array, bins: Array, powers: Array, histogram: Array
) -> None:
    """One trait's bins, powers and histograms. scaled: (2, samples) is working space."""
    standard, squashed = scaled[0], scaled[1]
    for i in range(len(residual)):
        standard[i] = residual[i] / np.sqrt(max(variance[i], np.float32(1e-30)))
        squashed[i] = standard[i] / np.sqrt(1 + abs(standard[i]))  # bins widen in the tails
    lowest = highest = 0.0
    for i in range(len(squashed)):
        lowest, highest = min(lowest, squashed[i]), max(highest, squashed[i])
    scale = RESIDUAL_BINS / max(highest - lowest, 1e-9)
    for i in range(len(squashed)):
        bins[i] = min(int((squashed[i] - lowest) * scale), RESIDUAL_BINS - 1)
    for cell in range(len(cell_start) - 1):
        count = first = second = third = fourth = 0.0
        for i in range(np.uint64(cell_start[cell]), np.uint64(cell_start[cell + 1])):
            x, present = np.float64(standard[i]), variance[i] > 0
            histogram[cell, bins[i], COUNT] += present
            histogram[cell, bins[i], VALUE] += x
            count = count + present
            first = first + x
            second = second + x * x
            third = third + x**3
            fourth = fourth + x**4
        for power, total in enumerate((count, first, second, third, fourth)):
            powers[cell, power] = total


@kernel
def describe_risks(risk: Array, cell_start: Array, powers: Array) -> None:
    for cell in range(len(cell_start) - 1):
        count = risks = squares = cases = 0.0
        for i in range(np.uint64(cell_start[cell]), np.uint64(cell_start[cell + 1])):
            own = np.float64(risk[i])
            count = count + (own != 0)
            risks = risks + math.fabs(own)
            squares = squares + own * own
            cases = cases + (own < 0)
        powers[cell, 0] = count
        powers[cell, RISKS] = risks
        powers[cell, SQUARED_RISKS] = squares
        powers[cell, CASES] = cases
