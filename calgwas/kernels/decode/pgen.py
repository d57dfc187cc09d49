"""The records of a .pgen's sites with two alleles.

Its calls have two bits each, for 0, 1 or 2 alternate alleles or for missing. A step returns where in the data it ended,
or WRONG if the record does not fit.
"""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.decode.words import byte_at, word_at
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY
from calgwas.kernels.sparse import Sparse
from calgwas.kernels.vectors import count_bits, lowest_bit

WRONG = 1 << 60
SPARE_BYTES = 16  # after the data, so that a word or a number may be read before its place is checked
# A record's type. Its lowest three bits say how the calls are stored; from 4, all but a list are the same call.
WHOLE, ONE_BIT, LINKED, LINKED_INVERTED = range(4)
NO_COPY_BUT_A_LIST, TWO_COPIES_BUT_A_LIST = 4, 6
MORE_ALLELES, PHASED, DOSAGE_BITS, PHASED_DOSAGES = 0x08, 0x10, 0x60, 0x80
LISTED_DOSAGES, ALL_DOSAGES = 0x20, 0x40
LIST_GROUP = 64
LOW_BITS = 0x55
_BYTES = np.arange(256)[:, None]
_DOSAGES = np.array([0, PER_COPY, 2 * PER_COPY, NO_DOSAGE], np.uint16)[_BYTES >> np.arange(0, 8, 2) & 3]
_DOSAGES_OF_BYTE = _DOSAGES.view(np.uint64)[:, 0].copy()
_SPREAD = ((_BYTES >> np.arange(8) & 1) << np.arange(0, 16, 2)).sum(axis=1).astype(np.uint16)


class Records(NamedTuple):
    """Some records, in order."""

    data: Array
    starts: Array
    ends: Array
    types: Array
    rows: Array  # where each goes; -1 if it is there only for a linked one to build on


class Scratch(NamedTuple):
    calls: Array  # packed, in whole words
    base: Array  # the last calls that were not linked
    listed: Array  # (samples,)
    dosed: Array  # a second list


