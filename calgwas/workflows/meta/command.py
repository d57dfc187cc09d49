"""`calgwas meta`: pool several cohorts' tables, gene tests or fine-mapping. The files say which."""

from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any

from calgwas.errors import CalgwasError
from calgwas.io.atomic import with_suffix
from calgwas.io.files import fingerprint
from calgwas.io.results.covariance import covariance_kind
from calgwas.workflows.meta.finemap import pool_loci
from calgwas.workflows.meta.genes import pool_genes
from calgwas.workflows.meta.tables import pool_tables
from calgwas.workflows.meta.trait import TRAIT
from calgwas.workflows.options import Cohorts, LocusOptions, Output, Running
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.runtime.outputs import finemap_paths, gene_paths, loci_paths, table_paths
from calgwas.workflows.runtime.record import to_json
from calgwas.workflows.runtime.run import start_run
from calgwas.workflows.summary.stored import load_summary

KINDS = {None: "a table", "genes": "a .genes.cov", "finemap": "a .finemap.cov"}


def meta_command(request: Cohorts, output: Output, running: Running, listener: Listener) -> dict[str, Any]:
    kind, reads = _kind_of(request.files), [*request.files, *filter(None, [request.aaf_file, output.genes])]
    _refuse_other_flags(kind, request, output)
    prefix = output.prefix if kind is None else f"{output.prefix}.{kind}"
    with start_run("meta", prefix, running, listener, reads, _outputs(kind, request, output), cohorts=request) as run:
        inputs = run.journal.record.inputs = {path: fingerprint(path) for path in reads}
        for one, other in combinations(request.files, 2):
            if inputs[one] == inputs[other]:
                run.journal.warn(
                    f"{one} and {other} have the same content. A cohort that counts twice inflates the tests."
                )
        {None: pool_tables, "genes": pool_genes, "finemap": pool_loci}[kind](request, output, run)
    return to_json(run.journal.record)


def _kind_of(files: tuple[str, ...]) -> str | None:
    kinds = {covariance_kind(Path(path)): path for path in reversed(files)}
    if len(kinds) > 1:
        one, other = (f"{path} is {KINDS[kind]}" for kind, path in list(kinds.items())[-2:])
        raise CalgwasError(f"{other}, and {one}. Pool each kind of file in a run of its own.")
    for one, other in combinations(files, 2):
        if Path(one).samefile(other):
            raise CalgwasError(f"{other} is given twice. Give each cohort once.")
    return next(iter(kinds))


def _refuse_other_flags(kind: str | None, request: Cohorts, output: Output) -> None:
    given = {
        "--pheno-name": (request.pheno_name, None),
        "a species": (request.autosomes, None),
        "--genes": (output.genes, None),
        "a rule for loci": (output.loci != LocusOptions(), None),
        "--aaf-file": (request.aaf_file, "genes"),
        "--signals": (request.signals, "finemap"),
    }
    for flag, (value, own) in given.items():
        if value and own != kind:
            raise CalgwasError(f"{flag} is for {KINDS[own]}, and {request.files[0]} is {KINDS[kind]}.")


def _outputs(kind: str | None, request: Cohorts, output: Output) -> list[Path]:
    if kind is not None:
        return (gene_paths if kind == "genes" else finemap_paths)(output, [TRAIT])
    summary, earlier = with_suffix(output.prefix, ".summary"), list[Path]()
    with suppress(CalgwasError):
        earlier = [summary.with_name(one.table) for one in load_summary(summary).record.traits.values()]
    for table in earlier:
        if table.is_file() and any(map(table.samefile, request.files)):
            raise CalgwasError(
                f"{table} is from the run {output.prefix}, whose files this would replace. Choose another --out."
            )
    return [*table_paths(output, [TRAIT]), *loci_paths(output, [TRAIT]), summary, with_suffix(output.prefix, ".html")]
