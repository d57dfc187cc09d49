"""The rows of a table, however it was saved: the one reader behind every trait, covariate, list and sample file."""

import codecs
import csv
import gzip
import io
import re
import sys
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, NamedTuple

from calgwas.errors import CalgwasError
from calgwas.io.files import MOST_UNPACKED_BYTES, import_extra, open_input, reading

LONGEST_LINE = 1 << 22
MOST_COLUMNS = 100_000
SAMPLED_LINES = 200  # to tell the delimiter from
FEWEST_SAMPLED_LINES = 8
SAMPLED_CHARACTERS = 1 << 20  # in the lines after those
WHITESPACE = " "
DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
_BLANK = " \t\r\n\xa0\u200b\ufeff\x1a"
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_PLINK_HEADER = re.compile(r"#(FID|IID|CHROM)([ \t]+[^\s,;|]|\s*$)")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Row(NamedTuple):
    line: int
    cells: list[str]


def spaced(fewest: int) -> Callable[[str], bool]:
    """For a format whose lines have at least so many words. Spaces that pad another delimiter separate nothing."""

    def fits(line: str) -> bool:
        words = line.split()
        return len(words) >= fewest and not any(word[-1] in ",;|" for word in words[: fewest - 1])

    return fits


def read_rows(
    path: str | Path,
    is_header: Callable[[list[str]], bool] = lambda cells: False,
    most_lines: int = sys.maxsize,
    fits: Callable[[str], bool] = lambda line: False,
) -> Iterator[Row]:
    """Each row that is not empty, with its cells trimmed.

    If each line `fits` the file's format, only tabs and spaces separate. Otherwise `is_header` helps to tell what does.
    """
    with reading(path), open_input(path) as source:
        if _is_workbook(path, source):
            rows = _sheet_rows(path, source)
        else:
            rows = _text_rows(path, source, partial(_delimiter, is_header=is_header, fits=fits), most_lines)
        for line, cells in rows:
            if line > most_lines:
                raise _too_long(path, most_lines)
            if len(cells) > MOST_COLUMNS:
                raise CalgwasError(f"{path}, line {line}: more than {MOST_COLUMNS:,} columns, which is the limit.")
            cells = [cell.strip(_BLANK) for cell in cells]
            if any(cells):
                yield Row(line, cells)


def read_plain_words(path: str | Path) -> Iterator[list[str] | None]:
    """A long list's words, a block at a time. None says that it is more than bare words, and needs `read_rows`."""
    with reading(path), open_input(path) as source:
        if _is_workbook(path, source):
            yield None
            return
        with _decoded(path, source, sys.maxsize) as text:
            block = "".join(head := list(islice(_lines(path, text), SAMPLED_LINES)))
            is_plain = _delimiter(head, lambda cells: False, lambda line: False) == WHITESPACE and not block.startswith(
                "sep="
            )
            while block:
                is_plain = is_plain and block.isascii() and not any(mark in block for mark in '"\0\x1a')
                yield block.split() if is_plain else None
                block = text.read(LONGEST_LINE) + text.readline()


def _is_workbook(path: str | Path, source: IO[bytes]) -> bool:
    magic = source.read(4)
    source.seek(0)
    if magic == b"\xd0\xcf\x11\xe0":
        raise CalgwasError(f"{path} is an old Excel workbook. Save it as .xlsx or as text.")
    return magic == b"PK\x03\x04"


def _too_long(path: str | Path, most_lines: int) -> CalgwasError:
    return CalgwasError(f"{path} has more than {most_lines:,} lines, which is the limit. Is it the right file?")


@contextmanager
def _decoded(path: str | Path, source: IO[bytes], most_lines: int) -> Iterator[IO[str]]:
    packed = source.read(2) == b"\x1f\x8b"
    source.seek(0)
    try:
        stream = gzip.GzipFile(fileobj=source) if packed else source
        encoding = _encoding(path, stream, packed, most_lines)
        stream.seek(0)
        yield io.TextIOWrapper(stream, encoding)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise CalgwasError(f"{path} is a cut or damaged gzip file.") from error
    except UnicodeError as error:
        raise CalgwasError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.") from error


def _text_rows(
    path: str | Path, source: IO[bytes], delimiter_of: Callable[[list[str]], str], most_lines: int
) -> Iterator[Row]:
    with _decoded(path, source, most_lines) as text:
        lines, head, size = _lines(path, text), list[str](), 0
        while len(head) < SAMPLED_LINES and size < SAMPLED_CHARACTERS and (line := next(lines, "")):
            head.append(line)
            size += len(line) * (len(head) > FEWEST_SAMPLED_LINES)
        delimiter = delimiter_of([line for line in head if not line.startswith("##")])
        if head and re.fullmatch(r'"?sep=."?\n', head[0]):  # Excel's own way to say it
            delimiter, head[0] = head[0].strip('"\n')[-1], "\n"
        yield from _split(path, chain(head, lines), delimiter)


