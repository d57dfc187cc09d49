"""The fixed terms' sums over a variant's carriers, for all of the traits that will be taken off them."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.packed import ONE
from calgwas.kernels.scan.carriers import Carriers
from calgwas.kernels.scan.layout import BY_VARIANCE, BY_WEIGHT, VARIANCE, WEIGHT, Design, Terms
from calgwas.kernels.vectors import FLOATS, add_to_doubles, aligned_empty, floats, load_floats, prefetch

CARRIERS_AT_ONCE = 64  # whose rows stay in the first cache
TRAITS_AT_ONCE = 16


class Carried(NamedTuple):
    due: Array  # (TRAITS_AT_ONCE,) traits whose contrasts wait to be taken off the terms
    weights: Array  # the columns of their weights
    place: Array  # (traits, 2) of each one's d and v, among those
    sums: Array  # (strata, those weights, terms) over the carriers, times the dose and the weight


def make_carried(terms: Terms, most_strata: int) -> Carried:
    n_traits, width = terms.with_residual.shape
    return Carried(
        due=np.zeros(TRAITS_AT_ONCE, np.int64),
        weights=np.zeros(2 * TRAITS_AT_ONCE + 1, np.uint64),
        place=np.zeros((n_traits, 2), np.int64),
        sums=aligned_empty((most_strata, 2 * min(n_traits, TRAITS_AT_ONCE), width), np.float64),
    )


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
def _list_weights(traits: Array, column: Array, work: Carried) -> int:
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
    n_strata: int, stratum_of: Array, start: Array, traits: Array, design: Design, carriers: Carriers, work: Carried
) -> None:
    """Fill in the sums, for these traits. Fetching a carrier's terms costs more than a trait's sums of them."""
    width, n_pairs = design.terms.rows.shape[1], _list_weights(traits, design.traits.column, work)
    low = high = int(np.int64(work.weights[0]))
    for column in work.weights[: 2 * n_pairs]:
        low, high = min(low, int(np.int64(column))), max(high, int(np.int64(column)))
    fetched, last = int(np.int64(start[0])), int(np.int64(start[-1]))
    work.sums[:n_strata, : 2 * n_pairs] = 0
    for cell in range(len(stratum_of)):
        for first in range(start[2 * cell], start[2 * cell + 1], CARRIERS_AT_ONCE):
            end = min(first + CARRIERS_AT_ONCE, int(np.int64(start[2 * cell + 1])))
            wanted = min(end + CARRIERS_AT_ONCE, last)
            each = -(-(wanted - fetched) // n_pairs)
            for place in range(0, 2 * n_pairs, 2):
                for _ in range(min(each, wanted - fetched)):
                    _fetch(int(np.int64(carriers.sample[fetched])), low, high, design)
                    fetched += 1
                to = (np.int64(stratum_of[cell]) * work.sums.shape[1] + place) * width
                span = np.uint64(first), np.uint64(end)
                for at in range(0, width, 2 * FLOATS):
                    _add_panel(span, at, work.weights[place:], design, carriers, work.sums, to)
