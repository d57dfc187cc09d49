"""`calgwas scan`: test each variant, from a stored fit."""

import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace as replace_fields
from numpy.typing import NDArray

from calgwas import __version__
from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import FEMALE, MALE, UNKNOWN_SEX, Kind
from calgwas.gwas.fit import Fit
from calgwas.gwas.propensity.features import FLOATS_PER_FEATURE
from calgwas.io.atomic import publish, writing
from calgwas.io.files import change_times, fingerprint
from calgwas.io.genotypes.fileset import Fileset
from calgwas.io.results.covariance import covariance_header
from calgwas.io.results.fit_identity import fit_identity
from calgwas.io.results.parts import Entry, Part
from calgwas.io.results.table import header
from calgwas.workflows.fit.description import describe_fit
from calgwas.workflows.fit.stored import StoredFit, load_fit
from calgwas.workflows.inputs.chosen import Chosen
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.filters import CallFilter
from calgwas.workflows.inputs.roster import place_samples
from calgwas.workflows.inputs.sources import open_dataset
from calgwas.workflows.inputs.species import check_autosomes
from calgwas.workflows.inputs.variant_choice import mark_variants
from calgwas.workflows.merge import finish, part_folder
from calgwas.workflows.options import Conditions, Output, Running, Source, Split, VariantFilters
from calgwas.workflows.runtime.journal import Journal, Listener
from calgwas.workflows.runtime.outputs import check_results
from calgwas.workflows.runtime.record import LOCUS_P, RunRecord, to_json
from calgwas.workflows.runtime.run import Run, start_run
from calgwas.workflows.runtime.scheduler import TASKS_PER_THREAD
from calgwas.workflows.scan.conditions import condition, find_conditions
from calgwas.workflows.scan.plan import PLANNED_AT_ONCE, Placer, most_variants, plan_tasks
from calgwas.workflows.scan.progress import Work, write_part
from calgwas.workflows.scan.scanner import SETTINGS_KEPT, Scanner, in_batches
from calgwas.workflows.scan.task import scan_task
from calgwas.workflows.summary.whole_run import summarise

BYTES_PER_ROW = 150
COLUMNS_OF_A_TRAIT = 5
BYTES_OF_SUMMARIES = 100_000  # of a trait
BYTES_OF_NAMES = 32 << 20  # the few batches of variants that are in memory
BYTES_OF_WORK = 200  # for each sample, in each thread
FIRST_FILTERS = ("extract", "exclude", "chr", "maf", "mac", "geno", "mach_r2_filter", "nonfounders")  # in every part
BYTES_FOR_SAMPLE_WEIGHTS = 120 << 20  # in each thread


@dataclass(frozen=True)
class ScanRequest:
    source: Source
    fit: str
    variants: VariantFilters
    split: Split | None = None
    seed: int | None = None
    pheno_name: tuple[str, ...] = ()
    conditions: Conditions = Conditions()


def work_folder(out: str) -> Path:
    """Where an unfinished scan keeps its rows. It is hidden, so that nothing in it is taken for a result."""
    return Path(out).with_name(f".{Path(out).name}.work")


def prefix_of_part(output: Output, split: Split | None) -> str:
    """Of the files that this run has to itself."""
    if split and output.format != "tsv":
        raise CalgwasError("a part is always text. Give --gz or --parquet to merge.")
    return output.prefix if split is None else f"{part_folder(output.prefix, split)}"


def publish_part(part: Part, own_prefix: str, out: str, journal: Journal) -> None:
    with writing(own_prefix):
        publish(part.folder, Path(own_prefix))
    journal.info(f"Wrote {own_prefix}. When all parts are done, run: calgwas merge --out {out}")


def covariance_headers(kind: str, fit: Fit, record: RunRecord, **further: Any) -> list[bytes]:
    """Of each trait's .cov file."""
    shared = {"kind": kind, "autosomes": fit.n_autosomes, "fit": record.fit.identity, **further}
    return [
        covariance_header(shared | {"trait": trait.name, "family": trait.kind, "n": own.n, "cases": own.cases})
        for trait, own in zip(fit.traits, record.traits.values(), strict=True)
    ]


def scan_command(
    request: ScanRequest, output: Output, running: Running, listener: Listener, given: Fileset | None = None
) -> dict[str, Any]:
    """`given` are genotypes that are already open."""
    out = output.prefix
    own_prefix = prefix_of_part(output, request.split)
    options = {"source": request.source, "variants": request.variants, "split": request.split}
    reads = [*request.source.files(), request.fit, *request.variants.extract, *request.variants.exclude]
    reads += request.conditions.condition_list
    writes = [work_folder(own_prefix), *([Path(own_prefix)] if request.split else [])]
    with start_run("scan", own_prefix, running, listener, reads, writes, **options) as run:
        with run.journal.stage("open"):
            stored = load_fit(Path(request.fit), request.pheno_name)
        check_results(output, [trait.name for trait in stored.fit.traits], reads, stored.about.inputs)
        run.journal.record.ask_for(output)
        dataset = open_dataset(request.source, run.journal, run.threads, given, stored.samples, run.scratch)
        part, entries = scan_dataset(dataset, stored, request, work_folder(own_prefix), run)
        if request.split is None:
            finish([(part, entries)], output, reads, run.journal)
        else:
            summarise([(part, entries)], run.journal)
            publish_part(part, own_prefix, out, run.journal)
    return to_json(run.journal.record)


