"""A table's rows in a scratch file, in sorted runs, so that any stretch of the genome can be read from all tables."""

from io import FileIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.associations.rows import Rows
from calgwas.io.atomic import writing
from calgwas.io.files import reading
from calgwas.kernels.meta.names import Names
from calgwas.kernels.vectors import VECTOR_BYTES

FIGURES = ("effect", "error", "z", "frequency", "n", "info")  # as the kernels take them
POSITION, SIZE = len(FIGURES), len(FIGURES) + 1  # the last two numbers of a row, which are whole
ROW_BYTES = 4 * (SIZE + 1)
TILE_BITS = 20  # of a position: a tile is about a megabase
ROWS_IN_A_RUN = 1 << 19  # at least, unless the table is sorted
# A run's rows in one tile: their chromosome's code, the tile, and where the rows and their names begin and end.
CHROMOSOME, TILE, ROWS, ROWS_END, NAMES, NAMES_END = range(6)


class Stretch(NamedTuple):
    """Some rows, as they are stored."""

    place: NDArray  # the chromosome's code, shifted, and the position
    cohort: NDArray
    numbers: NDArray  # (rows, 8)
    names: Names


class Spill:
    def __init__(self, path: Path) -> None:
        self.path, self._index, self._size = path, [np.zeros((0, 6), np.int64)], 0
        self._waiting = list[tuple[NDArray, NDArray, NDArray]]()

    def add(self, rows: Rows) -> None:
        columns, position = (
            np.empty((SIZE + 1, len(rows.chromosome)), np.float32),
            rows.numbers["position"].astype(np.int64),
        )
        columns[:POSITION] = [rows.numbers[use] for use in FIGURES]
        columns.view(np.uint32)[POSITION:] = position, np.diff(rows.names.starts)
        self._waiting.append(
            (tiles := rows.chromosome << 32 | position >> TILE_BITS, columns.T.copy(), rows.names.lines)
        )
        if (np.diff(tiles) >= 0).all() or sum(len(one) for one, _, _ in self._waiting) >= ROWS_IN_A_RUN:
            self._write_run()

    def finish(self) -> NDArray:
        """The index."""
        if self._waiting:
            self._write_run()
        return np.concatenate(self._index)

    def _write_run(self) -> None:
        tiles, numbers, texts = zip(*self._waiting, strict=True)
        tile, table, self._waiting = np.concatenate(tiles), np.concatenate(numbers), []
        names = Names.of(texts, table.view(np.uint32)[:, SIZE])
        if (np.diff(tile) < 0).any():
            order = np.argsort(tile, kind="stable")
            tile, table, names = tile[order], table.take(order, axis=0), names.take(order)
        edges = np.r_[np.flatnonzero(np.diff(tile, prepend=-1)), len(tile)]
        rows, text, own = (
            self._size + ROW_BYTES * edges,
            self._size + table.nbytes + names.starts[edges],
            tile[edges[:-1]],
        )
        self._index.append(np.column_stack([own >> 32, own & 0xFFFFFFFF, rows[:-1], rows[1:], text[:-1], text[1:]]))
        with writing(self.path), self.path.open("ab") as file:
            self._size += file.write(table.data) + file.write(names.lines.data)


def read_stretch(paths: list[Path], entries: list[NDArray]) -> Stretch:
    """Those of some rows of each file's index, in that order."""
    joined = np.concatenate(entries)
    sizes = joined[:, [ROWS_END, NAMES_END]] - joined[:, [ROWS, NAMES]]
    rows, text = np.empty(sizes[:, 0].sum(), np.uint8), np.empty(sizes[:, 1].sum() + VECTOR_BYTES, np.uint8)
    rows_left, text_left, counts = rows, text, sizes[:, 0] // ROW_BYTES
    for path, own in zip(paths, entries, strict=True):
        with reading(path), path.open("rb", 0) as file:
            rows_left = _read(file, own[:, ROWS], own[:, ROWS_END], rows_left)
            text_left = _read(file, own[:, NAMES], own[:, NAMES_END], text_left)
    whole, cohorts = rows.view(np.uint32).reshape(-1, SIZE + 1), np.repeat(range(len(paths)), list(map(len, entries)))
    np.cumsum(whole[:, SIZE], out=(starts := np.zeros(len(whole) + 1, np.int64))[1:])
    place = np.repeat(joined[:, CHROMOSOME] << 32, counts) | whole[:, POSITION]
    return Stretch(place, np.repeat(cohorts, counts), whole.view(np.float32), Names(text, starts))


def _read(file: FileIO, starts: NDArray, ends: NDArray, room: NDArray) -> NDArray:
    """Return the room that is left."""
    is_first = starts != np.append(-1, ends[:-1])[: len(starts)]  # of pieces that lie together
    for start, end in zip(starts[is_first].tolist(), ends[np.roll(is_first, -1)].tolist(), strict=True):
        file.seek(start)
        if file.readinto(room[: end - start].data) != end - start:
            raise CalgwasError(f"{file.name} was cut while it was in use.")
        room = room[end - start :]
    return room
