"""The end of fine-mapping: its tables from its parts, and its closing summary."""

from contextlib import ExitStack
from pathlib import Path

import polars as pl

from calgwas.io.atomic import atomic, refuse_to_replace, remove, writing
from calgwas.io.results.batches import table_batches
from calgwas.io.results.joining import fill_covariances, fill_tables, is_whole
from calgwas.io.results.parts import Part
from calgwas.io.results.table import NOT_CONVERGED, read_table
from calgwas.workflows.options import Output
from calgwas.workflows.runtime.journal import Journal, counted
from calgwas.workflows.runtime.outputs import covariance_paths, finemap_paths, warn_of_earlier
from calgwas.workflows.runtime.record import CredibleSet, Signals, from_json

MEMBERS_KEPT = 30  # of a set, for the report
SETS_LOGGED = 5
READ = {"locus": pl.String, "rsid": pl.String, "base_pair_location": pl.Int64, "pip": pl.Float64}
READ |= {"signal": pl.Int64, "status": pl.String}
TROUBLES = {
    "strays": "some variants are left out. Unlike the rest, they lie in a fileset of other samples, or across X's "
    "pseudo-autosomal bound",
    "cut": "the polygenic score holds some of the variants, because the fit had one chromosome and cut it. That can "
    "hide a signal or make one. Fit on the whole genome, or with --outcome-model none",
    "full": "every signal that is allowed has a set. If there are more, the sets can be wrong. In finemap or meta, "
    "raise that number with --signals",
}


def finish_finemap(parts: list[Part], output: Output, reads: list[str], journal: Journal) -> None:
    record, names = journal.record, list(journal.record.traits)
    tables, stored = finemap_paths(output, names), covariance_paths(output.prefix, names, "finemap")
    written = stored * parts[0].description["request"]["finemap"]["write_covariance"]
    refuse_to_replace(tables + written, [*reads, *record.inputs])
    describe_troubles(parts, journal)
    with journal.stage("write"), writing(output.prefix), ExitStack() as stack:
        fill_tables(parts, [stack.enter_context(atomic(path)) for path in tables], output.format)
        fill_covariances(parts, [stack.enter_context(atomic(path)) for path in written], len(tables))
    if is_whole(parts):
        remove(parts[0].folder)
    for name, variants, signals in zip(names, tables, tables[len(names) :], strict=False):
        record.traits[name].table = variants.name
        summarise_signals(name, variants, signals, journal)
    for path in tables + written:
        journal.of_traits(f"Wrote {path}.")
    warn_of_earlier([] if written else stored, journal)


def describe_troubles(parts: list[Part], journal: Journal, loci: set[str] | None = None) -> None:
    """Of these loci, or of all."""
    summaries = [entry.summary or {} for part in parts for entry in part.entries()]
    for key, text in TROUBLES.items():
        if names := [name for summary in summaries for name in summary.get(key, []) if loci is None or name in loci]:
            journal.warn(f"in {len(names):,} of the loci, such as {names[0]}, {text}.")


def summarise_signals(name: str, variants: Path, signals: Path, journal: Journal) -> None:
    """Of one trait's two tables."""
    loci, members = dict[str, bool](), dict[tuple[str, int], list[tuple[str, int, float]]]()
    for batch in table_batches(variants, READ):
        ends = batch.group_by("locus", maintain_order=True).agg(pl.col("status").eq(NOT_CONVERGED).any())
        loci |= {locus: failed or loci.get(locus, False) for locus, failed in ends.iter_rows()}
        for locus, rsid, position, pip, signal, _ in batch.select(list(READ)).drop_nulls("signal").iter_rows():
            members.setdefault((locus, signal), []).append((rsid, position, round(pip, 4)))
    rows = read_table(signals).to_dicts()
    for row in rows:
        row["members"] = sorted(members.get((row["locus"], row["signal"]), []), key=lambda one: -one[2])[:MEMBERS_KEPT]
    found = Signals(list(loci), [locus for locus, failed in loci.items() if failed], from_json(rows, list[CredibleSet]))
    journal.record.traits[name].signals = found
    in_loci = counted(len(loci), "locus", "loci")
    journal.of_traits(f"Trait '{name}': {counted(len(found.sets), 'signal')} in {in_loci}.")
    for one in sorted(found.sets, key=lambda one: one.p_value or 1)[:SETS_LOGGED]:
        journal.of_traits(f"  {one.rsid:<20} {one.locus:<24} a set of {counted(one.set_size, 'variant')}")
    if found.unconverged:
        journal.warn(
            f"trait '{name}' did not converge in {len(found.unconverged):,} of its loci, such as "
            f"{found.unconverged[0]}. Their rows have the status {NOT_CONVERGED}."
        )
