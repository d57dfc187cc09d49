"""Taking a contrast off the fixed terms exactly, within strata, in the trait's samples that have a call.

It costs only the carriers and the missing calls: the sums over all samples are known beforehand.
"""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.packed import ONE
from calgwas.kernels.scan.carriers import Carriers
from calgwas.kernels.scan.figures import Strata, column_sums
from calgwas.kernels.scan.layout import BY_VARIANCE, BY_WEIGHT, MARK, RESIDUAL, VARIANCE, WEIGHT, Design, Terms, Variant
from calgwas.kernels.scan.score import Score
from calgwas.kernels.vectors import FLOATS, add_to_doubles, aligned_zeros, floats, load_floats, prefetch, sum_lanes

SMALLEST_PIVOT = 1e-4  # of a term's sum of squares; under it the strata and the earlier terms explain it
CARRIERS_AT_ONCE = 256  # that single precision can sum
CARRIERS_AHEAD = np.uint64(16)


class Projection(NamedTuple):
    """Working space. The last axes are the terms, in whole vectors."""

    totals: Array  # (2, strata, terms) over the called samples, times d and times v
    products: Array  # the same, times the dose less its stratum's mean
    gram: Array  # (terms, terms)
    slopes: Array  # (terms,) of α on the terms
    single_slopes: Array  # the same, in single precision
    offset: Array  # (strata,) the mean of what they fit


def make_projection(terms: Terms, most_strata: int) -> Projection:
    width = terms.rows.shape[1]
    return Projection(
        totals=aligned_zeros((2, most_strata, width), np.float64),
        products=aligned_zeros((2, most_strata, width), np.float64),
        gram=np.zeros((width, width)),
        slopes=np.zeros(width),
        single_slopes=aligned_zeros((width,), np.float32),
        offset=np.zeros(most_strata),
    )


@inlined
def fitted_by_terms(rows: Array, sample: int, work: Projection) -> float:
    total = floats(0)
    for at in range(0, rows.shape[1], FLOATS):
        total += load_floats(rows, np.int64(sample) * rows.shape[1] + at) * load_floats(work.single_slopes, at)
    return float(sum_lanes(total))


@inlined
def _add_times(factor: float, values: Array, out: Array) -> None:
    for term in range(len(out)):
        out[term] += factor * values[term]


@inlined
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for term in range(len(first)):
        total += first[term] * second[term]
    return total


@inlined
def _add_panel(
    span: tuple, at: int, s: int, d: Array, v: Array, rows: Array, carriers: Carriers, work: Projection
) -> None:
    """Two vectors of terms, from `at`. The second may be the first again."""
    (entry, end), width = span, rows.shape[1]
    second, last = min(at + FLOATS, width - FLOATS), np.uint64(len(carriers.sample) - 1)
    by_weight = by_variance = more_by_weight = more_by_variance = floats(0)
    while entry < end:
        ahead = np.int64(carriers.sample[min(entry + CARRIERS_AHEAD, last)]) * width
        prefetch(rows, ahead + at)
        prefetch(rows, ahead + second)
        sample, dose = carriers.sample[entry], carriers.dose[entry]
        values, more = (
            load_floats(rows, np.int64(sample) * width + at),
            load_floats(rows, np.int64(sample) * width + second),
        )
        weight, variance = dose * d[sample], dose * v[sample]
        by_weight, more_by_weight = by_weight + values * weight, more_by_weight + more * weight
        by_variance, more_by_variance = by_variance + values * variance, more_by_variance + more * variance
        entry += ONE
    of_weight, of_variance = s * width, (work.products.shape[1] + s) * width
    add_to_doubles(work.products, of_weight + at, by_weight)
    add_to_doubles(work.products, of_variance + at, by_variance)
    if second > at:
        add_to_doubles(work.products, of_weight + second, more_by_weight)
        add_to_doubles(work.products, of_variance + second, more_by_variance)


@step
def _sum_terms(
    n_strata: int,
    stratum_of: Array,
    start: Array,
    trait: int,
    design: Design,
    carriers: Carriers,
    strata: Strata,
    work: Projection,
) -> None:
    """Fill in the totals, the products, and the terms' Gram matrix about zero."""
    terms, own = design.terms, design.traits.column[trait]
    d, v = design.columns.by_column[own[WEIGHT]], design.columns.by_column[own[VARIANCE]]
    most_strata, width = work.totals.shape[1:]
    work.totals[:, :n_strata] = 0
    work.products[:, :n_strata] = 0
    work.gram[:] = 0
    for term in range(terms.size):
        _add_times(1.0, terms.gram[trait, BY_WEIGHT, term], work.gram[term])
    for cell in range(len(stratum_of)):
        s = int(np.int64(stratum_of[cell]))
        for kind in range(2):
            source, target = ((2 * trait + kind) * len(stratum_of) + cell) * width, (kind * most_strata + s) * width
            for at in range(0, width, FLOATS):
                add_to_doubles(work.totals, target + at, load_floats(terms.cell_totals, source + at))
        for first in range(start[2 * cell], start[2 * cell + 1], CARRIERS_AT_ONCE):
            span = np.uint64(first), np.uint64(min(first + CARRIERS_AT_ONCE, start[2 * cell + 1]))
            for at in range(0, width, 2 * FLOATS):
                _add_panel(span, at, s, d, v, terms.rows, carriers, work)
        for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
            sample = carriers.sample[entry]
            row = terms.rows[sample]
            _add_times(-np.float64(d[sample]), row, work.totals[BY_WEIGHT, s])
            _add_times(-np.float64(v[sample]), row, work.totals[BY_VARIANCE, s])
            for term in range(terms.size if d[sample] else 0):
                _add_times(-np.float64(d[sample]) * row[term], row, work.gram[term])
    for s in range(n_strata):
        for kind in range(2):
            _add_times(-np.float64(strata.mean[s, own[WEIGHT]]), work.totals[kind, s], work.products[kind, s])


