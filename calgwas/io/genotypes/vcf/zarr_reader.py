"""VCF Zarr: the store that bio2zarr writes and sgkit reads, in zarr's formats 2 and 3."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl
import zarr
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.files import damage
from calgwas.io.genotypes.fileset import VARIANT_COLUMNS, Fileset, make_samples, row_length, stated_autosomes
from calgwas.io.genotypes.kept import kept
from calgwas.io.genotypes.multiallelic import SITES_AT_ONCE, split_sites
from calgwas.io.genotypes.store import file_system, is_url, zarr_store
from calgwas.io.genotypes.variant_list import IN_MEMORY, Listed, Shelf
from calgwas.io.genotypes.vcf.records import RecordCalls, as_calls, as_values, check_field

ARRAYS = {"GT": ["call_genotype"], "DS": ["call_DS", "call_dosage"], "HDS": ["call_HDS"], "GP": ["call_GP"]}
NEEDED = ("sample_id", "variant_contig", "variant_position", "variant_allele")
SLAB_CALLS = 1 << 24  # that a thread holds at one time
FEWEST_LOST_SITES, FEWEST_LOST_ALLELES = 16, 30


@lru_cache(maxsize=64)
def _array(path: str, name: str, content: str) -> zarr.Array:
    return zarr.open_array(zarr_store(path, True), path=name, mode="r")


@dataclass(frozen=True, eq=False)
class ZarrRecords:
    path: str
    content: str
    arrays: dict[str, str]  # by field
    slab: int  # sites that are unpacked together

    def record(self, site: int) -> "ZarrRecord":
        start = site - site % self.slab
        return ZarrRecord(kept((self.path, self.content, start), lambda: _Slab(self, start)), site - start)


class _Slab:
    """Some sites of each array, unpacked when they are first needed."""

    def __init__(self, records: ZarrRecords, start: int) -> None:
        self.records, self.start = records, start
        self._unpacked: dict[str, NDArray] = {}

    def __getitem__(self, name: str) -> NDArray:
        if name not in self._unpacked:
            with damage(self.records.path):
                array = _array(self.records.path, name, self.records.content)
                self._unpacked[name] = rows = np.asarray(array[self.start : self.start + self.records.slab])
                if name.startswith("call_"):
                    self._check_chunks(name, array, rows)
        return self._unpacked[name]

    def _check_chunks(self, name: str, array: zarr.Array, rows: NDArray) -> None:
        """A chunk of zeros is never written, so a lost one shows only by the alleles that it should have had."""
        (height, width, *_), (files, root) = array.shards or array.chunks, file_system(self.records.path)
        for top in range(0, len(rows), height):
            band = rows[top : top + height]
            for left in range(0, rows.shape[1], width) if len(band) >= FEWEST_LOST_SITES else ():
                if (block := band[:, left : left + width]).any():
                    continue
                expected = (np.count_nonzero(band) or len(band)) * block.size / band.size
                chunk = ((self.start + top) // height, left // width, *[0] * (rows.ndim - 2))
                key = f"{name}/{array.metadata.encode_chunk_key(chunk)}"
                if (expected >= FEWEST_LOST_ALLELES or not band.any()) and not files.exists(f"{root}/{key}"):
                    raise CalgwasError(
                        f"{self.records.path} lacks the chunk {key}. Copy it again. If those {len(band):,} sites "
                        "truly have no alternate allele there, write the store with larger chunks."
                    )


class ZarrRecord:
    def __init__(self, slab: _Slab, row: int) -> None:
        self._slab, self._row, self._arrays = slab, row, slab.records.arrays
        self.place, self.fields = f"{slab.records.path}, at site {slab.start + row + 1:,}", list(self._arrays)
        self.n_alleles = max(2, sum(map(bool, slab["variant_allele"][row].tolist())))

    def read(self, field: str | None, width: int) -> tuple[NDArray, NDArray]:
        alleles = self._cells("GT") if "GT" in self._arrays else None
        if field is None:
            numbers = np.empty((len(self._cells(self.fields[0])), 0), np.float32)
        elif (numbers := self._cells(field)).dtype.kind in "iu":  # −1 is missing, and −2 pads a list
            numbers = np.where(numbers < 0, np.float32(np.nan), numbers)
        return as_calls(alleles, len(numbers), self.place), as_values(numbers, width)

    def _cells(self, field: str) -> NDArray:
        cells = self._slab[self._arrays[field]][self._row]
        return cells.reshape(len(cells), -1)


def open_vcf_zarr(path: str, field: str | None, shelf: Shelf = IN_MEMORY) -> Fileset:
    location = path if is_url(path) else file_system(path)[1]
    with damage(path):
        group = zarr.open(zarr_store(location, True), mode="r")
        if not isinstance(group, zarr.Group):
            raise CalgwasError(f"{path} is one array of a store. Give the folder above it.")
        if lacking := [name for name in NEEDED if name not in group]:
            raise CalgwasError(f"{path} is neither a calgwas store nor VCF Zarr: it has no {lacking[0]}.")
        ids, n_sites = _texts(_whole(group, "sample_id")), _count_sites(group)
        arrays = {key: name for key, names in ARRAYS.items() for name in reversed(names) if name in group}
        dtype, stored = check_field(path, field, set(arrays)), [group[name] for name in arrays.values()]
        for name, array in zip(arrays.values(), stored, strict=True):
            if not isinstance(array, zarr.Array) or array.shape[:2] != (n_sites, len(ids)):
                raise ValueError(f"its {name} does not fit its samples and variants")
            if array.dtype.kind not in "iuf":
                raise CalgwasError(f"{path}: {name} is text. Declare the field as Float in the VCF's header.")
        digest = hashlib.sha256("\t".join(ids).encode())
        variants, splits = split_sites(path, _batches(group, digest), shelf)
        content = _fingerprint(location, digest, list(arrays.values()))
    slab = _slab_sites(stored[0], len(ids))
    # A task holds rows of its own beside the slab.
    chunk = slab if slab * row_length(len(ids), dtype) <= SLAB_CALLS else max(1, slab // 2)
    calls = RecordCalls(ZarrRecords(location, content, arrays, slab), len(ids), chunk, splits, dtype, field)
    autosomes = stated_autosomes(_header(group))
    return Fileset(path, path, make_samples(ids), pl.DataFrame(), variants, calls, {path: content}, (), autosomes)


def _header(group: Any) -> str:
    """The VCF's, which a store keeps as text or as pairs."""
    pairs = group.attrs.get("vcf_meta_information", ())
    return "\n".join([str(group.attrs.get("vcf_header", "")), *("##" + "=".join(map(str, pair)) for pair in pairs)])


