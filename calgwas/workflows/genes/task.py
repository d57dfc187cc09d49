"""One task of `genes`: from the genotypes of some neighbouring genes to their rows of the tables."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from threading import Condition
from typing import NamedTuple

import numpy as np
import polars as pl

from calgwas.errors import CalgwasError
from calgwas.gwas.genes.gene import (
    COLLAPSED_COPIES,
    FEWEST_COPIES,
    Variant,
    bytes_needed,
    estimate_gene,
    in_bin,
    list_sets,
)
from calgwas.gwas.genes.scanning import scan_treatments
from calgwas.gwas.genes.sums import STORED_BEYOND, bytes_for_sums
from calgwas.gwas.score.carriers import list_carriers
from calgwas.gwas.score.setting import Setting
from calgwas.io.results.parts import Entry
from calgwas.workflows.genes.rows import gene_rows
from calgwas.workflows.genes.sets import Gene
from calgwas.workflows.genes.stored import gene_records
from calgwas.workflows.inputs.dataset import Block
from calgwas.workflows.runtime.resources import MIB
from calgwas.workflows.scan.contexts import Context, read_passing
from calgwas.workflows.scan.scanner import Scanner, settings_for
from calgwas.workflows.summary.genes import NO_CARRIER, OTHER_ALLELE_RARE, TOO_COMMON

HELD_PER_CARRIER = 6  # bytes


@dataclass(frozen=True, eq=False)
class Tester:
    """What all tasks share."""

    scanner: Scanner
    bins: tuple[float, ...]  # rising, from the singletons'
    room: float  # bytes, for the genes that a process tests at once


class _Allowance:
    """A gene waits while others use the memory that it needs."""

    def __init__(self, tester: Tester) -> None:
        self.whole, self.used, self.changed = tester.room, 0, Condition()

    def check(self, needed: int, gene: str) -> None:
        if needed > self.whole:
            raise CalgwasError(
                f"the gene '{gene}' needs at least {(needed - self.whole) / MIB + 1:,.0f} MiB more than is left. Raise "
                "--memory or the job's limit, or use fewer --threads or lower --aaf-bins."
            )

    @contextmanager
    def take(self, needed: int, gene: str) -> Iterator[None]:
        self.check(needed, gene)
        with self.changed:
            self.changed.wait_for(lambda: self.used + needed <= self.whole)
            self.used += needed
        try:
            yield
        finally:
            with self.changed:
                self.used -= needed
                self.changed.notify_all()


_allowance = lru_cache(maxsize=1)(_Allowance)


class Read(NamedTuple):
    variant: Variant | None  # None if nothing needs its carriers
    bins: list[bool]
    copies: float
    alleles: float


def genes_task(
    tester: Tester,
    context: Context,
    genes: list[Gene],
    blocks: list[Block],
    given: dict[int, float],
    names: pl.DataFrame | None,
) -> tuple[Entry, list[bytes]]:
    """`given` are frequencies. With the variants' `names`, each trait's stored scores follow the tables."""
    scanner, allowance, read, held = tester.scanner, _allowance(tester), dict[int, Read](), 0
    (setting,) = settings_for(scanner, context.fileset, blocks[0].calls.n_samples, context.group, context.kind).get()
    unbinned, n_traits = Counter[str](), len(scanner.fit.traits)
    for block in blocks:
        for index, one in _read(tester, block, context, setting, given, names is not None, unbinned) if setting else ():
            read[index], held = one, held + HELD_PER_CARRIER * (len(one.variant.carried.sample) if one.variant else 0)
        allowance.check(held, max(genes, key=lambda gene: len(gene.variants)).name)
    lines, indices = [], np.concatenate([block.variants for block in blocks])
    for gene in genes:
        gene = gene.only(np.array([index in read for index in gene.variants.tolist()]))
        own = [read[index] for index in gene.variants.tolist()]
        binned = np.array([one.bins for one in own], bool).reshape(-1, len(tester.bins)).T
        tested = [one.variant for one in own if one.variant and one.bins[-1]]
        (sets, distinct), results = list_sets(gene.members[:, binned[-1]], binned[:, binned[-1]]), None
        if distinct and setting:
            with allowance.take(held + bytes_needed(tested, setting), gene.name):
                results = estimate_gene(tested, distinct, setting)
        lines.append([text.encode() for text in gene_rows(gene, tester.bins, sets, distinct, results, n_traits)])
        if names is not None and own and setting:
            with allowance.take(held + bytes_for_sums(sum(bool(one.variant) for one in own), setting), gene.name):
                variants, _, *counts = zip(*own, strict=True)
                lines[-1] += gene_records(
                    gene, names[np.searchsorted(indices, gene.variants)], variants, counts, setting
                )
        elif names is not None:
            lines[-1] += [b""] * n_traits
    texts = [b"".join(some) for some in zip(*lines, strict=True)]
    return Entry.of(texts, {"unbinned": dict(unbinned)}), texts


def _read(
    tester: Tester,
    block: Block,
    context: Context,
    setting: Setting,
    given: dict[int, float],
    is_stored: bool,
    unbinned: Counter[str],
) -> Iterator[tuple[int, Read]]:
    """Those that pass the filters. It counts those that are in no bin, by the reason."""
    passing, rows = read_passing(tester.scanner, block, context.kind)
    indices, highest, found, kept = block.variants[passing].tolist(), tester.bins[-1], [], {}
    for row, one in enumerate(list_carriers(rows, setting)):
        frequency = given.get(indices[row], one.frequency)
        bins = [in_bin(one.copies, one.minor_copies, frequency, bound) for bound in tester.bins]
        found.append((bins, one.copies, one.alleles))
        if not bins[-1]:
            unbinned[why_unbinned(one.minor_copies, frequency, highest)] += 1
        may_be_pooled = one.minor_frequency <= STORED_BEYOND * highest or one.minor_copies <= COLLAPSED_COPIES
        if bins[-1] or (is_stored and may_be_pooled and one.minor_copies >= FEWEST_COPIES):
            kept[row] = one
    alone = np.array([row for row, one in kept.items() if one.minor_copies > COLLAPSED_COPIES], int)
    tested = dict(zip(alone.tolist(), scan_treatments(rows.take(alone), setting), strict=True))
    for row, (index, own) in enumerate(zip(indices, found, strict=True)):
        yield index, Read(Variant(kept[row], tested.get(row)) if row in kept else None, *own)


def why_unbinned(minor_copies: float, frequency: float, highest: float) -> str:
    if minor_copies < FEWEST_COPIES:
        return NO_CARRIER
    return OTHER_ALLELE_RARE if frequency > 0.5 and (1 - frequency <= highest or minor_copies < 1.5) else TOO_COMMON
