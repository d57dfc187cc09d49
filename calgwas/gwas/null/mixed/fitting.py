"""Fitting a trait's mixed model, with what the scan must know of the relatives for each variant's variance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.components import Kinship
from calgwas.gwas.cohort import Cohort
from calgwas.gwas.null.mixed.approximation import ApproximatePrecision, by_families, by_kinship
from calgwas.gwas.null.mixed.heritability import HERITABILITIES
from calgwas.gwas.null.mixed.model import Mixed
from calgwas.gwas.null.mixed.probes import Probe
from calgwas.gwas.null.mixed.system import RATIO_PRECISION, System
from calgwas.gwas.null.model import FixedTerms, Genetics
from calgwas.gwas.null.noise import fit_variances, noise_features
from calgwas.gwas.relatives.dense import DenseKinship
from calgwas.gwas.relatives.families import pair_correlations
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.gwas.traits import Trait

HEAVY_KURTOSIS = 6.0  # a normal trait has 3
CLONAL_REPEATS = 2.0


class Panel(Kinship, Protocol):
    @property
    def scales(self) -> NDArray:
        """One over each variant's standard deviation; negative where the panel counts the file's other allele."""

    def scores(self, vectors: NDArray) -> NDArray:
        """(vectors, variants): each variant, scaled to unit variance, times some vectors over the samples."""


@dataclass(frozen=True)
class Relatives:
    """What the scan will know of them."""

    links: Pairs
    dense: DenseKinship | None


def fit_mixed(
    trait: Trait, cohort: Cohort, panel: Panel, relatives: Relatives, probes: Iterator[Probe]
) -> tuple[Mixed, list[str]]:
    """And its warnings. A whole kinship holds the ancestry already, so components are then fixed only if they were
    asked for, or if they set a disease's risks. In a larger cohort they cost nothing, and they hold the ancestry that
    only the chromosome that is left out shows."""
    links, dense, region_of = relatives.links, relatives.dense, cohort.ancestry.region_of
    has_components = dense is None or not dense.is_whole or trait.binary or cohort.method.pcs is not None
    system = System(trait, cohort, panel, dense, has_components)
    solved, signs, images = system.solve_targets(with_signs=dense is None or not dense.is_whole)
    if dense is None:
        approximate = by_families(system, signs, images, probes, links, region_of)
    else:
        approximate = by_kinship(system, signs, images, probes, links, dense, region_of)
    diagonal = approximate.diagonal if len(approximate.diagonal) else 1.0
    residuals, variances = solved * system.model.root, system.information
    if not trait.binary:
        variances = system.noise(residuals[-1] ** 2 / diagonal)
    deviation = float(np.sqrt(np.mean(residuals[-1] ** 2) / np.mean(variances * diagonal)))
    correlations = np.zeros(0)
    if len(links):
        standardised = np.full((len(residuals) - 1, len(system.measured)), np.nan, np.float32)
        standardised[:, system.measured] = residuals[:-1] / np.sqrt(variances * diagonal)
        scales = system.padded((variances * diagonal)[None])[0]
        correlations = pair_correlations(links, standardised, scales, approximate.expected, region_of)
        correlations = correlations - approximate.covered
    model = Mixed(
        residuals=residuals / np.float32(deviation),
        root=system.model.root,
        n_covariates=len(cohort.covariates),
        variance_ratio=approximate.variance_ratio,
        attenuation=approximate.attenuation / (system.scale * deviation),
        risks=system.risks,
        variances=variances[: 0 if trait.binary or np.ptp(variances) == 0 else None],
        diagonal=approximate.diagonal.astype(np.float32),
        pair_covariance=(approximate.variance_ratio * correlations).astype(np.float32),  # the scan adds to the ratio
        pair_precision=approximate.between.astype(np.float32),
        genetic=system.model.genetic,
        noise=system.model.noise,
        has_components=has_components,
        genetics=_genetics(system, solved[-1], approximate, panel),
    )
    return model, _warnings(system, approximate.ratio_error, dense is not None, trait)


def with_new_noise(model: Mixed, trait: Trait, cohort: Cohort, relatives: Relatives) -> Mixed:
    """Once variants have joined the covariates. A lead may widen its carriers' noise, and swell the heritability."""
    if relatives.dense is not None and relatives.dense.is_whole:
        # Only the heritability is wanted, and that needs no panel.
        found = System(trait, cohort, None, relatives.dense, model.has_components).model
        model = replace(model, genetic=found.genetic, noise=found.noise)
    if trait.binary or not len(model.diagonal):
        return model
    terms = FixedTerms(cohort.covariates, cohort.ancestry.components(), np.ones(len(cohort.sex), bool))
    residual = model.null_model(trait, terms, cohort.groups.count, relatives.links, relatives.dense).residual
    variances = fit_variances(residual**2 / model.diagonal, noise_features(trait, cohort))
    return replace(model, variances=variances[: None if np.ptp(variances) else 0])


def _genetics(system: System, solved: NDArray, approximate: ApproximatePrecision, panel: Panel) -> Genetics:
    """The weights are the best linear unbiased predictions of the variants' effects."""
    scores = panel.scores(system.padded((system.model.root * solved)[None]))[0]
    weights = system.model.genetic / len(scores) * scores * panel.scales * system.scale / system.information.mean()
    diagonal = approximate.mean_diagonal * (approximate.diagonal if len(approximate.diagonal) else 1.0)
    accuracy = float(1 - np.mean((solved / diagonal) ** 2))
    return Genetics(weights.astype(np.float32)[None], system.heritability.share, system.heritability.error, accuracy)


def _warnings(system: System, ratio_error: float, is_dense: bool, trait: Trait) -> list[str]:
    warnings, errors, heritability = [], system.errors[-1], system.heritability
    if heritability.share == HERITABILITIES[-1]:
        warnings.append(
            f"its heritability reached the cap of {heritability.share}. In a small cohort that can be chance. If "
            "some samples are duplicates with the same value, --remove one of each: they make the p-values less safe"
        )
    if not system.converged:
        warnings.append("the outcome model did not converge, so the p-values of related samples are less safe")
    if ratio_error > 3 * RATIO_PRECISION:
        warnings.append(
            f"the scale of its χ² is known only to within {ratio_error:.0%}: too few variants to measure it"
        )
    clonal = (
        is_dense and (trait.timed or not trait.binary) and heritability.repeats * heritability.share > CLONAL_REPEATS
    )
    if clonal and np.mean((errors / errors.std()) ** 4) > HEAVY_KURTOSIS:
        warnings.append(
            "close relatives in large families resemble each other in it, and it is far from normal. An allele that "
            "runs in a few extreme families may get too small a p-value" + ". Use --apply-rint" * (not trait.timed)
        )
    return warnings
