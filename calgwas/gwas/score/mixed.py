"""The score among dense relatives: the mixed model's own U, its variance αᵀPα, and its information gᵀPα."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import symmetric_eigen
from calgwas.gwas.null.cell_means import likeliest_strength
from calgwas.gwas.null.mixed.model import Mixed
from calgwas.gwas.null.mixed.solvers import row_dots
from calgwas.gwas.null.noise import dispersions_in_cells
from calgwas.gwas.relatives.dense import class_scales, classes_of
from calgwas.gwas.score.inspection import Inspection
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.together import MadeTogether
from calgwas.kernels.scan.layout import INFORMATION, SCORE_VARIANCE, STATISTIC, STRATUM

SMALLEST_SHARE = 1e-3  # of an unrelated variant's information: under it, the covariates explain the variant
ROWS_AT_ONCE = 128


class MixedTrait:
    """Vectors cover its own samples, in the fit's order."""

    def __init__(self, setting: Setting, index: int) -> None:
        fit, group = setting.fit, setting.group
        trait, outcome = fit.traits[index], fit.outcomes[index]
        assert isinstance(outcome, Mixed) and fit.dense is not None
        trait, outcome = outcome.among_tested(trait, setting.terms, group, fit.dense)
        self.precision = outcome.precision(trait, setting.terms, group, fit.dense, as_fitted=False)
        self.root = outcome.root
        self.diagonal = outcome.diagonal
        own = self.precision.diagonal()
        self.mean = own.mean()
        place = np.full(len(fit.sex), -1)
        place[setting.cells.samples] = np.arange(len(setting.cells.samples))
        self.places = place[trait.measured]  # in the setting, or -1
        self.scale = (self.root * (self.places >= 0)).astype(np.float32)
        null = outcome.null_model(trait, setting.terms, group, fit.links, fit.dense)
        self.residual = (null.residual / self.root).astype(np.float32)

        expected = outcome.variances if len(outcome.variances) else np.ones(len(own))
        expected = (expected if null.risk is None else trait.variances(null.risk)) / self.root**2
        # What a weight of 1 stands for. A time's expected events hang on the follow-up, so take the mean.
        self.unit = float(np.mean(expected * self.root**2) / np.mean(self.root**2)) if trait.binary else 1.0
        scales = np.ones(len(own))  # that mend the diagonal of the leading directions' P
        if not self.precision.whole:
            classes = classes_of(fit.links, fit.ancestry.region_of)[trait.measured]
            scales = class_scales(self.diagonal, own / self.mean, classes)
        expected = np.maximum(expected * own * scales, 1e-12)
        expected *= dispersions_in_cells(self.residual**2 / expected, fit.ancestry.cells(group)[trait.measured])
        # Each sample's factor on a variance, and on the information. A variant has their means, by its squared image.
        factors = [expected / own * (self.residual @ self.residual / expected.sum()), scales, np.ones(len(own))]
        self.weights = (np.array(factors) / own).T.astype(np.float32)
        self.cells: NDArray | None = None
        if fit.method.estimand == "overlap" and not fit.method.fits_samples:
            self._describe_cells(setting, float(self.residual @ self.residual / own.sum()))

    def _describe_cells(self, setting: Setting, noise: float) -> None:
        cell_of = setting.design.samples.cell_of[self.places]
        self.cells = cells = (cell_of == np.arange(len(setting.cells.start) - 1)[:, None]) * self.scale
        self.between_cells = (self.precision.times(cells) @ cells.T).astype(np.float64)
        self.in_cells = (cells @ self.residual).astype(np.float64)
        values, vectors = symmetric_eigen(self.between_cells)
        scores = self.in_cells @ vectors / np.sqrt(noise * np.maximum(values, 1e-6 * self.mean))
        self.shift_variance = likeliest_strength(scores, values / self.mean)[0] / self.mean

    def own(self, doses: NDArray) -> NDArray:
        """From rows over the setting's samples, to rows that P takes."""
        return doses.take(self.places, axis=1) * self.scale

    def _figures(self, statistic: NDArray, variance: NDArray, information: NDArray, images: NDArray) -> NDArray:
        of_variance, of_information, total = ((images * images) @ self.weights).T
        total = np.maximum(total, 1e-30)
        return np.array([statistic, variance * of_variance / total, information * of_information / total], np.float64)

    def test_doses(self, doses: NDArray, stratum_of: NDArray) -> tuple[NDArray, NDArray]:
        """(3, variants) the statistic, its variance and its information; and what centres each cell's doses.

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
        information = np.vecdot(images, doses) - row_dots(shifts, products[..., 0])
        figures = self._figures(statistic, information, information, images)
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


_MODELS = WeakKeyDictionary[Setting, MadeTogether[MixedTrait]]()  # a cache must not keep a setting's arrays alive


def mixed_models(setting: Setting) -> list[MixedTrait]:
    with setting.lock:
        if setting not in _MODELS:
            _MODELS[setting] = MadeTogether(partial(MixedTrait, setting, index) for index in setting.traits)
    return _MODELS[setting].get()


def mixed_scores(seen: Inspection, setting: Setting) -> NDArray:
    """(variants, traits, 3). A missing call gets its stratum's mean."""
    traits, means, stratum_of = mixed_models(setting), seen.means, seen.by_cell[:, STRATUM].astype(np.int64)
    doses = np.where(np.isnan(seen.doses), means, seen.doses)
    centred, figures = doses - means, np.empty((len(doses), len(traits), 3))
    doses -= doses.mean(axis=1, keepdims=True)
    alpha = centred * seen.weights if traits[0].cells is None else centred
    plain = alpha * centred
    for trait, out in zip(traits, figures.transpose(1, 2, 0), strict=True):
        if trait.cells is None:
            out[:] = trait.test_contrasts(trait.own(alpha), trait.own(doses))
        else:
            out[:] = trait.test_doses(trait.own(doses), stratum_of)[0]
        weights = np.bincount(trait.places.clip(0), trait.scale**2, plain.shape[1]).astype(np.float32)
        explained = out[INFORMATION] < SMALLEST_SHARE * trait.mean * (plain @ weights)
        out[STATISTIC, explained | (out[SCORE_VARIANCE] <= 0)] = np.nan
        out[INFORMATION] *= trait.unit
    return figures