@step
def _solve(gram: Array, whole: Array, slopes: Array) -> None:
    """`slopes` come in as the products with α. A term that adds nothing gets no slope."""
    size, typical = len(slopes), 0.0
    for a in range(size):
        typical += whole[a, a] / size
    for a in range(size):
        if gram[a, a] <= SMALLEST_PIVOT * max(whole[a, a], SMALLEST_PIVOT * typical):
            gram[a, a] = np.inf
        for b in range(a + 1, size):
            share = gram[a, b] / gram[a, a]
            _add_times(-share, gram[a, b:size], gram[b, b:size])
            slopes[b] -= share * slopes[a]
    for a in range(size - 1, -1, -1):
        slopes[a] = (slopes[a] - _dot(gram[a, a + 1 : size], slopes[a + 1 :])) / gram[a, a]


@inlined
def _inverse_weight(stratum: int, own: Array, sums: Array) -> float:
    """0 for a stratum with none of the trait's samples, whose sum of weights is only rounding."""
    weights = column_sums(sums, stratum, own[WEIGHT])[0]
    return 1 / weights if column_sums(sums, stratum, own[MARK])[0] > 0 and weights > 0 else 0.0


@step
def _fit_terms(
    variant: Variant, trait: int, size: int, design: Design, sums: Array, strata: Strata, work: Projection
) -> None:
    """Fill in the slopes and the offsets."""
    own = design.traits.column[trait]
    work.slopes[:] = 0
    for s in range(variant.n_strata):
        _add_times(strata.weight[s], work.products[BY_WEIGHT, s], work.slopes)
        totals, inverse = work.totals[BY_WEIGHT, s], _inverse_weight(variant.first + s, own, sums)
        for term in range(size):
            _add_times(-totals[term] * inverse, totals, work.gram[term])
    _solve(work.gram, design.terms.gram[trait, BY_WEIGHT], work.slopes[:size])
    work.slopes[size:] = 0
    for term in range(len(work.slopes)):
        work.single_slopes[term] = work.slopes[term]
    for s in range(variant.n_strata):
        work.offset[s] = _dot(work.slopes, work.totals[BY_WEIGHT, s]) * _inverse_weight(variant.first + s, own, sums)


@step
def project_out_terms(
    variant: Variant,
    stratum_of: Array,
    start: Array,
    trait: int,
    size: int,
    score: Score,
    design: Design,
    carriers: Carriers,
    sums: Array,
    strata: Strata,
    work: Projection,
) -> Score:
    """The score of α less its fit on the first `size` terms. `score` is that of α itself."""
    _sum_terms(variant.n_strata, stratum_of, start, trait, design, carriers, strata, work)
    _fit_terms(variant, trait, size, design, sums, strata, work)
    terms, own, slopes = design.terms, design.traits.column[trait], work.slopes
    statistic = score.statistic - _dot(slopes, terms.with_residual[trait])
    squares, information = score.squares, score.information
    for term in range(terms.size):
        squares += slopes[term] * _dot(slopes, terms.gram[trait, BY_VARIANCE, term])
    for cell in range(len(stratum_of)):
        for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
            sample = carriers.sample[entry]
            fitted = fitted_by_terms(terms.rows, sample, work)
            statistic += fitted * design.columns.by_column[own[RESIDUAL], sample]
            squares -= fitted**2 * design.columns.by_column[own[VARIANCE], sample]
    for s in range(variant.n_strata):
        offset, row = work.offset[s], variant.first + s
        variances, doses, _ = column_sums(sums, row, own[VARIANCE])
        with_alpha = _dot(slopes, work.products[BY_VARIANCE, s])
        with_alpha -= offset * (doses - strata.mean[s, own[WEIGHT]] * variances)
        statistic += offset * column_sums(sums, row, own[RESIDUAL])[0]
        information -= _dot(slopes, work.products[BY_WEIGHT, s])
        squares -= 2 * strata.weight[s] * with_alpha
        squares += offset * (offset * variances - 2 * _dot(slopes, work.totals[BY_VARIANCE, s]))
    unweighted = score.unweighted * information / score.information
    return Score(statistic, squares, score.dispersion, information, unweighted, score.centring)
