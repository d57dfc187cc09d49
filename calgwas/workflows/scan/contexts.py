"""Variants that are tested together, as a gene's or a locus's are, need one set of samples and one null model."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Kind
from calgwas.kernels.dosages import Rows
from calgwas.workflows.inputs.dataset import Block
from calgwas.workflows.scan.scanner import Scanner, carrying

STRAYS = "they lie in a fileset of other samples, across X's pseudo-autosomal bound, or on another kind of chromosome"


class Context(NamedTuple):
    fileset: int  # the first of those that hold the same samples in the same places
    group: int
    kind: Kind


def first_alike(sizes: Iterable[tuple[int, int]], positions: list[NDArray]) -> NDArray:
    """For some filesets and their numbers of samples: the first of them that has each one's layout."""
    layouts: dict[tuple[int, bytes], int] = {}
    return np.array([layouts.setdefault((size, positions[index].tobytes()), index) for index, size in sizes])


def usual_context(filesets: NDArray, groups: NDArray, kinds: NDArray) -> tuple[Context, NDArray]:
    """That of most of some variants, and which of them have its samples and its ploidy."""
    keys = filesets * len(Kind) + kinds
    kept = keys == (key := int(np.bincount(keys).argmax()))
    return Context(key // len(Kind), int(np.bincount(groups[kept]).argmax()), Kind(key % len(Kind))), kept


def read_passing(scanner: Scanner, block: Block, kind: Kind) -> tuple[NDArray, Rows]:
    """Which of its variants pass the filters, and their rows, with no heterozygous call of a haploid sample."""
    rows, haploid = block.read(), carrying(scanner, block.fileset, kind)[1]
    passing, _ = scanner.call_filter.apply(block, rows, np.full(len(rows), kind))
    rows = rows.take(passing)
    if len(haploid):
        rows.drop_heterozygous(haploid, block.calls.n_samples)
    return passing, rows
