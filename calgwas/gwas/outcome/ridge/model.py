"""The ridge's residuals, and what the scan must know of the relatives to find each variant's variance and effect."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import TraitError
from calgwas.gwas.outcome.null import Outcome
from calgwas.gwas.outcome.ridge.heritability import HERITABILITIES
from calgwas.gwas.outcome.ridge.leads import Panel
from calgwas.gwas.outcome.ridge.probes import Contrasts, Forms, Probe
from calgwas.gwas.outcome.ridge.system import RATIO_PRECISION, System
from calgwas.gwas.outcome.variance import fit_variances
from calgwas.gwas.relatives.dense import DenseKinship, Precision
from calgwas.gwas.relatives.families import family_precision, pair_correlations
from calgwas.gwas.relatives.pairs import Pairs

MOST_PROBES = 256
PROBES_OF_DIRECTIONS = 24
LOWEST_DIAGONAL = 0.05  # of the mean
HEAVY_KURTOSIS = 6.0  # a normal trait has 3
CLONAL_REPEATS = 2.0


@dataclass(frozen=True)
class _Account:
    """How the scan is to account for relatives. `ratio` and `shrink` mend what the rest gets wrong on average."""

    ratio: float
    shrink: float
    mean_diagonal: float  # of P
    diagonal: NDArray = field(default_factory=lambda: np.zeros(0))  # over that mean
    between: NDArray = field(default_factory=lambda: np.zeros(0))  # each link's correlation in P


def fit_ridge(
    system: System,
    features: tuple[NDArray, int],
    panel: Panel,
    probes: Iterator[Probe],
    links: Pairs,
    dense: DenseKinship | None,
) -> Outcome:
    """`features` are those of the variances."""
    most = MOST_PROBES if dense is None else 0 if dense.is_whole else PROBES_OF_DIRECTIONS
    solved, used, forms = system.solve(probes, most)
    if most and not used:
        raise TraitError("no common variant can be tested in its samples")
    account = (
        _by_families(system, used, forms, links) if dense is None else _by_kinship(system, used, forms, links, dense)
    )
    binary, diagonal = system.risks.size > 0, account.diagonal if len(account.diagonal) else 1.0
    residuals = solved * system.model.root
    variances, by_ancestry = system.variances, False
    if not binary:
        variances, by_ancestry = fit_variances(residuals[-1] / np.sqrt(diagonal), *features, system.total.repeats)
        variances = variances / variances.mean() if np.ptp(variances) > 0 else np.ones(len(variances), np.float32)
    spread = float(np.sqrt(np.mean(residuals[-1] ** 2) / np.mean(variances * diagonal)))
    standardised = np.full(len(system.measured), np.nan)
    standardised[system.measured] = residuals[-1] / np.sqrt(variances * diagonal)
    correlations = pair_correlations(links, standardised, account.between) if len(links) else np.zeros(0)
    outcome = Outcome(
        ratio=account.ratio,
        shrink=account.shrink / (system.scale * spread),
        residuals=residuals / np.float32(spread),
        risks=system.risks,
        variances=variances[: 0 if binary or np.ptp(variances) == 0 else None],
        by_ancestry=by_ancestry and not len(account.diagonal),
        weighted=binary,
        diagonal=account.diagonal.astype(np.float32),
        pair_covariance=correlations,
        pair_precision=account.between.astype(np.float32),
        weights=_weights(system, solved[-1], panel)[None],
        heritability=system.total.share,
        heritability_error=system.total.error,
        accuracy=float(1 - np.mean((solved[-1] / (account.mean_diagonal * diagonal)) ** 2)),
        n_leads=len(system.leads.doses),
        warnings=_warnings(system, forms.ratio_error() if dense is None else 0.0, dense is not None),
    )
    if dense is None:
        return outcome
    return replace(  # P itself covers the links, but for what a shared home adds
        outcome,
        pair_covariance=(correlations - account.between).astype(np.float32),
        pair_precision=np.zeros(0, np.float32),
        genetic=system.model.genetic,
        noise=system.model.noise,
        leads=system.leads.doses.astype(np.float32),
        lead_groups=system.leads.groups,
    )


def _by_families(system: System, probes: list[Contrasts], forms: Forms, links: Pairs) -> _Account:
    """P is taken to be the inverse of each family's correlations, as far as the probes bear that out."""
    ratio, mean = forms.own.sum() / forms.scrambled.sum(), float(forms.scrambled.mean())
    if not len(links):
        return _Account(float(ratio * system.polygenic.excess), float(forms.reaching.sum() / forms.full.sum()), mean)
    diagonal, between = family_precision(links, system.measured, system.polygenic.share)
    alphas = system.spread(np.array([probe.alpha for probe in probes]))
    change = np.array([(a * a) @ (diagonal - 1) + 2 * (a[links.first] * a[links.second]) @ between for a in alphas])
    # With many more samples than variants, the ridge learns a family's genetic values from strangers.
    share = float(np.clip((ratio - 1) / min(change.mean(), -1e-9), 0, 1))
    diagonal, factors = 1 + share * (diagonal - 1), 1 + share * change
    between = share * between / np.sqrt(diagonal[links.first] * diagonal[links.second])
    shrink = forms.reaching.sum() / (forms.full @ factors)
    return _Account(float(ratio / factors.mean()), float(shrink), mean, diagonal[system.measured], between)


def _by_kinship(system: System, probes: list[Contrasts], forms: Forms, links: Pairs, dense: DenseKinship) -> _Account:
    def precision(group: int) -> Precision:
        return Precision(dense, group, system.model, system.fixed_rows(group))

    whole = precision(len(system.targets) - 1)
    diagonal, among = whole.diagonal(), np.cumsum(system.measured) - 1
    both = system.measured[links.first] & system.measured[links.second]
    first = among[links.first]
    second = among[links.second]
    between = both * whole.between(first, second) / np.sqrt(diagonal[first] * diagonal[second])
    own = reaching = 0.0
    for group in sorted({probe.group for probe in probes}):
        model = precision(group)
        for probe in (one for one in probes if one.group == group):
            image = model.times(probe.alpha[None])[0]
            own, reaching = own + image @ probe.alpha / model.diagonal().mean(), reaching + image @ probe.dose
    ratio, shrink = (
        (forms.own.sum() / forms.scrambled.mean() / own, forms.reaching.sum() / reaching) if probes else (1, 1)
    )
    shape = np.maximum(diagonal / diagonal.mean(), LOWEST_DIAGONAL)
    excess = 1.0 if len(links) else system.polygenic.excess  # the links measure it themselves
    return _Account(float(ratio * excess), float(shrink), float(diagonal.mean()), shape, between)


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
