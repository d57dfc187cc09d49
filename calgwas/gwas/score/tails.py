"""Each trait's distribution under the null, cell by cell, as the saddlepoints take it."""

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.null.model import NullModel
from calgwas.gwas.score.cells import Cells
from calgwas.kernels.scan.arrange import describe_residuals, describe_risks
from calgwas.kernels.scan.layout import DISEASE, RESIDUAL, RESIDUAL_BINS, RISK_BINS, VARIANCE, Columns, Tails, Traits
from calgwas.kernels.vectors import DOUBLES, aligned_zeros


def arrange_tails(models: list[NullModel], columns: Columns, traits: Traits, cells: Cells) -> Tails:
    n_samples, n_cells = len(cells.samples), len(cells.start) - 1
    with_risks = n_samples * any(model.risk is not None for model in models)
    tails = Tails(
        powers=aligned_zeros((len(models), n_cells, DOUBLES), np.float64),
        histogram=np.zeros((len(models), n_cells, RESIDUAL_BINS, 2), np.float32),
        residual_bin=np.zeros((len(models), n_samples), np.uint8),
        risk=np.zeros((len(models), with_risks), np.float32),
        risk_bin=np.zeros((len(models), with_risks), np.uint8),
    )
    scaled = np.empty((2, n_samples), np.float32)
    for at, model in enumerate(models):
        if model.risk is None:
            residual, variance = (columns.by_column[traits.column[at, kind]] for kind in (RESIDUAL, VARIANCE))
            bins, histogram = tails.residual_bin[at], tails.histogram[at]
            describe_residuals(residual, variance, cells.start, scaled, bins, tails.powers[at], histogram)
            continue
        tails.risk[at] = model.risk
        describe_risks(tails.risk[at], cells.start, tails.powers[at])
        if traits.family[at] == DISEASE:  # counts of events add up, and need no bins
            tails.risk_bin[at] = _risk_bins(np.abs(model.risk))
    return tails


def _risk_bins(risk: NDArray) -> NDArray:
    """Of equal width, over the range of the log odds. A risk of 0 is a missing trait."""
    odds = risk / (1 - risk)
    odds[risk == 0] = odds.max()
    logit = np.log(np.clip(odds, 1e-4, 1e4))
    return np.minimum((logit - logit.min()) * (RISK_BINS / max(np.ptp(logit), 1e-9)), RISK_BINS - 1)
