"""The null model that the scan takes of a trait, whichever outcome model gave it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import TraitError
from calgwas.gwas.linear import intercept, orthonormal, project_out
from calgwas.gwas.traits import Trait, check_trait

FEWEST_SPARE_SAMPLES = 10
ByGroup = Sequence[NDArray] | NDArray  # a row for each group and a last for none, or one for all; read when asked for


def absent() -> Any:
    """A field's default, where an array does not apply."""
    return field(default_factory=lambda: np.zeros(0, np.float32))


def of_group(rows: ByGroup, group: int) -> NDArray:
    return rows[min(group, len(rows) - 1)]


@dataclass(frozen=True)
class NullModel:
    """One trait's, with one group left out. Arrays cover its samples, and None stands for ones.

    If a variant has the effect β, then E[r] = attenuation × d × dose × β / effect_scale, and Var(r) = v.
    """

    residual: NDArray  # r
    variance: NDArray | None  # v
    weight: NDArray | None  # d
    risk: NDArray | None  # of a disease, or the expected events; None for a quantitative trait
    variance_ratio: float = 1.0  # Var(U), over what v and the pairs give
    attenuation: float = 1.0
    effect_scale: float = 1.0  # from a log odds ratio given the polygenic score to one that is not
    pair_covariance: NDArray = absent()  # (links,) of their residuals, over the roots of their variances
    pair_precision: NDArray = absent()  # the same, of how one's effect reaches the other's residual


@dataclass(frozen=True)
class FixedTerms:
    """What a null model is given, beside the polygenic part. Arrays cover the fit's samples."""

    covariates: NDArray  # the fit's own, and then any that a scan adds
    components: NDArray  # of one group
    tested: NDArray  # which samples the scan has


@dataclass(frozen=True)
class Genetics:
    """What an outcome model tells the user."""

    weights: ByGroup = absent()  # one row: the effect of each of the panel's variants
    heritability: float | None = None
    heritability_error: float | None = None
    accuracy: float | None = None  # the share of variance that it predicts in held-out samples, beside the fixed terms
    score_kept: bool = True


def fixed_basis_of(trait: Trait, covariates: NDArray, n_components: int, basis: NDArray | None = None) -> NDArray:
    """The intercept and the covariates over a trait's samples, if they leave something of it to test.

    `basis` is the answer for another trait with the same samples.
    """
    values = trait.values[trait.measured]
    if basis is None:
        basis = np.concatenate([intercept(len(values)), covariate_basis(covariates[:, trait.measured])])
    n_fixed = len(basis) + n_components
    if len(values) < n_fixed + FEWEST_SPARE_SAMPLES:
        raise TraitError(f"too few samples have a value ({len(values)}) for {n_fixed - 1} covariates and components")
    if project_out(values - values.mean(), basis).std() < 1e-6 * values.std():
        raise TraitError("the covariates explain all of it")
    return basis


def tested_part(trait: Trait, terms: FixedTerms) -> tuple[Trait, NDArray]:
    """The trait in the tested samples, and which of its own those are. If they cannot bear a regression, all stay."""
    kept = np.ones(np.count_nonzero(trait.measured), bool) if terms.tested.all() else terms.tested[trait.measured]
    if kept.all():
        return trait, kept
    try:
        check_trait(own := trait.among(terms.tested))
        fixed_basis_of(own, terms.covariates, len(terms.components) + 1)
    except TraitError:
        return trait, np.ones(len(kept), bool)
    return own, kept


def covariate_basis(covariates: NDArray) -> NDArray:
    """Orthonormal and centred. Covariates come standardised, so one that barely varies here is constant."""
    varying = covariates[covariates.std(axis=1) > 1e-9]
    return orthonormal(varying - varying.mean(axis=1, keepdims=True))
