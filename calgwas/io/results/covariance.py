"""A .cov file: scores and their covariance, for each gene or locus of one trait. docs/formats.md describes it."""

import json
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.files import check_version, damage, open_input, reading

VERSION = 1
START = b'{"format": "calgwas.covariance"'
SIZES = struct.Struct("<QQII")  # of a record's description and of its arrays; and their checksums
END = bytes(SIZES.size)
LONGEST_HEADER = 1 << 20
NAMES = {"chromosome": pl.String, "position": pl.Int64, "id": pl.String}
NAMES |= {"effect_allele": pl.String, "other_allele": pl.String}
WHOLE_CORRELATION = 32767
ROWS_AT_ONCE, NUMBERS_AT_ONCE = 1024, 1 << 18


def covariance_header(about: dict[str, Any]) -> bytes:
    return json.dumps({"format": "calgwas.covariance", "version": VERSION, **about}).encode() + b"\n"


def covariance_record(
    about: dict[str, Any], variants: pl.DataFrame, arrays: dict[str, NDArray], deflated: bool = False
) -> bytes:
    """Rare variants' correlations are nearly all 0, so they are worth deflating."""
    names = json.dumps({name: variants[name].to_list() for name in NAMES}, separators=(",", ":")).encode()
    arrays = {"variants": np.frombuffer(names, np.uint8), **arrays}
    shapes = {name: [one.dtype.str, one.shape] for name, one in arrays.items()}
    description, checksum = (
        json.dumps(about | {"arrays": shapes} | ({"deflated": True} if deflated else {})).encode(),
        0,
    )
    pieces: list[Any] = [np.ascontiguousarray(one).reshape(-1).view(np.uint8).data for one in arrays.values()]
    if deflated:
        pieces = [zlib.compress(b"".join(pieces), 1)]
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return b"".join(
        [SIZES.pack(len(description), sum(map(len, pieces)), zlib.crc32(description), checksum), description, *pieces]
    )


def end_covariance(path: Path) -> None:
    """Without this mark, a file that was cut between two records would pass for whole."""
    with path.open("ab") as file:
        file.write(END)


def as_triangle(count: int, rows_of: Callable[[NDArray], NDArray]) -> NDArray:
    """A matrix of correlations, as it is stored. `rows_of` gives some of its rows."""
    triangle = np.empty(count * (count + 1) // 2, "<i2")
    for first in range(0, count, ROWS_AT_ONCE):
        rows = rows_of(np.arange(first, min(first + ROWS_AT_ONCE, count)))
        kept = np.nan_to_num(rows[np.tri(len(rows), count, first, dtype=bool)]).clip(-1, 1)
        triangle[first * (first + 1) // 2 :][: len(kept)] = np.rint(kept * WHOLE_CORRELATION)
    return triangle


def from_triangle(triangle: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    found, step = np.empty((len(rows), len(columns)), np.float32), 1 + NUMBERS_AT_ONCE // max(len(columns), 1)
    for first in range(0, len(rows), step):
        high, low = (end(rows[first : first + step, None], columns, dtype=np.int64) for end in (np.maximum, np.minimum))
        found[first : first + step] = triangle[high * (high + 1) // 2 + low] / np.float32(WHOLE_CORRELATION)
    return found


@dataclass(frozen=True)
class Record:
    """Its arrays stay in the file until they are asked for."""

    path: Path
    about: dict[str, Any]
    start: int
    size: int
    checksum: int

    @property
    def n_variants(self) -> int:
        return self.about["arrays"]["copies"][1][0]

    def load(self) -> tuple[pl.DataFrame, dict[str, NDArray]]:
        with reading(self.path), damage(self.path):
            content, arrays = np.asarray(np.memmap(self.path, np.uint8, "r", self.start, self.size)), {}
            if zlib.crc32(content.data) != self.checksum:
                raise ValueError(f"the record of '{self.about['name']}' fails its checksum")
            if self.about.get("deflated"):
                content = np.frombuffer(zlib.decompress(content.data), np.uint8)
            for name, (kind, shape) in self.about["arrays"].items():
                own, content = np.split(content, [np.dtype(kind).itemsize * int(np.prod(shape))])
                arrays[name] = own.view(kind).reshape(shape)
            return pl.DataFrame(json.loads(arrays.pop("variants").tobytes()), NAMES), arrays


def covariance_kind(path: Path) -> str | None:
    """'genes' or 'finemap'; or None for any other file."""
    with reading(path), open_input(path) as file:
        if file.read(len(START)) != START:
            return None
        with damage(path):
            return json.loads(START + file.readline(LONGEST_HEADER))["kind"]


def read_covariance(path: Path) -> tuple[dict[str, Any], list[Record]]:
    with reading(path), path.open("rb") as file, damage(path):
        about = json.loads(file.readline(LONGEST_HEADER))
        check_version(path, about, "covariance", VERSION)

        def records() -> Iterator[Record]:
            while (sizes := file.read(SIZES.size)) != END:
                if len(sizes) < SIZES.size:
                    raise CalgwasError(f"{path} is cut short. Copy or make it again.")
                length, size, own_checksum, checksum = SIZES.unpack(sizes)
                if length > LONGEST_HEADER or zlib.crc32(description := file.read(length)) != own_checksum:
                    raise ValueError("a record's description fails its checksum")
                yield Record(path.absolute(), json.loads(description), file.tell(), size, checksum)
                file.seek(size, 1)
            if file.read(1):
                raise ValueError("it goes on after its end")

        return about, list(records())
