"""Tables with a row for each sample, and lists of samples or variants."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import polars as pl

from calgwas.errors import CalgwasError
from calgwas.io.tables.text import Row, read_plain_words, read_rows, spaced
from calgwas.io.tables.values import MISSING_WORDS

LINES_ABOVE_HEADER = 50
MOST_LINES = 5_000_000
ROWS_AT_ONCE = 1 << 14
CELLS_AT_ONCE = 1 << 21
# In order of preference, in lower case and without punctuation.
IID_NAMES = (
    *("iid", "id2", "eid", "feid", "sampleid", "sample", "individualid", "individual", "indid", "participantid"),
    *("participant", "subjectid", "subject", "personid", "id"),
)
FID_NAMES = ("fid", "id1", "familyid", "famid")
# Of Oxford's .sample file: an ID, a category, a numeric covariate, a quantitative trait, and a disease.
COLUMN_TYPES = {"0", "D", "C", "P", "B"}
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class SampleTable:
    path: str
    ids: pl.DataFrame  # line, iid, and fid if the file has one
    values: pl.DataFrame  # the other columns, as text
    types: dict[str, str] = field(default_factory=dict)  # of COLUMN_TYPES, if the file states them


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _names_ids(cells: list[str]) -> bool:
    """Traits may be named by numbers. A sample may be called 'id2' or 'subject', but then mostly in both columns."""
    names = [plain(cell) for cell in cells]
    if "iid" in names or {"id1", "id2"} == set(names[:2]) and "missing" in names:
        return True
    first, *rest = names[len(names) > 1 and names[0] in ("", *FID_NAMES) :]
    if first in IID_NAMES[2:] and first not in rest[:1]:
        return True
    return any(name in IID_NAMES[2:] for name in names) and not any(_NUMBER.fullmatch(cell) for cell in cells)


def _rows(path: str | Path) -> Iterator[Row]:
    return read_rows(path, _names_ids, MOST_LINES)


def has_header(path: str | Path) -> bool:
    return _find_header(_rows(path), is_list=True)[0] is not None


def read_sample_table(
    path: str | Path,
    unnamed: str,
    choose: Callable[[list[str]], Iterable[str]] = lambda names: names,
    extra_fields: bool = False,
) -> SampleTable:
    """Read the IDs, and the columns that `choose` takes of the others, before any long work.

    Without a header the columns are FID, IID, and `unnamed` 1, 2 and so on. With `extra_fields`, a line may have more
    than the header names.
    """
    header, rows = _find_header(_rows(path), is_list=not unnamed)
    if not (head := list(islice(rows, LINES_ABOVE_HEADER))):
        raise CalgwasError(f"{path} has no samples.")
    types = {}
    if header and _is_line_of_types(header, head):
        types = dict(zip(header, map(str.upper, head.pop(0).cells), strict=True))
    first, width = head[0], len(head[0].cells)
    if header is None:
        while width > 1 and not first.cells[width - 1] and not unnamed:
            width -= 1
        n_ids = 1 if width <= (2 if unnamed else 1) else 2
        header = ["FID", "IID"][-n_ids:] + [f"{unnamed}{index + 1}" for index in range(width - n_ids)]
    elif _has_row_names(header, head):
        header = ["", *header]
    header = [header[0].lstrip("#"), *header[1:]] if header[0] else ["", header[1].lstrip("#"), *header[2:]]
    fid, iid = _id_columns(header, head)
    if iid >= len(header):
        raise CalgwasError(f"{path} has no column of sample IDs. Name one IID.")

    others = {index: name for index, name in enumerate(header) if index not in (iid, fid) and name}
    wanted = set(choose(list(others.values())))
    others = {index: name for index, name in others.items() if name in wanted}
    if repeated := [name for name, count in Counter(others.values()).items() if count > 1]:
        raise CalgwasError(f"{path} has more than one column named '{repeated[0]}'. Rename one.")
    id_columns = {iid: "iid"} if fid is None else {fid: "fid", iid: "iid"}
    needed = (
        max(id_columns) + 1
        if not unnamed
        else max(index for index, name in enumerate(header) if name or index == iid) + 1
    )
    rows = _under_one_header(path, chain(head, rows), header)
    checked = _checked(path, rows, needed, len(header) if unnamed and not extra_fields else None)
    frame = _collect(checked, [*id_columns, *others])
    ids = frame.select("line", *(pl.col(str(index)).alias(name) for index, name in id_columns.items()))
    if len(nameless := ids.filter(pl.col("iid") == "")):
        raise CalgwasError(f"{path}, line {nameless['line'][0]}: the sample has no ID.")
    values = pl.DataFrame({name: frame[str(index)] for index, name in others.items()})
    return SampleTable(str(path), ids, values, types)


def _is_line_of_types(header: list[str], head: list[Row]) -> bool:
    """It might be a sample called 0, but then others would have its letters as values."""
    types = [cell.upper() for cell in head[0].cells]
    if len(head) < 2 or len(types) != len(header) or types[0] != "0" or not {"0"} < set(types) <= COLUMN_TYPES:
        return False
    return not any(
        kind == cell.upper() != "0" for row in head[1:] for kind, cell in zip(types, row.cells, strict=False)
    )


def _has_row_names(header: list[str], head: list[Row]) -> bool:
    """R gives them no heading. Under PLINK's own header, columns count from the left unless that makes no sense."""
    if len(head[0].cells) != len(header) + 1 or not head[0].cells[-1]:
        return False
    firsts = [row.cells[0] for row in head]
    if header[0] not in ("#FID", "#IID"):
        return len(set(firsts)) == len(firsts)
    n_ids = 2 if header[0] == "#FID" else 1
    beside_ids = [row.cells[n_ids] for row in head if len(row.cells) > n_ids]
    are_ids = len(header) > n_ids and len(set(beside_ids)) == len(head) and not _are_measures(beside_ids)
    return are_ids and all(map(str.isdecimal, firsts))


