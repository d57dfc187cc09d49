"""A disease's tail and odds ratio: each sample is a case with its own risk. Samples are grouped by α and by risk."""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, step
from calgwas.kernels.scan import firth
from calgwas.kernels.scan.carriers import Carriers
from calgwas.kernels.scan.contrast import Contrast
from calgwas.kernels.scan.firth import OFFSET, SIZE, X
from calgwas.kernels.scan.layout import CASES, CONTRAST_BINS, COUNT, RISK_BINS, RISKS, SQUARED_RISKS, VALUE
from calgwas.kernels.scan.tails import corrected_z, normal_in_doubt


class Groups(NamedTuple):
    """Working space."""

    table: Array  # (groups, 4) as Firth's fit takes it
    fixed: Array  # (groups, 1, 2)
    drawn: Array  # (groups, 2, 2)
    sizes: Array  # (2, groups): 1, and 2


def make_groups(count: int) -> Groups:
    return Groups(
        np.zeros((count, 4)), np.zeros((count, 1, 2)), np.zeros((count, 2, 2)), np.repeat([[1], [2]], count, 1)
    )


@step
def _take_out(signed_risk: float, powers: Array, s: int) -> None:
    powers[s, 0] -= 1
    powers[s, RISKS] -= abs(signed_risk)
    powers[s, SQUARED_RISKS] -= signed_risk * signed_risk
    powers[s, CASES] -= signed_risk < 0


@step
def leave_unlisted(
    stratum_of: Array, start: Array, count: int, risk: Array, carriers: Carriers, contrast: Contrast, powers: Array
) -> None:
    """Take out of the strata's sums the samples with no call, and those that the contrast lists."""
    for cell in range(len(stratum_of)):
        for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
            if risk[carriers.sample[entry]] != 0:
                _take_out(np.float64(risk[carriers.sample[entry]]), powers, stratum_of[cell])
    k = 0
    while k < count:  # a cell's samples follow each other, and are added up apart
        s, begin, risks, squares, cases = contrast.stratum[k], k, 0.0, 0.0, 0
        while k < count and contrast.stratum[k] == s:
            own = np.float64(risk[contrast.sample[k]])
            risks, squares, cases, k = risks + abs(own), squares + own * own, cases + int(own < 0), k + 1
        powers[s, 0] -= k - begin
        powers[s, RISKS] -= risks
        powers[s, SQUARED_RISKS] -= squares
        powers[s, CASES] -= cases


@step
def group_samples(
    n_strata: int,
    count: int,
    risk: Array,
    risk_bin: Array,
    contrast: Contrast,
    unlisted: Array,
    weight: Array,
    weighed: bool,
    timed: bool,
    table: Array,
) -> tuple[int, float]:
    """Fill in the table, with risks in place of offsets. Return its rows, and the score Σ α (case − risk).

    If `weighed`, a sample counts for its stratum's weight, and X is α without that weight.
    """
    largest, half, binned = 1e-12, CONTRAST_BINS // 2, CONTRAST_BINS * RISK_BINS
    for k in range(count):
        largest = max(largest, abs(contrast.alpha[k]) / (weight[contrast.stratum[k]] if weighed else 1.0))
    table[: binned + n_strata] = 0
    score = weighted = squared = 0.0
    for k in range(count):
        alpha, signed = contrast.alpha[k], np.float64(risk[contrast.sample[k]])
        size, own, case = weight[contrast.stratum[k]] if weighed else 1.0, abs(signed), signed < 0
        x = alpha / size if weighed else alpha
        row = np.uint64(int(x * (half / largest) + half + 0.5) * RISK_BINS + risk_bin[contrast.sample[k]])
        table[row, SIZE] += size
        table[row, firth.CASES] += size * case
        table[row, X] += alpha
        table[row, OFFSET] += size * own
        score, weighted, squared = score + alpha * (case - own), weighted + alpha * x, squared + alpha * alpha
    for s in range(n_strata):
        n, risks, squares, cases = unlisted[s, 0], unlisted[s, RISKS], unlisted[s, SQUARED_RISKS], unlisted[s, CASES]
        # One binomial stands for them, with the same mean and variance. Expected events may pass 1.
        if n > 0 and risks > 0 and 0 < squares < (math.inf if timed else risks):
            size, alpha, trials = weight[s] if weighed else 1.0, contrast.usual[s], risks * risks / squares
            rest = table[binned + s]
            rest[SIZE] = size * trials
            rest[firth.CASES] = size * cases
            rest[X] = alpha * trials
            rest[OFFSET] = size * risks
            score += alpha * (cases - risks)
            weighted, squared = weighted + n * alpha * alpha / size, squared + n * alpha * alpha
    used, scale = 0, weighted / squared  # so that the weights claim no more information than the samples hold
    for group in table[: binned + n_strata]:
        size, cases, x, own = group[SIZE], group[firth.CASES], group[X], group[OFFSET]
        if size > 0:
            table[used, SIZE], table[used, firth.CASES] = scale * size, scale * cases
            table[used, X], table[used, OFFSET], used = x / size, own / size, used + 1
    return used, score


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
    return corrected_z(z, own_z, variance, work.fixed[:used], ones, work.drawn[:used], twos)


@step
def log_odds_ratio(one_step: float, score: float, own_score: float, table: Array) -> float:
    """Firth's fit knows nothing of relatives, so it is scaled from its own score to the test's."""
    for group in table:
        group[OFFSET] = math.log(group[OFFSET] / (1 - group[OFFSET]))
    slope = firth.firth_slope(table)
    return slope * score / own_score if slope * score > 0 and own_score / score > 0.25 else one_step
