"""What the page takes from a trait's table, in one pass: names, neighbours, other traits' leads, and p by frequency."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.results.batches import table_batches
from calgwas.workflows.report.genome import Genome
from calgwas.workflows.report.quantiles import FREQUENCY_BANDS, frequency_band
from calgwas.workflows.report.regions import Region, overlapping
from calgwas.workflows.runtime.record import Hit
from calgwas.workflows.summary.chunk import P_BINS, luck_of

Table = Path | pl.DataFrame
SCORE = "neg_log_10_p_value"
SCHEMA = {
    **dict.fromkeys(("chromosome", "rsid", "effect_allele", "other_allele"), pl.String),
    **dict.fromkeys(("beta", "standard_error", "effect_allele_frequency", SCORE), pl.Float64),
    "base_pair_location": pl.Int64,
}
WEAK_SCORE = 2
LARGEST_POWER = 300
MOST_WEAK_VARIANTS = 2_000_000  # in a larger scan, a region keeps only a share of its weak variants


class Sampling(NamedTuple):
    """A variant is taken with the chance `sure_p` / p, and at least `least`."""

    sure_p: float = 0
    least: float = 0

    def chances(self, score: NDArray) -> NDArray:
        return np.clip(self.sure_p * 10 ** np.minimum(score, LARGEST_POWER, dtype=float), self.least, 1)


@dataclass(frozen=True)
class Excerpt:
    variants: pl.DataFrame  # the table's columns, with `row`, `code` and `position`
    at_leads: NDArray  # (leads, 3) beta, its standard error and the score, or NaN
    p_values: NDArray  # (bands of frequency, P_BINS) counts


def read_excerpt(table: Table, genome: Genome, regions: list[Region], sampling: Sampling, leads: list[Hit]) -> Excerpt:
    """The variants in `regions`, and a sample of the others. `leads` are those of all traits."""
    if isinstance(table, pl.DataFrame) and not SCHEMA.keys() <= set(table.columns):
        raise changed(table)
    batches: Iterable[pl.DataFrame] = table_batches(table, SCHEMA) if isinstance(table, Path) else [table]
    rows, found = np.array([-1 if lead.row is None else lead.row for lead in leads]), np.full((len(leads), 4), np.nan)
    kept, counts, first = [], np.zeros(len(FREQUENCY_BANDS) * P_BINS, np.int64), 0
    stride = -(-genome.n_variants // MOST_WEAK_VARIANTS)
    for batch in batches:
        row = np.arange(first, first + len(batch))
        if len(own := np.flatnonzero((rows >= first) & (rows < first + len(batch)))):
            found[own] = batch[rows[own] - first].select("beta", "standard_error", SCORE, "base_pair_location")
        first += len(batch)
        code = batch["chromosome"].replace_strict(genome.codes, default=-1, return_dtype=pl.Int64).to_numpy()
        position = batch["base_pair_location"].fill_null(0).to_numpy() if genome.mapped else row + 1
        score, frequency = batch[SCORE].to_numpy(), batch["effect_allele_frequency"].to_numpy()
        tested = (score >= 0) & (code >= 0)
        counts += _count(score[tested], frequency[tested])
        near = overlapping(regions, code, position) & ((score >= WEAK_SCORE) | (row % stride == 0))
        batch = batch.select(list(SCHEMA)).with_columns(row=row, code=code, position=position)
        kept.append(batch.filter(tested & (near | (luck_of(row) < sampling.chances(score)))))
    if first != genome.n_variants or any(
        lead.row is not None and lead.base_pair_location != position
        for lead, position in zip(leads, found[:, 3], strict=True)
    ):
        raise changed(table)
    return Excerpt(pl.concat(kept), found[:, :3], counts.reshape(-1, P_BINS))


def changed(table: Table) -> CalgwasError:
    return CalgwasError(f"{table if isinstance(table, Path) else 'A table'} has changed since the run.")


def _count(score: NDArray, frequency: NDArray) -> NDArray:
    bins = np.minimum(10**-score * P_BINS, P_BINS - 1).astype(np.int64)
    bands = frequency_band(np.minimum(frequency, 1 - frequency))
    return np.bincount(bands * P_BINS + bins, minlength=len(FREQUENCY_BANDS) * P_BINS)


def leads_alone(leads: list[Hit], genome: Genome) -> pl.DataFrame:
    """In place of an excerpt's variants, where the table cannot be read."""
    rows = [
        [*(getattr(lead, name) for name in SCHEMA), lead.row, genome.codes[lead.chromosome], genome.position(lead)]
        for lead in leads
    ]
    return pl.DataFrame(rows, SCHEMA | dict.fromkeys(("row", "code", "position"), pl.Int64), orient="row")
