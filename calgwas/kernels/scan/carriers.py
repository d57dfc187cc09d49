"""Listing a variant's carriers, cell by cell: the samples that are not its commoner homozygote, or have no call."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY
from calgwas.kernels.packed import CALLED, HETEROZYGOUS, HOMOZYGOUS, ONE, ONE_COPY, TILE, TWO_COPIES
from calgwas.kernels.scan.layout import Genotypes, Samples
from calgwas.kernels.sparse import Sparse
from calgwas.kernels.vectors import count_bits, differing, lowest_bit

# A batch ends when it lists each sample this many times: that often is a row used for each trip from memory.
LISTED_PER_SAMPLE = 16
LOW_HALF = np.uint64(0xFFFF)
HALF = np.uint64(16)
_DOSAGES_OF_CODES = np.uint64(2 * PER_COPY | NO_DOSAGE << 16 | PER_COPY << 32)


class Carriers(NamedTuple):
    """The lists of a batch of variants."""

    sample: Array
    dose: Array  # less that of the commoner homozygote
    start: Array  # (TILE, 2 × cells + 1): a cell's carriers, and then its missing calls
    cells: Array  # (TILE, cells) those that have any
    n_cells: Array  # (TILE,)
    slots: Array  # working space: a stretch for each cell, which the two kinds fill from opposite ends
    # Each holds a sample's place in its cell, and its dosage. They are small, so that they stay in the cache.
    ahead: Array  # (cells + 1,)
    behind: Array


def make_carriers(samples: Samples) -> Carriers:
    n_cells, room = len(samples.cell_start) - 1, (LISTED_PER_SAMPLE + 1) * len(samples.position)
    return Carriers(
        sample=np.empty(room, np.uint32),
        dose=np.empty(room, np.float32),
        start=np.empty((TILE, 2 * n_cells + 1), np.uint32),
        cells=np.empty((TILE, n_cells), np.uint32),
        n_cells=np.empty(TILE, np.int64),
        slots=np.empty(len(samples.place), np.uint32),
        ahead=np.empty(n_cells + 1, np.uint32),
        behind=np.empty(n_cells + 1, np.uint32),
    )


@inlined
def _lean_of_list(sparse: Sparse, row: int, samples: Samples, in_the_file: bool) -> int:
    """The samples with two copies, less those with none. Dosages count `in_the_file`, as a whole row's do."""
    usual, (first, end) = 1 if sparse.usual[row] else -1, (sparse.span[row, 0], sparse.span[row, 1])
    lean = usual * len(samples.position)
    if not in_the_file and 2 * (end - first) >= len(samples.position):  # the analysed samples may be the carriers
        for entry in range(first, end):
            if samples.place[sparse.sample[entry]] >> samples.shift < len(samples.cell_start) - 1:
                lean += (sparse.dosage[entry] == 2 * PER_COPY) - (sparse.dosage[entry] == 0) - usual
    return int(lean)


@step
def commoner_homozygote(genotypes: Genotypes, row: int, samples: Samples) -> int:
    """Its copies of the effect allele."""
    lean = 0
    if len(genotypes.sparse.usual):
        lean = _lean_of_list(genotypes.sparse, row, samples, genotypes.has_dosages)
    elif genotypes.has_dosages:
        dosages = genotypes.dosages[row]
        for start in range(0, len(dosages), 1 << 14):  # so that the count fits the dosages' own lanes
            part, some = dosages[start : start + (1 << 14)], np.int16(0)
            for i in range(len(part)):
                above = np.uint16(part[i] - (PER_COPY + 1)) < np.uint16(PER_COPY)
                some = np.int16(some + np.int16(above) - np.int16(part[i] < np.uint16(PER_COPY)))
            lean += int(some)
    else:
        words, mask = genotypes.words[row], samples.mask
        for w in range(len(mask)):
            low, high = words[w], words[w] >> ONE
            lean += count_bits(~(low | high) & mask[w]) - count_bits(low & high & mask[w])
    return 2 if lean > 0 else 0


@inlined
def _file(place: np.uint64, shift: np.uint64, dosage: np.uint64, slots: Array, ahead: Array, behind: Array) -> None:
    cell, entry = place >> shift, (place & (ONE << shift) - ONE) << HALF | dosage
    if dosage == NO_DOSAGE:
        behind[cell] -= 1
        slots[behind[cell]] = entry
    else:
        slot = ahead[cell]
        slots[slot], ahead[cell] = entry, slot + 1


@step
def _sort_dosages(dosages: Array, reference: int, samples: Samples, slots: Array, ahead: Array, behind: Array) -> None:
    whole, place, shift = len(dosages) // 64 * 64, samples.place, np.uint64(samples.shift)
    for first in range(0, whole, 64):
        bits = differing(dosages, first, reference * PER_COPY)
        while bits:
            i = np.uint64(first + lowest_bit(bits))
            _file(place[i], shift, np.uint64(dosages[i]), slots, ahead, behind)
            bits &= bits - ONE
    for last in range(whole, len(dosages)):
        if dosages[last] != reference * PER_COPY:
            _file(place[last], shift, np.uint64(dosages[last]), slots, ahead, behind)


