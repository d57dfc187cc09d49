"""One trait's contrast α, sample by sample: the dose less its stratum's mean, weighted, and off the covariates."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, step
from calgwas.kernels.scan.carriers import Carriers
from calgwas.kernels.scan.figures import Strata
from calgwas.kernels.scan.layout import MARK, PRECISION, RESIDUAL, VARIANCE, Columns, Design, Samples

SMALLEST_PIVOT = 1e-5  # of a covariate's sum of squares; under it the strata and earlier covariates explain it


class Contrast(NamedTuple):
    """A list of the trait's called samples. Those that it leaves out have their stratum's `usual` α."""

    sample: Array
    stratum: Array
    alpha: Array
    usual: Array  # (strata,)


class Projection(NamedTuple):
    """Working space for taking the covariates out."""

    centred: Array  # (samples,) as are the next two
    precision: Array
    alpha: Array
    totals: Array  # (strata, covariates + 1): the last is of the precisions
    gram: Array  # (covariates, covariates + 1): the last is the products with α
    slopes: Array


def make_contrast(n_samples: int, most_strata: int) -> Contrast:
    return Contrast(
        np.empty(n_samples, np.uint32), np.empty(n_samples, np.uint32), np.empty(n_samples), np.empty(most_strata)
    )


def make_projection(n_samples: int, n_covariates: int, most_strata: int) -> Projection:
    totals, gram = np.empty((most_strata, n_covariates + 1)), np.empty((n_covariates, n_covariates + 1))
    return Projection(
        np.empty(n_samples), np.empty(n_samples), np.empty(n_samples), totals, gram, np.empty(n_covariates)
    )


@step
def carriers_contrast(
    n_strata: int,
    stratum_of: Array,
    start: Array,
    own: Array,
    columns: Columns,
    carriers: Carriers,
    strata: Strata,
    out: Contrast,
) -> int:
    """List the carriers alone, with the covariates left in, and return how many. `own` are the trait's columns."""
    mark, count = columns.by_column[own[MARK]], np.uint64(0)
    for s in range(n_strata):
        out.usual[s] = -strata.weight[s] * strata.mean[s, own[PRECISION]]
    for cell in range(len(stratum_of)):
        s = stratum_of[cell]
        weight, usual = strata.weight[s], out.usual[s]
        for entry in range(np.uint64(start[2 * cell]), np.uint64(start[2 * cell + 1])):
            sample = carriers.sample[entry]
            out.sample[count], out.stratum[count], out.alpha[count] = sample, s, usual + weight * carriers.dose[entry]
            count += np.uint64(mark[sample] > 0)
    return int(np.int64(count))


