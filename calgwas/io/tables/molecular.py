"""The tables of tensorQTL and QTLtools, which have a column for each sample: phenotype BEDs, and covariates."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.tables.matching import find_rows
from calgwas.io.tables.samples import SampleTable, plain
from calgwas.io.tables.text import Row, read_rows
from calgwas.io.tables.values import Column

CELLS_AT_ONCE = 1 << 20
ROWS_SAMPLED = 50
OF_TENSORQTL, OF_QTLTOOLS = 4, 6  # columns before the samples
NOT_SAMPLES = ("gid", "groupid", "group", "geneid", "genename", "length", "info", "strand")
_POSITION = re.compile(r"\d{1,12}(\.0*)?|\d(\.\d+)?[eE]\+?0?\d")  # R writes 100000 as 1e+05


@dataclass(frozen=True)
class Phenotypes:
    samples: SampleTable  # with no values
    places: pl.DataFrame  # trait, chromosome, and its first and last base, from 1
    values: NDArray  # (traits, samples) NaN where missing


def _is_header(cells: list[str]) -> bool:
    return len(cells) > OF_TENSORQTL and plain(cells[0]) in ("chr", "chrom", "chromosome", "seqnames")


def read_phenotypes(path: str, missing_codes: tuple[str, ...], is_wanted: Callable[[str], bool]) -> Phenotypes:
    rows = (row for row in read_rows(path, _is_header) if not row.cells[0].startswith("##"))
    header, head = next(rows, None), list(islice(rows, ROWS_SAMPLED))
    if header is None or not head:
        raise CalgwasError(f"{path} has no traits.")
    if len(header.cells) <= OF_TENSORQTL or not all(map(_POSITION.fullmatch, (head[0].cells + ["", ""])[1:3])):
        raise CalgwasError(
            f"{path} is not a phenotype BED, whose columns are #chr, start, end, the trait's name, and then one for "
            "each sample. For a table with a row for each sample, use calgwas assoc."
        )
    if all(map(_POSITION.fullmatch, header.cells[1:3])):
        raise CalgwasError(
            f"{path} has no header. Its first line must be #chr, start, end, a name, and the samples' IDs."
        )
    names = header.cells[: max(at for at, cell in enumerate(header.cells) if cell) + 1]
    first = _first_sample(names, head)
    samples = _samples(path, names[first:], header.line)
    wanted = (row for row in _checked(path, chain(head, rows), len(names)) if is_wanted(row.cells[3]))
    places, values = [], [np.zeros((0, len(names) - first))]
    while batch := list(islice(wanted, 1 + CELLS_AT_ONCE // len(names))):
        places += [_place(path, row) for row in batch]
        values.append(_numbers(path, batch, slice(first, len(names)), missing_codes))
    if twice := [name for name, count in Counter(place[0] for place in places).items() if count > 1]:
        raise CalgwasError(f"{path} has more than one trait named '{twice[0]}'. Rename one.")
    schema = {"trait": pl.String, "chromosome": pl.String, "start": pl.Int64, "end": pl.Int64}
    return Phenotypes(samples, pl.DataFrame(places, schema, orient="row"), np.concatenate(values))


def _first_sample(names: list[str], head: list[Row]) -> int:
    strands = {cell for row in head for cell in row.cells[OF_QTLTOOLS - 1 : OF_QTLTOOLS]}
    if len(names) > OF_QTLTOOLS and strands & {"+", "-"} and strands <= {"+", "-", ".", "*"}:
        return OF_QTLTOOLS
    first = OF_TENSORQTL
    while first < len(names) - 1 and plain(names[first]) in NOT_SAMPLES:
        first += 1
    return first


def _samples(path: str, ids: list[str], line: int) -> SampleTable:
    if "" in ids:
        raise CalgwasError(f"{path}, line {line}: a column has no sample ID.")
    if twice := [name for name, count in Counter(ids).items() if count > 1]:
        raise CalgwasError(f"{path} has more than one column for the sample '{twice[0]}'. Keep one.")
    return SampleTable(path, pl.DataFrame({"line": line, "iid": ids}), pl.DataFrame())


def _checked(path: str, rows: Iterator[Row], width: int) -> Iterator[Row]:
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise CalgwasError(
                f"{path}, line {row.line}: {len(row.cells):,} columns, where the header has {width:,}. "
                "Write NA for a missing value."
            )
        yield row


def _place(path: str, row: Row) -> tuple[str, str, int, int]:
    chromosome, start, end, name = row.cells[:4]
    if not (_POSITION.fullmatch(start) and _POSITION.fullmatch(end) and float(start) <= float(end)):
        raise CalgwasError(f"{path}, line {row.line}: '{start}' and '{end}' are not a start and an end, which rise.")
    if not (name and chromosome):
        raise CalgwasError(f"{path}, line {row.line}: the trait has no {'chromosome' if name else 'name'}.")
    return name, chromosome, min(int(float(start)) + 1, int(float(end))), int(float(end))


def _numbers(path: str, rows: list[Row], columns: slice, missing_codes: tuple[str, ...]) -> NDArray:
    """Unlike in PLINK's tables, −9 is a value."""
    text = pl.Series(list(chain.from_iterable(row.cells[columns] for row in rows)), dtype=pl.String)
    values, width = text.cast(pl.Float64, strict=False).to_numpy(writable=True), columns.stop - columns.start
    odd = np.arange(len(values)) if missing_codes else np.flatnonzero(~np.isfinite(values))
    column = Column(path, "", text.gather(odd), pl.Series(odd // width), missing_codes)
    values[odd] = column.parsed.to_numpy()
    wrong, problem = column.present.is_not_null().to_numpy() & ~np.isfinite(values[odd]), "which is not a number"
    if not wrong.any() and (commas := column.text.str.contains(",", literal=True)).any():
        wrong, problem = commas.to_numpy() & text.str.contains(r"\d\.\d").any(), "but others have a decimal point"
    if wrong.any():
        row, cell = rows[odd[wrong.argmax()] // width], column.text[int(wrong.argmax())]
        raise CalgwasError(f"{path}, line {row.line}: '{row.cells[3]}' is '{cell}', {problem}. Mend it, or write NA.")
    return values.reshape(-1, width)


def read_in_rows(path: str, samples: pl.DataFrame) -> list[SampleTable] | None:
    """A table for each row, if the header names samples. None if it has a row for each sample instead."""
    known = set(samples["iid"])
    rows = read_rows(path, lambda cells: 2 * len(known.intersection(cells)) > min(len(cells), len(known)) > 3)
    header, head = next(rows, None), list(islice(rows, ROWS_SAMPLED))
    if header is None or not head:
        return None

    def share_known(ids: list[str]) -> float:
        return (find_rows(pl.DataFrame({"iid": ids}, {"iid": pl.String}), samples) >= 0).mean() if ids else 0.0

    names = header.cells[: max(at for at, cell in enumerate(header.cells) if cell) + 1]
    down = max(share_known([row.cells[at] for row in head if len(row.cells) > at]) for at in (0, 1))
    is_wide = len(head) < min(len(names), ROWS_SAMPLED)  # it has fewer covariates than samples
    across = share_known(names[1:])
    if not (is_wide or across > down):
        return None
    if len(head[0].cells) == len(names) + 1 and head[0].cells[-1]:  # R gives the rows' names no heading
        names = ["", *names]
    ids, tables = _samples(path, names[1:], header.line).ids, {}
    for row in _checked(path, chain(head, rows), len(names)):
        if not row.cells[0] or row.cells[0] in tables:
            raise CalgwasError(f"{path}, line {row.line}: each covariate needs a name of its own, in the first column.")
        values = pl.DataFrame({row.cells[0]: row.cells[1 : len(names)]})
        tables[row.cells[0]] = SampleTable(path, ids.with_columns(line=row.line), values)
    return list(tables.values())
