"""The choices that a fit fixes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# The treatment of each .bed code: two copies of the effect allele, missing, one copy, none.
DOSES = {"additive": (2.0, 0.0, 1.0, 0.0), "dominant": (1.0, 0.0, 1.0, 0.0), "recessive": (1.0, 0.0, 0.0, 0.0)}


@dataclass(frozen=True)
class Method:
    propensity: str = "nb"
    estimator: str = "aipw"
    estimand: str = "overlap"
    coding: str = "additive"
    trim: float = 0.01
    pcs: int = 10
    seed: int = 1

    @property
    def dose(self) -> NDArray:
        return np.array(DOSES[self.coding])

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream for each purpose, so that one step's draws never shift another's."""
        return np.random.default_rng([self.seed, *purpose.encode()])
