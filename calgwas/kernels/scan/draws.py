"""A quantitative trait's tail: each residual is √v times a draw from its stratum's standardised residuals."""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, step
from calgwas.kernels.packed import ONE
from calgwas.kernels.scan.carriers import Carriers
from calgwas.kernels.scan.contrast import Contrast
from calgwas.kernels.scan.figures import Strata, as_calls, column_sums
from calgwas.kernels.scan.layout import (
    CONTRAST_BINS,
    COUNT,
    MARK,
    RESIDUAL,
    RESIDUAL_BINS,
    VALUE,
    VARIANCE,
    Columns,
    Tails,
    Variant,
)
from calgwas.kernels.scan.tails import Tables, corrected_z, normal_in_doubt
from calgwas.kernels.vectors import DOUBLES, add_row, aligned_zeros


class Draws(NamedTuple):
    """Working space."""

    powers: Array  # (strata, 8)
    moments: Array  # (strata, 3) the sums of the squares, cubes and fourth powers of α√v
    alphas: Array  # (strata, bins, 2) of α√v
    residuals: Array
    lanes: Array  # (2, bins) one stratum's counts and values, in single precision
    sizes: Array  # (2, strata) the bins in use
    left: Array  # (strata, 2) the samples that the contrast does not list, and their variances
    bin: Array  # of each sample that it lists


def make_draws(n_samples: int, most_strata: int) -> Draws:
    return Draws(
        powers=aligned_zeros((most_strata, DOUBLES), np.float64),
        moments=np.zeros((most_strata, 3)),
        lanes=aligned_zeros((2, RESIDUAL_BINS), np.float32),
        alphas=np.zeros((most_strata, CONTRAST_BINS + 1, 2)),
        residuals=np.zeros((most_strata, RESIDUAL_BINS, 2)),
        sizes=np.zeros((2, most_strata), np.int64),
        left=np.zeros((most_strata, 2)),
        bin=np.empty(n_samples, np.uint8),
    )


@step
def sum_powers(stratum_of: Array, of_cells: Array, powers: Array) -> None:
    powers[:] = 0
    for cell in range(len(stratum_of)):
        add_row(powers, int(np.int64(stratum_of[cell])), 1.0, of_cells, cell)


@step
def guess_contrast(variant: Variant, own: Array, sums: Array, strata: Strata, moments: Array) -> None:
    """With the terms left in, α√v has about the moments of calls that all have the carriers' variance."""
    for s in range(variant.n_strata):
        size, carried, _ = column_sums(sums, variant.first + s, own[MARK])
        total, first, second = column_sums(sums, variant.first + s, own[VARIANCE])
        typical = max(total / size, first / carried if carried else 0.0)
        mean, scale = abs(strata.mean[s, own[VARIANCE]]), strata.weight[s] * math.sqrt(typical)
        none, one, two = as_calls(total, first, second)
        moments[s, 0] = strata.squares[s]
        moments[s, 1] = (one * (1 - mean) ** 3 + two * (2 - mean) ** 3 - none * mean**3) * scale**3 / typical
        moments[s, 2] = (one * (1 - mean) ** 4 + two * (2 - mean) ** 4 + none * mean**4) * scale**4 / typical


@step
def measure_contrast(count: int, variance: Array, contrast: Contrast, moments: Array) -> None:
    """Of one that lists every sample."""
    moments[:] = 0
    k, end = np.uint64(0), np.uint64(count)
    while k < end:  # a cell's samples follow each other, and are added up apart
        s, squares, cubes, fourths = contrast.stratum[k], 0.0, 0.0, 0.0
        while k < end and contrast.stratum[k] == s:
            x = contrast.alpha[k] * np.sqrt(variance[contrast.sample[k]])
            squares, cubes, fourths, k = squares + x * x, cubes + x * x * x, fourths + (x * x) ** 2, k + ONE
        moments[s, 0], moments[s, 1], moments[s, 2] = (
            moments[s, 0] + squares,
            moments[s, 1] + cubes,
            moments[s, 2] + fourths,
        )


@step
def judge_normal_tail(z: float, variant: Variant, mark: int, sums: Array, work: Draws) -> tuple[bool, bool]:
    """Is the normal tail in doubt, and is drawing the residuals nearer to a permutation than drawing α?"""
    variance = third = fourth = drawing_residuals = drawing_alpha = 0.0
    powers = work.powers
    for s in range(variant.n_strata):
        size = column_sums(sums, variant.first + s, mark)[0]
        squares, cubes, fourths = work.moments[s, 0], work.moments[s, 1], work.moments[s, 2]
        if size < 2 or squares <= 0:
            continue
        share = 1 / powers[s, 0]
        m1, m2, m3, m4 = powers[s, 1] * share, powers[s, 2] * share, powers[s, 3] * share, powers[s, 4] * share
        k2, k3 = m2 - m1 * m1, m3 - 3 * m1 * m2 + 2 * m1 * m1 * m1
        k4 = m4 - 4 * m1 * m3 + 6 * m1 * m1 * m2 - 3 * m1 * m1 * m1 * m1 - 3 * k2 * k2
        alpha_k4 = fourths - 3 * squares**2 / size
        variance, third, fourth = variance + squares * k2, third + cubes * k3, fourth + alpha_k4 * k4
        drawing_residuals += fourths * k4
        drawing_alpha += alpha_k4 * (k4 + 3 * k2 * k2)
    return normal_in_doubt(z, variance, third, fourth), abs(drawing_residuals - fourth) <= abs(drawing_alpha - fourth)


