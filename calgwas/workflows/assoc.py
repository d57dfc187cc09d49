"""`calgwas assoc`: fit, scan and report in one."""

import json
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from calgwas import __version__
from calgwas.errors import CalgwasError
from calgwas.io.atomic import remove, with_suffix, writing
from calgwas.io.files import change_times, fingerprint
from calgwas.io.genotypes.fileset import Fileset
from calgwas.io.results.fit_identity import fit_identity
from calgwas.io.tables.gene_models import read_genes
from calgwas.workflows.fit.command import announce_fit, fit_dataset
from calgwas.workflows.fit.relatives import kin0_path, write_pairs
from calgwas.workflows.fit.request import FitRequest
from calgwas.workflows.fit.stored import StoredFit, load_fit, save_fit
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.sources import open_dataset
from calgwas.workflows.merge import finish
from calgwas.workflows.options import Conditions, Output, Running
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.runtime.outputs import check_results
from calgwas.workflows.runtime.record import to_json
from calgwas.workflows.runtime.run import Run, start_run
from calgwas.workflows.scan.command import ScanRequest, scan_dataset, work_folder
from calgwas.workflows.scan.conditions import find_conditions


def assoc_command(
    request: FitRequest,
    conditions: Conditions,
    output: Output,
    running: Running,
    listener: Listener,
    given: Fileset | None = None,
) -> dict[str, Any]:
    """`given` are genotypes that are already open."""
    out, reads = output.prefix, [*request.source.files(), *request.files(), *filter(None, [output.genes])]
    reads += conditions.condition_list
    fit_path, receipt = with_suffix(out, ".fit"), work_folder(out).with_suffix(".receipt")
    with start_run(
        "assoc", out, running, listener, reads, [fit_path, kin0_path(out), receipt, work_folder(out)], **vars(request)
    ) as run:
        genes = read_genes(output.genes) if output.genes else None
        run.journal.record.ask_for(output)
        dataset = open_dataset(request.source, run.journal, run.threads, given)
        find_conditions(dataset, conditions)  # a wrong ID should not cost a fit
        stored = _resume_or_fit(dataset, request, output, fit_path, receipt, run)
        scan = ScanRequest(request.source, str(fit_path), request.variants, conditions=conditions)
        summary = finish([scan_dataset(dataset, stored, scan, work_folder(out), run)], output, reads, run.journal)
        write_pairs(out, stored.fit.pairs, stored.samples, run.journal)
        remove(receipt)
        announce_fit(fit_path, run.journal)
        if output.report:
            from calgwas.workflows.report.command import write_report

            with run.journal.stage("report"):
                write_report(out, summary, genes, run.journal)
    return to_json(run.journal.record)


def _resume_or_fit(
    dataset: Dataset, request: FitRequest, output: Output, path: Path, receipt: Path, run: Run
) -> StoredFit:
    """Until the run ends, a receipt says what the fit at `path` was made from."""
    inputs = dataset.fingerprints | {file: fingerprint(file) for file in request.files()}
    made_from = json.dumps([__version__, asdict(request), inputs, change_times(inputs)])
    with suppress(OSError, ValueError, CalgwasError):
        if receipt.read_text() == made_from + fit_identity(path):
            stored = load_fit(path)
            run.journal.info(f"Resuming: {path} was finished before.")
            return stored
    check_traits = partial(check_results, output, given=request.source.files() + request.files(), recorded={})
    stored = fit_dataset(dataset, request, request.variants.for_the_panel(), run, check_traits)
    save_fit(path, stored)
    with writing(receipt):
        receipt.write_text(made_from + fit_identity(path))
    return stored
