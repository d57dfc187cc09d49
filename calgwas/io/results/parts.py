"""A part: the rows of some variants, for each trait. It is written in order, and can be taken up where it stopped.

Every scan writes one. docs/formats.md describes the folder.
"""

import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calgwas.errors import CalgwasError
from calgwas.io.atomic import hasten, remove, writing
from calgwas.io.files import check_version, reading

VERSION = 2
Texts = Sequence[Any]  # a stretch of each table, as bytes or an array of them


@dataclass(frozen=True)
class Entry:
    """One line of the ledger: a stretch of every table."""

    sizes: list[int]
    checksums: list[int]
    summary: Any

    @staticmethod
    def of(texts: Texts, summary: Any) -> "Entry":
        return Entry([len(text) for text in texts], [zlib.crc32(text) for text in texts], summary)


@dataclass(frozen=True)
class Part:
    folder: Path
    description: dict[str, Any]  # with `n_tables` and `n_entries`; the first entry is the header

    def table(self, index: int) -> Path:
        return self.folder / f"{index}.tsv"

    @property
    def ledger(self) -> Path:
        return self.folder / "ledger.jsonl"

    def stretches(self) -> Iterator[tuple[Entry, list[bytes]]]:
        """Each entry and its text, for as long as they are whole."""
        try:
            with self.ledger.open("rb") as ledger:
                offsets = [0] * self.description["n_tables"]
                for line in ledger:
                    checksum, _, content = line.partition(b" ")
                    if int(checksum) != zlib.crc32(content):
                        return
                    entry, texts = Entry(**json.loads(content)), []
                    for index, size in enumerate(entry.sizes):
                        texts.append(self._read(index, offsets[index], size) if size else b"")
                        offsets[index] += size
                    if Entry.of(texts, entry.summary) != entry:
                        return
                    yield entry, texts
        except (FileNotFoundError, ValueError):
            return

    def entries(self) -> Iterator[Entry]:
        """Of a part that is known to be whole."""
        with self.ledger.open("rb") as ledger:
            yield from (Entry(**json.loads(line.partition(b" ")[2])) for line in ledger)

    def _read(self, index: int, start: int, size: int) -> bytes:
        with self.table(index).open("rb") as table:
            table.seek(start)
            return table.read(size)

    def has_only(self, entries: list[Entry]) -> bool:
        """Whether its tables end with these."""
        sizes = map(sum, zip(*(entry.sizes for entry in entries), strict=True))
        return all(self.table(index).stat().st_size == size for index, size in enumerate(sizes))

    def append(self, entry: Entry, texts: Texts) -> None:
        with writing(self.folder):
            for path, text in [
                *((self.table(index), text) for index, text in enumerate(texts) if len(text)),
                (self.ledger, _line(entry)),
            ]:
                with path.open("ab") as file:
                    file.write(text)
                    hasten(file)


def _line(entry: Entry) -> bytes:
    content = json.dumps(vars(entry), separators=(",", ":")).encode() + b"\n"
    return b"%d %b" % (zlib.crc32(content), content)


def open_part(folder: Path) -> Part:
    with reading(folder / "part.json"):
        try:
            description = json.loads((folder / "part.json").read_bytes())
        except ValueError as error:
            raise CalgwasError(f"{folder} is damaged: its part.json cannot be read. Scan it again.") from error
    check_version(folder, description, "part", VERSION)
    return Part(folder, description)


def start_part(folder: Path, description: dict[str, Any], found: Callable[[Entry], None]) -> Part:
    """A part to append to. `found` is given each entry that an earlier run of the very same scan finished."""
    text = json.dumps({"format": "calgwas.part", "version": VERSION, **description}, indent=1)
    part, described = Part(folder, json.loads(text)), folder / "part.json"
    with writing(folder):
        if not described.is_file() or described.read_bytes() != text.encode():
            remove(folder)
            folder.mkdir(parents=True)
            described.write_text(text)
        length, sizes = 0, [0] * description["n_tables"]
        for entry, _ in part.stretches():
            length, sizes = length + len(_line(entry)), [sum(pair) for pair in zip(sizes, entry.sizes, strict=True)]
            found(entry)
        for path, size in [(part.ledger, length), *((part.table(index), size) for index, size in enumerate(sizes))]:
            with path.open("ab") as file:
                file.truncate(size)
    return part
