"""How alike the samples still are, off the components. Random vectors measure it: the kinship is never formed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.components import Kinship
from calgwas.gwas.linear import orthonormal, project_out
from calgwas.kernels.vectors import FLOATS


@dataclass(frozen=True)
class KinshipMoments:
    own: NDArray  # (samples,) each one's kinship with itself, on the scale where that is about 1
    squares: NDArray  # the sum of its squared kinships with the others, which are mostly chance
    relatedness: float  # the same without chance, on average: 1 if everyone has a twin, and a quarter for a sibling
    relatedness_error: float

    @property
    def independent_variants(self) -> float:
        """The effective number: with M unlinked ones, the chance kinship of two samples has a variance of 1 / M."""
        by_chance = self.squares.mean() / self.own.mean() ** 2 - max(self.relatedness, 0)
        return round(len(self.own) / max(float(by_chance), 1e-9), 1)


def measure_kinship(kinship: Kinship, components: NDArray, rng: np.random.Generator) -> KinshipMoments:
    """Two halves of the genome agree on who is related, and not on chance. The components include the intercept."""
    components = _with_each_halfs_own(kinship, components)
    signs = rng.choice(np.array([-1, 1], np.float32), (FLOATS, kinship.n_samples))
    halves = [signs * project_out(half, components) for half in kinship.shares(project_out(signs, components), 2)]
    # Taking the components out is itself a little kinship, between all samples.
    n_samples, projected = kinship.n_samples, len(components) / kinship.n_samples
    whole = halves[0] + halves[1]
    own, squares = whole.mean(axis=0, dtype=np.float64), whole.var(axis=0, ddof=1, dtype=np.float64)
    first, second = ((half - half.mean(axis=0)) / max(half.mean(), 1e-9) for half in halves)
    relatedness = float(np.mean(first * second, dtype=np.float64)) * FLOATS / (FLOATS - 1) - projected
    error = np.sqrt(2 * np.mean((first * second) ** 2, dtype=np.float64) / (FLOATS * n_samples))
    return KinshipMoments(
        own * (1 + projected), np.maximum(squares - projected * own.mean() ** 2, 0), relatedness, float(error)
    )


def _with_each_halfs_own(kinship: Kinship, components: NDArray) -> NDArray:
    """Where one half of an admixed genome has more of an ancestry than the whole, the other has less.

    So the halves would agree on that direction too, and in a large cohort it would pass for many relatives.
    """
    if len(components) == 1:
        return components
    images = kinship.shares(components[1:], 2)[0]
    lengths = np.maximum(np.linalg.norm(images, axis=1, keepdims=True), 1e-30)
    return np.concatenate([components, orthonormal(images / lengths, components, 1e-3)], dtype=np.float32)
