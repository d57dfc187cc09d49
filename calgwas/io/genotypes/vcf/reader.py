"""VCF and BCF, read in place: one pass lists the sites and notes where they are, and each thread parses its own."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.files import damage, fingerprint, import_extra, reading
from calgwas.io.genotypes.fileset import Fileset, chunk_for, make_samples
from calgwas.io.genotypes.kept import kept
from calgwas.io.genotypes.multiallelic import batch_sites, split_sites
from calgwas.io.genotypes.variant_list import IN_MEMORY, Shelf
from calgwas.io.genotypes.vcf.bcf import MAGIC, BinaryFormat, read_binary_header
from calgwas.io.genotypes.vcf.records import Record, RecordCalls, check_field
from calgwas.io.genotypes.vcf.stream import Stream
from calgwas.io.genotypes.vcf.text import TextFormat, read_text_header

GROUP = 64  # sites from one noted place to the next


@dataclass
class _Cursor:
    stream: Stream | None = None
    site: int = -1  # the last that was read
    data: bytes = b""


@dataclass(frozen=True, eq=False)
class VcfRecords:
    path: str
    content: str
    format: TextFormat | BinaryFormat
    places: NDArray  # (groups, 2). This goes to a worker with every task, so it has nothing for each site.

    def record(self, site: int) -> Record:
        cursor, first = kept((self.path, self.content), _Cursor), site - site % GROUP
        stream, at, cursor.stream = cursor.stream, cursor.site, None  # an error leaves no half-moved stream
        with damage(self.format.path), reading(self.format.path):
            if stream is None or not first - 1 <= at <= site:
                stream, at = Stream(self.path, self.content, tuple(self.places[site // GROUP].tolist())), first - 1
            for _ in range(site - at):
                cursor.data = self.format.next_bytes(stream)
            if not cursor.data:
                raise CalgwasError(f"{self.format.path} changed while it was being read.")
            cursor.stream, cursor.site = stream, site
            return self.format.record(cursor.data)


def open_vcf(path: str, field: str | None, threads: int, shelf: Shelf = IN_MEMORY) -> Fileset:
    import_extra("deflate", "vcf", "--vcf")
    content, location = fingerprint(path), str(Path(path).absolute())
    places = array("q")
    fields: set[str] = set()
    warnings: list[str] = []

    def sites() -> Iterator[tuple[str, str, int, str, str]]:
        count, place, last = 0, stream.place(), b"\n"
        while data := format.next_bytes(stream):
            if count % GROUP == 0:
                places.extend(place)
            record = format.record(last := data)
            fields.update(record.fields)
            yield record.site
            count, place = count + 1, stream.place()
        if isinstance(format, TextFormat) and not last.endswith(b"\n"):
            record.read(None, 0)  # it refuses a line that lacks samples
            warnings.append(f"{path} does not end with a line break. Check that it is not cut.")

    with damage(path), reading(path):
        binary = Stream(location, content).take(len(MAGIC)) == MAGIC
        stream = Stream(location, content, threads=threads)
        format, ids = read_binary_header(path, stream) if binary else read_text_header(path, stream)
        variants, splits = split_sites(path, batch_sites(sites()), shelf)
    records = VcfRecords(location, content, format, np.array(places).reshape(-1, 2))
    dtype = check_field(path, field, fields)
    # Parsing takes as long for calls as for dosages, so their tasks are as small.
    calls = RecordCalls(records, len(ids), chunk_for(len(ids), "uint16"), splits, dtype, field)
    samples = make_samples(pl.Series(ids))
    return Fileset(
        path, path, samples, pl.DataFrame(), variants, calls, {path: content}, tuple(warnings), format.autosomes
    )
