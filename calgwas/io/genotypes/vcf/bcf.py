"""The header and the records of a BCF, which is a VCF in binary."""

import re
import struct
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.fileset import stated_autosomes
from calgwas.io.genotypes.vcf.records import DOSAGE_FIELDS, as_calls, as_values
from calgwas.io.genotypes.vcf.stream import MOST_RECORD_BYTES, Stream
from calgwas.io.genotypes.vcf.text import parse_cells, sample_ids
from calgwas.kernels.decode.rows import NO_ALLELE, NO_SECOND_ALLELE

MAGIC = b"BCF"
FLOAT, TEXT = 5, 7
TYPES = {0: "u1", 1: "i1", 2: "<i2", 3: "<i4", FLOAT: "<f4", TEXT: "u1"}
SIZES = {kind: np.dtype(name).itemsize for kind, name in TYPES.items()}
RESERVED = 8  # the lowest integers of each type: missing, the end of a list, and six spare
_FIXED = struct.Struct("<IIii8xxxHI")


@dataclass(frozen=True, eq=False)
class BinaryFormat:
    path: str
    n_samples: int
    contigs: dict[int, str]
    keys: dict[int, str]  # of the fields that we read
    autosomes: int | None

    def next_bytes(self, stream: Stream) -> bytes:
        """Of a record, or none at the end."""
        if not (lengths := stream.take(8)):
            return b""
        size = sum(struct.unpack("<II", lengths)) if len(lengths) == 8 else -1
        if not _FIXED.size - 8 <= size <= MOST_RECORD_BYTES or len(rest := stream.take(size)) < size:
            raise ValueError("a record is cut")
        return lengths + rest

    def record(self, data: bytes) -> "BinaryRecord":
        return BinaryRecord(data, self)


def _integer(data: bytes, at: int) -> tuple[int, int]:
    end = at + 1 + SIZES[data[at] & 15]
    return int.from_bytes(data[at + 1 : end], "little"), end


def _typed(data: bytes, at: int) -> tuple[int, int, int]:
    """The type and the length of a list, and where it starts."""
    return data[at] & 15, *((data[at] >> 4, at + 1) if data[at] >> 4 < 15 else _integer(data, at + 1))


class BinaryRecord:
    def __init__(self, data: bytes, format: BinaryFormat) -> None:
        shared, _, contig, position, n_alleles, counts = _FIXED.unpack_from(data)
        texts, at = [], _FIXED.size
        for _ in range(1 + n_alleles):
            _, length, at = _typed(data, at)
            texts.append(data[at : at + length].rstrip(b"\0").decode(errors="replace"))
            at += length
        self._data, self._size, self._lists, at = data, format.n_samples, {}, 8 + shared
        for _ in range(counts >> 24):
            key, at = _integer(data, at)
            kind, length, at = _typed(data, at)
            if key in format.keys and length:
                self._lists[format.keys[key]] = kind, length, at
            at += self._size * length * SIZES[kind]
        if at > len(data) or contig not in format.contigs or (self._lists and counts & 0xFFFFFF != self._size):
            raise ValueError(f"the record at position {position + 1} does not fit the header")
        self.site = format.contigs[contig], texts[0], position + 1, ",".join(texts[2:]), texts[1]
        self.place, self.n_alleles = f"{format.path}, at {self.site[0]}:{position + 1}", max(2, n_alleles)
        self.fields = list(self._lists)

    def read(self, field: str | None, width: int) -> tuple[NDArray, NDArray]:
        alleles = None
        if "GT" in self._lists:
            codes = self._array("GT")
            alleles = np.maximum((codes >> 1) - 1, NO_ALLELE)
            # Version 2.2 pads a short call with the end of a list, and 2.1 with the missing value.
            padding = codes < 0
            padding[:, 0] = codes[:, 0] == np.iinfo(codes.dtype).min + 1
            alleles[padding] = NO_SECOND_ALLELE
        calls = as_calls(alleles, self._size, self.place)
        if field is None:
            return calls, np.empty((0, self._size), np.float32)
        numbers, kind = self._array(field), self._lists[field][0]
        if kind == TEXT:  # as a field that the VCF did not declare is stored
            cells = b"\t".join(numbers.view(f"S{numbers.shape[1]}")[:, 0].tolist()) + b"\t\n"
            return calls, parse_cells(self.place, cells, 0, (-1, 0), self._size, width)[1]
        if kind != FLOAT:
            numbers = np.where(numbers < np.iinfo(numbers.dtype).min + RESERVED, np.float32(np.nan), numbers)
        return calls, as_values(numbers, width)

    def _array(self, field: str) -> NDArray:
        kind, length, at = self._lists[field]
        return np.frombuffer(self._data, TYPES[kind], self._size * length, at).reshape(self._size, length)


def read_binary_header(path: str, stream: Stream) -> tuple[BinaryFormat, list[str]]:
    start = stream.take(9)
    if start[3:5] not in (b"\2\1", b"\2\2"):
        raise CalgwasError(f"{path} is not in version 2.1 or 2.2 of BCF. Convert it with bcftools view.")
    text = stream.take(length := int.from_bytes(start[5:], "little"))
    if len(text) < length:
        raise ValueError("it is cut within its header")
    *lines, last = text.rstrip(b"\0\n").split(b"\n")
    ids = sample_ids(path, last)
    # Records refer to names by number: the header's IDX, or else the order in which they first appear.
    contigs: dict[str, int] = {}
    keys = {"PASS": 0}
    for line in lines:
        unquoted = re.sub(r'"(\\.|[^"\\])*"', "", line.decode(errors="replace"))
        if entry := re.match(r"##(contig|FILTER|INFO|FORMAT)=<(?:.*,)?ID=([^,>]+)", unquoted):
            numbers, stated = contigs if entry[1] == "contig" else keys, re.search(r"[<,]IDX=(\d+)", unquoted)
            numbers.setdefault(entry[2], int(stated[1]) if stated else len(numbers))
    wanted = {number: name for name, number in keys.items() if name in ("GT", *DOSAGE_FIELDS)}
    names = {number: name for name, number in contigs.items()}
    return BinaryFormat(path, len(ids), names, wanted, stated_autosomes(text.decode(errors="replace"))), ids
