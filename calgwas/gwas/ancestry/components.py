"""Principal components with each group of variants left out, and cells of samples that are alike in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import orthonormal
from calgwas.gwas.method import Method
from calgwas.kernels.fit.kmeans import POINTS_AT_ONCE, move_to_nearer
from calgwas.kernels.vectors import FLOATS, round_up

KRYLOV_STEPS = 6
# In a small cohort the strata are noisy, and a component that hung on the seed would move its results.
FEW_SAMPLES, STEPS_FOR_FEW = 2500, 16
SPARE_DIRECTIONS = 6
SAMPLES_PER_CELL = 30
MOST_CELLS = 256
SAMPLES_FOR_MOST_CELLS = 20_000  # fewer get half as many: the scan would spend more on their cells than on them
LLOYD_STEPS = 15
SAMPLES_PER_REGION, MOST_REGIONS = 250, 16


class Kinship(Protocol):
    """The samples' kinship, as the sum of one share for each group of variants. Vectors are (vectors, samples)."""

    @property
    def n_samples(self) -> int: ...

    def times(self, vectors: NDArray, left_out: NDArray | None = None) -> NDArray:
        """The kinship of all groups but `left_out[i]` times vector i. A group past the last leaves nothing out."""

    def shares(self, vectors: NDArray, count: int | None = None) -> NDArray:
        """(groups, vectors, samples), which sum to `times(vectors)`. Groups take turns in `count` shares, if given."""


@dataclass(frozen=True)
class Ancestry:
    # (groups + 1, components, samples) in half precision. The last leaves no group out.
    scores: Sequence[NDArray] | NDArray
    eigenvalues: NDArray  # (components,)
    cell_of: NDArray  # (groups + 1, samples)

    @cached_property
    def region_of(self) -> NDArray:
        """(samples,) A region is a cluster of like ancestry, as a cell is, but large enough to measure relatives in."""
        places = self.scores[-1] * np.sqrt(self.eigenvalues, dtype=np.float32)[:, None]
        return k_means(places, int(np.clip(places.shape[1] // SAMPLES_PER_REGION, 1, MOST_REGIONS)))


def find_ancestry(kinship: Kinship, n_components: int, method: Method) -> Ancestry:
    steps = STEPS_FOR_FEW if kinship.n_samples <= FEW_SAMPLES else KRYLOV_STEPS
    values, vectors = top_eigenvectors(kinship, n_components, method.rng("components"), steps)
    shares = kinship.shares(vectors)
    whole = shares.sum(axis=0)
    scale = (np.sqrt(kinship.n_samples) / values[:, None]).astype(np.float32)
    scores = np.array([(scale * (whole - share)).astype(np.float16) for share in [*shares, 0]])
    most_cells = MOST_CELLS if kinship.n_samples >= SAMPLES_FOR_MOST_CELLS else MOST_CELLS // 2
    n_cells = int(np.clip(kinship.n_samples // SAMPLES_PER_CELL, 1, most_cells))
    weights = np.sqrt(values, dtype=np.float32)[:, None]  # with equal weights, cells would go to directions of noise
    cell_of = k_means(scores[-1] * weights, n_cells)
    # Cells of the whole genome would know a variant's own haplotype, and its strata would take up some of its effect.
    cells = [lloyd_step(group * weights, cell_of) for group in scores]
    return Ancestry(scores, values, np.array(cells, np.uint8))


def top_eigenvectors(kinship: Kinship, count: int, rng: np.random.Generator, steps: int) -> tuple[NDArray, NDArray]:
    """Randomised block Krylov. Fewer come back if the kinship has no more."""
    block = orthonormal(rng.standard_normal((round_up(count + SPARE_DIRECTIONS, FLOATS), kinship.n_samples)))
    basis, images = block, [kinship.times(block)]
    for _ in range(steps):
        block = orthonormal(images[-1], against=basis, tolerance=1e-4)
        if len(block) == 0:
            break
        basis = np.concatenate([basis, block])
        images.append(kinship.times(block))
    projected = np.concatenate([image @ basis.T for image in images])
    values, directions = np.linalg.eigh((projected + projected.T) / 2)
    top = np.flatnonzero(values > 1e-4 * values[-1])[::-1][:count]
    return values[top], directions[:, top].T @ basis


def k_means(points: NDArray, n_clusters: int) -> NDArray:
    """Labels for (dimensions, points), from halving the widest cluster again and again, and then Lloyd's steps.

    Nothing is drawn, so a small change in the points is a small change in the labels. scikit-learn's takes longer to
    import than this takes to run, and its result depends on its threads.
    """
    points = np.ascontiguousarray(points, np.float32)
    clusters, spreads = [np.arange(points.shape[1])], [points.var(axis=1) * points.shape[1]]
    while len(clusters) < n_clusters and np.max(spreads) > 0:
        widest = int(np.sum(spreads, axis=1).argmax())
        members, values = clusters.pop(widest), points[spreads.pop(widest).argmax()]
        upper = values[members] > values[members].mean()
        for half in (members[upper], members[~upper]):
            if len(half):
                clusters.append(half)
                spreads.append(points.take(half, axis=1).var(axis=1) * len(half) * (len(half) < len(members)))
    label = np.zeros(points.shape[1], np.int32)
    for index, members in enumerate(clusters):
        label[members] = index
    for _ in range(LLOYD_STEPS):
        label = lloyd_step(points, label)
    return label


def lloyd_step(points: NDArray, label: NDArray) -> NDArray:
    """Move each point to the cluster whose mean is nearest. Empty clusters are dropped."""
    size = np.bincount(label)
    sums = np.array([np.bincount(label, axis) for axis in points])
    centres = np.ascontiguousarray((sums[:, size > 0] / size[size > 0]).T, np.float32)
    distance, nearest = np.full(len(label), np.inf, np.float32), np.zeros(len(label), np.int32)
    move_to_nearer(points, centres, 0, distance, nearest, np.empty(POINTS_AT_ONCE, np.float32))
    return nearest
