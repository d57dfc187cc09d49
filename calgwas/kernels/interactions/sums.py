"""The contrasts' scores, information and variances. They cost only a variant's carriers, for all traits at once."""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.interactions.layout import (
    EXTREMES,
    N_TOTALS,
    RESIDUALS,
    SIZE,
    SQUARES,
    WEIGHTS,
    Exposed,
    Pairs,
    Sums,
)
from calgwas.kernels.packed import CALLED
from calgwas.kernels.scan.carriers import LISTED_PER_SAMPLE, Carriers, commoner_homozygote, list_carriers, make_carriers
from calgwas.kernels.scan.layout import Genotypes, Samples
from calgwas.kernels.vectors import FLOATS, add_floats, aligned_empty, floats, load_floats, store

# After the totals, a bucket has the dose times the residual and times the weight, and its square times the weight.
WITH_RESIDUALS, WITH_WEIGHTS, SQUARED, N_SUMS = N_TOTALS, N_TOTALS + 2, N_TOTALS + 5, N_TOTALS + 8
BATCH = LISTED_PER_SAMPLE  # variants: the lists have room for as many that list every sample
SMALLEST_VARIATION = 1e-5  # of the amounts' sum of squares in a stratum; under it they are all alike


class Listing(NamedTuple):
    """A batch of variants, each in a slot."""

    carriers: Carriers
    counts: Array  # (3, cells in whole vectors) working space
    means: Array  # (BATCH, cells, 2) by stratum: the mean dose, and the calls
    first: Array  # (BATCH + 1,) each one's first bucket
    centred: Array  # (samples,) working space


def make_listing(samples: Samples) -> Listing:
    counts, means = np.zeros((3, len(samples.ploidy)), np.float32), np.zeros((BATCH, len(samples.cell_start) - 1, 2))
    first, centred = np.zeros(BATCH + 1, np.int64), np.zeros(len(samples.position), np.float32)
    return Listing(make_carriers(samples), counts, means, first, centred)


def make_buckets(most_strata: int, exposed: Exposed) -> Array:
    """A bucket is a level of a stratum."""
    return aligned_empty((BATCH * most_strata * exposed.n_levels, N_SUMS, exposed.rows.shape[2]), np.float32)


@step
def list_variant(
    genotypes: Genotypes, row: int, slot: int, dose: Array, samples: Samples, stratum_of: Array, out: Listing
) -> int:
    """Return the number of strata."""
    reference = commoner_homozygote(genotypes, row, samples)
    list_carriers(genotypes, row, reference, dose, samples, out.carriers, slot, out.counts)
    start, means, n_strata = out.carriers.start[slot], out.means[slot], 0
    means[:] = 0
    for cell in range(len(stratum_of)):
        s, doses, total = stratum_of[cell], out.carriers.dose[start[2 * cell] : start[2 * cell + 1]], np.float32(0)
        for entry in range(len(doses)):
            total += doses[entry]
        means[s, 0], means[s, 1], n_strata = (
            means[s, 0] + total,
            means[s, 1] + out.counts[CALLED, cell],
            max(n_strata, s + 1),
        )
    for s in range(n_strata):
        means[s, 0] /= max(means[s, 1], 1.0)
    return int(n_strata)


@step
def centre_cell(cell: int, start: Array, mean: float, samples: Samples, listing: Listing) -> None:
    """Fill in the doses of its samples, less the mean; and 0 without a call."""
    carriers = listing.carriers
    listing.centred[samples.cell_start[cell] : samples.cell_start[cell + 1]] = -mean
    for entry in range(start[2 * cell], start[2 * cell + 1]):
        listing.centred[carriers.sample[entry]] += carriers.dose[entry]
    for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
        listing.centred[carriers.sample[entry]] = 0


