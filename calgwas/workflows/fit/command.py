"""The fit, step by step."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from msgspec.structs import replace as replace_fields

from calgwas.gwas.cohort import Cohort
from calgwas.io.atomic import with_suffix
from calgwas.io.genotypes.fileset import Fileset
from calgwas.workflows.fit.ancestry import fit_ancestry, look_at_ancestry
from calgwas.workflows.fit.cohort import choose_cohort
from calgwas.workflows.fit.description import describe_fit, record_fit
from calgwas.workflows.fit.models import choose_features, fit_traits
from calgwas.workflows.fit.panel import load_panel
from calgwas.workflows.fit.relatives import fit_relatives, kin0_path, read_lists, write_pairs
from calgwas.workflows.fit.request import FitRequest
from calgwas.workflows.fit.stored import StoredFit, panel_text, save_fit
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.sources import open_dataset
from calgwas.workflows.inputs.study import Loader
from calgwas.workflows.inputs.variant_choice import choose_variants
from calgwas.workflows.options import Running, VariantFilters
from calgwas.workflows.runtime.journal import Journal, Listener
from calgwas.workflows.runtime.record import to_json
from calgwas.workflows.runtime.run import Run, start_run


def fit_dataset(
    dataset: Dataset,
    request: FitRequest,
    panel_filters: VariantFilters,
    run: Run,
    check_traits: Callable[[list[str]], None] = lambda names: None,
    load: Loader | None = None,
) -> StoredFit:
    """Learn what the scan needs from the whole genome. `check_traits` may stop it before the long work."""
    method, stage = request.method, run.journal.stage
    with stage("samples"):
        enrolled = choose_cohort(dataset, request.source, request.samples, request.variants, request.traits, run, load)
        check_traits([trait.name for trait in enrolled.study.traits])
        lists = read_lists(request.traits.kinship, dataset)
    with stage("panel"):
        enrolled, panel = load_panel(dataset, enrolled, panel_filters, method, run)
    with stage("ancestry"):
        first_look = look_at_ancestry(panel.pruned, method)
    with stage("relatives"):
        pairs, relatives = fit_relatives(lists, enrolled.analysed, panel.pruned, first_look.ancestry, run)
    with stage("components"):
        ancestry, reason = fit_ancestry(first_look, panel.pruned, pairs, method, run.journal)
        enrolled = replace(enrolled, study=enrolled.study.with_terms_of_exposure(ancestry.components()))
    with stage("outcomes"):
        cohort = Cohort(
            method=method,
            n_autosomes=enrolled.n_autosomes,
            groups=panel.groups,
            sex=enrolled.sex,
            covariates=enrolled.study.covariates,
            ancestry=ancestry,
            features=choose_features(panel) if method.features == "snps" else None,
            pairs=pairs,
            exposure=enrolled.study.exposure,
        )
        to_scan, _ = choose_variants(dataset, request.variants, cohort.n_autosomes)
        fit, diagnostics, choice = fit_traits(cohort, enrolled, panel, len(to_scan), run)
    about = record_fit(
        request, dataset.fingerprints, enrolled, panel, ancestry, relatives, diagnostics, choice, run.journal.warnings
    )
    about = replace_fields(about, ancestry=reason)
    return StoredFit(fit, enrolled.samples, about, panel_text(dataset.variants[panel.variants]))


def fit_command(
    request: FitRequest, out: str, running: Running, listener: Listener, given: Fileset | None = None
) -> dict[str, Any]:
    """`given` are genotypes that are already open."""
    path, reads = with_suffix(out, ".fit"), request.source.files() + request.files()
    with start_run("fit", out, running, listener, reads, [path, kin0_path(out)], **vars(request)) as run:
        dataset = open_dataset(request.source, run.journal, run.threads, given)
        stored = fit_dataset(dataset, request, request.variants, run)
        save_fit(path, stored)
        describe_fit(stored, run.journal)
        write_pairs(out, stored.fit.pairs, stored.samples, run.journal)
        announce_fit(path, run.journal)
    return to_json(run.journal.record)


def announce_fit(path: Path, journal: Journal) -> None:
    journal.info(f"Wrote {path}. It holds sample IDs, traits and covariates: keep it as private as the genotypes.")
