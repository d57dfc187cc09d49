"""Cutting the loci into parts and tasks. Traits' loci that mostly overlap share a task, and so its reading."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.workflows.finemap.loci import Region
from calgwas.workflows.options import Split
from calgwas.workflows.scan.plan import Placer

MOST_LOCI = 16  # in a task
MOST_GROWTH = 1.5  # of a task's variants, over those of its largest locus


@dataclass(frozen=True)
class Plan:
    placer: Placer
    regions: list[list[Region]]  # of each task

    def __len__(self) -> int:
        return len(self.regions)

    @cached_property
    def before(self) -> NDArray:
        return np.cumsum([0, *(sum(len(one.variants) for one in some) for some in self.regions)])

    def tasks(self, first: int) -> Iterator[tuple[Any, ...]]:
        for regions in self.regions[first:]:
            variants = self.placer.dataset.take(indices := variants_of(regions))
            yield regions, self.placer.dataset.blocks(indices), variants, self.placer.places(indices, variants)


def variants_of(regions: list[Region]) -> NDArray:
    return np.unique(np.concatenate([one.variants for one in regions]))


def plan_loci(regions: list[Region], placer: Placer, split: Split) -> Plan:
    """Parts have about as many variants each."""
    tasks: list[list[Region]] = []
    for region in regions:
        joined = [*tasks[-1], region] if tasks else []
        largest = max((len(one.variants) for one in joined), default=0)
        if joined and len(joined) <= MOST_LOCI and len(variants_of(joined)) <= MOST_GROWTH * largest:
            tasks[-1] = joined
        else:
            tasks.append([region])
    before = Plan(placer, tasks).before
    own = before[:-1] * split.count // max(before[-1], 1) == split.index - 1
    return Plan(placer, [task for task, is_own in zip(tasks, own, strict=True) if is_own])
