"""A file that is plain, gzipped or bgzipped, read from any place that was noted on an earlier pass."""

import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import IO, Any

from calgwas.io.files import import_extra, open_input

GZIP_START = b"\x1f\x8b"
BGZF_END = b"\x1b\x00\x03\x00" + bytes(8)
PIECE_BYTES = 1 << 19
GZIP_WINDOW_BYTES = 1 << 15
MOST_GZIP_CHECKPOINTS = 1000  # each holds 40 KB
MOST_RECORD_BYTES = 1 << 30

Place = tuple[int, int]  # where a piece starts in the file, and an offset into the piece once it is unpacked
Pieces = Iterator[tuple[int, bytes]]


class Stream:
    """`content` names the file's version. With several threads, a bgzipped file is unpacked ahead."""

    def __init__(self, path: str, content: str, place: Place = (0, 0), threads: int = 1) -> None:
        self._pieces = _pieces(path, content, place[0], threads)
        self._start, self._piece = next(self._pieces, (place[0], b""))
        self._at = place[1]

    def place(self) -> Place:
        return self._start, self._at

    def line(self) -> bytes:
        """With its line feed, unless the file ends first."""
        parts, size = [], 0
        while (end := self._piece.find(b"\n", self._at) + 1) == 0:
            parts.append(memoryview(self._piece)[self._at :])
            if (size := size + len(parts[-1])) > MOST_RECORD_BYTES:
                raise ValueError("a line does not end")
            if not self._advance():
                return b"".join(parts)
        parts.append(memoryview(self._piece)[self._at : end])
        self._at = end
        return b"".join(parts)

    def take(self, count: int) -> bytes:
        """Fewer if the file ends first."""
        parts = []
        while len(self._piece) - self._at < count:
            parts.append(memoryview(self._piece)[self._at :])
            count -= len(parts[-1])
            if not self._advance():
                return b"".join(parts)
        parts.append(memoryview(self._piece)[self._at : self._at + count])
        self._at += count
        return b"".join(parts)

    def _advance(self) -> bool:
        following = next(self._pieces, None)
        if following is None:
            self._at = len(self._piece)
            return False
        (self._start, self._piece), self._at = following, 0
        return True


def _pieces(path: str, content: str, start: int, threads: int) -> Pieces:
    with open_input(path) as file:
        if file.read(2) != GZIP_START:
            file.seek(start)
            while piece := file.read(PIECE_BYTES):
                yield start, piece
                start += len(piece)
        elif file.seek(0) == 0 and _bgzf_block(file) is not None:
            yield from _bgzf_pieces(file, start, threads)
        else:
            yield from _gzip_pieces(file, start, _checkpoints(path, content))


def _bgzf_block(file: IO[bytes]) -> bytes | None:
    """BGZF is gzip in small members, each with its length in an extra field named BC. None for anything else."""
    head = file.read(12)
    if len(head) < 12 or head[:2] != GZIP_START or not head[3] & 4:
        return None
    extra, at = file.read(head[10] + 256 * head[11]), 0
    while at + 6 <= len(extra):
        if extra[at : at + 4] == b"BC\x02\x00":
            rest = extra[at + 4] + 256 * extra[at + 5] + 1 - len(head) - len(extra)
            return head + extra + file.read(max(rest, 0))
        at += 4 + extra[at + 2] + 256 * extra[at + 3]
    return None


def _bgzf_batches(file: IO[bytes], start: int) -> Iterator[tuple[int, list[bytes]]]:
    """The blocks of a piece depend only on where it starts, so every pass cuts the file alike."""
    end = file.seek(-len(BGZF_END), 2) + len(BGZF_END)
    if file.read() != BGZF_END:
        raise ValueError("it is cut, and lacks the mark that ends a bgzipped file")
    at = file.seek(start)
    while at < end:
        start, blocks, size = at, [], 0
        while size < PIECE_BYTES and at < end:
            if (block := _bgzf_block(file)) is None:
                raise ValueError(f"no block starts at byte {at:,}")
            if length := int.from_bytes(block[-4:], "little"):
                blocks.append(block)
            at, size = at + len(block), size + length
        yield start, blocks


def _bgzf_pieces(file: IO[bytes], start: int, threads: int) -> Pieces:
    deflate = import_extra("deflate", "vcf", "--vcf")

    def unpack(start: int, blocks: list[bytes]) -> tuple[int, bytes]:
        try:
            return start, b"".join([deflate.gzip_decompress(block, 1 << 16) for block in blocks])
        except (deflate.DeflateError, ValueError) as error:
            raise ValueError(f"a block after byte {start:,} cannot be unpacked") from error

    if threads == 1:
        yield from (unpack(*batch) for batch in _bgzf_batches(file, start))
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[tuple[int, bytes]]] = deque()
        for batch in _bgzf_batches(file, start):
            waiting.append(pool.submit(unpack, *batch))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


@lru_cache(maxsize=32)
def _checkpoints(path: str, content: str) -> dict[int, Any]:
    """zlib's state at some places of a gzip, which cannot be entered without it. Each process gathers its own."""
    return {0: zlib.decompressobj(31)}


def _gzip_pieces(file: IO[bytes], start: int, checkpoints: dict[int, Any]) -> Pieces:
    spacing = GZIP_WINDOW_BYTES * max(4, file.seek(0, 2) // GZIP_WINDOW_BYTES // MOST_GZIP_CHECKPOINTS)
    at = file.seek(max(place for place in list(checkpoints) if place <= start))
    state = checkpoints[at].copy()
    while window := file.read(GZIP_WINDOW_BYTES):
        if at % spacing == 0 and at not in checkpoints:
            checkpoints[at] = state.copy()
        parts = []
        try:
            while window := window.lstrip(b"\0") if state.eof else window:  # zeros may pad a member
                state = zlib.decompressobj(31) if state.eof else state
                parts.append(state.decompress(window))
                window = state.unused_data
        except zlib.error as error:
            raise ValueError(f"it cannot be unpacked after byte {at:,}") from error
        if at >= start:
            yield at, b"".join(parts)
        at += GZIP_WINDOW_BYTES
    if not state.eof:
        raise ValueError("it is cut")
