"""A fit: all that the scan needs from the whole genome."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Groups
from calgwas.gwas.method import Method
from calgwas.gwas.outcome import Outcome
from calgwas.gwas.traits import Trait


@dataclass(frozen=True)
class Fit:
    method: Method
    n_autosomes: int
    groups: Groups
    sex: NDArray  # (samples,)
    covariates: NDArray  # (covariates, samples)
    cell_of: NDArray  # (samples,)
    cell_scores: NDArray  # (groups + 1, components, cells)
    traits: list[Trait]
    outcomes: list[Outcome]

    def trait_sets(self) -> list[list[int]]:
        """Traits with the same samples share their counts, propensities and strata."""
        sets: dict[bytes, list[int]] = {}
        for index, trait in enumerate(self.traits):
            sets.setdefault(trait.measured.tobytes(), []).append(index)
        return list(sets.values())


def cell_means(scores: NDArray, cell_of: NDArray) -> NDArray:
    """(…, samples) to (…, cells)."""
    order, size = np.argsort(cell_of, kind="stable"), np.bincount(cell_of)
    return np.add.reduceat(scores[..., order], np.cumsum(size) - size, axis=-1, dtype=np.float64) / size
