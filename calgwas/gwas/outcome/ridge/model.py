"""The ridge's residuals, and what the scan must know of the relatives to find each variant's variance and effect."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.outcome.null import Outcome
from calgwas.gwas.outcome.ridge.accounts import by_families, by_kinship
from calgwas.gwas.outcome.ridge.heritability import HERITABILITIES
from calgwas.gwas.outcome.ridge.leads import Panel
from calgwas.gwas.outcome.ridge.probes import Probe
from calgwas.gwas.outcome.ridge.system import RATIO_PRECISION, System
from calgwas.gwas.outcome.variance import fit_variances
from calgwas.gwas.relatives.dense import DenseKinship
from calgwas.gwas.relatives.families import pair_correlations
from calgwas.gwas.relatives.pairs import Pairs

HEAVY_KURTOSIS = 6.0  # a normal trait has 3
CLONAL_REPEATS = 2.0


def fit_ridge(
    system: System,
    features: tuple[NDArray, int],
    panel: Panel,
    probes: Iterator[Probe],
    links: Pairs,
    dense: DenseKinship | None,
    region_of: NDArray,
) -> Outcome:
    """`features` are those of the variances."""
    solved, signs, images = system.solve_targets(with_signs=dense is None or not dense.is_whole)
    if dense is None:
        account = by_families(system, signs, images, probes, links, region_of)
    else:
        account = by_kinship(system, signs, images, probes, links, dense, region_of)
    binary, diagonal = system.risks.size > 0, account.diagonal if len(account.diagonal) else 1.0
    residuals = solved * system.model.root
    variances, by_ancestry = system.variances, False
    if not binary:
        variances, by_ancestry = fit_variances(residuals[-1] / np.sqrt(diagonal), *features, system.total.repeats)
        variances = variances / variances.mean() if np.ptp(variances) > 0 else np.ones(len(variances), np.float32)
    spread = float(np.sqrt(np.mean(residuals[-1] ** 2) / np.mean(variances * diagonal)))
    correlations = np.zeros(0)
    if len(links):
        standardised = np.full((len(residuals) - 1, len(system.measured)), np.nan, np.float32)
        standardised[:, system.measured] = residuals[:-1] / np.sqrt(variances * diagonal)
        correlations = pair_correlations(links, standardised, account.expected, region_of) - account.covered
    outcome = Outcome(
        ratio=account.ratio,
        shrink=account.shrink / (system.scale * spread),
        residuals=residuals / np.float32(spread),
        risks=system.risks,
        variances=variances[: 0 if binary or np.ptp(variances) == 0 else None],
        by_ancestry=by_ancestry and not len(account.diagonal),
        weighted=binary,
        diagonal=account.diagonal.astype(np.float32),
        pair_covariance=(account.ratio * correlations).astype(np.float32),  # the scan adds their term to the ratio
        pair_precision=account.between.astype(np.float32),
        weights=_weights(system, solved[-1], panel)[None],
        heritability=system.total.share,
        heritability_error=system.total.error,
        accuracy=float(1 - np.mean((solved[-1] / (account.mean_diagonal * diagonal)) ** 2)),
        n_leads=len(system.leads.doses),
        warnings=_warnings(system, account.ratio_error, dense is not None),
    )
    if dense is None:
        return outcome
    return replace(
        outcome,
        genetic=system.model.genetic,
        noise=system.model.noise,
        leads=system.leads.doses.astype(np.float32),
        lead_groups=system.leads.groups,
    )


def _weights(system: System, solved: NDArray, panel: Panel) -> NDArray:
    """The effect of each of the panel's variants, by the model of the whole genome."""
    model, leads = system.model, system.leads
    scores = panel.scores(system.spread((model.root * solved)[None])[0])
    weights = model.genetic / len(scores) * scores * panel.scales
    if len(leads.doses):
        polygenic = model.genetic * model.root * system.kinship_times((model.root * solved)[None])[0]
        slopes = np.linalg.lstsq(system.fixed_rows(-1).T, system.targets[-1] - polygenic - model.noise * solved)[0]
        weights[leads.places] += slopes[-len(leads.doses) :] / leads.lengths * np.sign(panel.scales[leads.places])
    information = np.mean(system.variances) if system.risks.size else 1.0
    return (weights * system.scale / information).astype(np.float32)


def _warnings(system: System, ratio_error: float, dense: bool) -> tuple[str, ...]:
    warnings, errors = [], system.errors[-1]
    if system.polygenic.share == HERITABILITIES[-1]:
        warnings.append(
            f"its heritability reached the cap of {system.polygenic.share}. In a small cohort that can be chance. If "
            "some samples are duplicates with the same value, --remove one of each: they make the p-values less safe"
        )
    if not system.converged:
        warnings.append("the outcome model did not converge, so the p-values of related samples are less safe")
    if ratio_error > 3 * RATIO_PRECISION:
        warnings.append(
            f"the scale of its χ² is known only to within {ratio_error:.0%}: too few variants to measure it"
        )
    clonal = dense and system.total.repeats * system.total.share > CLONAL_REPEATS
    if clonal and not system.risks.size and np.mean((errors / errors.std()) ** 4) > HEAVY_KURTOSIS:
        warnings.append(
            "close relatives in large families resemble each other in it, and it is far from normal. An allele that "
            "runs in a few extreme families may get too small a p-value. Use --apply-rint"
        )
    return tuple(warnings)
