"""Which scaffolds lie near each other, where their order is not known: their variants are linked."""

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import project_out, symmetric_eigen
from calgwas.gwas.method import USUAL_PCS

LOWEST_FREQUENCY = 0.05  # rarer alleles are shared by chance, or by one family
NEIGHBOURS = 4  # that each scaffold names
SCAFFOLDS_AT_ONCE = 100


def linked_scaffolds(copies: NDArray, scaffold_of: NDArray) -> NDArray:
    """(pairs, 2), the most linked first. copies: (variants, samples), with -1 for no call."""
    means = np.maximum(copies, 0).sum(axis=1) / np.maximum((copies >= 0).sum(axis=1), 1)
    common = np.flatnonzero(np.abs(means / 2 - 0.5) < 0.5 - LOWEST_FREQUENCY)
    common = common[np.argsort(scaffold_of[common], kind="stable")]
    if not len(common):
        return np.zeros((0, 2), int)
    doses = np.where(copies < 0, 0, copies - means[:, None].astype(np.float32))[common]
    # Ancestry links every variant to every other.
    doses = project_out(doses, symmetric_eigen(doses.T @ doses)[1][:, -USUAL_PCS:].T)
    doses /= np.maximum(np.linalg.norm(doses, axis=1, keepdims=True), 1e-3)
    names, starts, sizes = np.unique(scaffold_of[common], return_index=True, return_counts=True)
    pairs, strengths = [], []
    for first in range(0, len(names), SCAFFOLDS_AT_ONCE):
        some = np.arange(first, min(first + SCAFFOLDS_AT_ONCE, len(names)))
        rows = doses[starts[first] : starts[some[-1]] + sizes[some[-1]]]
        excess = np.add.reduceat((rows @ doses.T) ** 2 - 1 / doses.shape[1], starts[some] - starts[first])
        excess = np.add.reduceat(excess, starts, axis=1) / np.sqrt(np.outer(sizes[some], sizes))
        excess[some - first, some] = -np.inf
        nearest = np.argsort(-excess, axis=1)[:, :NEIGHBOURS]
        pairs.append(np.c_[np.repeat(some, nearest.shape[1]), nearest.ravel()])
        strengths.append(np.take_along_axis(excess, nearest, axis=1).ravel())
    return names[np.concatenate(pairs)[np.argsort(-np.concatenate(strengths), kind="stable")]]
