"""Each variant's own statistic among dense relatives, with its variance αᵀPα and its reach gᵀPα."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.effects.by_strata import Inspection
from calgwas.gwas.effects.design import Setting
from calgwas.gwas.fit import Fit
from calgwas.gwas.outcome.null import fixed_basis_of, roots_of_weights
from calgwas.gwas.outcome.ridge.solvers import row_dots
from calgwas.gwas.relatives.dense import MixedModel, Precision, class_scales, classes_of
from calgwas.kernels.scan.layout import STRATUM, Likeness

SMALLEST_SHARE = 1e-3  # of an unrelated variant's reach: under it, the covariates explain the variant
ROWS_AT_ONCE = 128
SHIFT_VARIANCES = np.geomspace(0.01, 100, 41)  # of a stratum's own mean, over a typical residual's


class MixedTrait:
    """Vectors cover its own samples, in the fit's order."""

    def __init__(self, setting: Setting, index: int) -> None:
        fit, group = setting.fit, setting.group
        trait, outcome = fit.traits[index], fit.outcomes[index]
        self.precision = precision_of(fit, index, group, fit.covariates)
        self.root, own = roots_of_weights(trait, outcome.risks[-1]), self.precision.diagonal()
        self.diagonal, self.mean = outcome.diagonal, own.mean()
        place = np.full(len(fit.sex), -1)
        place[setting.cells.samples] = np.arange(len(setting.cells.samples))
        self.places = place[trait.measured]  # in the setting, or -1
        self.scale = (self.root * (self.places >= 0)).astype(np.float32)
        self.residual = (outcome.residuals[group] / self.root).astype(np.float32)

        expected = trait.variances(outcome.risks[-1]) / self.root**2 if trait.binary else outcome.variances
        self.unit = float(expected.max()) if trait.binary else 1.0  # of a sample's weight, which the roots lack
        expected = expected if len(expected) else np.ones(len(own))
        scales = np.ones(len(own))  # that mend the diagonal of the leading directions' P
        if not self.precision.whole:
            classes = classes_of(fit.links, fit.ancestry.region_of)[trait.measured]
            scales = class_scales(self.diagonal, own / self.mean, classes)
        expected, cell_of = expected * own * scales, fit.ancestry.cell_of[group][trait.measured]
        expected *= _dispersions(self.residual**2 / expected, cell_of)
        # Each sample's factor on a variance, and on a reach. A variant has their means, weighted by its squared image.
        factors = [expected / own * (self.residual @ self.residual / expected.sum()), scales, np.ones(len(own))]
        self.weights = (np.array(factors) / own).T.astype(np.float32)

        self.cells = None
        if fit.method.estimand == "overlap" and not fit.method.fits_samples:
            cell_of = setting.design.samples.cell_of[self.places]
            self.cells = (cell_of == np.arange(len(setting.cells.start) - 1)[:, None]) * self.scale
            self.between_cells = (self.precision.times(self.cells) @ self.cells.T).astype(np.float64)
            self.in_cells = (self.cells @ self.residual).astype(np.float64)
            noise = self.residual @ self.residual / own.sum()
            self.shift_variance = _shift_variance(self.in_cells / np.sqrt(noise), self.between_cells, self.mean)

    def own(self, doses: NDArray) -> NDArray:
        """From rows over the setting's samples, to rows that P takes."""
        return doses.take(self.places, axis=1) * self.scale

    def _figures(self, statistic: NDArray, variance: NDArray, reach: NDArray, images: NDArray) -> NDArray:
        of_variance, of_reach, total = ((images * images) @ self.weights).T
        total = np.maximum(total, 1e-30)
        return np.array([statistic, variance * of_variance / total, reach * of_reach / total], np.float64)

    def test_doses(self, doses: NDArray, stratum_of: NDArray) -> tuple[NDArray, NDArray]:
        """(3, variants) the statistic, its variance and its reach; and what centres each cell's doses.

        Each stratum has a mean of its own, as a random effect. Plain means would add steps that P weighs heavily, and
        drown an allele that runs in families. Fixed effects would cost power where P has the ancestry already.
        """
        assert self.cells is not None
        images = self.precision.times(doses)
        members = (stratum_of[:, None] == np.arange(stratum_of.max() + 1)[:, None]).astype(np.float64)
        between = (members.reshape(-1, len(self.cells)) @ self.between_cells).reshape(members.shape)
        gram = between @ members.transpose(0, 2, 1) + np.eye(members.shape[1]) / self.shift_variance
        products = members @ (images @ self.cells.T)[..., None]
        shifts = np.linalg.solve(gram, products)[..., 0]
        statistic = doses @ self.residual - row_dots(shifts, members @ self.in_cells)
        reach = np.vecdot(images, doses) - row_dots(shifts, products[..., 0])
        figures = self._figures(statistic, reach, reach, images)
        return figures, np.take_along_axis(shifts, stratum_of, axis=1).astype(np.float32)

    def test_contrasts(self, alpha: NDArray, doses: NDArray) -> NDArray:
        """The same figures, where the method has set α itself."""
        images = self.precision.times(alpha)
        return self._figures(alpha @ self.residual, np.vecdot(images, alpha), np.vecdot(images, doses), images)

    def covariance(self, doses: NDArray, stratum_of: NDArray) -> tuple[NDArray, NDArray]:
        """That of several statistics, and the statistics."""
        alpha, figures = self.own(doses), np.empty((3, len(doses)))
        for first in range(0, len(alpha), ROWS_AT_ONCE):
            some = slice(first, first + ROWS_AT_ONCE)
            figures[:, some], shifts = self.test_doses(alpha[some], stratum_of[some].astype(np.int64))
            alpha[some] -= shifts @ self.cells
        covariance = self.precision.times(alpha) @ alpha.T
        scale = np.sqrt(figures[1].clip(0) / np.maximum(covariance.diagonal(), 1e-30))
        return covariance * scale * scale[:, None], figures[0]


