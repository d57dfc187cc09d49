"""Variants' alleles and IDs, as lines of text. A hundred million rows would be slow as strings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel
from calgwas.kernels.decode.words import byte_at, word_at
from calgwas.kernels.vectors import VECTOR_BYTES, differing, load_words, lowest_bit, store

EFFECT, OTHER, ID = range(3)
TAB, LINE_FEED, COLON, UNDERSCORE = b"\t\n:_"
MULTIPLIER = 0x2545F4914F6CDD1D
LONG = 1 << 62  # in the code of all but a single letter


class Names(NamedTuple):
    """Each line is the effect allele, the other allele and the ID, with tabs between."""

    text: Array  # and a vector's bytes more
    starts: Array  # (variants + 1,)

    @staticmethod
    def of(texts: Sequence[Array], sizes: Array) -> "Names":
        text = np.concatenate([*texts, np.zeros(VECTOR_BYTES, np.uint8)])
        return Names(text, np.r_[0, np.cumsum(sizes, dtype=np.int64)])

    @property
    def lines(self) -> Array:
        return self.text[: self.starts[-1]]

    def take(self, rows: Array) -> "Names":
        starts = np.r_[0, np.cumsum(self.starts[rows + 1] - self.starts[rows])]
        _take(self.text, self.starts, rows, starts, text := np.empty(starts[-1] + VECTOR_BYTES, np.uint8))
        return Names(text, starts)

    def codes(self) -> Array:
        """(variants, 3). A letter is its own code. An ID that may be made from a position has 0."""
        _codes(self.text, self.starts, codes := np.empty((len(self.starts) - 1, 3), np.int64))
        return codes


@kernel
def _take(text: Array, starts: Array, rows: Array, targets: Array, out: Array) -> None:
    for index, row in enumerate(rows):
        for done in range(0, starts[row + 1] - starts[row], VECTOR_BYTES):
            store(out, targets[index] + done, load_words(text, starts[row] + done))


@inlined
def _hash(text: Array, start: int, end: int) -> int:
    code = end - start
    for at in range(start, end, 8):
        code = (code ^ code >> 31 ^ word_at(text, at) << 8 * max(at + 8 - end, 0)) * MULTIPLIER
    return (code ^ code >> 29) * MULTIPLIER >> 2 & LONG - 1 | LONG


@inlined
def _has(text: Array, start: int, end: int, letter: int) -> bool:
    """Among the first of the letters."""
    return bool(lowest_bit(~differing(text, start, letter)) < min(end - start, VECTOR_BYTES))


@kernel
def _codes(text: Array, starts: Array, out: Array) -> None:
    for row in range(np.uint64(len(out))):
        start, last = starts[row], starts[row + np.uint64(1)] - 1
        for cell in (EFFECT, OTHER):
            end = start
            while byte_at(text, end) != TAB:
                end += 1
            out[row, cell], start = byte_at(text, start) if end == start + 1 else _hash(text, start, end), end + 1
        is_placed = _has(text, start, last, COLON) | _has(text, start, last, UNDERSCORE)
        out[row, ID] = 0 if is_placed or last - start <= 2 else _hash(text, start, last)  # or '.' and 'NA'
