"""Folding many chunks' summaries into few of the same form, so that memory does not grow with the chunks."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.loci import LANES
from calgwas.io.results.parts import Entry
from calgwas.workflows.runtime.record import LocusRules
from calgwas.workflows.summary.chunk import (
    HIT,
    POINT,
    START,
    TOP_HITS,
    Summary,
    add_counts,
    from_text,
)

CHUNKS_AT_ONCE = 32
MOST_BYTES = 1 << 28  # of one table, in a folded entry. Past it, the next chunks start another.


class Folder:
    """Takes a part's entries in order. A folded entry spans its chunks' text, and has no checksums."""

    def __init__(self, loci: LocusRules, entries: Iterable[Entry] = ()) -> None:
        self._fold = partial(_fold, least_score=loci.member_score)
        self.count, self._done, self._open = 0, list[Entry](), list[Entry]()
        for entry in entries:
            self.add(entry)

    def add(self, entry: Entry) -> None:
        self.count += 1
        # The header and genes stay apart. So does a chunk of an older part, in whose text a hit must be searched for.
        if "traits" not in (entry.summary or {}) or "starts" not in entry.summary["traits"][0]:
            self._done += [*([self._fold(self._open)] if self._open else []), entry]
            self._open = []
            return
        self._open.append(entry)
        if len(self._open) == CHUNKS_AT_ONCE:
            self._open = [self._fold(self._open)]
            if max(self._open[0].sizes) > MOST_BYTES:
                self._done.append(self._open.pop())

    def entries(self) -> list[Entry]:
        return self._done + ([self._fold(self._open)] if self._open else [])


def _fold(entries: list[Entry], least_score: float) -> Entry:
    summaries, codes = [entry.summary for entry in entries], dict[str, int]()
    firsts = np.cumsum([0, *(sum(one["traits"][0]["status"]) for one in summaries[:-1])])
    recoded = [np.array([codes.setdefault(name, len(codes)) for name in one["chromosomes"]]) for one in summaries]
    traits = [_fold_trait(entries, trait, firsts, recoded, least_score) for trait in range(len(summaries[0]["traits"]))]
    rows = np.concatenate(
        [first + np.array(one["named"]["row"], int) for first, one in zip(firsts, summaries, strict=True)]
    )
    kept = np.flatnonzero(np.isin(rows, np.concatenate([from_text(one["hits"], HIT)["row"] for one in traits])))
    named: dict[str, Any] = {"row": rows[kept].tolist()}
    for name in summaries[0]["named"].keys() - {"row"}:
        cells = [cell for one in summaries for cell in one["named"][name]]
        named[name] = [cells[index] for index in kept.tolist()]
    sketches = np.concatenate([from_text(one["sketches"], np.int8) for one in summaries]).reshape(-1, LANES)
    summary = {key: add_counts(one[key] for one in summaries) for key in ("dropped", "calls")}
    whole = summary | {
        "traits": traits,
        "chromosomes": list(codes),
        "named": named,
        "sketches": sketches[kept].ravel(),
    }
    return Entry(np.sum([entry.sizes for entry in entries], axis=0).tolist(), [], whole)


def _fold_trait(
    entries: list[Entry], trait: int, firsts: NDArray, recoded: list[NDArray], least_score: float
) -> Summary:
    """Of the hits, only the strongest and those that may belong to a locus are kept."""
    own = [entry.summary["traits"][trait] for entry in entries]
    points, hits = (
        [from_text(one[key], kind).copy() for one in own] for key, kind in (("points", POINT), ("hits", HIT))
    )
    for some_points, some_hits, first, codes in zip(points, hits, firsts.tolist(), recoded, strict=True):
        some_points["chromosome"] = codes[some_points["chromosome"]]
        some_hits["row"] += first
    joined = np.concatenate(hits)
    kept = joined["score"] >= least_score
    kept[np.argsort(-joined["score"], kind="stable")[:TOP_HITS]] = True
    counts = {key: np.sum([one[key] for one in own], axis=0).tolist() for key in ("status", "p_values")}
    offsets = np.cumsum([0, *(entry.sizes[trait] for entry in entries[:-1])])
    starts = [  # a chunk with no hit of a locus notes none
        offset + (from_text(one["starts"], START) if len(one["starts"]) else np.zeros(len(some), START))
        for offset, one, some in zip(offsets, own, hits, strict=True)
    ]
    arrays = {
        "points": np.concatenate(points),
        "hits": joined[kept],
        "starts": np.concatenate(starts)[kept].astype(START),
    }
    return counts | arrays
