"""The covariate that variants may interact with, and the terms that it adds to the null model."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import intercept, orthonormal, project_out
from calgwas.gwas.traits import normal_scores
from calgwas.kernels.interactions.layout import EXTREMES

MOST_PRODUCTS = 20  # of the exposure and the components
SAMPLES_PER_PRODUCT = 100
SMALLEST_REMAINDER = 1e-3


@dataclass(frozen=True)
class Exposure:
    name: str
    values: NDArray  # (samples,) numbers in the user's units, or indices into the levels
    levels: list[str]  # none for a number

    def take(self, samples: NDArray) -> "Exposure":
        return replace(self, values=self.values[samples])

    @property
    def unit(self) -> float:
        """A number's standard deviation."""
        largest = np.abs(self.values).max()  # its squares might overflow
        return float((self.values / largest).std() * largest)

    @property
    def amounts(self) -> NDArray:
        """A number, from its median, in standard deviations."""
        return (self.values - np.median(self.values)) / self.unit

    @property
    def bounded(self) -> NDArray:
        """The amounts, with the most extreme ones drawn in to one distance from the median."""
        distances = np.sort(np.abs(self.amounts[self.amounts != 0]))
        bound = distances[max(len(distances) - EXTREMES, len(distances) // 2)]
        return self.amounts.clip(-bound, bound)


def further_terms(exposure: Exposure, covariates: NDArray, components: NDArray) -> dict[str, NDArray]:
    """A number's curve, and the exposure's products with the leading components: those that add to the covariates.

    The curve is a cubic in the number's normal scores. It follows a logarithm or a square, and no outlier bends it.
    """
    n_samples, name, candidates = len(exposure.values), exposure.name, {}
    if exposure.levels:
        factors = {f"{name} {level}": exposure.values == at for at, level in enumerate(exposure.levels) if at}
        factors = {label: within - within.mean() for label, within in factors.items()}
    else:
        factors, scores = {name: exposure.bounded}, normal_scores(exposure.values)
        candidates = {f"{name}'s rank{power}": scores**at for at, power in enumerate(("", "²", "³"), 1)}
    count = min(MOST_PRODUCTS, n_samples // SAMPLES_PER_PRODUCT) // len(factors)
    for at, component in enumerate(components[:count].astype(np.float64), 1):
        candidates |= {f"{label} × component {at}": factor * component for label, factor in factors.items()}
    basis, terms = orthonormal(np.concatenate([intercept(n_samples), covariates])), {}
    for label, values in candidates.items():
        rest = project_out(values[None], basis)
        if (length := np.linalg.norm(rest)) > SMALLEST_REMAINDER * np.linalg.norm(values):
            basis, terms[label] = np.concatenate([basis, rest / length]), (values - values.mean()) / values.std()
    return terms
