"""Estimates that do not come from strata: other calibrations, Horvitz-Thompson weights, and a ridge for each arm."""

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import intercept, orthonormal, project_out
from calgwas.gwas.paper.weighting import arm_weights, effective_size, ridge_for_each_arm
from calgwas.gwas.propensity.calibration import recalibrate
from calgwas.gwas.propensity.features import centred
from calgwas.gwas.score.setting import Setting
from calgwas.kernels.scan.layout import BETA, ERROR


class Weigher:
    """The setting's first residuals are the mixed model's. Any others are the traits less their covariates."""

    def __init__(self, setting: Setting) -> None:
        fit, columns, samples = setting.fit, setting.design.columns, setting.cells.samples
        self.setting, self.method, self.n_traits = setting, fit.method, len(setting.traits)
        self.covariates = columns.by_column[columns.first_covariate :][: columns.n_covariates].astype(np.float64)
        self.residuals = columns.by_column[columns.n_weights : columns.first_covariate].astype(np.float64)
        self.variance_ratio = setting.design.traits.variance_ratio + setting.design.links.usual
        self.attenuation = setting.design.traits.attenuation
        known = np.concatenate([intercept(len(samples)), self.covariates])
        self.components = fit.ancestry.components(setting.group)[:, samples].astype(np.float64)
        self.adjusters = np.concatenate([known, orthonormal(self.components, known, 1e-4)])
        # A sample's own squared residual would fail for rare alleles. Its cell's mean follows ancestry and sex.
        cell = np.unique(
            3 * fit.ancestry.cells(setting.group)[samples].astype(np.int64) + fit.sex[samples] * setting.by_sex,
            return_inverse=True,
        )[1]
        self.variances = np.array(
            [(np.bincount(cell, row * row) / np.bincount(cell))[cell] for row in self.residuals[: self.n_traits]]
        )
        self.snps = fit.features.copies(samples) if fit.features and self.method.outcome_model == "arms" else None

    def estimate(self, dose: NDArray, scores: NDArray, isotonic: NDArray, used: NDArray, effects: NDArray) -> float:
        """Fill in one variant's effects, and return its effective sample size. Propensities are shares of the range."""
        method, called, mixed = self.method, ~np.isnan(dose), slice(self.n_traits)
        lowest, span = dose[called].min(), np.ptp(dose[called])
        treated, propensity = (dose[called] - lowest) / span, isotonic[called]
        if method.calibration != "isotonic":
            propensity = recalibrate(method.calibration, scores[called], treated, scores[called])
        untreated_weight, treated_weight, population = arm_weights(
            treated, propensity, method.estimand, method.weights == "stabilised", method.trim
        )
        contrast, dose = np.zeros(len(dose)), centred(dose[None].astype(np.float64))[0]
        contrast[called] = treated_weight - untreated_weight

        adjusted, left = project_out(np.stack([contrast, dose]), self.adjusters)
        denominator, residuals = self.attenuation[mixed] * (adjusted @ left), self.residuals[mixed]
        unexplained = 1 - (residuals @ left) ** 2 / (left @ left * (residuals**2).sum(axis=1)) * np.minimum(
            self.variance_ratio[mixed], 1
        )
        effects[mixed, BETA] = residuals @ adjusted / denominator
        variance = self.variance_ratio[mixed] * np.maximum(unexplained, 1e-12) * (self.variances @ adjusted**2)
        effects[mixed, ERROR] = np.sqrt(variance) / np.abs(denominator)
        if method.uses_plain_trait:
            plain = self.residuals[self.n_traits :] / self.attenuation[self.n_traits :, None]
            kept = 1 - np.sum((self.covariates @ dose) ** 2) / (dose @ dose)
            information = contrast @ dose
            if method.weights == "ht":  # its expectation, which is the range for a 0/1 treatment
                information = span * max(1 - treated_weight @ (1 - treated) - untreated_weight @ treated, 1e-3)
            beta = plain @ contrast / information
            if method.outcome_model == "arms":
                beta = self._augmented(
                    plain[:, called], dose[called], contrast[called] / information, population, called, used
                )
            effects[self.n_traits :, BETA] = beta / kept
        return effective_size(contrast)

    def _augmented(
        self, traits: NDArray, dose: NDArray, contrast: NDArray, population: NDArray, called: NDArray, used: NDArray
    ) -> NDArray:
        """The slope of the arms' predicted means on their doses, and the weighted residuals' correction to it."""
        features = self.components if self.snps is None else self.snps[used]
        arm = np.unique(np.rint(dose - dose.min()), return_inverse=True)[1]
        predicted = ridge_for_each_arm(features[:, called].astype(np.float64), arm, traits)
        slope = np.bincount(arm, dose) @ (predicted @ population) / (dose @ dose)
        return slope + (traits - predicted[arm, :, np.arange(len(arm))].T) @ contrast
