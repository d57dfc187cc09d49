"""What a fit says of itself, in its file, in the log and in a run's record."""

from dataclasses import asdict
from itertools import zip_longest
from typing import Any

import numpy as np

from calgwas.gwas.ancestry.components import Ancestry
from calgwas.gwas.fit import Outcome
from calgwas.gwas.method import Method
from calgwas.gwas.null.cross_fit.model import CrossFit
from calgwas.gwas.null.mixed.model import Mixed
from calgwas.gwas.traits import Trait
from calgwas.io.files import fingerprint
from calgwas.workflows.fit.cohort import Enrolled
from calgwas.workflows.fit.outcomes import ChosenModel
from calgwas.workflows.fit.panel import Panel
from calgwas.workflows.fit.relatives import describe_relatives
from calgwas.workflows.fit.request import FitRequest
from calgwas.workflows.fit.stored import StoredFit
from calgwas.workflows.runtime.journal import MOST_SHOWN, Journal, counted, itemise
from calgwas.workflows.runtime.record import FitRecord, PanelSizes, RelativesRecord, TraitRecord

LONGEST_LINE = 800
SAMPLES_SHOWN = 2000  # in the report's plot of the components


def record_fit(
    request: FitRequest,
    genotype_files: dict[str, str],
    enrolled: Enrolled,
    panel: Panel,
    ancestry: Ancestry,
    relatives: RelativesRecord,
    diagnostics: dict[str, Any],
    chosen: ChosenModel,
    warnings: list[str],
) -> FitRecord:
    n_samples = enrolled.counts.analysed
    shown = np.linspace(0, n_samples - 1, min(n_samples, SAMPLES_SHOWN)).astype(np.int64)
    return FitRecord(
        options=asdict(request),
        inputs=genotype_files | {path: fingerprint(path) for path in request.files()},
        samples=enrolled.counts,
        covariates=enrolled.study.covariate_names,
        panel=PanelSizes(len(panel.whole), len(panel.pruned), panel.groups.count),
        eigenvalues=ancestry.eigenvalues.tolist(),
        cells=int(ancestry.cell_of.max()) + 1,
        propensity=diagnostics,
        components=np.unique(ancestry.components()[:4, shown].astype(float).round(2), axis=1).tolist(),
        skipped=dict(enrolled.skipped),
        warnings=list(warnings),
        relatives=relatives,
        outcome_model=chosen.reason,
        independent_variants=chosen.independent_variants,
    )


def describe_fit(stored: StoredFit, journal: Journal, each_trait: bool = True) -> None:
    """Put a fit in the log and the record, whether it is new or was read."""
    fit, about, record = stored.fit, stored.about, journal.record
    samples, panel = about.samples, about.panel
    journal.info(f"Samples: {samples.analysed:,} of {samples.read:,} analysed. Dropped: {itemise(samples.dropped)}.")
    names = f"Covariates: {', '.join(about.covariates) or 'none'}."
    if len(names) > LONGEST_LINE:
        journal.write(names)
    journal.info(names if len(names) <= LONGEST_LINE else f"Covariates: {len(about.covariates):,}. The log names them.")
    journal.info(
        f"Panel: {panel.variants:,} variants in {panel.groups} groups. Ancestry: "
        f"{counted(len(about.eigenvalues), 'component')} of {panel.pruned:,} pruned variants, in "
        f"{counted(about.cells, 'cell')}. {about.ancestry}".rstrip()
    )
    if exposure := fit.exposure:
        kind = f"a category: {', '.join(exposure.levels)}" if exposure.levels else "a number"
        journal.info(f"Interactions are tested with '{exposure.name}', as {kind}.")
    if about.relatives:
        journal.info(describe_relatives(about.relatives))
    if about.outcome_model:
        journal.info(about.outcome_model)
    described = list(zip_longest(fit.traits, fit.outcomes)) if each_trait else []
    record.traits |= {trait.name: _record_trait(trait, outcome, fit.method) for trait, outcome in described}
    for trait, outcome in described:
        journal.of_traits(_describe_trait(trait, record.traits[trait.name]) + _describe_weights(outcome))
    if len(described) > MOST_SHOWN:
        journal.info(f"Traits: {len(described):,}. The log describes each.")
    if errors := about.propensity.get("calibration_error"):
        journal.info(
            f"Calibration error on held-out samples, over {about.propensity['variants']} variants: "
            f"{errors[0]:.4f} before recalibration, {errors[1]:.4f} after."
        )
    for warning in about.warnings:
        journal.warn(warning)
    record.samples, record.fit, record.skipped = (
        samples,
        about.shown(fit.n_autosomes, fit.dense is not None),
        about.skipped,
    )
    record.inputs = about.inputs | record.inputs


def _record_trait(trait: Trait, outcome: Outcome | None, method: Method) -> TraitRecord:
    cases = int(np.nansum(trait.values)) if trait.binary else None
    record = TraitRecord(trait.reading, int(trait.measured.sum()), cases, timed=trait.timed)
    if outcome is None:
        return record
    record.outcome_model = (
        "ridge" if isinstance(outcome, Mixed) else "none" if method.outcome_model == "none" else "folds"
    )
    for name in ("heritability", "heritability_error", "accuracy", "score_kept"):
        setattr(record, name, getattr(outcome.genetics, name))
    record.ratio = outcome.variance_ratio if isinstance(outcome, Mixed) else record.n / (record.n - outcome.rank + 1)
    record.n_leads = len(outcome.lead_groups) if isinstance(outcome, Mixed) else 0
    record.shrink = outcome.attenuation if isinstance(outcome, Mixed) else 1 / outcome.deviation
    return record


def _describe_trait(trait: Trait, record: TraitRecord) -> str:
    text = f"Trait '{trait.name}': {trait.reading}, {record.n:,} samples ({len(trait.values) - record.n:,} missing)"
    if record.cases is not None and trait.timed:
        text += f", {counted(record.cases, 'event')}"
    elif record.cases is not None:
        text += f", {counted(record.cases, 'case')} and {counted(record.n - record.cases, 'control')}"
    if record.heritability is not None:
        text += f"; heritability {record.heritability:.2f}"
    if record.accuracy is not None:
        text += f" ± {record.heritability_error or 0:.2f}, held-out accuracy (R²) {max(record.accuracy, 0):.3f}"
        text += "; the score is kept" if record.score_kept else "; the score is left out, since it would not help"
    return f"{text}."


def _describe_weights(outcome: Outcome | None) -> str:
    weights = outcome.sample_weights if isinstance(outcome, CrossFit) else np.zeros(0)
    if isinstance(outcome, Mixed) and not len(outcome.risks):
        weights = outcome.root**2
    if not (len(weights) and np.ptp(weights)):
        return ""
    size = float(weights.sum()) ** 2 / float(weights @ weights)
    return f" With its precision weights, the effective sample size is {size:,.0f}."
