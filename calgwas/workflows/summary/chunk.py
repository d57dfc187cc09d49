"""What is kept of each chunk beside its rows, for the closing summary and the report. It is plain JSON."""

import base64
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.loci import LANES, Sketcher
from calgwas.kernels.dosages import Rows
from calgwas.workflows.runtime.record import LocusRules

Summary = dict[str, Any]
STATUSES = ("ok", "all_missing", "monomorphic", "no_overlap", "collinear", "too_rare")  # by the kernels' codes
P_BINS = 50
TOP_HITS = 5
ALL_POINTS_UP_TO = 3000  # rank; a null variant of a later rank is plotted with the chance 3000 / rank
POINT = np.dtype([("chromosome", "<u4"), ("position", "<f4"), ("score", "<f4"), ("maf", "<f4"), ("weight", "<f4")])
HIT = np.dtype([("row", "<u4"), ("score", "<f8"), ("beta", "<f8"), ("standard_error", "<f8"), ("frequency", "<f8")])
START = np.dtype("<u4")
CALLS_SKETCHED_AT_ONCE = 1 << 21


def to_text(array: NDArray) -> str:
    return base64.b64encode(array.tobytes()).decode()


def from_text(text: str | NDArray, dtype: Any) -> NDArray:
    """A folded summary is never stored, and keeps its arrays as they are."""
    return np.frombuffer(base64.b64decode(text), dtype) if isinstance(text, str) else text


def _records(columns: list[NDArray], dtype: np.dtype) -> NDArray:
    records = np.empty(len(columns[0]), dtype)
    for name, column in zip(dtype.names or (), columns, strict=True):
        records[name] = column
    return records


def luck_of(indices: NDArray) -> NDArray:
    """In place of a random number for each variant: evenly spread, and the same in any split."""
    return (indices + 1) * 0.6180339887498949 % 1


class Sampler:
    """Chooses, for each trait of a chunk, the points to plot and the hits to name."""

    def __init__(
        self, variants: pl.DataFrame, chromosomes: NDArray, indices: NDArray, n_variants: int, loci: LocusRules
    ) -> None:
        self.loci = loci
        self.variants, self.position = variants, variants["position"].to_numpy()
        starts_a_run = np.diff(chromosomes.astype(np.int64), prepend=-1) != 0
        self.chromosomes = [variants["chromosome"][row] for row in np.flatnonzero(starts_a_run).tolist()]
        self.run_of = np.cumsum(starts_a_run) - 1
        self.rate = ALL_POINTS_UP_TO / n_variants
        self.luck = luck_of(indices)
        self.named = np.zeros(len(variants), bool)

    def summarise(self, figures: dict[str, NDArray], starts: NDArray) -> Summary:
        """`starts` say where the trait's rows begin in its text."""
        status, frequency = figures["status"], figures["effect_allele_frequency"]
        p, score = figures["p_value"], figures["neg_log_10_p_value"]
        tested, plotted = np.flatnonzero(status == 0), np.flatnonzero(p * self.luck < self.rate)
        maf, weight = np.minimum(frequency[plotted], 1 - frequency[plotted]), np.maximum(p[plotted] / self.rate, 1)
        points = [self.run_of[plotted], self.position[plotted], score[plotted], maf, weight]
        top = tested[np.argpartition(p[tested], TOP_HITS)[:TOP_HITS]] if len(tested) > TOP_HITS else tested
        rows = np.union1d(top, np.flatnonzero(p <= self.loci.member_p))
        self.named[rows] = True
        hits = [rows, score[rows], figures["beta"][rows], figures["standard_error"][rows], frequency[rows]]
        return {
            "status": np.bincount(status, minlength=len(STATUSES)).tolist(),
            "p_values": np.bincount(
                np.minimum(p[tested] * P_BINS, P_BINS - 1).astype(np.int64), minlength=P_BINS
            ).tolist(),
            "points": to_text(_records(points, POINT)),
            "hits": to_text(_records(hits, HIT)),
            "starts": to_text(starts[rows].astype(START)) if (score[rows] >= self.loci.member_score).any() else "",
        }

    def shared(self, blocks: list[tuple[NDArray, NDArray]]) -> Summary:
        """The names and sketches of the variants that are any trait's hits, from some rows and their sketches."""
        named, (sketched, found) = np.flatnonzero(self.named), map(np.concatenate, zip(*blocks, strict=True))
        sketches = np.zeros((len(named), LANES), np.int8)
        kept = self.named[sketched]
        sketches[np.searchsorted(named, sketched[kept])] = found[kept]
        # Row by row, because a gather would wait for polars' threads.
        names = [self.variants.row(row, named=True) for row in named.tolist()]
        return {
            "chromosomes": self.chromosomes,
            "named": {"row": named.tolist(), **{name: [row[name] for row in names] for name in self.variants.columns}},
            "sketches": to_text(sketches),
        }


def sketch_hits(rows: Rows, hits: NDArray, sketcher: Sketcher) -> NDArray:
    """Those of the variants that may belong to a locus."""
    size = 1 + CALLS_SKETCHED_AT_ONCE // len(sketcher.lane)
    sketches = [sketcher.sketch(rows.take(hits[at : at + size]).packed) for at in range(0, len(hits), size)]
    return np.concatenate([np.zeros((0, LANES), np.int8), *sketches])


def add_counts(counts: Iterable[dict[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for more in counts:
        total.update(more)
    return dict(total)