@inlined
def _add_levels(span: tuple, first: int, lane: int, exposed: Exposed, carriers: Carriers, buckets: Array) -> None:
    width = buckets.shape[2]
    for entry in range(span[0], span[1]):
        sample, dose = np.int64(carriers.sample[entry]), carriers.dose[entry]
        at, row = (first + exposed.level[np.uint64(sample)]) * N_SUMS * width + lane, sample * 2 * width + lane
        weighted = load_floats(exposed.rows, row + width) * dose
        add_floats(buckets, at + WITH_RESIDUALS * width, load_floats(exposed.rows, row) * dose)
        add_floats(buckets, at + WITH_WEIGHTS * width, weighted)
        add_floats(buckets, at + SQUARED * width, weighted * dose)


@inlined
def _add_amounts(span: tuple, bucket: int, lane: int, exposed: Exposed, carriers: Carriers, buckets: Array) -> None:
    """In two passes, so that the registers hold each one's sums."""
    width = buckets.shape[2]
    r0 = r1 = d0 = d1 = s0 = s1 = d2 = s2 = floats(0)
    for entry in range(span[0], span[1]):
        sample, dose = np.uint64(carriers.sample[entry]), carriers.dose[entry]
        row, both = np.int64(sample) * 2 * width + lane, dose * exposed.amount[sample]
        residual, weight = load_floats(exposed.rows, row), load_floats(exposed.rows, row + width)
        r0, r1, d0, d1 = r0 + residual * dose, r1 + residual * both, d0 + weight * dose, d1 + weight * both
    for entry in range(span[0], span[1]):
        sample, dose = np.uint64(carriers.sample[entry]), carriers.dose[entry]
        amount, weight = exposed.amount[sample], load_floats(exposed.rows, (np.int64(sample) * 2 + 1) * width + lane)
        both = dose * amount
        d2, s0 = d2 + weight * (both * amount), s0 + weight * (dose * dose)
        s1, s2 = s1 + weight * (both * dose), s2 + weight * (both * both)
    at = (bucket * N_SUMS + WITH_RESIDUALS) * width + lane
    for vector in (r0, r1, d0, d1, d2, s0, s1, s2):
        add_floats(buckets, at, vector)
        at += width


@inlined
def _take_out(sample: int, bucket: int, lane: int, exposed: Exposed, buckets: Array) -> None:
    """A sample without a call."""
    width, amount = buckets.shape[2], exposed.amount[sample]
    at, residual = bucket * N_SUMS * width + lane, load_floats(exposed.rows, sample * 2 * width + lane)
    lost, weight = residual * -1, load_floats(exposed.rows, (sample * 2 + 1) * width + lane) * -1
    squared = lost * residual
    for power in range(2 * exposed.n_terms - 1):
        add_floats(buckets, at + (WEIGHTS + power) * width, weight)
        add_floats(buckets, at + (SQUARES + power) * width, squared)
        if power < 2:
            add_floats(buckets, at + (RESIDUALS + power) * width, lost)
        lost = lost * amount
        weight = weight * amount
        squared = squared * amount


@step
def _fill_buckets(strata: Array, exposed: Exposed, listing: Listing, buckets: Array) -> None:
    """Of the whole batch, so that a cell's rows are fetched once for all of its variants."""
    width, n_levels, carriers = buckets.shape[2], exposed.n_levels, listing.carriers
    for at in range(0, listing.first[len(strata)] * N_SUMS * width, FLOATS):
        store(buckets, at, floats(0))
    for cell in range(strata.shape[1]):
        for slot in range(len(strata)):
            first, start = listing.first[slot] + strata[slot, cell] * n_levels, carriers.start[slot]
            span = np.uint64(start[2 * cell]), np.uint64(start[2 * cell + 1])
            for level in range(n_levels):
                to, source = (first + level) * N_SUMS * width, (cell * n_levels + level) * N_TOTALS * width
                for at in range(0, N_TOTALS * width * exposed.present[cell, level], FLOATS):
                    add_floats(buckets, to + at, load_floats(exposed.totals, source + at))
            for lane in range(0, width, FLOATS):
                if exposed.n_terms == 1:
                    _add_levels(span, first, lane, exposed, carriers, buckets)
                elif span[0] < span[1]:
                    _add_amounts(span, first, lane, exposed, carriers, buckets)
                for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
                    sample = np.int64(carriers.sample[entry])
                    _take_out(int(sample), first + exposed.level[sample], lane, exposed, buckets)


