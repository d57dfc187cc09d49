"""The lines of a table of associations. A library would read a p-value of 1e-400 as 0, and take twice as long."""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.decode.words import byte_at, is_digit
from calgwas.kernels.meta.names import LINE_FEED, MULTIPLIER, TAB, UNDERSCORE
from calgwas.kernels.vectors import VECTOR_BYTES, differing, lowest_bit

# The columns of words. An allele that is not the counted one may be named by REF and ALT.
CHROMOSOME, COUNTED, OTHER, ID, REFERENCE, ALTERNATIVE, SELECTOR = range(7)
LINES, ROWS, PASSED_OVER, FAULT = range(4)  # what is counted
NO_FAULT, WRONG_WIDTH = -1, -2  # any other fault is the column that has no number
SPACE, HASH, DOT, PLUS, MINUS, ZERO, LOWER_A, LOWER_E, LOWER_Z = b" #.+-0aez"
LOWER_CASE = 0x20
MOST_DIGITS = 10**17
MOST_POWER = 300
_POWERS = np.array([float(f"1e{power}") for power in range(MOST_POWER + 1)])
LOG_TEN = math.log(10)


class Grammar(NamedTuple):
    """Columns count from 0, and are -1 if the table has none."""

    width: int
    by_tabs: bool  # or by runs of tabs and spaces
    words: Array
    numbers: Array
    logged: int  # the place in `numbers` of one whose logarithm is wanted
    heading: Array  # of the chromosomes' column. A line that has it is a header.
    selected: Array  # what the selector's column must hold


class Parsed(NamedTuple):
    numbers: Array  # (columns, rows) NaN if it is missing
    chromosomes: Array  # (3, rows) a hash of the name, and where that starts and ends
    is_turned: Array  # whether the alleles were swapped, so as to count an indel's ALT
    names: Array  # the text and the starts of `Names`
    starts: Array
    cells: Array  # (width + 1, 2) working space
    counts: Array


@kernel
def parse_lines(text: Array, length: int, grammar: Grammar, out: Parsed) -> None:
    """The text ends with a line feed, and then has a vector of zeros. It stops at the first fault."""
    cells, count, start, out.starts[0] = out.cells, 0, 0, 0
    for base in range(0, length, VECTOR_BYTES):
        plain = differing(text, base, TAB) & differing(text, base, LINE_FEED)
        marks = ~(plain if grammar.by_tabs else plain & differing(text, base, SPACE))
        while marks:
            at = base + lowest_bit(marks)
            marks &= marks - np.uint64(1)
            slot = np.uint64(min(count, grammar.width))
            cells[slot, 0], cells[slot, 1] = start, at
            count += grammar.by_tabs or at > start + (byte_at(text, start) < SPACE)
            start = at + 1
            if byte_at(text, at) == LINE_FEED:
                out.counts[LINES] += 1
                out.counts[FAULT], count = _line(text, count, grammar, out), 0
                if out.counts[FAULT] != NO_FAULT:
                    return


@inlined
def _line(text: Array, count: int, grammar: Grammar, out: Parsed) -> int:
    cells, words, row = out.cells, grammar.words, out.counts[ROWS]
    start, end = _trimmed(text, cells, 0)
    if count == 0 or (start == end and count == 1) or byte_at(text, start) == HASH:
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
    for index, column in enumerate(grammar.numbers):
        start, end = _trimmed(text, cells, column)
        out.numbers[index, row], is_number = _number(text, start, end, index == grammar.logged)
        if not is_number:
            return column
    _name(text, words, row, out)
    out.counts[ROWS] = row + 1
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
    start, end = cells[np.uint64(column), 0], cells[np.uint64(column), 1]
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
        letter -= LOWER_CASE * (in_capitals and LOWER_A <= letter <= LOWER_Z)
        out[np.uint64(at)], at = letter if letter >= SPACE else UNDERSCORE, at + 1
    out[np.uint64(at)] = ending
    return at + 1


@inlined
def _digits(text: Array, at: int, number: int) -> tuple[int, int, int]:
    """The number with these digits after it, where they end, and how many were too many to count."""
    dropped = 0
    while is_digit(text, at):
        if number < MOST_DIGITS:
            number = 10 * number + (byte_at(text, at) - ZERO)
        else:
            dropped += 1
        at += 1
    return number, at, dropped


@step
def _has_digits(text: Array, start: int, end: int) -> bool:
    while start < end and not is_digit(text, start):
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