def _encoding(path: str | Path, stream: IO[bytes] | gzip.GzipFile, packed: bool, most_lines: int) -> str:
    """Read the file through once, in little memory, for its limits and its encoding."""
    start = block = stream.read(LONGEST_LINE)
    decoder, size, lines, is_utf8 = codecs.getincrementaldecoder("utf-8")(), 0, 0, True
    while block:
        size += len(block)
        if packed and size > MOST_UNPACKED_BYTES:
            raise CalgwasError(
                f"{path} unpacks to more than {MOST_UNPACKED_BYTES >> 30} GiB, the limit. Unpack it first."
            )
        endings = block.count(b"\n") or block.count(b"\r")
        if len(block) == LONGEST_LINE and not endings:
            raise CalgwasError(f"{path} has a line of more than {LONGEST_LINE:,} characters, which is the limit.")
        if (lines := lines + endings) > most_lines:
            raise _too_long(path, most_lines)
        try:
            decoder.decode(block, final=len(block) < LONGEST_LINE)
        except UnicodeDecodeError:
            is_utf8 = False
        block = stream.read(LONGEST_LINE)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1:200:2]), ("utf-16-be", start[0:200:2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return "utf-8-sig" if is_utf8 else "cp1252"


def _lines(path: str | Path, text: IO[str]) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE + 1), ""), 1):
        if len(line) > LONGEST_LINE:
            raise CalgwasError(f"{path}, line {number}: more than {LONGEST_LINE:,} characters, which is the limit.")
        if "\0" in line:
            raise CalgwasError(f"{path}, line {number}: a zero byte. The file is damaged, or is not text.")
        yield line


def _split(path: str | Path, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == WHITESPACE:
        for number, line in enumerate(lines, 1):
            quoted = _QUOTED_OR_BARE.findall(line) if '"' in line else None
            yield Row(number, [inner.replace('""', '"') + bare for inner, bare in quoted] if quoted else line.split())
        return
    lines, number = iter(lines), 1
    try:
        for line in lines:
            if '"' in line:
                reader = csv.reader(chain([line], lines), delimiter=delimiter, skipinitialspace=True)
                cells, count = next(reader), reader.line_num
            else:  # csv limits a cell's length, and a gene's list of variants may be longer
                cells, count = line.split(delimiter), 1
            yield Row(number, cells)
            number += count
    except csv.Error as error:
        raise CalgwasError(f"{path}, line {number}: a cell does not end. Is a quote left open?") from error


def _delimiter(lines: list[str], is_header: Callable[[list[str]], bool], fits: Callable[[str], bool]) -> str:
    """The one that shows a header; then the one on whose number of columns most lines agree; then the finest."""

    def merit(delimiter: str) -> tuple[bool, int, int]:
        try:
            rows = [[cell.strip(_BLANK) for cell in row.cells] for row in _split("", lines, delimiter)]
        except CalgwasError:
            return False, 0, 0
        rows = [cells for cells in rows if any(cells)]
        width, agreeing = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(0, 0))
        has_header = any(is_header(cells) and len(cells) >= width - 1 for cells in rows[:50])
        if delimiter == WHITESPACE:  # spaces that pad another delimiter separate nothing
            padding = sum(any(cell[-1:] in tuple(",;|") for cell in cells[:-1]) for cells in rows)
            return has_header and 2 * padding <= len(rows), (agreeing - padding) * (width > 1), width
        return has_header and width > 1, agreeing * (width > 1), width

    content = [line for line in lines if line.strip(_BLANK) and not line.startswith("#")]
    as_specified = any(map(_PLINK_HEADER.match, lines)) or all(map(fits, content))
    best = max(("\t", WHITESPACE) if as_specified else DELIMITERS, key=merit)
    return best if merit(best)[1] > 0 else WHITESPACE


def _sheet_rows(path: str | Path, source: IO[bytes]) -> Iterator[Row]:
    """The first sheet of an .xlsx. A whole number keeps the zeros that its cell's format shows."""
    openpyxl = import_extra("openpyxl", "excel", f"reading {path}")

    def text(cell: object) -> str:
        value, shown = getattr(cell, "value", None), getattr(cell, "number_format", None) or ""
        if isinstance(value, int | float) and not isinstance(value, bool) and float(value).is_integer():
            return str(int(value)).zfill(len(shown) if set(shown) == {"0"} else 0)
        return "" if value is None else str(value)

    try:
        if sum(member.file_size for member in zipfile.ZipFile(source).infolist()) > MOST_UNPACKED_BYTES:
            raise CalgwasError(
                f"{path} unpacks to more than {MOST_UNPACKED_BYTES >> 30} GiB, the limit. Save it as text."
            )
        sheet = openpyxl.load_workbook(source, read_only=True, data_only=True).worksheets[0]
        sheet.reset_dimensions()  # some programs write them wrong
        width = 0
        for number, cells in enumerate(sheet.iter_rows(), 1):
            width = max(width, len(cells))  # a sheet does not store the empty cells that end a row
            yield Row(number, [text(cell) for cell in cells] + [""] * (width - len(cells)))
    except CalgwasError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise CalgwasError(f"{path} is not a readable .xlsx workbook ({error}).") from error
