"""A table's text, in blocks of whole lines whose cells are parted by tabs or by spaces, however it was saved."""

import codecs
import gzip
import io
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from calgwas.errors import CalgwasError
from calgwas.io.associations.dialects import DIALECTS, dialect_of
from calgwas.io.bgzf import lacks_its_end
from calgwas.io.files import open_input, reading
from calgwas.io.results.batches import table_batches
from calgwas.io.results.table import as_cell
from calgwas.io.tables.text import read_rows
from calgwas.kernels.vectors import VECTOR_BYTES

BLOCK_BYTES = 1 << 22
HEAD_BYTES = 1 << 18
ROWS_AT_ONCE = 1 << 14
GZIP, ZSTD, PARQUET = b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"PAR1"


def split_header(line: str) -> tuple[list[str], bool]:
    """Its cells, and whether tabs part them."""
    cells = line.split("\t")
    return (cells, True) if dialect_of(cells) else (line.split(), False)


def text_blocks(path: str) -> Generator[bytearray, None, None]:
    """After each one's last line feed comes at least a vector's bytes more. The next block may replace it."""
    with reading(path), _unpacked(path) as stream:
        head = stream.read(HEAD_BYTES).removeprefix(codecs.BOM_UTF8)
        if _is_plain(head):
            yield from _of_plain_text(path, head, stream)
        else:
            blocks = _of_parquet(path) if head.startswith(PARQUET) else _of_any_table(path)
            yield from (bytearray(block + bytes(VECTOR_BYTES)) for block in blocks)


def _of_plain_text(path: str, head: bytes, stream: Any) -> Iterator[bytearray]:
    block, left = bytearray(BLOCK_BYTES + 1 + VECTOR_BYTES), head
    while True:
        block[: len(left)] = left
        length = len(left) + stream.readinto(memoryview(block)[len(left) : BLOCK_BYTES])
        if length < BLOCK_BYTES:
            yield block[:length] + b"\n" + bytes(VECTOR_BYTES)
            return
        if not (end := block.rfind(b"\n") + 1):
            raise CalgwasError(f"{path} has a line of more than {BLOCK_BYTES:,} characters, which is the limit.")
        left = bytes(block[end:length])
        yield block


def first_lines(block: bytes | bytearray) -> list[str]:
    """The header comes first."""
    lines = block[:HEAD_BYTES].decode(errors="replace").split("\n")[:-1]
    return [line for line in lines if line.strip() and not line.startswith("##")]


def _is_plain(head: bytes) -> bool:
    """As programs write it. What a spreadsheet or R has saved takes the slow way."""
    lines = first_lines(head)
    if not lines or b"\0" in head or any('"' in line for line in lines):
        return False
    return dialect_of(split_header(lines[0])[0]) is not None


@contextmanager
def _unpacked(path: str) -> Iterator[IO[bytes] | gzip.GzipFile]:
    with open_input(path) as file:
        if (magic := file.read(len(ZSTD))) == ZSTD:
            raise CalgwasError(f"{path} is packed with Zstandard. Unpack it, as with: plink2 --zst-decompress")
        if magic.startswith(GZIP) and lacks_its_end(file):
            raise CalgwasError(f"{path} is cut short: it lacks bgzip's last block. Copy or make it again.")
        file.seek(0)
        try:
            yield gzip.GzipFile(fileobj=file) if magic.startswith(GZIP) else file
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise CalgwasError(f"{path} is a cut or damaged gzip file.") from error


def _of_parquet(path: str) -> Iterator[bytes]:
    for index, batch in enumerate(table_batches(Path(path), as_parquet=True)):
        for first in range(0, len(batch), ROWS_AT_ONCE):
            rows, text = batch[first : first + ROWS_AT_ONCE], io.BytesIO()
            rows.write_csv(text, separator="\t", quote_style="never", include_header=index == first == 0)
            yield text.getvalue()


def _of_any_table(path: str) -> Iterator[bytes]:
    rows = read_rows(path, lambda cells: dialect_of(cells) is not None)
    header = next((row for row in islice(rows, 50) if dialect_of(row.cells)), None)
    if header is None:
        *others, last = (dialect.name for dialect in DIALECTS)
        raise CalgwasError(
            f"{path} does not have the header of a table of {', '.join(others)} or {last}. For another program's, give "
            "the columns the names of GWAS-SSF: chromosome, base_pair_location, effect_allele, other_allele, beta, "
            "standard_error, effect_allele_frequency and p_value."
        )
    rows, line = chain([header], rows), 0
    while batch := list(islice(rows, ROWS_AT_ONCE)):
        lines = []
        for row in batch:  # empty lines keep the others' numbers
            lines.append("\n" * (row.line - line - 1) + "\t".join(map(as_cell, row.cells)) + "\n")
            line = row.line
        yield "".join(lines).encode()
