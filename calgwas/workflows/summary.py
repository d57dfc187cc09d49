"""What is kept of each chunk beside its rows. Summaries are plain JSON, and add up."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

Summary = dict[str, Any]
STATUSES = ("ok", "all_missing", "monomorphic", "no_overlap", "collinear")  # by the kernels' codes
P_BINS = 50
TOP_HITS = 5
MEDIAN_CHI2 = 0.4549364231195724


def summarise_trait(variants: pl.DataFrame, status: NDArray, beta: NDArray, p: NDArray, score: NDArray) -> Summary:
    """`score` is −log10 p."""
    tested = np.flatnonzero(status == 0)
    top = tested[np.argpartition(-score[tested], TOP_HITS)[:TOP_HITS]] if len(tested) > TOP_HITS else tested
    names = variants[top].select("id", "chromosome", "position").rows()
    return {
        "status": np.bincount(status, minlength=len(STATUSES)).tolist(),
        "p_values": np.bincount(np.minimum(p[tested] * P_BINS, P_BINS - 1).astype(np.int64), minlength=P_BINS).tolist(),
        "top": [[score[row], *name, beta[row]] for row, name in zip(top, names, strict=True)],
    }


def add_counts(counts: Iterable[dict[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for more in counts:
        total.update(more)
    return dict(total)


def add_trait(summaries: list[Summary]) -> Summary:
    return {
        "status": np.sum([summary["status"] for summary in summaries], axis=0).tolist(),
        "p_values": np.sum([summary["p_values"] for summary in summaries], axis=0).tolist(),
        "top": sorted((hit for summary in summaries for hit in summary["top"]), reverse=True)[:TOP_HITS],
    }


def inflation(p_values: list[int]) -> float | None:
    """The median χ² over its expectation, from the histogram of p."""
    from statistics import NormalDist

    if not any(p_values):
        return None
    median = np.interp(sum(p_values) / 2, np.r_[0, np.cumsum(p_values)], np.linspace(0, 1, len(p_values) + 1))
    return NormalDist().inv_cdf(float(median) / 2) ** 2 / MEDIAN_CHI2
