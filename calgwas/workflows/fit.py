"""`calgwas fit`: learn what the scan needs from the whole genome."""

from dataclasses import asdict, dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.ancestry import find_ancestry
from calgwas.gwas.chromosomes import Kind
from calgwas.gwas.features import FLOATS_PER_FEATURE, MOST_FEATURES
from calgwas.gwas.fit import Fit
from calgwas.gwas.method import Method
from calgwas.io.atomic import with_suffix
from calgwas.io.files import fingerprint
from calgwas.io.fileset import Fileset
from calgwas.kernels.packed import row_bytes
from calgwas.workflows.dataset import Dataset
from calgwas.workflows.filters import CallFilter, choose_samples, choose_variants, missing_rates
from calgwas.workflows.journal import Journal, Listener, itemise
from calgwas.workflows.models import (
    choose_features,
    diagnose,
    fit_baselines,
    fit_outcomes,
    testable_traits,
    warn_of_limits,
)
from calgwas.workflows.options import Running, SampleFilters, Source, TraitOptions, VariantFilters, pick
from calgwas.workflows.panel import assign_groups, choose_panel, group_panel, load_kinship
from calgwas.workflows.run import Run, start_run
from calgwas.workflows.runner import TASKS_PER_THREAD
from calgwas.workflows.sample_order import order_samples
from calgwas.workflows.sources import open_dataset
from calgwas.workflows.species import count_autosomes
from calgwas.workflows.stored_fit import StoredFit, save_fit
from calgwas.workflows.study import Skipped, Study, load_study

SAMPLES_PER_COMPONENT = 5
VARIANTS_PER_COMPONENT = 2
SAMPLES_SHOWN = 2000  # in the report's plot of the components


@dataclass(frozen=True)
class FitRequest:
    source: Source
    traits: TraitOptions
    samples: SampleFilters
    variants: VariantFilters
    method: Method

    def __post_init__(self) -> None:
        self.method.check_combination()

    @staticmethod
    def of(source: Source, options: dict[str, Any]) -> "FitRequest":
        groups: Any = (TraitOptions, SampleFilters, VariantFilters, Method)
        return FitRequest(source, *(pick(group, options) for group in groups))

    def files(self) -> list[str]:
        lists = [*self.samples.keep, *self.samples.remove, *self.variants.extract, *self.variants.exclude]
        return [*filter(None, (self.traits.pheno, self.traits.covar, self.source.update_sex)), *lists]


def fit_command(
    request: FitRequest, out: str, running: Running, listener: Listener, given: Fileset | None = None
) -> dict[str, Any]:
    """`given` are genotypes that are already open."""
    with start_run("fit", out, running, listener, **vars(request)) as run:
        stored = fit_dataset(
            open_dataset(request.source, run.journal, run.scratch, given), request, request.variants, run
        )
        save_fit(with_suffix(out, ".fit"), stored)
        describe_fit(stored, run.journal)
        run.journal.info(f"Wrote {out}.fit.")
    return run.journal.record


