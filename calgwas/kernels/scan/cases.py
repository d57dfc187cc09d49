"""A disease's tail and odds ratio: each sample is a case with its own risk. Samples are grouped by α and by risk."""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.scan import firth
from calgwas.kernels.scan.carriers import Carriers
from calgwas.kernels.scan.contrast import Contrast
from calgwas.kernels.scan.firth import OFFSET, SIZE, X
from calgwas.kernels.scan.layout import CASES, CONTRAST_BINS, COUNT, RISK_BINS, RISKS, SQUARED_RISKS, VALUE
from calgwas.kernels.scan.tails import Tables, corrected_z, normal_in_doubt

FEWEST_CASES = 1e-6  # that a stratum counts as having, so that its log odds stay finite


class Groups(NamedTuple):
    """Working space."""

    table: Array  # (groups, 4) as Firth's fit takes it
    fixed: Array  # (groups, 1, 2)
    drawn: Array  # (groups, 2, 2)
    sizes: Array  # (2, groups): 1, and 2
    odds_factor: Array  # (strata,) that centres each one's risks
    lanes: Array  # none: two draws need no vectors


def make_groups(count: int) -> Groups:
    return Groups(
        table=np.zeros((count, 4)),
        fixed=np.zeros((count, 1, 2)),
        drawn=np.zeros((count, 2, 2)),
        sizes=np.repeat([[1], [2]], count, 1),
        odds_factor=np.ones(count),
        lanes=np.zeros((2, 0), np.float32),
    )


@inlined
def _take_out(count: float, risks: float, squares: float, cases: float, sums: Array) -> None:
    sums[0] -= count
    sums[RISKS] -= risks
    sums[SQUARED_RISKS] -= squares
    sums[CASES] -= cases


@step
def centre_in_strata(
    stratum_of: Array, start: Array, risk: Array, timed: bool, carriers: Carriers, powers: Array, odds_factor: Array
) -> None:
    """Take the samples with no call out of the strata's sums. Find the factor on each stratum's odds, or hazards,
    that makes its expected cases those that it has."""
    for cell in range(len(stratum_of)):
        for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
            own = np.float64(risk[carriers.sample[entry]])
            _take_out(1.0 * (own != 0), abs(own), own * own, 1.0 * (own < 0), powers[stratum_of[cell]])
    for s in range(len(powers)):
        size = powers[s, 0]
        expected = max(powers[s, RISKS], FEWEST_CASES)
        odds_factor[s] = max(powers[s, CASES], FEWEST_CASES) / expected
        if not timed and size > expected:
            odds_factor[s] *= (size - expected) / max(size - powers[s, CASES], FEWEST_CASES)
            # Risks that differ move their mean less than equal ones do.
            evenness = (expected - powers[s, SQUARED_RISKS]) / (expected * (1 - expected / size))
            odds_factor[s] = min(odds_factor[s] ** (1 / max(evenness, 0.25)), 1 / FEWEST_CASES)


@inlined
def _centred(risk: float, factor: float, timed: bool) -> float:
    return risk * factor if timed else min(risk * factor / (1 - risk + risk * factor), 1 - 1e-9)


@step
def leave_unlisted(count: int, risk: Array, contrast: Contrast, powers: Array) -> None:
    """Take the samples that the contrast lists out of the strata's sums."""
    k = 0
    while k < count:  # a cell's samples follow each other, and are added up apart
        s, begin = contrast.stratum[k], k
        risks = squares = cases = 0.0
        while k < count and contrast.stratum[k] == s:
            own = np.float64(risk[contrast.sample[k]])
            risks += abs(own)
            squares += own * own
            cases += own < 0
            k += 1
        _take_out(1.0 * (k - begin), risks, squares, cases, powers[s])


@inlined
def _add_group(size: float, cases: float, x: float, expected: float, group: Array) -> None:
    group[SIZE] += size
    group[firth.CASES] += cases
    group[X] += size * x
    group[OFFSET] += expected


