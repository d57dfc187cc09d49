"""The lines of a table of associations. A library would read a p-value of 1e-400 as 0, and take twice as long."""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.decode.words import byte_at, is_digit, word_at
from calgwas.kernels.meta.names import LINE_FEED, MULTIPLIER, TAB, UNDERSCORE
from calgwas.kernels.vectors import VECTOR_BYTES, differing, lowest_bit

# The columns of words. An allele that is not the counted one may be named by REF and ALT.
CHROMOSOME, COUNTED, OTHER, ID, REFERENCE, ALTERNATIVE, SELECTOR = range(7)
LINES, ROWS, PASSED_OVER, FAULT = range(4)  # what is counted
NO_FAULT, WRONG_WIDTH = -1, -2  # any other fault is the column that has no number
HASH_NA = int.from_bytes(b"#NA", "little")  # GWAS-SSF's missing value
ONE = np.uint64(1)
RETURN, SPACE, HASH, DOT, PLUS, MINUS, ZERO, LOWER_A, LOWER_E, LOWER_Z = b"\r #.+-0aez"
LOWER_CASE, PAST_ASCII = 0x20, 0x80
MOST_DIGITS = 10**10  # past it, eight more may not fit
BYTES, HIGH_BITS = 0x0101010101010101, 0x8080808080808080 - (1 << 64)
_WHOLE_POWERS = 10 ** np.arange(9)
MOST_POWER = 300
_POWERS = np.array([float(f"1e{power}") for power in range(MOST_POWER + 1)])
LOG_TEN = math.log(10)


class Grammar(NamedTuple):
    """Columns count from 0, and are -1 if the table has none."""

    width: int
    by_tabs: bool  # or by runs of tabs and spaces
    words: Array
    numbers: Array  # only those that it has
    logged: int  # the place in `numbers` of one whose logarithm is wanted
    heading: Array  # of the chromosomes' column. A line that has it is a header.
    selected: Array  # what the selector's column must hold


class Parsed(NamedTuple):
    numbers: Array  # (columns, rows) NaN if it is missing
    chromosomes: Array  # (3, rows) a hash of the name, and where that starts and ends
    is_turned: Array  # whether the alleles were swapped, so as to count an indel's ALT
    names: Array  # the text and the starts of `Names`
    starts: Array
    cells: Array  # where a line's cells end, after one before its start; and room for a vector's more
    counts: Array


@kernel
def parse_lines(text: Array, length: int, grammar: Grammar, out: Parsed) -> None:
    """Its `length` ends with a line feed, after which it has a vector's bytes more. It stops at the first fault."""
    start, out.starts[0] = 0, 0
    while start < length and out.counts[FAULT] == NO_FAULT:
        count, start = _split(text, start, grammar.by_tabs, grammar.width, out.cells)
        out.counts[FAULT] = _line(text, count, grammar, out)
        out.counts[LINES] += 1


@inlined
def _split(text: Array, start: int, by_tabs: bool, width: int, cells: Array) -> tuple[int, int]:
    """The number of a line's cells, or one over `width`; and where the next line starts."""
    count, after_blank, cells[0], cells[1] = ONE, ONE, start - 1, start
    while True:
        feeds = ~differing(text, start, LINE_FEED)
        ends = feeds | ~differing(text, start, TAB)
        if not by_tabs:
            blanks = ends | ~differing(text, start, SPACE) | ~differing(text, start, RETURN)
            ends, after_blank = blanks & ~(blanks << ONE | after_blank), blanks >> np.uint64(63)
        ends &= feeds ^ (feeds - ONE)
        while ends:
            cells[count], count, ends = start + lowest_bit(ends), count + ONE, ends & (ends - ONE)
        count = min(count, np.uint64(width + 2))
        if feeds:
            return np.int64(count - ONE), start + lowest_bit(feeds) + 1  # type: ignore[return-value]
        start += VECTOR_BYTES


@inlined
def _line(text: Array, count: int, grammar: Grammar, out: Parsed) -> int:
    cells, words, row = out.cells, grammar.words, np.uint64(out.counts[ROWS])
    start, end = _trimmed(text, cells, 0)
    is_remark = byte_at(text, start) == HASH and not (end == start + 3 and word_at(text, start) & 0xFFFFFF == HASH_NA)
    if count == 0 or (start == end and count == 1) or is_remark:
        return NO_FAULT
    if count != grammar.width:
        return WRONG_WIDTH
    start, end = _trimmed(text, cells, words[CHROMOSOME])
    if _are_equal(text, start, end, grammar.heading, 0, len(grammar.heading)):
        return NO_FAULT
    if words[SELECTOR] >= 0:
        first, last = _trimmed(text, cells, words[SELECTOR])
        if not _are_equal(text, first, last, grammar.selected, 0, len(grammar.selected)):
            out.counts[PASSED_OVER] += 1
            return NO_FAULT
    code = 0
    for at in range(start, end):
        code = (code ^ code >> 31 ^ byte_at(text, at)) * MULTIPLIER
    out.chromosomes[0, row], out.chromosomes[1, row], out.chromosomes[2, row] = code, start, end
    for index in range(np.uint64(len(grammar.numbers))):
        column = grammar.numbers[index]
        start, end = _trimmed(text, cells, column)
        out.numbers[index, row], is_number = _number(text, start, end, np.int64(index) == grammar.logged)
        if not is_number:
            return column
    _name(text, words, out.counts[ROWS], out)
    out.counts[ROWS] += 1
    return NO_FAULT