def fit_dataset(dataset: Dataset, request: FitRequest, panel_filters: VariantFilters, run: Run) -> StoredFit:
    journal, method, skipped = run.journal, request.method, Skipped()
    with journal.stage("samples"):
        n_autosomes = count_autosomes(dataset, request.source.autosomes, journal)
        kinds = dataset.kinds(n_autosomes)
        chosen, dropped = _filter_samples(dataset, request, kinds, n_autosomes, run)
        study = load_study(dataset.filesets[0], chosen, request.traits, skipped, journal)
        samples = dataset.filesets[0].samples.filter(chosen).with_columns(analysed=study.analysed)
        positions = dataset.positions(samples.filter("analysed"))

    with journal.stage("panel"):
        candidates, _ = choose_variants(dataset, panel_filters, n_autosomes)
        call_filter = CallFilter.of(panel_filters, dataset, samples, journal)
        panel = choose_panel(
            dataset, candidates[kinds[candidates] == Kind.AUTOSOME], call_filter, positions, run.runner
        )
        order, rows = order_samples(dataset, panel, positions, run.runner), np.arange(len(samples))
        rows[study.analysed] = rows[study.analysed][order]
        samples, study, positions = samples[rows], study.reordered(order), [some[order] for some in positions]
        groups = group_panel(dataset, panel)
        _check_memory(dataset, study, len(panel), groups.count, method, run)
        kinship = load_kinship(dataset, panel, assign_groups(dataset, groups), positions, run.runner)
        common = kinship.common()
        pruned = common.pruned()

    with journal.stage("ancestry"):
        most = min(kinship.n_samples // SAMPLES_PER_COMPONENT, len(pruned) // VARIANTS_PER_COMPONENT)
        ancestry = find_ancestry(pruned, max(1, min(method.pcs, most)), method)
        if len(ancestry.eigenvalues) < method.pcs:
            journal.warn(
                f"there are samples and variants for only {len(ancestry.eigenvalues)} of the {method.pcs} components."
            )

    with journal.stage("outcomes"):
        sex = samples.filter("analysed")["sex"].to_numpy()
        features = choose_features(common, pruned) if method.features == "snps" else None
        fit = Fit(method, n_autosomes, groups, sex, study.covariates, ancestry, [], [], features)
        study = replace(study, traits=testable_traits(fit, study, skipped))
        source = request.traits.pheno or dataset.filesets[0].sample_file
        skipped.stop_unless(bool(study.traits), source)
        warn_of_limits(fit, journal)
        if method.is_baseline:
            fit, diagnostics = fit_baselines(replace(fit, traits=study.traits), common, pruned, run), {}
        else:
            to_scan, _ = choose_variants(dataset, request.variants, n_autosomes)
            diagnostics = diagnose(fit, study.traits[0], common, len(to_scan), run)
            fit = fit_outcomes(fit, study.traits, kinship, common, skipped, journal)
        skipped.stop_unless(bool(fit.traits), source)

    for name, reason in skipped.items():
        journal.warn(f"trait '{name}' is skipped: {reason}")
    shown = np.linspace(0, kinship.n_samples - 1, min(kinship.n_samples, SAMPLES_SHOWN)).astype(np.int64)
    about = {
        "options": asdict(request),
        "inputs": dataset.fingerprints | {path: fingerprint(path) for path in request.files()},
        "samples": {"read": len(chosen), "analysed": kinship.n_samples, "dropped": dropped | study.dropped},
        "covariates": study.covariate_names,
        "panel": {"variants": len(panel), "pruned": len(pruned), "groups": groups.count},
        "eigenvalues": ancestry.eigenvalues.tolist(),
        "cells": int(ancestry.cell_of.max()) + 1,
        "propensity": diagnostics,
        "components": np.unique(ancestry.scores[-1][:4, shown].astype(float).round(2), axis=1).tolist(),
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
    if method.baseline == "lmm":  # the kinship, the eigensolver's space, and the eigenvectors of each set of traits
        floats_per_sample += (4 + len({trait.measured.tobytes() for trait in study.traits})) * n_samples
    if method.features == "snps" or method.baseline == "fa":
        floats_per_sample += FLOATS_PER_FEATURE * min(n_panel, MOST_FEATURES)
    tasks = n_panel * row_bytes(n_samples) + 3 * run.threads * dataset.chunk_bytes
    run.need_memory("the fit", dataset.variants.estimated_size() + 4 * floats_per_sample * n_samples, tasks)


def describe_fit(stored: StoredFit, journal: Journal) -> None:
    """Put a fit in the log and the record, whether it is new or was read."""
    fit, about = stored.fit, stored.about
    samples, panel = about["samples"], about["panel"]
    journal.info(
        f"Samples: {samples['analysed']:,} of {samples['read']:,} analysed. Dropped: {itemise(samples['dropped'])}."
    )
    journal.info(f"Covariates: {', '.join(about['covariates']) or 'none'}.")
    journal.info(
        f"Panel: {panel['variants']:,} variants in {panel['groups']} groups. Ancestry: "
        f"{len(about['eigenvalues'])} components of {panel['pruned']:,} pruned variants, in {about['cells']} cells."
    )
    traits = {}
    for trait, outcome in zip_longest(fit.traits, fit.outcomes):
        n, cases = int(trait.measured.sum()), int(np.nansum(trait.values)) if trait.binary else None
        text = f"Trait '{trait.name}': {trait.reading}, {n:,} samples ({len(trait.values) - n:,} missing)"
        text += "" if cases is None else f", {cases:,} cases and {n - cases:,} controls"
        if outcome is not None:
            text += f"; heritability {outcome.heritability:.2f}, lead variants {outcome.n_leads}"
        journal.info(f"{text}.")
        constants = outcome.constants() if outcome else {}
        traits[trait.name] = {"reading": trait.reading, "n": n, "cases": cases, **constants}
    if errors := about["propensity"].get("calibration_error"):
        journal.info(
            f"Calibration error on held-out samples, over {about['propensity']['variants']} variants: "
            f"{errors[0]:.4f} before recalibration, {errors[1]:.4f} after."
        )
    for warning in about["warnings"]:
        journal.warn(warning)
    details = {key: about[key] for key in ("options", "covariates", "panel", "eigenvalues", "cells", "propensity")}
    details["autosomes"] = fit.n_autosomes
    journal.record |= {"samples": samples, "fit": details, "traits": traits, "skipped": about["skipped"]}
    journal.record["inputs"] = about["inputs"] | journal.record.get("inputs", {})
