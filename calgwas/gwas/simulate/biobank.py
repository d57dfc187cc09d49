"""A simulated biobank: an array, imputed dosages, sequenced genomes, covariates, and traits with gaps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.simulate.cohort import POPULATIONS, Cohort, draw_disease

CENTRES, MEASURES = 22, 4  # the first centre is the reference, and has no column
MISSING_CALLS = 0.01
RAREST_IMPUTED, RAREST_ON_ARRAY = 1e-4, 0.01
MOST_NOT_WHOLE = 0.25
STEPS = 255  # of an 8-bit probability
WIDEST_DOUBT = 101  # in steps from a whole number of copies
MISSING_TRAIT, PREVALENCE = (0.02, 0.2), (0.03, 0.1)
ARRAY_HERITABILITY, IMPUTED_HERITABILITY = 0.3, 0.03
ARRAY_CAUSAL, IMPUTED_CAUSAL = 300, 30
COVARIATES_SHARE, ANCESTRY_SPREAD = 0.1, 0.3
FEWEST_SEQUENCED, PRIVATE_UNDER = 5, 50  # copies
MISSING_SEQUENCED = 0.0002
# A quarter of the variants follow a hidden factor, with a z of about 5 for a trait that is half that factor.
FOLLOWING, FOLLOWING_Z, FEWEST_FOLLOWING = 0.25, 5.0, 64


@dataclass(frozen=True)
class People:
    ancestry: NDArray  # (unmixed populations, samples) shares
    hidden: NDArray  # a factor, 1 or −1, that only the notable traits depend on
    haplotypes: list[NDArray]  # of each population in turn: those where that factor is −1, and then the others

    @staticmethod
    def of(cohort: Cohort, rng: np.random.Generator) -> "People":
        high = rng.permutation(len(cohort.sex)) % 2
        group = np.repeat(2 * cohort.population + high, 2)
        haplotypes = [np.flatnonzero(group == index) for index in range(2 * len(POPULATIONS))]
        return People(
            np.ascontiguousarray(cohort.ancestry.T, np.float32), np.float32(2) * high.astype(np.int8) - 1, haplotypes
        )


def draw_covariates(cohort: Cohort, rng: np.random.Generator) -> dict[str, NDArray]:
    n_samples = len(cohort.sex)
    centre = rng.permutation(n_samples) % CENTRES
    return {
        "age": rng.integers(40, 71, n_samples),
        "sex": cohort.sex,
        **{f"centre{index}": (centre == index).astype(np.int8) for index in range(1, CENTRES)},
        **{f"measure{index + 1}": rng.standard_normal(n_samples) for index in range(MEASURES)},
    }


def array_frequencies(count: int, rng: np.random.Generator) -> NDArray:
    return rng.uniform(RAREST_ON_ARRAY, 0.5, count)


def imputed_frequencies(count: int, rng: np.random.Generator) -> NDArray:
    return np.exp(rng.uniform(np.log(RAREST_IMPUTED), np.log(0.5), count))


def sequenced_frequencies(count: int, n_samples: int, rng: np.random.Generator) -> NDArray:
    """The copies of an allele have a density of their number to the power −1.5."""
    return np.floor(rng.uniform(n_samples**-0.5, FEWEST_SEQUENCED**-0.5, count) ** -2) / (2 * n_samples)


def draw_leanings(frequency: NDArray, n_samples: int, rng: np.random.Generator) -> NDArray:
    """By what share each allele is commoner where the hidden factor is 1, and rarer where it is −1."""
    copies = 2 * n_samples * frequency
    allowed = copies >= FEWEST_FOLLOWING
    follows = allowed & (rng.random(len(copies)) * allowed.mean() < FOLLOWING)
    return follows * rng.choice([-1, 1], len(copies)) * FOLLOWING_Z * np.sqrt(2 * (1 - frequency) / copies)


def _relative_frequencies(frequency: NDArray, shares: NDArray, rng: np.random.Generator) -> NDArray:
    """(variants, populations), over the whole cohort's."""
    spread = 0.3 - 0.1 * np.log(2 * frequency)  # rare alleles are more often one population's own
    relative = np.exp(spread[:, None] * rng.standard_normal((len(frequency), len(shares))))
    return relative / (relative @ shares)[:, None]


