"""One or more filesets, seen as one list of variants."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import kind_of
from calgwas.io.fileset import Calls, Fileset
from calgwas.io.matching import check_distinct, explain_mismatch, find_rows
from calgwas.kernels.packed import row_bytes
from calgwas.kernels.vectors import aligned_empty
from calgwas.workflows.journal import Journal
from calgwas.workflows.options import Source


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

    def take(self, chosen: NDArray) -> "Block":
        return replace(self, rows=self.rows[chosen])

    def read(self) -> NDArray:
        """Packed rows, which the caller may change."""
        start, stop, width = int(self.rows[0]), int(self.rows[-1]) + 1, -(-self.calls.n_samples // 4)
        packed = aligned_empty((stop - start, row_bytes(self.calls.n_samples)), np.uint8)
        packed[:, width:] = 0
        self.calls.read(start, stop, packed[:, :width])
        return packed if len(self.rows) == stop - start else packed[self.rows - start]


@dataclass(frozen=True)
class Dataset:
    filesets: list[Fileset]

    @cached_property
    def variants(self) -> pl.DataFrame:
        return pl.concat([fileset.variants for fileset in self.filesets], rechunk=False)

    @cached_property
    def _runs(self) -> pl.DataFrame:
        return self.variants["chromosome"].rle().struct.unnest()

    @cached_property
    def chromosome_names(self) -> list[str]:
        return self._runs["value"].unique(maintain_order=True).to_list()

    @cached_property
    def chromosome(self) -> NDArray:
        """Each variant's index into `chromosome_names`."""
        codes = self._runs["value"].cast(pl.Enum(self.chromosome_names)).to_physical().to_numpy()
        return np.repeat(codes, self._runs["len"].to_numpy())

    @property
    def name(self) -> str:
        more = len(self.filesets) - 1
        return self.filesets[0].name + (f" and {more} more filesets" if more else "")

    @property
    def fingerprints(self) -> dict[str, str]:
        return {path: digest for fileset in self.filesets for path, digest in fileset.fingerprints.items()}

    def change_times(self) -> list[int]:
        """With the fingerprints, which only sample a large file, these tell a resumed run that its input changed."""
        return [Path(path).stat().st_mtime_ns for path in self.fingerprints if Path(path).is_file()]

    @property
    def chunk_bytes(self) -> int:
        return max(fileset.calls.chunk * row_bytes(fileset.calls.n_samples) for fileset in self.filesets)

    def kinds(self, n_autosomes: int) -> NDArray:
        return np.array([kind_of(name, n_autosomes) for name in self.chromosome_names], np.int8)[self.chromosome]

    def blocks(self, variants: NDArray) -> list[Block]:
        """Cut rising variant indices at the edges of chunks."""
        blocks, first = [], 0
        for index, fileset in enumerate(self.filesets):
            size = len(fileset.variants)
            edges = np.searchsorted(variants, first + np.r_[0 : size : fileset.calls.chunk, size])
            for start, stop in zip(edges[:-1], edges[1:], strict=True):
                if stop > start:
                    blocks.append(Block(fileset.calls, index, first, variants[start:stop] - first))
            first += size
        return blocks

    def positions(self, samples: pl.DataFrame) -> list[NDArray]:
        """Each sample's place in each fileset, or -1."""
        for fileset in self.filesets:
            check_distinct(fileset.samples, fileset.sample_file, samples, "the other side")
            check_distinct(samples, "the fit", fileset.samples, fileset.sample_file)
        return [find_rows(samples, fileset.samples) for fileset in self.filesets]

    def shared_samples(self) -> NDArray:
        """Which samples of the first fileset are in all."""
        first = self.filesets[0]
        check_distinct(first.samples, first.sample_file, first.samples, first.sample_file)
        shared = np.ones(len(first.samples), bool)
        for fileset, positions in zip(self.filesets, self.positions(first.samples), strict=True):
            shared &= positions >= 0
            if not shared.any():
                cause = explain_mismatch(first.samples, first.sample_file, fileset.samples) or "."
                raise CalgwasError(f"no sample of {fileset.sample_file} is in all the other filesets{cause}")
        return shared


def _opener(source: Source) -> Callable[[str], Fileset]:
    if source.format == "zarr":
        from calgwas.io.store import open_store

        return open_store
    from calgwas.io.plink import open_plink

    return open_plink


def open_dataset(source: Source, journal: Journal) -> Dataset:
    with journal.stage("open"):
        dataset = Dataset([_opener(source)(path) for path in source.paths])
    names = [fileset.name for fileset in dataset.filesets]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise CalgwasError(f"{repeated[0]} is given twice.")
    for fileset in dataset.filesets:
        journal.info(f"{fileset.name}: {len(fileset.samples):,} samples, {len(fileset.variants):,} variants.")
    journal.record.setdefault("inputs", {}).update(dataset.fingerprints)
    return dataset
