"""`calgwas report`: the page, the tables of loci, and the plots as files."""

from dataclasses import replace
from pathlib import Path

import polars as pl
from msgspec import structs

from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, locked, refuse_to_replace, with_suffix, writing
from calgwas.io.results.batches import table_batches
from calgwas.io.tables.gene_models import Gene, read_genes
from calgwas.workflows.options import TABLE_FORMATS, Output
from calgwas.workflows.report.excerpt import SCORE, changed
from calgwas.workflows.report.page import save_gene_page, save_page, save_qtl_page
from calgwas.workflows.report.records import load_finemapping, load_gene_tests, load_qtl
from calgwas.workflows.runtime.journal import Journal, Listener
from calgwas.workflows.runtime.outputs import check_results, loci_paths
from calgwas.workflows.runtime.record import Hit, of_one_fit
from calgwas.workflows.summary.loci import loci_table
from calgwas.workflows.summary.stored import RunSummary, load_summary, stack_loci

PRINT_DPI = 300


def report_command(
    out: str, plot_format: str | None, gene_file: str | None, significance: float | None, listener: Listener
) -> None:
    journal = Journal(listener)
    with locked(out):
        if mapped := load_qtl(out):
            if plot_format or gene_file or significance:
                raise CalgwasError(f"--save-plots, --genes and --significance need a scan, and {out} is a run of qtl.")
            refuse_to_replace([page := with_suffix(out, ".html")], mapped.inputs)
            save_qtl_page(page, mapped)
            journal.info(f"Wrote {page}.")
            return
        if not with_suffix(out, ".summary").exists() and (gene_tests := load_gene_tests(out)):
            if plot_format or gene_file or significance:
                raise CalgwasError(
                    f"--save-plots, --genes and --significance need a scan, and {out} has only gene tests."
                )
            refuse_to_replace([page := with_suffix(out, ".html")], gene_tests.inputs)
            save_gene_page(page, gene_tests)
            journal.info(f"Wrote {page}.")
            return
        summary = load_summary(with_suffix(out, ".summary"))
        record, given = summary.record, [gene_file] if gene_file else []
        if significance is not None:
            record.loci = structs.replace(record.loci, significance=significance)
        table_format = next(one for one in TABLE_FORMATS if _tables(out, summary)[0].name.endswith(f".{one}"))
        check_results(Output(out, table_format, one_table=record.one_table), list(record.traits), given, record.inputs)
        genes = read_genes(gene_file) if gene_file else None
        summary = _with_rows(summary, _tables(out, summary))
        write_report(out, summary, genes, journal)
        _write_loci(out, summary, journal)
        if plot_format is not None:
            _save_plots(with_suffix(out, ".plots"), summary, _tables(out, summary), genes, plot_format)
            journal.info(f"Wrote the plots in {out}.plots.")


def write_report(out: str, summary: RunSummary, genes: list[Gene] | None, journal: Journal) -> None:
    if (gene_tests := load_gene_tests(out)) and not of_one_fit(gene_tests, summary.record):
        journal.warn(f"the gene tests of {out} are from another fit, and are left out of the report.")
        gene_tests = None
    if (mapped := load_finemapping(out)) and not of_one_fit(mapped, summary.record):
        journal.warn(f"the fine-mapping of {out} is from another fit, and is left out of the report.")
    elif mapped:
        for name in mapped.traits.keys() & summary.record.traits.keys():
            summary.record.traits[name].signals = mapped.traits[name].signals
        summary.record.warnings += [text for text in mapped.warnings if text not in summary.record.warnings]
    for warning in save_page(with_suffix(out, ".html"), summary, _tables(out, summary), genes, gene_tests):
        journal.warn(warning)
    journal.info(f"Wrote {out}.html.")


def _tables(out: str, summary: RunSummary) -> list[Path]:
    return [Path(out).with_name(trait.table) for trait in summary.record.traits.values()]


def _write_loci(out: str, summary: RunSummary, journal: Journal) -> None:
    paths = loci_paths(Output(out, one_table=summary.record.one_table), list(summary.record.traits))
    if summary.record.one_table:
        with atomic(paths[0]) as temporary:
            stack_loci(summary, temporary)
        journal.info(f"Wrote {paths[0]}.")
        return
    tables, journal.record.traits = (
        {table.name.casefold(): table for table in _tables(out, summary)},
        summary.record.traits,
    )
    for path, text in zip(paths, summary.loci_tables, strict=True):
        try:
            refuse_to_replace(
                [path], filter(None, [tables.get(path.name.casefold())])
            )  # the first release let a trait be called 'bmi.loci'
        except CalgwasError:
            text = None
        if text is None:
            journal.warn(f"{path} is not written: its trait's table cannot be read, or another's has that name.")
            continue
        with atomic(path) as temporary:
            temporary.write_bytes(text)
        journal.of_traits(f"Wrote {path}.")


def _save_plots(
    folder: Path, summary: RunSummary, tables: list[Path], genes: list[Gene] | None, plot_format: str
) -> None:
    from calgwas.workflows.report import plots

    with writing(folder):
        folder.mkdir(exist_ok=True)
    for name, figure in plots.all_figures(summary, tables, genes):
        with atomic(folder / f"{name}.{plot_format}") as temporary:
            temporary.write_bytes(plots.to_bytes(figure, plot_format, PRINT_DPI))


def _with_rows(summary: RunSummary, tables: list[Path]) -> RunSummary:
    """A summary of version 1 does not say which rows its leads are, so they are looked up."""
    loci, texts = list(summary.loci), list(summary.loci_tables)
    for trait, table in enumerate(tables):
        if texts[trait] is None:
            try:
                loci[trait], texts[trait] = _look_up(loci[trait], table)
            except CalgwasError:
                continue  # the page warns of it
    return replace(summary, loci=loci, loci_tables=texts)


def _look_up(leads: list[Hit], table: Path) -> tuple[list[Hit], bytes]:
    keys, first, header = ["chromosome", "base_pair_location", "rsid"], 0, ""
    wanted = [(lead.chromosome, str(lead.base_pair_location), lead.rsid) for lead in leads]
    candidates: dict[tuple[str, ...], list[tuple[float, int, str]]] = {key: [] for key in wanted}
    for batch in table_batches(table):
        if not {*keys, SCORE} <= set(batch.columns):
            raise changed(table)
        header, scores = "\t".join(batch.columns), batch[SCORE].cast(pl.Float64, strict=False)
        chosen = batch["base_pair_location"].is_in([key[1] for key in wanted]) & scores.is_not_null()
        for row in chosen.arg_true():
            cells = batch.row(row, named=True)
            if (key := tuple(cells[name] for name in keys)) in candidates:
                candidates[key].append((scores[row], first + row, "\t".join(cell or "" for cell in cells.values())))
        first += len(batch)
    if not header or not all(candidates.values()):
        raise changed(table)
    found = [
        min((abs(score - lead.neg_log_10_p_value), row, line) for score, row, line in candidates[key])
        for lead, key in zip(leads, wanted, strict=True)
    ]
    leads = [structs.replace(lead, row=row) for lead, (_, row, _) in zip(leads, found, strict=True)]
    return leads, loci_table(header.encode(), [line.encode() for _, _, line in found], leads)