def _under_one_header(path: str | Path, rows: Iterator[Row], header: list[str]) -> Iterator[Row]:
    """Files that were joined repeat it. The rows below another header would be read under the wrong names."""
    names = [name for name in header if name]
    id_names = {name for name in names if plain(name) in ("iid", "eid", "sampleid")}
    id_names |= {f"#{name}" for name in id_names}
    for row in rows:
        if id_names.isdisjoint(row.cells[:3]):
            yield row
        elif [cell.lstrip("#") for cell in row.cells if cell] == names:
            continue
        elif any(map(_NUMBER.fullmatch, row.cells)):
            yield row
        else:
            raise CalgwasError(
                f"{path}, line {row.line}: there is a second header, with other columns or another order of them. "
                "Join the tables by their columns' names."
            )


def _id_columns(header: list[str], head: list[Row]) -> tuple[int | None, int]:
    """The places of the FID and the IID. A trait may have such a name, as the genes ID1 and ID2 do."""
    names = [plain(name) for name in header]
    start = int(len(names) > 1 and not header[0])  # after a column of row numbers

    def cells(index: int) -> list[str]:
        return [row.cells[index] for row in head if index < len(row.cells)]

    def may_hold_ids(index: int) -> bool:
        return index == start or not _are_measures(cells(index))

    def places(known: tuple[str, ...]) -> list[int]:
        return sorted((at for at, name in enumerate(names) if name in known), key=lambda at: known.index(names[at]))

    def is_iid(index: int) -> bool:
        if index == start or names[index] == "iid":
            return True
        if names[index] == "id2":
            return names[index - 1] in FID_NAMES and (
                index == start + 1 or places(IID_NAMES) == [index] and may_hold_ids(index)
            )
        return may_hold_ids(index) and not len(set(cells(index))) <= 3 < len(head) / 4

    iid = next(filter(is_iid, places(IID_NAMES)), int(names[0] in FID_NAMES))
    fids = (at for at in places(FID_NAMES) if at < iid or (names[at] != "id1" and may_hold_ids(at)))
    return next(fids, None), iid


def _are_measures(cells: list[str]) -> bool:
    """Whether they are numbers that IDs would not be: fractions, or a few values that many samples share."""
    values = [cell for cell in cells if cell.lower() not in MISSING_WORDS]
    if not all(_NUMBER.fullmatch(cell) for cell in values):
        return False
    few = 1 < len(set(values)) <= 3 < len(values) / 4 and all(len(cell.lstrip("-")) == 1 for cell in values)
    return few or 2 * sum(bool(re.search(r"[.,]\d*[1-9]", cell)) for cell in values) > len(values)


def read_sample_list(path: str | Path) -> SampleTable:
    """Samples as for --keep: an IID, or an FID and an IID, and then anything. The list may be empty."""
    if len(head := list(islice(_rows(path), 2))) < 2 and all(_names_ids(row.cells) for row in head):
        return SampleTable(str(path), pl.DataFrame(schema={"line": pl.Int64, "iid": pl.String}), pl.DataFrame())
    return read_sample_table(path, "", lambda names: ())


