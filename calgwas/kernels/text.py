"""Writing numbers into the holes of a text. With many traits, polars' writer would cost more than the scan."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel
from calgwas.kernels.vectors import VECTOR_BYTES, load_words, lowest_bit, store

DIGITS = 6
LONGEST_NUMBER = 13
LOWEST_POWER = -330
FLOAT, WHOLE, WORD, OPEN = range(4)
KINDS = {"f": FLOAT, "i": WHOLE, "u": WORD}
NO_WHOLE = -(1 << 62)  # is written as NA
ONE = np.uint64(1)
SIX_ZEROS = int.from_bytes(b"000000")
_POWERS_OF_TEN = np.array([float(f"1e{power}") for power in range(LOWEST_POWER, 311)])
_THREE_DIGITS = np.array([int.from_bytes(b"%03d" % number, "little") for number in range(1000)])
ZERO, POINT, MINUS, LETTER_E, LETTER_N, LETTER_A, NEW_LINE = b"0.-eNA\n"


class Template(NamedTuple):
    """Lines of text, with the same number of holes in each. The first hole is at the line's start."""

    room: Array  # the text, and a vector's bytes more
    holes: Array  # (lines, holes) where they are

    @staticmethod
    def of(marked: bytes, n_lines: int, n_marks: int) -> "Template":
        """From lines that each have so many zero bytes, which mark the other holes."""
        room, holes = np.empty(len(marked) + VECTOR_BYTES, np.uint8), np.empty((n_lines, 1 + n_marks), np.int64)
        length = _cut_marks(np.frombuffer(marked, np.uint8), room, holes.ravel())
        if length != len(marked) - n_lines * n_marks:
            raise ValueError("the text does not have those holes")
        return Template(room[: length + VECTOR_BYTES], holes)

    @property
    def text(self) -> Array:
        return self.room[:-VECTOR_BYTES]

    @property
    def starts(self) -> Array:
        return self.holes[:, 0]

    def fill(self, columns: list[Array | None], words: Sequence[str] = (), lines: Array | None = None) -> "Template":
        """A column for each hole after the first, or None to leave it open. `lines` are those to write, if not all.

        A float gets six digits, or NA if it is not finite, and an integer gets all. An unsigned one names a word.
        """
        lines = np.arange(len(self.holes)) if lines is None else lines.astype(np.int64)
        numbers = np.array([one for one in columns if one is not None], np.float64)
        kinds = np.array([OPEN, *(OPEN if one is None else KINDS[one.dtype.kind] for one in columns)])
        assert (numbers.shape[1], len(kinds)) == (len(lines), self.holes.shape[1])
        spelled = np.array([word.encode() for word in (*words, " ")]).view(np.uint8).reshape(len(words) + 1, -1)
        ends = np.append(self.starts[1:], len(self.text))
        widths = LONGEST_NUMBER * len(numbers) + spelled.shape[1] * np.count_nonzero(kinds == WORD)
        room = np.empty((ends - self.starts)[lines].sum() + widths * len(lines) + VECTOR_BYTES, np.uint8)
        left = np.empty((len(lines), len(kinds) - len(numbers)), np.int64)
        length = _fill(self.room, self.holes, ends, lines, numbers, kinds, spelled, _POWERS_OF_TEN, room, left)
        return Template(room[: length + VECTOR_BYTES], left)


@kernel
def _cut_marks(marked: Array, out: Array, holes: Array) -> int:
    """Return the length that is left, or -1 if the holes do not come out even."""
    at, count, is_start = 0, 0, True
    for letter in marked:
        if is_start or letter == 0:
            for _ in range(is_start + (letter == 0)):
                if count == len(holes):
                    return -1
                holes[count], count = at, count + 1
        out[np.uint64(at)], at, is_start = letter, at + (letter != 0), letter == NEW_LINE
    return at if count == len(holes) else -1


@inlined
def _copy(text: Array, start: int, end: int, out: Array, at: int) -> int:
    """It copies too much, which what follows then covers."""
    store(out, at, load_words(text, start))
    done = VECTOR_BYTES
    while start + done < end:
        store(out, at + done, load_words(text, start + done))
        done += VECTOR_BYTES
    return at + end - start