@inlined
def _name(text: Array, words: Array, row: int, out: Parsed) -> None:
    counted, other = _trimmed(text, out.cells, words[COUNTED]), _trimmed(text, out.cells, words[OTHER])
    out.is_turned[row] = False
    if words[REFERENCE] >= 0:
        reference = _trimmed(text, out.cells, words[REFERENCE])
        counts_reference = _are_equal(text, counted[0], counted[1], text, reference[0], reference[1])
        if words[OTHER] < 0:
            other = _trimmed(text, out.cells, words[ALTERNATIVE]) if counts_reference else reference
        # An insertion and a deletion at one place differ only in which allele is the reference.
        if counts_reference and counted[1] - counted[0] != other[1] - other[0]:
            counted, other, out.is_turned[row] = other, counted, True
    at = _copy(text, counted, True, TAB, out.names, out.starts[row])
    at = _copy(text, other, True, TAB, out.names, at)
    out.starts[row + 1] = _copy(text, _trimmed(text, out.cells, words[ID]), False, LINE_FEED, out.names, at)


@inlined
def _trimmed(text: Array, cells: Array, column: int) -> tuple[int, int]:
    if column < 0:
        return 0, 0
    start, end = cells[np.uint64(column)] + 1, cells[np.uint64(column + 1)]
    if min(byte_at(text, start), byte_at(text, max(end - 1, 0))) > SPACE:
        return start, end
    while start < end and byte_at(text, start) <= SPACE:
        start += 1
    while start < end and byte_at(text, end - 1) <= SPACE:
        end -= 1
    return start, end


@inlined
def _are_equal(text: Array, start: int, end: int, other: Array, first: int, last: int) -> bool:
    if end - start != last - first:
        return False
    while start < end and byte_at(text, start) == byte_at(other, first):
        start, first = start + 1, first + 1
    return start == end


@inlined
def _copy(text: Array, cell: tuple[int, int], in_capitals: bool, ending: int, out: Array, at: int) -> int:
    for source in range(cell[0], cell[1]):
        letter = byte_at(text, source)
        letter -= LOWER_CASE * (in_capitals & (letter >= LOWER_A) & (letter <= LOWER_Z))
        out[np.uint64(at)], at = letter if letter >= SPACE else UNDERSCORE, at + 1
    out[np.uint64(at)] = ending
    return at + 1


@inlined
def _digits(text: Array, at: int, number: int) -> tuple[int, int, int]:
    """The number with these digits after it, where they end, and how many were too many to count."""
    dropped, count = 0, 8
    while count == 8:  # eight letters at once, since a loop over digits would end at a place that is hard to foresee
        word = word_at(text, at) ^ 0x30 * BYTES
        count = lowest_bit(np.uint64((word + 0x76 * BYTES | word) & HIGH_BITS)) >> 3
        word = word << 32 - 4 * count << 32 - 4 * count
        word = (10 * word + (word >> 8)) & 0x00FF00FF00FF00FF
        word = (100 * word + (word >> 16)) & 0x0000FFFF0000FFFF
        if number < MOST_DIGITS:
            number = number * _WHOLE_POWERS[np.uint64(count)] + (10000 * word + (word >> 32) & 0xFFFFFFFF)
        else:
            dropped += count
        at += count
    return number, at, dropped


@step
def _has_digits(text: Array, start: int, end: int) -> bool:
    """Other scripts have digits too."""
    while start < end and not is_digit(text, start) and byte_at(text, start) < PAST_ASCII:
        start += 1
    return start < end


@inlined
def _number(text: Array, start: int, end: int, is_logged: bool) -> tuple[float, bool]:
    """A cell with no digit, such as NA, is missing. Last comes whether the cell is either that or a number."""
    if start == end:
        return math.nan, True
    sign = byte_at(text, start)
    first = start + ((sign == MINUS) | (sign == PLUS))
    whole, at, power = _digits(text, first, 0)
    has_digits = at > first
    if byte_at(text, at) == DOT:
        whole, after, dropped = _digits(text, at + 1, whole)
        has_digits, power, at = has_digits or after > at + 1, power + dropped + at + 1 - after, after
    if not has_digits:
        return math.nan, not _has_digits(text, start, end)
    if byte_at(text, at) | LOWER_CASE == LOWER_E:
        mark = byte_at(text, at + 1)
        first = at + 1 + ((mark == MINUS) | (mark == PLUS))
        exponent, after, _ = _digits(text, first, 0)
        power, at = power + (-exponent if mark == MINUS else exponent), after if after > first else at
    value = float(-whole if sign == MINUS else whole)
    if is_logged:
        return math.log(value) + power * LOG_TEN, at == end
    factor = _POWERS[np.uint64(min(abs(power), MOST_POWER))]
    return value / factor if power < 0 else value * factor, at == end