@step
def _weighted_dot(first: Array, second: Array, weight: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += np.float64(first[i]) * second[i] * weight[i]
    return total


@step
def _centre(
    stratum_of: Array,
    start: Array,
    column: int,
    samples: Samples,
    columns: Columns,
    carriers: Carriers,
    strata: Strata,
    work: Projection,
) -> None:
    """Fill in each sample's centred dose, its precision (0 without a call), and its α before the covariates."""
    precision = columns.by_column[column]
    for cell in range(len(stratum_of)):
        first, last, s = np.uint64(samples.cell_start[cell]), np.uint64(samples.cell_start[cell + 1]), stratum_of[cell]
        mean, weight = strata.mean[s, column], strata.weight[s]
        for i in range(first, last):
            work.centred[i], work.precision[i] = -mean, precision[i]
        for entry in range(start[2 * cell], start[2 * cell + 1]):
            work.centred[carriers.sample[entry]] += carriers.dose[entry]
        for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
            work.precision[carriers.sample[entry]] = 0
        for i in range(first, last):
            work.alpha[i] = weight * work.centred[i]


@step
def _normal_equations(
    n_strata: int, stratum_of: Array, cell_start: Array, covariates: Array, whole: Array, work: Projection
) -> None:
    """The covariates' products within strata, from `whole`, which has them about zero; and their products with α."""
    last = len(covariates)
    work.totals[:n_strata] = 0
    for a in range(last + 1):
        product = 0.0
        for cell in range(len(stratum_of)):
            begin, end, total = cell_start[cell], cell_start[cell + 1], 0.0
            precision, alpha = work.precision[begin:end], work.alpha[begin:end]
            if a == last:
                total = precision.sum()
            else:
                values = covariates[a, begin:end]
                for i in range(len(values)):
                    total, product = total + precision[i] * values[i], product + precision[i] * values[i] * alpha[i]
            work.totals[stratum_of[cell], a] += total
        if a < last:
            work.gram[a, last] = product
    for a in range(last):
        for b in range(a, last):
            work.gram[a, b] = whole[a, b]
    for s in range(n_strata):
        for a in range(last * (work.totals[s, last] > 0)):
            share = work.totals[s, a] / work.totals[s, last]
            for b in range(a, last):
                work.gram[a, b] -= share * work.totals[s, b]


@step
def _solve(gram: Array, whole: Array, smallest: float, slopes: Array) -> None:
    """Only the upper triangle is read. A covariate that adds nothing gets no slope."""
    last = len(slopes)
    for a in range(last):
        if gram[a, a] <= max(SMALLEST_PIVOT * whole[a, a], smallest):
            gram[a, a] = np.inf
        for b in range(a + 1, last):
            share = gram[a, b] / gram[a, a]
            for c in range(b, last + 1):
                gram[b, c] -= share * gram[a, c]
    for a in range(last - 1, -1, -1):
        slope = gram[a, last]
        for b in range(a + 1, last):
            slope -= gram[a, b] * slopes[b]
        slopes[a] = slope / gram[a, a]


@step
def take_off_covariates(
    n_strata: int,
    stratum_of: Array,
    start: Array,
    count: int,
    precision: Array,
    whole: Array,
    samples: Samples,
    columns: Columns,
    carriers: Carriers,
    work: Projection,
) -> None:
    """Take the strata and the first `count` covariates and components out of `work.alpha`, together."""
    covariates, gram, slopes = columns.by_column[columns.first_covariate :][:count], work.gram, work.slopes[:count]
    _normal_equations(n_strata, stratum_of, samples.cell_start, covariates, whole, work)
    for cell in range(len(stratum_of)):
        for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
            row = columns.rows[carriers.sample[entry], columns.first_covariate :]
            for a in range(count):
                share = np.float64(row[a]) * precision[carriers.sample[entry]]
                for b in range(a, count):
                    gram[a, b] -= share * row[b]
    _solve(gram, whole, 1e-10 * work.totals[:n_strata, count].sum() / len(precision), slopes)
    for a in range(count):
        slope, values, alpha = slopes[a], covariates[a], work.alpha
        for i in range(len(alpha)):
            alpha[i] -= slope * values[i]
    for cell in range(len(stratum_of)):
        totals, offset = work.totals[stratum_of[cell]], 0.0
        for a in range(count):
            offset += slopes[a] * totals[a] / max(totals[count], 1e-300)
        for i in range(np.uint64(samples.cell_start[cell]), np.uint64(samples.cell_start[cell + 1])):
            work.alpha[i] += offset


@step
def exact_contrast(
    n_strata: int,
    stratum_of: Array,
    start: Array,
    trait: int,
    n_covariates: int,
    design: Design,
    carriers: Carriers,
    strata: Strata,
    work: Projection,
    out: Contrast,
) -> tuple[int, float, float]:
    """List every called sample, off the strata and this many covariates and components. Fill in `strata.squares`.

    Return how many there are, Σ αr and Σ αdg.
    """
    samples = design.samples
    columns = design.columns
    own = design.traits.column[trait]
    whole = design.traits.gram[trait]
    covariates, precision = columns.by_column[columns.first_covariate :], columns.by_column[own[PRECISION]]
    if not design.traits.gram_known[trait]:  # two threads may both get here, but they write the same values
        for a in range(len(whole)):
            for b in range(a, len(whole)):
                whole[a, b] = _weighted_dot(covariates[a], covariates[b], precision)
        design.traits.gram_known[trait] = True
    _centre(stratum_of, start, own[PRECISION], samples, columns, carriers, strata, work)
    take_off_covariates(n_strata, stratum_of, start, n_covariates, precision, whole, samples, columns, carriers, work)

    residual, variance = columns.by_column[own[RESIDUAL]], columns.by_column[own[VARIANCE]]
    count, score, denominator = 0, 0.0, 0.0
    strata.squares[:n_strata] = 0
    out.usual[:n_strata] = 0
    for cell in range(len(stratum_of)):
        s, squares = stratum_of[cell], 0.0
        for i in range(samples.cell_start[cell], samples.cell_start[cell + 1]):
            if work.precision[i] > 0:
                value = work.alpha[i]
                out.sample[count], out.stratum[count], out.alpha[count], count = i, s, value, count + 1
                score, squares = score + value * residual[i], squares + value * value * variance[i]
                denominator += value * work.precision[i] * work.centred[i]
        strata.squares[s] += squares
    return count, score, denominator


@step
def centre_trait(n_strata: int, count: int, residual: Array, contrast: Contrast, work: Projection) -> None:
    """Put the residual over its weight, less its stratum's mean, in place of α. The contrast lists every sample."""
    work.totals[:n_strata, :2] = 0
    for k in range(count):
        work.totals[contrast.stratum[k], 0] += residual[contrast.sample[k]]
        work.totals[contrast.stratum[k], 1] += work.precision[contrast.sample[k]]
    for k in range(count):
        i, totals = contrast.sample[k], work.totals[contrast.stratum[k]]
        work.alpha[i] = residual[i] / work.precision[i] - totals[0] / totals[1]
