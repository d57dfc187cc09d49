"""A variant's samples in bins of like exposure, dose and weight, and small regressions on those bins."""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.interactions.layout import (
    AMOUNT,
    DOSE,
    EXPECTED,
    OBSERVED,
    SAMPLES,
    WEIGHT_BINS,
    Exposed,
    Nulls,
)
from calgwas.kernels.interactions.sums import Listing, centre_cell
from calgwas.kernels.scan.layout import Samples

LEVEL, OFFSET, FITTED = range(5, 8)  # after a bin's sums, of which the dose and the amount become means
DOSE_STEPS = 3  # bins for each copy
DOSE_BINS = 4 * DOSE_STEPS + 1
COMMON_DOSE = 0.05  # in a stratum with a lower mean, only the carriers are visited
PRIOR_PRECISION = 0.16  # of a log odds ratio: a standard deviation of 2.5, which keeps it finite
NO_EFFECT, ONE_EFFECT, OWN_EFFECTS = range(3)
GRADIENT = 4  # the last column of a level's equations. Its terms are 1, the amount, the dose, and their product.


class Bins(NamedTuple):
    """Working space."""

    table: Array  # (bins, 8)
    row_of: Array  # (bins,) each bin's row of the table, or 0. The first rows are each band's other samples.
    key: Array  # the inverse
    slopes: Array  # (levels, 4)
    equations: Array  # (levels, 4, 5)


def make_bins(n_bands: int, n_levels: int) -> Bins:
    count = n_bands * (DOSE_BINS * WEIGHT_BINS + 1)
    row_of, key = np.zeros((2, count), np.uint32)
    return Bins(np.zeros((count, 8)), row_of, key, np.zeros((n_levels, 4)), np.zeros((n_levels, 4, 5)))


@step
def fill_bins(
    trait: int, stratum_of: Array, samples: Samples, exposed: Exposed, nulls: Nulls, listing: Listing, bins: Bins
) -> int:
    """Return the table's rows. The samples that are not visited have a dose of 0, and one row for each band."""
    table, carriers, start, used = bins.table, listing.carriers, listing.carriers.start[0], nulls.totals.shape[1]
    observed, expected, weight_bin = nulls.observed[trait], nulls.expected[trait], nulls.weight_bin[trait]
    n_bands = used
    for cell in range(len(stratum_of)):
        mean = listing.means[0, stratum_of[cell], 0]
        first, last, whole = np.int64(start[2 * cell]), np.int64(start[2 * cell + 1]), abs(mean) > COMMON_DOSE
        if whole:
            centre_cell(cell, start, mean, samples, listing)
            first, last = samples.cell_start[cell], samples.cell_start[cell + 1]
        for at in range(np.uint64(first), np.uint64(last)):
            i = at if whole else np.uint64(carriers.sample[at])
            dose = listing.centred[i] if whole else carriers.dose[at]
            if expected[i] > 0:
                key = np.uint64((exposed.band[i] * DOSE_BINS + int((dose + 2) * DOSE_STEPS + 0.5)) * WEIGHT_BINS)
                key += np.uint64(weight_bin[i])
                if bins.row_of[key] == 0:
                    bins.row_of[key], bins.key[used], table[used], used = used, key, 0, used + 1
                row = bins.row_of[key]
                table[row, SAMPLES] += 1
                table[row, OBSERVED] += observed[i]
                table[row, EXPECTED] += expected[i]
                table[row, DOSE] += expected[i] * dose
                table[row, AMOUNT] += expected[i] * nulls.amount[i]
    for band in range(n_bands):
        for column in range(5):
            table[band, column] = nulls.totals[trait, band, column]
        table[band, LEVEL] = band if exposed.n_terms == 1 else 0
    for row in range(n_bands, used):
        band, bins.row_of[bins.key[row]] = bins.key[row] // (DOSE_BINS * WEIGHT_BINS), 0
        table[row, LEVEL] = table[band, LEVEL]
        for column in (SAMPLES, OBSERVED, EXPECTED, AMOUNT):
            table[band, column] -= table[row, column]
    return _as_means(table[:used], nulls.binary[trait])


