"""Pooling each variant's effects: fixed, random, and their heterogeneity."""

import math

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel
from calgwas.kernels.meta.matching import SWAPPED

# What a cohort reports. Z is that of its p-value, and the last three may be NaN.
BETA, ERROR, Z, FREQUENCY, N, INFO = range(6)
WEIGHT, PLACE, INFORMATION = 6, 7, 8  # after those, in the working space
RARE = 0.05  # of the minor allele
ENOUGH_INFORMATION = 100  # about the copies that a cohort's cases are expected to have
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
        if len(units) and not min(frequency, 1 - frequency) >= RARE:
            _weigh_by_the_null(work, count, frequency, units)
        beta, total = _mean(work, count, 0.0)
        q = squares = 0.0
        for own in range(np.uint64(count)):
            q += work[own, WEIGHT] * (work[own, BETA] - beta) ** 2
            squares += work[own, WEIGHT] ** 2
        random, of_random = beta, total
        if count > 1 and q > count - 1:  # DerSimonian and Laird's variance between cohorts
            random, of_random = _mean(work, count, (q - count + 1) / max(total - squares / total, 1e-15 * total))
        found = beta, 1 / math.sqrt(total), q, random, 1 / math.sqrt(of_random), frequency, samples, float(count)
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
    n, info = work[own, N], work[own, INFO]
    return units[int(work[own, PLACE])] * (n if n > 0 else 1.0) * (info if info > 0 else 1.0)


@inlined
def _weigh_by_the_null(work: Array, count: int, frequency: float, units: Array) -> None:
    """With few cases, an error shrinks as its beta grows, and weights from errors would favour chance.

    So each cohort gets its share of the information under the null, and the effect that gives its own z.
    """
    total = sizes = information = 0.0
    for own in range(np.uint64(count)):
        total, sizes = total + work[own, WEIGHT], sizes + _size(work, own, units)
    usual, least = total / sizes if math.isnan(frequency) else max(_variance_of(frequency), 1e-12), math.inf
    for own in range(np.uint64(count)):
        variance = _variance_of(work[own, FREQUENCY])
        work[own, INFORMATION] = _size(work, own, units) * (variance if variance > 0 else usual)
        information, least = information + work[own, INFORMATION], min(least, work[own, INFORMATION])
    for own in range(np.uint64(count) if least < ENOUGH_INFORMATION and usual < _variance_of(RARE) else np.uint64(0)):
        work[own, WEIGHT] = work[own, INFORMATION] * (total / information)
        work[own, BETA] = work[own, Z] / math.sqrt(work[own, WEIGHT])
