"""One block of the panel, and its share of the kinship."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from calgwas.kernels.fit.panel import count_minor_allele, fill_missing, prune
from calgwas.kernels.lookup import from_batches, sum_over_samples, sum_over_variants, to_batches
from calgwas.kernels.packed import COPIES, count_calls, sample_mask, select_samples, unpack
from calgwas.kernels.vectors import FLOATS

COMMON_FREQUENCY = 0.01
PRUNING_SAMPLES = 2048
PRUNING_WINDOW = 64
PRUNING_R2 = 0.2
SWINGS = 40  # radians for each unit of a dose's standard deviation


class OnDisk(Protocol):
    """Packed rows that are not held in memory."""

    def read(self, rows: NDArray) -> NDArray: ...


@dataclass(frozen=True)
class PanelBlock:
    packed: NDArray | OnDisk  # of the minor allele, with no missing call
    positions: NDArray  # of its rows, on their chromosomes
    rows: NDArray  # those in use
    precision: NDArray  # (rows,) one over the variance
    common: NDArray  # (rows,)
    swapped: NDArray  # (rows,) whether the minor allele is the file's other one

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, indices: NDArray | None = None) -> NDArray:
        """The rows in use, or some of them."""
        rows = self.rows if indices is None else self.rows[indices]
        if not isinstance(self.packed, np.ndarray):
            return self.packed.read(rows)
        return self.packed if indices is None and len(rows) == len(self.packed) else self.packed[rows]

    def in_place(self) -> tuple[NDArray, NDArray]:
        """Packed rows, and which of them are in use: no copy is made of what is in memory."""
        return (self.packed, self.rows) if isinstance(self.packed, np.ndarray) else (self.read(), np.arange(len(self)))

    def take(self, indices: NDArray) -> tuple[NDArray, NDArray]:
        return self.positions[self.rows[indices]], self.read(indices)

    def scales(self) -> NDArray:
        return np.sqrt(self.precision) * (1 - 2 * self.swapped)

    def only(self, kept: NDArray) -> "PanelBlock":
        """The same memory, with fewer rows in use."""
        return replace(self, **{name: getattr(self, name)[kept] for name in ("rows", "precision", "common", "swapped")})


def make_block(packed: NDArray, positions: NDArray, n_samples: int, first_place: int) -> PanelBlock:
    """Take over these rows. `first_place` in the panel seeds the draws that fill missing calls."""
    mask, words = sample_mask(np.arange(n_samples), n_samples), packed.view(np.uint64)
    # The bits that pad a row may hold anything, but the look-up tables have no entry for a missing call.
    words &= mask * np.uint64(3)
    called, heterozygous, homozygous = count_calls(packed, mask).T
    minor_copies = heterozygous + 2 * np.minimum(homozygous, called - heterozygous - homozygous)
    count_minor_allele(words, mask, heterozygous + 2 * homozygous - called, swapped := np.empty(len(words), bool))
    fill_missing(words, mask, minor_copies / called, first_place)
    _, heterozygous, homozygous = count_calls(packed, mask).T / n_samples
    variance = heterozygous + 4 * homozygous - (heterozygous + 2 * homozygous) ** 2
    common = minor_copies >= 2 * called * COMMON_FREQUENCY
    return PanelBlock(
        packed, positions, np.arange(len(packed)), 1 / np.maximum(variance, 1 / n_samples), common, swapped
    )


def common_block(block: PanelBlock) -> PanelBlock:
    return block.only(block.common)


def prune_block(block: PanelBlock, n_samples: int) -> PanelBlock:
    """Less the variants that are linked to an earlier one."""
    count = min(n_samples, PRUNING_SAMPLES)
    packed, rows = block.in_place()
    some_samples = select_samples(packed, np.arange(count) * n_samples // count)[rows]
    return block.only(prune(some_samples, count, PRUNING_WINDOW, PRUNING_R2))


def block_scores(block: PanelBlock, batches: NDArray, count: int) -> NDArray:
    """(vectors, variants): the scaled variants times some centred vectors."""
    sums = sum_over_samples(*block.in_place(), COPIES, batches, complete=True)
    return from_batches(sums, count, len(block)) * np.sqrt(block.precision)


def block_signature(block: PanelBlock, n_samples: int) -> NDArray:
    """A sum of each sample's scaled variants. Their weights swing with their frequencies, and owe nothing to a name."""
    packed, rows = block.in_place()
    deviation = block.precision**-0.5
    weights = to_batches((np.cos(SWINGS * deviation) / deviation)[None], len(rows))
    return sum_over_variants(packed, rows, COPIES, weights)[0, :n_samples, 0].copy()


def block_product(block: PanelBlock, batches: NDArray, included: NDArray) -> NDArray:
    """G Gᵀ of the scaled variants, times centred vectors, up to a constant in each. Others than `included` get 0."""
    packed, rows = block.in_place()
    weights = sum_over_samples(packed, rows, COPIES, batches, complete=True)
    weights *= block.precision[:, None]
    weights *= np.pad(included, (0, -len(included) % FLOATS)).reshape(-1, 1, FLOATS)
    return sum_over_variants(packed, rows, COPIES, weights)


def block_triangle(block: PanelBlock, n_samples: int) -> NDArray:
    """The lower triangle of G Gᵀ, of the centred and scaled variants."""
    scaled = unpack(block.read(), n_samples).astype(np.float32)
    scaled -= scaled.mean(axis=1, keepdims=True)
    scaled *= np.sqrt(block.precision, dtype=np.float32)[:, None]
    return (scaled.T @ scaled)[np.tri(n_samples, dtype=bool)]
