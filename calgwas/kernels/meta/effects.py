"""Pooling each variant's effects: fixed, random, and their heterogeneity."""

import math

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.meta.matching import SWAPPED
from calgwas.kernels.scan.refine import CERTAIN_Z, TAIL_Z
from calgwas.kernels.scan.tails import log_two_sided, z_of

# What a cohort reports. Z is that of its p-value, and the last three may be NaN.
BETA, ERROR, Z, FREQUENCY, N, INFO = range(6)
WEIGHT, PLACE, INFORMATION = 6, 7, 8  # after those, in the working space
UNIT, USUAL_N = range(2)  # of a cohort
RARE = 0.05  # of the minor allele
ENOUGH_INFORMATION = 100  # about the copies that a cohort's cases are expected to have
LEAST_SKEW, STEPS = 0.01, 20
PLUS, MINUS, NIL, ABSENT = b"+-0?"


@kernel
def pool_rows(
    rows: Array, relation: Array, figures: Array, units: Array, work: Array, out: Array, signs: Array
) -> None:
    """rows, signs: (variants, cohorts). work: (cohorts, 9). With no `units`, no variant is taken for rare.

    out: (8, variants) beta, its error, Q, the random beta, its error, the frequency, the samples and the cohorts.
    """
    for variant in range(len(rows)):
        count = 0
        for cohort in range(rows.shape[1]):
            row, signs[variant, cohort] = rows[variant, cohort], ABSENT
            if row >= 0:
                own, is_swapped = np.uint64(count), relation[np.uint64(row)] & SWAPPED
                for figure in range(WEIGHT):
                    work[own, figure] = figures[np.uint64(row), figure]
                if is_swapped:
                    work[own, BETA], work[own, Z] = -work[own, BETA], -work[own, Z]
                    work[own, FREQUENCY] = 1 - work[own, FREQUENCY]
                work[own, WEIGHT], work[own, PLACE], count = 1 / work[own, ERROR] ** 2, cohort, count + 1
                signs[variant, cohort] = (
                    NIL + (PLUS - NIL) * (work[own, BETA] > 0) + (MINUS - NIL) * (work[own, BETA] < 0)
                )
        frequency, samples = _frequency(work, count)
        beta, total = _mean(work, count, 0.0)
        q = squares = 0.0
        for at in range(np.uint64(count)):
            q += work[at, WEIGHT] * (work[at, BETA] - beta) ** 2
            squares += work[at, WEIGHT] ** 2
        random, of_random = beta, total
        if count > 1 and q > count - 1:  # DerSimonian and Laird's variance between cohorts
            random, of_random = _mean(work, count, (q - count + 1) / max(total - squares / total, 1e-15 * total))
        error, of_random, z = 1 / math.sqrt(total), 1 / math.sqrt(of_random), beta * math.sqrt(total)
        if len(units) and not min(frequency, 1 - frequency) >= RARE:
            safe = _z_by_the_null(work, count, frequency, units, z)
            if abs(safe) > TAIL_Z and safe * z > 0:  # as in a scan, the error then follows the p-value
                error, of_random = error * z / safe, of_random * z / safe
            elif count > 1:
                beta, random = safe * error, random + (safe - z) * error
        found = beta, error, q, random, of_random, frequency, samples, float(count)
        for figure in range(len(found)):
            out[figure, variant] = found[figure]


@inlined
def _mean(work: Array, count: int, between: float) -> tuple[float, float]:
    """And the sum of its weights."""
    total = weighted = 0.0
    for own in range(np.uint64(count)):
        weight = work[own, WEIGHT] / (1 + work[own, WEIGHT] * between) if between else work[own, WEIGHT]
        total, weighted = total + weight, weighted + weight * work[own, BETA]
    return weighted / total, total


@inlined
def _frequency(work: Array, count: int) -> tuple[float, float]:
    """Weighted by samples; or if a cohort does not give those, by what the errors say of them. And the samples."""
    samples = total = weighted = 0.0
    for own in range(np.uint64(count)):
        samples += work[own, N]
    for own in range(np.uint64(count)):
        frequency = work[own, FREQUENCY]
        if not math.isnan(frequency):
            size = work[own, N] if samples > 0 else work[own, WEIGHT] / max(_variance_of(frequency), 1e-9)
            total, weighted = total + size, weighted + size * frequency
    return weighted / total, samples


