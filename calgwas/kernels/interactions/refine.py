"""The refinement of notable interactions: their tails, and for a disease a main effect too large to be linear.

For a quantitative trait, a test of several contrasts is that of the one combination that fits best. The saddlepoint
mends that one's χ².
"""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, kernel, step
from calgwas.kernels.interactions.bins import (
    FITTED,
    GRADIENT,
    LEVEL,
    NO_EFFECT,
    ONE_EFFECT,
    OWN_EFFECTS,
    Bins,
    fill_bins,
    fit_bins,
    pooled_effect,
    predict,
    solve_effects,
    solve_others,
)
from calgwas.kernels.interactions.layout import EXPECTED, INTERACTION, JOINT, OBSERVED, SAMPLES, Exposed, Nulls
from calgwas.kernels.interactions.sums import Listing, list_variant
from calgwas.kernels.scan.layout import COUNT, VALUE, Genotypes, Samples
from calgwas.kernels.scan.tails import Tables, corrected_z, normal_in_doubt

NOTABLE_CHI2 = 3.5
VALUE_BINS = 25
LINEAR, REFITTED = range(2)


class Looks(NamedTuple):
    """The tests, in order of variant."""

    row: Array  # (tests,) as is the next
    trait: Array
    chi2: Array  # (tests, 2), which are mended
    # Of a disease's bins: (tests, 2, levels, 2, 3) each level's information, and then its two slopes.
    fits: Array


class Tail(NamedTuple):
    """Working space."""

    direction: Array  # (levels, 4) the slopes of the best combination
    values: Array  # (1, VALUE_BINS, 2)
    n_values: Array
    lanes: Array  # none


def make_tail(bins: Bins) -> Tail:
    return Tail(
        np.zeros(bins.slopes.shape), np.zeros((1, VALUE_BINS, 2)), np.zeros(1, np.int64), np.zeros((2, 0), np.float32)
    )


@step
def _best_direction(equations: Array, test: int, direction: Array) -> float:
    """Return its χ²."""
    pooled, chi2 = pooled_effect(equations) if test == INTERACTION else 0.0, 0.0
    for level in range(len(equations)):
        own = equations[level]
        dose, product = solve_effects(own)
        direction[level, 2], direction[level, 3] = dose - pooled, product
        direction[level, 0], direction[level, 1] = solve_others(own, dose - pooled, product, 0.0)
        chi2 += (dose - pooled) * own[2, GRADIENT] + product * own[3, GRADIENT]
    return max(chi2, 0.0)


@step
def _deviance(table: Array) -> float:
    """Of the risks that were last fitted, up to a constant."""
    total = 0.0
    for row in table:
        total -= row[OBSERVED] * math.log(row[FITTED]) + (row[SAMPLES] - row[OBSERVED]) * math.log1p(-row[FITTED])
    return 2 * total


@step
def _powers(table: Array) -> tuple[float, float, float, float]:
    """The count, and the sums of the powers 2 to 4."""
    size = second = third = fourth = 0.0
    for row in range(len(table)):
        count, x = table[row, COUNT], table[row, VALUE]
        size, second = size + count, second + count * x * x
        third, fourth = third + count * x * x * x, fourth + count * (x * x) ** 2
    return size, second, third, fourth


@step
def _tail_of_draws(chi2: float, own: float, table: Array, draws: Array, n_draws: Array, work: Tail) -> float:
    """Each residual is the root of its weight times a draw from the trait's standardised residuals."""
    values, largest, half = work.values[0], 1e-30, VALUE_BINS // 2
    for row in table:
        row[FITTED] = predict(row, work.direction[int(row[LEVEL])]) * math.sqrt(row[EXPECTED] / row[SAMPLES])
        largest = max(largest, abs(row[FITTED]))
    values[:] = 0
    for row in table:
        at = int(row[FITTED] / largest * half + half + 0.5)
        values[at, COUNT] += row[SAMPLES]
        values[at, VALUE] += row[SAMPLES] * row[FITTED] * abs(row[FITTED])
    used = 0
    for at in range(VALUE_BINS):
        count, squares = values[at, COUNT], values[at, VALUE]
        if count > 0:
            values[used, COUNT], values[used, VALUE] = count, math.copysign(math.sqrt(abs(squares) / count), squares)
            used += 1
    _, x2, x3, x4 = _powers(values[:used])
    size, m2, m3, m4 = _powers(draws[0, : n_draws[0]])
    variance, work.n_values[0] = x2 * m2 / size, used
    if not normal_in_doubt(math.sqrt(chi2), variance, x3 * m3 / size, x4 * (m4 / size - 3 * (m2 / size) ** 2)):
        return chi2
    tables = Tables(work.values, work.n_values, draws, n_draws, work.lanes)
    return corrected_z(math.sqrt(chi2), math.sqrt(own), variance, tables) ** 2


@step
def _keep_fit(bins: Bins, refitted: bool, out: Array) -> None:
    for level in range(len(out)):
        own = bins.equations[level]
        slopes = (bins.slopes[level, 2], bins.slopes[level, 3]) if refitted else solve_effects(own)
        for a in range(2):
            out[level, a, 0], out[level, a, 1], out[level, a, 2] = own[2 + a, 2], own[2 + a, 3], slopes[a]


@step
def _refine_cases(table: Array, chi2: Array, fits: Array, bins: Bins, work: Tail) -> None:
    """Each χ² becomes a likelihood ratio. The bins know no relatives, so it is scaled as their score test is."""
    _keep_fit(bins, False, fits[LINEAR])
    for test in range(2):
        chi2[test] = (chi2[test] + 1) / (_best_direction(bins.equations, test, work.direction) + 1)
    with_no_effect = _deviance(table)
    fit_bins(table, True, ONE_EFFECT, bins)
    with_one_effect = _deviance(table)
    fit_bins(table, True, OWN_EFFECTS, bins)
    _keep_fit(bins, True, fits[REFITTED])
    chi2[JOINT] = max(chi2[JOINT] * (with_no_effect - _deviance(table) + 1) - 1, 0.0)
    chi2[INTERACTION] = max(chi2[INTERACTION] * (with_one_effect - _deviance(table) + 1) - 1, 0.0)


@kernel
def refine_interactions(
    genotypes: Genotypes,
    dose: Array,
    samples: Samples,
    strata: Array,
    exposed: Exposed,
    nulls: Nulls,
    listing: Listing,
    bins: Bins,
    work: Tail,
    looks: Looks,
) -> None:
    for look in range(len(looks.row)):
        row, trait, chi2 = looks.row[look], looks.trait[look], looks.chi2[look]
        if look == 0 or row != looks.row[look - 1]:
            list_variant(genotypes, row, 0, dose, samples, strata[row], listing)
        table = bins.table[: fill_bins(trait, strata[row], samples, exposed, nulls, listing, bins)]
        bins.slopes[:] = 0
        fit_bins(table, nulls.binary[trait], NO_EFFECT, bins)
        if nulls.binary[trait]:
            _refine_cases(table, chi2, looks.fits[look], bins, work)
            continue
        draws, n_draws = nulls.draws[trait : trait + 1], nulls.n_draws[trait : trait + 1]
        for test in range(2):
            if chi2[test] > NOTABLE_CHI2:
                own = _best_direction(bins.equations, test, work.direction)
                chi2[test] = _tail_of_draws(chi2[test], own, table, draws, n_draws, work)
