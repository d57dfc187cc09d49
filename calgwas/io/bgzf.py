"""Writing BGZF: gzip in small blocks, which tabix can index and any reader of gzip can read."""

import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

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


def _block(text: bytes) -> bytes:
    packed = zlib.compress(text, LEVEL, wbits=-15)
    return _HEAD + struct.pack("<H", len(packed) + 25) + packed + struct.pack("<II", zlib.crc32(text), len(text))
