"""The closing summary of gene tests, from their tables."""

from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.io.results.table import read_table
from calgwas.workflows.runtime.journal import Journal, counted, itemise
from calgwas.workflows.runtime.record import GeneHit, GeneResults, from_json

TOP_GENES, GENES_LOGGED = 20, 5
QUANTILES = 80
FALSE_POSITIVES = 0.05  # expected among all genes of a trait
NO_CARRIER, TOO_COMMON, OTHER_ALLELE_RARE = (
    "no_carrier",
    "too_common",
    "other_allele_rare",
)  # why a variant is in no bin


def describe_unbinned(counts: dict[str, int], journal: Journal) -> None:
    journal.record.unbinned = counts
    if count := counts.get(NO_CARRIER):
        journal.info(f"In no bin, for want of a carrier: {counted(count, 'variant')} of the masks.")
    if count := counts.get(TOO_COMMON):
        journal.warn(f"no bin has {counted(count, 'variant')} of the masks, whose frequencies exceed --aaf-bins.")
    if count := counts.get(OTHER_ALLELE_RARE):
        journal.warn(
            f"no bin has {counted(count, 'rare variant')} of the masks, because the effect allele is the common one. "
            "If the alleles are the wrong way round, make the rare one A1 or ALT, as plink2 --maj-ref force does."
        )


def summarise_genes(tables: list[Path], journal: Journal) -> None:
    for (name, trait), path in zip(journal.record.traits.items(), tables, strict=True):
        table = read_table(path)
        trait.table, trait.genes = path.name, _results(table)
        trait.status = dict(sorted(table["status"].value_counts().iter_rows()))
        untested = itemise({status: count for status, count in trait.status.items() if status != "ok"})
        journal.info(
            f"Trait '{name}': {trait.genes.tested:,} genes tested, in {trait.status.get('ok', 0):,} rows. Rows not "
            f"tested: {untested}. {trait.genes.significant:,} genes pass Bonferroni's bound. Top genes:"
        )
        for hit in trait.genes.top[:GENES_LOGGED]:
            journal.info(
                f"  {hit.gene:<20} {f'{hit.chromosome}:{hit.base_pair_location}':<14} p {hit.gene_p_value:.2g}"
            )
    if not any(trait.genes and trait.genes.tested for trait in journal.record.traits.values()):
        journal.warn("no gene was tested. --aaf-bins bounds the frequency of the effect allele: is that the rarer one?")


def _results(table: pl.DataFrame) -> GeneResults:
    rows = table.drop_nulls("p_value").sort("gene_p_value", -pl.col("neg_log_10_p_value"), maintain_order=True)
    genes = rows.unique(["gene", "chromosome"], keep="first", maintain_order=True)
    p, top = genes["gene_p_value"].to_numpy(), from_json(genes.head(TOP_GENES).to_dicts(), list[GeneHit])
    return GeneResults(len(p), int((p * len(p) < FALSE_POSITIVES).sum()), top, quantiles_of(p))


def quantiles_of(p: NDArray) -> list[tuple[float, float]]:
    """Some points of a QQ plot, from rising p-values."""
    ranks = np.unique(np.geomspace(1, len(p), QUANTILES).round().astype(int)) if len(p) else np.zeros(0, int)
    expected, observed = (
        np.round(-np.log10(some), 3).tolist() for some in ((ranks - 0.5) / max(len(p), 1), p[ranks - 1])
    )
    return list(zip(expected, observed, strict=True))
