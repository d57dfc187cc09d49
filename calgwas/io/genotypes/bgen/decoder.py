"""The bytes of a BGEN file: its header, its variants' headers, and their probabilities."""

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.files import import_extra
from calgwas.kernels.decode.bgen import decode_any, decode_pairs
from calgwas.kernels.decode.rows import quantise

UNCOMPRESSED, ZLIB, ZSTD = range(3)
USUAL_HEADER_BYTES = 256
_SHORT, _LONG = struct.Struct("<H").unpack_from, struct.Struct("<I").unpack_from
_POSITION_AND_COUNT, _COUNTS = struct.Struct("<IH").unpack_from, struct.Struct("<IHBB").unpack_from


@dataclass(frozen=True)
class Header:
    n_samples: int
    n_sites: int
    first: int  # where the first site starts
    layout: int  # 1 in BGEN 1.1, and 2 since
    compression: int


class Site(NamedTuple):
    chromosome: bytes
    position: int
    rsid: bytes
    varid: bytes
    alleles: list[bytes]
    start: int
    data: int  # where its probabilities start
    end: int


def read_header(path: str, file: IO[bytes]) -> tuple[Header, list[str] | None]:
    """And the samples' IDs, if the file has them."""
    offset, length, n_sites, n_samples, magic = struct.unpack("<IIII4s", file.read(20).ljust(20, b"\xff"))
    if magic not in (b"bgen", bytes(4)) or not 20 <= length <= offset:
        raise CalgwasError(f"{path} is not a BGEN file: it does not start as one does.")
    if offset + 4 > file.seek(0, 2):
        raise ValueError("it is cut within its header")
    file.seek(length)
    (flags,) = _LONG(file.read(4))
    header = Header(n_samples, n_sites, offset + 4, flags >> 2 & 15, flags & 3)
    if header.layout not in (1, 2) or header.compression > ZSTD:
        raise CalgwasError(f"{path} is not BGEN 1.1, 1.2 or 1.3. Convert it with qctool.")
    if n_samples == 0:
        raise CalgwasError(f"{path} has no samples.")
    if not flags >> 31:
        return header, None
    block, at, ids = file.read(offset - length), 8, []
    for _ in range(n_samples):
        start, at = at + 2, at + 2 + block[at] + 256 * block[at + 1]
        ids.append(block[start:at].decode(errors="replace"))
    return header, ids


def walk_sites(file: IO[bytes], header: Header, start: int, count: int) -> Iterator[Site]:
    """The headers of `count` sites, from the byte `start`. What lies between them is not read."""
    descriptor = file.fileno()
    size = os.fstat(descriptor).st_size
    for _ in range(count):
        site, length = None, USUAL_HEADER_BYTES
        while site is None:
            try:
                site = _parse_site(os.pread(descriptor, length, start), start, header)
            except struct.error:  # long alleles
                if start + length >= size or length > 1 << 28:
                    raise ValueError(f"it is cut, or has no variant at byte {start:,}") from None
                length *= 16
        if site.end > size:
            raise ValueError(f"it is cut within the variant at byte {start:,}")
        yield site
        start = site.end


def _parse_site(data: bytes, start: int, header: Header) -> Site:
    varid = 6 if header.layout == 1 else 2
    rsid = varid + _SHORT(data, varid - 2)[0] + 2
    chromosome = rsid + _SHORT(data, rsid - 2)[0] + 2
    after = chromosome + _SHORT(data, chromosome - 2)[0]
    position, n_alleles = _POSITION_AND_COUNT(data, after)
    at, n_alleles = (after + 4, 2) if header.layout == 1 else (after + 6, n_alleles)
    alleles = []
    for _ in range(n_alleles):
        first = at + 4
        at = first + _LONG(data, at)[0]
        alleles.append(data[first:at])
    (length,) = _LONG(data, at)
    at, length = (at, 6 * header.n_samples) if (header.layout, header.compression) == (1, 0) else (at + 4, length)
    if n_alleles == 0:
        raise ValueError(f"the variant at byte {start:,} has no alleles")
    names = data[rsid : chromosome - 2], data[varid : rsid - 2]
    return Site(data[chromosome:after], position, *names, alleles, start, start + at, start + at + length)


class Decoder:
    """Turns a site's stored probabilities into dosages. It serves one thread."""

    def __init__(self, path: str, header: Header) -> None:
        self.path, self.header = path, header
        self.library: Any = import_extra("zstandard" if header.compression == ZSTD else "deflate", "bgen", "--bgen")
        self.zstd = self.library.ZstdDecompressor() if header.compression == ZSTD else None
        self.failure = self.library.ZstdError if self.zstd else self.library.DeflateError

    def decode(self, stored: memoryview, site: Site, allele: int, out: NDArray) -> None:
        """The expected copies of one of the site's alleles. A haploid sample has 0 to 2, like the others."""
        data, size = self._inflate(stored, site), self.header.n_samples
        if self.header.layout == 1:
            return _decode_triples(data, allele, out)
        if len(data) < size + 10 or (counts := _COUNTS(data))[:2] != (size, len(site.alleles)):
            raise ValueError(f"the probabilities of {_name(site)} are not for its samples and alleles")
        (_, n_alleles, lowest, highest), phased, bits = counts, data[8 + size] == 1, data[9 + size]
        if highest > 2:
            raise CalgwasError(f"{self.path}: {_name(site)} has a ploidy of {highest}, and at most 2 can be tested.")
        ploidy = np.frombuffer(data, np.uint8, size, 8)
        if n_alleles == lowest == 2 and bits in (8, 16) and len(data) == 10 + size + size * bits // 4:
            pairs = np.frombuffer(data, np.uint8 if bits == 8 else np.uint16, 2 * size, 10 + size)
            return decode_pairs(ploidy, pairs, phased, allele, out)
        rest = np.frombuffer(data, np.uint8)[10 + size :]
        if not 1 <= bits <= 32 or not decode_any(ploidy, rest, bits, phased, n_alleles, allele, out):
            raise ValueError(f"{_name(site)} has the wrong number of probabilities")
        return None

    def _inflate(self, stored: memoryview, site: Site) -> memoryview:
        if self.header.compression == UNCOMPRESSED:
            return stored
        size, n_alleles = 6 * self.header.n_samples, len(site.alleles)
        if self.header.layout == 2:
            size, stored = int.from_bytes(stored[:4], "little"), stored[4:]
        try:
            if size > 10 + self.header.n_samples * 256 * n_alleles**2:
                raise ValueError("its length is wrong")
            data = self.zstd.decompress(stored, size) if self.zstd else self.library.zlib_decompress(stored, size)
        except (ValueError, self.failure) as error:
            raise ValueError(f"{_name(site)} cannot be unpacked") from error
        return memoryview(data).toreadonly()


def _decode_triples(data: memoryview, allele: int, out: NDArray) -> None:
    """BGEN 1.1's probabilities may sum to less than 1. The rest belongs to no genotype, and three zeros are missing."""
    chances = np.frombuffer(data, "<u2").reshape(len(out), 3).T.astype(np.float32, order="C")
    with np.errstate(invalid="ignore"):
        quantise((chances[1] + 2 * chances[2 * allele]) / chances.sum(axis=0), out)


def _name(site: Site) -> str:
    return f"the variant at {site.chromosome.decode(errors='replace')}:{site.position}"
