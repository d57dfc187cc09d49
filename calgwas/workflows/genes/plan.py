"""Cutting the genes into parts and tasks."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.workflows.genes.sets import Gene
from calgwas.workflows.inputs.chosen import Chosen
from calgwas.workflows.inputs.dataset import Block, Dataset
from calgwas.workflows.options import Split
from calgwas.workflows.runtime.journal import Journal
from calgwas.workflows.scan.contexts import STRAYS, Context, first_alike, usual_context
from calgwas.workflows.scan.plan import FEWEST_TASKS, Placer

MOST_VARIANTS = 512  # in a task, unless one gene has more


@dataclass(frozen=True)
class Plan:
    dataset: Dataset
    genes: list[tuple[Context, list[Gene]]]  # of each task
    given: dict[int, float] = field(default_factory=dict)  # frequencies
    named: bool = False  # whether tasks get their variants' names

    def __len__(self) -> int:
        return len(self.genes)

    @property
    def before(self) -> NDArray:
        return np.cumsum([0, *(sum(len(gene.variants) for gene in genes) for _, genes in self.genes)])

    def tasks(
        self, first: int
    ) -> Iterator[tuple[Context, list[Gene], list[Block], dict[int, float], pl.DataFrame | None]]:
        for context, genes in self.genes[first:]:
            indices = np.unique(np.concatenate([gene.variants for gene in genes]))
            given = {index: self.given[index] for index in indices.tolist() if index in self.given}
            yield (
                context,
                genes,
                self.dataset.blocks(indices),
                given,
                self.dataset.take(indices) if self.named else None,
            )


def plan_genes(
    genes: list[Gene], placer: Placer, chosen: Chosen, positions: list[NDArray], split: Split, journal: Journal
) -> Plan:
    """Genes are in the order of their first variants, and parts have about as many variants each."""
    placed = sorted(
        _placed(genes, placer, chosen, positions, journal), key=lambda one: (one[1].variants[0], one[1].name)
    )
    if not placed:
        raise CalgwasError("no variant of any gene passes the filters.")
    ends = np.cumsum([len(gene.variants) for _, gene in placed])
    own = [one for one, end in zip(placed, ends, strict=True) if (end - 1) * split.count // ends[-1] == split.index - 1]
    most, size = min(MOST_VARIANTS, ends[-1] // (split.count * FEWEST_TASKS)), 0
    tasks: list[tuple[Context, list[Gene]]] = []
    for context, gene in own:
        if not tasks or (size := size + len(gene.variants)) > most or tasks[-1][0] != context:
            tasks.append((context, []))
            size = len(gene.variants)
        tasks[-1][1].append(gene)
    return Plan(placer.dataset, tasks)


def _placed(
    genes: list[Gene], placer: Placer, chosen: Chosen, positions: list[NDArray], journal: Journal
) -> Iterator[tuple[Context, Gene]]:
    """With the variants that pass the filters, and that have the samples and the ploidy of most of the gene's."""
    dataset, strays = placer.dataset, dict[str, int]()
    alike = first_alike(enumerate(fileset.calls.n_samples for fileset in dataset.filesets), positions)
    passing = chosen.among(np.unique(np.concatenate([gene.variants for gene in genes])))
    if not len(passing):
        return
    _, groups, kinds = placer.places(passing)
    filesets = alike[np.searchsorted(dataset.edges, passing, "right") - 1]
    for gene in genes:
        places = np.searchsorted(passing, gene.variants).clip(0, len(passing) - 1)
        if (passes := passing[places] == gene.variants).any():
            own, kept = places[passes], passes.copy()
            context, kept[passes] = usual_context(filesets[own], groups[own], kinds[own])
            if lost := int(passes.sum() - kept.sum()):
                strays[gene.name] = lost
            yield context, gene.only(kept)
    if strays:
        journal.warn(
            f"{sum(strays.values()):,} variants of {len(strays):,} genes, such as '{min(strays)}', are in no mask. "
            f"Unlike most of their gene, {STRAYS}."
        )
