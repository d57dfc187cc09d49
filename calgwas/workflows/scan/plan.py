"""Cutting a scan's variants into tasks. Nothing here has more than a bit for each variant."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Groups, Kind
from calgwas.gwas.fit import Fit
from calgwas.gwas.score.block import DOSES_AT_ONCE
from calgwas.io.genotypes.fileset import ListingCalls
from calgwas.workflows.fit.panel import find_anchors
from calgwas.workflows.inputs.chosen import Chosen
from calgwas.workflows.inputs.dataset import Block, Dataset
from calgwas.workflows.options import Split

MOST_ROWS = 1 << 17  # of all tables
MOST_FILTERED = 1 << 19
MOST_DOSAGES = 1 << 26
FEWEST_TASKS = 16
LARGE_COHORT = 5000
PLANNED_AT_ONCE = 1 << 16


class Coming(NamedTuple):
    """The group that later tasks have. One task arranges the fit for it ahead, or all threads would wait for that."""

    fileset: int
    n_packed: int
    group: int
    kind: Kind


Task = tuple[list[Block], pl.DataFrame, NDArray, Coming | None]  # as `scan_task` takes them


@dataclass(frozen=True)
class Placer:
    """Gives variants their chromosome's code, their group and their kind."""

    dataset: Dataset
    groups: Groups
    anchor_rows: list[int] | None
    chromosome_groups: NDArray
    chromosome_kinds: NDArray

    @staticmethod
    def of(dataset: Dataset, fit: Fit) -> "Placer":
        anchor_rows = find_anchors(dataset, fit.groups)
        groups = fit.groups.of_chromosomes(dataset.chromosome_names, anchor_rows)
        return Placer(dataset, fit.groups, anchor_rows, groups, dataset.chromosome_kinds(fit.n_autosomes))

    def places(self, indices: NDArray, variants: pl.DataFrame | None = None) -> NDArray:
        """(3, indices), which must rise. `variants` are their rows, if those are at hand."""
        chromosome, position = self.dataset.chromosomes_at(indices), np.empty(0)
        if self.groups.positions:
            position = (self.dataset.take(indices) if variants is None else variants)["position"].to_numpy()
        groups = self.groups.segments(self.chromosome_groups[chromosome], position, indices, self.anchor_rows)
        return np.array([chromosome, groups, self.chromosome_kinds[chromosome]])


@dataclass(frozen=True)
class Plan:
    placer: Placer
    chosen: Chosen
    most: int  # variants in a block
    edges: NDArray  # where in the dataset each task starts, and where the last one ends
    before: NDArray  # how many of the part's variants lie before each edge
    coming: dict[int, Coming]  # by the task in the middle of the group before

    def __len__(self) -> int:
        return len(self.edges) - 1

    def tasks(self, first: int) -> Iterator[Task]:
        """Each is made only when it is asked for."""
        for task, (start, stop) in enumerate(pairwise(self.edges[first:]), first):
            indices = self.chosen.between(start, stop)
            variants = self.placer.dataset.take(indices)
            blocks, places = self.placer.dataset.blocks(indices, self.most), self.placer.places(indices, variants)
            yield blocks, variants, places, self.coming.get(task)


def most_variants(n_traits: int, filtered: bool) -> int:
    """Of a task. Results take less memory if few become text."""
    if not filtered:
        return max(64, MOST_ROWS // n_traits)
    return min(max(256, MOST_FILTERED // n_traits), MOST_ROWS)


def plan_tasks(placer: Placer, chosen: Chosen, split: Split, fit: Fit, filtered: bool) -> Plan:
    """A large cohort's chunks hold few variants, so a task takes several, and writes their rows together.

    Slow methods get small tasks, so that all threads have work and a killed run loses little.
    """
    method, most = fit.method, most_variants(len(fit.traits), filtered)
    if method.fits_samples or method.weighs_samples:
        most = 1 if method.is_slow else 256
    if fit.dense is not None:  # the threads then share one group's matrices
        most = min(most, max(64, DOSES_AT_ONCE // len(fit.sex)))
    low, high = (len(chosen) * index // split.count for index in (split.index - 1, split.index))
    calls = [fileset.calls for fileset in placer.dataset.filesets]
    cost = max(
        min(4 * one.record_bytes, len(fit.sex)) if isinstance(one, ListingCalls) else len(fit.sex) for one in calls
    )
    joined = min(most, MOST_DOSAGES // cost, (high - low) // FEWEST_TASKS) * (len(fit.sex) >= LARGE_COHORT)
    edges, before, done, last_group = array("q"), array("q"), 0, None
    coming, first_of_group = dict[int, Coming](), 0
    start, stop = chosen.index_of(low), chosen.index_of(high)
    for indices in (chosen.between(*ends) for ends in placer.dataset.stretches(start, stop, PLANNED_AT_ONCE)):
        if not (blocks := placer.dataset.blocks(indices, most)):
            continue
        places = placer.places(np.array([block.first + block.rows[-1] for block in blocks]))
        for block, (_, group, kind) in zip(blocks, places.T.tolist(), strict=True):
            if group != last_group and edges:
                if len(fit.sex) >= LARGE_COHORT and fit.dense is None:
                    middle = (first_of_group + len(edges) - 1) // 2
                    coming[middle] = Coming(block.fileset, block.calls.n_samples, group, Kind(kind))
                first_of_group = len(edges)
            if group != last_group or done + len(block.rows) - before[-1] > joined:
                edges.append(block.first + block.rows[0])
                before.append(done)
            done, last_group = done + len(block.rows), group
    return Plan(placer, chosen, most, np.array([*edges, stop]), np.array([*before, done]), coming)