@inlined
def _variance_of(frequency: float) -> float:
    return 2 * frequency * (1 - frequency)


@inlined
def _size(work: Array, own: int, units: Array) -> float:
    """The information in each unit of the dose's variance."""
    n, info, cohort = work[own, N], work[own, INFO], int(work[own, PLACE])
    return units[cohort, UNIT] * (n if n > 0 else units[cohort, USUAL_N]) * (info if info > 0 else 1.0)


@inlined
def _z_by_the_null(work: Array, count: int, frequency: float, units: Array, plain: float) -> float:
    """With few cases, an error shrinks as its beta grows, and weights from errors would favour chance.

    So the cohorts' own z are weighted by their information under the null, unless that is ample. Once the null is
    beyond doubt, its weights are the wrong ones, and the `plain` z counts again.
    """
    total = sizes = information = weighted = 0.0
    for own in range(np.uint64(count)):
        total, sizes = total + work[own, WEIGHT], sizes + _size(work, own, units)
    usual, least = total / sizes if math.isnan(frequency) else max(_variance_of(frequency), 1e-12), math.inf
    for own in range(np.uint64(count)):
        variance = _variance_of(work[own, FREQUENCY])
        work[own, INFORMATION] = _size(work, own, units) * (variance if variance > 0 else usual)
        information, least = information + work[own, INFORMATION], min(least, work[own, INFORMATION])
        weighted += math.sqrt(work[own, INFORMATION]) * work[own, Z]
    if not (least < ENOUGH_INFORMATION and usual < _variance_of(RARE)):
        return plain
    z = weighted / math.sqrt(information)
    if count == 1 or abs(z) <= TAIL_Z:
        return z
    if not math.isnan(frequency):
        z = math.copysign(min(abs(z), max(_z_of_the_cases(work, count, frequency, units, z), TAIL_Z + 1e-9)), z)
    share = min(max((abs(z) - CERTAIN_Z[0]) / (CERTAIN_Z[1] - CERTAIN_Z[0]), 0.0), 1.0)
    return z + share * (plain - z) if plain / z > 1 else z


@step
def _z_of_the_cases(work: Array, count: int, frequency: float, units: Array, z: float) -> float:
    """The size of the z of all cohorts' excess of carriers among cases, as their own z's imply it.

    Programs correct only a z beyond about 2. Several lesser ones, each from a case or two, add up to too much.
    """
    minor, excess, information, third = 1 if frequency < 0.5 else -1, 0.0, 0.0, 0.0
    for own in range(np.uint64(count)):
        skew = math.sqrt(
            max(1 - 4 * units[int(work[own, PLACE]), UNIT], LEAST_SKEW**2)
        )  # none, with as many cases as controls
        excess += skew * _excess_of(minor * work[own, Z], work[own, INFORMATION] / skew**2)
        information, third = information + work[own, INFORMATION], third + skew * work[own, INFORMATION]
    skew = third / information
    return _z_of_excess(abs(excess) / skew, information / skew**2) if excess * minor * z > 0 else 0.0


@step
def _log_tail(excess: float, expected: float) -> float:
    """Of a Poisson count, on that side of its mean (Barndorff-Nielsen's formula)."""
    if excess <= -expected:
        return -math.inf
    tilt = math.log1p(excess / expected)
    w = math.sqrt(2 * ((expected + excess) * tilt - excess))
    corrected = w + math.log(abs(tilt) * math.sqrt(expected + excess) / w) / w
    return min(log_two_sided(max(corrected, 0.0)) - math.log(2), -w * w / 2)


@step
def _z_of_excess(excess: float, expected: float) -> float:
    if excess <= TAIL_Z * math.sqrt(expected):
        return excess / math.sqrt(expected)
    upper = _log_tail(excess, expected)
    return z_of(min(upper + math.log1p(math.exp(_log_tail(-excess, expected) - upper)), -1e-3))


@step
def _excess_of(z: float, expected: float) -> float:
    """The inverse of that. z grows as a power of the excess, between 1 and a half."""
    excess = abs(z) * math.sqrt(expected)
    for _ in range(STEPS if abs(z) > TAIL_Z else 0):
        ratio = abs(z) / _z_of_excess(excess, expected)
        excess *= ratio**1.5
        if abs(ratio - 1) < 1e-3:
            break
    return math.copysign(excess, z)