def _slab_sites(array: Any, n_samples: int) -> int:
    """Whole chunks, or else a whole fraction of one, so that as little as possible is unpacked twice."""
    height, most = array.chunks[0], max(16, min(1024, SLAB_CALLS // n_samples))
    return most // height * height or next(size for size in range(most, 0, -1) if height % size == 0 or 2 * size < most)


def _whole(group: Any, name: str) -> NDArray:
    return np.asarray(group[name][...])


def _texts(cells: NDArray) -> pl.Series:
    return pl.Series(cells.tolist()).cast(pl.String)


def _count_sites(group: Any) -> int:
    names = [name for name in (*NEEDED[1:], "variant_id") if name in group]
    if len(counts := {group[name].shape[0] for name in names}) > 1:
        raise ValueError("its arrays of variants differ in length")
    return counts.pop()


def _batches(group: Any, digest: Any) -> Iterator[Listed]:
    """Whole chunks of sites. `digest` takes them in as one table."""
    contigs = _texts(_whole(group, "contig_id") if "contig_id" in group else np.array(group.attrs["contigs"]))
    height = group["variant_allele"].chunks[0]
    step = -(-SITES_AT_ONCE // height) * height
    for start in range(0, _count_sites(group), step):
        sites = _sites(group, contigs, slice(start, start + step))
        digest.update(sites.write_csv(include_header=start == 0).encode())
        yield sites, None


def _sites(group: Any, contigs: pl.Series, rows: slice) -> pl.DataFrame:
    reference, *alternates = map(_texts, group["variant_allele"][rows].T)
    if (reference == "").any():
        raise ValueError("a chunk of variant_allele is missing")
    listed = [pl.lit(alleles).replace("", None) for alleles in alternates] or [pl.lit(".")]
    return (
        pl.DataFrame({"position": group["variant_position"][rows], "other_allele": reference})
        .with_columns(
            chromosome=contigs.gather(group["variant_contig"][rows].astype(np.uint32)),
            id=_texts(group["variant_id"][rows]) if "variant_id" in group else pl.lit("."),
            effect_allele=pl.concat_str(listed, separator=",", ignore_nulls=True),
        )
        .select(pl.col(name).cast(kind) for name, kind in VARIANT_COLUMNS.items())
    )


def _fingerprint(path: str, digest: Any, names: list[str]) -> str:
    """The store has no hash of its own. Its chunks' sizes stand for their content."""
    files, root = file_system(path)
    for name in names:
        sizes = files.du(f"{root}/{name}", total=False)
        digest.update(f"{name} {[sizes[key] for key in sorted(sizes)]}".encode())
    return digest.hexdigest()[:32]
