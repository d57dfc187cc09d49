"""Rare variants as lists: most samples have the usual dosage, and only the others are named."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, kernel
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY, Rows, hard_rows, rows_of_dosages
from calgwas.kernels.packed import MISSING, NO_COPY, ONE_COPY, TWO_COPIES, blank_rows

COUNTS, MOMENTS, FRACTIONS = slice(3), slice(3, 5), 5  # what `_weigh` sums
_CODES = NO_COPY | ONE_COPY << 2 | TWO_COPIES << 4 | MISSING << 6  # by whole copies


class Sparse(NamedTuple):
    usual: Array  # (variants,) the dosage of one homozygote
    span: Array  # (variants, 2) where each one's list starts and ends
    sample: Array  # places in the file, rising in each list
    dosage: Array


def make_sparse(n_variants: int, room: int) -> Sparse:
    usual, span = np.empty(n_variants, np.uint16), np.empty((n_variants, 2), np.int64)
    return Sparse(usual, span, np.empty(room, np.uint32), np.empty(room, np.uint16))


class SparseRows(Rows):
    """Whole rows are made only if they are asked for."""

    def __init__(self, sparse: Sparse, n_samples: int, has_dosages: bool) -> None:
        self.sparse, self.n_samples, self._has_dosages = sparse, n_samples, has_dosages

    def __len__(self) -> int:
        return len(self.sparse.usual)

    @property
    def has_dosages(self) -> bool:
        return self._has_dosages

    @cached_property
    def _whole(self) -> Rows:
        if self.has_dosages:
            _spread_dosages(self.sparse, dosages := np.empty((len(self), self.n_samples), np.uint16))
            return rows_of_dosages(dosages)
        packed = blank_rows(len(self), self.n_samples)
        _spread_calls(self.sparse, self.n_samples, packed)
        return hard_rows(packed)

    @property
    def dosages(self) -> Array:
        return self._whole.dosages

    @property
    def packed(self) -> Array:
        return self._whole.packed

    @property
    def soft(self) -> Array:
        return self._sums(np.ones(self.n_samples))[:, FRACTIONS] > 0 if self.has_dosages else np.zeros(len(self), bool)

    def take(self, chosen: Array | slice) -> "SparseRows":
        usual, span, sample, dosage = self.sparse
        return SparseRows(Sparse(usual[chosen], span[chosen], sample, dosage), self.n_samples, self.has_dosages)

    def count_calls(self, mask: Array) -> Array:
        weights = np.unpackbits(mask.view(np.uint8), bitorder="little")[: 2 * self.n_samples : 2]
        return self._sums(weights)[:, COUNTS].astype(np.int64)

    def moments(self, weights: Array) -> Array:
        return self._sums(weights)[:, MOMENTS]

    def drop_heterozygous(self, positions: Array, n_samples: int) -> tuple[int, int]:
        hard, haploid = np.flatnonzero(~self.soft), np.zeros(n_samples, bool)
        haploid[positions] = True
        vars(self).pop("_whole", None)
        return len(hard), _drop_heterozygous(self.take(hard).sparse, haploid)

    def _sums(self, weights: Array) -> Array:
        sums, weights = np.zeros((len(self), FRACTIONS + 1)), weights.astype(np.float64)
        _weigh(self.sparse, weights, float(weights.sum()), sums)
        return sums


@kernel
def _spread_dosages(sparse: Sparse, out: Array) -> None:
    for row in range(len(out)):
        out[row] = sparse.usual[row]
        for entry in range(sparse.span[row, 0], sparse.span[row, 1]):
            out[row, sparse.sample[entry]] = sparse.dosage[entry]


@kernel
def _spread_calls(sparse: Sparse, n_samples: int, out: Array) -> None:
    for row in range(len(out)):
        usual, calls = TWO_COPIES if sparse.usual[row] else NO_COPY, out[row, : (n_samples + 3) // 4]
        calls[:] = usual * 0x55
        calls[-1] &= 255 >> -n_samples % 4 * 2
        for entry in range(sparse.span[row, 0], sparse.span[row, 1]):
            sample, code = np.int64(sparse.sample[entry]), _CODES >> sparse.dosage[entry] // PER_COPY * 2 & 3
            calls[sample // 4] ^= (code ^ usual) << sample % 4 * 2


@kernel
def _weigh(sparse: Sparse, weights: Array, total: float, sums: Array) -> None:
    """The weights of the called, heterozygous and homozygous samples; of the copies and their squares; of fractions."""
    for row in range(len(sums)):
        unlisted, own = total, sums[row]
        for entry in range(sparse.span[row, 0], sparse.span[row, 1]):
            weight, dosage = weights[sparse.sample[entry]], np.int64(sparse.dosage[entry])
            unlisted -= weight
            if dosage != NO_DOSAGE:
                call, copies = (dosage + PER_COPY // 2) // PER_COPY, dosage / PER_COPY
                for at, value in enumerate((1.0, 1.0 * (call == 1), 1.0 * (call == 2), copies, copies**2, copies % 1)):
                    own[at] += weight * value
        own[0] += unlisted
        if sparse.usual[row]:
            own[2], own[3], own[4] = own[2] + unlisted, own[3] + 2 * unlisted, own[4] + 4 * unlisted


@kernel
def _drop_heterozygous(sparse: Sparse, haploid: Array) -> int:
    dropped = 0
    for row in range(len(sparse.span)):
        for entry in range(sparse.span[row, 0], sparse.span[row, 1]):
            if sparse.dosage[entry] == PER_COPY and haploid[sparse.sample[entry]]:
                sparse.dosage[entry] = NO_DOSAGE
                dropped += 1
    return dropped
