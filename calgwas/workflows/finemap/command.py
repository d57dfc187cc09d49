"""`calgwas finemap`: each locus's signals and credible sets, from a stored fit."""

import hashlib
import math
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from calgwas.errors import CalgwasError
from calgwas.gwas.score.covariance import check_method
from calgwas.io.atomic import refuse_to_replace
from calgwas.io.genotypes.fileset import Fileset
from calgwas.io.results.fit_identity import fit_identity
from calgwas.io.results.parts import Part
from calgwas.io.results.table import OF_SIGNALS, finemap_columns, header
from calgwas.workflows.finemap.loci import find_regions, given_stretches, significant_stretches, summary_path
from calgwas.workflows.finemap.plan import plan_loci
from calgwas.workflows.finemap.task import Finemapper, bytes_needed, finemap_task
from calgwas.workflows.fit.description import describe_fit
from calgwas.workflows.fit.stored import StoredFit, load_fit
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.sources import open_dataset
from calgwas.workflows.options import Finemapping, Output, Running, Split
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.runtime.outputs import covariance_paths, finemap_paths, finemap_prefix
from calgwas.workflows.runtime.record import to_json
from calgwas.workflows.runtime.resources import MIB
from calgwas.workflows.runtime.run import LIBRARIES_MIB, Run, start_run
from calgwas.workflows.runtime.scheduler import TASKS_PER_THREAD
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
from calgwas.workflows.scan.scanner import Scanner
from calgwas.workflows.summary.finemap import finish_finemap

HELD_SHARE = 0.7  # of the memory that is left
HELD_ON_A_WORKER = 1 << 30  # bytes, by a task


def finemap_command(
    request: ScanRequest,
    options: Finemapping,
    output: Output,
    running: Running,
    listener: Listener,
    given: Fileset | None = None,
) -> dict[str, Any]:
    """`given` are genotypes that are already open."""
    if request.variants.range and output.loci.significance:
        raise CalgwasError("--significance chooses among a scan's loci, and --range names others. Give one of them.")
    own_prefix = prefix_of_part(replace(output, prefix=finemap_prefix(output.prefix)), request.split)
    asked = {"source": request.source, "variants": request.variants, "finemap": options, "split": request.split}
    reads = [*request.source.files(), request.fit, *request.variants.extract, *request.variants.exclude]
    reads += [*request.conditions.condition_list, str(summary_path(output.prefix))]
    writes = [work_folder(own_prefix), *([Path(own_prefix)] if request.split else [])]
    with start_run("finemap", own_prefix, running, listener, reads, writes, **asked) as run:
        with run.journal.stage("open"):
            stored = load_fit(Path(request.fit), request.pheno_name)
        check_method(stored.fit.method, request.fit, "fine-mapping")
        names = [trait.name for trait in stored.fit.traits]
        paths = finemap_paths(output, names) + covariance_paths(output.prefix, names, "finemap")
        refuse_to_replace(paths, [*reads, *stored.about.inputs])
        dataset = open_dataset(request.source, run.journal, run.threads, given, stored.samples, run.scratch)
        part = _map_loci(dataset, stored, request, options, output, work_folder(own_prefix), run)
        if request.split is None:
            finish_finemap([part], output, reads, run.journal)
        else:
            publish_part(part, own_prefix, output.prefix, run.journal)
    return to_json(run.journal.record)


def _map_loci(
    dataset: Dataset,
    stored: StoredFit,
    request: ScanRequest,
    options: Finemapping,
    output: Output,
    folder: Path,
    run: Run,
) -> Part:
    start, journal, n_traits = time.perf_counter(), run.journal, len(stored.fit.traits)
    describe_fit(stored, journal)
    scanner, placer, chosen, description = prepare_scan(dataset, stored, request, fit_identity(request.fit), run)
    with journal.stage("loci"):
        stretches = given_stretches(request.variants.range, n_traits, stored.fit.n_autosomes) or significant_stretches(
            output.prefix, output.loci.significance, stored.fit.n_autosomes, journal
        )
        regions = find_regions(stretches, placer, chosen, scanner, journal)
    if not regions:
        journal.warn("there is no locus to fine-map, so the tables have no rows.")
    plan = plan_loci(regions, placer, request.split or Split(1, 1))
    sizes = [(max(len(one.variants) for one in some), len(some)) for some in plan.regions]
    mapper = Finemapper(scanner, options, room_for_genotypes(sizes, dataset, scanner, options, run))
    description["request"]["finemap"] = asdict(options) | {"significance": output.loci.significance}
    description["identity"]["--signals or --write-covariance"] = asdict(options)
    description["identity"]["set of loci"] = hashlib.sha256(repr([one[:4] for one in stretches]).encode()).hexdigest()
    headers = [header(finemap_columns(options.signals))] * n_traits + [header(OF_SIGNALS)] * n_traits
    headers += covariance_headers("finemap", scanner.fit, journal.record) if options.write_covariance else []
    description |= {"n_tables": len(headers), "warnings": list(journal.warnings)}
    return write_part(folder, description, headers, Work(plan, finemap_task, mapper, stored.fit.method), start, run)[0]


def room_for_genotypes(
    sizes: list[tuple[int, int]], dataset: Dataset, scanner: Scanner, options: Finemapping, run: Run
) -> float:
    """Of each task. `sizes` are each task's largest locus, and its number of loci."""
    check_memory(dataset, replace(scanner, trait_sets=[[0]] * min(run.threads, max(len(sizes), 1))), run)
    n_samples = max(fileset.calls.n_samples for fileset in dataset.filesets)
    needs = sorted((bytes_needed(*size, n_samples, options) for size in sizes), reverse=True)[: run.threads]
    waiting = sorted(count * size**2 * options.write_covariance for size, count in sizes)
    of_the_scan = (run.journal.record.memory_needed_mib - LIBRARIES_MIB) * MIB
    run.need_memory("fine-mapping", of_the_scan + sum(waiting[-TASKS_PER_THREAD * run.threads :]), sum(needs))
    left = (run.memory - run.journal.record.memory_needed_mib) * MIB
    return HELD_ON_A_WORKER if run.on_cluster else math.floor(HELD_SHARE * left / max(len(needs), 1))
