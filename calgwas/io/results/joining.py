"""From the parts of a run to its tables."""

import io
from functools import partial
from pathlib import Path
from typing import IO, Any

from calgwas.io.atomic import atomic, sync
from calgwas.io.results.covariance import end_covariance
from calgwas.io.results.parts import Part
from calgwas.io.results.table import convert_table, stack_tables

BUFFER_BYTES = 1 << 22


def is_whole(parts: list[Part]) -> bool:
    return parts[0].description["request"]["split"] is None


def fill_tables(parts: list[Part], temporaries: list[Path], format: str, first: int = 0) -> None:
    """With the parts' tables from the `first` on. A whole run's may be moved there."""
    if is_whole(parts):
        finish_tables([parts[0].table(first + index) for index in range(len(temporaries))], temporaries, format)
        return
    for index, temporary in enumerate(temporaries, first):
        with open_joined(parts, index) as joined, temporary.open("wb") as table:
            while text := joined.read(BUFFER_BYTES):
                table.write(text)
    finish_tables(temporaries, temporaries, format)


def fill_covariances(parts: list[Part], temporaries: list[Path], first: int) -> None:
    fill_tables(parts, temporaries, "tsv", first)
    for temporary in temporaries:
        end_covariance(temporary)


def finish_tables(tables: list[Path], temporaries: list[Path], format: str) -> None:
    if format != "tsv":
        for table, temporary in zip(tables, temporaries, strict=True):
            with atomic(temporary) as converted:
                convert_table(table, converted, format)
        tables = temporaries
    for path in tables:
        sync(path)
    for table, temporary in zip(tables, temporaries, strict=True):
        table.replace(temporary)


def stack_parts(parts: list[Part], traits: list[str], target: Path) -> None:
    stack_tables({name: partial(open_joined, parts, index) for index, name in enumerate(traits)}, target)


class _Joined(io.RawIOBase):
    """Tables in turn. Each starts with the header, which only the first keeps."""

    def __init__(self, paths: list[Path]) -> None:
        self.waiting, self.table = paths[:0:-1], paths[0].open("rb")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (count := self.table.readinto(buffer)) and self.waiting:
            self.table.close()
            self.table = self.waiting.pop().open("rb")
            self.table.readline()
        return count

    def close(self) -> None:
        self.table.close()
        super().close()


def open_joined(parts: list[Part], index: int) -> IO[bytes]:
    return io.BufferedReader(_Joined([part.table(index) for part in parts]))
