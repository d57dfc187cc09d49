"""From a variant's sums to its strata's means and weights, and to its counts in each set of samples."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.packed import CALLED, HETEROZYGOUS, HOMOZYGOUS, ONE_COPY, TWO_COPIES
from calgwas.kernels.scan.carriers import Carriers
from calgwas.kernels.scan.layout import (
    ALL_MISSING,
    ALLELES,
    COPIES,
    EFFECTIVE_N,
    EVERYONE,
    INFO,
    MONOMORPHIC,
    NO_OVERLAP,
    STATUS,
    TESTED,
    TOO_RARE,
    Columns,
    Model,
    N,
    Samples,
    Variant,
)
from calgwas.kernels.scan.sums import FIRST, SECOND, TOTAL, Batch
from calgwas.kernels.vectors import FLOATS, aligned_zeros, load_floats, round_up, store, where_below

FEWEST_COPIES = 0.9  # a singleton's dosage is often a little under 1
ROUNDING = 1e-5  # of a sum of squares: what single precision leaves of doses that are all alike


class Strata(NamedTuple):
    """Of the variant that is being tested. The last changes with the trait."""

    mean: Array  # (strata, weights in whole vectors) of the dose, by each weight
    variation: Array  # the same, of the squared deviations from that mean; a sum
    weight: Array  # (strata,) as are the rest
    ploidy: Array
    softness: Array  # the dosages' absolute deviations, over those of calls with the same moments
    squares: Array  # Σ α²v


def make_strata(columns: Columns, most_strata: int) -> Strata:
    shape = (most_strata, round_up(columns.n_weights, FLOATS))
    return Strata(aligned_zeros(shape, np.float32), aligned_zeros(shape, np.float32), *np.ones((4, most_strata)))


@inlined
def describe_strata(variant: Variant, model: Model, samples: Samples, batch: Batch, strata: Strata) -> None:
    sums, width, n_weights = batch.sums, batch.sums.shape[2], strata.mean.shape[1]
    for s in range(variant.n_strata):
        for column in range(0, n_weights, FLOATS):
            at = (variant.first + s) * 3 * width + column
            total, first = load_floats(sums, at + TOTAL * width), load_floats(sums, at + FIRST * width)
            mean = where_below(total, 1e-20, 0, first / total)
            within = load_floats(sums, at + SECOND * width) - first * mean
            store(strata.mean, s * n_weights + column, mean)
            store(strata.variation, s * n_weights + column, where_below(within, 0, 0, within))
        strata.ploidy[s] = samples.ploidy[0]
    if len(samples.pool_start) > 2:
        for cell in range(len(samples.cell_start) - 1):
            strata.ploidy[batch.stratum_of[variant.slot, cell]] = samples.ploidy[cell]
    if model.trim >= 0:
        _weigh_for_the_ate(variant, model.dose, model.trim, batch, strata)


@step
def _weigh_for_the_ate(variant: Variant, dose: Array, trim: float, batch: Batch, strata: Strata) -> None:
    """The propensity is a share of the doses' range: with two genotypes, it is the chance of the higher."""
    counts = batch.counts[variant.slot]
    ones, twos = counts[HETEROZYGOUS].sum(), counts[HOMOZYGOUS].sum()
    lowest = dose[ONE_COPY] if ones + twos == counts[CALLED].sum() else 0.0
    span = (dose[TWO_COPIES] if twos > 0 else dose[ONE_COPY]) - lowest
    for s in range(variant.n_strata):
        sums, within = batch.sums[variant.first + s], strata.variation[s, EVERYONE]
        p = (strata.mean[s, EVERYONE] + dose[TWO_COPIES] * variant.reference / 2 - lowest) / span
        strata.weight[s] = 1.0
        if within > ROUNDING * sums[SECOND, EVERYONE] and 0 < p < 1:
            strata.weight[s] = sums[TOTAL, EVERYONE] / within * p * (1 - p) / max(p * (1 - p), trim * (1 - trim))


@inlined
def as_calls(total: float, first: float, second: float) -> tuple[float, float, float]:
    """The weights of the calls 0, 1 and 2 steps from the commoner homozygote that have these sums, or nearly."""
    two = max(second - abs(first), 0.0) / 2
    one = abs(first) - 2 * two
    return total - one - two, one, two


@inlined
def _deviations(total: float, first: float, second: float, mean: float) -> float:
    (none, one, two), mean = as_calls(total, first, second), abs(mean)
    return none * mean + one * abs(1 - mean) + two * (2 - mean)


@step
def measure_softness(variant: Variant, carriers: Carriers, batch: Batch, strata: Strata) -> None:
    stratum_of, start = batch.stratum_of[variant.slot], carriers.start[variant.slot]
    strata.softness[: variant.n_strata] = 0
    for cell in range(len(stratum_of)):
        mean, doses = strata.mean[stratum_of[cell], EVERYONE], carriers.dose[start[2 * cell] : start[2 * cell + 1]]
        beyond = np.float32(0)
        for index in range(len(doses)):
            beyond += abs(doses[index] - mean) - abs(mean)
        strata.softness[stratum_of[cell]] += beyond
    for s in range(variant.n_strata):
        (total, first, second), mean = column_sums(batch.sums, variant.first + s, EVERYONE), strata.mean[s, EVERYONE]
        strata.softness[s] = (strata.softness[s] + abs(first)) / max(_deviations(total, first, second, mean), 1e-30)


@inlined
def column_sums(sums: Array, stratum: int, column: int) -> tuple[float, float, float]:
    row, at = np.uint64(stratum), np.uint64(column)
    return np.float64(sums[row, TOTAL, at]), np.float64(sums[row, FIRST, at]), np.float64(sums[row, SECOND, at])


@inlined
def describe_set(variant: Variant, column: int, top: float, sums: Array, strata: Strata, figure: Array) -> None:
    """`top` is the dose of two copies. The alleles' figures are right if that is 2."""
    usual = top * variant.reference / 2
    n = firsts = seconds = alleles = copies = haploids = within = absolute = squares = 0.0
    for s in range(variant.n_strata):
        (total, first, second), ploidy = column_sums(sums, variant.first + s, column), strata.ploidy[s]
        n, firsts, seconds, haploids = n + total, firsts + first, seconds + second, haploids + (2 - ploidy) * total
        alleles, copies = alleles + ploidy * total, copies + ploidy / 2 * (usual * total + first)
        weight, own = strata.weight[s], strata.variation[s, column]
        absolute += weight * strata.softness[s] * _deviations(total, first, second, strata.mean[s, column])
        within, squares = within + own, squares + weight * weight * own
    variation, frequency = seconds - firsts * firsts / n, copies / alleles
    figure[N], figure[ALLELES], figure[COPIES] = n, alleles, copies
    if n == 0:
        figure[STATUS] = ALL_MISSING
        return
    figure[INFO] = max(variation, 0.0) / ((n + haploids) * 2 * frequency * (1 - frequency))
    if variation <= ROUNDING * seconds:
        figure[STATUS] = MONOMORPHIC
    elif min(abs(firsts), top * n - abs(firsts)) < FEWEST_COPIES:
        figure[STATUS] = TOO_RARE
    elif within <= ROUNDING * seconds:
        figure[STATUS] = NO_OVERLAP
    else:
        figure[STATUS], figure[EFFECTIVE_N] = TESTED, min(absolute * absolute / squares, n)
