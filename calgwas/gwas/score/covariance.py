"""The covariance of several treatments' statistics: A C Aᵀ, for their contrasts A and the residuals' covariance C.

A is sparse, less loadings on a few dense terms: the cells, which centre it, and the covariates.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from calgwas.errors import CalgwasError
from calgwas.gwas.method import Method
from calgwas.gwas.score.carriers import Carried
from calgwas.gwas.score.mixed import mixed_models
from calgwas.gwas.score.setting import Setting
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY
from calgwas.kernels.genes.carriers import Lists, transpose
from calgwas.kernels.genes.products import STRATUM_SUMS, Centred, Covariances, add_excess, add_products, centre
from calgwas.kernels.scan.layout import RESIDUAL, VARIANCE, WEIGHT

ROWS_AT_ONCE = 512
NOTABLE_SHRINKING = 1.05  # of z², by the saddlepoint


def check_method(method: Method, fit: str, analysis: str) -> None:
    """The covariance is that of contrasts in strata of cells, with the outcome model's residuals."""
    allowed = {"propensity": ("nb", "logistic"), "outcome_model": ("mixed", "folds", "ridge", "none")}
    for name in ("baseline", "features", "calibration", "estimator", "estimand", "coding", *allowed):
        if getattr(method, name) not in allowed.get(name, [getattr(Method, name)]):
            flag = f"--{name.replace('_', '-')} {getattr(method, name)}"
            raise CalgwasError(f"{fit} was made with {flag}, which has no {analysis}. Fit again without it.")