def scan_dataset(
    dataset: Dataset, stored: StoredFit, request: ScanRequest, folder: Path, run: Run
) -> tuple[Part, list[Entry]]:
    """Write a part in `folder`, from where an interrupted run of the same scan stopped."""
    start, record = time.perf_counter(), run.journal.record
    describe_fit(stored, run.journal)
    scanner, placer, chosen, description = prepare_scan(dataset, stored, request, fit_identity(request.fit), run)
    scanner = replace(scanner, trait_sets=in_batches(scanner.trait_sets), pfilter=record.pfilter)
    check_memory(dataset, scanner, run)
    plan = plan_tasks(placer, chosen, request.split or Split(1, 1), scanner.fit, record.pfilter is not None)
    headers = [header(names) for names in scanner.columns]
    return write_part(folder, description, headers, Work(plan, scan_task, scanner, scanner.fit.method), start, run)


def prepare_scan(
    dataset: Dataset, stored: StoredFit, request: ScanRequest, identity: str, run: Run
) -> tuple[Scanner, Placer, Chosen, dict[str, Any]]:
    """Match the genotypes to the fit, and choose the variants. Last comes what a part says of itself."""
    fit, journal, split = stored.fit, run.journal, request.split or Split(1, 1)
    journal.record.scan = asdict(request)
    if request.source.autosomes not in (None, fit.n_autosomes):
        raise CalgwasError(
            f"{request.fit} was made for {fit.n_autosomes} autosomes. Fit again with the same --chr-set."
        )
    if stored.about.options.get("source", {}).get("autosomes") is None:
        check_autosomes(dataset, fit.n_autosomes, request.fit)
    if request.seed not in (None, fit.method.seed):
        journal.warn(
            f"the scan draws nothing of its own: it uses the fit's seed, {fit.method.seed}, and not {request.seed}."
        )
    placer = Placer.of(dataset, fit)
    positions, chosen, dropped = _match_to_fit(dataset, stored, request, journal)
    _describe_chromosomes(stored, placer, chosen, journal)
    if fit.method.is_baseline:  # it leaves no chromosome out
        placer = replace(placer, chromosome_groups=np.full_like(placer.chromosome_groups, fit.groups.count))
    if conditions := find_conditions(dataset, request.conditions):
        stored, positions = condition(stored, placer, conditions, positions, run)
    fit, record = stored.fit, journal.record
    record.fit = replace_fields(record.fit, covariates=stored.about.covariates, identity=identity)
    _count_scanned_samples(fit, positions, record)
    call_filter = CallFilter.of(request.variants, dataset, stored.samples, journal)
    dosages = any(fileset.calls.dtype != "uint8" for fileset in dataset.filesets)
    scanner = Scanner(
        fit, fit.scanned_together(), positions, call_filter, len(chosen), dosages, list(conditions), record.loci
    )
    description = {
        "n_tables": len(fit.traits),
        "split": asdict(split),
        "identity": _identity(dataset, request, record) | {"choice of conditions": list(conditions) or None},
        "request": asdict(request),
        "changed": change_times([*dataset.fingerprints, *request.variants.extract, *request.variants.exclude]),
        "variants": {"read": len(dataset), "dropped": dropped},
        "record": to_json(journal.record.study()),
        "components": stored.about.components,
        "warnings": list(journal.warnings),
    }
    return scanner, placer, chosen, description


def _count_scanned_samples(fit: Fit, positions: list[NDArray], record: RunRecord) -> None:
    """The filesets may lack some of the fit's, and conditioning may drop some."""
    scanned = np.any([own >= 0 for own in positions], axis=0)
    for trait in fit.traits if record.traits else ():
        own = record.traits[trait.name]
        own.n = int(trait.measured[scanned].sum())
        own.cases = int(np.nansum(trait.values[scanned])) if trait.binary else None


def _identity(dataset: Dataset, request: ScanRequest, record: RunRecord) -> dict[str, Any]:
    """What the parts of one scan have in common. Files count by content, so they may be copied to each node."""
    filters, source = asdict(request.variants), request.source
    # Only the settings that are given count, so that a part from before they existed keeps its identity.
    reading = [setting for setting in (source.dosage_field, *(source.par_bounds() or ())) if setting is not None]
    filters = {
        name: value
        for name, value in filters.items()
        if name in FIRST_FILTERS or value != getattr(VariantFilters, name)
    }
    return {
        "version of calgwas": __version__,
        "fit": record.fit.identity,
        "--clump-p1": record.loci.member_p if record.loci.member_p > LOCUS_P else None,
        "--pfilter": record.pfilter,
        "choice of traits": list(request.pheno_name),
        "set of genotype files": [*dataset.fingerprints.values(), source.ref_first, *reading],
        "set of filters": filters
        | {key: [fingerprint(path) for path in filters[key]] for key in ("extract", "exclude")},
    }


