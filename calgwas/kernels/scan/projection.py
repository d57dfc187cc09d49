"""Taking a contrast off the fixed terms exactly, within strata, in the trait's samples that have a call.

It costs only the carriers and the missing calls: the sums over all samples are known beforehand. Traits that have the
same weights share the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.scan.carried import Carried
from calgwas.kernels.scan.carriers import Carriers
from calgwas.kernels.scan.figures import Strata, column_sums
from calgwas.kernels.scan.layout import (
    BY_VARIANCE,
    BY_WEIGHT,
    EVERYONE,
    MARK,
    RESIDUAL,
    VARIANCE,
    WEIGHT,
    Design,
    Terms,
    Variant,
)
from calgwas.kernels.scan.score import Score
from calgwas.kernels.scan.solve import SMALLEST_PIVOT, add_square, add_times, dot, eliminate, least_pivots, substitute
from calgwas.kernels.vectors import (
    DOUBLES,
    FLOATS,
    add_to_doubles,
    aligned_zeros,
    floats,
    load_doubles,
    load_floats,
    sum_lanes,
)

NONE = -1
# What is known: the fit's column d and its terms, the v of its squares, its contrast's length, and its pairs' products.
FITTED, N_TERMS, SQUARED, LISTED, PAIRED = range(5)
LOST_INFORMATION, LOST_BY_WEIGHT, LOST_SQUARES = range(3)


class Projection(NamedTuple):
    """Working space. The last axes are the terms, in whole vectors."""

    known: Array  # (5,) NONE where it is not
    lost: Array  # (3,) what the fit takes from the information, from Σ α²d and from Σ α²v
    totals: Array  # (strata, terms) over the called samples, times d or times v
    products: Array  # the same, times the dose less its stratum's mean
    gram: Array  # (terms, terms)
    gaps: Array  # (terms, terms) rows whose squares the strata and the missing calls take from the Gram matrix
    spare: Array  # (3, terms)
    slopes: Array  # (terms,) of α on the terms
    single_slopes: Array  # the same, in single precision
    offset: Array  # (strata,) the mean of what they fit


class Place(NamedTuple):
    """Where a variant's samples are."""

    stratum_of: Array  # (cells,)
    start: Array  # as in `Carriers`


