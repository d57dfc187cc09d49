"""A sample's sketch: the signs of random sums of its residuals off ancestry.

If two samples' residuals have a correlation r, their signs have 2 arcsin(r) / π. So unrelated samples differ in half of
the bits, whatever their ancestry, and relatives in fewer.
"""

import numpy as np
from numpy.typing import NDArray

from calgwas.kernels.fit.relatives import FIRST_WORDS, STAGE_WORDS
from calgwas.kernels.lookup import sum_over_variants
from calgwas.kernels.packed import COPIES
from calgwas.kernels.vectors import FLOATS

STRETCHES = FIRST_WORDS  # of the genome. Each gives every stage a word or more, since relatives share only some.
DRAWS, VARIANTS_IN_A_SUM = 32, 64  # each draw of variants gives sixteen sums
MOST_VARIANTS = STRETCHES * DRAWS * VARIANTS_IN_A_SUM
STAGE_DEVIATIONS = np.array([1.1, 1.9, 2.8, 4.2])  # above unrelated samples. Cousins expect 2.5, 3.6, 5.1 and 7.2.
SAFE_DEVIATIONS = 3.5  # below what a pair needs
FEW_SAMPLES = 5000  # their pairs take so little time that the early stages can pass more
SLACK = np.array([2, 1.5, 1, 0.5])


def sketch_stretch(packed: NDArray, basis: NDArray, loadings: NDArray, rng: np.random.Generator) -> NDArray:
    """(samples, 8) words."""
    signs = np.zeros((len(basis), FLOATS), np.uint32)
    order = np.resize(rng.permutation(len(packed)), (DRAWS, min(VARIANTS_IN_A_SUM, len(packed))))
    for rows in np.sort(order):
        shape = (len(rows), FLOATS)
        weights = (rng.choice([-1, 1], shape) * rng.uniform(0.9, 1.1, shape)).astype(np.float32)  # so that no sums tie
        sums = sum_over_variants(packed, rows, COPIES, weights[None])[0, : len(basis)]
        signs += signs
        signs += sums > basis @ (loadings[rows].T @ weights).astype(np.float32)
    return signs.view(np.uint64)


def stage_limits(least_kinship: float, n_samples: int) -> NDArray:
    """A pair passes a stage with fewer differing bits than its limit."""
    bits = 64 * np.array(STAGE_WORDS)
    needed = 2 / np.pi * np.arcsin(min(2 * least_kinship, 1)) * np.sqrt(bits)
    deviations = STAGE_DEVIATIONS - SLACK * min(FEW_SAMPLES / n_samples, 1) ** 2
    return ((bits - np.maximum(deviations, needed - SAFE_DEVIATIONS) * np.sqrt(bits)) / 2).astype(np.int64)
