"""`calgwas fit`: learn what the scan needs from the whole genome."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError, TraitError
from calgwas.gwas.ancestry import find_ancestry
from calgwas.gwas.chromosomes import Kind
from calgwas.gwas.fit import Fit
from calgwas.gwas.method import Method
from calgwas.gwas.outcome import fit_outcome
from calgwas.gwas.probes import make_probes
from calgwas.gwas.traits import Trait
from calgwas.io.atomic import with_suffix
from calgwas.io.files import fingerprint
from calgwas.kernels.packed import row_bytes
from calgwas.workflows.dataset import Dataset, open_dataset
from calgwas.workflows.filters import CallFilter, choose_samples, choose_variants, missing_rates
from calgwas.workflows.journal import Journal, Listener, itemise
from calgwas.workflows.options import Running, SampleFilters, Source, TraitOptions, VariantFilters
from calgwas.workflows.panel import Kinship, assign_groups, choose_panel, group_panel, load_kinship
from calgwas.workflows.run import Run, start_run
from calgwas.workflows.runner import TASKS_PER_THREAD
from calgwas.workflows.species import count_autosomes
from calgwas.workflows.stored_fit import StoredFit, save_fit
from calgwas.workflows.study import Skipped, Study, load_study

SAMPLES_PER_COMPONENT = 5
VARIANTS_PER_COMPONENT = 2
CANDIDATE_PROBES = 2000


@dataclass(frozen=True)
class FitRequest:
    source: Source
    traits: TraitOptions
    samples: SampleFilters
    variants: VariantFilters
    method: Method

    def files(self) -> list[str]:
        lists = [*self.samples.keep, *self.samples.remove, *self.variants.extract, *self.variants.exclude]
        return [*filter(None, (self.traits.pheno, self.traits.covar)), *lists]


def fit_command(request: FitRequest, out: str, running: Running, listener: Listener) -> dict[str, Any]:
    with start_run("fit", out, running, listener, **vars(request)) as run:
        stored = fit_dataset(open_dataset(request.source, run.journal), request, run)
        save_fit(with_suffix(out, ".fit"), stored)
        describe_fit(stored, run.journal)
        run.journal.info(f"Wrote {out}.fit.")
    return run.journal.record


def fit_dataset(
    dataset: Dataset, request: FitRequest, run: Run, panel_filters: VariantFilters | None = None
) -> StoredFit:
    """`panel_filters` replace the request's in choosing the panel."""
    journal, method, skipped = run.journal, request.method, Skipped()
    with journal.stage("samples"):
        n_autosomes = count_autosomes(dataset, request.source.autosomes, journal)
        kinds = dataset.kinds(n_autosomes)
        chosen, dropped = _filter_samples(dataset, request, kinds, n_autosomes, run)
        study = load_study(dataset.filesets[0], chosen, request.traits, skipped, journal)
        samples = dataset.filesets[0].samples.filter(chosen).with_columns(analysed=study.analysed)
        positions = dataset.positions(samples.filter("analysed"))

    with journal.stage("panel"):
        filters = panel_filters or request.variants
        candidates, _ = choose_variants(dataset, filters, n_autosomes)
        call_filter = CallFilter.of(filters, dataset, samples, journal)
        panel = choose_panel(
            dataset, candidates[kinds[candidates] == Kind.AUTOSOME], call_filter, positions, run.runner
        )
        groups = group_panel(dataset, panel)
        _check_memory(dataset, study, len(panel), groups.count, method, run)
        kinship = load_kinship(dataset, panel, assign_groups(dataset, groups), positions, run.runner)
        pruned = kinship.pruned()

    with journal.stage("ancestry"):
        n_pruned = int(pruned.group_sizes.sum())
        most = min(kinship.n_samples // SAMPLES_PER_COMPONENT, n_pruned // VARIANTS_PER_COMPONENT)
        ancestry = find_ancestry(pruned, min(method.pcs, most), method)
        if len(ancestry.eigenvalues) < method.pcs:
            journal.warn(
                f"there are samples and variants for only {len(ancestry.eigenvalues)} of the {method.pcs} components."
            )

    with journal.stage("outcomes"):
        sex = samples.filter("analysed")["sex"].to_numpy()
        bare = Fit(method, n_autosomes, groups, sex, study.covariates, ancestry, [], [])
        fit = _fit_outcomes(bare, study, kinship, skipped, journal)
        skipped.stop_unless(bool(fit.traits), request.traits.pheno or dataset.filesets[0].sample_file)

    if method.estimator == "iptw":
        journal.warn("IPTW has no outcome model: its p-values do not hold if samples are related.")
    for name, reason in skipped.items():
        journal.warn(f"trait '{name}' is skipped: {reason}")
    about = {
        "options": asdict(request),
        "inputs": dataset.fingerprints | {path: fingerprint(path) for path in request.files()},
        "samples": {"read": len(chosen), "analysed": kinship.n_samples, "dropped": dropped | study.dropped},
        "covariates": study.covariate_names,
        "panel": {"variants": len(panel), "pruned": n_pruned, "groups": groups.count},
        "eigenvalues": ancestry.eigenvalues.tolist(),
        "cells": int(ancestry.cell_of.max()) + 1,
        "skipped": skipped,
        "warnings": list(journal.warnings),
    }
    return StoredFit(fit, samples, about)


def _filter_samples(
    dataset: Dataset, request: FitRequest, kinds: NDArray, n_autosomes: int, run: Run
) -> tuple[NDArray, dict[str, int]]:
    chosen, dropped = choose_samples(dataset, request.samples, run.journal)
    if request.samples.mind is not None:
        samples: pl.DataFrame = dataset.filesets[0].samples.filter(chosen)
        variants, _ = choose_variants(dataset, request.variants, n_autosomes)
        passing = missing_rates(dataset, samples, variants, kinds, run.runner) <= request.samples.mind + 1e-12
        if not passing.any():
            raise CalgwasError(f"no sample of {dataset.name} is left after --mind {request.samples.mind}.")
        chosen[chosen], dropped["by --mind"] = passing, int((~passing).sum())
    return chosen, dropped


def _check_memory(dataset: Dataset, study: Study, n_panel: int, n_groups: int, method: Method, run: Run) -> None:
    n_samples, columns = study.covariates.shape[1], n_groups + 32
    floats_per_sample = (
        3 * (n_groups + 1) * method.pcs  # the components, and their copy over one trait's samples
        + 6 * len(study.covariates)
        + (2 * (n_groups + 1) + 2) * len(study.traits)
        + (10 + TASKS_PER_THREAD * run.threads) * columns  # the solver's vectors, and the blocks' products
    )
    tasks = n_panel * row_bytes(n_samples) + 3 * run.threads * dataset.chunk_bytes
    run.need_memory("the fit", dataset.variants.estimated_size() + 4 * floats_per_sample * n_samples, tasks)


def _fit_outcomes(bare: Fit, study: Study, kinship: Kinship, skipped: Skipped, journal: Journal) -> Fit:
    traits, outcomes = [], []
    candidates = bare.method.rng("probes").permutation(kinship.group_sizes.sum())[:CANDIDATE_PROBES]
    panel = kinship if len(bare.groups.chromosomes) > 1 else None  # a lead is linked to the next segment's variants
    for done, trait in enumerate(study.traits):
        journal.listener.progress("Fitting traits", done, len(study.traits))
        probes = make_probes(bare, trait.measured, kinship.variants(candidates, at_once=16))
        try:
            outcome = fit_outcome(trait, study.covariates, bare.ancestry, kinship, panel, probes, bare.method)
        except TraitError as error:
            skipped[trait.name] = f"{error}{_explaining_covariate(trait, study)}."
            continue
        for warning in outcome.warnings:
            journal.warn(f"trait '{trait.name}': {warning}.")
        traits.append(trait)
        outcomes.append(outcome)
    journal.listener.progress("Fitting traits", len(study.traits), len(study.traits))
    return replace(bare, traits=traits, outcomes=outcomes)


def _explaining_covariate(trait: Trait, study: Study) -> str:
    """Name the covariates that a perfect fit of the trait uses."""
    covariates, values = study.covariates[:, trait.measured], trait.values[trait.measured]
    centred, target = (covariates - covariates.mean(axis=1, keepdims=True)).T, (values - values.mean()) / values.std()
    slopes = np.linalg.lstsq(centred, target)[0]
    names = [f"'{name}'" for name, slope in zip(study.covariate_names, slopes, strict=True) if abs(slope) > 1e-3]
    return f" ({', '.join(names)})" if (target - centred @ slopes).std() < 1e-5 else ""


def describe_fit(stored: StoredFit, journal: Journal) -> None:
    """Put a fit in the log and the record, whether it is new or was read."""
    fit, about = stored.fit, stored.about
    samples, panel = about["samples"], about["panel"]
    journal.info(
        f"Samples: {samples['analysed']:,} of {samples['read']:,} analysed. Dropped: {itemise(samples['dropped'])}."
    )
    journal.info(f"Covariates: {', '.join(about['covariates']) or 'none'}.")
    journal.info(
        f"Panel: {panel['variants']:,} common variants in {panel['groups']} groups. Ancestry: "
        f"{len(about['eigenvalues'])} components of {panel['pruned']:,} pruned variants, in {about['cells']} cells."
    )
    traits = {}
    for trait, outcome in zip(fit.traits, fit.outcomes, strict=True):
        n, cases = int(trait.measured.sum()), int(np.nansum(trait.values)) if trait.binary else None
        text = f"Trait '{trait.name}': {trait.reading}, {n:,} samples ({len(trait.values) - n:,} missing)"
        text += "" if cases is None else f", {cases:,} cases and {n - cases:,} controls"
        if outcome.heritability is not None:
            text += f"; heritability {outcome.heritability:.2f}, {outcome.n_leads} lead variants"
        journal.info(f"{text}.")
        constants = outcome.constants()
        traits[trait.name] = {"reading": trait.reading, "n": n, "cases": cases, **constants}
    for warning in about["warnings"]:
        journal.warn(warning)
    details = {key: about[key] for key in ("options", "covariates", "panel", "eigenvalues", "cells")}
    journal.record |= {"samples": samples, "fit": details, "traits": traits, "skipped": about["skipped"]}
    journal.record["inputs"] = about["inputs"] | journal.record.get("inputs", {})