def precision_of(fit: Fit, index: int, group: int, covariates: NDArray) -> Precision:
    """A trait's P without a group: off these covariates, the group's components, and the other groups' leads."""
    assert fit.dense is not None
    trait, outcome = fit.traits[index], fit.outcomes[index]
    root = roots_of_weights(trait, outcome.risks[-1])
    leads = outcome.leads.reshape(-1, len(root))[outcome.lead_groups != group]
    fixed = np.concatenate([fixed_basis_of(trait, covariates, 0), fit.ancestry.scores[group][:, trait.measured], leads])
    return Precision(fit.dense, group, MixedModel(trait.measured, root, outcome.genetic, outcome.noise), root * fixed)


def _dispersions(squares: NDArray, cell_of: NDArray) -> NDArray:
    """Each sample's cell's mean square over that of all, as far as the cells differ beyond chance."""
    _, cell_of, sizes = np.unique(cell_of, return_inverse=True, return_counts=True)
    squares = squares / squares.mean()
    means = np.bincount(cell_of, squares) / sizes
    by_chance = max(float(np.var(squares / np.maximum(means[cell_of], 1e-9))), 2.0) / sizes
    beyond = max(float(np.average((means - 1) ** 2 - by_chance, weights=sizes)), 0.0)
    return (1 + (means - 1) * beyond / (beyond + by_chance))[cell_of]


def _shift_variance(sums: NDArray, covariance: NDArray, mean_diagonal: float) -> float:
    """The likeliest variance of the cells' own means, from their sums of residuals and what P expects of those."""
    values, vectors = np.linalg.eigh(covariance)
    variances = SHIFT_VARIANCES[:, None] / mean_diagonal
    signals = variances * values.clip(0)
    gains = ((sums @ vectors) ** 2 * variances / (1 + signals) - np.log1p(signals)).sum(axis=1)
    return float(variances[gains.argmax(), 0])


@lru_cache(maxsize=2)
def _traits(setting: Setting) -> list[MixedTrait]:
    return [MixedTrait(setting, index) for index in setting.traits]


def mixed_models(setting: Setting) -> list[MixedTrait]:
    with setting.lock:
        return _traits(setting)


def likeness_of(seen: Inspection, setting: Setting) -> Likeness:
    """A missing call gets its stratum's mean."""
    traits, means, stratum_of = mixed_models(setting), seen.means, seen.by_cell[:, STRATUM].astype(np.int64)
    doses = np.where(np.isnan(seen.doses), means, seen.doses)
    centred, figures = doses - means, np.empty((3, len(doses), len(traits)))
    doses -= doses.mean(axis=1, keepdims=True)
    alpha = centred * seen.weights if traits[0].cells is None else centred
    plain = alpha * centred
    for trait, out in zip(traits, figures.transpose(2, 0, 1), strict=True):
        if trait.cells is None:
            out[:] = trait.test_contrasts(trait.own(alpha), trait.own(doses))
        else:
            out[:] = trait.test_doses(trait.own(doses), stratum_of)[0]
        weights = np.bincount(trait.places.clip(0), trait.scale**2, plain.shape[1]).astype(np.float32)
        out[0, (out[2] < SMALLEST_SHARE * trait.mean * (plain @ weights)) | (out[1] <= 0)] = np.nan
        out[2] *= trait.unit
    return setting.likeness._replace(given=figures)
