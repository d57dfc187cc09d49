"""Writing BGZF: gzip in small blocks, which tabix can index and any reader of gzip can read."""

import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

BLOCK_BYTES = 0xFF00  # of text: even if it does not shrink, its block stays within the format's 64 KiB
LEVEL = 4
_HEAD = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"


@contextmanager
def bgzf_writer(path: Path) -> Iterator[Callable[[bytes], None]]:
    """The function appends text."""

    def write(text: bytes) -> None:
        file.writelines(_block(text[at : at + BLOCK_BYTES]) for at in range(0, len(text), BLOCK_BYTES))

    with path.open("wb") as file:
        yield write
        file.write(_block(b""))  # the mark of a whole file


def lacks_its_end(file: IO[bytes]) -> bool:
    """BGZF that is cut between two blocks is still good gzip."""
    file.seek(0)
    if file.read(len(_HEAD))[10:] != _HEAD[10:]:
        return False
    file.seek(max(file.seek(0, 2) - 8, 0))
    return file.read() != bytes(8)  # the checksum and the length of no text


def _block(text: bytes) -> bytes:
    packed = zlib.compress(text, LEVEL, wbits=-15)
    return _HEAD + struct.pack("<H", len(packed) + 25) + packed + struct.pack("<II", zlib.crc32(text), len(text))