def as_correlations(
    covariance: NDArray,
    statistics: NDArray,
    squares: NDArray,
    scores: NDArray,
    add_overlap: Callable[[int, NDArray, NDArray], None],
) -> tuple[NDArray, NDArray]:
    """Those of the normal `scores`, in place; and the statistics' standard deviations. Each has a row for each trait.

    Where the saddlepoint has shrunk z² by some factor, a few carriers with large residuals made the statistic. All
    but 1 / factor² of its variance is given to those, so treatments that share them count as one piece of evidence.
    """
    variances = np.where(np.isnan(scores), 0, np.einsum("tii->ti", covariance).clip(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = np.minimum((statistics / scores) ** 2 / variances, 1e3)
        shrunk = (statistics**2 > 4 * variances) & (factor > NOTABLE_SHRINKING) & (variances > 0)
        scale = np.where(shrunk, np.sqrt((factor**2 - 1) * variances / squares), 0)
    for index in np.flatnonzero(shrunk.sum(axis=1) > 1).tolist():
        add_overlap(index, np.nan_to_num(scale[index], posinf=0), covariance[index])
    deviations = np.sqrt(np.where(variances > 0, np.einsum("tii->ti", covariance), np.inf))
    covariance /= deviations[:, None]
    covariance /= deviations[:, :, None]
    return covariance, np.sqrt(variances)


class _Terms:
    """What all genes of a setting share. Arrays have a row for each trait."""

    def __init__(self, setting: Setting) -> None:
        samples, columns, own = setting.design.samples, setting.design.columns, setting.design.traits.column
        dense = setting.fit.dense is not None  # P then has the samples' own variances, and the covariates
        covariates = columns.by_column[columns.first_covariate :][: 0 if dense else columns.n_covariates]
        self.covariances, size, firsts = _covariances(setting), len(samples.position), samples.cell_start[:-1]
        rows = np.repeat(samples.cell_of.astype(np.int64), np.diff(self.covariances.start))
        pairs_of_cells = rows * len(firsts) + samples.cell_of[self.covariances.other]
        products, in_cells, means, inverses = [], [], [], []
        for d, values in zip(own[:, WEIGHT], self.covariances.covariance.T, strict=True):
            if len(values) == size:
                images = covariates * np.ascontiguousarray(values)
            else:
                images = (sparse.csr_array((values, self.covariances.other, self.covariances.start)) @ covariates.T).T
            across = np.add.reduceat(images, firsts, axis=1)
            cells = np.bincount(pairs_of_cells, values, len(firsts) ** 2).reshape(len(firsts), -1)
            products.append(np.block([[cells, across.T], [across, images @ covariates.T]]))
            weighted, total = covariates * columns.by_column[d], max(float(columns.by_column[d].sum()), 1e-30)
            in_cells.append(np.add.reduceat(weighted, firsts, axis=1).T.astype(np.float64))
            means.append(in_cells[-1].sum(axis=0) / total)
            values, vectors = np.linalg.eigh(weighted @ covariates.T - total * np.outer(means[-1], means[-1]))
            inverses.append(vectors / np.where(values > 1e-5 * total / size, values, np.inf) @ vectors.T)
        self.products, self.in_cells, self.means, self.inverses = map(np.array, (products, in_cells, means, inverses))


_terms = lru_cache(maxsize=2)(_Terms)


def _covariances(setting: Setting) -> Covariances:
    samples, links, own = setting.design.samples, setting.design.links, setting.design.traits.column
    everyone, in_setting = np.arange(len(samples.position)), np.zeros(len(samples.place), int)
    in_setting[samples.position] = everyone
    first, second = (in_setting[links.position[ends]] for ends in (links.first, links.second))
    ratio = setting.design.traits.variance_ratio[:, None] * (setting.fit.dense is None)
    values = [setting.design.columns.by_column[own[:, VARIANCE]] * ratio, links.covariance, links.covariance]
    rows, others = np.r_[everyone, first, second], np.r_[everyone, second, first]
    order = np.argsort(rows, kind="stable")
    return Covariances(
        np.r_[0, np.bincount(rows).cumsum()], others[order], np.hstack(values, dtype=np.float32).T[order]
    )


class Contrasts:
    """Of some treatments."""

    def __init__(self, carried: Sequence[Carried], strata: NDArray, setting: Setting) -> None:
        self.strata, self.setting, size = strata, setting, len(setting.design.samples.position)
        self.lists = Lists(
            np.cumsum([0, *(len(one.sample) for one in carried)]),
            np.concatenate([one.sample for one in carried]),
            np.concatenate([one.dosage for one in carried]),
        )
        self.by_sample = Lists(np.zeros(size + 2, np.int64), *map(np.empty_like, self.lists[1:]))
        transpose(self.lists, self.by_sample)
        with setting.lock:
            self.terms = _terms(setting)

    def correlations(self, traits: slice, scores: NDArray) -> tuple[NDArray, NDArray]:
        """Those of these normal scores (traits, treatments), and the standard deviations of their statistics."""
        centred = self.centred(traits)

        def overlap(index: int, scale: NDArray, covariance: NDArray) -> None:
            self.add_overlap(range(len(self.setting.traits))[traits][index], scale, covariance)

        covariance = self.covariance(traits, centred)
        return as_correlations(covariance, centred.score, centred.squares, scores, overlap)

    def add_overlap(self, trait: int, scale: NDArray, out: NDArray) -> None:
        """Add Σ r² (scale × x)(scale × x)ᵀ, over the carriers."""
        design = self.setting.design
        add_excess(self.by_sample, design.columns.by_column[design.traits.column[trait, RESIDUAL]], scale, out)

    def centred(self, traits: slice) -> Centred:
        samples, columns, described = self.setting.design[:3]
        own, (count, n_cells) = described.column[traits], self.strata.shape
        mean, root = np.zeros((2, len(own), count, n_cells), np.float32)
        score, squares = np.zeros((2, len(own), count))
        with_covariates = np.zeros((len(own), count, self.terms.means.shape[1]), np.float32)
        centred = Centred(mean, root, score, squares, with_covariates)
        work = np.empty((n_cells, STRATUM_SUMS))
        centre(self.lists, self.strata, samples.cell_of, columns, own, work, centred)
        return centred

    def covariance(self, traits: slice, centred: Centred) -> NDArray:
        """(traits, treatments, treatments). Dense relatives also change `centred.score`, to the mixed model's."""
        terms, design, count = self.terms, self.setting.design, len(self.strata)
        on_cells = np.multiply(centred.root, centred.mean, dtype=np.float64)
        slopes = (centred.with_covariates - on_cells @ terms.in_cells[traits]) @ terms.inverses[traits]
        loadings = np.concatenate([on_cells - slopes @ terms.means[traits, :, None], slopes], axis=2)
        pairs, shared = np.zeros((len(loadings), count, count)), np.zeros(loadings.shape)
        chosen = terms.covariances._replace(covariance=np.ascontiguousarray(terms.covariances.covariance[:, traits]))
        add_products(self.by_sample, chosen, design.samples.cell_of, design.columns, centred, pairs, shared)
        left = shared - loadings @ terms.products[traits]
        for first in range(0, count, ROWS_AT_ONCE):
            some = slice(first, first + ROWS_AT_ONCE)
            pairs[:, some] -= left[:, some] @ loadings.swapaxes(1, 2) + loadings[:, some] @ shared.swapaxes(1, 2)
        if self.setting.fit.dense is not None:
            for index, model in enumerate(mixed_models(self.setting)[traits]):
                own, centred.score[index] = model.covariance(self._doses(centred.mean[index]), self.strata)
                pairs[index] += own * self.setting.design.traits.variance_ratio[traits][index]
        return pairs

    def _doses(self, mean: NDArray) -> NDArray:
        """(treatments, samples) centred. A missing call gets its stratum's mean."""
        (start, sample, dosage), cell_of = self.lists, self.setting.design.samples.cell_of
        doses = np.zeros((len(mean), len(cell_of)), np.float32)
        for row, of_cells, own in zip(doses, mean, map(slice, start, start[1:]), strict=True):
            row[sample[own]] = np.where(
                dosage[own] == NO_DOSAGE, of_cells[cell_of[sample[own]]], dosage[own] / PER_COPY
            )
        return doses - doses.mean(axis=1, keepdims=True)
