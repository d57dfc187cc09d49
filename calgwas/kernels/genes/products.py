"""The sums behind the covariance of several treatments' statistics, at the cost of their carriers.

A contrast is root × (x − mean). x is the dose, or the mean where the call is missing. The mean and the root of the
dispersion are those of the sample's stratum, and so of its cell.
"""

import math
from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY
from calgwas.kernels.genes.carriers import Lists
from calgwas.kernels.scan.layout import MARK, RESIDUAL, SQUARES, VARIANCE, WEIGHT, Columns
from calgwas.kernels.scan.score import dispersion

DOSE, ROOT = SQUARES + 1, SQUARES + 2  # after a trait's own columns, in a stratum's sums
STRATUM_SUMS = ROOT + 1


class Centred(NamedTuple):
    """For each trait and treatment."""

    mean: Array  # (traits, treatments, cells) as is the next
    root: Array
    score: Array  # (traits, treatments) U
    squares: Array  # Σ x²r², over the carriers
    with_covariates: Array  # (traits, treatments, covariates) Σ root x d covariate


class Covariances(NamedTuple):
    """The covariance of the residuals, as a sparse matrix: each sample's own variance, and its relatives."""

    start: Array  # (samples + 1,)
    other: Array
    covariance: Array  # (entries, traits)


@kernel
def centre(
    lists: Lists,
    strata: Array,
    cell_of: Array,
    columns: Columns,
    own: Array,
    work: Array,
    out: Centred,
) -> None:
    """strata: (treatments, cells). own: (traits, 5) their columns. work: (cells, STRATUM_SUMS). `out` is zeros."""
    rows, first = columns.rows, np.uint64(columns.first_covariate)
    for one in range(len(strata)):
        stratum_of, entries, last = strata[one], range(lists.start[one], lists.start[one + 1]), 0
        for stratum in stratum_of:
            last = max(last, stratum)
        sums = work[: last + 1]
        for trait in range(len(own)):
            d, r, score, squares = own[trait, WEIGHT], own[trait, RESIDUAL], 0.0, 0.0
            sums[:] = 0
            for cell in range(len(stratum_of)):
                for kind in range(DOSE):
                    sums[stratum_of[cell], kind] += columns.cell_totals[cell, own[trait, kind]]
            for entry in entries:
                i, x = lists.index[entry], lists.dosage[entry] / PER_COPY
                if lists.dosage[entry] == NO_DOSAGE:
                    for kind in range(DOSE):
                        sums[stratum_of[cell_of[i]], kind] -= rows[i, own[trait, kind]]
                else:
                    sums[stratum_of[cell_of[i]], DOSE] += x * rows[i, d]
                    score, squares = score + x * rows[i, r], squares + (x * rows[i, r]) ** 2
            for s in range(len(sums)):
                sums[s, DOSE] = sums[s, DOSE] / sums[s, WEIGHT] if sums[s, DOSE] > 0 else 0.0
                found = dispersion(sums[s, MARK], sums[s, VARIANCE], sums[s, RESIDUAL], sums[s, SQUARES])
                sums[s, ROOT] = math.sqrt(found)
                score -= sums[s, DOSE] * sums[s, RESIDUAL]
            for cell in range(len(stratum_of)):
                out.mean[trait, one, cell] = sums[stratum_of[cell], DOSE]
                out.root[trait, one, cell] = sums[stratum_of[cell], ROOT]
            products = out.with_covariates[trait, one]
            for entry in entries:
                i = lists.index[entry]
                weight = _scaled(lists.dosage[entry], trait, one, cell_of[i], out) * rows[i, d]
                for a in range(np.uint64(len(products))):
                    products[a] += weight * rows[i, first + a]
            out.score[trait, one], out.squares[trait, one] = score, squares


@inlined
def _scaled(dosage: int, trait: int, one: int, cell: int, centred: Centred) -> np.float32:
    x = centred.mean[trait, one, cell] if dosage == NO_DOSAGE else np.float32(dosage) * np.float32(1 / PER_COPY)
    return x * centred.root[trait, one, cell]


@kernel
def add_products(
    by_sample: Lists,
    residuals: Covariances,
    cell_of: Array,
    columns: Columns,
    centred: Centred,
    pairs: Array,
    shared: Array,
) -> None:
    """Add the products of root × x under the residuals: with each other, and with the cells and covariates.

    pairs: (traits, treatments, treatments). shared: (traits, treatments, cells and covariates).
    """
    start, rows, n_cells = by_sample.start, columns.rows, np.uint64(centred.mean.shape[2])
    first, n_covariates = np.uint64(columns.first_covariate), np.uint64(centred.with_covariates.shape[2])
    for i in range(len(cell_of)):
        for link in range(residuals.start[i], residuals.start[i + 1] if start[i] < start[i + 1] else 0):
            other = residuals.other[link]
            for trait in range(len(pairs)):
                covariance = residuals.covariance[link, trait]
                for entry in range(start[i], start[i + 1] if covariance else 0):
                    one = by_sample.index[entry]
                    weight = covariance * _scaled(by_sample.dosage[entry], trait, one, cell_of[i], centred)
                    shared[trait, one, cell_of[other]] += weight
                    for a in range(n_covariates):
                        shared[trait, one, n_cells + a] += weight * rows[other, first + a]
                    for second in range(start[other], start[other + 1]):
                        two = by_sample.index[second]
                        pairs[trait, one, two] += weight * _scaled(
                            by_sample.dosage[second], trait, two, cell_of[other], centred
                        )


@kernel
def add_excess(by_sample: Lists, residual: Array, scale: Array, pairs: Array) -> None:
    """Add Σ r² (scale × x)(scale × x)ᵀ over the carriers, for one trait. Most of `scale` (treatments,) is 0."""
    start, index, dosage = by_sample.start, by_sample.index, by_sample.dosage
    for i in range(len(residual)):
        for entry in range(start[i], start[i + 1]):
            if scale[index[entry]] > 0 and dosage[entry] != NO_DOSAGE:
                weight = scale[index[entry]] * dosage[entry] * (residual[i] / PER_COPY) ** 2
                for second in range(start[i], start[i + 1]):
                    if dosage[second] != NO_DOSAGE:
                        pairs[index[entry], index[second]] += weight * scale[index[second]] * dosage[second]
