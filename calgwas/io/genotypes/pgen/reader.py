"""PLINK 2 filesets: .pgen, .pvar and .psam."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.atomic import with_suffix
from calgwas.io.files import damage, fingerprint, import_extra, reading
from calgwas.io.genotypes.fileset import Fileset, chunk_for
from calgwas.io.genotypes.kept import kept
from calgwas.io.genotypes.multiallelic import Splits
from calgwas.io.genotypes.pgen.header import BLOCK, Block, Header, read_header
from calgwas.io.genotypes.pgen.psam import read_psam
from calgwas.io.genotypes.pgen.pvar import read_autosomes, read_pvar
from calgwas.io.genotypes.plink.files import member_paths
from calgwas.io.genotypes.variant_list import IN_MEMORY, Shelf
from calgwas.kernels.decode.pgen import decode_calls, decode_dosages, decode_lists, make_scratch
from calgwas.kernels.decode.rows import pack_row, quantise
from calgwas.kernels.dosages import Rows, hard_rows, rows_of_dosages
from calgwas.kernels.packed import blank_rows
from calgwas.kernels.sparse import Sparse, SparseRows, make_sparse

BYTES_AT_ONCE = 1 << 20  # of the file
MOST_LISTED_BYTES = 1 << 22
LONG_LIST = 1 / 64  # bytes for each sample


@dataclass(frozen=True)
class PgenCalls:
    path: str
    content: str
    header: Header | None
    n_samples: int
    n_variants: int
    chunk: int
    splits: Splits
    dtype: str
    record_bytes: int  # on average

    def read(self, start: int, stop: int, out: NDArray) -> None:
        rows = out if out.flags.c_contiguous else np.empty(out.shape, out.dtype)
        with self._reader() as (reader, file):
            reader.fill(file, np.arange(start, stop), rows)
        if rows is not out:
            out[:] = rows

    def pieces(self, variants: NDArray) -> Iterator[tuple[NDArray, Rows]]:
        """Places among these rising variants, and their rows. Those that the file lists stay lists."""
        with self._reader() as (reader, file):
            lengths = reader.lengths_of_lists(file, variants)
            # Long lists come together, since a scan then fetches each sample's row once for many of them.
            is_long, whole = lengths > self.n_samples * LONG_LIST, np.flatnonzero(lengths == 0)
            kinds = np.flatnonzero((lengths > 0) & ~is_long), np.flatnonzero(is_long)
            for some in (one for own in kinds for one in _cut(own, lengths[own].cumsum() // MOST_LISTED_BYTES)):
                reader.fill(file, variants[some], sparse := make_sparse(len(some), int(lengths[some].sum())))
                yield some, SparseRows(sparse, self.n_samples, self.dtype != "uint8")
            for some in _cut(whole, np.arange(len(whole)) // self.chunk):
                if self.dtype == "uint8":
                    reader.fill(file, variants[some], packed := blank_rows(len(some), self.n_samples))
                    yield some, hard_rows(packed)
                else:
                    reader.fill(file, variants[some], dosages := np.empty((len(some), self.n_samples), np.uint16))
                    yield some, rows_of_dosages(dosages)

    @contextmanager
    def _reader(self) -> Iterator[tuple["_Reader", IO[bytes]]]:
        with damage(self.path), reading(self.path), Path(self.path).open("rb") as file:
            yield kept((self.path, self.content), lambda: _Reader(self)), file


def _cut(values: NDArray, keys: NDArray) -> list[NDArray]:
    """Wherever the keys rise."""
    if not len(values):
        return []
    return [values] if keys[0] == keys[-1] else np.split(values, np.flatnonzero(np.diff(keys)) + 1)


class _Reader:
    """It serves one thread."""

    def __init__(self, calls: PgenCalls) -> None:
        self.calls, self.scratch = calls, make_scratch(calls.n_samples)
        self.block: tuple[int, Block] | None = None

    @cached_property
    def library(self) -> Any:
        pgenlib, calls, options = import_extra("pgenlib", "pgen", "--pfile"), self.calls, {}
        if len(extra := calls.splits.extra):
            first_variants = np.delete(np.arange(calls.n_variants + 1), extra)
            options["allele_idx_offsets"] = (first_variants + np.arange(len(first_variants))).astype(np.uintp)
        return pgenlib.PgenReader(calls.path.encode(), calls.n_samples, calls.n_variants - len(extra), **options)

    def _blocks(self, file: IO[bytes], variants: NDArray) -> Iterator[tuple[Block, NDArray, NDArray]]:
        """Those that we can decode, by the header's block: their places among the variants, and in that block."""
        (sites, alone), header = self.calls.splits.sites(variants), self.calls.header
        for places in _cut(np.flatnonzero(alone), sites[alone] // BLOCK) if header else ():
            number = int(sites[places[0]]) // BLOCK
            if header and (self.block is None or self.block[0] != number):
                self.block = number, header.block(file, number)
            assert self.block is not None
            yield self.block[1], places, sites[places] % BLOCK

    def lengths_of_lists(self, file: IO[bytes], variants: NDArray) -> NDArray:
        """In bytes; 0 for a record that is no list."""
        lengths = np.zeros(len(variants), np.int64)
        for block, places, sites in self._blocks(file, variants):
            lengths[places] = (block.starts[sites + 1] - block.starts[sites]) * block.is_list[sites]
        return lengths

    def fill(self, file: IO[bytes], variants: NDArray, out: Any) -> None:
        """The library makes floats, which takes several times as long, so it reads only what is unusual."""
        whole, unread = decode_calls if self.calls.dtype == "uint8" else decode_dosages, np.ones(len(variants), bool)
        decode = decode_lists if isinstance(out, Sparse) else whole
        for block, places, sites in self._blocks(file, variants):
            unread[places] = False
            for some in _cut(np.arange(len(sites)), (block.starts[sites] - block.starts[sites[0]]) // BYTES_AT_ONCE):
                if not decode(block.records(file, sites[some], places[some]), self.scratch, out):
                    site = self.calls.splits.locate(int(variants[places[some[0]]]))[0]
                    raise ValueError(f"a record at or after site {site + 1:,} does not fit its samples and alleles")
        alone = self.calls.splits.sites(variants)[1]
        for place in np.flatnonzero(unread).tolist():
            self.ask_library(*self.calls.splits.locate(int(variants[place])), not alone[place], out[place])

    def ask_library(self, site: int, allele: int, shared: bool, out: NDArray) -> None:
        if shared or self.calls.dtype == "uint8":  # the format has no dosages for a site with more alleles
            calls = np.full(4 * -(-self.calls.n_samples // 4), 2, np.int8)  # two copies are coded 00, which pads a row
            self.library.read(site, calls, allele + 1)
            if self.calls.dtype == "uint8":
                pack_row(calls, 0, out[: len(calls) // 4])
                return
            copies = calls.astype(np.float32)
        else:
            self.library.read_dosages(site, copies := np.empty(len(out), np.float32))
        quantise(copies, out)


def open_pgen(prefix: str, shelf: Shelf = IN_MEMORY) -> Fileset:
    import_extra("pgenlib", "pgen", "--pfile")
    pgen, pvar, psam = member_paths(prefix, (".pgen", ".pvar", ".psam"))
    if not pvar.exists() and with_suffix(pvar, ".zst").exists():
        pvar = with_suffix(pvar, ".zst")
    fingerprints = {str(path): fingerprint(path) for path in (pgen, pvar, psam)}
    samples, traits = read_psam(psam)
    variants, splits = read_pvar(pvar, shelf)
    with damage(pgen), reading(pgen), pgen.open("rb") as file:
        header, has_dosages = read_header(file)
        usual = header is not None and not len(splits.extra) and header.fits(file, len(variants), len(samples))
    content, size, dtype = " ".join(fingerprints.values()), len(samples), "uint16" if has_dosages else "uint8"
    record_bytes = 1 + pgen.stat().st_size // len(variants)
    calls = PgenCalls(
        str(pgen.absolute()), content, header, size, len(variants), chunk_for(size, dtype), splits, dtype, record_bytes
    )
    try:
        if not usual:  # the library loads an index of every site
            _Reader(calls).library.close()
    except RuntimeError as error:
        raise CalgwasError(f"{pgen} is damaged, or does not fit {pvar} and {psam}: {str(error).strip()}") from error
    return Fileset(str(pgen), str(psam), samples, traits, variants, calls, fingerprints, autosomes=read_autosomes(pvar))
