"""Cutting the traits into tasks. Neighbours go together, since their windows share most of their variants."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.workflows.scan.plan import Placer
from calgwas.workflows.scan.plan import Plan as ScanPlan

MOST_TRAITS = 48
MOST_PAIRS = 1 << 18  # of a task's traits with all of its variants, unless one trait has more


class Loci(NamedTuple):
    """Where the fit's traits lie. They are in order of chromosome and start."""

    chromosome: NDArray  # a code, or -1
    start: NDArray
    end: NDArray
    codes: NDArray  # of the dataset's chromosomes


@dataclass(frozen=True)
class Plan:
    """The windows' tasks come first, and then any for the other pairs."""

    placer: Placer
    order: NDArray  # the chosen variants, by chromosome and position
    spans: NDArray  # (traits, 2) each one's window, in that order
    batches: list[list[int]]  # of traits
    trans: ScanPlan | None

    def __len__(self) -> int:
        return len(self.batches) + (len(self.trans) if self.trans else 0)

    def _variants(self, traits: list[int]) -> NDArray:
        spans = self.spans[traits]
        return self.order[spans[:, 0].min() : spans[:, 1].max()]

    @cached_property
    def before(self) -> NDArray:
        own = np.cumsum([0, *(len(self._variants(traits)) for traits in self.batches)])
        return np.concatenate([own, own[-1] + self.trans.before[1:]]) if self.trans else own

    def tasks(self, first: int) -> Iterator[tuple[Any, ...]]:
        dataset = self.placer.dataset
        for traits in self.batches[first:]:
            variants = dataset.take(indices := np.sort(self._variants(traits)))
            yield traits, dataset.blocks(indices), variants, self.placer.places(indices, variants), None
        for task in self.trans.tasks(max(first - len(self.batches), 0)) if self.trans else ():
            yield None, *task


def plan_windows(placer: Placer, chosen: NDArray, loci: Loci, window: int, trans: ScanPlan | None) -> Plan:
    """`chosen` are the variants' indices."""
    dataset = placer.dataset
    code, position = loci.codes[dataset.chromosome[chosen]], dataset.variants["position"].to_numpy()[chosen]
    order, spans = np.lexsort((position, code)), np.zeros((len(loci.start), 2), np.int64)
    code, position = code[order], position[order]
    for own in np.unique(loci.chromosome[loci.chromosome >= 0]):
        (low, high), traits = np.searchsorted(code, [own, own + 1]), loci.chromosome == own
        bounds = np.column_stack([loci.start[traits] - window, loci.end[traits] + window + 1])
        spans[traits] = low + np.searchsorted(position[low:high], bounds)
    batches, first, last = list[list[int]](), 0, 0
    for trait, (low, high) in enumerate(spans.tolist()):
        if low == high:
            continue
        size = len(batches[-1]) + 1 if batches else 0
        if not batches or low >= last or size > MOST_TRAITS or size * (max(last, high) - first) > MOST_PAIRS:
            batches.append([])
            first = low
        batches[-1].append(trait)
        last = max(last, high) if len(batches[-1]) > 1 else high
    return Plan(placer, chosen[order], spans, batches, trans)
