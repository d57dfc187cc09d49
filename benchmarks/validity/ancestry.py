"""Checks of ancestry that the components may miss, of oversampled cases, and of how much one more sample matters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

import calgwas
from benchmarks.studies.cohort import draw_cohort
from benchmarks.studies.plan import draw_plan
from benchmarks.validity.checks import Row


def _z(copies: NDArray, traits: NDArray, n_chromosomes: int) -> tuple[NDArray, dict]:
    """(traits, variants), and the run's record."""
    names = (1 + np.arange(len(copies)) * n_chromosomes // len(copies)).astype(str)
    found = calgwas.assoc(copies.T, traits.T, variants=pl.DataFrame({"chromosome": names}))
    return np.array([table["beta"] / table["standard_error"] for table in found.tables.values()]), found.record


def admixture() -> Iterator[Row]:
    """Each of 22 chromosomes has four segments of local ancestry. Ancestry explains a fifth of each trait."""
    rng, on = np.random.default_rng(14), "60,000 admixed samples, with local ancestry"
    cohort = draw_cohort(replace(draw_plan(0, 300), n_samples=60_000, ancestry="admixed", relatives="none"), rng)
    frequencies = cohort.frequencies(13_200, rng)
    copies = np.concatenate([cohort.draw(some, rng) for some in np.split(frequencies, 22)])
    share = cohort.ancestry[:, 0]
    z, record = _z(copies, 0.5 * share / share.std() + rng.standard_normal((16, 60_000)), 22)
    gap = np.abs(frequencies[:, 0] - frequencies[:, 1])
    yield Row(on, "components", len(record["fit"]["eigenvalues"]), 1, 1)
    yield Row(on, "mean χ² of null variants", np.nanmean(z**2), 0.95, 1.05)
    yield Row(
        on, "the same, the tenth that differs most", np.nanmean(z[:, gap > np.quantile(gap, 0.9)] ** 2), 0.85, 1.15
    )


def regions() -> Iterator[Row]:
    """The regions have an Fst of 0.002, and the other populations of 0.02 to 0.1. Each has a mean of its own."""
    rng, on = np.random.default_rng(15), "20,000 samples of 25 close regions and nine other populations"
    drift = np.r_[np.full(25, 0.002), np.linspace(0.02, 0.1, 9)]
    place = rng.choice(34, 20_000, p=np.r_[np.full(25, 0.82 / 25), np.full(9, 0.02)])
    ancestral = rng.uniform(0.1, 0.9, (40_000, 1))
    frequencies = rng.beta(ancestral * (1 / drift - 1), (1 - ancestral) * (1 / drift - 1)).astype(np.float32)
    pieces = (some[:, place] for some in np.split(frequencies, 80))
    copies = np.concatenate(
        [(rng.random((2, *own.shape), np.float32) < own).sum(axis=0, dtype=np.int8) for own in pieces]
    )
    z, record = _z(copies, rng.normal(0, 0.2, (4, 34))[:, place] + rng.standard_normal((4, 20_000)), 20)
    yield Row(on, "components, of 33", len(record["fit"]["eigenvalues"]), 30, 36)
    yield Row(on, "mean χ² of null variants", np.nanmean(z**2), 0.98, 1.02)


def oversampled_cases() -> Iterator[Row]:
    """Sixty variants explain 40% of the liability. Cases are drawn by rejection, and 2,000 of each kind are kept."""
    rng, frequency = np.random.default_rng(16), 0.3
    for prevalence in (0.002, 0.02):
        pool = rng.binomial(2, frequency, (60, int(2000 / prevalence))).astype(np.int8)
        genetic = pool.sum(axis=0, dtype=np.int16)
        order = np.argsort(np.sqrt(0.4) * genetic / genetic.std() + rng.normal(0, np.sqrt(0.6), len(genetic)))
        copies, ill = rng.binomial(2, frequency, (3000, 4000)).astype(np.int8), np.arange(4000) < 2000
        copies[::50] = pool[:, np.r_[order[-2000:], rng.choice(order[:-2000], 2000, replace=False)]]
        variants = pl.DataFrame({"chromosome": (1 + np.arange(3000) // 150).astype(str)})
        table = calgwas.assoc(copies.T, 1 * ill, variants=variants).table[::50]
        cases, controls = (copies[::50, own].mean(axis=1) / 2 for own in (ill, ~ill))
        plain = np.log(cases * (1 - controls) / (controls * (1 - cases)))
        trend = np.mean([4000 * np.corrcoef(row, ill)[0, 1] ** 2 for row in copies[::50]])
        on = f"As many cases as controls, at a prevalence of {prevalence:.1%}"
        yield Row(
            on, "causal χ² over the trend test's", ((table["beta"] / table["standard_error"]) ** 2).mean() / trend, 0.97
        )
        yield Row(on, "log odds ratio over the plain one", table["beta"].mean() / plain.mean(), 0.95, 1.05)


def one_more_sample() -> Iterator[Row]:
    """Forty variants explain half of the quantitative trait. The sizes lie where a method is apt to change."""
    rng, gaps = np.random.default_rng(17), []
    for size in (300, 329, 499, 999, 1600, 2500):
        for ancestry in ("one population", "several", "gradient"):
            cohort = draw_cohort(
                replace(draw_plan(0, 300), n_samples=size + 1, ancestry=ancestry, relatives="none"), rng
            )
            copies = cohort.draw(cohort.frequencies(4000, rng), rng)
            genetic = rng.standard_normal(40) @ copies[::100]
            trait = genetic / genetic.std() + cohort.ancestry[:, 0] + rng.standard_normal(size + 1)
            traits = np.array([trait, trait > np.quantile(trait, 0.7)])
            (fewer, first), (more, second) = (
                _z(copies[:, :count], traits[:, :count], 10) for count in (size, size + 1)
            )
            same = [first["traits"][name]["score_kept"] == own["score_kept"] for name, own in second["traits"].items()]
            gaps += np.nanmedian(np.abs(more - fewer), axis=1)[same].tolist()
    on = "One more sample, in cohorts of 300 to 2,500"
    yield Row(on, "a typical z's change: the median cohort", np.median(gaps), None, 0.15)
    yield Row(on, f"the same: the worst of {len(gaps)} traits", np.max(gaps), None, 0.15)
