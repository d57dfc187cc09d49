"""One or more filesets, seen as one list of variants."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import kind_of
from calgwas.io.genotypes.fileset import Calls, Fileset, ListingCalls
from calgwas.io.genotypes.variant_list import VariantList
from calgwas.io.tables.matching import check_distinct, find_rows
from calgwas.kernels.dosages import Rows, hard_rows, rows_of_dosages
from calgwas.kernels.packed import blank_rows, row_bytes


@dataclass(frozen=True)
class Block:
    """Some variants of one chunk: all that a task is told of the genotypes."""

    calls: Calls
    fileset: int
    first: int  # the dataset's index of the fileset's first variant
    rows: NDArray  # in the fileset, rising

    @property
    def variants(self) -> NDArray:
        return self.first + self.rows

    def read(self) -> Rows:
        """The caller may change them."""
        start, stop, calls = int(self.rows[0]), int(self.rows[-1]) + 1, self.calls
        wanted = slice(None) if len(self.rows) == stop - start else self.rows - start
        if calls.dtype != "uint8":
            calls.read(start, stop, dosages := np.empty((stop - start, calls.n_samples), calls.dtype))
            return rows_of_dosages(dosages[wanted])
        packed = blank_rows(stop - start, calls.n_samples)
        calls.read(start, stop, packed[:, : -(-calls.n_samples // 4)])
        return hard_rows(packed[wanted])


def read_pieces(blocks: list[Block], keys: NDArray) -> Iterator[tuple[NDArray, Block, Rows]]:
    """Some places among the blocks' variants, those variants, and their rows, until all have come.

    Where the file leaves the order to us, the variants that have the same key come together.
    """
    first = 0
    for _, of_a_fileset in groupby(blocks, lambda block: block.fileset):
        some = list(of_a_fileset)
        if not isinstance(calls := some[0].calls, ListingCalls):
            for block in some:
                yield first + np.arange(len(block.rows)), block, block.read()
                first += len(block.rows)
            continue
        wanted = np.concatenate([block.rows for block in some])
        own = keys[first : first + len(wanted)]
        for alike in (np.flatnonzero(own == key) for key in np.unique(own)):
            for places, rows in calls.pieces(wanted[alike]):
                yield first + alike[places], replace(some[0], rows=wanted[alike[places]]), rows
        first += len(wanted)


@dataclass(frozen=True)
class Dataset:
    """`variants`, `chromosome` and `kinds` have something for every variant, so a scan does without them."""

    filesets: list[Fileset]

    def __len__(self) -> int:
        return int(self.edges[-1])

    @cached_property
    def edges(self) -> NDArray:
        """Where each fileset starts, and where the last one ends."""
        return np.cumsum([0, *(len(fileset.listed) for fileset in self.filesets)])

    @cached_property
    def listed(self) -> VariantList:
        return VariantList([batch for fileset in self.filesets for batch in fileset.listed.batches])

    @cached_property
    def variants(self) -> pl.DataFrame:
        return pl.concat([fileset.variants for fileset in self.filesets], rechunk=False)

    def take(self, indices: NDArray) -> pl.DataFrame:
        """The variants of one or more rising indices."""
        return pl.concat(self.listed.pieces(indices))

    def batches(self) -> Iterator[tuple[int, pl.DataFrame]]:
        """Each one's first index, and its variants."""
        firsts = self.listed.edges.tolist()
        return ((first, batch.load()) for first, batch in zip(firsts, self.listed.batches, strict=False))

    def find_ids(self, ids: list[str]) -> dict[str, list[int]]:
        """The indices of the variants that have each of a few IDs."""
        indices: dict[str, list[int]] = {name: [] for name in ids}
        for first, variants in self.batches():
            own = variants["id"]
            for row in own.is_in(ids).arg_true():
                indices[own[row]].append(first + row)
        return indices

    @cached_property
    def chromosome_names(self) -> list[str]:
        return self.listed.runs["value"].unique(maintain_order=True).to_list()

    @cached_property
    def _runs(self) -> tuple[NDArray, NDArray]:
        """Each run's index into `chromosome_names`, and where it ends."""
        runs = self.listed.runs
        codes = runs["value"].cast(pl.Enum(self.chromosome_names)).to_physical().to_numpy()
        return codes, np.cumsum(runs["len"].to_numpy(), dtype=np.int64)

    @cached_property
    def chromosome(self) -> NDArray:
        """Each variant's index into `chromosome_names`."""
        return np.repeat(self._runs[0], np.diff(self._runs[1], prepend=0))

    def chromosomes_at(self, indices: NDArray) -> NDArray:
        """As `chromosome`, for one or more rising indices."""
        codes, ends = self._runs
        first, last = np.searchsorted(ends, indices[[0, -1]], "right")
        return np.repeat(codes[first : last + 1], np.diff(np.searchsorted(indices, ends[first : last + 1]), prepend=0))

    @property
    def name(self) -> str:
        more = len(self.filesets) - 1
        return self.filesets[0].name + (f" and {more} more filesets" if more else "")

    @property
    def fingerprints(self) -> dict[str, str]:
        return {path: digest for fileset in self.filesets for path, digest in fileset.fingerprints.items()}

    @property
    def chunk_bytes(self) -> int:
        all_calls = [fileset.calls for fileset in self.filesets]
        return max(
            calls.chunk * row_bytes(calls.n_samples) * (1 if calls.dtype == "uint8" else 16) for calls in all_calls
        )

    def chromosome_kinds(self, n_autosomes: int) -> NDArray:
        return np.array([kind_of(name, n_autosomes) for name in self.chromosome_names], np.int8)

    def kinds(self, n_autosomes: int) -> NDArray:
        return self.chromosome_kinds(n_autosomes)[self.chromosome]

    def blocks(self, variants: NDArray, most: int | None = None) -> list[Block]:
        """Cut rising variant indices at the edges of chunks, and into blocks of at most `most`."""
        blocks, cuts = [], np.searchsorted(variants, self.edges)
        for index in np.flatnonzero(np.diff(cuts)).tolist():
            calls, first = self.filesets[index].calls, int(self.edges[index])
            own, step = variants[cuts[index] : cuts[index + 1]] - first, most or calls.chunk
            starts = np.arange(own[0] // calls.chunk + 1, own[-1] // calls.chunk + 1) * calls.chunk
            for rows in np.split(own, np.searchsorted(own, starts)):
                blocks += [Block(calls, index, first, rows[at : at + step]) for at in range(0, len(rows), step)]
        return blocks

    def stretches(self, start: int, stop: int, about: int) -> Iterator[tuple[int, int]]:
        """Cut a range of indices at edges of chunks, about every so many."""
        for fileset, (first, end) in zip(self.filesets, pairwise(self.edges.tolist()), strict=True):
            step = -(-about // fileset.calls.chunk) * fileset.calls.chunk
            for at in range(first, end, step):
                if (low := max(at, start)) < (high := min(at + step, end, stop)):
                    yield low, high

    def by_fileset(self, variants: NDArray) -> list[NDArray]:
        """Cut rising variant indices at the edges of filesets."""
        return np.split(variants, np.searchsorted(variants, self.edges[1:-1]))

    def positions(self, samples: pl.DataFrame) -> list[NDArray]:
        """Each sample's place in each fileset, or -1."""
        for fileset in self.filesets:
            check_distinct(fileset.samples, fileset.sample_file, samples, "the other side")
            check_distinct(samples, "the fit", fileset.samples, fileset.sample_file)
        return [find_rows(samples, fileset.samples) for fileset in self.filesets]
