"""A whole study: its traits, its covariates and its gaps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from benchmarks.studies.cohort import Cohort, draw_cohort
from benchmarks.studies.genome import Genome, draw_genome
from benchmarks.studies.plan import Plan

DRAWS = 4  # of the trait
LEAD_EFFECT = 0.8


@dataclass(frozen=True)
class Study:
    plan: Plan
    cohort: Cohort
    genome: Genome  # a missing call is -1
    covariates: dict[str, NDArray]
    traits: NDArray  # (draws, samples) NaN where missing. Of a time, the events.
    times: NDArray | None
    scanned: NDArray  # (samples,) whether it is in the fileset that is scanned


def draw_study(plan: Plan) -> Study:
    rng = np.random.default_rng([plan.seed, 1])
    cohort = draw_cohort(plan, rng).with_local_ancestry(rng)
    genome = draw_genome(cohort, rng)
    covariates = {"male": 1.0 * cohort.male, "age": cohort.age}
    if plan.trait == "zero in a level":
        covariates["smoker"] = 1.0 * (rng.random(plan.n_samples) < 0.5)
    causal = genome.rows("causal")
    genetic = genome.effects[causal] @ genome.copies[causal]
    mean = 0.3 * cohort.male + 0.3 * cohort.age + 0.4 * _along_ancestry(cohort, rng)
    mean += LEAD_EFFECT * genome.copies[genome.rows("lead")].sum(axis=0)
    if plan.analysis == "interaction":
        covariates["exposure"], of_exposure = _exposure(cohort, rng)
        mean += of_exposure
    traits, times = _traits(cohort, genetic - genetic.mean(), mean - mean.mean(), covariates, rng)
    scanned = _open_gaps(cohort, genome, traits, rng)
    return Study(plan, cohort, genome, covariates, traits, times, scanned)


def _along_ancestry(cohort: Cohort, rng: np.random.Generator) -> NDArray:
    """Standardised, or 0 in one population."""
    values = cohort.ancestry @ rng.standard_normal(cohort.shares.shape[1])
    return (values - values.mean()) / max(values.std(), 1e-6)


def _exposure(cohort: Cohort, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Its values, and its own effect on the trait. No variant interacts with it."""
    kind, normal = cohort.plan.exposure, rng.standard_normal(len(cohort.family))
    if kind == "clustered":
        normal = normal[cohort.family] + _along_ancestry(cohort, rng)
    if kind == "category":
        level = np.digitize(normal + _along_ancestry(cohort, rng), [-0.5, 1])
        return np.array(["low", "middle", "high"])[level], 0.3 * level
    values = normal.copy()
    if kind in ("skewed", "logarithm"):
        values = np.exp(1.3 * normal)
    if kind == "mostly zero":
        values = np.exp(normal) * (rng.random(len(normal)) < 0.15)
    if kind == "outlier":
        values[0] = 60
    return values, 0.5 * normal if kind in ("logarithm", "outlier") else 0.3 * values / values.std()


def _noisiness(cohort: Cohort, rng: np.random.Generator) -> NDArray:
    """From 0 for the quietest samples to 1 for the noisiest."""
    older = (cohort.age - cohort.age.min()) / np.ptp(cohort.age)
    of_sources = rng.permutation(np.linspace(1, 0, cohort.shares.shape[1]))
    by = {
        "nothing": np.ones(len(older)),
        "sex": 1.0 * cohort.male,
        "age": older,
        "sex and age": np.where(cohort.male, older, 1 - older),
        "ancestry": cohort.ancestry @ of_sources,
    }
    return by[cohort.plan.noise_by]


def _traits(
    cohort: Cohort, genetic: NDArray, mean: NDArray, covariates: dict[str, NDArray], rng: np.random.Generator
) -> tuple[NDArray, NDArray | None]:
    plan, shape = cohort.plan, (DRAWS, len(mean))
    if plan.sampling != "random":
        return 1.0 * cohort.ascertained[cohort.family][None], None
    home = rng.normal(0, 0.5, shape)[:, cohort.family] * (plan.relatives != "none")
    if plan.trait == "disease":
        liability = genetic + mean + home + rng.logistic(size=shape)
        return 1.0 * (liability > np.quantile(liability, 1 - plan.share_of_cases)), None
    if plan.trait == "time":
        waits = rng.exponential(size=shape) / np.exp(genetic + mean + home)
        limits = rng.uniform(0.5, 1, shape)
        limits *= np.quantile(waits / limits, plan.share_of_cases) * (1 + 1e-9)
        return 1.0 * (waits <= limits), np.minimum(waits, limits)
    noisiness = _noisiness(cohort, rng)
    deviation = plan.noise_ratio ** (noisiness - 1)
    scale = {"equal": np.sqrt(np.mean(deviation**2)), "in step with the noise": deviation}.get(plan.effects, noisiness)
    latent = mean + scale * genetic + deviation * (home + rng.standard_normal(shape))
    return _observe(plan.trait, latent, covariates, rng), None


def _observe(kind: str, latent: NDArray, covariates: dict[str, NDArray], rng: np.random.Generator) -> NDArray:
    standard = latent / latent.std()
    if kind == "log-normal":
        return np.exp(0.7 * standard.clip(-5, 5))
    if kind == "counts":
        return 1.0 * rng.poisson(3 * np.exp(0.6 * standard.clip(-5, 5)))
    if kind == "half zeros":
        return np.maximum(latent - np.median(latent), 0)
    if kind == "ordinal":
        return 1.0 + np.digitize(standard, [-1, 0, 0.7, 1.6])
    return covariates["smoker"] * (5 + standard) if kind == "zero in a level" else latent


def _open_gaps(cohort: Cohort, genome: Genome, traits: NDArray, rng: np.random.Generator) -> NDArray:
    """Blank some traits and calls, and return who is scanned."""
    gaps, n = cohort.plan.gaps, len(cohort.family)
    if gaps == "part of the cohort":
        return rng.random(n) < np.where(traits[0] > traits[0].mean(), 0.4, 0.7)
    if gaps != "none":
        by = {"at random": np.full(n, 0.5), "by ancestry": cohort.ancestry[:, 0], "by batch": cohort.batch == 0}
        proneness = by[gaps]
        traits[rng.random(traits.shape) < 0.05 + 0.4 * proneness] = np.nan
        for row in genome.copies:
            row[rng.random(n, np.float32) < 0.005 + 0.06 * proneness] = -1
    return np.ones(n, bool)
