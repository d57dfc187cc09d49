"""What is kept of each chunk beside its rows, for the closing summary and the report. It is plain JSON."""

import base64
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.loci import LANES, Sketcher
from calgwas.io.results.table import SMALLEST_P, STATUSES
from calgwas.kernels.dosages import Rows
from calgwas.kernels.scan import layout
from calgwas.workflows.runtime.record import LocusRules

if TYPE_CHECKING:
    from calgwas.workflows.scan.rows import Tested

Summary = dict[str, Any]
P_BINS = 50
TOP_HITS = 5
FEWEST_POINTS, MOST_POINTS, POINTS_OF_ALL_TRAITS = 100, 3000, 450_000  # ranks that are plotted whole
LOG_TENTH = -np.log(10)
POINT = np.dtype([("chromosome", "<u4"), ("position", "<f4"), ("score", "<f4"), ("maf", "<f4"), ("weight", "<f4")])
HIT = np.dtype([("row", "<u4"), ("score", "<f8"), ("beta", "<f8"), ("standard_error", "<f8"), ("frequency", "<f8")])
START = np.dtype("<u4")
CALLS_SKETCHED_AT_ONCE = 1 << 21


def to_text(array: NDArray) -> str:
    return base64.b64encode(array.tobytes()).decode()


def from_text(text: str | NDArray, dtype: Any) -> NDArray:
    """A folded summary is never stored, and keeps its arrays as they are."""
    return np.frombuffer(base64.b64decode(text), dtype) if isinstance(text, str) else text


def as_records(columns: list[NDArray], dtype: np.dtype) -> NDArray:
    records = np.empty(len(columns[0]), dtype)
    for name, column in zip(dtype.names or (), columns, strict=True):
        records[name] = column
    return records


def luck_of(indices: NDArray) -> NDArray:
    """In place of a random number for each variant: evenly spread, and the same in any split."""
    return (indices + 1) * 0.6180339887498949 % 1


def _counts(codes: NDArray, size: int) -> NDArray:
    """Of each code in each row."""
    shifted = codes + size * np.arange(len(codes))[:, None]
    return np.bincount(shifted.ravel(), minlength=size * len(codes)).reshape(-1, size)


def _by_trait(values: NDArray, places: NDArray, n_traits: int) -> list[str]:
    edges = np.searchsorted(places, np.arange(n_traits + 1)).tolist()
    return [to_text(values[start:end]) if start < end else "" for start, end in pairwise(edges)]


def plotting_rate(n_variants: int, n_traits: int) -> float:
    """The p-value up to which every variant is plotted. A null variant of a later rank is with a chance."""
    return min(max(POINTS_OF_ALL_TRAITS // n_traits, FEWEST_POINTS), MOST_POINTS) / n_variants


class Sampler:
    """Chooses, for each trait of a chunk, the points to plot and the hits to name."""

    def __init__(
        self, variants: pl.DataFrame, chromosomes: NDArray, indices: NDArray, rate: float, loci: LocusRules
    ) -> None:
        self.loci = loci
        self.variants, self.position = variants, variants["position"].to_numpy()
        starts_a_run = np.diff(chromosomes.astype(np.int64), prepend=-1) != 0
        self.chromosomes = [variants["chromosome"][row] for row in np.flatnonzero(starts_a_run).tolist()]
        self.run_of = np.cumsum(starts_a_run) - 1
        self.rate = rate
        self.luck = luck_of(indices)
        self.named = np.zeros(len(variants), bool)

    def summarise(self, tested: "Tested", starts: NDArray) -> list[Summary]:
        """One for each trait. starts: (traits, variants) where each row begins in its trait's text."""
        log_p, effects = tested.log_p, tested.found.effects
        p, status = np.maximum(np.exp(log_p), SMALLEST_P), effects[..., layout.STATUS].T.astype(np.int64)
        bins = np.where(status == layout.TESTED, np.fmin(p * P_BINS, P_BINS - 1).astype(np.int64), P_BINS)
        statuses, p_values = _counts(status, len(STATUSES)), _counts(bins, P_BINS + 1)[:, :P_BINS]

        places, rows = plotted = np.nonzero(p * self.luck < self.rate)
        frequency, weight = tested.frequency(places, rows), np.maximum(p[plotted] / self.rate, 1)
        columns = [
            self.run_of[rows],
            self.position[rows],
            log_p[plotted] / LOG_TENTH,
            np.fmin(frequency, 1 - frequency),
        ]
        points = _by_trait(as_records([*columns, weight], POINT), places, len(p))

        is_hit = p <= self.loci.member_p
        has_members = is_hit.any(axis=1).tolist()
        if p.shape[1]:
            top = np.argpartition(log_p, min(TOP_HITS, p.shape[1]) - 1, axis=1)[:, :TOP_HITS]
            np.put_along_axis(is_hit, top, True, axis=1)
        places, rows = hit = np.nonzero(is_hit & (status == layout.TESTED))
        self.named[rows] = True
        figures = [effects[rows, places, kind] for kind in (layout.BETA, layout.ERROR)]
        hits = as_records([rows, log_p[hit] * (1 / LOG_TENTH), *figures, tested.frequency(places, rows)], HIT)
        parts = [
            statuses.tolist(),
            p_values.tolist(),
            points,
            *(_by_trait(one, places, len(p)) for one in (hits, starts[hit])),
        ]
        return [
            {"status": own[0], "p_values": own[1], "points": own[2], "hits": own[3], "starts": own[4] * is_needed}
            for is_needed, *own in zip(has_members, *parts, strict=True)
        ]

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