def _match_to_fit(
    dataset: Dataset, stored: StoredFit, request: ScanRequest, journal: Journal
) -> tuple[list[NDArray], Chosen, dict[str, int]]:
    """The places of the fit's samples in each fileset, the variants to scan, and how many were dropped."""
    fitted_here = set(dataset.fingerprints.values()) <= set(stored.about.inputs.values())
    samples = stored.samples.filter("analysed")
    positions = place_samples(dataset, samples, stored.fit.n_autosomes, None if fitted_here else request.fit, journal)
    chosen, dropped = mark_variants(dataset, request.variants, stored.fit.n_autosomes, journal.warn)
    n_batches = [len(fileset.listed.batches) for fileset in dataset.filesets]
    held = chosen.only(np.repeat([(found >= 0).any() for found in positions], n_batches))
    if unheld := len(chosen) - len(held):  # such as a Y file, in a study of females
        if unheld == len(chosen):
            raise CalgwasError(f"no sample of {request.fit} has any of the chosen variants of {dataset.name}.")
        chosen, dropped["in filesets with no analysed sample"] = held, unheld
    return positions, chosen, dropped


def _describe_chromosomes(stored: StoredFit, placer: Placer, chosen: Chosen, journal: Journal) -> None:
    dataset, kinds, sizes = placer.dataset, placer.chromosome_kinds, np.zeros(len(placer.chromosome_kinds), int)
    for start, stop in dataset.stretches(0, len(dataset), PLANNED_AT_ONCE):
        if len(indices := chosen.between(start, stop)):
            sizes += np.bincount(dataset.chromosomes_at(indices), minlength=len(sizes))
    sexes = np.bincount(stored.fit.sex, minlength=3)
    if np.isin(kinds[sizes > 0], (Kind.X, Kind.Y)).any():
        journal.info(f"Sex: {sexes[MALE]:,} male, {sexes[FEMALE]:,} female, {sexes[UNKNOWN_SEX]:,} unknown.")
        if sexes[UNKNOWN_SEX]:
            journal.warn(
                f"{sexes[UNKNOWN_SEX]:,} samples have no sex. They are left out on Y, and have strata of their own "
                "on X, where p-values are less safe if many of them are of each sex. If these chromosomes are "
                "autosomes, fit with --chr-set."
            )
    if unseen := int(sizes[(placer.chromosome_groups == stored.fit.groups.count) & (kinds == Kind.AUTOSOME)].sum()):
        journal.warn(
            f"{unseen:,} variants lie outside the fit's chromosomes. They are tested given the whole genome, so one "
            "that is linked to a variant of the fit loses its signal. Name chromosomes as the fit's fileset does."
        )


def check_memory(dataset: Dataset, scanner: Scanner, run: Run) -> None:
    fit, chunk = scanner.fit, max(fileset.calls.chunk for fileset in dataset.filesets)
    n_samples, together = len(fit.sex), sum(map(len, scanner.trait_sets))
    stored = fit.covariates.nbytes + 15 * n_samples * len(fit.traits) + sum(one.vectors.nbytes for one in fit.baselines)
    n_terms, n_cells = len(fit.covariates) + len(fit.ancestry.eigenvalues), int(fit.ancestry.cell_of.max()) + 1
    columns = sum(n_terms + COLUMNS_OF_A_TRAIT * len(some) for some in scanner.trait_sets)
    of_a_trait = 16 * (n_terms + 8) ** 2 + (0 if fit.method.fits_samples else n_cells * (320 + 4 * n_terms))
    of_threads = run.threads * len(scanner.trait_sets) * BYTES_OF_WORK
    settings = (SETTINGS_KEPT + 1) * (n_samples * (8 * columns + of_threads) + together * of_a_trait)
    tests = together * min(chunk, most_variants(together, scanner.pfilter is not None))
    rows = (3 if scanner.pfilter else TASKS_PER_THREAD + 1) * run.threads * tests * BYTES_PER_ROW
    rows += together * BYTES_OF_SUMMARIES
    if fit.exposure is not None:
        settings += (SETTINGS_KEPT + 1) * n_samples * (32 * together + (run.threads + 1) * BYTES_OF_WORK)
    if fit.dense is not None:
        settings += (
            4 * (SETTINGS_KEPT * together + 2 * run.threads) * n_samples * (len(fit.dense.directions) or n_samples)
        )
    if fit.method.fits_samples or fit.method.weighs_samples or fit.method.is_baseline or fit.dense is not None:
        n_features = len(fit.features.group) if fit.features else 0
        settings += run.threads * BYTES_FOR_SAMPLE_WEIGHTS + 4 * FLOATS_PER_FEATURE * n_features * len(fit.sex)
    here = BYTES_OF_NAMES + stored + rows
    run.need_memory("the scan", here, settings + 3 * run.threads * dataset.chunk_bytes)
