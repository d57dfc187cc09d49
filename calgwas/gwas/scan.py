"""Testing variants, by whichever method the fit fixed."""

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.method import Method
from calgwas.gwas.paper.estimate import estimate_as_the_paper
from calgwas.gwas.score.block import in_pieces, score_block
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import Estimates, run_kernel
from calgwas.kernels.dosages import Rows
from calgwas.kernels.scan.layout import COPIES, INFO, STRATUM, Outputs


def estimate_variants(rows: Rows, positions: NDArray, setting: Setting, wanted: NDArray | None = None) -> Estimates:
    """`positions` are the variants' places on their chromosome. Only the `wanted` pairs with traits need a test."""
    if setting.fit.method.is_papers:
        return _with_alleles(estimate_as_the_paper(rows, positions, setting), rows, setting)
    return _with_alleles(Estimates.of(_scores(rows, positions, setting, False, wanted)), rows, setting)


def estimate_with_strata(rows: Rows, positions: NDArray, setting: Setting) -> tuple[Estimates, NDArray, NDArray]:
    """For a model on the cells: also each cell's stratum, and the share of each variant that the covariates leave."""
    out = _scores(rows, positions, setting, trace=True)
    return _with_alleles(Estimates.of(out), rows, setting), out.propensities[:, STRATUM].astype(np.int64), out.kept


def _scores(rows: Rows, positions: NDArray, setting: Setting, trace: bool, wanted: NDArray | None = None) -> Outputs:
    if setting.fit.dense is None:
        return score_block(rows, positions, setting, trace, wanted)
    pieces = [score_block(rows.take(some), positions[some], setting, trace) for some in in_pieces(len(rows), setting)]
    return Outputs(*map(np.concatenate, zip(*pieces, strict=True)))


def _with_alleles(found: Estimates, rows: Rows, setting: Setting) -> Estimates:
    """The figures that count alleles are those of the additive coding, whichever the fit has."""
    if setting.fit.method.coding != "additive":
        additive = run_kernel(rows, setting, method=Method(), test=False)
        found.figures[..., [COPIES, INFO]] = additive.figures[..., [COPIES, INFO]]
    return found