def read_variant_list(path: str | Path) -> pl.Series:
    """Every word of the file, as PLINK reads --extract. A cell is also taken whole: an ID may hold a ';' or a ','."""
    blocks = [pl.Series(dtype=pl.String)]
    for block in read_plain_words(path):
        if block is None:
            break
        blocks.append(pl.Series(list(set(block)), dtype=pl.String))
    else:
        return pl.concat(blocks).unique()
    words: set[str] = set()
    for row in read_rows(path, most_lines=MOST_LINES):
        words.update(row.cells, (mark.join(row.cells) for mark in ";,|" if len(row.cells) > 1))
        words.update(word for cell in row.cells if " " in cell for word in cell.split())
    return pl.Series(list(words - {""}), dtype=pl.String)


def _find_header(rows: Iterator[Row], is_list: bool) -> tuple[list[str] | None, Iterator[Row]]:
    """The column names, if any, and the rows below them. Lines above a header are a title or comments."""
    head = list(islice(rows, LINES_ABOVE_HEADER))
    filled = [sum(map(bool, row.cells)) for row in head]
    usual = Counter(len(row.cells) for row in reversed(head)).most_common(1)[0][0] if head else 0
    firsts = Counter(row.cells[0] for row in head)
    for index, row in enumerate(head):
        if _names_ids(row.cells) and (len(row.cells) >= usual - 1 or "iid" in map(plain, row.cells[:2])):
            is_family = firsts[row.cells[0]] > 1 and any(map(_NUMBER.fullmatch, row.cells[1:2]))  # 'sample 1'
            if filled[index] == 1 < usual - 1:
                continue
            if not is_family:
                return row.cells, chain(head[index + 1 :], rows)
        if not is_list and len(row.cells) == usual and filled[index] > 1 and _NUMBER.fullmatch(row.cells[-1]):
            break
    start = 0
    while start < len(head) - 1 and (head[start].cells[0].startswith("#") or filled[start] == 1 < usual - 1 + is_list):
        start += 1
    if not is_list and len(head) > start + 1 and _names_numbers(head[start].cells, head[start + 1 :]):
        return head[start].cells, chain(head[start + 1 :], rows)
    return None, chain(head[start:], rows)


def _names_numbers(cells: list[str], below: list[Row]) -> bool:
    """Whether a row has no value of its own, and a word above a column of numbers."""
    if any(_NUMBER.fullmatch(cell) or cell.lower() in ("na", "nan", ".", "#n/a") for cell in cells):
        return False
    return any(_NUMBER.fullmatch(row.cells[-1]) for row in below) and bool(cells[-1])


def _checked(path: str | Path, rows: Iterator[Row], fewest: int, most: int | None) -> Iterator[Row]:
    for row in rows:
        if len(row.cells) < fewest or (most is not None and any(row.cells[most:])):
            if row.cells[0].startswith("#"):
                continue
            raise CalgwasError(
                f"{path}, line {row.line}: {len(row.cells)} columns, where {most or fewest} are expected. "
                "Write NA for a missing value, and quote a value that holds the delimiter."
            )
        yield row


def _collect(rows: Iterator[Row], columns: list[int]) -> pl.DataFrame:
    return pl.concat([pl.DataFrame(schema=_schema(columns)), *_batches(rows, columns)])


def _schema(columns: list[int]) -> dict[str, type[pl.DataType]]:
    return {"line": pl.Int64, **{str(index): pl.String for index in columns}}


def _batches(rows: Iterator[Row], columns: list[int]) -> Iterator[pl.DataFrame]:
    """`line`, and each of these columns under its number. Few rows are Python strings at one time."""
    taken = ([row.line, *map(row.cells.__getitem__, columns)] for row in rows)
    while batch := list(islice(taken, min(ROWS_AT_ONCE, 1 + CELLS_AT_ONCE // len(columns)))):
        yield pl.DataFrame(list(zip(*batch, strict=True)), schema=_schema(columns), orient="col")


def read_fixed_table(path: str | Path, fewest: int, what: str) -> Iterator[pl.DataFrame]:
    """A table with no header, such as a .fam, in batches: `line`, and the columns as '0', '1' and so on."""
    rows = read_rows(path, fits=spaced(fewest))
    first = next(rows, None)
    if first is None:
        raise CalgwasError(f"{path} has no {what}.")
    width = max(fewest, max(index for index, cell in enumerate(first.cells) if cell) + 1)
    batches = _batches(_checked(path, chain([first], rows), width, width), list(range(width)))
    if (batch := next(batches, None)) is None:
        raise CalgwasError(f"{path} has no {what}.")
    return chain([batch], batches)