@kernel
def _fill(
    text: Array,
    holes: Array,
    ends: Array,
    lines: Array,
    numbers: Array,
    kinds: Array,
    words: Array,
    powers: Array,
    out: Array,
    left: Array,
) -> int:
    bits, at = numbers.view(np.int64), 0
    for row in range(np.uint64(len(lines))):
        line, column, n_left = np.uint64(lines[row]), np.uint64(0), np.uint64(0)
        start = holes[line, 0]
        for hole in range(np.uint64(len(kinds))):
            at, start = _copy(text, start, holes[line, hole], out, at), holes[line, hole]
            if kinds[hole] == OPEN:
                left[row, n_left], n_left = at, n_left + ONE
                continue
            if kinds[hole] == FLOAT:
                at = _write_number(numbers[column, row], bits[column, row], powers, out, at)
            elif kinds[hole] == WHOLE:
                at = _write_whole(int(numbers[column, row]), out, at)
            else:
                for letter in words[int(numbers[column, row])]:
                    if letter == 0:
                        break
                    out[at], at = letter, at + 1
            column += ONE
        at = _copy(text, start, ends[line], out, at)
    return at


@inlined
def _write_whole(value: int, out: Array, at: int) -> int:
    """Of up to twelve digits, or NO_WHOLE."""
    if value < 0:
        if value == NO_WHOLE:
            return _put(out, at, LETTER_N | LETTER_A << 8, 2)
        at, value = _put(out, at, MINUS, 1), -value
    if value >= 10**6:
        return _put(out, _write_short(value // 10**6, out, at), _six_digits(value % 10**6), DIGITS)
    return _write_short(value, out, at)


@inlined
def _write_short(value: int, out: Array, at: int) -> int:
    digits = _six_digits(value)
    skipped = lowest_bit(np.uint64(digits ^ SIX_ZEROS | 1 << 8 * (DIGITS - 1))) >> 3
    return _put(out, at, digits >> 8 * skipped, DIGITS - skipped)


@inlined
def _six_digits(value: int) -> int:
    """As letters, the first in the lowest byte."""
    high = np.uint32(value) // np.uint32(1000)
    return _THREE_DIGITS[np.uint64(high)] | _THREE_DIGITS[np.uint64(value - 1000 * high)] << 24


@inlined
def _put(out: Array, at: int, letters: int, count: int) -> int:
    """Write eight letters, lowest byte first, and keep the first few."""
    for offset in range(8):
        out[np.uint64(at + offset)] = letters >> 8 * offset
    return at + count


@inlined
def _write_number(value: float, bits: int, powers: Array, out: Array, at: int) -> int:
    size = abs(value)
    if not size < math.inf:
        return _put(out, at, LETTER_N | LETTER_A << 8, 2)
    if size < 1e-308:
        return _put(out, at, ZERO | POINT << 8 | ZERO << 16, 3)
    at = _put(out, at, MINUS, value < 0)
    power = ((bits >> 52 & 0x7FF) - 1023) * 78913 >> 18  # times log10(2): right, or one too low
    power += size >= powers[np.uint64(power + 1 - LOWEST_POWER)]
    whole = int(size / powers[np.uint64(power + 1 - DIGITS - LOWEST_POWER)] + 0.5)
    if whole >= 10**DIGITS:
        whole, power = 10 ** (DIGITS - 1), power + 1
    digits, count = _six_digits(whole), 1
    for place in range(1, DIGITS):  # with no branch
        count += (digits ^ SIX_ZEROS) >> 8 * place != 0

    if -5 < power < 0:
        return _put(out, _put(out, at, 0x303030302E30, 1 - power), digits, count)  # after '0.' and some zeros
    before = power + 1 if 0 <= power < DIGITS else 1
    at = _put(out, _put(out, at, digits, before), POINT, 1)
    at = _put(out, at, (digits | ZERO << 8 * DIGITS) >> 8 * before, max(count - before, 1))
    if 0 <= power < DIGITS:
        return at
    skipped = (abs(power) < 100) + (abs(power) < 10)
    at = _put(out, at, LETTER_E | MINUS << 8, 1 + (power < 0))
    return _put(out, at, _THREE_DIGITS[abs(power)] >> 8 * skipped, 3 - skipped)
