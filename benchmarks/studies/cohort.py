"""A study's samples, and drawing variants for them."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from benchmarks.studies.plan import Plan

# The number of source populations, and how far each has drifted (Fst).
SOURCES = {
    "one population": (1, 0.1),
    "several": (4, 0.1),
    "admixed": (2, 0.15),
    "gradient": (2, 0.05),
    "regions": (20, 0.02),
}
SEGMENTS = 4  # of local ancestry, in a chromosome
LINES_IN_A_FAMILY = 12
SHARED_WITH_THE_FAMILY = 0.75  # of an inbred line's variants
VARIANTS_AT_ONCE = 250


@dataclass(frozen=True)
class Cohort:
    plan: Plan
    family: NDArray  # (samples,) as are the next three
    male: NDArray
    age: NDArray  # standardised
    batch: NDArray
    shares: NDArray  # (families, sources) of ancestry
    ascertained: NDArray  # (families,) whether they were recruited as cases
    local: NDArray | None = None  # (autosomes, segments, haplotypes, families) the source of each, if admixed

    @property
    def ancestry(self) -> NDArray:
        return self.shares[self.family]

    def frequencies(self, count: int, rng: np.random.Generator, rare: bool = False) -> NDArray:
        """(variants, sources). A rare allele has from one copy to 1%, and belongs mostly to one source."""
        n_sources, drift = SOURCES[self.plan.ancestry]
        if rare:
            fewest = 0.5 / len(self.family)
            overall = fewest * (0.01 / fewest) ** rng.random((count, 1))
            return overall * n_sources * rng.dirichlet(np.full(n_sources, 0.5), count)
        ancestral = rng.uniform(0.1, 0.9, (count, 1))
        return rng.beta(ancestral * (1 / drift - 1), (1 - ancestral) * (1 / drift - 1), (count, n_sources))

    def with_local_ancestry(self, rng: np.random.Generator) -> "Cohort":
        """Its shares become those that its autosomes have.

        A trait that followed the pedigree's shares would be confounded by what no autosome shows. With few
        chromosomes X would show some of it, and only a method that was told the truth could pass.
        """
        if self.plan.ancestry != "admixed":
            return self
        shape = (self.plan.n_chromosomes, SEGMENTS, self._n_haplotypes, len(self.shares))
        local = (rng.random(shape, np.float32) < self.shares[:, 1]).view(np.int8)
        share = local.mean(axis=(0, 1, 2))
        return replace(self, shares=np.c_[1 - share, share], local=local)

    @property
    def _n_haplotypes(self) -> int:
        """Of a family's founders."""
        return 4 if self.plan.relatives == "siblings" else 2

    def draw(
        self,
        frequencies: NDArray,
        rng: np.random.Generator,
        log_odds: NDArray | None = None,
        autosome: int | None = None,
    ) -> NDArray:
        """(variants, samples) copies, on one chromosome. An allele with `log_odds` is commoner in recruited cases."""
        log_odds = np.zeros(len(frequencies)) if log_odds is None else log_odds
        copies = np.empty((len(frequencies), len(self.family)), np.int8)
        for at, segment in enumerate(np.array_split(np.arange(len(frequencies)), SEGMENTS)):
            is_known = self.local is not None and autosome is not None
            sources = list(np.eye(2)[self.local[autosome - 1, at]]) if is_known else self._sources(rng)
            for rows in np.array_split(segment, len(segment) // VARIANTS_AT_ONCE + 1):
                founders = [self._haplotypes(frequencies[rows], one, log_odds[rows], rng) for one in sources]
                copies[rows] = self._inherit(founders, rng)
        return copies

    def _sources(self, rng: np.random.Generator) -> list[NDArray]:
        """(families, sources) for each haplotype of a family's founders, in one segment."""
        count = self._n_haplotypes
        if self.plan.ancestry != "admixed":
            return [self.shares] * count
        return [np.eye(2)[1 * (rng.random(len(self.shares)) < self.shares[:, 1])] for _ in range(count)]

    def _haplotypes(self, frequencies: NDArray, sources: NDArray, odds: NDArray, rng: np.random.Generator) -> NDArray:
        chance = frequencies.astype(np.float32) @ sources.T.astype(np.float32)
        for row in np.flatnonzero(odds):
            tilted = chance[row] * np.exp(odds[row] * self.ascertained)
            chance[row] = tilted / (1 - chance[row] + tilted)
        return (rng.random(chance.shape, np.float32) < chance).view(np.int8)

    def _inherit(self, founders: list[NDArray], rng: np.random.Generator) -> NDArray:
        own = [haplotype.take(self.family, axis=1) for haplotype in founders]
        if self.plan.relatives == "siblings":
            tosses = rng.integers(2, size=(2, *own[0].shape), dtype=bool)
            return np.where(tosses[0], own[0], own[1]) + np.where(tosses[1], own[2], own[3])
        if self.plan.relatives == "inbred lines":
            return 2 * np.where(rng.random(own[0].shape, np.float32) < SHARED_WITH_THE_FAMILY, own[0], own[1])
        return own[0] + own[1]


def draw_cohort(plan: Plan, rng: np.random.Generator) -> Cohort:
    n = plan.n_samples
    family = _families(plan, rng)
    n_families = family[-1] + 1
    ascertained = np.zeros(n_families, bool)
    if plan.sampling == "as many cases as controls":
        ascertained = rng.random(n_families) < 0.5
    if plan.sampling == "affected siblings":
        ascertained = np.bincount(family) > 1
    male = rng.random(n_families)[family] < 0.5 if plan.relatives == "twins" else rng.random(n) < 0.5
    age = rng.uniform(-np.sqrt(3), np.sqrt(3), n)
    return Cohort(plan, family, male, age, rng.integers(4, size=n), _shares(plan, n_families, rng), ascertained)


def _families(plan: Plan, rng: np.random.Generator) -> NDArray:
    n = plan.n_samples
    if plan.relatives == "inbred lines":
        return np.arange(n) // LINES_IN_A_FAMILY
    n_pairs = 0 if plan.relatives == "none" else int(n * rng.uniform(0.03, 0.3))
    return np.r_[np.arange(2 * n_pairs) // 2, n_pairs + np.arange(n - 2 * n_pairs)]


def _shares(plan: Plan, n_families: int, rng: np.random.Generator) -> NDArray:
    n_sources = SOURCES[plan.ancestry][0]
    if plan.ancestry in ("admixed", "gradient"):
        share = rng.beta(2, 5, n_families) if plan.ancestry == "admixed" else rng.random(n_families)
        return np.c_[share, 1 - share]
    return np.eye(n_sources)[rng.choice(n_sources, n_families, p=rng.dirichlet(np.full(n_sources, 5)))]
