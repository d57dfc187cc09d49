"""Pooling each variant's effects. `kernels.meta.effects` has the method, and names a cohort's figures."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.meta.matching import Matched
from calgwas.kernels.meta.effects import INFORMATION, pool_rows

COMMONEST = 0.25  # the share of a cohort's variants that tells its precision


class Pooled(NamedTuple):
    beta: NDArray
    error: NDArray
    q: NDArray  # Cochran's
    beta_random: NDArray
    error_random: NDArray
    frequency: NDArray
    n: NDArray  # NaN unless every cohort gives its own
    n_studies: NDArray
    signs: NDArray  # (variants, cohorts) letters

    def heterogeneity(self) -> tuple[NDArray, NDArray]:
        """Its p-value, and I². One cohort has none."""
        from scipy.special import chdtrc

        freedom = np.where(self.n_studies > 1, self.n_studies - 1, np.nan)
        return chdtrc(freedom, self.q), 1 - freedom / np.maximum(self.q, freedom)


def log_p_of(z: NDArray) -> NDArray:
    from scipy.special import log_ndtr

    return np.log(2) + log_ndtr(-np.abs(z))


def unit_information(error: NDArray, frequency: NDArray, n: NDArray, info: NDArray) -> float:
    """One cohort's 1 / error² for each sample and each unit of the dose's variance, from some of its rows.

    It is 1 over a quantitative trait's variance, and about the share of cases times that of controls.
    """
    per_sample, variance = (
        error**-2 / n / np.where(info > 0, info, 1),
        2 * frequency * (1 - frequency),
    )
    if not (known := variance > 0).any():
        return 2 * float(np.quantile(per_sample, 1 - COMMONEST / 2))  # the commonest dose has a variance of a half
    common = variance >= np.quantile(variance[known], 1 - COMMONEST)
    return float(np.median(per_sample[common] / variance[common]))


def pool_variants(matched: Matched, rows: NDArray, figures: NDArray, units: list[tuple[float, int]]) -> Pooled:
    """rows: some of `matched.rows`. units: each cohort's `unit_information` and usual n, unless quantitative."""
    out, signs = np.empty((len(Pooled._fields) - 1, len(rows))), np.empty(rows.shape, np.uint8)
    pool_rows(
        rows,
        matched.relation,
        figures,
        np.array(units, float).reshape(-1, 2),
        np.empty((rows.shape[1], INFORMATION + 1)),
        out,
        signs,
    )
    return Pooled._make([*out, signs])
