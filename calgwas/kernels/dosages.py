"""Dosages: fractions of a copy, as integers. A variant is soft if any of its dosages is not a whole number."""

import numpy as np

from calgwas.kernels.compile import Array, kernel
from calgwas.kernels.packed import count_calls, drop_heterozygous, row_bytes, sample_mask, unpack
from calgwas.kernels.vectors import aligned_empty

PER_COPY = 16384  # as in PLINK 2, so a .pgen loses nothing
NO_DOSAGE = 65535
_ROUNDED_CODES = 0b01_01_00_10_11  # two bits for each rounded dosage: 0, 1, 2, and then missing


class Rows:
    """Some variants' genotypes. Dosages are rounded to calls only when those are asked for: a scan seldom does."""

    def __init__(self, calls: Array | None, dosages: Array) -> None:
        self._calls, self._soft = calls, np.zeros(len(dosages), bool)
        self._dosages = dosages

    def __len__(self) -> int:
        return len(self.dosages)

    @property
    def has_dosages(self) -> bool:
        """Whether the file has."""
        return self.dosages.shape[1] > 0

    @property
    def dosages(self) -> Array:
        """(variants, samples), with no columns if the file has calls."""
        return self._dosages

    @property
    def packed(self) -> Array:
        if self._calls is None:
            calls = aligned_empty((len(self), row_bytes(self.dosages.shape[1])), np.uint8)
            _round(self.dosages, np.zeros(calls.shape[1], np.uint32), calls, self._soft)
            self._calls = calls
        return self._calls

    @property
    def soft(self) -> Array:
        return self._soft[: len(self.packed)]

    def take(self, chosen: Array | slice) -> "Rows":
        if isinstance(chosen, np.ndarray) and chosen.dtype == bool and chosen.all():
            return self
        rows = Rows(None if self._calls is None else self._calls[chosen], self.dosages[chosen])
        rows._soft = self._soft[chosen]
        return rows

    def as_dosages(self, n_samples: int) -> Array:
        if self.has_dosages:
            return self.dosages
        return np.array([0, PER_COPY, 2 * PER_COPY, NO_DOSAGE], np.uint16)[unpack(self.packed, n_samples)]

    def count_calls(self, mask: Array) -> Array:
        """(variants, 3) called, heterozygous and homozygous samples of the mask."""
        return count_calls(self.packed, mask)

    def moments(self, weights: Array) -> Array:
        """(variants, 2) weighted sums of the called dosages' copies, and of their squares."""
        moments = np.empty((len(self), 2))
        _dosage_moments(self.dosages, weights.astype(np.float64), moments)
        return moments

    def drop_heterozygous(self, positions: Array, n_samples: int) -> tuple[int, int]:
        """Set these samples' heterozygous calls to missing, in hard variants. Count those variants, and those calls."""
        hard = np.flatnonzero(~self.soft)
        calls = self.packed[hard]
        dropped = drop_heterozygous(calls, sample_mask(positions, n_samples))
        self.packed[hard] = calls
        if dropped and self.has_dosages:
            self.dosages[hard] = hard_rows(calls).as_dosages(n_samples)
        return len(hard), dropped


def hard_rows(packed: Array) -> Rows:
    return Rows(packed, np.empty((len(packed), 0), np.uint16))


def rows_of_dosages(dosages: Array) -> Rows:
    return Rows(None, dosages)


@kernel
def _round(dosages: Array, quads: Array, packed: Array, soft: Array) -> None:
    codes = quads.view(np.uint8)
    for variant in range(len(dosages)):
        row, out, fractions = dosages[variant], packed[variant], np.uint32(0)
        for i in range(len(row)):
            dosage = np.uint32(row[i])
            fractions |= np.uint32(0) if dosage == NO_DOSAGE else np.uint32(dosage & PER_COPY - 1)
            codes[i] = np.uint32(_ROUNDED_CODES) >> np.uint32(np.uint32(dosage + PER_COPY // 2) // PER_COPY * 2) & 3
        for byte in range(len(out)):
            out[byte] = quads[byte] | quads[byte] >> 6 | quads[byte] >> 12 | quads[byte] >> 18
        soft[variant] = fractions != 0


@kernel
def _dosage_moments(dosages: Array, weights: Array, moments: Array) -> None:
    for variant in range(len(dosages)):
        row, total, squares = dosages[variant], 0.0, 0.0
        for i in range(len(row)):
            copies = 0.0 if row[i] == NO_DOSAGE else row[i] * (1 / PER_COPY)
            total, squares = total + weights[i] * copies, squares + weights[i] * copies * copies
        moments[variant, 0], moments[variant, 1] = total, squares
