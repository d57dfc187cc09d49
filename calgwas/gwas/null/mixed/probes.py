"""Probes: panel variants whose αᵀPα is solved for exactly, to scale the scan's approximate P."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import project_out


class Contrast(NamedTuple):
    """A probe in one trait's samples, times the roots of their weights."""

    group: int
    alpha: NDArray  # off the covariates, and of length 1
    dose: NDArray  # on α's scale


class Forms(NamedTuple):
    """Each is (probes,)."""

    own: NDArray  # αᵀPα
    with_dose: NDArray  # gᵀPα
    quick_own: NDArray  # the same two, as the scan will reckon them
    quick_with_dose: NDArray

    def ratio_error(self) -> float:
        """The relative standard error of the exact αᵀPα over the quick one."""
        if len(self.own) < 2:
            return np.inf
        gaps = self.own / self.own.mean() - self.quick_own / self.quick_own.mean()
        return float(gaps.std(ddof=1) / np.sqrt(len(gaps)))


@dataclass(frozen=True)
class Probe:
    """Its vectors cover the fit's samples."""

    group: int
    dose: NDArray
    stratum: NDArray
    weight: NDArray  # of each sample's stratum

    def contrast(self, measured: NDArray, root: NDArray, basis: NDArray) -> Contrast | None:
        """None if the trait's samples cannot test it."""
        dose, stratum, precision = self.dose[measured], self.stratum[measured], root * root
        mean = np.bincount(stratum, precision * dose) / np.maximum(np.bincount(stratum, precision), 1e-300)
        alpha = project_out(root * self.weight[measured] * (dose - mean[stratum]), basis)
        if (length := np.linalg.norm(alpha)) < 1e-2:
            return None
        return Contrast(self.group, (alpha / length).astype(np.float32), (root * dose / length).astype(np.float32))
