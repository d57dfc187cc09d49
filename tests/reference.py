"""The test of docs/method.md once more, in dense NumPy: one variant and one trait, with no shortcut and no bin.

It is given what the fit stores, and each sample's stratum. Relatives enter as pairs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats


@dataclass(frozen=True)
class Null:
    """Over the samples that have the trait."""

    residual: np.ndarray  # r
    variance: np.ndarray  # v
    weight: np.ndarray  # d
    terms: np.ndarray  # (terms, samples) the covariates and the components
    risk: np.ndarray | None = None  # of a disease, or the expected events
    times: np.ndarray | None = None
    variance_ratio: float = 1.0
    attenuation: float = 1.0
    pairs: np.ndarray | None = None  # (samples, samples) the covariances of relatives' residuals

    def among(self, used):
        arrays = {name: value[..., used] if np.ndim(value) else value for name, value in vars(self).items()}
        return Null(**arrays | ({} if self.pairs is None else {"pairs": arrays["pairs"][used]}))


@dataclass(frozen=True)
class Result:
    statistic: float  # U
    variance: float  # V
    information: float
    beta: float
    z: float  # of the p-value


def strata_of(doses, cell_of, components):
    """Score each cell by a regression on the other cells, and pool cells until their mean doses rise."""
    from sklearn.isotonic import IsotonicRegression

    cells = np.eye(cell_of.max() + 1)[cell_of].T
    size, called = cells.sum(axis=1), cells @ ~np.isnan(doses)
    design, mean = (
        np.c_[np.ones(len(size)), cells @ components.T / size[:, None]],
        cells @ np.nan_to_num(doses) / called,
    )
    score = np.empty(len(size))
    for cell in range(len(size)):
        root = np.sqrt(size * (np.arange(len(size)) != cell))
        score[cell] = design[cell] @ np.linalg.lstsq(design * root[:, None], mean * root)[0]
    propensity = IsotonicRegression().fit(score, mean, called).predict(score)
    return np.unique(propensity.round(12), return_inverse=True)[1][cell_of]


def fit_null(values, terms, binary=False, times=None):
    """With no polygenic score, and even noise."""
    design = np.vstack([np.ones(len(values)), terms])
    if not binary:
        residual = off(values, design, np.ones(len(values)))
        ones = np.ones(len(values))
        return Null(residual, ones, ones, terms, variance_ratio=len(values) / (len(values) - len(terms)))
    risk = expected(regress(values, design, times, firth=False) @ design, values, times)
    variance = risk if times is not None else risk * (1 - risk)
    size = variance.sum() ** 2 / (variance @ variance)
    return Null(values - risk, variance, variance, terms, risk, times, variance_ratio=size / (size - len(terms)))


def off(values, design, weight):
    """Less their weighted least-squares fit on the rows of the design."""
    root = np.sqrt(weight)
    return values - np.linalg.lstsq((design * root).T, values * root, rcond=1e-7)[0] @ design


def expected(predictor, events, times):
    """Risks; or each sample's hazard summed over its follow-up, for times with no tie."""
    if times is None:
        return special.expit(predictor)
    order, hazard, found = np.argsort(times), np.exp(predictor - predictor.max()), np.empty(len(times))
    found[order] = hazard[order] * np.cumsum(events[order] / np.cumsum(hazard[order][::-1])[::-1])
    return np.maximum(found, 1e-7)


def regress(cases, design, times, firth):
    """Logistic or Cox's regression, by Newton's steps."""
    slopes = np.zeros(len(design))
    for _ in range(300):
        mean = expected(slopes @ design, cases, times)
        weight = mean if times is not None else mean * (1 - mean)
        covariance = np.linalg.pinv(design * weight @ design.T, 1e-10)
        leverage = weight * ((covariance @ design) * design).sum(axis=0) * firth
        step = covariance @ design @ (cases - mean + leverage * (0.5 - mean))
        slopes += step / max(1, np.abs(step @ design).max()) / (1 + leverage.max())
        if np.abs(step @ design).max() < 1e-6:
            break
    return slopes


def contrast(doses, stratum, null, stratum_weight):
    """Step 1: α is the dose off the strata, the covariates and the components. Also α before the last two."""
    within = (stratum == np.unique(stratum)[:, None]).astype(float)
    centred = off(doses, within, null.weight) * stratum_weight
    return off(centred, np.vstack([within, null.terms]), null.weight), centred, within


def dispersion(centred, within, null):
    """The strata's squared residuals over what v expects, averaged by each stratum's share of the variance."""
    size, r = within.sum(axis=1), null.residual
    observed = within @ r**2 - (within @ r) ** 2 / size
    by_stratum = np.maximum(observed / (within @ null.variance * np.maximum(1 - 1 / size, 1e-9)), 0.05)
    return np.average(by_stratum, weights=within @ (centred**2 * null.variance))


