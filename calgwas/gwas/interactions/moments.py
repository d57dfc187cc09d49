"""The contrasts' scores U, with E[U] = information × effects, and their variance, among relatives too."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.interactions.design import Arranged
from calgwas.gwas.score.inspection import read_doses
from calgwas.gwas.score.mixed import mixed_models
from calgwas.gwas.score.setting import Setting
from calgwas.kernels.dosages import Rows
from calgwas.kernels.interactions.layout import Sums

FEWEST_SAMPLES = 0.02  # of a typical weight: a contrast with less information is not tested
ROUNDING = 1e-4
SMALLEST_SHARE = 0.05  # of a variance, that relatives or a main effect can leave


class Moments(NamedTuple):
    """Arrays start with (variants, traits). An untested contrast has a score of 0, and stands apart from the rest."""

    score: NDArray  # (contrasts,)
    information: NDArray  # (contrasts, contrasts)
    variance: NDArray
    tested: NDArray  # (contrasts,)
    main: NDArray  # (contrasts,) the effects of a main effect of 1
    noise: NDArray  # (contrasts,) the share of each one's variance that is not the main effect's own


def find_moments(sums: Sums, kept: NDArray, rows: Rows, strata: NDArray, setting: Setting, own: Arranged) -> Moments:
    """kept: (variants,) the share of a variant that the covariates leave."""
    score, information, variance = (np.moveaxis(some, -1, 1) for some in sums[:3])
    numeric, alone = own.exposed.n_terms == 2, _diagonal(information).copy()
    if numeric:
        alone[..., 1] -= information[..., 0, 1] ** 2 / np.maximum(alone[..., 0], 1e-30)
    tested = alone > np.maximum(FEWEST_SAMPLES * own.typical[:, None], ROUNDING * _diagonal(information))
    tested[..., 1] &= tested[..., 0] | (not numeric)
    main = 1.0 * tested * ((1, 0) if numeric else 1)
    score, information, variance = score * tested, _apart(information, tested), _apart(variance, tested)

    of_main = _diagonal(information) * main
    pooled = (score * main).sum(-1, keepdims=True) / np.maximum(of_main.sum(-1, keepdims=True), 1e-30)
    explained = (pooled * of_main) ** 2 / (_diagonal(variance) * np.maximum(own.sizes, 1))
    noise = np.maximum(1 - explained[..., [0, 0]] if numeric else 1 - explained, SMALLEST_SHARE)
    noise[:, own.nulls.binary] = 1

    traits = setting.design.traits
    if setting.fit.dense is None:
        left = 1 - np.minimum(setting.design.terms.size / (traits.coverage * len(setting.cells.samples)), 0.5)
        by_chance = min(setting.design.columns.n_covariates / len(setting.cells.samples), 0.5)
        share = kept[:, None] / (1 - by_chance) * sums.plain / np.maximum(of_main.sum(-1), 1e-30)
        lost = 1 - np.nan_to_num(share).clip(ROUNDING, 1)
        information, variance = (_less_main(some, main, lost) * left[:, None, None] for some in (information, variance))
    else:
        information, variance = _by_kinship(information, variance, tested, rows, strata, setting, own)
    variance = variance * traits.variance_ratio[:, None, None]
    if len(sums.related):
        halves = np.moveaxis(sums.related[..., : len(own.typical)], -1, 2) * _both(tested)[:, None]
        added = halves + halves.swapaxes(-1, -2)
        variance = _with_pairs(variance, added[:, 0], _least_left(setting))
        information = _with_pairs(information, added[:, 1], SMALLEST_SHARE) if added.shape[1] > 1 else information
    return Moments(score, information * traits.attenuation[:, None, None], variance, tested, main, noise)


def _diagonal(matrices: NDArray) -> NDArray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _both(tested: NDArray) -> NDArray:
    return tested[..., None] & tested[..., None, :]


def _apart(matrices: NDArray, tested: NDArray) -> NDArray:
    return np.where(_both(tested), matrices, np.eye(tested.shape[-1]))


def _less_main(matrices: NDArray, main: NDArray, lost: NDArray) -> NDArray:
    """Covariates that predict a variant take this share of its main effect, and none of its differences."""
    image = (matrices * main[..., None, :]).sum(-1)
    scale = lost / np.maximum((image * main).sum(-1), 1e-30)
    return matrices - scale[..., None, None] * image[..., None] * image[..., None, :]


def _least_left(setting: Setting) -> NDArray:
    """(traits, 1) the share of a combination's variance that the pairs must leave.

    Relatives who were recruited as cases have residuals whose product exceeds their variances. Their difference
    would then seem to vary less than not at all, so such pairs may only add.
    """
    highest = np.array([setting.fit.outcomes[trait].pair_covariance.max(initial=0) for trait in setting.traits])
    return np.where(highest < 1, SMALLEST_SHARE, 1.0)[:, None]


def _with_pairs(matrices: NDArray, added: NDArray, least_left: NDArray | float) -> NDArray:
    """The pairs' term is an estimate, and may not take all of any combination's variance."""
    root = np.linalg.cholesky((matrices + matrices.swapaxes(-1, -2)) / 2)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ added @ inverse.swapaxes(-1, -2))
    directions = root @ vectors
    return matrices + directions * np.maximum(values, least_left - 1)[..., None, :] @ directions.swapaxes(-1, -2)


def _by_kinship(
    information: NDArray,
    variance: NDArray,
    tested: NDArray,
    rows: Rows,
    strata: NDArray,
    setting: Setting,
    own: Arranged,
) -> tuple[NDArray, NDArray]:
    """Among dense relatives: each is scaled by the contrasts' products through P, over those through its diagonal."""
    exposed, doses, n_levels = own.exposed, read_doses(rows, setting), own.exposed.n_levels
    buckets = strata[:, setting.design.samples.cell_of] * n_levels + exposed.level
    buckets += (buckets.max() + 1) * np.arange(len(buckets))[:, None]
    terms = np.array([np.ones_like(exposed.amount), exposed.amount])
    terms = terms if exposed.n_terms == 2 else np.eye(n_levels, dtype=np.float32)[:, exposed.level]
    for trait, model in enumerate(mixed_models(setting)):
        weight = exposed.rows[:, 1, trait] * ~np.isnan(doses)
        totals = np.maximum(np.bincount(buckets.ravel(), weight.ravel()), 1e-30)
        means = (np.bincount(buckets.ravel(), np.nan_to_num(weight * doses).ravel()) / totals).astype(np.float32)
        centred = np.where(weight > 0, doses - means[buckets], 0)[:, model.places] * (model.root * (model.places >= 0))
        contrasts = centred[:, None].astype(np.float32) * terms[:, model.places]
        weighted = contrasts * own.factors[trait, model.places]
        images = model.precision.times(weighted.reshape(-1, len(model.root))).reshape(weighted.shape)
        plain, plain_with_dose, mixed, mixed_with_dose = (
            _apart((first @ second.swapaxes(1, 2)).astype(np.float64), tested[:, trait])
            for first in (weighted * model.diagonal, images / model.mean)
            for second in (weighted, contrasts)
        )
        steady = ROUNDING * _diagonal(plain)[..., None] * np.eye(len(terms)) + 1e-12 * np.eye(len(terms))
        turn = np.linalg.cholesky(variance[:, trait]) @ np.linalg.inv(np.linalg.cholesky(plain + steady))
        variance[:, trait] = turn @ ((mixed + mixed.swapaxes(1, 2)) / 2 + steady) @ turn.swapaxes(1, 2)
        information[:, trait] = (
            model.mean * information[:, trait] @ np.linalg.solve(plain_with_dose + steady, mixed_with_dose + steady)
        )
    return information, variance
