"""The plain method: a linear, logistic or Cox regression on the dose, the covariates and the true ancestry.

Among inbred lines it is an exact mixed model. Among other relatives its χ² is divided by that of its own nulls.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from benchmarks.studies.study import Study

NULLS = 1500


@dataclass(frozen=True)
class Plain:
    """(draws, causal variants)."""

    beta: NDArray
    chi2: NDArray


def analyse_plainly(study: Study) -> Plain:
    genome = study.genome
    causal, nulls = genome.rows("causal"), genome.rows("null")[:NULLS]
    betas, chi2s = [], []
    for draw, trait in enumerate(study.traits):
        used = study.scanned & ~np.isnan(trait) & (genome.copies[genome.rows("lead")] >= 0).all(axis=0)
        fixed, doses = _fixed_terms(study, used), _filled(genome.copies[np.r_[causal, nulls]][:, used])
        times = None if study.times is None else study.times[draw, used]
        beta = [_slope(study, trait[used], times, fixed, row[used]) for row in genome.copies[causal]]
        chi2 = _score_tests(study, trait[used], times, fixed, doses)
        if study.plan.relatives == "inbred lines":
            chi2 = _mixed_model(study, _residual(study, trait[used], times, fixed)[0], fixed, doses, used)
        betas.append(beta)
        chi2s.append(chi2[: len(causal)] / max(chi2[len(causal) :].mean(), 1))
    return Plain(np.array(betas), np.array(chi2s))


def _filled(copies: NDArray) -> NDArray:
    doses = np.where(copies < 0, np.float32("nan"), copies)
    return np.nan_to_num(doses - np.nanmean(doses, axis=1, keepdims=True))


def _fixed_terms(study: Study, used: NDArray) -> NDArray:
    """(terms, samples), orthonormal. The first is the intercept."""
    terms = [*study.cohort.ancestry.T, *study.genome.copies[study.genome.rows("lead")]]
    for values in study.covariates.values():
        terms += [values == level for level in np.unique(values)] if values.dtype.kind == "U" else [values]
    terms = np.array(terms, float)[:, used]
    _, lengths, basis = np.linalg.svd(terms - terms.mean(axis=1, keepdims=True), full_matrices=False)
    return np.vstack([np.full(used.sum(), used.sum() ** -0.5), basis[lengths > 1e-6]])


def _expect(study: Study, trait: NDArray, times: NDArray | None, predictor: NDArray) -> tuple[NDArray, NDArray]:
    """Each sample's mean, and its weight."""
    if study.plan.is_quantitative:
        return predictor, np.ones(len(trait))
    if times is None:
        risk = special.expit(predictor)
        return risk, risk * (1 - risk)
    order, hazard, expected = np.argsort(times), np.exp(predictor), np.empty(len(trait))
    expected[order] = hazard[order] * np.cumsum(trait[order] / np.cumsum(hazard[order][::-1])[::-1])
    return expected, expected


def _fit(study: Study, trait: NDArray, times: NDArray | None, terms: NDArray) -> NDArray:
    """Newton's steps. A slight ridge keeps a region with no case finite."""
    slopes = np.zeros(len(terms))
    ridge = 0 if study.plan.is_quantitative else 1e-5
    for _ in range(1 if study.plan.is_quantitative else 60):
        expected, weight = _expect(study, trait, times, slopes @ terms)
        information = terms * weight @ terms.T + (ridge + 1e-9) * np.eye(len(terms))
        step = np.linalg.solve(information, terms @ (trait - expected) - ridge * slopes)
        slopes += step / max(1, np.abs(step @ terms).max() / 3) if ridge else step
        if np.abs(step @ terms).max() < 2e-3:
            break
    return slopes


def _slope(study: Study, trait: NDArray, times: NDArray | None, fixed: NDArray, copies: NDArray) -> float:
    called = copies >= 0
    terms = np.vstack([fixed, copies - copies[called].mean()])[:, called]
    return float(_fit(study, trait[called], None if times is None else times[called], terms)[-1])


def _residual(study: Study, trait: NDArray, times: NDArray | None, fixed: NDArray) -> tuple[NDArray, NDArray]:
    expected, weight = _expect(study, trait, times, _fit(study, trait, times, fixed) @ fixed)
    return trait - expected, weight


def _score_tests(study: Study, trait: NDArray, times: NDArray | None, fixed: NDArray, doses: NDArray) -> NDArray:
    """With a sandwich variance, so that uneven noise gives the plain method no false power."""
    residual, weight = _residual(study, trait, times, fixed)
    slopes = doses @ (fixed * weight).T.astype(np.float32) @ np.linalg.pinv(fixed * weight @ fixed.T)
    contrasts = doses - slopes.astype(np.float32) @ fixed.astype(np.float32)
    variance = residual**2 if study.plan.is_quantitative else weight
    return (contrasts @ residual.astype(np.float32)) ** 2 / (contrasts**2 @ variance.astype(np.float32) + 1e-12)


def _mixed_model(study: Study, residual: NDArray, fixed: NDArray, doses: NDArray, used: NDArray) -> NDArray:
    """The kinship is that of the even chromosomes, which hold no causal variant; the nulls are left out of it."""
    others = _filled(study.genome.copies[study.genome.rows("null")[NULLS:]][:, used])
    basis = np.linalg.svd(fixed)[2][len(fixed) :]
    values, vectors = np.linalg.eigh(basis @ (others.T @ others) @ basis.T)
    values, rotation = values / values.mean(), basis.T @ vectors
    trait, doses = residual @ rotation, doses @ rotation

    def deviance(share: float) -> float:
        variances = share * values + 1 - share
        return len(trait) * np.log(np.sum(trait**2 / variances)) + np.log(variances).sum()

    share = optimize.minimize_scalar(deviance, bounds=(0, 0.99)).x
    precision = 1 / (share * values + 1 - share)
    return (doses @ (precision * trait)) ** 2 / (doses**2 @ precision + 1e-12) / np.mean(precision * trait**2)