@inlined
def _about(sums: Array, first: int, trait: int, middle: float) -> tuple[float, float, float]:
    """Three sums, times the powers of the amount less `middle`."""
    zero, one = np.float64(sums[first, trait]), np.float64(sums[first + 1, trait])
    return zero, one - middle * zero, sums[first + 2, trait] - middle * (2 * one - middle * zero)


@inlined
def _products(sums: Array, lane: int, middle: float, first: tuple, second: tuple) -> tuple[float, float, float]:
    """Of the dose and of its product with the amount, by a lane's weights: their squares, and their product between.

    Each is less its line in the amount: `first` and `second` are those intercepts and slopes.
    """
    w0, w1, w2 = _about(sums, WEIGHTS, lane, middle)
    g0, g1, g2 = _about(sums, WITH_WEIGHTS, lane, middle)
    s0, s1, s2 = _about(sums, SQUARED, lane, middle)
    (p0, p1), (q0, q1) = first, second
    of_dose = s0 - 2 * (p0 * g0 + p1 * g1) + p0 * p0 * w0 + 2 * p0 * p1 * w1 + p1 * p1 * w2
    between = s1 - q0 * g0 - (q1 + p0) * g1 - p1 * g2 + p0 * q0 * w0 + (p0 * q1 + p1 * q0) * w1 + p1 * q1 * w2
    of_product = s2 - 2 * (q0 * g1 + q1 * g2) + q0 * q0 * w0 + 2 * q0 * q1 * w1 + q1 * q1 * w2
    return max(of_dose, 0.0), between, max(of_product, 0.0)


@inlined
def _add_products(products: tuple, middle: float, varies: bool, level: int, matrix: Array, n_terms: int) -> None:
    """The amount is measured from 0 again, and not from the bucket's `middle`."""
    of_dose, between, of_product = products
    matrix[level, level] += of_dose
    if n_terms == 2:
        across = between * varies + middle * of_dose
        matrix[0, 1] += across
        matrix[1, 0] += across
        matrix[1, 1] += (of_product + middle * between) * varies + middle * across


@inlined
def _add_contrasts(sums: Array, trait: int, level: int, exposed: Exposed, row: int, out: Sums) -> None:
    """One bucket's: the dose and its product with the amount, each off the bucket's intercept and slope."""
    middle = sums[WEIGHTS + 1, trait] / np.float64(sums[WEIGHTS, trait])
    d0, _, d2 = _about(sums, WEIGHTS, trait, middle)
    g0, g1, g2 = _about(sums, WITH_WEIGHTS, trait, middle)
    r0, r1, _ = _about(sums, RESIDUALS, trait, middle)
    u0, u1, _ = _about(sums, WITH_RESIDUALS, trait, middle)
    varies = exposed.n_terms == 2 and d2 > SMALLEST_VARIATION * sums[WEIGHTS + 2, trait]
    slope = 1 / d2 if varies else 0.0
    first, second = (g0 / d0, g1 * slope), (g1 / d0, g2 * slope)
    u0 -= first[0] * r0 + first[1] * r1
    u1 -= second[0] * r0 + second[1] * r1
    out.score[row, level, trait] += u0
    if exposed.n_terms == 2:
        out.score[row, 1, trait] += u1 * varies + middle * u0
    _add_products(
        _products(sums, trait, middle, first, second),
        middle,
        varies,
        level,
        out.information[row, :, :, trait],
        exposed.n_terms,
    )
    # Each dispersion is measured where its contrast lies: the product's, among the extreme amounts.
    lane, prior = int(exposed.variance_lane[trait]), exposed.prior[trait]
    v0, _, v2 = _about(sums, WEIGHTS, lane, middle)
    q0, _, q2 = _about(sums, SQUARES, trait, middle)
    for_dose = (q0 + prior) / (v0 + prior)
    for_product = (max(q2, 0.0) * v0 / v2 + prior) / (v0 + prior) if varies and v2 > 0 else for_dose
    if for_product < for_dose:  # that says little of a variant that few of the extreme samples carry
        carriers = EXTREMES * sums[SQUARED, trait] / d0
        for_product = (for_dose + carriers * for_product) / (1 + carriers)
    of_dose, between, of_product = _products(sums, lane, middle, first, second)
    variances = for_dose * of_dose, math.sqrt(for_dose * for_product) * between, for_product * of_product
    _add_products(variances, middle, varies, level, out.variance[row, :, :, trait], exposed.n_terms)


