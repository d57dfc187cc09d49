"""The end of `qtl`: its tables from its parts, with the q-values that need all traits, and its closing summary."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import polars as pl

from calgwas.errors import CalgwasError
from calgwas.gwas.qtl.windows import FALSE_DISCOVERIES, q_values
from calgwas.io.atomic import atomic, refuse_to_replace, remove, sync, with_suffix, writing
from calgwas.io.results.batches import table_batches
from calgwas.io.results.joining import fill_tables, is_whole, open_joined
from calgwas.io.results.parts import Part
from calgwas.io.results.table import NOT_CONVERGED, OF_LEADS, SMALLEST_P, as_cell, read_table
from calgwas.workflows.runtime.journal import Journal, counted
from calgwas.workflows.runtime.outputs import qtl_paths, warn_of_earlier
from calgwas.workflows.runtime.record import QtlHit, QtlResults
from calgwas.workflows.summary.finemap import describe_troubles
from calgwas.workflows.summary.genes import quantiles_of

TOP_TRAITS, TRAITS_LOGGED = 100, 5
DISTANCE_BINS = 41


def finish_qtl(parts: list[Part], out: str, reads: list[str], journal: Journal) -> None:
    windows, names = parts[0].description["request"]["windows"], parts[0].description["traits"]
    cis, *of_pairs = qtl_paths(out)[: 3 if windows["trans"] else 2]
    mapped = qtl_paths(out)[3:] if windows.get("finemap") else []
    paths = [cis, *of_pairs, *mapped]
    refuse_to_replace(paths, [*reads, *journal.record.inputs])
    leads = _read_leads(parts)
    if leads.is_empty() and not windows["trans"]:
        raise CalgwasError(
            f"no trait has a variant to test within {windows['window']:,} bases. Check the filters, and that the "
            "traits and the genotypes have positions of the same genome assembly."
        )
    with journal.stage("write"), writing(out), ExitStack() as stack:
        _write_cis(leads, names, stack.enter_context(atomic(cis)))
        fill_tables(parts, [stack.enter_context(atomic(path)) for path in of_pairs], "parquet", first=1)
        if mapped:
            loci = _write_significant(parts, leads, [stack.enter_context(atomic(path)) for path in mapped])
            describe_troubles(parts, journal, loci)
        remove(with_suffix(out, ".html"))  # it shows an earlier run
    n_trans = pl.scan_parquet(of_pairs[-1], glob=False).select(pl.len()).collect().item() if windows["trans"] else None
    if is_whole(parts):
        remove(parts[0].folder)
    signals = read_table(mapped[1]) if mapped else None
    n_signals = None if signals is None else len(signals)
    journal.record.qtl = _results(leads, len(names), windows["window"], n_trans, n_signals)
    _describe(journal.record.qtl, journal)
    if signals is not None:
        _describe_signals(mapped[0], signals, journal)
    for path in paths:
        journal.info(f"Wrote {path}.")
    warn_of_earlier([path for path in qtl_paths(out) if path not in paths], journal)


def _write_significant(parts: list[Part], leads: pl.DataFrame, paths: list[Path]) -> set[str]:
    """The fine-mapping's tables, which follow the parts' other three. Return their loci."""
    loci = set[bytes]()
    traits = {name.encode() for name in leads.filter(pl.col("q_value") <= FALSE_DISCOVERIES)["trait"]}
    for index, path in enumerate(paths, 3):
        with open_joined(parts, index) as table, path.open("wb") as out:
            out.write(table.readline())
            for line in table:
                if line[line.rindex(b"\t") + 1 : -1] in traits:
                    out.write(line)
                    loci.add(line[: line.index(b"\t")])
    return {locus.decode() for locus in loci}


def _describe_signals(variants: Path, found: pl.DataFrame, journal: Journal) -> None:
    journal.info(f"Fine-mapping: {counted(len(found), 'signal')}, in {counted(found['trait'].n_unique(), 'trait')}.")
    batches = table_batches(variants, {"trait": pl.String, "status": pl.String})
    if failed := sorted({name for batch in batches for name in batch.filter(status=NOT_CONVERGED)["trait"]}):
        journal.warn(
            f"the fine-mapping of {counted(len(failed), 'trait')}, such as '{failed[0]}', did not converge. Their "
            f"rows have the status {NOT_CONVERGED}."
        )


def _read_leads(parts: list[Part]) -> pl.DataFrame:
    """The rows' figures stay text."""
    with open_joined(parts, 0) as table:
        leads = pl.read_csv(table.read(), separator="\t", quote_char=None, infer_schema=False)
    p = np.maximum(np.exp(leads["log_p"].cast(pl.Float64).to_numpy()), SMALLEST_P)
    return leads.with_columns(trait_p_value=p, q_value=q_values(p))


def _write_cis(leads: pl.DataFrame, names: list[str], path: Path) -> None:
    """In the order of the phenotype BED."""
    figures = {name: [f"{value:.6g}" for value in leads[name]] for name in ("trait_p_value", "q_value")}
    leads = leads.with_columns(pl.Series(name, texts, pl.String) for name, texts in figures.items())
    table = pl.DataFrame({"trait": list(map(as_cell, names))}).join(leads, "trait", "left", maintain_order="left")
    table = table.select("trait", pl.col("n_variants").fill_null("0"), *figures, pl.exclude(*OF_LEADS, *figures))
    table.write_csv(path, separator="\t", quote_style="never", null_value="NA")
    sync(path)


def _results(leads: pl.DataFrame, n_traits: int, window: int, n_trans: int | None, n_signals: int | None) -> QtlResults:
    types = {int: pl.Int64, float: pl.Float64, str: pl.String}
    leads = leads.sort(pl.col("log_p").cast(pl.Float64), maintain_order=True)
    leads = leads.select(pl.col(name).cast(types[kind], strict=False) for name, kind in QtlHit.__annotations__.items())
    found = leads.filter(pl.col("q_value") <= FALSE_DISCOVERIES)
    return QtlResults(
        window=window,
        traits=n_traits,
        tested=len(leads),
        significant=len(found),
        pairs=int(leads["n_variants"].sum()),
        trans_pairs=n_trans,
        top=[QtlHit(*row) for row in leads.head(TOP_TRAITS).drop_nulls().iter_rows()],
        quantiles=quantiles_of(leads["trait_p_value"].to_numpy()),
        distances=np.histogram(found["distance"].to_numpy(), DISTANCE_BINS, (-window - 0.5, window + 0.5))[0].tolist(),
        signals=n_signals,
    )


def _describe(results: QtlResults, journal: Journal) -> None:
    journal.info(
        f"Traits: {results.tested:,} of {results.traits:,} tested, in {counted(results.pairs, 'pair')} with variants. "
        f"{results.significant:,} have a q-value of {FALSE_DISCOVERIES} or less. Top traits:"
    )
    for hit in results.top[:TRAITS_LOGGED]:
        journal.info(f"  {hit.trait:<22} {hit.rsid:<20} beta {hit.beta:>10.4g}   p {hit.trait_p_value:.2g}")
    if untested := results.traits - results.tested - len(journal.record.skipped):
        journal.info(f"With no variant to test within {results.window:,} bases: {counted(untested, 'trait')}.")
    if results.trans_pairs is not None:
        journal.info(f"Other pairs that pass --trans: {results.trans_pairs:,}.")
