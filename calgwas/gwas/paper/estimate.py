"""The one entry to the paper's estimators and its baselines."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.paper.baseline_scan import estimate_baseline
from calgwas.gwas.paper.sample_weights import Weigher
from calgwas.gwas.paper.weighting import error_beside
from calgwas.gwas.score.block import in_pieces, score_block
from calgwas.gwas.score.inspection import inspect_variants
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import Estimates
from calgwas.kernels.dosages import Rows
from calgwas.kernels.scan.layout import BETA, EFFECTIVE_N, ERROR, LOG_P, STATUS, TESTED

_weigher = lru_cache(maxsize=4)(Weigher)


def estimate_as_the_paper(rows: Rows, positions: NDArray, setting: Setting) -> Estimates:
    from scipy.special import log_ndtr

    method, n_traits = setting.fit.method, len(setting.traits)
    pieces = in_pieces(len(positions), setting, 256 if method.baseline == "lmm" else 16)
    found = Estimates.joined([_estimate(rows.take(piece), positions[piece], setting) for piece in pieces])
    effects = found.effects
    if method.uses_plain_trait:
        augmented, effects = effects[:, :n_traits], effects[:, n_traits:]
        effects[..., ERROR] = error_beside(effects[..., BETA], augmented[..., BETA], augmented[..., ERROR])
    if method.uses_plain_trait or method.weighs_samples:
        effects[..., LOG_P] = np.log(2) + log_ndtr(-np.abs(effects[..., BETA] / effects[..., ERROR]))
    return found._replace(effects=effects, scores=found.scores[:, :n_traits])


def _estimate(rows: Rows, positions: NDArray, setting: Setting) -> Estimates:
    if setting.fit.method.is_baseline:
        return estimate_baseline(rows, setting)
    if not setting.fit.method.weighs_samples:
        return Estimates.of(score_block(rows, positions, setting))
    seen, weigher = inspect_variants(rows, positions, setting), _weigher(setting)
    figures, effects = seen.estimates.figures[:, setting.sets.measured[0]], seen.estimates.effects
    for row in np.flatnonzero((effects[..., STATUS] == TESTED).all(axis=1)):
        variant = seen.doses[row], seen.scores[row], seen.isotonic[row], seen.targets.used[row]
        figures[row, EFFECTIVE_N] = weigher.estimate(*variant, effects[row])
    return seen.estimates
