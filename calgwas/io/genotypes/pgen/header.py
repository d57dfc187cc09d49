"""The header of a .pgen in its usual form, which has the type and the length of each site's record."""

from dataclasses import dataclass
from functools import cached_property
from typing import IO

import numpy as np
from numpy.typing import NDArray

from calgwas.kernels.decode.pgen import (
    DOSAGE_BITS,
    LINKED,
    LINKED_INVERTED,
    LISTED_DOSAGES,
    MORE_ALLELES,
    NO_COPY_BUT_A_LIST,
    SPARE_BYTES,
    TWO_COPIES_BUT_A_LIST,
    Records,
)

BLOCK = 1 << 16  # sites that the header describes together
USUAL_MODES = (0x10, 0x11)
MODES_OF_CALLS = (0x01, 0x02)
START_BYTES = 12


@dataclass(frozen=True)
class Block:
    types: NDArray
    starts: NDArray  # (sites + 1,) in the file
    bases: NDArray  # for each site, the last one up to it whose calls are not linked to another's

    def records(self, file: IO[bytes], sites: NDArray, rows: NDArray) -> Records:
        """Of these rising sites, for these rows. All that lies between them is read."""
        first, bases = sites[0], self.bases[sites]
        base, needed = bases[0], sites if (bases == sites).all() else np.union1d(sites, bases)
        lead = self.starts[base + 1] - self.starts[base] if base < first else 0
        starts, ends = (self.starts[needed + edge] + (lead - self.starts[first]) for edge in (0, 1))
        if base < first:
            starts[0], ends[0] = 0, lead
        data = np.empty(ends[-1] + SPARE_BYTES, np.uint8)
        for site, part in ((base, data[:lead]), (first, data[lead:-SPARE_BYTES]))[int(base == first) :]:
            file.seek(self.starts[site])
            if file.readinto(part.data) != len(part):  # type: ignore[attr-defined]
                raise ValueError("it is cut")
        places = np.full(len(needed), -1)
        places[np.searchsorted(needed, sites)] = rows
        return Records(data, starts, ends, self.types[needed], places)

    @cached_property
    def is_list(self) -> NDArray:
        """Whether each record is no more than lists of samples, and no other builds on it."""
        calls, dosages = self.types & (7 | MORE_ALLELES), self.types & DOSAGE_BITS
        is_base = np.append(self.bases[1:] == self.bases[:-1], False)
        return np.isin(calls, (NO_COPY_BUT_A_LIST, TWO_COPIES_BUT_A_LIST)) & (dosages <= LISTED_DOSAGES) & ~is_base


@dataclass(frozen=True)
class Header:
    n_sites: int
    n_samples: int
    type_bits: int
    length_bytes: int
    has_flags: bool  # a bit for each site, on whether its reference allele is known

    def block(self, file: IO[bytes], number: int) -> Block:
        file.seek(START_BYTES + 8 * number)
        first, count = int.from_bytes(file.read(8), "little"), min(BLOCK, self.n_sites - number * BLOCK)
        bits_of_a_site = self.type_bits + 8 * self.length_bytes + self.has_flags
        file.seek(START_BYTES + 8 * -(-self.n_sites // BLOCK) + number * BLOCK // 8 * bits_of_a_site)
        types = np.frombuffer(file.read(-(-count * self.type_bits // 8)), np.uint8).copy()
        if self.type_bits == 4:
            types = np.column_stack([types & 15, types >> 4]).ravel()[:count]
        digits = np.frombuffer(file.read(count * self.length_bytes), np.uint8).reshape(count, self.length_bytes)
        starts = first + np.append(0, (digits @ 256 ** np.arange(self.length_bytes)).cumsum())
        if starts[-1] > file.seek(0, 2):
            raise ValueError("it is cut")
        linked = np.isin(types & 7, (LINKED, LINKED_INVERTED))
        return Block(types, starts, np.maximum.accumulate(np.arange(count) * ~linked))

    def fits(self, file: IO[bytes], n_sites: int, n_samples: int) -> bool:
        """Whether the file has just these, and ends with its last record."""
        try:
            same = (self.n_sites, self.n_samples) == (n_sites, n_samples)
            return same and self.block(file, (n_sites - 1) // BLOCK).starts[-1] == file.seek(0, 2)
        except ValueError:
            return False


def read_header(file: IO[bytes]) -> tuple[Header | None, bool]:
    """None for a rarer form. Also says whether the file may have dosages."""
    start = file.read(START_BYTES).ljust(START_BYTES, b"\0")
    mode, layout = start[2], start[11] & 0x3F
    if mode not in USUAL_MODES or layout > 7:
        return None, mode not in MODES_OF_CALLS
    n_sites, n_samples = (int.from_bytes(start[at : at + 4], "little") for at in (3, 7))
    header = Header(n_sites, n_samples, 4 if layout < 4 else 8, 1 + layout % 4, start[11] >> 6 == 3)
    blocks = range(-(-header.n_sites // BLOCK) if header.type_bits == 8 else 0)
    return header, any((header.block(file, number).types & DOSAGE_BITS).any() for number in blocks)