def make_scratch(n_samples: int) -> Scratch:
    calls, base = np.zeros((2, 8 * -(-n_samples // 32)), np.uint8)
    return Scratch(calls, base, *np.empty((2, n_samples), np.uint32))


@inlined
def _varint(data: Array, at: int) -> tuple[int, int]:
    value, shift = byte_at(data, at) & 127, 7
    while byte_at(data, at) > 127 and shift < 35:
        at += 1
        value, shift = value | (byte_at(data, at) & 127) << shift, shift + 7
    return value, at + 1


@step
def _list(data: Array, at: int, end: int, with_calls: bool, listed: Array) -> tuple[int, int, int]:
    """Fill in a list of samples. Returns their count, where their calls are, and its end."""
    if at >= end:
        return 0, 0, WRONG
    (count, firsts), size, width = _varint(data, at), len(listed), 1
    while size >> 8 * width:  # as PLINK writes it: 256 samples take two bytes
        width += 1
    groups = -(-count // LIST_GROUP)
    calls = firsts + groups * width + max(groups - 1, 0)
    at = calls + (count + 3) // 4 * with_calls
    if count > size or at > end:
        return 0, 0, WRONG
    sample = 0
    for index in range(count):
        if index % LIST_GROUP == 0:
            sample = word_at(data, firsts + index // LIST_GROUP * width) & (1 << 8 * width) - 1
        else:
            gap, at = _varint(data, at)
            sample += gap
        if sample >= size or at > end:
            return 0, 0, WRONG
        listed[index] = sample
    return count, calls, at


@step
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@step
def _calls(data: Array, at: int, end: int, kind: int, scratch: Scratch) -> int:
    calls, size = scratch.calls, len(scratch.listed)
    if at + ((size + 3) // 4 if kind == WHOLE else 1 + (size + 7) // 8 if kind == ONE_BIT else 0) > end:
        return WRONG
    if kind == WHOLE:
        _copy(data[at : at + (size + 3) // 4], calls)
        at += (size + 3) // 4
    elif kind == ONE_BIT:
        lower, rise = (byte_at(data, at) >> 2) * 0x5555, byte_at(data, at) & 3
        bits, pairs = data[at + 1 : at + 1 + (size + 7) // 8], calls.view(np.uint16)
        for i in range(len(bits)):
            pairs[i] = lower + rise * _SPREAD[bits[i]]
        at += 1 + len(bits)
    elif kind <= LINKED_INVERTED:
        _copy(scratch.base, calls)
    else:
        calls[:] = (kind & 3) * LOW_BITS
    if kind != WHOLE:
        count, changes, at = _list(data, at, end, True, scratch.listed)
        for index in range(count):
            sample, call = np.int64(scratch.listed[index]), byte_at(data, changes + index // 4) >> index % 4 * 2 & 3
            calls[sample >> 2] = calls[sample >> 2] & ~(3 << sample % 4 * 2) | call << sample % 4 * 2
    if kind == LINKED_INVERTED:
        for i in range(len(calls)):
            calls[i] ^= (~calls[i] & LOW_BITS) << 1
    elif kind != LINKED:
        _copy(calls, scratch.base)
    return at


@step
def _set_bits(data: Array, at: int, count: int) -> int:
    total = 0
    for bit in range(0, count, 64):
        total += count_bits(np.uint64(word_at(data, at + bit // 8) << max(bit + 64 - count, 0)))
    return total


@step
def _heterozygous(scratch: Scratch) -> int:
    heterozygous, bits = 0, 2 * len(scratch.listed)
    for bit in range(0, bits, 64):
        word = word_at(scratch.calls, bit // 8) << max(bit + 64 - bits, 0)
        heterozygous += count_bits(np.uint64(word & ~(word >> 1) & 0x5555555555555555))
    return heterozygous


@step
def _skip_phase(data: Array, at: int, end: int, heterozygous: int) -> int:
    """Its length depends on the number of heterozygous calls."""
    after = at + 1 + heterozygous // 8
    if after > end:
        return WRONG
    return after + (_set_bits(data, at, 1 + heterozygous) + 6) // 8 if byte_at(data, at) & 1 else after


@step
def _scatter(data: Array, at: int, values: Array, out: Array) -> None:
    """Put the values at the samples whose bits are set."""
    index = np.uint64(0)
    for first in range(0, len(out), 64):
        word = word_at(data, at + first // 8)
        if first + 64 > len(out):
            word &= (1 << len(out) - first) - 1
        if word == -1:
            _copy(values[index : index + np.uint64(64)], out[first:])
            index += np.uint64(64)
            continue
        while word:
            out[np.uint64(first + lowest_bit(np.uint64(word)))] = values[index]
            word, index = word & word - 1, index + np.uint64(1)


@step
def _dosages(data: Array, at: int, end: int, storage: int, listed: Array, out: Array) -> int:
    count, first = len(out), at
    if storage == LISTED_DOSAGES:
        count, _, first = _list(data, at, end, False, listed)
    elif storage != ALL_DOSAGES:
        first = at + (count + 7) // 8
        count = _set_bits(data, at, count) if first <= end else 0
    if first + 2 * count > end:
        return WRONG
    values, highest = data[first : first + 2 * count].view(np.uint16), np.uint16(0)
    for index in range(count):
        highest = max(highest, np.uint16(values[index] + 1))  # a missing one wraps round
    if storage == LISTED_DOSAGES:
        for index in range(count):
            out[listed[index]] = values[index]
    elif storage == ALL_DOSAGES:
        _copy(values, out)
    else:
        _scatter(data, at, values, out)
    return first + 2 * count if highest <= 2 * PER_COPY + 1 else WRONG


@inlined
def _hard_tracks(records: Records, index: int, scratch: Scratch) -> int:
    kind, end = np.int64(records.types[index]), records.ends[index]
    at = _calls(records.data, records.starts[index], end, int(kind & 7), scratch)
    if kind & PHASED:
        at = _skip_phase(records.data, at, end, _heterozygous(scratch))
    return WRONG if kind & MORE_ALLELES else at


@kernel
def decode_dosages(records: Records, scratch: Scratch, out: Array) -> bool:
    """Fill rows of `out` (sites, samples). Says whether the records were whole."""
    size = out.shape[1]
    for index in range(len(records.types)):
        kind, end, at = np.int64(records.types[index]), records.ends[index], _hard_tracks(records, index, scratch)
        if records.rows[index] < 0:
            continue
        row = out[records.rows[index]]
        fours, calls = row[: size // 4 * 4].view(np.uint64), scratch.calls
        for byte in range(len(fours)):
            fours[byte] = _DOSAGES_OF_BYTE[calls[byte]]
        for sample in range(size // 4 * 4, size):
            row[sample] = _DOSAGES[calls[sample // 4], sample % 4]
        if kind & DOSAGE_BITS:
            at = _dosages(records.data, at, end, int(kind & DOSAGE_BITS), scratch.listed, row)
        if at > end or (at < end and not kind & PHASED_DOSAGES):
            return False
    return True


@kernel
def decode_calls(records: Records, scratch: Scratch, out: Array) -> bool:
    """Fill rows of `out` (sites, bytes), coded as in a .bed. Says whether the records were whole."""
    calls = scratch.calls
    for index in range(len(records.types)):
        at = _hard_tracks(records, index, scratch)
        if records.rows[index] < 0:
            continue
        row = out[records.rows[index], : (len(scratch.listed) + 3) // 4]
        for byte in range(len(row)):
            row[byte] = ~calls[byte] ^ calls[byte] >> 1 & LOW_BITS
        row[-1] &= 255 >> -len(scratch.listed) % 4 * 2
        if at != records.ends[index]:
            return False
    return True


@kernel
def decode_lists(records: Records, scratch: Scratch, out: Sparse) -> bool:
    """Of records that list their calls, and any dosages. `out` has room for a sample for each of their bytes."""
    data, called, dosed, size = records.data, scratch.listed, scratch.dosed, len(scratch.listed)
    for index in range(len(records.types)):
        kind, end, row = np.int64(records.types[index]), records.ends[index], records.rows[index]
        used = out.span[row - 1, 1] if row else 0
        n_calls, calls, at = _list(data, records.starts[index], end, True, called)
        if kind & PHASED:
            heterozygous = 0
            for entry in range(n_calls):
                heterozygous += byte_at(data, calls + entry // 4) >> entry % 4 * 2 & 3 == 1
            at = _skip_phase(data, at, end, heterozygous)
        n_dosages = values = 0
        if kind & DOSAGE_BITS:
            n_dosages, _, values = _list(data, at, end, False, dosed)
            at = values + 2 * n_dosages
        if at > end or (at < end and not kind & PHASED_DOSAGES):
            return False
        out.usual[row], out.span[row, 0], call, dose, last = (kind & 3) * PER_COPY, used, 0, 0, -1
        while call < n_calls or dose < n_dosages:  # the two lists merge, and a dosage overrides a call
            of_call = int(np.int64(called[call])) if call < n_calls else size
            of_dose = int(np.int64(dosed[dose])) if dose < n_dosages else size
            if of_dose <= of_call:
                dosage = word_at(data, values + 2 * dose) & 0xFFFF
            else:
                dosage = np.int64(_DOSAGES[byte_at(data, calls + call // 4), call % 4])
            if min(of_call, of_dose) <= last or 2 * PER_COPY < dosage < NO_DOSAGE:
                return False
            out.sample[used] = last = min(of_call, of_dose)
            out.dosage[used], used = dosage, used + 1
            call, dose = call + (of_call == last), dose + (of_dose == last)
        out.span[row, 1] = used
    return True
