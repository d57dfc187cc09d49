"""A setting's traits and its exposure, arranged for the interaction's kernels."""

import threading
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.exposure import Exposure
from calgwas.gwas.score.setting import Setting
from calgwas.kernels.interactions import layout
from calgwas.kernels.interactions.arrange import fill_totals
from calgwas.kernels.interactions.layout import WEIGHT_BINS, Exposed, Nulls, Pairs
from calgwas.kernels.scan.arrange import describe_residuals
from calgwas.kernels.scan.layout import MARK, QUANTITATIVE, RESIDUAL, RESIDUAL_BINS, VARIANCE, WEIGHT
from calgwas.kernels.vectors import DOUBLES, FLOATS, aligned_zeros, round_up

BAND_EDGES = (0.002, 0.01, 0.03, 0.08, 0.16, 0.27, 0.38, 0.5)  # quantiles of a number, from each end
# A stratum's level with as many cases, or a quantitative trait's samples, has its dispersion shrunk halfway to 1.
PRIOR_CASES, PRIOR_SAMPLES = 20.0, 10.0


@dataclass(frozen=True, eq=False)
class Arranged:
    exposed: Exposed
    pairs: Pairs
    nulls: Nulls
    factors: NDArray  # (traits, samples) that the scan's residuals and weights were multiplied by
    sizes: NDArray  # (traits, levels) in samples
    typical: NDArray  # (traits,) weight
    local: threading.local = field(default_factory=threading.local)


def arrange(setting: Setting, exposure: Exposure) -> Arranged:
    order, n_traits, n_levels = setting.cells.samples, len(setting.traits), max(len(exposure.levels), 1)
    level, (amount, bounded) = np.zeros(len(order), np.uint8), np.zeros((2, len(order)), np.float32)
    if exposure.levels:
        band = level = exposure.values[order].astype(np.uint8)
    else:
        amount[:], bounded[:] = exposure.amounts[order], exposure.bounded[order]
        edges = np.unique(np.quantile(bounded, [*BAND_EDGES, *(1 - np.array(BAND_EDGES))]))
        band = np.searchsorted(edges, bounded).astype(np.uint8)
    # An extreme sample counts for less, or a few would hold most of the contrast.
    factors = _informative(setting, level, n_levels) * np.divide(
        bounded, amount, np.ones_like(amount), where=amount != 0
    )
    residual, weight, variance = (
        factors**power * np.array([setting.column(trait, kind) for trait in range(n_traits)])
        for kind, power in ((RESIDUAL, 1), (WEIGHT, 1), (VARIANCE, 2))
    )
    differs = (weight != variance).any(axis=1)
    lanes = np.concatenate([weight, variance[differs]])
    width, sizes = round_up(len(lanes), FLOATS), np.maximum(np.count_nonzero(weight, axis=1), 1)
    binary = setting.design.traits.family != QUANTITATIVE
    totals = aligned_zeros((len(setting.cells.start) - 1, n_levels, layout.N_TOTALS, width), np.float32)
    exposed = Exposed(
        level=level,
        amount=amount,
        band=band,
        n_levels=n_levels,
        n_terms=1 if exposure.levels else 2,
        rows=aligned_zeros((len(order), 2, width), np.float32),
        totals=totals,
        present=np.zeros(totals.shape[:2], bool),
        prior=np.where(binary, PRIOR_CASES, PRIOR_SAMPLES * variance.sum(axis=1, dtype=np.float64) / sizes),
        variance_lane=np.where(differs, n_traits + np.cumsum(differs) - 1, np.arange(n_traits)),
    )
    fill_totals(np.pad(residual, ((0, differs.sum()), (0, 0))), lanes, setting.design.samples.cell_of, exposed)
    in_levels = totals[:, :, layout.SIZE, :n_traits].sum(axis=0, dtype=np.float64).T
    nulls, typical = _nulls(setting, factors > 0, bounded, exposed), weight.sum(axis=1, dtype=np.float64) / sizes
    return Arranged(exposed, _pairs(setting, factors, weight), nulls, factors, in_levels, typical)


