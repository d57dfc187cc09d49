"""Variants' alleles and IDs, as lines of text. A hundred million rows would be slow as strings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, kernel
from calgwas.kernels.decode.words import byte_at
from calgwas.kernels.vectors import VECTOR_BYTES, load_words, store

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


@kernel
def _codes(text: Array, starts: Array, out: Array) -> None:
    for row in range(len(out)):
        at = starts[row]
        for cell in range(3):
            first, code, is_placed = at, 0, False
            while byte_at(text, at) > LINE_FEED:
                letter = byte_at(text, at)
                code, at = (code ^ code >> 31 ^ letter) * MULTIPLIER, at + 1
                is_placed |= (letter == COLON) | (letter == UNDERSCORE)
            out[row, cell], at = byte_at(text, first) if at == first + 1 else code >> 2 & LONG - 1 | LONG, at + 1
            if cell == ID and (is_placed or at - first <= 3):  # or '.' and 'NA'
                out[row, ID] = 0
