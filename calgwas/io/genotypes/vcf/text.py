"""The header and the lines of a VCF."""

import hashlib
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.fileset import stated_autosomes
from calgwas.io.genotypes.vcf.records import polyploid
from calgwas.io.genotypes.vcf.stream import Stream
from calgwas.kernels.decode import vcf

FIXED_COLUMNS = 9
USUAL_HEAD_BYTES = 512
BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def sample_ids(path: str, line: bytes) -> list[str]:
    """From the header's last line."""
    cells = line.decode(errors="replace").rstrip("\r\n\t").split("\t")
    if cells[0] != "#CHROM":
        raise CalgwasError(f"{path} is not a VCF or a BCF: no line of tab-separated names starts with #CHROM.")
    if not (ids := cells[FIXED_COLUMNS:]):
        raise CalgwasError(f"{path} has no samples.")
    if len(set(ids)) < len(ids):
        raise CalgwasError(f"{path} has more than one sample '{Counter(ids).most_common(1)[0][0]}'. Rename one.")
    return ids


def _digest(ids: list[str]) -> bytes:
    return hashlib.sha256("\t".join(ids).encode()).digest()


def parse_cells(
    place: str, text: bytes, start: int, places: tuple[int, int], size: int, width: int
) -> tuple[NDArray, NDArray]:
    """As `Record.read`. `places` are those of GT and of the field in FORMAT."""
    calls, values = np.empty((2, size), np.int16), np.empty((width, size), np.float32)
    outcome, sample = vcf.parse_cells(np.frombuffer(text, np.uint8), start, places, calls, values)
    if outcome == vcf.POLYPLOID:
        raise polyploid(place)
    if outcome == vcf.BAD_CELL:
        cell = text[start:].split(b"\t")[sample].strip()[:80].decode(errors="replace")
        raise CalgwasError(f"{place}: sample {sample + 1:,} has '{cell}', which does not fit the line's FORMAT.")
    if outcome != vcf.PARSED:
        count = text[start:].rstrip().count(b"\t") + 1
        raise CalgwasError(f"{place}: the line has {count:,} samples, and the header {size:,}. Is it cut?")
    return calls, values


@dataclass(frozen=True)
class TextFormat:
    path: str
    n_samples: int
    samples: bytes  # a digest of their IDs
    autosomes: int | None

    def next_bytes(self, stream: Stream) -> bytes:
        """Of a record, or none at the end."""
        while (line := stream.line()) and line[0] in b"\r\n#":
            if line.startswith(b"#CHROM") and _digest(sample_ids(self.path, line)) != self.samples:
                raise CalgwasError(
                    f"{self.path} has a second #CHROM line, with other samples or another order of them. If it is "
                    "several VCFs joined, give each with --vcf: their samples are then matched by ID."
                )
        return line

    def record(self, line: bytes) -> "TextRecord":
        return TextRecord(line, self)


class TextRecord:
    def __init__(self, line: bytes, format: TextFormat) -> None:
        self._line, self._size = line if line.endswith(b"\n") else line + b"\n", format.n_samples
        head = line[:USUAL_HEAD_BYTES]
        if len(cells := head.split(b"\t", FIXED_COLUMNS)) <= FIXED_COLUMNS:
            cells = (head := line).split(b"\t", FIXED_COLUMNS)
        if len(cells) <= FIXED_COLUMNS or not cells[1].isdigit() or len(cells[1]) > 18:
            raise CalgwasError(
                f"{format.path}: the line that starts '{line[:40].decode(errors='replace').strip()}' lacks a position "
                "or its samples. Is it cut, or are its columns not separated by tabs?"
            )
        self._start = len(head) - len(cells[-1])
        columns = head[: self._start].decode(errors="replace").split("\t")
        chromosome, position, name, reference, alternates = columns[:5]
        self.site = chromosome, name, int(position), alternates, reference
        self.place, self.n_alleles = f"{format.path}, at {chromosome}:{position}", 2 + alternates.count(",")
        self.fields = columns[8].split(":")

    def read(self, field: str | None, width: int) -> tuple[NDArray, NDArray]:
        calls, values = (self.fields.index(name) if name in self.fields else -1 for name in ("GT", field))
        return parse_cells(self.place, self._line, self._start, (calls, values), self._size, width)


def read_text_header(path: str, stream: Stream) -> tuple[TextFormat, list[str]]:
    line, autosomes = stream.line().removeprefix(BYTE_ORDER_MARK), None
    while line.startswith((b"##", b"\n", b"\r")):
        autosomes = autosomes or stated_autosomes(line.decode(errors="replace"))
        line = stream.line()
    ids = sample_ids(path, line)
    return TextFormat(path, len(ids), _digest(ids), autosomes), ids
