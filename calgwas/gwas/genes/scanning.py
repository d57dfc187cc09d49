"""Each treatment gets the scan's own strata and test."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri_exp

from calgwas.gwas.effects.design import Setting
from calgwas.gwas.effects.variants import estimate_with_strata
from calgwas.kernels.dosages import Rows
from calgwas.kernels.scan.layout import BETA, LOG_P


@dataclass(frozen=True)
class Tested:
    figures: NDArray  # (sets of samples, 6)
    effects: NDArray  # (traits, 5)
    strata: NDArray  # (cells,)


def scan_treatments(rows: Rows, setting: Setting) -> list[Tested]:
    if not len(rows):
        return []
    found, strata, _ = estimate_with_strata(rows, np.zeros(len(rows), int), setting)
    strata = strata.astype(np.uint16)
    return [Tested(*one) for one in zip(found.figures, found.effects, strata, strict=True)]


def normal_scores(effects: NDArray) -> NDArray:
    """The z of each p-value, with the sign of the effect. Under the null it is normal, whatever the statistic is."""
    return np.copysign(ndtri_exp(effects[..., LOG_P] - np.log(2)), effects[..., BETA])
