"""The variants of a PLINK 2 fileset."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from io import BufferedReader
from itertools import takewhile
from pathlib import Path
from typing import IO

import polars as pl

from calgwas.errors import CalgwasError
from calgwas.io.files import import_extra, open_input, reading
from calgwas.io.genotypes.fileset import VARIANT_COLUMNS, stated_autosomes
from calgwas.io.genotypes.multiallelic import Splits, batch_sites, split_sites
from calgwas.io.genotypes.variant_list import Irregular, Listed, Shelf, VariantList, reader_of, whole_lines
from calgwas.io.tables.text import read_rows, spaced

COLUMNS = dict(zip(("CHROM", "ID", "POS", "ALT", "REF"), VARIANT_COLUMNS, strict=True))


def read_pvar(path: Path, shelf: Shelf) -> tuple[VariantList, Splits]:
    """The slower reader takes what an editor has saved, or names the line that is wrong."""
    try:
        return split_sites(str(path), _tidy_sites(path), shelf)
    except Irregular:
        if path.suffix == ".zst":
            raise CalgwasError(
                f"{path} is cut, or not as PLINK 2 writes it. Unpack it: plink2 --zst-decompress {path}"
            ) from None
        return split_sites(str(path), batch_sites(_edited_sites(path)), shelf)


def read_autosomes(path: Path) -> int | None:
    with _opened(path) as file:
        header = list(takewhile(_is_comment, file))
    return stated_autosomes(b"".join(header).decode("utf-8-sig", "replace").replace('"', ""))


def _is_comment(line: bytes) -> bool:
    return b"##" in line[:6]  # an editor may put a byte order mark or a quote first


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    with reading(path), open_input(path) as file:
        if path.suffix != ".zst":
            yield file
            return
        zstandard = import_extra("zstandard", "pgen", "a .pvar.zst")
        try:
            yield BufferedReader(zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True))
        except zstandard.ZstdError as error:
            raise CalgwasError(f"{path} is damaged: {error}. Copy or make it again.") from error


def _tidy_sites(path: Path) -> Iterator[Listed]:
    """Millions of rows, just as PLINK writes them, are read at polars' speed."""
    with _opened(path) as file:
        header = next((line for line in file if not line.startswith(b"##")), b"")
        names = header.decode(errors="replace").rstrip("\r\n").removeprefix("#").split("\t")
        if not header.startswith(b"#CHROM\t") or any(names.count(name) != 1 for name in COLUMNS):
            raise Irregular
        parse = partial(_parse, header[1:])
        for start, lines in whole_lines(file):
            table = parse(lines)
            odd = table.select(
                pl.col(pl.String).str.contains('[ "\r]').any(), comment=pl.col("chromosome").str.starts_with("#").any()
            )
            if any(table.null_count().row(0)) or any(odd.row(0)):
                raise Irregular
            yield table, None if path.suffix == ".zst" else reader_of(path, start, lines, parse)


def _parse(header: bytes, lines: bytes) -> pl.DataFrame:
    try:
        table = pl.read_csv(
            header + lines,
            separator="\t",
            quote_char=None,
            columns=list(COLUMNS),
            infer_schema=False,
            schema_overrides={"POS": pl.Int64},
        )
    except pl.exceptions.PolarsError:
        raise Irregular from None
    return pl.DataFrame({ours: table[theirs] for theirs, ours in COLUMNS.items()})


def _edited_sites(path: Path) -> Iterator[tuple[str, str, int, str, str]]:
    names = None
    for line, cells in read_rows(path, fits=spaced(len(COLUMNS))):
        if cells[0].startswith("#"):
            names = [cell.lstrip("#").upper() for cell in cells] if cells[0].upper() == "#CHROM" else names
            continue
        if names is None:  # it is a .bim, whose centimorgans may be left out
            names = ["CHROM", "ID", *["CM"] * (len(cells) > 5), "POS", "ALT", "REF"]
        site = dict(zip(names, cells, strict=False))
        if not COLUMNS.keys() <= site.keys() or not re.fullmatch(r"-?[0-9]{1,15}", site["POS"]):
            raise CalgwasError(f"{path}, line {line}: a chromosome, a position, an ID and the alleles are expected.")
        yield site["CHROM"], site["ID"], int(site["POS"]), site["ALT"], site["REF"]
