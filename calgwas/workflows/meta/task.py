"""One task of pooling tables: from every cohort's rows of a stretch, to its rows of the pooled table."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.meta.matching import Matched
from calgwas.gwas.meta.variants import Pooled, Reported, pool_variants
from calgwas.io.associations.rows import LAST_POSITION, as_table
from calgwas.io.associations.spill import FIGURES, SIZE, read_stretch
from calgwas.io.results.table import OF_POOLED, SMALLEST_P
from calgwas.kernels.meta.names import Names
from calgwas.kernels.text import NO_WHOLE
from calgwas.workflows.meta.checks import Agreement
from calgwas.workflows.scan.rows import RowWriter
from calgwas.workflows.summary.chunk import LOG_TENTH, P_BINS, POINT, TOP_HITS, as_records, luck_of

SIGNS = np.frombuffer(b"-0+?", np.uint8)
BYTES_PER_ROW = 600


@dataclass(frozen=True, eq=False)
class Pooler:
    """What all tasks share."""

    spills: list[Path]
    chromosomes: list[str]
    units: NDArray | None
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


def pool_task(pooler: Pooler, number: int, entries: list[NDArray]) -> Piece:
    places, tables, texts = zip(*map(read_stretch, pooler.spills, entries), strict=True)
    numbers, cohort = np.concatenate(tables), np.repeat(np.arange(len(places)), list(map(len, places)))
    names = Names.of(texts, numbers.view(np.uint32)[:, SIZE])
    matched = Matched(np.concatenate(places), cohort, names, pooler.in_doubt)
    reported = report(matched, *numbers.T[: len(FIGURES)])
    pooled, place = pool_variants(reported, pooler.units), matched.place[matched.first]
    variants = as_table(names.take(matched.first)).hstack(
        [
            pl.Series("chromosome", pooler.chromosomes)[place >> 32],
            pl.Series("position", place & LAST_POSITION),
            _directions(reported.beta),
        ]
    )
    lines, score = (
        RowWriter(variants, OF_POOLED).pairs(np.arange(len(place)), _figures(pooled)),
        pooled.log_p / LOG_TENTH,
    )
    p, rate = np.exp(pooled.log_p), pooler.plotting_rate
    shown = np.flatnonzero(p * luck_of(np.arange(len(p)) + (number << 20)) < rate)
    maf = np.nan_to_num(np.minimum(pooled.frequency, 1 - pooled.frequency)[shown], nan=0.5)
    columns = [place[shown] >> 32, place[shown] & LAST_POSITION, score[shown], maf, np.maximum(p[shown] / rate, 1)]
    hits = np.flatnonzero(score >= min(pooler.least_score, np.sort(score)[-TOP_HITS:][0]))
    return Piece(
        lines.text,
        len(p),
        np.bincount(np.minimum(p * P_BINS, P_BINS - 1).astype(np.int64), minlength=P_BINS),
        as_records(columns, POINT),
        Hits(place[hits], score[hits], hits, lines.starts[hits], np.dstack([one[:, hits].T for one in reported[:2]])),
        Agreement.of(matched, reported.frequency, pooler.most_variants),
    )


def report(
    matched: Matched, beta: NDArray, error: NDArray, log_p: NDArray, frequency: NDArray, *sizes: NDArray
) -> Reported:
    """From figures for each row."""
    beta, frequency = matched.spread(beta) * matched.sign, matched.frequencies(frequency)
    return Reported(beta, matched.spread(error), matched.spread(log_p), frequency, *map(matched.spread, sizes))


def _directions(beta: NDArray) -> pl.Series:
    letters = np.full((beta.shape[1] + 1, len(beta) + 1), ord("\n"), np.uint8)
    letters[0, :-1], letters[1:, :-1] = ord("d"), SIGNS[np.nan_to_num(np.sign(beta), nan=2).astype(np.int8) + 1].T
    return pl.read_csv(io.BytesIO(letters.tobytes()), infer_schema=False).to_series().alias("direction")


def _figures(pooled: Pooled) -> dict[str, NDArray]:
    return {
        "beta": pooled.beta,
        "standard_error": pooled.error,
        "effect_allele_frequency": pooled.frequency,
        "p_value": np.maximum(np.exp(pooled.log_p), SMALLEST_P),
        "n": np.where(np.isnan(pooled.n), NO_WHOLE, np.rint(pooled.n)).astype(np.int64),
        "neg_log_10_p_value": pooled.log_p / LOG_TENTH,
        "n_studies": pooled.n_studies,
        "p_value_heterogeneity": np.maximum(pooled.p_heterogeneity, SMALLEST_P),
        "i_squared": pooled.i_squared,
        "beta_random": pooled.beta_random,
        "standard_error_random": pooled.error_random,
        "p_value_random": np.maximum(np.exp(pooled.log_p_random), SMALLEST_P),
    }
