"""Each treatment gets the scan's own strata and test."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.scan import estimate_with_strata
from calgwas.gwas.score.setting import Setting
from calgwas.kernels.dosages import Rows


@dataclass(frozen=True)
class Tested:
    figures: NDArray  # (sets of samples, 6)
    effects: NDArray  # (traits, 5)
    strata: NDArray  # (cells,)
    scores: NDArray  # (traits, 4)


def scan_treatments(rows: Rows, setting: Setting) -> list[Tested]:
    if not len(rows):
        return []
    found, strata, _ = estimate_with_strata(rows, np.zeros(len(rows), int), setting)
    strata = strata.astype(np.uint16)
    return [Tested(*one) for one in zip(found.figures, found.effects, strata, found.scores, strict=True)]
