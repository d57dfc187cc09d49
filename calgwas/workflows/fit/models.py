"""The steps of a fit that depend on the method: features, diagnostics, and the traits' models."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from calgwas.errors import TraitError
from calgwas.gwas.cohort import Cohort
from calgwas.gwas.fit import Baseline, Fit, sets_of_traits
from calgwas.gwas.null.model import fixed_basis_of
from calgwas.gwas.paper.baselines import decompose, dense_kinship, find_factors
from calgwas.gwas.probes import describe_propensities
from calgwas.gwas.propensity.features import LINKED_SHARE, MOST_FEATURES, VariantFeatures
from calgwas.gwas.traits import Trait
from calgwas.workflows.fit.cohort import Enrolled
from calgwas.workflows.fit.kinship import BLOCK_VARIANTS, Kinship
from calgwas.workflows.fit.outcomes import ChosenModel, fit_outcomes
from calgwas.workflows.fit.panel import Panel
from calgwas.workflows.inputs.study import Skipped, Study
from calgwas.workflows.runtime.journal import Journal, counted, duration
from calgwas.workflows.runtime.run import Run

VARIANTS_DESCRIBED = 32
SLOW_VARIANTS_DESCRIBED = 4


def choose_features(panel: Panel) -> VariantFeatures:
    """All common variants if they are few, and otherwise evenly spaced ones of the pruned."""
    source = panel.common if len(panel.common) <= MOST_FEATURES else panel.pruned
    count = min(len(source), MOST_FEATURES)
    groups, positions, packed = source.rows(np.arange(count) * len(source) // count)
    linked = len(panel.pruned) < (1 - LINKED_SHARE) * len(panel.common)
    return VariantFeatures(packed, groups, positions, np.array(linked))


def fit_traits(
    cohort: Cohort, enrolled: Enrolled, panel: Panel, n_to_scan: int, run: Run
) -> tuple[Fit, dict[str, Any], ChosenModel]:
    """The propensities' diagnostics come with the fit, and so does a sentence on the choice of model."""
    skipped, diagnostics, choice = enrolled.skipped, {}, ChosenModel()
    traits = testable_traits(cohort, enrolled.study, skipped)
    skipped.stop_unless(bool(traits), enrolled.trait_file)
    warn_of_limits(cohort, run.journal)
    if cohort.method.is_baseline:
        fit = Fit.of(cohort, traits, [], baselines=fit_baselines(cohort, traits, panel, run.threads))
    else:
        diagnostics = diagnose(cohort, panel.common, n_to_scan, run)
        fit, choice = fit_outcomes(cohort, traits, panel, skipped, not enrolled.study.is_molecular, run)
    skipped.stop_unless(bool(fit.traits), enrolled.trait_file)
    for name, reason in skipped.items():
        run.journal.warn(f"trait '{name}' is skipped: {reason}")
    return fit, diagnostics, choice


def testable_traits(cohort: Cohort, study: Study, skipped: Skipped) -> list[Trait]:
    last, n_components = dict[bytes, NDArray](), len(cohort.ancestry.eigenvalues)
    for trait in study.traits:
        try:
            samples = trait.measured.tobytes()
            last = {samples: fixed_basis_of(trait, cohort.covariates, n_components, last.get(samples))}
            if trait.binary and cohort.method.weighs_samples:
                raise TraitError(
                    "a case/control trait needs strata for its p-values, and this method has none. Use the default "
                    "--calibration, --weights and --outcome-model, or --force-qt for a risk difference"
                )
        except TraitError as error:
            skipped[trait.name] = f"{error}{_explaining_covariates(trait, study)}."
    return [trait for trait in study.traits if trait.name not in skipped]


def _explaining_covariates(trait: Trait, study: Study) -> str:
    """Name the covariates that a perfect fit of the trait uses."""
    covariates, values = study.covariates[:, trait.measured], trait.values[trait.measured]
    if np.ptp(values) == 0:  # every sample has the event
        return ""
    centred, target = (covariates - covariates.mean(axis=1, keepdims=True)).T, (values - values.mean()) / values.std()
    slopes = np.linalg.lstsq(centred, target)[0]
    names = [f"'{name}'" for name, slope in zip(study.covariate_names, slopes, strict=True) if abs(slope) > 1e-3]
    return f" ({', '.join(names)})" if (target - centred @ slopes).std() < 1e-5 else ""


