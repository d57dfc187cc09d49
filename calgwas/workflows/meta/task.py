"""One task of pooling tables: from every cohort's rows of a stretch, to its rows of the pooled table."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.meta.matching import Matched
from calgwas.gwas.meta.variants import Pooled, log_p_of, pool_variants
from calgwas.io.associations.rows import LAST_POSITION, as_table
from calgwas.io.associations.spill import ROW_BYTES, ROWS, ROWS_END, read_stretch
from calgwas.io.results.table import OF_POOLED, SMALLEST_P
from calgwas.kernels.meta.effects import BETA, ERROR, FREQUENCY
from calgwas.kernels.text import NO_WHOLE
from calgwas.workflows.meta.checks import Agreement
from calgwas.workflows.scan.rows import RowWriter
from calgwas.workflows.summary.chunk import LOG_TENTH, P_BINS, POINT, TOP_HITS, as_records, luck_of

BYTES_PER_ROW, BYTES_PER_VARIANT = 150, 1000


@dataclass(frozen=True, eq=False)
class Pooler:
    """What all tasks share."""

    spills: list[Path]
    chromosomes: list[str]
    units: list[tuple[float, int]]
    in_doubt: NDArray
    most_variants: int  # of a cohort
    plotting_rate: float
    least_score: float  # of a locus's member


class Hits(NamedTuple):
    """The strongest variants, and all that may belong to a locus."""

    place: NDArray
    score: NDArray
    row: NDArray
    start: NDArray  # of its line
    effects: NDArray  # (hits, cohorts, 2) beta and its error


class Piece(NamedTuple):
    text: NDArray
    n_variants: int
    p_values: NDArray  # a histogram
    points: NDArray
    hits: Hits
    agreement: Agreement


def bytes_needed(entries: list[NDArray]) -> int:
    """If the cohorts have about twice as many variants as the largest."""
    rows = [int((own[:, ROWS_END] - own[:, ROWS]).sum()) // ROW_BYTES for own in entries]
    return BYTES_PER_ROW * sum(rows) + BYTES_PER_VARIANT * min(sum(rows), 2 * max(rows))


def pool_task(pooler: Pooler, number: int, entries: list[NDArray]) -> Piece:
    places, cohort, numbers, names = read_stretch(pooler.spills, entries)
    matched = Matched(places, cohort, names, numbers[:, FREQUENCY], pooler.in_doubt)
    pooled, place = pool_variants(matched, matched.rows, numbers, pooler.units), matched.place[matched.first]
    variants = as_table(names.take(matched.first)).hstack(
        [
            pl.Series("chromosome", pooler.chromosomes)[place >> 32],
            pl.Series("position", place & LAST_POSITION),
            _directions(pooled.signs),
        ]
    )
    lines = RowWriter(variants, OF_POOLED).pairs(np.arange(len(place)), figures := _figures(pooled))
    p, score, rate = figures["p_value"], figures["neg_log_10_p_value"], pooler.plotting_rate
    shown = np.flatnonzero(p * luck_of(np.arange(len(p)) + (number << 20)) < rate)
    maf = np.nan_to_num(np.minimum(pooled.frequency, 1 - pooled.frequency)[shown], nan=0.5)
    columns = [place[shown] >> 32, place[shown] & LAST_POSITION, score[shown], maf, np.maximum(p[shown] / rate, 1)]
    hits = np.flatnonzero(score >= min(pooler.least_score, np.partition(score, top := max(len(p) - TOP_HITS, 0))[top]))
    return Piece(
        lines.text,
        len(p),
        np.bincount(np.minimum(p * P_BINS, P_BINS - 1).astype(np.int64), minlength=P_BINS),
        as_records(columns, POINT),
        Hits(place[hits], score[hits], hits, lines.starts[hits], _effects(matched, matched.rows[hits], numbers)),
        Agreement.of(matched, pooler.most_variants),
    )


def _effects(matched: Matched, rows: NDArray, numbers: NDArray) -> NDArray:
    effects = np.dstack([numbers[rows, BETA] * matched.sign(rows), numbers[rows, ERROR]])
    return np.where(rows[..., None] < 0, np.nan, effects).astype(np.float32)


def _directions(signs: NDArray) -> pl.Series:
    lines = np.pad(signs, [(0, 0), (0, 1)], constant_values=ord("\n"))
    return pl.read_csv(io.BytesIO(b"direction\n" + lines.tobytes()), infer_schema=False).to_series()


def _figures(pooled: Pooled) -> dict[str, NDArray]:
    log_p, (p_heterogeneity, i_squared) = log_p_of(pooled.beta / pooled.error), pooled.heterogeneity()
    return {
        "beta": pooled.beta,
        "standard_error": pooled.error,
        "effect_allele_frequency": pooled.frequency,
        "p_value": np.maximum(np.exp(log_p), SMALLEST_P),
        "n": np.where(np.isnan(pooled.n), NO_WHOLE, np.rint(pooled.n)).astype(np.int64),
        "neg_log_10_p_value": log_p / LOG_TENTH,
        "n_studies": pooled.n_studies.astype(np.int64),
        "p_value_heterogeneity": np.maximum(p_heterogeneity, SMALLEST_P),
        "i_squared": i_squared,
        "beta_random": pooled.beta_random,
        "standard_error_random": pooled.error_random,
        "p_value_random": np.maximum(np.exp(log_p_of(pooled.beta_random / pooled.error_random)), SMALLEST_P),
    }
