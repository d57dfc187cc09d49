"""`calgwas qtl`: test each molecular trait with the variants near it."""

import hashlib
import json
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from calgwas.errors import CalgwasError
from calgwas.io.atomic import with_suffix
from calgwas.io.files import change_times
from calgwas.io.genotypes.fileset import Fileset, row_length
from calgwas.io.genotypes.remembered import RememberedCalls
from calgwas.io.results.parts import Part
from calgwas.io.results.table import OF_LEADS, OF_PAIRS, OF_SIGNALS, columns, finemap_columns, header
from calgwas.workflows.finemap.command import room_for_genotypes
from calgwas.workflows.finemap.task import Finemapper
from calgwas.workflows.fit.command import fit_dataset
from calgwas.workflows.fit.description import describe_fit
from calgwas.workflows.fit.request import FitRequest
from calgwas.workflows.fit.stored import StoredFit
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.sources import open_dataset
from calgwas.workflows.options import Finemapping, Output, Running, Split, Windows
from calgwas.workflows.qtl.plan import MOST_TRAITS, Loci, plan_windows
from calgwas.workflows.qtl.study import MolecularLoader, match_chromosomes, read_traits
from calgwas.workflows.qtl.task import Mapper, qtl_task
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.runtime.outputs import qtl_paths
from calgwas.workflows.runtime.record import to_json
from calgwas.workflows.runtime.resources import MIB
from calgwas.workflows.runtime.run import Run, start_run
from calgwas.workflows.scan.command import (
    ScanRequest,
    check_memory,
    prefix_of_part,
    prepare_scan,
    publish_part,
    work_folder,
)
from calgwas.workflows.scan.plan import plan_tasks
from calgwas.workflows.scan.progress import Work, write_part
from calgwas.workflows.scan.scanner import in_batches
from calgwas.workflows.summary.qtl import finish_qtl

REMEMBERED_SHARE = 0.05  # of the memory


def qtl_command(
    request: FitRequest,
    windows: Windows,
    split: Split | None,
    output: Output,
    running: Running,
    listener: Listener,
    given: Fileset | None = None,
) -> dict[str, Any]:
    """`given` are genotypes that are already open."""
    if request.method.is_papers:
        raise CalgwasError("qtl has only the default test, and none of the paper's methods.")
    if windows.finemap and request.method.coding != "additive":
        raise CalgwasError(f"--finemap needs the additive coding, and not --coding {request.method.coding}.")
    own_prefix, reads = prefix_of_part(output, split), [*request.source.files(), *request.files()]
    page = with_suffix(output.prefix, ".html")
    writes = [work_folder(own_prefix), *([Path(own_prefix)] if split else [*qtl_paths(output.prefix), page])]
    options = vars(request) | {"windows": windows, "split": split}
    with start_run("qtl", own_prefix, running, listener, reads, writes, **options) as run:
        phenotypes = read_traits(request.traits, run.journal)
        dataset, places = open_dataset(request.source, run.journal, run.threads, given), phenotypes.places
        if request.source.format in ("vcf", "bgen"):
            dataset = _remembered(dataset, run)
        load = MolecularLoader(phenotypes, dataset, split or Split(1, 1), windows.trans is not None)
        stored = fit_dataset(dataset, request, request.variants.for_the_panel(), run, load=load)
        del phenotypes, load
        part = _map_traits(dataset, stored, places, request, windows, split, work_folder(own_prefix), run)
        if split:
            publish_part(part, own_prefix, output.prefix, run.journal)
        else:
            finish_qtl([part], output.prefix, reads, run.journal)
            if output.report:
                from calgwas.workflows.report.page import save_qtl_page

                save_qtl_page(page, run.journal.record)
                run.journal.info(f"Wrote {page}.")
    return to_json(run.journal.record)


def _remembered(dataset: Dataset, run: Run) -> Dataset:
    """The fit reads the genotypes twice, and neighbouring windows overlap."""
    size = sum(2 * len(one.listed) * row_length(one.calls.n_samples, one.calls.dtype) for one in dataset.filesets)
    if run.on_cluster or size > REMEMBERED_SHARE * run.memory * MIB:
        return dataset
    return Dataset([replace(one, calls=RememberedCalls(one.calls, len(one.listed))) for one in dataset.filesets])


def _map_traits(
    dataset: Dataset,
    stored: StoredFit,
    places: pl.DataFrame,
    request: FitRequest,
    windows: Windows,
    split: Split | None,
    folder: Path,
    run: Run,
) -> Part:
    start, fit, scan = time.perf_counter(), stored.fit, ScanRequest(request.source, "", request.variants, split)
    describe_fit(stored, run.journal, each_trait=False)
    scanner, placer, chosen, description = prepare_scan(dataset, stored, scan, _identity(request, stored), run)
    scanner = replace(scanner, trait_sets=in_batches(scanner.trait_sets), pfilter=windows.trans)
    some = [list(range(min(MOST_TRAITS, len(fit.traits))))] * run.threads
    check_memory(dataset, scanner if windows.trans else replace(scanner, trait_sets=some), run)
    own = pl.DataFrame({"trait": [trait.name for trait in fit.traits]}).join(places, "trait", maintain_order="left")
    codes, chromosome = match_chromosomes(dataset, own, fit.n_autosomes)
    loci = Loci(chromosome, own["start"].to_numpy(), own["end"].to_numpy(), codes)
    trans = plan_tasks(placer, chosen, Split(1, 1), fit, True) if windows.trans else None
    plan = plan_windows(placer, chosen.between(0, len(dataset)), loci, windows.window, trans)
    description["request"]["windows"] = description["identity"]["--window, --trans or --finemap"] = asdict(windows)
    headers, finemapper = [header(OF_LEADS + columns(False, False, scanner.dosages)), *[header(OF_PAIRS)] * 2], None
    if windows.finemap:
        sizes, options = [(int(np.diff(plan.spans[some]).max()), len(some)) for some in plan.batches], Finemapping()
        finemapper = Finemapper(scanner, options, room_for_genotypes(sizes, dataset, scanner, options, run))
        headers += [header((*names, "trait")) for names in (finemap_columns(options.signals), OF_SIGNALS)]
    description |= {"n_tables": len(headers), "traits": places["trait"].to_list()}
    description["changed"] += change_times(request.files())
    work = Work(plan, qtl_task, Mapper(scanner, loci, windows.window, windows.trans, finemapper), fit.method)
    return write_part(folder, description, headers, work, start, run)[0]


def _identity(request: FitRequest, stored: StoredFit) -> str:
    """No fit is stored. Each part makes its own, which the same files and options decide."""
    files = {"pheno": None, "covar": None, "kinship": (), "keep": (), "remove": ()}
    options = asdict(request.traits) | asdict(request.samples) | asdict(request.method) | files
    made_from = [options, list(stored.about.inputs.values()), stored.fit.n_autosomes, stored.about.samples.analysed]
    return hashlib.sha256(json.dumps(made_from).encode()).hexdigest()
