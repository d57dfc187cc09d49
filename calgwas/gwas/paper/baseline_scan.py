"""Testing variants with a baseline."""

from functools import lru_cache

import numpy as np

from calgwas.gwas.paper.baselines import LeastSquares, prepare, student_log_p
from calgwas.gwas.propensity.features import centred
from calgwas.gwas.score.inspection import read_doses
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import Estimates, run_kernel
from calgwas.kernels.dosages import Rows
from calgwas.kernels.scan import layout
from calgwas.kernels.scan.layout import BETA, DIFFERENCE, ERROR, LOG_P, STATUS


def estimate_baseline(rows: Rows, setting: Setting) -> Estimates:
    """The kernel counts the calls. A missing call, or a sample without the chromosome, then gets the mean dose."""
    fit, first = setting.fit, setting.traits[0]
    figures = run_kernel(rows, setting).figures
    figures[..., layout.EFFECTIVE_N] = np.nan
    baseline, measured = fit.baseline_of(first), fit.traits[first].measured
    doses = np.zeros((len(figures), measured.sum()), np.float32)
    doses[:, (np.cumsum(measured) - 1)[setting.cells.samples]] = centred(read_doses(rows, setting))
    doses = doses @ baseline.vectors.T if len(baseline.values) else doses
    effects = np.full((len(figures), len(setting.traits), 5), np.nan)
    for trait, test, effect in zip(setting.traits, _least_squares(setting), effects.transpose(1, 2, 0), strict=True):
        beta, error = test.test(doses)
        risk = fit.traits[trait].values[measured].mean()
        scale = 1 / (risk * (1 - risk)) if fit.traits[trait].binary else 1
        effect[DIFFERENCE], effect[BETA], effect[ERROR] = beta, scale * beta, scale * error
        effect[LOG_P] = student_log_p(beta / error, test.freedom)
    status = figures[:, setting.sets.measured[0], STATUS, None]
    varies = np.isin(status, (layout.TESTED, layout.NO_OVERLAP))
    status = np.where(varies, np.where(np.isnan(effects[..., BETA]), layout.COLLINEAR, layout.TESTED), status)
    effects[status != layout.TESTED] = np.nan
    effects[..., STATUS] = status
    return Estimates.blank(len(figures), 0, len(setting.traits))._replace(figures=figures, effects=effects)


@lru_cache(maxsize=4)
def _least_squares(setting: Setting) -> list[LeastSquares]:
    fit, measured = setting.fit, setting.fit.traits[setting.traits[0]].measured
    covariates = fit.covariates[:, measured]
    return [prepare(fit.baseline_of(index), fit.traits[index].values[measured], covariates) for index in setting.traits]
