"""The fixed terms, and the sums of them from which a refinement starts."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import intercept, orthonormal
from calgwas.gwas.null.model import covariate_basis
from calgwas.kernels.scan.arrange import weigh_terms
from calgwas.kernels.scan.layout import RESIDUAL, VARIANCE, WEIGHT, Columns, Terms
from calgwas.kernels.scan.solve import whiten
from calgwas.kernels.vectors import FLOATS, aligned_zeros, round_up

SAMPLES_AT_ONCE = 2048  # that single precision can sum
MOST_KNOWN_BYTES = 1 << 25


class TermRows:
    """The covariates and then the components, orthonormal and centred. All arrays are in order of cell."""

    def __init__(self, covariates: NDArray, components: NDArray, cell_of: NDArray, n_traits: int) -> None:
        basis = covariate_basis(covariates)
        further = orthonormal(components, np.concatenate([intercept(len(cell_of)), basis]), 1e-3)
        self.covariates = basis.astype(np.float32)
        self.size = len(basis) + len(further)
        self.rows = aligned_zeros((len(cell_of), round_up(self.size, FLOATS)), np.float32)
        self.rows[:, : self.size] = np.concatenate([basis, further]).T
        self.cell_of = cell_of
        self.known, self.most_known = (
            dict[bytes, tuple[NDArray, NDArray]](),
            min(2 * n_traits, MOST_KNOWN_BYTES // (1 + 8 * self.rows.shape[1] ** 2)),
        )

    def summed(self, columns: Columns, own: NDArray) -> Terms:
        """own: (traits, 5) each one's columns."""
        width, weights = self.rows.shape[1], set(own[:, WEIGHT].tolist())
        cell_totals = np.zeros((columns.n_weights, int(self.cell_of[-1]) + 1, width), np.float32)
        gram, whitening = np.zeros((2, columns.n_weights, width, width))
        for column in weights | set(own[:, VARIANCE].tolist()) if self.size else ():
            cell_totals[column], gram[column] = self._known(columns.by_column[column])
            if column in weights:
                whiten(gram[column], np.empty(self.size), np.empty(self.size), whitening[column])
        with_residual = np.dot(columns.by_column.take(own[:, RESIDUAL].astype(np.intp), axis=0), self.rows)
        return Terms(self.rows, self.size, cell_totals, gram, whitening, with_residual.astype(np.float64))

    def _known(self, weight: NDArray) -> tuple[NDArray, NDArray]:
        """A quantitative trait has the same weights whichever group is left out."""
        if (sums := self.known.get(digest := hashlib.sha1(weight.data, usedforsecurity=False).digest())) is None:
            sums = self._weighted(weight)
            if len(self.known) < self.most_known:
                self.known[digest] = sums
        return sums

    def _weighted(self, weight: NDArray) -> tuple[NDArray, NDArray]:
        """The terms' totals in each cell, and their Gram matrix."""
        width = self.rows.shape[1]
        totals, gram = np.zeros((int(self.cell_of[-1]) + 1, width)), np.zeros((width, width))
        weighted = np.empty((SAMPLES_AT_ONCE, width), np.float32)
        for first in range(0, len(weight), SAMPLES_AT_ONCE):
            some = slice(first, first + SAMPLES_AT_ONCE)
            weigh_terms(self.rows[some], weight[some], self.cell_of[some], weighted, totals)
            gram += weighted[: len(weight[some])].T @ self.rows[some]
        return totals.astype(np.float32), gram
