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
from calgwas.kernels.vectors import (
    FLOATS,
    add_to_doubles,
    aligned_empty,
    aligned_zeros,
    floats,
    load_floats,
    prefetch,
    sum_lanes,
)

SMALLEST_PIVOT = 1e-4  # of a term's sum of squares; under it the strata and the earlier terms explain it
CARRIERS_AT_ONCE = 64  # whose rows stay in the first cache
TRAITS_AT_ONCE = 16


class Projection(NamedTuple):
    """Working space. The last axes are the terms, in whole vectors."""

    due: Array  # (TRAITS_AT_ONCE,) traits whose contrasts wait to be taken off the terms
    weights: Array  # the columns of their weights
    place: Array  # (traits, 2) of each one's d and v, among those
    carried: Array  # (strata, those weights, terms) over the carriers, times the dose and the weight
    totals: Array  # (2, strata, terms) over the called samples, times d and times v
    products: Array  # the same, times the dose less its stratum's mean
    gram: Array  # (terms, terms)
    slopes: Array  # (terms,) of α on the terms
    single_slopes: Array  # the same, in single precision
    offset: Array  # (strata,) the mean of what they fit


def make_projection(terms: Terms, most_strata: int) -> Projection:
    width, n_traits = terms.rows.shape[1], len(terms.gram)
    return Projection(
        due=np.zeros(TRAITS_AT_ONCE, np.int64),
        weights=np.zeros(2 * TRAITS_AT_ONCE + 1, np.uint64),
        place=np.zeros((n_traits, 2), np.int64),
        carried=aligned_empty((most_strata, 2 * min(n_traits, TRAITS_AT_ONCE), width), np.float64),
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
def _add_panel(span: tuple, at: int, pair: Array, design: Design, carriers: Carriers, carried: Array, to: int) -> None:
    """Two vectors of terms, from `at`, times two weights. The second vector may be the first again."""
    (entry, end), rows, weights = span, design.terms.rows, design.columns.rows
    width, one, other = rows.shape[1], pair[0], pair[1]
    second = min(at + FLOATS, width - FLOATS)
    by_one = by_other = more_by_one = more_by_other = floats(0)
    while entry < end:
        sample, dose = carriers.sample[entry], carriers.dose[entry]
        factor, other_factor, start = (
            dose * weights[sample, one],
            dose * weights[sample, other],
            np.int64(sample) * width,
        )
        values, more = load_floats(rows, start + at), load_floats(rows, start + second)
        by_one, more_by_one = by_one + values * factor, more_by_one + more * factor
        by_other, more_by_other = by_other + values * other_factor, more_by_other + more * other_factor
        entry += ONE
    add_to_doubles(carried, to + at, by_one)
    add_to_doubles(carried, to + width + at, by_other)
    if second > at:
        add_to_doubles(carried, to + second, more_by_one)
        add_to_doubles(carried, to + width + second, more_by_other)


@inlined
def _fetch(sample: int, low: int, high: int, design: Design) -> None:
    """Its terms, and these of its weights."""
    rows, weights, at = design.terms.rows, design.columns.rows, 0
    while at < rows.shape[1]:
        prefetch(rows, sample * rows.shape[1] + at)
        at += FLOATS
    prefetch(weights, sample * weights.shape[1] + low)
    prefetch(weights, sample * weights.shape[1] + high)


@step
def _list_weights(traits: Array, column: Array, work: Projection) -> int:
    """The distinct columns of their d and v. Return how many pairs those make."""
    count = 0
    for trait in traits:
        for kind, which in ((BY_WEIGHT, WEIGHT), (BY_VARIANCE, VARIANCE)):
            work.weights[count], place = column[trait, which], 0
            while work.weights[place] != column[trait, which]:
                place += 1
            work.place[trait, kind], count = place, max(count, place + 1)
    work.weights[count] = work.weights[0]
    return (count + 1) // 2


@step
def sum_carried(
    n_strata: int, stratum_of: Array, start: Array, traits: Array, design: Design, carriers: Carriers, work: Projection
) -> None:
    """Fill in what is carried, for these traits. Fetching a carrier's terms costs more than a trait's sums of them."""
    width, n_pairs = design.terms.rows.shape[1], _list_weights(traits, design.traits.column, work)
    low = high = int(np.int64(work.weights[0]))
    for column in work.weights[: 2 * n_pairs]:
        low, high = min(low, int(np.int64(column))), max(high, int(np.int64(column)))
    fetched, last = int(np.int64(start[0])), int(np.int64(start[-1]))
    work.carried[:n_strata, : 2 * n_pairs] = 0
    for cell in range(len(stratum_of)):
        for first in range(start[2 * cell], start[2 * cell + 1], CARRIERS_AT_ONCE):
            end = min(first + CARRIERS_AT_ONCE, int(np.int64(start[2 * cell + 1])))
            wanted = min(end + CARRIERS_AT_ONCE, last)
            each = -(-(wanted - fetched) // n_pairs)
            for place in range(0, 2 * n_pairs, 2):
                for _ in range(min(each, wanted - fetched)):
                    _fetch(int(np.int64(carriers.sample[fetched])), low, high, design)
                    fetched += 1
                to = (np.int64(stratum_of[cell]) * work.carried.shape[1] + place) * width
                span = np.uint64(first), np.uint64(end)
                for at in range(0, width, 2 * FLOATS):
                    _add_panel(span, at, work.weights[place:], design, carriers, work.carried, to)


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
        for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
            sample = carriers.sample[entry]
            row = terms.rows[sample]
            _add_times(-np.float64(d[sample]), row, work.totals[BY_WEIGHT, s])
            _add_times(-np.float64(v[sample]), row, work.totals[BY_VARIANCE, s])
            for term in range(terms.size if d[sample] else 0):
                _add_times(-np.float64(d[sample]) * row[term], row, work.gram[term])
    for s in range(n_strata):
        for kind in range(2):
            _add_times(1.0, work.carried[s, work.place[trait, kind]], work.products[kind, s])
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
    """The score of α less its fit on the first `size` terms. `score` is that of α itself, and the trait is due."""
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
