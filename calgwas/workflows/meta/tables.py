"""Pooling tables: each is read into a scratch file, and then each stretch of the genome is pooled from all of them."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.associations.layout import read_layout
from calgwas.io.atomic import atomic, hasten, remove, with_suffix, writing
from calgwas.io.results.joining import finish_tables
from calgwas.io.results.table import OF_POOLED, header
from calgwas.io.tables.gene_models import read_genes
from calgwas.workflows.meta.checks import Agreement, pool_and_check, shared_kind
from calgwas.workflows.meta.cohorts import Cohort, compare_scales, describe_cohort, is_quantitative, read_cohort
from calgwas.workflows.meta.loci import find_loci, top_hits
from calgwas.workflows.meta.plan import Plan, plan_pooling
from calgwas.workflows.meta.task import Hits, Pooler, bytes_needed, pool_task
from calgwas.workflows.meta.trait import TRAIT, record_pooling
from calgwas.workflows.options import Cohorts, Output
from calgwas.workflows.report.command import write_report
from calgwas.workflows.runtime.journal import Journal, counted
from calgwas.workflows.runtime.outputs import loci_paths, table_paths, warn_of_earlier_results
from calgwas.workflows.runtime.record import VariantCounts
from calgwas.workflows.runtime.run import Run
from calgwas.workflows.summary.chunk import plotting_rate
from calgwas.workflows.summary.stored import RunSummary, save_summary
from calgwas.workflows.summary.whole_run import describe_results, inflation, warn_of_many_loci

BYTES_TO_READ = 100 << 20  # in each thread


class Written(NamedTuple):
    n_variants: int
    p_values: NDArray
    points: NDArray
    hits: Hits


def pool_tables(request: Cohorts, output: Output, run: Run) -> None:
    journal, table, genes = run.journal, run.scratch / "pooled.tsv", read_genes(output.genes) if output.genes else None
    with journal.stage("read"):
        cohorts = _read_cohorts(request, run)
    records, plan = [one.record for one in cohorts], plan_pooling(cohorts, request.autosomes)
    compare_scales(cohorts, kind := shared_kind(records), journal)
    record_pooling(records, kind, plan.n_autosomes, journal.record)
    journal.record.ask_for(output)
    run.need_memory("pooling", 0, run.threads * max(map(bytes_needed, plan.tasks)))
    units, most = (
        [] if is_quantitative(cohorts, kind) else [(one.unit, one.record.n or 1) for one in cohorts],
        int(plan.sizes.sum(1).max()),
    )
    rate = plotting_rate(int(plan.sizes.max(axis=0).sum()), 1)
    spills, least_score = [one.spill for one in cohorts], journal.record.loci.member_score

    def pool(in_doubt: NDArray) -> tuple[Written, Agreement]:
        return _write(Pooler(spills, plan.chromosomes, units, in_doubt, most, rate, least_score), plan, table, run)

    with journal.stage("pool"):
        written = pool_and_check(pool, records, plan.sizes, request.same_build, journal)
    if len(records) > 1 and not any(one.matched for one in records):
        raise CalgwasError("no two files share a variant. Do they name their chromosomes and their alleles alike?")
    with ThreadPoolExecutor(1) as aside:  # freeing gigabytes takes the disk seconds
        aside.map(remove, spills)
        with journal.stage("write"):
            summary = _finish(written, table, plan, output, journal)
        if output.report:
            with journal.stage("report"):
                write_report(output.prefix, summary, genes, journal)


def _read_cohorts(request: Cohorts, run: Run) -> list[Cohort]:
    layouts = [read_layout(path, request.pheno_name) for path in request.files]
    if request.pheno_name and not any("trait" in one.columns for one in layouts):
        raise CalgwasError("--pheno-name chooses a trait of a --one-table table, and no file has the column 'trait'.")
    run.need_memory("reading the tables", 0, min(run.threads, len(layouts)) * BYTES_TO_READ)
    with writing(run.scratch):
        run.scratch.mkdir(exist_ok=True)
    is_named, cohorts = request.pheno_name is not None, list[Cohort]()
    tasks = [(one, run.scratch.absolute() / f"{index}.rows", is_named) for index, one in enumerate(layouts)]
    for cohort in run.runner.map(read_cohort, tasks):
        cohorts.append(cohort)
        describe_cohort(cohort, run.journal)
        run.journal.listener.progress("Reading tables", len(cohorts), len(layouts))
    return cohorts


def _write(pooler: Pooler, plan: Plan, table: Path, run: Run) -> tuple[Written, Agreement]:
    shared, agreement, count, p_values, points, hits = run.runner.share(pooler), None, 0, [], [], []
    with writing(table), table.open("wb") as file:
        file.write(header(OF_POOLED))
        for piece in run.runner.map(pool_task, ((shared, *task) for task in enumerate(plan.tasks))):
            hits.append(piece.hits._replace(row=piece.hits.row + count, start=piece.hits.start + file.tell()))
            file.write(piece.text.data)
            hasten(file, file.tell() - len(piece.text))
            p_values.append(piece.p_values)
            points.append(piece.points)
            agreement, count = piece.agreement.plus(agreement), count + piece.n_variants
            run.journal.listener.progress("Pooling", len(hits), len(plan.tasks))
    assert agreement is not None
    joined = Hits(*map(np.concatenate, zip(*hits, strict=True)))
    return Written(count, np.sum(p_values, axis=0), np.concatenate(points), joined), agreement


def _finish(written: Written, table: Path, plan: Plan, output: Output, journal: Journal) -> RunSummary:
    record, trait = journal.record, journal.record.traits[TRAIT]
    paths = [*table_paths(output, [TRAIT]), *loci_paths(output, [TRAIT]), with_suffix(output.prefix, ".summary")]
    assert record.pooling
    leads, listing, record.pooling.forests = find_loci(table, written.hits, record.loci)
    record.variants = VariantCounts(written.n_variants, written.n_variants, {})
    trait.table, trait.status = paths[0].name, {"ok": written.n_variants}
    trait.genomic_inflation, trait.top_hits = inflation(written.p_values), top_hits(table, written.hits)
    describe_results(f"Pooled: {counted(written.n_variants, 'variant')}.", trait, journal)
    warn_of_many_loci(TRAIT, leads, journal)
    summary = RunSummary(record, plan.chromosomes, [], [leads], [written.points], [listing], [None])
    with writing(output.prefix), ExitStack() as stack:
        temporaries = [stack.enter_context(atomic(path)) for path in paths]
        finish_tables([table], temporaries[:1], output.format)
        temporaries[1].write_bytes(listing)
        save_summary(temporaries[2], summary)
        remove(with_suffix(output.prefix, ".html"))  # it shows an earlier run
    for path in paths:
        journal.info(f"Wrote {path}.")
    warn_of_earlier_results(output, paths[:1], [], journal)
    return summary
