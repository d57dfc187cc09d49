"""PLINK 2 filesets: .pgen, .pvar and .psam."""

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
from calgwas.kernels.decode.pgen import decode_calls, decode_dosages, make_scratch
from calgwas.kernels.decode.rows import pack_row, quantise

SITES_AT_ONCE = 32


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

    def read(self, start: int, stop: int, out: NDArray) -> None:
        """The library makes floats, which takes several times as long, so it reads only what is unusual."""
        reader, at = kept((self.path, self.content), lambda: _Reader(self)), start
        with damage(self.path), reading(self.path), Path(self.path).open("rb") as file:
            while at < stop:
                site, allele = self.splits.locate(at)
                count = min(self.splits.next_shared(at, stop) - at, BLOCK - site % BLOCK)
                if count and self.header:
                    reader.decode(file, self.header, site, out[at - start : at - start + count])
                    at += count
                else:
                    reader.ask_library(site, allele, count == 0, out[at - start])
                    at += 1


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

    def decode(self, file: IO[bytes], header: Header, site: int, out: NDArray) -> None:
        number, first = divmod(site, BLOCK)
        if self.block is None or self.block[0] != number:
            self.block = number, header.block(file, number)
        decode = decode_calls if self.calls.dtype == "uint8" else decode_dosages
        for at in range(0, len(out), SITES_AT_ONCE):
            wanted = out[at : at + SITES_AT_ONCE]
            rows = wanted if wanted.flags.c_contiguous else np.empty(wanted.shape, wanted.dtype)
            if not decode(self.block[1].records(file, first + at, first + at + len(rows)), self.scratch, rows):
                raise ValueError(f"a record at or after site {site + at + 1:,} does not fit its samples and alleles")
            if rows is not wanted:
                wanted[:] = rows

    def ask_library(self, site: int, allele: int, shared: bool, out: NDArray) -> None:
        if shared or self.calls.dtype == "uint8":  # the format has no dosages for a site with more alleles
            calls = np.full(4 * -(-self.calls.n_samples // 4), 2, np.int8)  # two copies are coded 00, which pads a row
            self.library.read(site, calls, allele + 1)
            if self.calls.dtype == "uint8":
                pack_row(calls, 0, out)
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
    calls = PgenCalls(str(pgen.absolute()), content, header, size, len(variants), chunk_for(size, dtype), splits, dtype)
    try:
        if not usual:  # the library loads an index of every site
            _Reader(calls).library.close()
    except RuntimeError as error:
        raise CalgwasError(f"{pgen} is damaged, or does not fit {pvar} and {psam}: {str(error).strip()}") from error
    return Fileset(str(pgen), str(psam), samples, traits, variants, calls, fingerprints, autosomes=read_autosomes(pvar))