@step
def _centre(table: Array) -> tuple[float, float]:
    """Turn a stratum's binned sums into centred means. Return its size and sum of squares."""
    size = total = squares = 0.0
    for row in range(len(table)):
        size, total = size + table[row, COUNT], total + table[row, VALUE]
    for row in range(len(table)):
        if table[row, COUNT] > 0:
            table[row, VALUE] = table[row, VALUE] / table[row, COUNT] - total / size
            squares += table[row, COUNT] * table[row, VALUE] ** 2
    return size, squares


@step
def _compact(table: Array) -> int:
    used = 0
    for row in range(len(table)):
        if table[row, COUNT] > 0:
            table[used, COUNT], table[used, VALUE] = table[row, COUNT], table[row, VALUE]
            used += 1
    return used


@step
def bin_residuals(
    n_strata: int,
    stratum_of: Array,
    start: Array,
    trait: int,
    own: Array,
    columns: Columns,
    tails: Tails,
    carriers: Carriers,
    work: Draws,
) -> None:
    """Each stratum's histogram, over the samples with a call."""
    residual, variance = columns.by_column[own[RESIDUAL]], columns.by_column[own[VARIANCE]]
    work.residuals[:n_strata] = 0
    for cell in range(len(stratum_of)):
        table, added = work.residuals[stratum_of[cell]], tails.histogram[trait, cell]
        for row in range(RESIDUAL_BINS):
            table[row, COUNT] += added[row, COUNT]
            table[row, VALUE] += added[row, VALUE]
        for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
            sample = carriers.sample[entry]
            if variance[sample] > 0:
                table[tails.residual_bin[trait, sample], COUNT] -= 1
                table[tails.residual_bin[trait, sample], VALUE] -= residual[sample] / math.sqrt(variance[sample])


@step
def bin_contrast(
    variant: Variant,
    count: int,
    own: Array,
    variance: Array,
    sums: Array,
    contrast: Contrast,
    weight: Array,
    work: Draws,
) -> None:
    """The samples that the contrast does not list share a last bin."""
    largest, half = 1e-12, CONTRAST_BINS // 2
    work.alphas[: variant.n_strata] = 0
    for s in range(variant.n_strata):
        work.left[s, COUNT] = column_sums(sums, variant.first + s, own[MARK])[0]
        work.left[s, VALUE] = column_sums(sums, variant.first + s, own[VARIANCE])[0]
    for k in range(count):
        largest = max(largest, (contrast.alpha[k] / weight[contrast.stratum[k]]) ** 2 * variance[contrast.sample[k]])
    scale = half / math.sqrt(largest)
    for k in range(count):
        s, own_variance = contrast.stratum[k], variance[contrast.sample[k]]
        value = contrast.alpha[k] * math.sqrt(own_variance)
        work.bin[k] = int(value / weight[s] * scale + half + 0.5)
        work.alphas[s, work.bin[k], COUNT] += 1
        work.alphas[s, work.bin[k], VALUE] += value
        work.left[s, COUNT] -= 1
        work.left[s, VALUE] -= own_variance
    for s in range(variant.n_strata):
        size, total = work.left[s, COUNT], max(work.left[s, VALUE], 0.0)
        work.alphas[s, -1, COUNT], work.alphas[s, -1, VALUE] = size, contrast.usual[s] * math.sqrt(size * total)


@step
def _sort(table: Array) -> None:
    """Only the last bin may be out of order."""
    row = len(table) - 1
    while row > 0 and table[row, VALUE] < table[row - 1, VALUE]:
        for kind in range(2):
            table[row, kind], table[row - 1, kind] = table[row - 1, kind], table[row, kind]
        row -= 1


@step
def drawn_z(
    z: float, draw_residuals: bool, n_strata: int, count: int, residual_bin: Array, contrast: Contrast, work: Draws
) -> float:
    """The saddlepoint's z, once α and the residuals are binned."""
    alphas, residuals, sizes = work.alphas[:n_strata], work.residuals[:n_strata], work.sizes
    permuted = drawn = observed = 0.0
    for s in range(n_strata):
        size, alpha_squares = _centre(alphas[s])
        squares = alpha_squares * _centre(residuals[s])[1]
        permuted, drawn = permuted + squares / max(size - 1, 1.0), drawn + squares / max(size, 1.0)
    if drawn <= 0:
        return z
    for k in range(count):  # a stratum's residuals add up to nothing, so those that are not listed need no visit
        s = contrast.stratum[k]
        usual = alphas[s, -1, VALUE] if alphas[s, -1, COUNT] > 0 else 0.0
        observed += (alphas[s, work.bin[k], VALUE] - usual) * residuals[s, residual_bin[contrast.sample[k]], VALUE]
    for s in range(n_strata):
        sizes[0, s], sizes[1, s] = _compact(alphas[s]), _compact(residuals[s])
        _sort(alphas[s, : sizes[0, s]])
    own, n_alphas, n_residuals = abs(observed) / math.sqrt(permuted), sizes[0, :n_strata], sizes[1, :n_strata]
    if draw_residuals:
        return corrected_z(z, own, drawn, Tables(alphas, n_alphas, residuals, n_residuals, work.lanes))
    return corrected_z(z, own, drawn, Tables(residuals, n_residuals, alphas, n_alphas, work.lanes))