def centred_risks(within, null):
    """Step 2: each stratum's odds, or hazards, are scaled until its expected cases are those that it has."""
    cases, risk = np.rint(null.residual + null.risk), null.risk.copy()
    for own in within > 0:
        observed = np.clip(cases[own].sum(), 1e-6, np.inf if null.times is not None else own.sum() - 1e-6)
        if null.times is not None:
            risk[own] *= observed / risk[own].sum()
            continue
        logits = special.logit(risk[own])
        shift = optimize.brentq(lambda by, at=logits, total=observed: special.expit(at + by).sum() - total, -50, 50)
        risk[own] = special.expit(logits + shift)
    return risk


def saddlepoint_z(z, cumulant):
    """The normal z with the same two tails as a sum whose cumulant generating function is given (Barndorff-Nielsen)."""

    def curvature(t, step):
        return (cumulant(t + step) - 2 * cumulant(t) + cumulant(t - step)) / step**2

    deviation = np.sqrt(curvature(0, 1e-4))
    p = 0.0
    for x in (z * deviation, -z * deviation):
        ends = sorted([0, np.sign(x) * 60 / deviation])
        t = optimize.minimize_scalar(lambda t, x=x: cumulant(t) - t * x, bounds=ends, options={"xatol": 1e-9}).x
        w = np.sqrt(2 * (t * x - cumulant(t)))
        u = abs(t) * np.sqrt(max(curvature(t, 1e-3 / deviation), 1e-30))
        p += min(stats.norm.sf(w + np.log(u / w) / w), np.exp(-w * w / 2))
    return np.sign(z) * stats.norm.isf(p / 2)


def tail_of_cases(z, alpha, within, null):
    risk = centred_risks(within, null)
    if null.times is not None:  # Poisson counts; the product's allowance for a few carriers is left out
        return saddlepoint_z(z, lambda t: risk @ (np.expm1(np.minimum(t * alpha, 500)) - t * alpha))
    logs = np.log(risk), np.log1p(-risk)
    return saddlepoint_z(z, lambda t: np.sum(np.logaddexp(logs[0] + t * alpha, logs[1]) - t * alpha * risk))


def tail_of_draws(z, alpha, within, null):
    """Each residual is √v times a draw from its stratum's. Or α is drawn, if that is nearer to a permutation."""
    root, pairs, excess = np.sqrt(null.variance), [], np.zeros(3)
    for own in within[within.sum(axis=1) > 1] > 0:
        a, e = (values[own] - values[own].mean() for values in (alpha * root, null.residual / root))
        pairs.append((a, e))
        of_a, of_e = (np.mean(values**4) - 3 * np.mean(values**2) ** 2 for values in (a, e))
        excess += len(a) * np.array([of_a * of_e, np.mean(a**4) * of_e, of_a * np.mean(e**4)])
    if abs(excess[1] - excess[0]) > abs(excess[2] - excess[0]):
        pairs = [pair[::-1] for pair in pairs]

    def cumulant(t):
        return sum(
            np.sum(special.logsumexp(t * np.outer(fixed, drawn), 1) - np.log(len(drawn))) for fixed, drawn in pairs
        )

    return saddlepoint_z(z, cumulant)


def score_test(doses, stratum, null, stratum_weight=1.0, refine=True):
    """The ATE gives each sample's stratum a weight."""
    called = ~np.isnan(doses)
    doses, stratum, null = doses[called], stratum[called], null.among(called)
    alpha, centred, within = contrast(doses, stratum, null, (stratum_weight * called)[called])
    factor, ratio = dispersion(centred, within, null), null.variance_ratio
    if null.pairs is not None:
        ratio += centred @ null.pairs @ centred / (centred**2 @ null.variance)
    statistic, variance = alpha @ null.residual, ratio * factor * (alpha**2 @ null.variance)
    information = null.attenuation * alpha @ (null.weight * doses)
    z, beta = statistic / np.sqrt(variance), statistic / information
    if null.risk is None:
        freedom = len(doses) - len(within) - len(null.terms)
        z = np.sign(z) * np.sqrt(-(freedom - 1.5) * np.log1p(-z * z * min(ratio, 1) / freedom) / min(ratio, 1))
    else:
        beta /= factor
    if refine and abs(z) > 2:
        z = (tail_of_draws if null.risk is None else tail_of_cases)(z, alpha, within, null)
        if null.risk is not None:  # Step 3: the effect, with every term free
            design = np.vstack([np.ones(len(doses)), null.terms, centred])
            beta = regress(np.rint(null.residual + null.risk), design, null.times, firth=null.times is None)[-1]
    return Result(statistic, variance, information, beta, z)
