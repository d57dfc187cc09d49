"""Reading a result table a batch of rows at a time, so that memory does not grow with the variants."""

import gzip
import zlib
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl

from calgwas.io.files import damage, reading

BATCH_BYTES = 1 << 24
BATCH_ROWS = 1 << 18


def table_batches(path: Path, schema: dict[str, Any] | None = None, as_parquet: bool = False) -> Iterator[pl.DataFrame]:
    """These columns; or with no schema all of them, as text."""
    with reading(path):
        path.stat()  # a missing file is not a damaged one
    with damage(path):
        try:
            yield from (_parquet_batches if as_parquet or path.suffix == ".parquet" else _text_batches)(path, schema)
        except (pl.exceptions.PolarsError, EOFError, zlib.error) as error:
            raise ValueError(str(error).splitlines()[0]) from error


def _parquet_batches(path: Path, schema: dict[str, Any] | None) -> Iterator[pl.DataFrame]:
    table = pl.scan_parquet(path, glob=False)
    table = table.select(list(schema)).cast(pl.Schema(schema)) if schema else table.cast(pl.String).fill_null("NA")
    for start in count(0, BATCH_ROWS):
        if (batch := table.slice(start, BATCH_ROWS).collect()).is_empty():
            return
        yield batch


def _text_batches(path: Path, schema: dict[str, Any] | None) -> Iterator[pl.DataFrame]:
    missing = {name: "NA" for name, kind in (schema or {}).items() if kind != pl.String}
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        header = file.readline()
        while text := file.read(BATCH_BYTES):
            yield pl.read_csv(
                b"".join([header, text, file.readline()]),
                separator="\t",
                quote_char=None,
                columns=list(schema) if schema else None,
                infer_schema=False,
                schema_overrides=schema,
                null_values=missing or None,
            )
