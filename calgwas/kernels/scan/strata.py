"""Isotonic recalibration: cells, ordered by score, are pooled into strata whose mean doses rise."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.packed import CALLED, HETEROZYGOUS, HOMOZYGOUS, ONE_COPY, TWO_COPIES
from calgwas.kernels.scan.layout import RELIABILITY_BINS, Samples
from calgwas.kernels.vectors import (
    FLOATS,
    aligned_zeros,
    clip,
    exponential,
    floats,
    floats_to_ints,
    load_floats,
    lowest_lane,
    store,
    sum_lanes,
    where_below,
)

# A tally is one integer, so that one addition keeps both: samples × 2³², plus their total dose in small steps.
DOSE_STEPS = 64
TOTAL_BITS = 0xFFFFFFFF


class Pooling(NamedTuple):
    """Working space."""

    by_cell: Array  # (3, cells in whole vectors) bucket, samples and total dose
    errors: Array
    buckets: Array
    pools: Array


def make_pooling(width: int, n_buckets: int) -> Pooling:
    by_cell, errors = aligned_zeros((3, width), np.uint32), aligned_zeros((2, width), np.float32)
    return Pooling(by_cell, errors, np.zeros(n_buckets, np.int64), np.zeros((2, n_buckets + 1), np.int64))


@kernel
def pool_violators(buckets: Array, cumulative: Array, end: Array) -> int:
    """Pool neighbouring buckets until their means rise; return the number of strata.

    buckets: (buckets,) tallies, in order of score. end: (buckets + 1,) output: the bucket after each stratum's last.
    Each sweep pools every violator that it meets. That takes no branch, and a stack's would be hard to predict.
    """
    count = tally = 0
    for bucket in range(len(buckets)):
        tally += buckets[bucket]
        cumulative[np.uint64(count)], end[np.uint64(count)] = tally, bucket + 1
        count += buckets[bucket] >> 32 > 0
    before = count + 1
    while 1 < count < before:
        before, count, left = count, 0, cumulative[0]
        for index in range(before - 1):
            tally = cumulative[index]
            right = cumulative[index + 1] - tally
            cumulative[np.uint64(count)], end[np.uint64(count)] = tally, end[index]
            count += (left & TOTAL_BITS) * (right >> 32) < (right & TOTAL_BITS) * (left >> 32)
            left = right
        cumulative[count], end[count] = cumulative[before - 1], end[before - 1]
        count += 1
    return count


@inlined
def _fill_buckets(counts: Array, logits: Array, dose: Array, samples: Samples, work: Pooling) -> None:
    """Fill in each cell's bucket, samples and total dose."""
    width, half = len(logits), len(work.buckets) // 2
    lowest, negated = floats(logits[0]), floats(-logits[0])
    for at in range(0, width, FLOATS):
        score = where_below(load_floats(samples.ploidy, at), 1, logits[0], load_floats(logits, at))
        lowest = where_below(score, lowest, score, lowest)
        negated = where_below(score * -1, negated, score * -1, negated)
    low, high = lowest_lane(lowest), -lowest_lane(negated)
    middle, scale = (low + high) / 2, 2 * half / max(high - low, 1e-3)
    for at in range(0, width, FLOATS):
        # An odd number of buckets, about the middle score, is the same when the alleles are swapped.
        offset = clip((load_floats(logits, at) - middle) * scale, -half, half)
        store(work.by_cell, at, floats_to_ints(offset + where_below(offset, 0, -0.5, 0.5)) + half)
        store(work.by_cell, width + at, floats_to_ints(load_floats(counts, CALLED * width + at)))
        total = load_floats(counts, HETEROZYGOUS * width + at) * dose[ONE_COPY]
        total += load_floats(counts, HOMOZYGOUS * width + at) * dose[TWO_COPIES]
        store(work.by_cell, 2 * width + at, floats_to_ints(total * DOSE_STEPS + 0.5))


@step
def stratify(counts: Array, logits: Array, dose: Array, samples: Samples, work: Pooling, strata_of_cells: Array) -> int:
    """Fill in each cell's stratum, and return the number of strata."""
    _fill_buckets(counts, logits, dose, samples, work)
    buckets, end, n_strata = work.buckets, work.pools[1], 0
    for pool in range(len(samples.pool_start) - 1):
        first, last = samples.pool_start[pool], samples.pool_start[pool + 1]
        bucket_of, size, total = work.by_cell[0, first:last], work.by_cell[1, first:last], work.by_cell[2, first:last]
        buckets[:] = 0
        for cell in range(len(bucket_of)):
            buckets[bucket_of[cell]] += (np.int64(size[cell]) << 32) + np.int64(total[cell])
        found = max(1, pool_violators(buckets, work.pools[0], end))

        buckets[:] = 0  # they now name their stratum
        for stratum in range(found - 1):
            buckets[end[stratum]] = 1
        stratum, stratum_of = n_strata, strata_of_cells[first:last]
        for bucket in range(len(buckets)):
            stratum += buckets[bucket]
            buckets[bucket] = stratum
        for cell in range(len(bucket_of)):
            stratum_of[cell] = buckets[bucket_of[cell]]
        n_strata += found
    return n_strata


@step
def miscalibration(counts: Array, logits: Array, dose: Array, errors: Array) -> float:
    """The expected calibration error, times the samples. errors: (2, width) is working space."""
    width, half = len(logits), dose[ONE_COPY] / dose[TWO_COPIES]
    lowest, negated = floats(1), floats(0)
    for at in range(0, width, FLOATS):
        p, size = floats(1) / (exponential(load_floats(logits, at) * -1) + 1), load_floats(counts, CALLED * width + at)
        treated = load_floats(counts, HOMOZYGOUS * width + at) + load_floats(counts, HETEROZYGOUS * width + at) * half
        store(errors, at, p * RELIABILITY_BINS)
        store(errors, width + at, treated - p * size)
        lowest, negated = where_below(p, lowest, p, lowest), where_below(p * -1, negated, p * -1, negated)
    error = below = 0.0
    first, last = int(lowest_lane(lowest) * RELIABILITY_BINS), int(-lowest_lane(negated) * RELIABILITY_BINS)
    for edge in range(first + 1, last + 2):
        sums, bound = floats(0), edge + (edge >= min(last + 1, RELIABILITY_BINS))
        for at in range(0, width, FLOATS):
            sums += where_below(load_floats(errors, at), bound, load_floats(errors, width + at), 0)
        error, below = error + abs(sum_lanes(sums) - below), sum_lanes(sums)
    return error