def warn_of_limits(cohort: Cohort, journal: Journal) -> None:
    method = cohort.method
    if method.is_baseline:
        journal.warn(
            f"--baseline {method.baseline} is for comparison. Its p-values assume that the trait has the same variance "
            "in every ancestry" + ("." if method.baseline == "lmm" else ", and that no samples are related.")
        )
    if method.estimator == "iptw":
        journal.warn(
            "IPTW's beta keeps any confounding that the propensity misses, such as that of relatives. Its standard "
            "error grows to cover that, which costs power. --estimator aipw removes it."
        )
    if cohort.features is not None and cohort.features.linked:
        journal.warn(
            "--features snps is known to fail on variants with linkage, as these have: the propensity misses ancestry. "
            "Variants within 1 Mb of each target are left out. Trust AIPW's effects, and not IPTW's."
        )
    elif method.features == "snps":
        journal.warn("--features snps is for comparing effects with the paper's. Its p-values can be too small.")
    if method.folds == 1:
        journal.warn(
            "with --folds 1 the propensity model predicts the samples that it learnt from, so its calibration errors "
            "are too hopeful. It needs far more samples than features: a variant predicted perfectly is not tested."
        )
    if method.weighs_samples:
        journal.warn(
            "this method weighs samples, and has no strata. Its standard errors come from the influence function, and "
            "its p-values are less safe, above all for rare alleles and skewed traits."
        )


def diagnose(cohort: Cohort, kinship: Kinship, n_variants: int, run: Run) -> dict[str, Any]:
    """Describe the propensities of some panel variants. For a slow model, the first also tells the scan's time."""
    count, described = SLOW_VARIANTS_DESCRIBED if cohort.method.is_slow else VARIANTS_DESCRIBED, []
    variants = list(kinship.variants(np.sort(cohort.method.rng("described").permutation(len(kinship))[:count])))
    if cohort.method.fits_samples:
        for _ in range(1 if cohort.method.is_slow else 2):  # a batched model's first variant also sets it up
            start = time.perf_counter()
            described += describe_propensities(cohort, [variants.pop()])
        if cohort.method.is_slow:
            seconds = time.perf_counter() - start
            run.journal.info(
                f"--propensity {cohort.method.propensity} takes {seconds:.1f} s a variant. The scan of {n_variants:,} "
                f"variants will take about {duration(seconds * n_variants / run.threads)} on "
                f"{counted(run.threads, 'thread')}."
            )
    shared = run.runner.share(cohort)
    tasks = [(shared, variants[start : start + 8]) for start in range(0, len(variants), 8)]
    described += [one for found in run.runner.map(describe_propensities, tasks) for one in found]
    if not described:
        return {}
    means = {key: np.mean([one[key] for one in described], axis=0).round(5).tolist() for key in described[0]}
    return {"variants": len(described), **means}


def fit_baselines(cohort: Cohort, traits: list[Trait], panel: Panel, threads: int) -> tuple[Baseline, ...]:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be given threads)

    kind, samples = cohort.method.baseline, [traits[some[0]].measured for some in sets_of_traits(traits)]
    with threadpool_limits(threads, user_api="blas"):
        if kind == "lmm":
            kinship = panel.common
            pieces = np.array_split(np.arange(len(kinship)), -(-len(kinship) // BLOCK_VARIANTS))
            matrix = dense_kinship((kinship.copies(places)[1] for places in pieces), kinship.n_samples)
            return tuple(decompose(matrix, measured) for measured in samples)
        factors: NDArray = cohort.ancestry.components()[: 0 if kind == "naive" else None]
        if kind == "fa":
            copies = choose_features(panel).copies(np.arange(len(cohort.sex)))
            factors = find_factors(copies, len(factors), cohort.method.seed)
    return tuple(Baseline(factors[:, measured], np.zeros(0)) for measured in samples)
