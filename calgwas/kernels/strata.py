"""Isotonic recalibration: cells, ordered by score, are pooled into strata whose mean doses rise."""

import math

import numpy as np

from calgwas.kernels.compile import Array, step
from calgwas.kernels.layout import RELIABILITY_BINS, Design, Work
from calgwas.kernels.packed import CALLED, HETEROZYGOUS, HOMOZYGOUS, ONE_COPY, TWO_COPIES


@step
def pool_violators(buckets: Array, pools: Array) -> int:
    """Pool neighbouring buckets until their means rise; return the number of strata.

    buckets: (buckets, 2) samples and total dose, in order of score.
    pools: (buckets + 1, 3) output, from row 1: samples, total dose and last bucket of each stratum.
    """
    top = 0
    pools[0, 0], pools[0, 1] = 1, -1  # below every mean
    for bucket in range(len(buckets)):
        size, total = buckets[bucket, 0], buckets[bucket, 1]
        if size == 0:
            continue
        while pools[top, 1] * size >= total * pools[top, 0]:
            size, total = size + pools[top, 0], total + pools[top, 1]
            top -= 1
        top += 1
        pools[top, 0], pools[top, 1], pools[top, 2] = size, total, bucket
    return top


@step
def _add_errors(buckets: Array, lowest_logit: float, logit_step: float, top_dose: float, reliability: Array) -> None:
    """Add observed less predicted treatment to the bin of each bucket's uncalibrated propensity."""
    odds, growth = math.exp(lowest_logit), math.exp(logit_step)
    for bucket in range(len(buckets)):
        p = odds / (1 + odds)
        error = buckets[bucket, 1] / top_dose - p * buckets[bucket, 0]
        reliability[min(int(p * RELIABILITY_BINS), RELIABILITY_BINS - 1)] += error
        odds *= growth


@step
def stratify(counts: Array, logits: Array, dose: Array, design: Design, work: Work) -> tuple[int, float]:
    """Fill in `work.stratum_of`. Return the number of strata, and the calibration error times the samples."""
    buckets, pools, bucket_of = work.buckets, work.pools, work.bucket_of
    half = len(buckets) // 2  # an odd number of buckets, about the middle score, is the same when mirrored
    n_strata = 0
    work.reliability[:] = 0
    for pool in range(len(design.pool_start) - 1):
        first, last = design.pool_start[pool], design.pool_start[pool + 1]
        scores, stratum_of = logits[first:last], work.stratum_of[first:last]
        called, one, two = counts[CALLED, first:last], counts[HETEROZYGOUS, first:last], counts[HOMOZYGOUS, first:last]
        lowest = highest = scores[0]
        for score in scores:
            lowest, highest = min(lowest, score), max(highest, score)
        middle, width = (lowest + highest) / np.float32(2), max(highest - lowest, 1e-3) / (2 * half)
        scale = np.float32(1 / width)
        for cell in range(len(scores)):
            bucket_of[cell] = max(0, min(half + np.int32(np.rint((scores[cell] - middle) * scale)), 2 * half))
        buckets[:] = 0
        one_dose, two_dose = dose[ONE_COPY], dose[TWO_COPIES]
        for cell in range(len(scores)):
            buckets[bucket_of[cell], 0] += called[cell]
            buckets[bucket_of[cell], 1] += one[cell] * one_dose + two[cell] * two_dose
        _add_errors(buckets, middle - half * width, width, two_dose, work.reliability)

        found, bucket = max(1, pool_violators(buckets, pools)), 0
        for stratum in range(found):  # the buckets' first column now names their stratum
            end = int(pools[stratum + 1, 2]) + 1 if stratum + 1 < found else len(buckets)
            buckets[bucket:end, 0] = n_strata + stratum
            bucket = end
        for cell in range(len(scores)):
            stratum_of[cell] = np.int32(buckets[bucket_of[cell], 0])
        n_strata += found
    error = 0.0
    for difference in work.reliability:
        error += abs(difference)
    return n_strata, error
