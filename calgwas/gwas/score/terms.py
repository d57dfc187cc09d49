"""The fixed terms, and the sums of them from which a refinement starts."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import intercept, orthonormal
from calgwas.gwas.null.model import covariate_basis
from calgwas.kernels.scan.arrange import weigh_terms
from calgwas.kernels.scan.layout import BY_VARIANCE, BY_WEIGHT, RESIDUAL, VARIANCE, WEIGHT, Columns, Terms
from calgwas.kernels.vectors import FLOATS, aligned_zeros, round_up

SAMPLES_AT_ONCE = 2048  # that single precision can sum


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
        self.known, self.most_known = dict[bytes, tuple[NDArray, NDArray]](), 2 * n_traits

    def summed(self, columns: Columns, own: NDArray) -> Terms:
        """own: (traits, 5) each one's columns."""
        width = self.rows.shape[1]
        cell_totals = np.zeros((len(own), 2, int(self.cell_of[-1]) + 1, width), np.float32)
        gram = np.zeros((len(own), 2, width, width))
        for trait, column in enumerate(own if self.size else ()):
            sums = {index: self._known(columns.by_column[index]) for index in {column[WEIGHT], column[VARIANCE]}}
            for kind, index in ((BY_WEIGHT, column[WEIGHT]), (BY_VARIANCE, column[VARIANCE])):
                cell_totals[trait, kind], gram[trait, kind] = sums[index]
        with_residual = np.dot(columns.by_column.take(own[:, RESIDUAL].astype(np.intp), axis=0), self.rows).astype(
            np.float64
        )
        return Terms(self.rows, self.size, cell_totals, gram, with_residual)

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
