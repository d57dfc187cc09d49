"""A study's variants. Causal ones lie on odd chromosomes, and nulls on even ones and on X."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from benchmarks.studies.cohort import Cohort

COMMON = 9000
RARE = 2000
ON_X = 400
CAUSAL = 40
IN_THE_INVERSION = 400
PROXIES = 400  # of a lead variant
TYPICAL_CHI2 = 16  # of a causal variant, where the cohort is large enough


@dataclass(frozen=True)
class Genome:
    copies: NDArray  # (variants, samples)
    variants: pl.DataFrame  # id, chromosome, position, role, and how much a null's frequency differs by ancestry
    effects: NDArray  # (variants,) on the scale of a normal trait's noise, or of log odds

    def rows(self, *roles: str) -> NDArray:
        return np.flatnonzero(self.variants["role"].is_in(roles).to_numpy())


def draw_genome(cohort: Cohort, rng: np.random.Generator) -> Genome:
    plan = cohort.plan
    chromosome = 1 + np.arange(COMMON) * plan.n_chromosomes // COMMON
    frequencies = cohort.frequencies(COMMON, rng)
    role = np.where(chromosome % 2, "linked", "null").astype("U10")
    causal = rng.choice(np.flatnonzero(chromosome % 2)[1:], CAUSAL - 1, replace=False)
    causal = np.r_[0, causal]
    role[causal] = "causal"
    frequencies[causal] = frequencies[causal].clip(0.15, 0.85)
    effects = np.zeros(COMMON)
    effects[causal] = rng.choice([-1, 1], CAUSAL) * _effect_size(cohort)
    pieces = [
        cohort.draw(frequencies[chromosome == one], rng, effects[chromosome == one], one) for one in set(chromosome)
    ]
    if plan.has_inversion:
        tags = np.flatnonzero(role[: len(pieces[0])] == "linked")[:IN_THE_INVERSION]
        pieces[0][tags] = _linked_to(pieces[0][0], pieces[0][tags], 0.4, rng)
    mean = frequencies.mean(axis=1)
    differs = frequencies.var(axis=1) / (mean * (1 - mean) + 1e-9)
    tables = [pl.DataFrame({"chromosome": chromosome.astype(str), "role": role, "differs": differs})]
    for name, on, copies in _further_variants(cohort, rng):
        pieces.append(copies)
        tables.append(pl.DataFrame({"chromosome": on, "role": [name] * len(copies), "differs": 0.0}))
    variants = pl.concat(tables).with_columns(position=1000 * pl.int_range(1, pl.len() + 1))
    variants = variants.with_columns(id=pl.format("v{}", "position"))
    return Genome(np.concatenate(pieces), variants, np.pad(effects, (0, len(variants) - COMMON)))


def _effect_size(cohort: Cohort) -> float:
    """The causal variants explain at most as much as the noise does."""
    plan = cohort.plan
    share = 0.5 if plan.sampling != "random" else plan.share_of_cases
    information = {"disease": share * (1 - share), "time": share}.get(plan.trait, 1) * plan.n_samples
    variance = 0.8 if plan.relatives == "inbred lines" else 0.4
    return float(np.sqrt(min(TYPICAL_CHI2 / information, 1 / CAUSAL) / variance))


def _linked_to(lead: NDArray, others: NDArray, correlation: float, rng: np.random.Generator) -> NDArray:
    return np.where(rng.random(others.shape, np.float32) < correlation, lead, others)


def _further_variants(cohort: Cohort, rng: np.random.Generator) -> list[tuple[str, str, NDArray]]:
    """Those that the fit does not see: each kind's role, chromosome and copies."""
    found = [("rare", "2", cohort.draw(cohort.frequencies(RARE, rng, rare=True), rng))]
    if cohort.plan.analysis == "conditioning":
        lead, *others = cohort.draw(cohort.frequencies(1 + PROXIES, rng).clip(0.2, 0.8), rng)
        found += [("lead", "2", lead[None]), ("proxy", "2", _linked_to(lead, np.array(others), 0.8, rng))]
    on_x = cohort.draw(cohort.frequencies(ON_X, rng), rng)
    one_allele = 2 * rng.integers(2, size=on_x.shape, dtype=np.int8)
    return [*found, ("on X", "X", np.where(cohort.male & (on_x == 1), one_allele, on_x))]