@step
def _sort_list(
    sparse: Sparse, row: int, reference: int, samples: Samples, slots: Array, ahead: Array, behind: Array
) -> None:
    place, shift, usual = samples.place, np.uint64(samples.shift), np.uint64(sparse.usual[row])
    unlisted = 0
    for entry in range(sparse.span[row, 0], sparse.span[row, 1] + 1):
        is_last = entry == sparse.span[row, 1]
        if usual != reference * PER_COPY:
            sample = len(place) if is_last else int(np.int64(sparse.sample[entry]))
            for other in range(unlisted, sample):
                _file(place[other], shift, usual, slots, ahead, behind)
            unlisted = sample + 1
        if not is_last and sparse.dosage[entry] != reference * PER_COPY:
            _file(place[sparse.sample[entry]], shift, np.uint64(sparse.dosage[entry]), slots, ahead, behind)


@step
def _sort_calls(words: Array, reference: int, samples: Samples, slots: Array, ahead: Array, behind: Array) -> None:
    mask, place, usual = samples.mask, samples.place, np.uint64(0) if reference else ~np.uint64(0)
    shift = np.uint64(samples.shift)
    for w in range(0, len(mask), 2):  # two words at a time, since the end of each loop is hard to predict
        first, second = words[w] ^ usual, words[w + 1] ^ usual
        bits = (first | first >> ONE) & mask[w] | ((second | second >> ONE) & mask[w + 1]) << ONE
        while bits:
            bit = np.uint64(lowest_bit(bits))
            code = words[np.uint64(w) + (bit & ONE)] >> (bit & ~ONE) & np.uint64(3)
            dosage = _DOSAGES_OF_CODES >> (code << np.uint64(4)) & np.uint64(0xFFFF)
            _file(
                place[np.uint64(32 * w) + (bit & ONE) * np.uint64(32) + (bit >> ONE)],
                shift,
                dosage,
                slots,
                ahead,
                behind,
            )
            bits &= bits - ONE


@step
def list_carriers(
    genotypes: Genotypes,
    row: int,
    reference: int,
    dose: Array,
    samples: Samples,
    carriers: Carriers,
    slot: int,
    counts: Array,
) -> int:
    """List a variant after those of the earlier slots, and return how long the list then is.

    counts: (3, cells) output. A dosage counts as a mixture of its two nearest calls.
    """
    cell_start, slots, ahead, behind = samples.cell_start, carriers.slots, carriers.ahead, carriers.behind
    n_cells, start = len(cell_start) - 1, carriers.start[slot]
    for cell in range(n_cells):
        ahead[cell], behind[cell] = cell_start[cell], cell_start[cell + 1]
    ahead[n_cells], behind[n_cells] = cell_start[n_cells], len(slots)
    if len(genotypes.sparse.usual):
        _sort_list(genotypes.sparse, row, reference, samples, slots, ahead, behind)
    elif genotypes.has_dosages:
        _sort_dosages(genotypes.dosages[row], reference, samples, slots, ahead, behind)
    else:
        _sort_calls(genotypes.words[row], reference, samples, slots, ahead, behind)

    first, second = np.float32(dose[ONE_COPY] / PER_COPY), np.float32((dose[TWO_COPIES] - dose[ONE_COPY]) / PER_COPY)
    usual, listed, doses = np.float32(dose[TWO_COPIES] * reference / 2), carriers.sample, carriers.dose
    at = np.uint64(carriers.start[slot - 1, 2 * n_cells] if slot else 0)
    # What needs only the cells' counts is done for all at once. A rare variant then visits few of them.
    for cell in range(n_cells):
        called = np.int32(behind[cell]) - np.int32(cell_start[cell])
        counts[CALLED, cell], counts[HETEROZYGOUS, cell] = called, 0
        counts[HOMOZYGOUS, cell] = np.int32(behind[cell] - ahead[cell]) if reference else np.int32(0)
    end, cells, n_used = np.int64(at), carriers.cells[slot], np.uint64(0)
    for cell in range(n_cells):
        ahead_by, behind_by = ahead[cell] - cell_start[cell], cell_start[cell + 1] - behind[cell]
        start[2 * cell], start[2 * cell + 1], cells[n_used] = end, end + ahead_by, cell
        end, n_used = end + ahead_by + behind_by, n_used + np.uint64(ahead_by + behind_by > 0)
    start[2 * n_cells], carriers.n_cells[slot] = end, n_used
    for cell in cells[:n_used]:
        ones, twos, base = 0, 0, np.uint32(cell_start[cell])
        for index in range(np.uint64(cell_start[cell]), np.uint64(ahead[cell])):
            dosage = np.int32(slots[index] & LOW_HALF)
            one = dosage if dosage < PER_COPY else np.int32(PER_COPY)
            two = np.int32(dosage - one)
            listed[at] = base + (slots[index] >> HALF)
            doses[at] = first * np.float32(one) + second * np.float32(two) - usual
            at, ones, twos = at + ONE, ones + int(one), twos + int(two)
        for index in range(np.uint64(behind[cell]), np.uint64(cell_start[cell + 1])):
            listed[at], at = base + (slots[index] >> HALF), at + ONE
        counts[HETEROZYGOUS, cell] = (ones - twos) * (1 / PER_COPY)
        counts[HOMOZYGOUS, cell] += twos * (1 / PER_COPY)
    return int(end)