@step
def group_samples(
    count: int,
    risk: Array,
    risk_bin: Array,
    contrast: Contrast,
    unlisted: Array,
    weight: Array,
    weighed: bool,
    timed: bool,
    work: Groups,
) -> tuple[int, float]:
    """Fill in the table, with centred risks in place of offsets. Return its rows, and its share of the information.

    If `weighed`, a sample also counts for its stratum's weight, and X is α without that weight.
    """
    half, binned = CONTRAST_BINS // 2, CONTRAST_BINS * RISK_BINS
    table = work.table[: binned + len(unlisted)]
    table[:] = 0
    largest = 1e-12
    for k in range(count):
        largest = max(largest, abs(contrast.alpha[k]) / (weight[contrast.stratum[k]] if weighed else 1.0))
    weighted = squared = information = 0.0
    for k in range(count):
        s, signed = contrast.stratum[k], np.float64(risk[contrast.sample[k]])
        size = weight[s] if weighed else 1.0
        x = contrast.alpha[k] / size
        row = np.uint64(int(x * (half / largest) + half + 0.5) * RISK_BINS + risk_bin[contrast.sample[k]])
        own = _centred(abs(signed), work.odds_factor[s], timed)
        _add_group(size, size * (signed < 0), x, size * own, table[row])
        information += size * x * x * _variance(own, timed)
        weighted += size * x * x
        squared += (size * x) ** 2
    for s in range(len(unlisted)):
        risks, squares = unlisted[s, RISKS], unlisted[s, SQUARED_RISKS]
        # One binomial stands for them, with the same mean and variance. Expected events may pass 1.
        if unlisted[s, 0] > 0 and risks > 0 and 0 < squares < (math.inf if timed else risks):
            size = weight[s] if weighed else 1.0
            x = contrast.usual[s] / size
            trials = size * risks * risks / squares
            expected = trials * _centred(squares / risks, work.odds_factor[s], timed)
            _add_group(trials, size * unlisted[s, CASES], x, expected, table[binned + s])
            information += trials * x * x * _variance(expected / trials, timed)
            weighted += unlisted[s, 0] * size * x * x
            squared += unlisted[s, 0] * (size * x) ** 2
    used = _as_means(table, weighted / squared)  # so that the weights claim no more information than the samples hold
    binned_information = 0.0
    for group in table[:used]:
        binned_information += group[SIZE] * group[X] ** 2 * _variance(group[OFFSET], timed)
    return used, binned_information / information


@inlined
def _variance(risk: float, timed: bool) -> float:
    return risk if timed else risk * (1 - risk)


@step
def _as_means(table: Array, scale: float) -> int:
    """Drop the empty groups, and count the rest."""
    used = 0
    for group in table:
        size = group[SIZE]
        if size > 0:
            table[used, SIZE] = scale * size
            table[used, firth.CASES] = scale * group[firth.CASES]
            table[used, X] = group[X] / size
            table[used, OFFSET] = group[OFFSET] / size
            used += 1
    return used


@step
def bernoulli_z(z: float, used: int, work: Groups) -> float:
    """The saddlepoint's z, where the normal tail is in doubt."""
    observed = variance = third = fourth = 0.0
    for row in range(used):
        size, x, risk = work.table[row, SIZE], work.table[row, X], work.table[row, OFFSET]
        own = size * risk * (1 - risk) * x * x
        observed, variance = observed + x * (work.table[row, firth.CASES] - size * risk), variance + own
        third, fourth = third + own * x * (1 - 2 * risk), fourth + own * x * x * (1 - 6 * risk * (1 - risk))
        work.fixed[row, 0, COUNT], work.fixed[row, 0, VALUE] = size, x
        work.drawn[row, 0, COUNT], work.drawn[row, 0, VALUE] = 1 - risk, -risk
        work.drawn[row, 1, COUNT], work.drawn[row, 1, VALUE] = risk, 1 - risk
    if not normal_in_doubt(z, variance, third, fourth):
        return z
    own_z, ones, twos = abs(observed) / math.sqrt(variance), work.sizes[0, :used], work.sizes[1, :used]
    return corrected_z(z, own_z, variance, Tables(work.fixed[:used], ones, work.drawn[:used], twos, work.lanes))


@step
def fit_groups(statistic: float, timed: bool, table: Array) -> float:
    """The log odds ratio, or the log hazard ratio.

    The table knows neither relatives nor covariates, so its cases are first moved until it has the test's statistic.
    """
    gap, information = statistic, 0.0
    for group in table:
        gap -= group[X] * (group[firth.CASES] - group[SIZE] * group[OFFSET])
        information += group[X] ** 2 * group[SIZE] * group[OFFSET] * (1 - group[OFFSET])
    for group in table:
        cases = group[firth.CASES]
        moved = cases + gap / information * group[X] * group[SIZE] * group[OFFSET] * (1 - group[OFFSET])
        group[firth.CASES] = min(max(moved, 0.0), max(cases, group[SIZE]))
        group[OFFSET] = math.log(group[OFFSET] / (1 - group[OFFSET]))
    return firth.fit_slope(table, timed)
