"""Counting hard calls in each cell, a tile of variants at a time."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.lookup import tile_products
from calgwas.kernels.packed import CALLED, HETEROZYGOUS, HOMOZYGOUS, TILE, transpose_tile, untranspose_tile
from calgwas.kernels.scan.layout import Samples
from calgwas.kernels.vectors import (
    FLOATS,
    aligned_empty,
    aligned_zeros,
    floats,
    load_floats,
    load_words,
    store,
    sum_lanes,
)

LOW_BIT_OF_BYTES = 0x0101010101010101
LONGEST_RUN = 255  # a variant's counts are kept in bytes


class Packed(NamedTuple):
    """What the way by counts needs. On the way by carriers, they have no rows."""

    calls: Array  # (variants, bytes)
    products: Array  # (variants in whole tiles, residuals and covariates) of the doses; the last few are still 0
    singles: Array  # (columns, 4 × bytes) those last few, in the order of a packed row


class Tiles(NamedTuple):
    """Working space."""

    tile: Array
    tally: Array
    rows: Array
    lanes: Array


def make_tiles(n_bytes: int, width: int) -> Tiles:
    return Tiles(
        tile=aligned_empty((n_bytes, TILE), np.uint8),
        tally=aligned_zeros((3 * width, TILE), np.uint8),
        rows=aligned_empty((TILE, 3 * width), np.uint8),
        lanes=aligned_empty((4, FLOATS), np.float32),
    )


@step
def count_tile(packed: Packed, first: int, dose: Array, samples: Samples, work: Tiles, counts: Array) -> None:
    """Count the variants from `first` on, and finish their products."""
    transpose_tile(packed.calls, first, work.tile)
    count_in_cells(work.tile, samples.position, samples.cell_start, work.tally, work.rows, counts)
    last = packed.products[first:, packed.products.shape[1] - len(packed.singles) :]
    tile_products(work.tile, packed.calls[first + TILE :], dose, packed.singles, work.lanes, last)


@inlined
def commoner_of_counts(counts: Array) -> int:
    """The commoner homozygote's copies of the effect allele."""
    width, lean = counts.shape[1], floats(0)
    for at in range(0, width, FLOATS):
        lean += load_floats(counts, HOMOZYGOUS * width + at) * 2 + load_floats(counts, HETEROZYGOUS * width + at)
        lean -= load_floats(counts, CALLED * width + at)
    return 2 if sum_lanes(lean) > 0 else 0


@kernel
def count_in_cells(tile: Array, position: Array, cell_start: Array, tally: Array, rows: Array, counts: Array) -> None:
    """Count the calls of a tile's variants.

    position: (samples,) place in the tile, in order of cell. cell_start: (cells + 1,).
    counts: (TILE, 3, width) output, where width is the number of cells padded to a multiple of 16.
    tally: (3 × width, TILE) and rows: (TILE, 3 × width) are working space, in bytes.
    """
    n_cells, width = len(cell_start) - 1, counts.shape[2]
    zero = load_words(tile, 0) & 0
    done, largest = 0, 1
    while done < largest:
        for cell in range(n_cells):
            largest = max(largest, cell_start[cell + 1] - cell_start[cell])
            run = position[cell_start[cell] : cell_start[cell + 1]][done : done + LONGEST_RUN]
            low, high, both = zero, zero, zero
            for sample in run:
                codes = load_words(tile, (sample >> 2) * TILE) >> 2 * (sample & 3)
                low_bit, high_bit = codes & LOW_BIT_OF_BYTES, codes >> 1 & LOW_BIT_OF_BYTES
                low, high, both = low + low_bit, high + high_bit, both + (low_bit & high_bit)
            called = (zero + len(run) * LOW_BIT_OF_BYTES) - (low - both)
            store(tally, (CALLED * width + cell) * TILE, called)
            store(tally, (HETEROZYGOUS * width + cell) * TILE, high - both)
            store(tally, (HOMOZYGOUS * width + cell) * TILE, called - high)
        untranspose_tile(tally, rows)
        for variant in range(TILE):
            for kind in range(3):
                total, added = counts[variant, kind], rows[variant, kind * width : (kind + 1) * width]
                for cell in range(width):
                    total[cell] = np.float32(added[cell]) + (total[cell] if done else np.float32(0))
        done += LONGEST_RUN