@step
def _sum_buckets(buckets: Array, exposed: Exposed, row: int, out: Sums) -> None:
    for first in range(0, len(buckets), exposed.n_levels):
        for trait in range(len(exposed.prior)):
            weights = doses = squares = 0.0
            for level in range(exposed.n_levels):
                sums = buckets[first + level]
                if sums[SQUARED, trait] > 0 and sums[SIZE, trait] > 1 and sums[WEIGHTS, trait] > 0:
                    _add_contrasts(sums, trait, level, exposed, row, out)
                weights, doses = weights + sums[WEIGHTS, trait], doses + sums[WITH_WEIGHTS, trait]
                squares += sums[SQUARED, trait]
            out.plain[row, trait] += squares - doses * doses / weights if squares > 0 and weights > 0 else 0.0


@step
def _sum_pairs(centred: Array, exposed: Exposed, pairs: Pairs, related: Array) -> None:
    """Each pair counts in one order. related: (kinds, contrasts, contrasts, traits)."""
    kinds, n_contrasts, width = related.shape[0], related.shape[1], related.shape[3]
    for pair in range(len(pairs.first)):
        first, second = pairs.first[pair], pairs.second[pair]
        for a in range(exposed.n_terms):
            for b in range(exposed.n_terms):
                product = centred[first] * centred[second]
                product *= (exposed.amount[first] if a else 1) * (exposed.amount[second] if b else 1)
                entry = (exposed.level[first] + a) * n_contrasts + exposed.level[second] + b
                for kind in range(kinds):
                    to, source = (kind * n_contrasts * n_contrasts + entry) * width, (pair * kinds + kind) * width
                    for lane in range(0, width, FLOATS):
                        add_floats(related, to + lane, load_floats(pairs.weights, source + lane) * product)


@kernel
def sum_contrasts(
    genotypes: Genotypes,
    dose: Array,
    samples: Samples,
    strata: Array,
    exposed: Exposed,
    pairs: Pairs,
    listing: Listing,
    buckets: Array,
    out: Sums,
) -> None:
    """strata: (variants, cells)."""
    for first in range(0, len(strata), BATCH):
        batch = strata[first : first + BATCH]
        for slot in range(len(batch)):
            n_strata = list_variant(genotypes, first + slot, slot, dose, samples, batch[slot], listing)
            listing.first[slot + 1] = listing.first[slot] + n_strata * exposed.n_levels
        _fill_buckets(batch, exposed, listing, buckets)
        for slot in range(len(batch)):
            _sum_buckets(buckets[listing.first[slot] : listing.first[slot + 1]], exposed, first + slot, out)
            if len(pairs.first):
                for cell in range(batch.shape[1]):
                    mean = listing.means[slot, batch[slot, cell], 0]
                    centre_cell(cell, listing.carriers.start[slot], mean, samples, listing)
                _sum_pairs(listing.centred, exposed, pairs, out.related[first + slot])
