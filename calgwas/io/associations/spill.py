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

FIGURES = ("effect", "error", "p", "frequency", "n", "info")
POSITION, SIZE = len(FIGURES), len(FIGURES) + 1  # the last two numbers of a row, which are whole
ROW_BYTES = 4 * (SIZE + 1)
TILE_BITS = 20  # of a position: a tile is about a megabase
ROWS_IN_A_RUN = 1 << 19  # at least, unless the table is sorted
# A run's rows in one tile: their chromosome's code, the tile, and where the rows and their names begin and end.
CHROMOSOME, TILE, ROWS, ROWS_END, NAMES, NAMES_END = range(6)


class Stretch(NamedTuple):
    """Some rows, as they are stored."""

    place: NDArray  # the chromosome's code, shifted, and the position
    numbers: NDArray  # (rows, 8)
    names: NDArray  # their text


class Spill:
    def __init__(self, path: Path) -> None:
        self.path, self._index, self._size = path, [np.zeros((0, 6), np.int64)], 0
        self._waiting = list[tuple[NDArray, NDArray, NDArray]]()

    def add(self, rows: Rows) -> None:
        numbers = np.empty((len(rows.chromosome), SIZE + 1), np.float32)
        for column, use in enumerate(FIGURES):
            numbers[:, column] = rows.numbers[use]
        whole, position = numbers.view(np.uint32), rows.numbers["position"].astype(np.int64)
        whole[:, POSITION], whole[:, SIZE] = position, np.diff(rows.names.starts)
        self._waiting.append((tiles := rows.chromosome << 32 | position >> TILE_BITS, numbers, rows.names.lines))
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


def read_stretch(path: Path, entries: NDArray) -> Stretch:
    """Those of some rows of the index, in its order."""
    with reading(path), path.open("rb", 0) as file:
        rows, names = (_read(file, entries[:, kind], entries[:, kind + 1]) for kind in (ROWS, NAMES))
    numbers = rows.view(np.float32).reshape(-1, SIZE + 1)
    place = np.repeat(entries[:, CHROMOSOME] << 32, (entries[:, ROWS_END] - entries[:, ROWS]) // ROW_BYTES)
    return Stretch(place | numbers.view(np.uint32)[:, POSITION], numbers, names)


def _read(file: FileIO, starts: NDArray, ends: NDArray) -> NDArray:
    firsts = np.flatnonzero(starts != np.r_[-1, ends[:-1]])  # of pieces that lie together
    targets = np.r_[0, np.cumsum(ends - starts)][np.r_[firsts, len(starts)]].tolist()
    content = np.empty(targets[-1], np.uint8)
    for start, low, high in zip(starts[firsts].tolist(), targets, targets[1:], strict=False):
        file.seek(start)
        if file.readinto(content[low:high].data) != high - low:
            raise CalgwasError(f"{file.name} was cut while it was in use.")
    return content