def draw_copies(frequency: NDArray, leaning: NDArray, people: People, rng: np.random.Generator) -> NDArray:
    """(variants, samples) copies of neighbouring variants.

    A haplotype carries an allele if its uniform draw is under the frequency. From one variant to the next, half of the
    samples keep their draws, and that is the linkage.
    """
    n_samples, relative = len(people.hidden), _relative_frequencies(frequency, people.ancestry.mean(axis=1), rng)
    by_population = np.minimum(frequency[:, None] * relative, 0.99).astype(np.float32)
    draws, copies = rng.random((2, n_samples), np.float32), np.empty((len(frequency), n_samples), np.int8)
    for row, chances, lean in zip(copies, by_population, leaning.tolist(), strict=True):
        carried = (draws < chances @ people.ancestry * (1 + lean * people.hidden if lean else 1)).view(np.int8)
        np.add(carried[0], carried[1], out=row)
        start, fresh = int(rng.integers(n_samples)), rng.random((2, n_samples // 2), np.float32)
        head = min(n_samples - start, n_samples // 2)
        draws[:, start : start + head], draws[:, : n_samples // 2 - head] = fresh[:, :head], fresh[:, head:]
    return copies


def draw_sequenced(frequency: NDArray, leaning: NDArray, people: People, rng: np.random.Generator) -> NDArray:
    """(variants, samples) copies, with no linkage. It costs only the carriers. The rarest are of one population."""
    sizes = np.array([len(some) for some in people.haplotypes])
    shares, copies = sizes.reshape(-1, 2).sum(axis=1) / sizes.sum(), np.rint(frequency * sizes.sum()).astype(int)
    relative = _relative_frequencies(frequency, shares, rng)
    private = copies < PRIVATE_UNDER
    relative[private] = np.eye(len(shares))[rng.choice(len(shares), private.sum(), p=shares)]
    chances = np.repeat(relative, 2, axis=1) * sizes * (1 + np.outer(leaning, np.tile([-1, 1], len(shares))))
    counts = np.minimum(rng.multinomial(copies, chances / chances.sum(axis=1, keepdims=True)), sizes)
    calls = np.zeros((len(frequency), len(people.hidden)), np.int8)
    for variant, group in np.argwhere(counts).tolist():
        carried = rng.choice(people.haplotypes[group], counts[variant, group], replace=False, shuffle=False)
        np.add.at(calls[variant], carried // 2, np.int8(1))
    return calls


def with_missing_calls(copies: NDArray, share: float, mark: int, rng: np.random.Generator) -> NDArray:
    """They are changed in place."""
    copies.ravel()[rng.choice(copies.size, rng.binomial(copies.size, share), replace=False, shuffle=False)] = mark
    return copies


def draw_dosages(frequency: NDArray, leaning: NDArray, people: People, rng: np.random.Generator) -> NDArray:
    """(variants, samples) dosages, in STEPS to a copy. A doubtful one lies off its call, towards the next."""
    n_samples, not_whole = len(people.hidden), np.minimum(MOST_NOT_WHOLE, 4 * frequency)
    drift = not_whole * (1 + WIDEST_DOUBT) / 2 / STEPS  # what doubt adds to a rare allele, and the calls leave out
    dosages = draw_copies((frequency - drift / 2) / (1 - drift), leaning, people, rng).astype(np.int16) * STEPS
    for row, count in zip(dosages, rng.binomial(n_samples, not_whole), strict=True):
        doubtful = rng.choice(n_samples, count, replace=False, shuffle=False)
        upwards = row[doubtful] < rng.integers(1, 3, count) * STEPS
        row[doubtful] += np.where(upwards, 1, -1) * rng.integers(1, WIDEST_DOUBT + 1, count)
    return dosages


def draw_causal(
    frequency: NDArray, allowed: NDArray, count: int, heritability: float, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Up to `count` of the allowed variants that are not rare, and their effects per allele."""
    candidates = np.flatnonzero(allowed & (frequency >= RAREST_ON_ARRAY))
    causal = np.sort(rng.choice(candidates, min(count, -(-len(candidates) // 4)), replace=False))
    variance = 2 * frequency[causal] * (1 - frequency[causal])
    return causal, rng.standard_normal(len(causal)) * np.sqrt(heritability / (len(causal) * variance))


def draw_trait(
    genetic: NDArray, covariates: NDArray, cohort: Cohort, binary: bool, rng: np.random.Generator
) -> NDArray:
    """NaN where it is missing. covariates: (columns, samples), standardised. A disease's effects are log odds."""
    effects = rng.normal(0, np.sqrt(COVARIATES_SHARE / len(covariates)), len(covariates))
    means = rng.normal(0, ANCESTRY_SPREAD, cohort.ancestry.shape[1])
    expected = genetic - genetic.mean() + effects @ covariates + cohort.ancestry @ means
    if binary:
        trait = draw_disease(expected, rng.uniform(*PREVALENCE), rng).astype(np.float32)
    else:
        noise = np.sqrt(1 - ARRAY_HERITABILITY - IMPUTED_HERITABILITY - COVARIATES_SHARE)
        trait = rng.normal(expected, noise).astype(np.float32)
    trait[rng.choice(len(trait), round(rng.uniform(*MISSING_TRAIT) * len(trait)), replace=False)] = np.nan
    return trait
