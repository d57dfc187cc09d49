"""Genotypes, whatever their format."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, runtime_checkable

import polars as pl
from numpy.typing import NDArray

from calgwas.io.genotypes.variant_list import VariantList
from calgwas.kernels.dosages import Rows

VARIANT_COLUMNS = {
    "chromosome": pl.String,
    "id": pl.String,
    "position": pl.Int64,
    "effect_allele": pl.String,
    "other_allele": pl.String,
}
CHUNK_BYTES = 1 << 25
MOST_CHUNK_VARIANTS = 8192


class Calls(Protocol):
    """The way to a fileset's genotypes. It holds a path and a shape, so it is cheap to send to a worker."""

    @property
    def n_samples(self) -> int: ...

    @property
    def chunk(self) -> int:
        """How many variants are stored, or best read, together."""

    @property
    def dtype(self) -> str:
        """uint8: two-bit calls, coded as in a .bed. uint16: dosages, with 16384 for a copy and 65535 if missing."""

    def read(self, start: int, stop: int, out: NDArray) -> None:
        """Fill `out` (variants, `row_length`). Threads may read at once, each best in rising order."""


@runtime_checkable
class ListingCalls(Protocol):
    """Calls whose file lists a rare variant's carriers, and can give any variants."""

    @property
    def record_bytes(self) -> int:
        """Of an average variant."""

    def pieces(self, variants: NDArray) -> Iterator[tuple[NDArray, Rows]]:
        """Places among these rising variants, and their rows. No piece takes much more memory than a chunk."""


def row_length(n_samples: int, dtype: str) -> int:
    return -(-n_samples // 4) if dtype == "uint8" else n_samples


@dataclass(frozen=True)
class Fileset:
    name: str
    sample_file: str
    samples: pl.DataFrame  # fid ('' where there is none), iid, sex (0 unknown, 1 male, 2 female), founder
    traits: pl.DataFrame  # the sample file's own, as text
    listed: VariantList
    calls: Calls
    fingerprints: dict[str, str]  # of each file
    warnings: tuple[str, ...] = ()
    autosomes: int | None = None  # their number, if the files state it
    trait_types: dict[str, str] = field(default_factory=dict)  # as a .sample file states them

    @cached_property
    def variants(self) -> pl.DataFrame:
        """All of them, in VARIANT_COLUMNS. A scan never asks for this."""
        return self.listed.table()


def chunk_variants(bytes_per_variant: int) -> int:
    return max(64, min(MOST_CHUNK_VARIANTS, CHUNK_BYTES // bytes_per_variant // 64 * 64))


def chunk_for(n_samples: int, dtype: str) -> int:
    """A task holds dosages twice, if it drops some of their variants."""
    return chunk_variants(row_length(n_samples, dtype) * (1 if dtype == "uint8" else 4))


def stated_autosomes(header: str) -> int | None:
    """From the ##chrSet line, which PLINK 2 puts in each .pvar, VCF and BCF of a species that is not human."""
    stated = re.search(r"^##chrSet=<.*?\b(?:autosomePairCt|haploidAutosomeCt)=(\d{1,9})", header, re.MULTILINE)
    return int(stated[1]) if stated else None


def sex_codes(text: pl.Series) -> pl.Series:
    """0 unknown, 1 male, 2 female."""
    words = text.str.normalize("NFKC").str.to_lowercase().replace({"m": "1", "male": "1", "f": "2", "female": "2"})
    return words.cast(pl.Float64, strict=False).replace_strict({1.0: 1, 2.0: 2}, default=0, return_dtype=pl.Int8)


def sex_and_traits(columns: pl.DataFrame) -> tuple[pl.Series | None, pl.DataFrame]:
    name = next((name for name in columns.columns if name.lower() == "sex"), None)
    return (None, columns) if name is None else (columns[name], columns.drop(name))


def make_samples(
    iid: pl.Series, fid: pl.Series | None = None, sex: pl.Series | None = None, parents: tuple[pl.Series, ...] = ()
) -> pl.DataFrame:
    """PLINK writes 0 for every FID where there are none, and 0 for an unknown parent."""
    founder = pl.repeat(True, len(iid), eager=True)
    for parent in parents:
        is_zero = parent.str.normalize("NFKC").cast(pl.Float64, strict=False).eq_missing(0)  # pandas may write 0.0
        founder &= is_zero | parent.str.to_lowercase().is_in(["", "na", "nan"])
    return pl.DataFrame({"iid": iid}).select(
        fid=pl.lit("") if fid is None or (fid == "0").all() else fid,
        iid=iid,
        sex=pl.lit(0, pl.Int8) if sex is None else sex_codes(sex),
        founder=founder,
    )