def _informative(setting: Setting, level: NDArray, n_levels: int) -> NDArray:
    """(traits, samples) 1 where the trait is measured, unless the sample's level has no case or no control."""
    marks = np.array([setting.column(trait, MARK) for trait in range(len(setting.traits))])
    for trait in np.flatnonzero(setting.design.traits.family != QUANTITATIVE):
        cases, sizes = (
            np.bincount(level, some, n_levels) for some in (setting.design.tails.risk[trait] < 0, marks[trait])
        )
        marks[trait] *= ((cases > 0) & (cases < sizes))[level]
    return marks


def _pairs(setting: Setting, factors: NDArray, weight: NDArray) -> Pairs:
    design, links = setting.design, setting.design.links
    place = np.zeros(len(design.samples.place), np.uint32)
    place[design.samples.position] = np.arange(len(design.samples.position))
    first, second = place[links.position[links.first]], place[links.position[links.second]]
    weights = aligned_zeros((len(first), 1 + bool(links.precision.size), round_up(len(weight), FLOATS)), np.float32)
    for trait in range(len(weight) if len(first) else 0):
        weights[:, 0, trait] = links.covariance[trait] * factors[trait, first] * factors[trait, second]
        if links.precision.size:
            scale = np.sqrt(weight[trait] / np.maximum(setting.column(trait, VARIANCE), np.float32(1e-30)))
            weights[:, 1, trait] = links.precision[trait] * scale[first] * scale[second]
    return Pairs(first, second, weights)


def _nulls(setting: Setting, counted: NDArray, bounded: NDArray, exposed: Exposed) -> Nulls:
    n_traits, n_bands = len(counted), max(int(exposed.band.max()) + 1, exposed.n_levels)
    nulls = Nulls(
        binary=setting.design.traits.family != QUANTITATIVE,
        amount=bounded,
        observed=counted * np.array([setting.column(trait, RESIDUAL) for trait in range(n_traits)]),
        expected=counted * np.array([setting.column(trait, VARIANCE) for trait in range(n_traits)]),
        weight_bin=np.zeros(counted.shape, np.uint8),
        totals=np.zeros((n_traits, n_bands, 5)),
        draws=np.zeros((n_traits, RESIDUAL_BINS, 2)),
        n_draws=np.zeros(n_traits, np.int64),
    )
    for trait in np.flatnonzero(counted.any(axis=1)):
        observed, expected, present = nulls.observed[trait], nulls.expected[trait], counted[trait]
        if nulls.binary[trait]:
            risk = setting.design.tails.risk[trait] * present
            observed[:], expected[:] = risk < 0, np.abs(risk)
        else:
            draws = _histogram(observed, expected)
            nulls.draws[trait, : len(draws)], nulls.n_draws[trait] = draws, len(draws)
        logs = np.log(np.maximum(expected, expected.max() * np.float32(2e-3)))
        nulls.weight_bin[trait] = np.minimum((logs.max() - logs) * 1.5, WEIGHT_BINS - 1)
        sums = {layout.SAMPLES: present, layout.OBSERVED: observed, layout.EXPECTED: expected}
        for column, values in (sums | {layout.AMOUNT: expected * bounded}).items():
            nulls.totals[trait, :, column] = np.bincount(exposed.band, values, n_bands)
    return nulls


def _histogram(residual: NDArray, variance: NDArray) -> NDArray:
    """(bins, 2) the counts and the centred means of the standardised residuals: the scan's bins, in one cell."""
    size, histogram = len(residual), np.zeros((1, RESIDUAL_BINS, 2), np.float32)
    scaled, bins, powers = np.empty((2, size), np.float32), np.empty(size, np.uint8), np.zeros((1, DOUBLES))
    describe_residuals(residual, variance, np.array([0, size]), scaled, bins, powers, histogram)
    counts, sums = histogram[0, histogram[0, :, 0] > 0].T
    return np.c_[counts, sums / counts - sums.sum() / counts.sum()]
