"""`calgwas genes`: test the rare variants of each gene together, from a stored fit."""

import math
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from calgwas.gwas.score.covariance import check_method
from calgwas.io.atomic import refuse_to_replace
from calgwas.io.files import change_times, fingerprint
from calgwas.io.genotypes.fileset import Fileset
from calgwas.io.results.fit_identity import fit_identity
from calgwas.io.results.parts import Part
from calgwas.io.results.table import OF_GENES, header
from calgwas.workflows.fit.description import describe_fit
from calgwas.workflows.fit.stored import StoredFit, load_fit
from calgwas.workflows.genes.plan import plan_genes
from calgwas.workflows.genes.sets import find_genes, given_frequencies, without_conditions
from calgwas.workflows.genes.task import Tester, genes_task
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.sources import open_dataset
from calgwas.workflows.merge import finish_genes
from calgwas.workflows.options import GeneSets, Output, Running, Split
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.runtime.outputs import covariance_paths, gene_paths, genes_prefix
from calgwas.workflows.runtime.record import to_json
from calgwas.workflows.runtime.resources import MIB
from calgwas.workflows.runtime.run import Run, start_run
from calgwas.workflows.scan.command import (
    ScanRequest,
    check_memory,
    covariance_headers,
    prefix_of_part,
    prepare_scan,
    publish_part,
    work_folder,
)
from calgwas.workflows.scan.progress import Work, write_part


def genes_command(
    request: ScanRequest,
    sets: GeneSets,
    output: Output,
    running: Running,
    listener: Listener,
    given: Fileset | None = None,
) -> dict[str, Any]:
    """`given` are genotypes that are already open."""
    own_prefix = prefix_of_part(replace(output, prefix=genes_prefix(output.prefix)), request.split)
    options = {"source": request.source, "variants": request.variants, "sets": sets, "split": request.split}
    reads = [*request.source.files(), request.fit, *request.variants.extract, *request.variants.exclude, *sets.files()]
    reads += request.conditions.condition_list
    writes = [work_folder(own_prefix), *([Path(own_prefix)] if request.split else [])]
    with start_run("genes", own_prefix, running, listener, reads, writes, **options) as run:
        with run.journal.stage("open"):
            stored = load_fit(Path(request.fit), request.pheno_name)
        check_method(stored.fit.method, request.fit, "gene tests")
        names = [trait.name for trait in stored.fit.traits]
        tables = gene_paths(output, names) + covariance_paths(output.prefix, names, "genes")
        refuse_to_replace(tables, [*reads, *stored.about.inputs])
        dataset = open_dataset(request.source, run.journal, run.threads, given, stored.samples, run.scratch)
        part = _test_genes(dataset, stored, request, sets, work_folder(own_prefix), run)
        if request.split is None:
            finish_genes([part], output, reads, run.journal)
        else:
            publish_part(part, own_prefix, output.prefix, run.journal)
    return to_json(run.journal.record)


def _test_genes(
    dataset: Dataset, stored: StoredFit, request: ScanRequest, sets: GeneSets, folder: Path, run: Run
) -> Part:
    start, journal = time.perf_counter(), run.journal
    with journal.stage("sets"):
        genes = find_genes(sets, dataset, stored.fit.n_autosomes, journal)
    journal.record.inputs |= (files := {path: fingerprint(path) for path in sets.files()})
    describe_fit(stored, journal)
    scanner, placer, chosen, description = prepare_scan(dataset, stored, request, fit_identity(request.fit), run)
    check_memory(dataset, scanner, run)
    genes = without_conditions(genes, scanner.conditions, journal)
    plan = plan_genes(genes, placer, chosen, scanner.positions, request.split or Split(1, 1), journal)
    given = given_frequencies(sets.aaf_file, genes, dataset, journal) if sets.aaf_file else {}
    plan = replace(plan, given=given, named=sets.write_covariance)
    description["request"]["sets"], description["warnings"] = asdict(sets), list(journal.warnings)
    description["identity"]["set of genes, masks and bins"] = [*files.values(), *sets.bounds()]
    description["identity"]["--write-covariance"] = sets.write_covariance or None
    description["changed"] += change_times(files)
    room = math.inf if run.on_cluster else (run.memory - journal.record.memory_needed_mib) * MIB
    work = Work(plan, genes_task, Tester(scanner, sets.bounds(), room), stored.fit.method)
    headers = [header(OF_GENES)] * len(stored.fit.traits)
    headers += covariance_headers("genes", scanner.fit, journal.record, bins=sets.bounds()) * sets.write_covariance
    description["n_tables"] = len(headers)
    return write_part(folder, description, headers, work, start, run)[0]
