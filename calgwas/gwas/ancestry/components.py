"""Principal components, and cells of samples that are alike in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import orthonormal, project_out, symmetric_eigen
from calgwas.kernels.fit.kmeans import POINTS_AT_ONCE, move_to_nearer
from calgwas.kernels.vectors import FLOATS, round_up

KRYLOV_STEPS = 6
SPARE_DIRECTIONS = 6
# With fewer, a variant is over 1% of the components, and they would take that share of its effect.
VARIANTS_PER_COMPONENT = 100
SAMPLES_PER_CELL = 30
MOST_CELLS = 256
CELLS_PER_ROOT = 1.3  # of the samples: with more, the scan would spend longer on the cells than on the samples
LLOYD_STEPS = 15
SAMPLES_PER_REGION, MOST_REGIONS = 250, 16


class Kinship(Protocol):
    """The samples' kinship, as the sum of one share for each group of variants. Vectors are (vectors, samples)."""

    @property
    def n_samples(self) -> int: ...

    @property
    def group_sizes(self) -> NDArray: ...

    def __len__(self) -> int:
        """Its variants."""

    def times(self, vectors: NDArray, left_out: NDArray | None = None) -> NDArray:
        """The kinship of all groups but `left_out[i]` times vector i. A group past the last leaves nothing out."""

    def shares(self, vectors: NDArray, count: int | None = None) -> NDArray:
        """(groups, vectors, samples), which sum to `times(vectors)`. Groups take turns in `count` shares, if given."""

    def triangles(self, at_once: int) -> NDArray:
        """Each group's share of the kinship itself: (groups, its lower triangle)."""

    def halves(self) -> "Sequence[Kinship]":
        """Those of the earlier groups and of the later ones; or none, if one group has all of the variants."""


@dataclass(frozen=True)
class Directions:
    """Eigenvectors of a kinship, or nearly."""

    values: NDArray
    vectors: NDArray  # (directions, samples)
    images: NDArray  # the kinship times them
    rejected: NDArray | None = None  # orthonormal directions that are no ancestry, such as an inversion's

    def first(self, count: int) -> "Directions":
        return Directions(self.values[:count], self.vectors[:count], self.images[:count], self.rejected)

    def scores(self, left_out: NDArray | float = 0) -> NDArray:
        """The components: one more step with the kinship, less any share of it, which must not lead back to those."""
        images = self.images - left_out
        images = images if self.rejected is None else project_out(images, self.rejected)
        return (np.sqrt(images.shape[1]) / self.values[:, None] * images).astype(np.float16)


@dataclass(frozen=True)
class Ancestry:
    """The last row is the whole genome's. Where groups are left out, each has a row before it."""

    scores: Sequence[NDArray] | NDArray  # (rows, components, samples) in half precision
    eigenvalues: NDArray  # (components,)
    cell_of: NDArray  # (rows, samples)

    @property
    def leaves_groups_out(self) -> bool:
        return len(self.cell_of) > 1

    def row_of(self, group: int) -> int:
        return min(group, len(self.cell_of) - 1)

    def components(self, group: int = -1) -> NDArray:
        return self.scores[group] if self.leaves_groups_out else self._whole

    def cells(self, group: int = -1) -> NDArray:
        return self.cell_of[self.row_of(group)]

    @cached_property
    def _whole(self) -> NDArray:
        return self.scores[-1]

    @cached_property
    def region_of(self) -> NDArray:
        """(samples,) A region is a cluster of like ancestry, as a cell is, but large enough to measure relatives in."""
        places = self.components() * np.sqrt(self.eigenvalues, dtype=np.float32)[:, None]
        return k_means(places, int(np.clip(places.shape[1] // SAMPLES_PER_REGION, 1, MOST_REGIONS)))


def make_ancestry(directions: Directions, kinship: Kinship | None = None) -> Ancestry:
    """Given the kinship, a small one has each group left out of its own components."""
    values, n_samples = directions.values, directions.vectors.shape[1]
    weights = np.sqrt(values, dtype=np.float32)[:, None]  # with equal weights, cells would go to the weakest directions
    whole = directions.scores()
    n_cells = min(n_samples // SAMPLES_PER_CELL, CELLS_PER_ROOT * np.sqrt(n_samples), MOST_CELLS)
    cell_of = k_means(whole * weights, max(int(n_cells), 1))
    if kinship is None or len(kinship) >= VARIANTS_PER_COMPONENT * len(values):
        return Ancestry(whole[None], values, cell_of[None].astype(np.uint8))
    shares = [*kinship.shares(directions.vectors), 0]
    scores = np.array([directions.scores(share) for share in shares])
    return Ancestry(scores, values, np.array([lloyd_step(group * weights, cell_of) for group in scores], np.uint8))


def top_directions(kinship: Kinship, count: int, rng: np.random.Generator, steps: int = KRYLOV_STEPS) -> Directions:
    """Randomised block Krylov, with a whole block of directions. Fewer come back if the kinship has no more."""
    size = round_up(count + SPARE_DIRECTIONS, FLOATS)
    block = orthonormal(rng.standard_normal((size, kinship.n_samples)))
    basis, images = block, [kinship.times(block)]
    for _ in range(steps):
        block = orthonormal(images[-1], against=basis, tolerance=1e-4)
        if len(block) == 0:
            break
        basis = np.concatenate([basis, block])
        images.append(kinship.times(block))
    return within_span(basis, np.concatenate(images), size)


def within_span(basis: NDArray, images: NDArray, count: int) -> Directions:
    """The leading directions that an orthonormal basis holds (Rayleigh and Ritz's method)."""
    basis = basis.astype(np.float32)
    projected = (images @ basis.T).astype(np.float64)
    values, mixes = symmetric_eigen((projected + projected.T) / 2)
    top = np.flatnonzero(values > 1e-4 * values.max(initial=0))[::-1][:count]
    mixes = mixes[:, top].T.astype(np.float32)
    return Directions(values[top], mixes @ basis, mixes @ images)


def k_means(points: NDArray, n_clusters: int) -> NDArray:
    """Labels for (dimensions, points), from halving the widest cluster again and again, and then Lloyd's steps.

    Nothing is drawn, so a small change in the points is a small change in the labels. scikit-learn's takes longer to
    import than this takes to run, and its result depends on its threads.
    """
    if not len(points):
        return np.zeros(points.shape[1], np.int32)
    points = np.ascontiguousarray(points, np.float32)
    clusters, squares = [np.arange(points.shape[1])], [points.var(axis=1) * points.shape[1]]
    while len(clusters) < n_clusters and np.max(squares) > 0:
        widest = int(np.sum(squares, axis=1).argmax())
        members, values = clusters.pop(widest), points[squares.pop(widest).argmax()]
        upper = values[members] > values[members].mean()
        for half in (members[upper], members[~upper]):
            if len(half):
                clusters.append(half)
                squares.append(points.take(half, axis=1).var(axis=1) * len(half) * (len(half) < len(members)))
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
