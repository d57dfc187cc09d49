"""The samples' cells of a line of a VCF. The line must end with a line feed, which stops every loop."""

import math

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel
from calgwas.kernels.decode.rows import NO_ALLELE, NO_SECOND_ALLELE
from calgwas.kernels.decode.words import byte_at, is_digit, word_at

PARSED, TOO_FEW, TOO_MANY, BAD_CELL, POLYPLOID = range(5)
TAB, LINE_FEED, RETURN, COLON, COMMA, DOT, SLASH, BAR, PLUS, MINUS, ZERO, LOWER_E, LOWER_N = b"\t\n\r:,./|+-0en"
LOWER_CASE = 0x20
HIGHEST_ALLELE = 32767
MOST_DIGITS = 17
_TENTHS = 10.0 ** -np.arange(MOST_DIGITS + 1)


@inlined
def _ends_field(byte: int) -> bool:
    return byte == COLON or byte <= RETURN


@inlined
def _repeats(text: Array, earlier: int, at: int, length: int) -> bool:
    if at + length + 8 > len(text):
        return False
    while length > 8:
        if word_at(text, earlier) != word_at(text, at):
            return False
        earlier, at, length = earlier + 8, at + 8, length - 8
    return (word_at(text, earlier) ^ word_at(text, at)) << 64 - 8 * length == 0


@inlined
def _whole_number(text: Array, at: int) -> tuple[int, int]:
    """The number, and where it ends."""
    number = 0
    while is_digit(text, at):
        number, at = min(10 * number + (byte_at(text, at) - ZERO), HIGHEST_ALLELE), at + 1
    return number, at


@inlined
def _allele(text: Array, at: int) -> tuple[int, int]:
    number, end = _whole_number(text, at)
    return (number, end) if end > at else (NO_ALLELE, at + (byte_at(text, at) == DOT))


@inlined
def _parts_alleles(byte: int) -> bool:
    return (byte == SLASH) | (byte == BAR)


@inlined
def _decimal(text: Array, at: int) -> tuple[float, int]:
    """The number, which is NaN if it is '.', 'nan' or empty, and where it ends."""
    sign = byte_at(text, at)
    at += (sign == MINUS) | (sign == PLUS)
    start, number, places = at, 0.0, 0
    while is_digit(text, at):
        number, at = 10 * number + (byte_at(text, at) - ZERO), at + 1
    has_digits = at > start
    if byte_at(text, at) == DOT:
        at += 1
        while is_digit(text, at):
            if places < MOST_DIGITS:
                number, places = 10 * number + (byte_at(text, at) - ZERO), places + 1
            at += 1
    if not has_digits and places == 0:
        if at + 3 < len(text) and byte_at(text, at) | LOWER_CASE == byte_at(text, at + 2) | LOWER_CASE == LOWER_N:
            return math.nan, at + 3
        return math.nan, at
    number *= _TENTHS[places]
    if byte_at(text, at) | LOWER_CASE == LOWER_E:
        mark = byte_at(text, at + 1)
        power, at = _whole_number(text, at + 1 + ((mark == MINUS) | (mark == PLUS)))
        number *= 10.0 ** float(-power if mark == MINUS else min(power, 30))
    return -number if sign == MINUS else number, at


@inlined
def _numbers(text: Array, at: int, values: Array, sample: int) -> int:
    """A list that is longer than `values` means something else, and is left missing."""
    count = 0
    while True:
        number, at = _decimal(text, at)
        if count < len(values):
            values[count, sample] = number
        elif not math.isnan(number):
            values[0, sample] = math.nan
        count += 1
        if byte_at(text, at) != COMMA:
            return at
        at += 1


@inlined
def _cell(text: Array, at: int, places: tuple[int, int], calls: Array, values: Array, sample: int) -> tuple[int, int]:
    """The outcome, and where the cell ends."""
    calls[0, sample] = calls[1, sample] = NO_ALLELE
    index = len(values)
    while index:  # a range would be vectorised, which costs more than these few steps
        index -= 1
        values[index, sample] = math.nan
    field = 0
    while True:
        if field == places[0]:
            calls[0, sample], at = _allele(text, at + _parts_alleles(byte_at(text, at)))  # VCF 4.4 may lead with one
            calls[1, sample] = NO_SECOND_ALLELE
            if _parts_alleles(byte_at(text, at)):
                calls[1, sample], at = _allele(text, at + 1)
                if _parts_alleles(byte_at(text, at)):
                    return POLYPLOID, at
        elif field == places[1]:
            at = _numbers(text, at, values, sample)
        else:
            while not _ends_field(byte_at(text, at)):
                at += 1
        if byte_at(text, at) != COLON:
            return PARSED if byte_at(text, at) <= RETURN else BAD_CELL, at
        field, at = field + 1, at + 1


@inlined
def _spread(rows: Array, sample: int) -> None:
    for index in range(len(rows)):
        later, value = rows[index][sample + 1 :], rows[index, sample]
        for i in range(len(later)):
            later[i] = value


@kernel
def parse_cells(text: Array, at: int, places: tuple[int, int], calls: Array, values: Array) -> tuple[int, int]:
    """Parse the cells that start at `at`. Returns the outcome, and the sample at which it was known.

    places: of GT and of the field of numbers in FORMAT, or -1.
    calls: (2, samples) output. values: (most numbers in a cell, samples) output, with NaN for none.
    """
    sample, last, usual_at, usual_length = 0, calls.shape[1] - 1, 0, 0
    while True:
        outcome, end = _cell(text, at, places, calls, values, sample)
        if outcome != PARSED:
            return outcome, sample
        if byte_at(text, end) != TAB:
            return PARSED if sample == last else TOO_FEW, sample
        if sample == last:
            return PARSED if byte_at(text, end + 1) in (LINE_FEED, RETURN) else TOO_MANY, sample
        # The first cell that comes twice in a row is likely the usual one. All start as that, and its like are skipped.
        length = end + 1 - at
        if usual_length == 0 and _repeats(text, at, end + 1, length):
            usual_at, usual_length = at, length
            _spread(calls, sample)
            _spread(values, sample)
        at, sample = end + 1, sample + 1
        while usual_length and sample < last and _repeats(text, usual_at, at, usual_length):
            at, sample = at + usual_length, sample + 1