@step
def _as_means(table: Array, binary: bool) -> int:
    """Drop the empty rows, and count the rest."""
    used = 0
    for row in table:
        if row[SAMPLES] > 0 and row[EXPECTED] > 0:
            row[DOSE], row[AMOUNT] = row[DOSE] / row[EXPECTED], row[AMOUNT] / row[EXPECTED]
            row[OFFSET] = row[EXPECTED] / max(row[SAMPLES] - row[EXPECTED], 1e-9) if binary else 0.0
            for column in range(len(row)):
                table[used, column] = row[column]
            used += 1
    return used


@inlined
def predict(row: Array, slopes: Array) -> float:
    return slopes[0] + slopes[1] * row[AMOUNT] + row[DOSE] * (slopes[2] + slopes[3] * row[AMOUNT])


@step
def _set_equations(table: Array, binary: bool, prior: float, shared: bool, bins: Bins) -> None:
    """Newton's, with the intercept and the amount's slope eliminated from the last two. Fill in the fitted risks."""
    equations, slopes = bins.equations, bins.slopes
    equations[:] = 0
    for row in table:
        level, weight = int(row[LEVEL]), row[EXPECTED]
        predictor = predict(row, slopes[level])
        error = row[OBSERVED] - weight * predictor
        if binary:
            odds = row[OFFSET] * math.exp(min(predictor, 30.0))
            row[FITTED] = risk = odds / (1 + odds)
            weight, error = row[SAMPLES] * risk * (1 - risk), row[OBSERVED] - row[SAMPLES] * risk
        terms = (1.0, row[AMOUNT], row[DOSE], row[DOSE] * row[AMOUNT])
        for a in range(4):
            equations[level, a, GRADIENT] += terms[a] * error
            for b in range(4):
                equations[level, a, b] += terms[a] * terms[b] * weight
    for level in range(len(slopes)):
        own = equations[level]
        for a in range(4):
            penalty = (1e-3 if a < 2 else 1e-9) + (prior / len(slopes) if shared else prior) * (a == 2 or a == 3)
            own[a, a], own[a, GRADIENT] = own[a, a] + penalty, own[a, GRADIENT] - penalty * slopes[level, a]
        for a in range(2):
            for b in range(a + 1, 4):
                share = own[b, a] / own[a, a]
                for c in range(a, 5):
                    own[b, c] -= share * own[a, c]


@inlined
def solve_effects(own: Array) -> tuple[float, float]:
    """A level's step in the dose's slope, and in its product's."""
    product = (own[3, GRADIENT] - own[3, 2] / own[2, 2] * own[2, GRADIENT]) / max(
        own[3, 3] - own[3, 2] * own[2, 3] / own[2, 2], 1e-6 * own[3, 3]
    )
    return (own[2, GRADIENT] - own[2, 3] * product) / own[2, 2], product


@inlined
def pooled_effect(equations: Array) -> float:
    return equations[:, 2, GRADIENT].sum() / equations[:, 2, 2].sum()


@inlined
def solve_others(own: Array, dose: float, product: float, gradient: float) -> tuple[float, float]:
    """The intercept and the amount's slope that go with these two, for this share of the gradient."""
    amount = (gradient * own[1, GRADIENT] - own[1, 2] * dose - own[1, 3] * product) / own[1, 1]
    intercept = gradient * own[0, GRADIENT] - own[0, 1] * amount - own[0, 2] * dose - own[0, 3] * product
    return intercept / own[0, 0], amount


@step
def fit_bins(table: Array, binary: bool, model: int, bins: Bins) -> None:
    """From the slopes that it finds. It leaves the equations of the fit, with no prior but that of `OWN_EFFECTS`."""
    prior = PRIOR_PRECISION if binary and model != NO_EFFECT else 0.0
    for _ in range(30):
        _set_equations(table, binary, prior, model == ONE_EFFECT, bins)
        if not binary:
            return  # its equations are the same anywhere
        pooled, largest = pooled_effect(bins.equations) if model == ONE_EFFECT else 0.0, 0.0
        for level in range(len(bins.slopes)):
            own = bins.equations[level]
            dose, product = solve_effects(own) if model == OWN_EFFECTS else (pooled, 0.0)
            limit = max(1.0, abs(dose), 2 * abs(product))
            steps = (*solve_others(own, dose / limit, product / limit, 1.0), dose / limit, product / limit)
            for a in range(4):
                bins.slopes[level, a] += min(max(steps[a], -1.0), 1.0)
                largest = max(largest, abs(steps[a]))
        if largest < 3e-3:
            break
    if model == ONE_EFFECT:
        _set_equations(table, binary, 0.0, False, bins)
