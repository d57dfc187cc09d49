"""Testing variants, by whichever method the fit fixed."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.effects.by_baseline import estimate_baseline
from calgwas.gwas.effects.by_kinship import likeness_of
from calgwas.gwas.effects.by_strata import (
    Estimates,
    count_alleles,
    estimate_in_strata,
    estimate_inspected,
    inspect_variants,
    trace_strata,
)
from calgwas.gwas.effects.by_weights import Weigher
from calgwas.gwas.effects.design import Setting
from calgwas.gwas.effects.weighting import error_beside
from calgwas.kernels.dosages import Rows
from calgwas.kernels.scan import layout
from calgwas.kernels.scan.layout import BETA, ERROR, LOG_P, STATUS

DOSES_AT_ONCE = 1 << 20
OF_ALLELES = [layout.COPIES, layout.INFO]


def estimate_variants(rows: Rows, positions: NDArray, setting: Setting) -> Estimates:
    """`positions` are the variants' places on their chromosome."""
    method, n_traits = setting.fit.method, len(setting.traits)
    if method.fits_samples or method.weighs_samples or method.is_baseline or setting.fit.dense is not None:
        size = max(DOSES_AT_ONCE // len(setting.cells.samples), 256 if method.baseline == "lmm" else 16)
        parts = [slice(start, start + size) for start in range(0, len(positions), size)]
        found = Estimates.joined([_by_sample(rows.take(part), positions[part], setting) for part in parts])
    else:
        found = estimate_in_strata(rows, positions, setting)
    effects = found.effects
    if method.coding != "additive":
        found.figures[..., OF_ALLELES] = count_alleles(rows, setting)[..., OF_ALLELES]
    if method.uses_plain_trait:
        mixed, effects = effects[:, :n_traits], effects[:, n_traits:]
        effects[..., ERROR] = error_beside(effects[..., BETA], mixed[..., BETA], mixed[..., ERROR])
    if method.uses_plain_trait or method.weighs_samples:
        from scipy.special import log_ndtr

        effects[..., LOG_P] = np.log(2) + log_ndtr(-np.abs(effects[..., BETA] / effects[..., ERROR]))
    return found._replace(effects=effects)


def estimate_with_strata(rows: Rows, positions: NDArray, setting: Setting) -> tuple[Estimates, NDArray, NDArray]:
    """For a model on the cells: also each cell's stratum, and the share of each variant that the covariates leave."""
    at_once = setting.fit.dense is None and setting.fit.method.coding == "additive"
    out = trace_strata(rows, setting, test=at_once)
    found = Estimates(*out[:3]) if at_once else estimate_variants(rows, positions, setting)
    return found, out.propensities[:, layout.STRATUM].astype(np.int64), out.kept


def _by_sample(rows: Rows, positions: NDArray, setting: Setting) -> Estimates:
    if setting.fit.method.is_baseline:
        return estimate_baseline(rows, positions, setting)
    if setting.fit.dense is not None:
        seen = inspect_variants(rows, positions, setting, test=False)
        return estimate_inspected(rows, seen, setting, likeness_of(seen, setting))
    if not setting.fit.method.weighs_samples:
        return estimate_in_strata(rows, positions, setting)
    seen, weigher = inspect_variants(rows, positions, setting), _weigher(setting)
    figures, effects = seen.estimates.figures[:, setting.sets.measured[0]], seen.estimates.effects
    for row in np.flatnonzero((effects[..., STATUS] == layout.TESTED).all(axis=1)):
        variant = seen.doses[row], seen.scores[row], seen.isotonic[row], seen.targets.used[row]
        figures[row, layout.EFFECTIVE_N] = weigher.estimate(*variant, effects[row])
    return seen.estimates


_weigher = lru_cache(maxsize=4)(Weigher)
