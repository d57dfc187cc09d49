"""A fit's samples in order of cell, for the variants of one group and one kind of chromosome."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Kind, ploidy
from calgwas.gwas.fit import Fit
from calgwas.gwas.linear import orthonormal
from calgwas.kernels.packed import row_bytes, sample_mask
from calgwas.kernels.scan.layout import LARGEST_CELL, Samples
from calgwas.kernels.scan.propensity import HIGHEST_LEVERAGE
from calgwas.kernels.vectors import FLOATS, aligned_zeros, round_up

SPLIT_BY_SEX = (Kind.X, Kind.PAR)


@dataclass(frozen=True)
class Cells:
    """Some of a fit's samples, in order of cell, with the features that their propensities are fitted on."""

    samples: NDArray  # (samples,) index into the fit's
    start: NDArray  # (cells + 1,)
    pool_start: NDArray  # (pools + 1,)
    ploidy: NDArray  # (width,) as are the rest: cells, padded to whole vectors
    size: NDArray
    basis: NDArray  # (features, width)
    leverage: NDArray


def arrange_cells(fit: Fit, members: NDArray, group: int, kind: Kind) -> Cells:
    """On sex chromosomes each cell is split by sex: the sexes have the same mean dose, but not the same variance."""
    cell_of, copies = fit.ancestry.cells(group).astype(np.int64), ploidy(kind, fit.sex)
    if fit.method.fits_samples:  # each has a score, and so a cell, of its own
        cell_of = np.arange(len(cell_of))
    n_cells = int(cell_of.max()) + 1
    key = cell_of + (n_cells * fit.sex.astype(np.int64) if kind in SPLIT_BY_SEX else 0)
    samples = np.flatnonzero(members)
    key = key[samples].astype(np.min_scalar_type(3 * n_cells))  # short integers are sorted much faster
    samples, size = samples[np.argsort(key, kind="stable")], np.bincount(key)
    keys, size = np.flatnonzero(size), size[size > 0]
    first = np.cumsum(size) - size
    if size.max() > LARGEST_CELL:
        cuts = np.concatenate([np.arange(at, at + count, LARGEST_CELL) for at, count in zip(first, size, strict=True)])
        keys, first, size = np.repeat(keys, -(-size // LARGEST_CELL)), cuts, np.diff(cuts, append=len(samples))

    root = np.sqrt(size)
    constant = root[None] / np.sqrt(len(samples))
    scores = fit.ancestry.components(group)[: 0 if fit.method.fits_samples else None]  # only models on cells use them
    sums = np.add.reduceat(scores.take(samples, axis=1).astype(np.float32), first, axis=1, dtype=np.float64)
    features = orthonormal(sums / root, against=constant, tolerance=1e-4)
    weighted = np.concatenate([constant, features])

    def padded(values: NDArray) -> NDArray:
        wide = aligned_zeros((*values.shape[:-1], round_up(len(keys), FLOATS)), np.float32)
        wide[..., : len(keys)] = values
        return wide

    return Cells(
        samples=samples,
        start=np.r_[first, len(samples)],
        pool_start=np.r_[np.unique(keys // n_cells, return_index=True)[1], len(keys)],
        ploidy=padded(copies[samples[first]]),
        size=padded(size),
        basis=padded(weighted / root),
        leverage=padded(np.minimum((weighted**2).sum(axis=0), HIGHEST_LEVERAGE)),
    )


def place_samples(cells: Cells, positions: NDArray, n_packed: int) -> Samples:
    """`positions` (the fit's samples,) are places in a file of `n_packed` samples."""
    position, n_cells = positions[cells.samples], len(cells.start) - 1
    cell_of = np.repeat(np.arange(n_cells), np.diff(cells.start))
    shift = int(np.diff(cells.start).max() - 1).bit_length()
    place = np.full(4 * row_bytes(n_packed), n_cells << shift, np.uint32)
    place[position] = cell_of << shift | np.arange(len(position)) - cells.start[cell_of]
    return Samples(
        position=position.astype(np.uint32),
        place=place,
        shift=shift,
        mask=sample_mask(position, n_packed),
        cell_of=cell_of.astype(np.uint32),
        cell_start=cells.start,
        pool_start=cells.pool_start,
        ploidy=cells.ploidy,
    )
