"""The fixed terms, and the sums of them from which a refinement starts."""

from functools import lru_cache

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
        # A quantitative trait has the same weights whichever group is left out.
        self.weighted = lru_cache(maxsize=2 * n_traits)(self._weighted)

    def summed(self, columns: Columns, own: NDArray) -> Terms:
        """own: (traits, 5) each one's columns."""
        width = self.rows.shape[1]
        cell_totals = np.zeros((len(own), 2, int(self.cell_of[-1]) + 1, width), np.float32)
        gram = np.zeros((len(own), 2, width, width))
        for trait, column in enumerate(own if self.size else ()):
            for kind, index in ((BY_WEIGHT, column[WEIGHT]), (BY_VARIANCE, column[VARIANCE])):
                cell_totals[trait, kind], gram[trait, kind] = self.weighted(columns.by_column[index].tobytes())
        with_residual = (columns.by_column[own[:, RESIDUAL]] @ self.rows).astype(np.float64)
        return Terms(self.rows, self.size, cell_totals, gram, with_residual)

    def _weighted(self, weight_bytes: bytes) -> tuple[NDArray, NDArray]:
        """The terms' totals in each cell, and their Gram matrix."""
        weight, width = np.frombuffer(weight_bytes, np.float32), self.rows.shape[1]
        totals, gram = np.zeros((int(self.cell_of[-1]) + 1, width)), np.zeros((width, width))
        weighted = np.empty((SAMPLES_AT_ONCE, width), np.float32)
        for first in range(0, len(weight), SAMPLES_AT_ONCE):
            some = slice(first, first + SAMPLES_AT_ONCE)
            weigh_terms(self.rows[some], weight[some], self.cell_of[some], weighted, totals)
            gram += weighted[: len(weight[some])].T @ self.rows[some]
        return totals.astype(np.float32), gram
