"""Listing a BGEN's sites, from its .bgi index or from the file itself."""

import sqlite3
import zlib
from array import array
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.io.genotypes.bgen.decoder import Header, Site, walk_sites
from calgwas.io.genotypes.multiallelic import SITES_AT_ONCE, Splits, batch_sites, split_sites
from calgwas.io.genotypes.variant_list import Irregular, Listed, Shelf, VariantList

GROUP = 64  # sites whose headers are read and checked together
BETWEEN_ALLELES = "\x1f"  # an allele is any text, and may hold a comma
_CHECKED = ("chromosome", "position", "rsid", "number_of_alleles", "allele1", "allele2", "file_start_position")
_NUMBERS = ("position", "number_of_alleles", "file_start_position", "size_in_bytes")


@dataclass(frozen=True, eq=False)
class Groups:
    """Where each group of sites starts. This goes to a worker with every task, so it has nothing for each site."""

    starts: NDArray
    checksums: NDArray | None  # of what the index says of each group, if the list came from one


Listing = tuple[VariantList, Splits, Groups]


def checksum(sites: Iterable[Site]) -> int:
    """Of the fields that an index repeats."""
    lines = []
    for chromosome, position, rsid, _, alleles, start, _, _ in sites:
        first, second = alleles[0], alleles[1] if len(alleles) > 1 else b""
        lines.append(b"%b\t%d\t%b\t%d\t%b\t%b\t%d" % (chromosome, position, rsid, len(alleles), first, second, start))
    return zlib.crc32(b"\t".join(lines))


def list_from_file(file: IO[bytes], header: Header, ref_first: bool, shelf: Shelf) -> Listing:
    starts = array("q")

    def sites() -> Iterator[tuple[str, str, int, str, str]]:
        for index, site in enumerate(walk_sites(file, header, header.first, header.n_sites)):
            if index % GROUP == 0:
                starts.append(site.start)
            yield _row(site, ref_first)

    return *split_sites(file.name, batch_sites(sites()), shelf, BETWEEN_ALLELES), Groups(np.array(starts), None)


def _row(site: Site, ref_first: bool) -> tuple[str, str, int, str, str]:
    reference, others = (site.alleles[0], site.alleles[1:]) if ref_first else (site.alleles[-1], site.alleles[:-1])
    name = site.varid if site.rsid in (b"", b".") else site.rsid
    alternates = BETWEEN_ALLELES.encode().join(others).decode(errors="replace")
    return site.chromosome.decode(), name.decode(errors="replace"), site.position, alternates, reference.decode()


def list_from_index(path: Path, file: IO[bytes], header: Header, ref_first: bool, shelf: Shelf) -> Listing | None:
    """None if the index is plainly not this file's. The rest of it is checked as the variants are read."""
    group_starts, checksums = array("q"), array("I")

    def sites() -> Iterator[Listed]:
        count, end = 0, header.first
        for index in _read_index(path):
            starts = index["file_start_position"].to_numpy()
            ends = starts + index["size_in_bytes"].to_numpy()
            if not np.array_equal(starts, np.r_[end, ends[:-1]]):
                raise Irregular
            texts = index.group_by(pl.int_range(pl.len()) // GROUP, maintain_order=True).agg(
                text=pl.concat_str(_CHECKED, separator="\t").str.join("\t")
            )
            checksums.extend(zlib.crc32(text.encode()) for text in texts["text"])
            group_starts.extend(starts[::GROUP].tolist())
            if not count and checksum(walk_sites(file, header, end, min(GROUP, header.n_sites))) != checksums[0]:
                raise Irregular
            count, end = count + len(index), int(ends[-1])
            yield _sites_of(index, file, header, ref_first), None
        if (count, end) != (header.n_sites, file.seek(0, 2)):
            raise Irregular

    try:
        variants, splits = split_sites(file.name, sites(), shelf, BETWEEN_ALLELES)
    except (Irregular, sqlite3.Error, pl.exceptions.PolarsError, ValueError):
        return None
    return variants, splits, Groups(np.array(group_starts), np.array(checksums))


def _sites_of(index: pl.DataFrame, file: IO[bytes], header: Header, ref_first: bool) -> pl.DataFrame:
    """The index has two alleles and one of the two names. For a site that needs more, the file is asked."""
    effect, other = ("allele2", "allele1") if ref_first else ("allele1", "allele2")
    sites = index.select("chromosome", pl.col("rsid").alias("id"), "position", effect_allele=effect, other_allele=other)
    lacking = (index["rsid"].is_in(["", "."]) | (index["number_of_alleles"] != 2)).to_numpy()
    if not lacking.any():
        return sites
    starts = index["file_start_position"].to_numpy()[lacking].tolist()
    rows = (_row(next(walk_sites(file, header, start, 1)), ref_first) for start in starts)
    asked = pl.concat(table for table, _ in batch_sites(rows))
    # The index keeps its say on where a site is, because that is what will be checked.
    asked = asked.with_columns(sites.filter(lacking).select("chromosome", "position"))
    return pl.concat([sites, asked])[np.where(lacking, len(sites) + np.cumsum(lacking) - 1, np.arange(len(sites)))]


def _read_index(path: Path) -> Iterator[pl.DataFrame]:
    """Whole groups, in the file's order. SQLite hands over each row as one text, since Python is slow to take cells."""
    names = [*_CHECKED, "size_in_bytes"]
    line = "printf('{}', {})".format("\t".join(["%s"] * len(names)), ", ".join(names))  # NULL is printed as nothing
    schema = {name: pl.Int64 if name in _NUMBERS else pl.String for name in names}
    # As immutable, it takes no lock, which a network's file system may refuse.
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1&mode=ro", uri=True)) as database:
        rows = database.execute(f"SELECT CAST({line} AS BLOB) FROM Variant ORDER BY file_start_position")
        while lines := [text for (text,) in rows.fetchmany(SITES_AT_ONCE)]:
            index = pl.read_csv(b"\n".join(lines), has_header=False, separator="\t", quote_char=None, schema=schema)
            index = index.with_columns(pl.col(pl.String).fill_null(""))
            if len(index) != len(lines) or any(index.null_count().row(0)):
                raise Irregular
            yield index