def make_projection(terms: Terms, most_strata: int) -> Projection:
    width = terms.rows.shape[1]
    return Projection(
        known=np.full(5, NONE),
        lost=np.zeros(3),
        totals=aligned_zeros((most_strata, width), np.float64),
        products=aligned_zeros((most_strata, width), np.float64),
        gram=np.zeros((width, width)),
        gaps=np.zeros((width, width)),
        spare=np.zeros((3, width)),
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


@step
def _sum_terms(
    variant: Variant,
    place: Place,
    trait: int,
    kind: int,
    design: Design,
    carriers: Carriers,
    carried: Carried,
    strata: Strata,
    work: Projection,
) -> int:
    """Fill in the totals and the products, by one kind of weight. Return the number of missing calls."""
    terms, own, (stratum_of, start) = design.terms, design.traits.column[trait], place
    column, width, n_missing = np.int64(own[WEIGHT if kind == BY_WEIGHT else VARIANCE]), terms.rows.shape[1], 0
    work.totals[: variant.n_strata] = 0
    for cell in range(len(stratum_of)):
        s, source = int(np.int64(stratum_of[cell])), (column * len(stratum_of) + cell) * width
        for at in range(0, width, FLOATS):
            add_to_doubles(work.totals, s * width + at, load_floats(terms.cell_totals, source + at))
        for sample in carriers.sample[start[2 * cell + 1] : start[2 * cell + 2]]:
            add_times(-np.float64(design.columns.by_column[column, sample]), terms.rows[sample], work.totals[s])
            n_missing += 1
    for s in range(variant.n_strata):
        of_carriers, mean = carried.sums[s, carried.place[trait, kind]], np.float64(strata.mean[s, own[WEIGHT]])
        for term in range(width):
            work.products[s, term] = of_carriers[term] - mean * work.totals[s, term]
    return n_missing


@inlined
def _inverse_weight(stratum: int, own: Array, sums: Array) -> float:
    """0 for a stratum with none of the trait's samples, whose sum of weights is only rounding."""
    weights = column_sums(sums, stratum, own[WEIGHT])[0]
    return 1 / weights if column_sums(sums, stratum, own[MARK])[0] > 0 and weights > 0 else 0.0


@step
def _take_from_gram(weight: float, row: Array, count: int, work: Projection) -> int:
    """The first `count` gaps are listed so far. With NONE, the matrix itself is changed."""
    if weight <= 0:
        return count
    if count == NONE:
        add_square(-weight, row, work.gram)
        return NONE
    for term in range(len(row)):
        work.gaps[count, term] = math.sqrt(weight) * row[term]
    return count + 1


@step
def _times_triangle(lower: Array, transposed: bool, vector: Array, spare: Array) -> None:
    """In place."""
    for a in range(len(vector)):
        spare[a], vector[a] = vector[a], 0
    for a in range(len(vector)):
        if transposed:
            add_times(spare[a], lower[a], vector[: a + 1])
        else:
            vector[a] = dot(lower[a, : a + 1], spare)


@step
def _solve_by_gaps(count: int, lower: Array, is_white: bool, slopes: Array, work: Projection) -> None:
    """Woodbury's identity: the system has a row for each gap, and not for each term."""
    gaps, pulls, pivots, size = work.gaps, work.spare[0, :count], work.spare[1], len(slopes)
    if not is_white:
        _times_triangle(lower, False, slopes, work.spare[2])
        for a in range(count):
            _times_triangle(lower, False, gaps[a, :size], work.spare[2])
    for a in range(count):
        pulls[a], pivots[a] = dot(slopes, gaps[a]), SMALLEST_PIVOT
        for b in range(a, count):
            work.gram[a, b] = (a == b) - dot(gaps[a, :size], gaps[b])
    eliminate(work.gram, pivots[:count])
    substitute(work.gram, pulls)
    for a in range(count):
        add_times(pulls[a], gaps[a], slopes)
    if not is_white:
        _times_triangle(lower, True, slopes, work.spare[2])


@step
def _fit_terms(
    variant: Variant,
    place: Place,
    n_missing: int,
    own: Array,
    design: Design,
    carriers: Carriers,
    sums: Array,
    strata: Strata,
    work: Projection,
) -> None:
    """Fill in the slopes and the offsets, from the sums by weight."""
    terms, d, size = design.terms, own[WEIGHT], work.known[N_TERMS]
    slopes, count = work.slopes[:size], 0 if 3 * (variant.n_strata + n_missing) < size else NONE
    for term in range(size if count == NONE else 0):
        work.gram[term] = 0
        add_times(1.0, terms.gram[d, term], work.gram[term])
    work.slopes[:] = 0
    for s in range(variant.n_strata):
        add_times(strata.weight[s], work.products[s], slopes)
        count = _take_from_gram(_inverse_weight(variant.first + s, own, sums), work.totals[s], count, work)
    for cell in range(len(place.stratum_of) if n_missing else 0):
        for sample in carriers.sample[place.start[2 * cell + 1] : place.start[2 * cell + 2]]:
            work.spare[0] = 0
            add_times(1.0, terms.rows[sample], work.spare[0])
            count = _take_from_gram(float(design.columns.by_column[d, sample]), work.spare[0], count, work)
    if count == NONE:
        least_pivots(terms.gram[d], work.spare[0, :size])
        eliminate(work.gram, work.spare[0, :size])
        substitute(work.gram, slopes)
    else:
        _solve_by_gaps(count, terms.whitening[d], d == EVERYONE, slopes, work)
    for term in range(terms.size):
        work.single_slopes[term] = slopes[term]
    work.lost[:] = 0
    for s in range(variant.n_strata):
        work.offset[s] = dot(slopes, work.totals[s]) * _inverse_weight(variant.first + s, own, sums)
        explained = dot(slopes, work.products[s])
        work.lost[LOST_INFORMATION] += explained
        work.lost[LOST_BY_WEIGHT] += strata.weight[s] * explained


@step
def _lost_squares(
    variant: Variant,
    place: Place,
    own: Array,
    design: Design,
    carriers: Carriers,
    sums: Array,
    strata: Strata,
    work: Projection,
) -> float:
    """From the sums by variance."""
    terms, slopes, v, lost = design.terms, work.slopes, own[VARIANCE], 0.0
    width = terms.rows.shape[1]
    for at in range(0, width, DOUBLES):  # the blocks above the diagonal stand for those below too
        above = within = load_doubles(slopes, at) * 0.0
        for term in range(at):
            above += load_doubles(terms.gram, (np.int64(v) * width + term) * width + at) * slopes[np.uint64(term)]
        for term in range(at, at + DOUBLES):
            within += load_doubles(terms.gram, (np.int64(v) * width + term) * width + at) * slopes[np.uint64(term)]
        lost -= sum_lanes((above * 2.0 + within) * load_doubles(slopes, at))
    for cell in range(len(place.stratum_of)):
        for sample in carriers.sample[place.start[2 * cell + 1] : place.start[2 * cell + 2]]:
            lost += fitted_by_terms(terms.rows, sample, work) ** 2 * design.columns.by_column[v, sample]
    for s in range(variant.n_strata):
        offset, (variances, doses, _) = work.offset[s], column_sums(sums, variant.first + s, v)
        with_alpha = dot(slopes, work.products[s]) - offset * (doses - strata.mean[s, own[WEIGHT]] * variances)
        lost += 2 * strata.weight[s] * with_alpha - offset * (offset * variances - 2 * dot(slopes, work.totals[s]))
    return lost


@step
def project_out_terms(
    variant: Variant,
    place: Place,
    trait: int,
    size: int,
    score: Score,
    design: Design,
    carriers: Carriers,
    carried: Carried,
    sums: Array,
    strata: Strata,
    work: Projection,
) -> Score:
    """The score of α less its fit on the first `size` terms. `score` is that of α itself, and the trait is due."""
    terms, own, known = design.terms, design.traits.column[trait], work.known
    d, v = np.int64(own[WEIGHT]), np.int64(own[VARIANCE])
    if known[FITTED] != d or known[N_TERMS] != size:
        known[N_TERMS] = size
        n_missing = _sum_terms(variant, place, trait, BY_WEIGHT, design, carriers, carried, strata, work)
        _fit_terms(variant, place, n_missing, own, design, carriers, sums, strata, work)
        known[FITTED], known[SQUARED], known[LISTED], known[PAIRED] = d, NONE, NONE, NONE
    if v != d and known[SQUARED] != v:
        _sum_terms(variant, place, trait, BY_VARIANCE, design, carriers, carried, strata, work)
        known[SQUARED], work.lost[LOST_SQUARES] = (
            v,
            _lost_squares(variant, place, own, design, carriers, sums, strata, work),
        )
    statistic = score.statistic - dot(work.slopes, terms.with_residual[trait])
    for cell in range(len(place.stratum_of)):
        for sample in carriers.sample[place.start[2 * cell + 1] : place.start[2 * cell + 2]]:
            statistic += fitted_by_terms(terms.rows, sample, work) * design.columns.by_column[own[RESIDUAL], sample]
    for s in range(variant.n_strata):
        statistic += work.offset[s] * column_sums(sums, variant.first + s, own[RESIDUAL])[0]
    squares = score.squares - work.lost[LOST_BY_WEIGHT if v == d else LOST_SQUARES]
    information = score.information - work.lost[LOST_INFORMATION]
    unweighted = score.unweighted * information / score.information
    return Score(statistic, squares, score.dispersion, information, unweighted, score.centring)
