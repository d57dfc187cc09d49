"""Conditioning: some variants join a finished fit's covariates, and each trait's null model is fitted again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Kind
from calgwas.gwas.effects.by_kinship import precision_of
from calgwas.gwas.effects.by_strata import inspect_variants
from calgwas.gwas.effects.design import make_setting
from calgwas.gwas.fit import Fit
from calgwas.gwas.linear import orthonormal
from calgwas.gwas.method import Method
from calgwas.gwas.outcome.folds.model import refit
from calgwas.gwas.outcome.null import fixed_basis_of, plain_fits, roots_of_weights
from calgwas.gwas.outcome.variance import fit_variances, variance_features
from calgwas.kernels.dosages import Rows

SMALLEST_REMAINDER = 1e-4  # of a variant; with less, the ridge had it as a fixed effect already


def filled_doses(fit: Fit, rows: Rows, members: NDArray, group: int, kind: Kind, places: NDArray, size: int) -> NDArray:
    """(variants, the fit's samples). `places` are the samples' in a file of `size`, and `members` have the chromosome.

    A missing call gets its stratum's mean, and any other sample the mean of all.
    """
    bare = replace(fit, method=Method(coding=fit.method.coding), covariates=fit.covariates[:0], features=None)
    setting = make_setting(bare, [], members, group, kind, places, size)
    seen, filled = inspect_variants(rows, np.zeros(len(rows), int), setting), np.zeros((len(rows), len(members)))
    for out, doses, stratum in zip(filled, seen.doses, seen.strata, strict=True):
        if (called := ~np.isnan(doses)).any():
            means = np.bincount(stratum, np.nan_to_num(doses)) / np.maximum(np.bincount(stratum, called), 1)
            out[:] = doses[called].mean()
            out[setting.cells.samples] = np.where(called, doses, means[stratum])
    return filled


def conditioned_outcome(fit: Fit, index: int, n_added: int) -> dict[str, Any]:
    """The fields of a trait's outcome that change, now that the fit's covariates end with `n_added` variants."""
    trait, outcome = fit.traits[index], fit.outcomes[index]
    fixed_basis_of(trait, fit.covariates, len(fit.ancestry.eigenvalues))
    if not len(outcome.scores):
        return _of_a_ridge(fit, index, n_added)
    scores = (score.astype(np.float32) for score in outcome.scores)
    found = refit(trait, fit.covariates, fit.ancestry, scores, fit.method.precision_weights)[0]
    changed = ("ratio", "shrink", "scores", "coefficients", "odds_scales", "variances", "spread", "by_ancestry")
    return {name: getattr(found, name) for name in changed}


def _of_a_ridge(fit: Fit, index: int, n_added: int) -> dict[str, Any]:
    trait, outcome = fit.traits[index], fit.outcomes[index]
    basis, risks = fixed_basis_of(trait, fit.covariates, 0), outcome.risks
    if trait.binary:
        components = [orthonormal(some[:, trait.measured], basis, 1e-4) for some in fit.ancestry.scores]
        risks = plain_fits(trait, basis, components)[1]
    residuals = _Residuals(fit, index, n_added, risks)
    if trait.binary or not len(outcome.diagonal):
        return {"residuals": residuals, "risks": risks}
    features = variance_features(fit.covariates[:, trait.measured], fit.ancestry.scores[-1][:, trait.measured])
    variances = fit_variances(residuals[-1] / np.sqrt(outcome.diagonal), *features)[0]
    return {"residuals": residuals, "variances": variances[: None if np.ptp(variances) else 0] / variances.mean()}


class _Residuals(Sequence[NDArray]):
    """A ridge's, given the added variants. Each group's are made when they are asked for: P may be slow to find."""

    def __init__(self, fit: Fit, index: int, n_added: int, risks: Sequence[NDArray] | NDArray) -> None:
        self.trait, self.outcome, self.risks, self.n_added = fit.traits[index], fit.outcomes[index], risks, n_added
        self.fit = replace(fit, traits=[self.trait], outcomes=[self.outcome])

    def __len__(self) -> int:
        return len(self.outcome.residuals)

    def __getitem__(self, group: Any) -> Any:
        measured, group = self.trait.measured, range(len(self))[group]
        residual, reach, risk = self.outcome.residuals[group], self._reach(group), np.zeros(0)
        if self.trait.binary:
            risk = self.risks[group]
            residual = residual + reach((self.outcome.risks[group] - risk)[None])[0]
        root = roots_of_weights(self.trait, risk)
        terms = [np.ones((1, len(measured))), self.fit.covariates, self.fit.ancestry.scores[group]]
        fixed = orthonormal(root * np.concatenate(terms)[:, measured]) / root
        images = reach(fixed * root**2)
        cutoff = SMALLEST_REMAINDER * self.outcome.shrink
        left, values, right = np.linalg.svd(fixed @ images.T)
        slopes = (left.T @ (fixed @ residual) / np.where(values > cutoff, values, np.inf)) @ right
        return (residual - slopes @ images).astype(np.float32)

    def _reach(self, group: int) -> Callable[[NDArray], NDArray]:
        """What changes of the trait, as rows, do to its residual."""
        fit, outcome, measured = self.fit, self.outcome, self.trait.measured
        root = roots_of_weights(self.trait, outcome.risks[-1])
        if fit.dense is not None:
            precision = precision_of(fit, 0, group, fit.covariates[: -self.n_added])
            return lambda changes: outcome.shrink * root * precision.times((changes / root).astype(np.float32))
        if not len(outcome.diagonal):
            return lambda changes: outcome.shrink * changes
        both, among = measured[fit.links.first] & measured[fit.links.second], np.cumsum(measured) - 1
        first, second, between = among[fit.links.first[both]], among[fit.links.second[both]], outcome.pair_precision
        ends, others, scale = np.r_[first, second], np.r_[second, first], np.sqrt(outcome.diagonal)

        def in_families(changes: NDArray) -> NDArray:
            own, weights = changes * scale / root, np.tile(between[both], 2)
            shared = np.array([np.bincount(ends, weights * row[others], len(root)) for row in own])
            return outcome.shrink * root * scale * (own + shared)

        return in_families
