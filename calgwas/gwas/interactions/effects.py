"""Each variant's plain test, and then its effects by exposure, with the tests of their differences and of them all."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.exposure import Exposure
from calgwas.gwas.interactions.design import Arranged, arrange
from calgwas.gwas.interactions.moments import Moments, find_moments
from calgwas.gwas.method import DOSES
from calgwas.gwas.scan import estimate_with_strata
from calgwas.gwas.score.block import DOSES_AT_ONCE
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import Estimates, as_genotypes, normal_scores
from calgwas.kernels.dosages import Rows
from calgwas.kernels.interactions.bins import make_bins
from calgwas.kernels.interactions.layout import INTERACTION, JOINT, Sums
from calgwas.kernels.interactions.refine import LINEAR, REFITTED, Looks, make_tail, refine_interactions
from calgwas.kernels.interactions.sums import make_buckets, make_listing, sum_contrasts
from calgwas.kernels.scan.layout import STATUS, TESTED
from calgwas.kernels.vectors import aligned_zeros

NOTABLE_P = 0.03
LARGEST_ONE_STEP = 2.0  # a log odds ratio; past it one Newton step is too far from the fit
ENTRIES_AT_ONCE = 1 << 19  # of the variants' matrices
MOST_VARIANTS = 1024

_arranged = lru_cache(maxsize=2)(lambda setting: arrange(setting, setting.fit.exposure))


def estimate_interactions(rows: Rows, positions: NDArray, setting: Setting, exposure: Exposure) -> Estimates:
    """After a trait's plain figures come each effect and its error, and the two p-values."""
    with setting.lock:
        own = _arranged(setting)
    n_contrasts = max(len(exposure.levels), 2)
    size = min(ENTRIES_AT_ONCE // (n_contrasts**2 * own.exposed.rows.shape[2]), MOST_VARIANTS)
    if setting.fit.dense is not None:
        size = min(size, DOSES_AT_ONCE // len(setting.cells.samples))
    parts = [slice(start, start + max(size, 4)) for start in range(0, len(positions), max(size, 4))]
    return Estimates.joined([_estimate(rows.take(part), positions[part], setting, exposure, own) for part in parts])


def _estimate(rows: Rows, positions: NDArray, setting: Setting, exposure: Exposure, own: Arranged) -> Estimates:
    plain, strata, kept = estimate_with_strata(rows, positions, setting)
    if not hasattr(own.local, "listing"):
        bins = make_bins(own.nulls.totals.shape[1], own.exposed.n_levels)
        own.local.listing, own.local.bins, own.local.tail = make_listing(setting.design.samples), bins, make_tail(bins)
    given = (
        as_genotypes(rows),
        np.array(DOSES[setting.fit.method.coding]),
        setting.design.samples,
        strata,
        own.exposed,
    )
    sums = _blank_sums(len(rows), own)
    sum_contrasts(*given, own.pairs, own.local.listing, make_buckets(int(strata.max()) + 1, own.exposed), sums)
    sums.information[np.broadcast_to(plain.effects[:, None, None, :, STATUS] != TESTED, sums.information.shape)] = 0
    moments = find_moments(sums, kept, rows, strata, setting, own)
    effects, variances, chi2 = _linear_tests(moments)
    freedom = moments.tested.sum(axis=-1, keepdims=True) - np.array([0, 1])

    notable = (_p_values(chi2, freedom) < NOTABLE_P).any(axis=-1)
    chosen = np.nonzero(notable | (own.nulls.binary & (np.abs(effects) > LARGEST_ONE_STEP).any(axis=-1)))
    fits = np.zeros((len(chosen[0]), 2, own.exposed.n_levels, 2, 3))
    looks = Looks(chosen[0].copy(), chosen[1].copy(), chi2[chosen], fits)
    refine_interactions(*given, own.nulls, own.local.listing, own.local.bins, own.local.tail, looks)
    chi2[chosen], ill = looks.chi2, own.nulls.binary[looks.trait]
    refitted = looks.row[ill], looks.trait[ill]
    effects[refitted], variances[refitted] = _refitted(effects[refitted], variances[refitted], fits[ill], exposure)

    # The joint test includes the plain one, which knows more of the covariates. With no interaction it is that one.
    of_plain = normal_scores(plain.effects) ** 2
    chi2[..., JOINT] = np.where(freedom[..., INTERACTION] > 0, np.fmax(chi2[..., JOINT], of_plain), of_plain)
    figures = np.where(moments.tested[..., None], np.stack([effects, np.sqrt(variances)], axis=-1), np.nan)
    figures *= setting.design.traits.effect_scale[:, None, None]
    figures = figures.reshape(*chi2.shape[:2], -1) if exposure.levels else figures[:, :, 1] / exposure.unit
    p_values = _p_values(chi2, freedom)[..., [INTERACTION, JOINT]]
    return plain._replace(effects=np.concatenate([plain.effects, figures, p_values], axis=-1))


def _blank_sums(n_variants: int, own: Arranged) -> Sums:
    n_traits = len(own.typical)
    size = own.exposed.n_levels * own.exposed.n_terms
    _, kinds, width = own.pairs.weights.shape
    return Sums(
        score=np.zeros((n_variants, size, n_traits)),
        information=np.zeros((n_variants, size, size, n_traits)),
        variance=np.zeros((n_variants, size, size, n_traits)),
        related=aligned_zeros((n_variants * bool(len(own.pairs.first)), kinds, size, size, width), np.float32),
        plain=np.zeros((n_variants, n_traits)),
    )


def _linear_tests(moments: Moments) -> tuple[NDArray, NDArray, NDArray]:
    """The effects, their variances, and both χ²."""
    inverse, precision = np.linalg.inv(moments.information), np.linalg.inv(moments.variance)
    root = np.sqrt(moments.noise)
    scaled = inverse * root[..., None, :]
    effects, variances = _times(inverse, moments.score), (scaled @ moments.variance * scaled).sum(axis=-1)
    chi2 = np.empty((*effects.shape[:2], 2))
    chi2[..., JOINT] = (moments.score * _times(precision, moments.score)).sum(axis=-1)
    score, main = moments.score / root, _times(moments.information, moments.main) / root
    image = _times(precision, main)
    rest = score - main * ((image * score).sum(axis=-1) / np.maximum((image * main).sum(axis=-1), 1e-300))[..., None]
    chi2[..., INTERACTION] = (rest * _times(precision, rest)).sum(axis=-1)
    return effects, variances, chi2.clip(0)


def _times(matrices: NDArray, vectors: NDArray) -> NDArray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _refitted(effects: NDArray, variances: NDArray, fits: NDArray, exposure: Exposure) -> tuple[NDArray, NDArray]:
    """The bins' logistic fit, moved by as much as their one-step figures differ from the test's."""
    n_terms = 1 if exposure.levels else 2
    (linear, fitted), slopes = (fits[:, at, :, :n_terms, :n_terms] for at in (LINEAR, REFITTED)), fits[..., :n_terms, 2]
    linear = linear + 1e-6 * np.eye(n_terms) * linear[..., -1:, -1:]
    covariance, gap = np.linalg.inv(fitted), effects.reshape(slopes[:, LINEAR].shape) - slopes[:, LINEAR]
    factor = np.diagonal(covariance / np.linalg.inv(linear).clip(1e-300), axis1=-2, axis2=-1)
    moved = slopes[:, REFITTED] + _times(covariance, _times(linear, gap))
    return moved.reshape(effects.shape), variances * factor.reshape(effects.shape)


def _p_values(chi2: NDArray, freedom: NDArray) -> NDArray:
    """NaN with no degree of freedom."""
    from scipy.special import chdtrc

    return np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), chi2), np.nan)
