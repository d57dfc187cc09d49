"""One task of `genes`: from the genotypes of some neighbouring genes to their rows of the tables."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from threading import Condition

import numpy as np

from calgwas.errors import CalgwasError
from calgwas.gwas.genes.gene import COLLAPSED_COPIES, FEWEST_COPIES, Variant, bytes_needed, estimate_gene, in_bin
from calgwas.gwas.genes.scanning import scan_treatments
from calgwas.gwas.score.carriers import list_carriers
from calgwas.gwas.score.setting import Setting
from calgwas.io.results.parts import Entry
from calgwas.workflows.genes.rows import gene_rows
from calgwas.workflows.genes.sets import Gene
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


def genes_task(tester: Tester, context: Context, genes: list[Gene], blocks: list[Block]) -> tuple[Entry, list[bytes]]:
    scanner, allowance, variants, held = tester.scanner, _allowance(tester), dict[int, Variant](), 0
    (setting,) = settings_for(scanner, context.fileset, blocks[0].calls.n_samples, context.group, context.kind).get()
    unbinned = Counter[str]()
    for block in blocks:
        for index, variant in _read(tester, block, context, setting, unbinned) if setting else ():
            variants[index], held = variant, held + HELD_PER_CARRIER * len(variant.carried.sample)
        allowance.check(held, max(genes, key=lambda gene: len(gene.variants)).name)
    lines = []
    for gene in genes:
        gene = gene.only(np.array([index in variants for index in gene.variants.tolist()]))
        own = [variants[index] for index in gene.variants.tolist()]
        binned = np.array([[in_bin(one.carried, bound) for one in own] for bound in tester.bins], bool)
        sets = [tuple(np.flatnonzero(mask & kept).tolist()) for mask in gene.members for kept in binned]
        distinct, results = list(dict.fromkeys(filter(None, sets))), None
        if distinct and setting:
            with allowance.take(held + bytes_needed(own, setting), gene.name):
                results = estimate_gene(own, distinct, setting)
        lines.append(gene_rows(gene, tester.bins, sets, distinct, results, len(scanner.fit.traits)))
    texts = ["".join(some).encode() for some in zip(*lines, strict=True)]
    return Entry.of(texts, {"unbinned": dict(unbinned)}), texts


def _read(
    tester: Tester, block: Block, context: Context, setting: Setting, unbinned: Counter[str]
) -> Iterator[tuple[int, Variant]]:
    """Those that pass the filters and are in a bin, as lists of carriers. It counts the others, by the reason."""
    passing, rows = read_passing(tester.scanner, block, context.kind)
    kept = {}
    for row, one in enumerate(list_carriers(rows, setting)):
        if in_bin(one, tester.bins[-1]):
            kept[row] = one
        elif one.minor_copies < FEWEST_COPIES:
            unbinned[NO_CARRIER] += 1
        else:
            is_rare = one.minor_frequency <= tester.bins[-1] or int(one.minor_copies + 0.5) == 1
            unbinned[OTHER_ALLELE_RARE if is_rare else TOO_COMMON] += 1
    alone = np.array([row for row, one in kept.items() if one.minor_copies > COLLAPSED_COPIES], int)
    tested = dict(zip(alone.tolist(), scan_treatments(rows.take(alone), setting), strict=True))
    indices = block.variants[passing]
    return ((int(indices[row]), Variant(one, tested.get(row))) for row, one in kept.items())
