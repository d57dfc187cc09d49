"""What the scan needs of a trait: its null model, for each group that is left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import TraitError
from calgwas.gwas.linear import intercept, orthonormal, project_out
from calgwas.gwas.outcome.regression import chances_of_events, expected_values, regression_of
from calgwas.gwas.traits import Trait

FEWEST_SPARE_SAMPLES = 10
LOWEST_WEIGHT = 0.05  # of the mean, in a disease's ridge
ByGroup = Sequence[NDArray] | NDArray  # a row for each group and a last for none; a stored fit reads one when asked


def _none() -> Any:
    return field(default_factory=lambda: np.zeros(0, np.float32))


@dataclass(frozen=True)
class Outcome:
    """Arrays cover the trait's samples, and are empty where they do not apply. The defaults are a version 1 fit's."""

    ratio: float  # the statistic's variance, over what the samples' variances and the links give
    shrink: float  # how much of an effect reaches the residuals
    # A ridge keeps its residuals. Under the null model a disease has risks, and a quantitative trait rows of none.
    # An event time has its expected events, and a further last row: the chances of an event, which weigh the ridge.
    residuals: ByGroup = _none()
    risks: ByGroup = _none()
    # A cross-fit keeps its held-out scores, as bytes, and the null model that has them as a term.
    scores: ByGroup = _none()
    coefficients: NDArray = _none()  # (groups + 1, terms): the intercept, covariates, components and score
    spread: float = 1.0  # of what that leaves
    odds_scales: NDArray = _none()  # (groups + 1,) from a log odds ratio given the score to one that is not
    variances: NDArray = _none()  # of a quantitative trait's residuals
    by_ancestry: bool = False  # whether ancestry alone sets those
    weighted: bool = False  # whether a sample's weight in the fit is its variance: for a disease, μ(1 − μ)
    # Relatives. The diagonal of P scales each sample's weight and variance.
    diagonal: NDArray = _none()
    pair_covariance: NDArray = _none()  # (links,) as correlations
    pair_precision: NDArray = _none()
    genetic: float = 0.0  # with a dense kinship: the variance of the ridge's two parts, and its fixed variants
    noise: float = 1.0
    leads: NDArray = _none()
    lead_groups: NDArray = _none()
    # For the user.
    weights: ByGroup = _none()  # one row: the effect of each of the panel's variants
    heritability: float = 0.0
    heritability_error: float | None = None
    accuracy: float | None = None  # the share of variance that it predicts in held-out samples, beside the covariates
    n_leads: int = 0
    warnings: tuple[str, ...] = ()

    def constants(self) -> dict[str, Any]:
        shown = ("heritability", "heritability_error", "n_leads", "ratio", "shrink", "accuracy")
        return {name: getattr(self, name) for name in shown}


@dataclass(frozen=True)
class NullModel:
    """One trait's, with one group left out. Arrays cover its samples, and None stands for ones."""

    residual: NDArray  # r
    variance: NDArray | None  # v
    precision: NDArray | None  # d
    risk: NDArray | None  # of a disease, or the expected events; None for a quantitative trait
    bernoulli: bool = False  # whether the variances are those of the risks
    odds_scale: float = 1.0
    timed: bool = False


def null_model(trait: Trait, outcome: Outcome, group: int, covariates: NDArray, components: NDArray) -> NullModel:
    """`components` are the group's. They and the covariates cover the fit's samples."""
    variance = outcome.variances if len(outcome.variances) else None
    if len(outcome.scores):
        constant, *slopes, slope = outcome.coefficients[group]
        known = slopes[: len(covariates)] @ covariates + np.array(slopes[len(covariates) :], np.float32) @ components
        predictor = constant + known.compress(measured := trait.measured) + slope * outcome.scores[group]
        expected = trait.risk_sets.expected(predictor) if trait.timed else expected_values(predictor, trait.binary)
        residual = (trait.values.compress(measured) - expected) / outcome.spread
        risk = expected if trait.binary else None
        residual = residual * variance if outcome.weighted and variance is not None else residual
    else:
        residual, risk = outcome.residuals[group], outcome.risks[group] if trait.binary else None
    bernoulli = trait.binary and outcome.weighted
    if bernoulli and risk is not None:
        variance = trait.variances(risk)
    precision = variance if outcome.weighted else None
    if len(diagonal := outcome.diagonal):
        variance = diagonal if variance is None else variance * diagonal
        precision = variance if outcome.weighted else diagonal
    odds_scale = outcome.odds_scales[group] if len(outcome.odds_scales) else 1.0
    return NullModel(residual, variance, precision, risk, bernoulli, odds_scale, trait.timed)


def roots_of_weights(trait: Trait, risks: NDArray) -> NDArray:
    """Of a ridge's samples. A quantitative trait has no risks, and equal weights."""
    variances = trait.variances(risks) if trait.binary else np.ones(trait.measured.sum(), np.float32)
    return np.sqrt(np.maximum(variances / variances.mean(), LOWEST_WEIGHT))


def fixed_basis_of(trait: Trait, covariates: NDArray, n_components: int) -> NDArray:
    """The intercept and the covariates over a trait's samples, if they leave something of it to test."""
    values = trait.values[trait.measured]
    basis = np.concatenate([intercept(len(values)), covariate_basis(covariates[:, trait.measured])])
    n_fixed = len(basis) + n_components
    if len(values) < n_fixed + FEWEST_SPARE_SAMPLES:
        raise TraitError(f"too few samples have a value ({len(values)}) for {n_fixed - 1} covariates and components")
    if project_out(values - values.mean(), basis).std() < 1e-6 * values.std():
        raise TraitError("the covariates explain all of it")
    return basis


def plain_outcome(trait: Trait, covariates: NDArray) -> Outcome:
    """The trait less its covariates, which is the same for every group: it has one row."""
    basis = fixed_basis_of(trait, covariates, 0)
    errors, risks = plain_fits(trait, basis, [basis[:0]])
    return Outcome(ratio=1.0, shrink=1 / errors.std(), residuals=errors / errors.std(), risks=risks)


def covariate_basis(covariates: NDArray) -> NDArray:
    """Orthonormal and centred. Covariates come standardised, so one that barely varies here is constant."""
    varying = covariates[covariates.std(axis=1) > 1e-9]
    return orthonormal(varying - varying.mean(axis=1, keepdims=True))


def plain_fits(trait: Trait, basis: NDArray, components: list[NDArray]) -> tuple[NDArray, NDArray]:
    """The trait less its fit on the covariates and each set of components, and that fit if it is a risk."""
    values = trait.values[trait.measured]
    if not trait.binary:
        errors = [project_out(values - values.mean(), np.concatenate([basis, extra])) for extra in components]
        return np.array(errors), np.zeros((len(errors), 0), np.float32)
    regression = regression_of(trait, basis[1:] * np.sqrt(len(values)))
    risks = np.array([regression.fit(extra)[1] for extra in components])
    chances = [chances_of_events(regression, components[-1])] if trait.timed else []
    return values - risks, np.array([*risks, *chances], np.float32)
