"""Judging a study. Each bound is widened by three standard errors of its own figure, to allow for chance."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from benchmarks.studies.ours import Found, analyse
from benchmarks.studies.plain import Plain, analyse_plainly
from benchmarks.studies.plan import Plan
from benchmarks.studies.study import Study, draw_study

ERRORS = 3
BLOCKS = 8  # of neighbouring variants, whose scatter gives the error of a mean χ²
LEVEL = 1e-3
MOST_FALSE_POSITIVES = 1.5  # times chance


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    low: float
    high: float

    @property
    def holds(self) -> bool:
        return self.low <= self.value <= self.high

    def __str__(self) -> str:
        return f"{self.name} {self.value:.2f}" + ("" if self.holds else f" (FAILS {self.low:.2f} to {self.high:.2f})")


def judge(plan: Plan, **options: Any) -> list[Figure]:
    study = draw_study(plan)
    found = analyse(study, **options)
    return [*_effects(study, found, analyse_plainly(study)), *_nulls(study, found)]


def _effects(study: Study, found: Found, plain: Plain) -> Iterator[Figure]:
    causal = study.genome.rows("causal")
    chi2 = np.nan_to_num(_chi2(found.column("neg_log_10_p_value", causal)))
    power, error = _ratio(chi2, plain.chi2)
    yield Figure("power", power, 0.95 - ERRORS * error, np.inf)
    signs = np.sign(study.genome.effects[causal])
    beta = signs * np.nan_to_num(found.column("beta", causal))
    ratio, error = _ratio(beta, signs * plain.beta)
    yield Figure("beta", ratio, 0.9 - ERRORS * error, 1.1 + ERRORS * error)
    if study.plan.has_inversion:
        gap = np.mean((beta - signs * plain.beta)[:, 0] / found.column("standard_error", causal[:1])[:, 0])
        yield Figure("the inversion's beta, in errors from the plain one", gap, -1.5, 1.5)


def _nulls(study: Study, found: Found) -> Iterator[Figure]:
    genome = study.genome
    nulls = genome.rows("null")
    differs = genome.variants["differs"].to_numpy()[nulls]
    kinds = {"nulls": (nulls, 0.05), "on X": (genome.rows("on X"), 0.1), "proxies": (genome.rows("proxy"), 0.1)}
    if differs.any():
        kinds["most differentiated"] = (nulls[differs > np.quantile(differs, 0.9)], 0.15)
    for name, (rows, slack) in kinds.items():
        if len(rows):
            yield _mean_chi2(name, found.column("neg_log_10_p_value", rows), slack)
    yield _false_positives("false positives", found.column("p_value", nulls))
    yield _false_positives("of rare alleles", found.column("p_value", genome.rows("rare")))
    if study.plan.analysis == "genes":
        yield _false_positives("of genes", found.gene_p_values)
    if study.plan.analysis == "interaction":
        yield _mean_chi2("interactions", -np.log10(found.column("p_value_interaction", nulls)), 0.15)
        for name in ("p_value_interaction", "p_value_joint"):
            yield _false_positives(name, found.column(name, genome.rows("null", "rare")))


def _chi2(neg_log_10_p: NDArray) -> NDArray:
    return stats.norm.isf(10 ** -np.minimum(neg_log_10_p, 300) / 2) ** 2


def _ratio(ours: NDArray, theirs: NDArray) -> tuple[float, float]:
    """Of the means, and its standard error. The draws share their variants, so only those count as independent."""
    ours, theirs = ours.mean(axis=0), theirs.mean(axis=0)
    ratio = ours.mean() / theirs.mean()
    return ratio, np.std(ours - ratio * theirs, ddof=1) / np.sqrt(len(ours)) / abs(theirs.mean())


def _mean_chi2(name: str, neg_log_10_p: NDArray, slack: float) -> Figure:
    chi2 = _chi2(neg_log_10_p)
    means = np.array([np.nanmean(block, axis=1) for block in np.array_split(chi2, BLOCKS, axis=1)])
    width = slack + ERRORS * max(means.std(ddof=1) / np.sqrt(means.size), np.sqrt(2 / chi2.size))
    return Figure(name, means.mean(), 1 - width, 1 + width)


def _false_positives(name: str, p_values: NDArray) -> Figure:
    expected = np.count_nonzero(~np.isnan(p_values)) * LEVEL
    most = stats.poisson.isf(stats.norm.sf(ERRORS), MOST_FALSE_POSITIVES * expected)
    return Figure(name, np.count_nonzero(p_values < LEVEL) / expected, 0, most / expected)
