"""REGENIE's three files that define masks of variants in genes, and BED files of regions."""

import re
from collections.abc import Iterator
from itertools import chain, islice

import polars as pl

from calgwas.errors import CalgwasError
from calgwas.io.tables.text import Row, read_rows, spaced

ROWS_AT_ONCE = 1 << 16
LONGEST_POSITION = 18
FREQUENCIES, UNKNOWN = ("ALT_FREQS", "ALT1_FREQ", "AAF", "AF"), ("NA", "nan", ".")


def _words(path: str, fewest: int) -> Iterator[Row]:
    """Commas and spaces both separate, as in REGENIE. Nothing else does, in a file whose lines are whole without it."""

    def fits(line: str) -> bool:
        has_only_commas = re.match(r'[^\s,;|"]+,[^"]*$', line)
        return spaced(fewest)(line.replace(",", " ") if has_only_commas else line)

    is_empty = True
    for line, cells in read_rows(path, fits=fits):
        if not cells[0].startswith("#") and (words := " ".join(cells).replace(",", " ").split()):
            is_empty = False
            yield Row(line, words)
    if is_empty:
        raise CalgwasError(f"{path} is empty.")


def _is_position(word: str) -> bool:
    return word.isascii() and word.isdecimal() and len(word) <= LONGEST_POSITION


def read_set_list(path: str) -> pl.DataFrame:
    """A row for each gene: `gene`, `chromosome`, `position`, and its list of `id`."""
    rows, lines = [], dict[str, int]()
    for line, words in _words(path, 4):
        if len(words) < 4 or not _is_position(words[2]):
            raise CalgwasError(
                f"{path}, line {line}: a line of --set-list has a gene, its chromosome, its position and its variants' "
                "IDs, as in 'PCSK9 1 55039548 rs1,rs2'. Begin a header line with #."
            )
        if lines.setdefault(words[0], line) != line:
            raise CalgwasError(f"{path}, line {line}: '{words[0]}' is on line {lines[words[0]]} too. Join the two.")
        rows.append((words[0], words[1], int(words[2]), " ".join(words[3:])))
    schema = {"gene": pl.String, "chromosome": pl.String, "position": pl.Int64, "id": pl.String}
    return pl.DataFrame(rows, schema, orient="row").with_columns(pl.col("id").str.split(" "))


def read_annotations(path: str) -> pl.DataFrame:
    """`id`, `gene`, `domain` and `category`. A file of three columns has null domains."""
    rows = _words(path, 3)
    first = next(rows)
    width, rows, tables = len(first.cells), chain([first], rows), []
    while batch := list(islice(rows, ROWS_AT_ONCE)):
        if odd := next((row for row in batch if len(row.cells) != width or width not in (3, 4)), None):
            raise CalgwasError(
                f"{path}, line {odd.line}: there are {len(odd.cells)} columns. Every line of --anno-file has a "
                "variant's ID, its gene and one category; or every line has a domain too, before the category."
            )
        names = ["id", "gene", *["domain"] * (width == 4), "category"]
        tables.append(pl.DataFrame(dict(zip(names, zip(*(row.cells for row in batch), strict=True), strict=True))))
    table = pl.concat(tables)
    if width == 4 and table["category"].cast(pl.Float64, strict=False).is_not_null().all():
        raise CalgwasError(f"{path} has weights in its fourth column, which the tests do not take. Drop that column.")
    return table if width == 4 else table.with_columns(domain=pl.lit(None, pl.String))


def read_masks(path: str) -> dict[str, list[str]]:
    """Each mask's categories."""
    masks: dict[str, list[str]] = {}
    for line, (name, *categories) in _words(path, 2):
        if not categories or name in masks:
            raise CalgwasError(
                f"{path}, line {line}: a line of --mask-def has a name of its own and its categories, as in "
                "'M2 LoF,missense'."
            )
        masks[name] = categories
    return masks


def read_regions(path: str) -> pl.DataFrame:
    """`gene`, `chromosome`, and the `first` and `last` positions, from 1. A region with no name is named for those."""
    rows = []
    for line, cells in read_rows(path, fits=spaced(3)):
        if cells[0].startswith("#") or cells[0].split()[:1] in (["track"], ["browser"]):
            continue
        cells = cells if len(cells) > 1 else cells[0].split()
        if len(cells) < 3 or not all(map(_is_position, cells[1:3])) or int(cells[1]) > int(cells[2]):
            raise CalgwasError(
                f"{path}, line {line}: a line of a BED file has a chromosome, a start from 0, a later end, and perhaps "
                "a name. Begin a header line with #."
            )
        first, last, name = int(cells[1]) + 1, int(cells[2]), " ".join("".join(cells[3:4]).split())
        rows.append((name if name not in ("", ".") else f"{cells[0]}:{first}-{last}", cells[0], first, last))
    if not rows:
        raise CalgwasError(f"{path} is empty.")
    return pl.DataFrame(rows, ["gene", "chromosome", "first", "last"], orient="row")


def read_frequencies(path: str) -> pl.DataFrame:
    """`id` and `frequency`. They are the first two columns, unless a header names them, as a .afreq's does."""
    rows, columns, tables = read_rows(path, fits=spaced(2)), (0, 1), []
    if (first := next(rows, None)) is None:
        raise CalgwasError(f"{path} is empty.")
    if len(headings := [cell.lstrip("#").upper() for cell in first.cells]) > 1 and "ID" in headings:
        columns = headings.index("ID"), next((headings.index(name) for name in FREQUENCIES if name in headings), 1)
    else:
        rows = chain([first], rows)
    rows = (row for row in rows if not row.cells[0].startswith("#"))
    while batch := list(islice(rows, ROWS_AT_ONCE)):
        ids, cells = (pl.Series([row.cells[at] if at < len(row.cells) else "" for row in batch]) for at in columns)
        frequency = cells.cast(pl.Float64, strict=False).fill_nan(None)
        if len(odd := (~frequency.is_between(0, 1).fill_null(False) & ~cells.is_in(UNKNOWN)).arg_true()):
            raise CalgwasError(
                f"{path}, line {batch[odd[0]].line}: a line of --aaf-file has a variant's ID and the frequency of its "
                "effect allele, as in 'rs1 0.002'. Begin a header line with #."
            )
        tables.append(pl.DataFrame({"id": ids, "frequency": frequency}).drop_nulls())
    if not tables:
        raise CalgwasError(f"{path} has no frequency.")
    if len(
        twice := (table := pl.concat(tables).unique(maintain_order=True)).filter(
            pl.col("id").is_duplicated() & (pl.col("id") != ".")
        )
    ):
        raise CalgwasError(f"{path} gives '{twice['id'][0]}' two frequencies. Keep one line for each variant.")
    return table.filter(pl.col("id") != ".")
