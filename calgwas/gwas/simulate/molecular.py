"""Molecular traits of three populations, with hidden factors as covariates, and an effect nearby for a third."""

import numpy as np
from numpy.typing import NDArray

POPULATIONS, DRIFT = 3, 0.1
FACTORS_SHARE, WITH_AN_EFFECT, EFFECT = 0.3, 1 / 3, 0.3


def draw_variants(count: int, population: NDArray, rng: np.random.Generator) -> NDArray:
    """(variants, samples) copies, with no linkage. The ancestral frequencies are log-uniform from 2% to 50%."""
    ancestral = np.exp(rng.uniform(np.log(0.02), np.log(0.5), (count, 1)))
    size = (1 - DRIFT) / DRIFT
    chance = rng.beta(size * ancestral, size * (1 - ancestral), (count, POPULATIONS)).astype(np.float32)[:, population]
    draws = rng.random(chance.shape, np.float32)
    return (draws < chance * chance).view(np.int8) + (draws < chance * (2 - chance)).view(np.int8)


def draw_traits(nearest: NDArray, factors: NDArray, rng: np.random.Generator) -> NDArray:
    """(traits, samples), from the copies of a variant beside each. factors: (factors, samples)."""
    loadings = rng.normal(0, np.sqrt(FACTORS_SHARE / len(factors)), (len(nearest), len(factors)))
    effects = EFFECT * rng.standard_normal((len(nearest), 1)) * (rng.random((len(nearest), 1)) < WITH_AN_EFFECT)
    return effects * nearest + loadings @ factors + rng.standard_normal(nearest.shape)
